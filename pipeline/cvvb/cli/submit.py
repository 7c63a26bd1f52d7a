"""`cvvb submit`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from cvvb.cli.exits import resumable
from cvvb.cli.options import (
    DashboardOption,
    DataOption,
    OutOption,
    SeedOption,
    Stage,
    StageOption,
    StudyArgument,
)


def command(
    study: StudyArgument,
    out: OutOption,
    cluster: Annotated[Path, typer.Option(metavar="PROFILE.toml", help="What to ask SLURM for.")],
    data: DataOption = None,
    stage: StageOption = Stage.all,
    seed: SeedOption = None,
    dashboard: DashboardOption = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the job scripts, and submit nothing.")
    ] = False,
) -> None:
    """Run a study in SLURM jobs, so that you can log out. Prints the first job's id."""
    from cvvb.api.submit import submit
    from cvvb.text.terminal import notify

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
