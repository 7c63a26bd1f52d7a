"""Cancels a driver's jobs and removes its keys when the driver cannot, as after kill -9."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cvvb_cluster.slurm.folder import RunFolder
from cvvb_cluster.slurm.pacing import SECONDS_OF_OUTAGE


@contextmanager
def janitor(folder: RunFolder, job_name: str, keys: Path) -> Iterator[Callable[[], None]]:
    """A process that sets to work when this block or this process ends, unless it is dismissed."""
    wait_then_clear = 'read -r _; rm -f -- "$0"; exec "$@"'
    clear = [sys.executable, "-P", "-m", __name__, folder.path, job_name, str(folder.poll_interval)]
    process = subprocess.Popen(
        ["/bin/sh", "-c", wait_then_clear, keys, *map(str, clear)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        yield process.kill
    finally:
        # If SLURM is down, it goes on without us.
        with suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=1)


if __name__ == "__main__":
    _, path, name, interval = sys.argv
    RunFolder(Path(path), float(interval)).drain(lambda job: job.name == name, SECONDS_OF_OUTAGE)
