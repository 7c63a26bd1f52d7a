"""`cvvb simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from cvvb.cli.options import (
    MODEL_HELP,
    SOURCE_HELP,
    DataOption,
    DesignOption,
    SeedOption,
    StudyArgument,
    SubjectsOption,
    TrialsOption,
)


def command(
    study: StudyArgument,
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The file to write.")],
    model: Annotated[str | None, typer.Option(metavar="NAME", help=MODEL_HELP)] = None,
    source: Annotated[Path | None, typer.Option("--from", metavar="PATH", help=SOURCE_HELP)] = None,
    data: DataOption = None,
    design: DesignOption = None,
    subjects: SubjectsOption = None,
    trials: TrialsOption = None,
    seed: SeedOption = None,
    replication: Annotated[
        int, typer.Option(metavar="N", help="Which data set, as `cvvb recover` counts them.")
    ] = 1,
) -> None:
    """Write data from a model, as a file that the same study reads."""
    from cvvb.api.simulate import simulate
    from cvvb.text.terminal import notify

    table = simulate(
        study,
        out,
        model=model,
        source=source,
        data=data,
        design=design,
        subjects=subjects,
        trials=trials,
        seed=seed,
        replication=replication,
    )
    notify(f"Wrote {len(table):,} trials from {table.attrs['model']} to {out}")
