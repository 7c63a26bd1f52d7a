"""A pool of worker processes, used by the local cluster and inside each SLURM job.

They are plain subprocesses, so the user's script needs no __main__ guard and no worker needs a
nanny. Each holds a pipe from its parent and exits when that closes, however the parent ended.
"""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from typing import IO, Any

from cvvb_cluster.errors import ClusterError

READY = b"ready\n"
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)


def usable_cores() -> int:
    """The cores this process may use, given its affinity, its cgroup and its SLURM job."""
    from dask.system import cpu_count

    # Not every site enforces an allocation, and the neighbours paid for the other cores.
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    if granted.isdecimal() and int(granted) > 0:
        return min(cpu_count(), int(granted))
    return cpu_count()


def _describe_exit(code: int) -> str:
    """How a process ended, to follow the words "a worker"."""
    if code >= 0:
        return f"exited with status {code}"
    if code == -signal.SIGKILL:
        return "was killed (by a user, or for lack of memory)"
    return f"was ended by a signal ({signal.strsignal(-code)})"


class WorkerPool:
    """Starts workers at once, so that they import Dask while the scheduler is starting."""

    def __init__(
        self,
        size: int,
        prefix: str,
        preload: Sequence[str],
        log: IO[bytes] | None,
        notify: Callable[[str], None],
    ) -> None:
        """Without a `log`, workers share this process's standard error."""
        self._preload = preload
        self._names = (f"{prefix}-{number}" for number in count())
        self._log = log
        self._notify = notify
        self._orders: dict[str, Any] = {}
        self._failed_starts = 0
        self._size = size
        self.processes = [self._spawn() for _ in range(size)]

    def direct(self, orders: dict[str, Any]) -> None:
        """Tell every worker, present and future, how to join (see `worker.serve`)."""
        self._orders = orders
        for process in self.processes:
            self._send_orders(process)

    def tend(self, *, replace_retired: bool, retries: int) -> None:
        """Replace workers that died; a retired one has exited with status 0.

        Gives up when a poolful in a row has failed to start, and then `retries` more.
        """
        for process in [each for each in self.processes if each.poll() is not None]:
            self.processes.remove(process)
            joined = _reap(process).endswith(READY)
            if process.returncode == 0 and not replace_retired:
                continue
            ending = _describe_exit(process.returncode)
            self._failed_starts = 0 if joined else self._failed_starts + 1
            if self._failed_starts >= self._size + retries:
                raise ClusterError(f"Workers die at start-up; the last one {ending}.")
            if joined:
                self._notify(f"A worker {ending}; starting another.")
            self.processes.append(self._spawn())
            self._send_orders(self.processes[-1])

    def stop(self) -> None:
        """Kill the workers. They hold nothing that a later run could not compute again."""
        for process in self.processes:
            process.kill()
        while self.processes:
            _reap(self.processes.pop())

    def _spawn(self) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            # -P: a stray numpy.py in the working folder must not shadow the real one.
            [sys.executable, "-P", "-m", "cvvb_cluster.worker", *self._preload],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            bufsize=0,
            env=os.environ | dict.fromkeys(THREAD_VARIABLES, "1"),
            # Ctrl-C is for the driver, which then stops its workers. In a job, stay where
            # every kind of SLURM process tracking can see them.
            start_new_session=self._log is not None,
        )

    def _send_orders(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdin is not None
        line = json.dumps(self._orders | {"name": next(self._names)}) + "\n"
        with suppress(OSError):  # Already dead, which `tend` will find.
            process.stdin.write(line.encode())


def _reap(process: subprocess.Popen[bytes]) -> bytes:
    """Wait for a dead worker, close its pipes and return what it had told the pool."""
    assert process.stdout is not None
    with process:
        return process.stdout.read()
