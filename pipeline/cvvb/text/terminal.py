"""Speaking to the user, with users' labels kept as text."""

import re
import sys
from contextlib import suppress

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str, keep_lines: bool = False) -> str:
    """`text` with the characters that a terminal would act on spelled out."""
    if keep_lines:
        return "\n".join(printable(line) for line in text.split("\n"))
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def notify(message: str) -> None:
    """Tell the user. While a bar is shown, Rich moves this above it."""
    # A closed terminal must not end a run.
    with suppress(OSError):
        print(printable(message, keep_lines=True), file=sys.stderr, flush=True)


def warn(*warnings: str) -> None:
    for warning in warnings:
        notify(f"warning: {warning}")
