"""`cvvb results`."""

from pathlib import Path
from typing import Annotated

import typer

from cvvb.cli.options import Format, FormatOption


def command(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="The run's folder.")],
    form: FormatOption = Format.table,
) -> None:
    """Print the ranking of a finished or unfinished run."""
    from cvvb.ranking.api import results
    from cvvb.ranking.leaderboard import leaderboard
    from cvvb.sweep.progress import notify
    from cvvb.tables import render

    table = results(directory)
    if form == Format.table:
        print(leaderboard(table), end="", flush=True)
    else:
        print(render(table.replace("", None), form), end="", flush=True)
    for note in table.attrs["notes"]:
        notify(note)
