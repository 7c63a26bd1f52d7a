"""What a worker job runs: one worker for each core, until the driver or the time is gone."""

import json
import os
import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from cvvb_cluster.errors import ClusterError
from cvvb_cluster.slurm import commands
from cvvb_cluster.slurm.folder import await_file, read_private
from cvvb_cluster.worker_pool import WorkerPool


def main(keys: Path) -> None:
    await_file(keys)
    try:
        work(json.loads(read_private(keys)))
    except FileNotFoundError as error:
        sys.exit(
            f"{error.filename} is missing. Either the driver has ended, or this node does not "
            "share that file system."
        )
    except (ClusterError, OSError) as error:
        sys.exit(str(error))


def work(orders: dict[str, Any]) -> None:
    retire_at = time.time() + commands.seconds_to_work(orders["walltime"])
    parent = os.path.expanduser(os.path.expandvars(orders["local_directory"] or "")) or None
    if parent:
        os.makedirs(parent, exist_ok=True)
    with tempfile.TemporaryDirectory(None, "cvvb-", parent, ignore_cleanup_errors=True) as scratch:
        job = os.environ["SLURM_JOB_ID"]
        pool = WorkerPool(orders["processes"], job, orders["preload"], None, _log)
        pool.direct(orders | {"retire_at": retire_at, "scratch": scratch})

        ending: list[int] = []
        signal.signal(signal.SIGTERM, lambda number, _: ending.append(number))
        try:
            while pool.members and not ending:
                time.sleep(0.25)
                # Failing is the quickest way to tell the driver, which will try again.
                if not ending:
                    pool.tend(replace_retired=False, retries=0)
            pool.retire()
        finally:
            pool.stop()


def _log(message: str) -> None:
    print(message, file=sys.stderr)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
