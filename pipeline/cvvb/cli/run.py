"""`cvvb run`."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from cvvb.cli.exits import FAILED, resumable
from cvvb.cli.options import (
    ClusterOption,
    DashboardOption,
    DataOption,
    OutOption,
    SeedOption,
    Stage,
    StageOption,
    StudyArgument,
    WorkersOption,
)


def command(
    study: StudyArgument,
    out: OutOption,
    data: DataOption = None,
    workers: WorkersOption = None,
    stage: StageOption = Stage.all,
    seed: SeedOption = None,
    cluster: ClusterOption = None,
    dashboard: DashboardOption = None,
) -> None:
    """Screen the models, then estimate marginal likelihoods. The same command resumes."""
    with resumable(), _rarer_collections():
        from cvvb.api.run import run

        results = run(
            study,
            out,
            data=data,
            workers=workers,
            stage=stage.value,
            seed=seed,
            cluster=cluster,
            dashboard=dashboard,
        )
    print(results)
    if results.failed:
        raise typer.Exit(FAILED)


@contextmanager
def _rarer_collections() -> Iterator[None]:
    """Walking the libraries' objects, at start and at exit, is time that no worker can share."""
    usual = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
        atexit.register(gc.freeze)
