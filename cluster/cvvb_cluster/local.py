"""A cluster on this machine, on loopback only."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from cvvb_cluster import logs
from cvvb_cluster.addresses import LOOPBACK
from cvvb_cluster.connection import Connection
from cvvb_cluster.errors import ClusterError
from cvvb_cluster.supervisor import supervise
from cvvb_cluster.worker_pool import WorkerPool, usable_cores


@contextmanager
def local_cluster(
    workers: int | None,
    dashboard: str | None,
    workdir: Path,
    notify: Callable[[str], None],
    preload: Sequence[str],
) -> Iterator[Connection]:
    size = workers or usable_cores()
    with ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile("a+b", buffering=0))
        stack.callback(_keep_unless_empty, log, workdir / logs.FOLDER / "workers.log")
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="cvvb-", ignore_cleanup_errors=True)
        )
        pool = WorkerPool(size, "local", preload, log, notify)
        stack.callback(pool.stop)

        from cvvb_cluster.scheduler import start_scheduler

        hub = stack.enter_context(start_scheduler(LOOPBACK, dashboard))
        # Also before the scheduler closes, which would otherwise wait for their goodbyes.
        stack.callback(pool.stop)
        pool.direct(hub.orders | {"scratch": scratch, "patience": 60})

        def tend() -> None:
            try:
                pool.tend(replace_retired=True, retries=2)
                hub.roster.check()
            except ClusterError as error:
                raise ClusterError(f"{error}\n{logs.last_words(log)}".strip()) from None

        check = stack.enter_context(supervise(tend, interval=0.25))
        while len(hub.roster.present) < size:
            check()
            time.sleep(0.01)
        yield Connection(hub.client, hub.dashboard, want=lambda remaining: None, check=check)


def _keep_unless_empty(log: IO[bytes], path: Path) -> None:
    if not log.seek(0, os.SEEK_END):
        return
    log.seek(0)
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        with path.open("ab") as kept:
            shutil.copyfileobj(log, kept)
