"""`cvvb recover`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from cvvb.cli.options import DataOption, Format, FormatOption, StudyArgument
from cvvb.cli.run import SOME_WORK_FAILED, resumable
from cvvb.cli.simulate import (
    MODEL_HELP,
    SOURCE_HELP,
    DesignOption,
    SeedOption,
    SubjectsOption,
    TrialsOption,
)

_REPEATS = " May be repeated."


class Table(StrEnum):
    curve = "curve"
    confusion = "confusion"
    parameters = "parameters"
    failures = "failures"


def command(
    study: StudyArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    model: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=MODEL_HELP + _REPEATS)
    ] = None,
    source: Annotated[
        list[Path] | None, typer.Option("--from", metavar="PATH", help=SOURCE_HELP + _REPEATS)
    ] = None,
    replications: Annotated[
        int, typer.Option(metavar="N", help="Data sets from each generating model.")
    ] = 100,
    data: DataOption = None,
    design: DesignOption = None,
    subjects: SubjectsOption = None,
    trials: TrialsOption = None,
    seed: SeedOption = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local workers. [default: the usable cores]")
    ] = None,
    cluster: Annotated[
        Path | None, typer.Option(metavar="PROFILE.toml", help="Run the workers on SLURM.")
    ] = None,
    dashboard: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where to serve the Dask dashboard.")
    ] = None,
    table: Annotated[
        Table | None, typer.Option(help="Print this table, in place of the summary.")
    ] = None,
    form: FormatOption = Format.table,
) -> None:
    """Simulate, screen and rank many times. The same command resumes."""
    with resumable():
        from cvvb.recovery.api import recover
        from cvvb.tables import render

        recovery = recover(
            study,
            out,
            model=model,
            source=source,
            replications=replications,
            data=data,
            design=design,
            subjects=subjects,
            trials=trials,
            seed=seed,
            workers=workers,
            cluster=cluster,
            dashboard=dashboard,
        )
    if table is None and form == Format.table:
        print(recovery)
    else:
        frame = getattr(recovery, table or Table.curve)
        frame = frame.reset_index() if table == Table.confusion else frame
        print(render(frame, form, dict.fromkeys(("true", "estimate", "bias", "rmse"), 3)), end="")
    if len(recovery.failures):
        raise typer.Exit(SOME_WORK_FAILED)
