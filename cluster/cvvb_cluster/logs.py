"""Quoting the end of a log in a message."""

import os
import re
from pathlib import Path
from typing import IO

FOLDER = "logs"
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def last_words(log: Path | IO[bytes], lines: int = 12) -> str:
    """The last lines of a log, indented; empty when there are none."""
    if isinstance(log, Path):
        try:
            with log.open("rb") as file:
                return last_words(file, lines)
        except OSError:
            return ""
    log.seek(max(0, log.seek(0, os.SEEK_END) - 8192))
    text = _CONTROL_CHARACTERS.sub("", log.read().decode(errors="replace"))
    return "\n".join(f"    {line}" for line in text.strip().splitlines()[-lines:])
