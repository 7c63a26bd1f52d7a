"""`cvvb init`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from cvvb.text.terminal import notify, warn
from cvvb.text.wording import counted

Column = Annotated[str | None, typer.Option(metavar="COLUMN", help="Use this instead of guessing.")]


def command(
    data: Annotated[
        list[str], typer.Argument(metavar="DATA", help="Data files, a folder, or a quoted glob.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the study here, not to the screen.")
    ] = None,
    subject: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="Use this, or several with commas, instead of guessing."
        ),
    ] = None,
    response: Column = None,
    rt: Column = None,
    table: Annotated[
        str | None, typer.Option(metavar="NAME", help="The sheet, data frame or variable to read.")
    ] = None,
    columns: Annotated[
        str | None, typer.Option(metavar="A,B,C", help="The columns of a file without a header.")
    ] = None,
    subject_table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of subjects to join.")
    ] = None,
) -> None:
    """Draft a study file from a data file."""
    from cvvb.api.init import draft

    names = None if columns is None else [name.strip() for name in columns.split(",")]
    text, doubts, warnings = draft(data, out, subject, response, rt, table, names, subject_table)
    if out is None:
        # TOML is UTF-8 whatever the terminal's encoding.
        sys.stdout.buffer.write(text.encode(errors="surrogateescape"))
        sys.stdout.flush()
    warn(*warnings)
    if out is not None:
        unsure = f" Read the {counted(doubts, 'doubt')} at its top." if doubts else ""
        notify(f"Wrote {out}.{unsure} Confirm its guesses with `cvvb check`.")
