"""`cvvb demo`."""

from pathlib import Path
from typing import Annotated

import typer

from cvvb.cli.exits import FAILED, resumable
from cvvb.text.terminal import printable


def command(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the results. [default: a temporary one]"),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local workers. [default: the usable cores]")
    ] = None,
) -> None:
    """Run the whole job on simulated data shipped in the package."""
    from cvvb.api.demo import GENERATING_MODEL, demo

    with resumable():
        results = demo(out, workers=workers)
    ranks = results.table.set_index("model")["rank"].dropna()
    rank = ranks.get(GENERATING_MODEL.name)
    verdict = "could not be ranked" if rank is None else f"ranked {int(rank)} of {len(ranks)}"
    print(results)
    print(f"\nThe data were simulated from {GENERATING_MODEL.name}, which {verdict}.")
    print(printable(f"The results, the study and its data are in {results.directory}"))
    print("For your own data, start with `cvvb init DATA`.")
    if results.failed or rank != 1:
        raise typer.Exit(FAILED)
