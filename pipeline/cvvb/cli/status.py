"""`cvvb status`."""

import itertools
import json
import shutil
import sys
import time
from typing import Annotated

import typer

from cvvb.cli.options import (
    Format,
    FormatOption,
    RunArgument,
)

_WATCH_SECONDS = 2.0
# SLURM's controller serves everyone, so it is asked less often.
_TURNS_PER_QUEUE_LOOK = 15
_LEADERS = 10
_CLEAR_SCREEN = "\x1b[H\x1b[J"


def command(
    directory: RunArgument,
    form: FormatOption = Format.table,
    watch: Annotated[
        bool, typer.Option("--watch", help="Show the leading models until the run ends.")
    ] = False,
) -> None:
    """Show how far a run has come."""
    from cvvb.api.status import look, status_lines
    from cvvb.comparison.text_table import leaderboard
    from cvvb.slurm import describe
    from cvvb.store.folder import Folder, run_directory
    from cvvb.text.tables import render, to_json
    from cvvb.text.terminal import printable

    folder, shown = Folder(run_directory(directory)), ""
    for turn in itertools.count():
        if turn % _TURNS_PER_QUEUE_LOOK == 0:
            cluster = describe(folder.directory)
        found, run = look(folder, cluster)
        if form == Format.json:
            text = json.dumps(found) + "\n" if watch else to_json(found)
        elif form == Format.csv:
            import pandas as pd

            row = {name: v for name, v in found.items() if not isinstance(v, dict | list)}
            text = render(pd.DataFrame([row]), form)
        else:
            text = "".join(f"{printable(line)}\n" for line in status_lines(found))
            if watch and run is not None and found["best"]:
                text += "\n" + leaderboard(run.ranking.frame(), _LEADERS)
        if watch and form == Format.table and sys.stdout.isatty():
            width = shutil.get_terminal_size().columns
            text = _CLEAR_SCREEN + "".join(f"{line[:width]}\n" for line in text.splitlines())
        if text != shown:
            print(text, end="", flush=True)
        if not watch or found["state"] in ("finished", "stopped"):
            return
        shown = text
        time.sleep(_WATCH_SECONDS)
