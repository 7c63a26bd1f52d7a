"""`cvvb submit`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from cvvb.cli.options import DataOption, StudyArgument
from cvvb.cli.run import Stage, resumable


def command(
    study: StudyArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    cluster: Annotated[Path, typer.Option(metavar="PROFILE.toml", help="What to ask SLURM for.")],
    data: DataOption = None,
    stage: Annotated[Stage, typer.Option(help="screen stops after screening.")] = Stage.all,
    seed: Annotated[int | None, typer.Option(metavar="N", help="In place of cv.seed.")] = None,
    dashboard: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where to serve the Dask dashboard.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the job scripts, and submit nothing.")
    ] = False,
) -> None:
    """Run a study in SLURM jobs, so that you can log out. Prints the first job's id."""
    from cvvb.batch.api import submit
    from cvvb.sweep.progress import notify

    with resumable():
        answer = submit(
            study,
            out,
            cluster=cluster,
            data=data,
            stage=stage.value,
            seed=seed,
            dashboard=dashboard,
            dry_run=dry_run,
        )
    print(answer.rstrip("\n"), flush=True)
    if not dry_run:
        notify(f"Submitted. Follow it with: cvvb status {shlex.quote(str(out))}")
