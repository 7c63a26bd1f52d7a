"""A pool of worker processes, used by the local cluster and inside each SLURM job.

They are plain subprocesses, so the user's script needs no __main__ guard and no worker needs a
nanny. Each holds a pipe from its parent and exits when that closes, however the parent ended.
On a pipe to its parent it sends heartbeats, from the moment it has joined the scheduler.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from typing import IO, Any

from cvvb_cluster.errors import ClusterError
from cvvb_cluster.silence import Silences

# Loading Python from a busy shared disk may take this many times the limit on silence.
START_ALLOWANCE = 4
SECONDS_TO_RETIRE = 10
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


class _Member:
    """One worker process, and the heartbeats heard from it."""

    def __init__(self, preload: Sequence[str], log: IO[bytes] | None) -> None:
        self.process = subprocess.Popen(
            # -P: a stray numpy.py in the working folder must not shadow the real one.
            [sys.executable, "-P", "-m", "cvvb_cluster.worker", *preload],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            bufsize=0,
            env=os.environ | dict.fromkeys(THREAD_VARIABLES, "1") | {"PYTHONIOENCODING": "utf-8"},
            # Ctrl-C is for the driver, which then stops its workers. In a job, stay where
            # every kind of SLURM process tracking can see them.
            start_new_session=log is not None,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.beats = 0
        self.hung = False
        self._listener = threading.Thread(target=self._listen, name="cvvb-beats", daemon=True)
        self._listener.start()

    def send(self, orders: dict[str, Any]) -> None:
        assert self.process.stdin is not None
        with suppress(OSError):  # Already dead, which the pool will find.
            self.process.stdin.write(f"{json.dumps(orders)}\n".encode())

    def end(self) -> None:
        """Kill it if need be. One that is stuck in a call to a dead disk cannot be waited for."""
        assert self.process.stdin is not None
        self.process.kill()
        with suppress(OSError):
            self.process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(SECONDS_TO_RETIRE)
            self._listener.join(1)

    def _listen(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as pipe:
            while pipe.read(64):
                self.beats += 1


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
        self._silences = Silences[_Member]()
        self.members = [_Member(preload, log) for _ in range(size)]

    def direct(self, orders: dict[str, Any]) -> None:
        """Tell every worker, present and future, how to join (see `worker.serve`)."""
        self._orders = orders
        for member in self.members:
            member.send(orders | {"name": next(self._names)})

    def tend(self, *, replace_retired: bool, retries: int) -> None:
        """Replace workers that died or hang; a retired one has exited with status 0.

        Gives up when a poolful in a row has failed to start, and then `retries` more.
        """
        self._find_hung()
        for member in [m for m in self.members if m.hung or m.process.poll() is not None]:
            self.members.remove(member)
            member.end()
            status = member.process.returncode
            if status == 0 and not replace_retired:
                continue
            ending = "hung, and was killed" if member.hung else _describe_exit(status)
            self._failed_starts = 0 if member.beats else self._failed_starts + 1
            if self._failed_starts >= self._size + retries:
                raise ClusterError(f"Workers die at start-up; the last one {ending}.")
            if member.beats:
                self._notify(f"A worker {ending}; starting another.")
            self.members.append(_Member(self._preload, self._log))
            self.members[-1].send(self._orders | {"name": next(self._names)})

    def retire(self) -> None:
        """Give the workers a moment to hand their results over."""
        deadline = time.monotonic() + SECONDS_TO_RETIRE
        for member in self.members:
            member.process.terminate()
        for member in self.members:
            with suppress(subprocess.TimeoutExpired):
                member.process.wait(max(0, deadline - time.monotonic()))

    def stop(self) -> None:
        """Kill the workers. They hold nothing that a later run could not compute again."""
        for member in self.members:
            member.process.kill()
        while self.members:
            self.members.pop().end()

    def _find_hung(self) -> None:
        self._silences.read({member: member.beats for member in self.members})
        for member, seconds in self._silences.seconds.items():
            limit = self._orders["silence"] * (1 if member.beats else START_ALLOWANCE)
            member.hung = seconds > limit
            if self._silences.is_news(member, limit):
                trouble = "has been silent" if member.beats else "has been starting"
                self._notify(
                    f"A worker (process {member.process.pid}) {trouble} for {seconds:.0f} s. "
                    f"It is replaced after {limit:.0f} s."
                )
