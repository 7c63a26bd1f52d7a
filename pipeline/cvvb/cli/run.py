"""`cvvb run`."""

import atexit
import gc
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from cvvb.cli.options import DataOption, StudyArgument

SOME_WORK_FAILED = 1


class Stage(StrEnum):
    all = "all"
    screen = "screen"


def command(
    study: StudyArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    data: DataOption = None,
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Worker processes; with --cluster, a cap. [default: the usable cores]"
        ),
    ] = None,
    stage: Annotated[Stage, typer.Option(help="screen stops after screening.")] = Stage.all,
    seed: Annotated[int | None, typer.Option(metavar="N", help="In place of cv.seed.")] = None,
    cluster: Annotated[
        Path | None, typer.Option(metavar="PROFILE.toml", help="Run the workers on SLURM.")
    ] = None,
    dashboard: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where to serve the Dask dashboard.")
    ] = None,
) -> None:
    """Screen the models, then estimate marginal likelihoods. The same command resumes."""
    with resumable(), _rarer_collections():
        from cvvb.sweep.api import run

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
        raise typer.Exit(SOME_WORK_FAILED)


@contextmanager
def resumable() -> Iterator[None]:
    """End cleanly on a signal, a full disk or a failing cluster, saying how to go on."""
    from cvvb.store.disk import StoreError
    from cvvb.sweep.progress import notify
    from cvvb_cluster import ClusterError

    # `nohup` asks for hang-ups to be ignored; that choice stands.
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    taken = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        notify("Interrupted. Finished work is kept: run the same command to resume.")
        raise
    except (StoreError, ClusterError) as error:
        notify(f"error: {error}")
        sys.exit(SOME_WORK_FAILED)
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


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
