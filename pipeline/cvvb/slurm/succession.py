"""Queueing driver jobs, each exactly once however SLURM's answers go astray."""

import threading
from collections.abc import Callable
from itertools import count

from cvvb.text.terminal import notify, warn
from cvvb_cluster.errors import ClusterError, QueueFullError
from cvvb_cluster.slurm import pacing
from cvvb_cluster.slurm.commands import Job
from cvvb_cluster.slurm.folder import DRIVER, RunFolder


def driver_submitter(folder: RunFolder, script: str, after: str | None = None) -> Callable[[], Job]:
    """A function that queues a driver. Called again, it first looks whether one is there."""
    # With `singleton`, a duplicate that showed too late to be seen waits its turn, and is harmless.
    options = [f"--dependency=afterany:{after},singleton"] if after else []
    attempts = count()

    def submit() -> Job:
        found = [job for job in folder.jobs(DRIVER) if job.id != after] if next(attempts) else []
        return found[0] if found else folder.submit(script, *options)

    return submit


class Successor:
    """Queues the job that follows this one from a thread, so that the run need not wait."""

    def __init__(self, folder: RunFolder, script: str, job: str) -> None:
        self._submit, self._interval = driver_submitter(folder, script, job), folder.poll_interval
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._keep_trying, name="cvvb-next", daemon=True)
        self._thread.start()

    def stop_trying(self) -> None:
        self._stop.set()
        self._thread.join()

    def hand_over(self) -> None:
        """See that it is there: it may never have been queued, or have made room for a worker."""
        self.stop_trying()
        pacing.persist(self._submit, self._interval, notify)

    def _keep_trying(self) -> None:
        for repeats in count():
            try:
                self._submit()
                return
            except QueueFullError as error:
                # Any place that comes free is better given to a worker.
                warn(f"the next driver job will be queued only when this one stops. {error}")
                return
            except ClusterError as error:
                if not repeats:
                    notify(f"The next driver job may not be queued yet. {error}\nTrying again.")
            if self._stop.wait(pacing.pause(self._interval, repeats)):
                return
