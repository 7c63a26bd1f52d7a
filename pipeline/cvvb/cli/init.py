"""`cvvb init`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from cvvb.text.terminal import notify, warn

Column = Annotated[str | None, typer.Option(metavar="COLUMN", help="Use this instead of guessing.")]


def command(
    data: Annotated[
        list[str], typer.Argument(metavar="DATA", help="A data file, several, or a quoted glob.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the study here, not to the screen.")
    ] = None,
    subject: Column = None,
    response: Column = None,
    rt: Column = None,
    table: Annotated[
        str | None, typer.Option(metavar="NAME", help="The sheet or R data frame to read.")
    ] = None,
) -> None:
    """Draft a study file from a data file."""
    from cvvb.api.init import draft

    text, warnings = draft(data, out, subject, response, rt, table)
    if out is None:
        # TOML is UTF-8 whatever the terminal's encoding.
        sys.stdout.buffer.write(text.encode(errors="surrogateescape"))
        sys.stdout.flush()
    warn(*warnings)
    if out is not None:
        notify(f"Wrote {out}. Confirm its guesses with `cvvb check`.")
