"""Speaking to the user, with users' labels kept as text."""

import io
import re
import sys
from contextlib import suppress

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str, keep_lines: bool = False) -> str:
    """`text` with the characters that a terminal would act on spelled out."""
    if keep_lines:
        return "\n".join(printable(line) for line in text.split("\n"))
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def write_utf8() -> None:
    """Make redirected output the same bytes everywhere; Windows would use its code page.

    A terminal keeps its encoding, and a label that it lacks is spelled out.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            if not stream.isatty():
                stream.reconfigure(encoding="utf-8", newline="\n")
            stream.reconfigure(errors="backslashreplace")


def notify(message: str) -> None:
    """Tell the user. While a bar is shown, Rich moves this above it."""
    # A closed terminal must not end a run.
    with suppress(OSError):
        print(printable(message, keep_lines=True), file=sys.stderr, flush=True)


def warn(*warnings: str) -> None:
    for warning in warnings:
        notify(f"warning: {warning}")
