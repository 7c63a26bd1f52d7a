"""What the driver's SLURM job runs.

Its first act is to queue a successor that waits for it to end. The run thus outlives a walltime,
a pre-emption, a lost node or a kill -9 alike, and only a job that sees it end cancels the next.
"""

import os
import signal
import socket
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cvvb.cli.exits import BAD_INPUT, FAILED
from cvvb.errors import InputError
from cvvb.slurm import submission
from cvvb.slurm.status import FINISHED
from cvvb.slurm.submission import Submission
from cvvb.slurm.succession import Successor
from cvvb.store.atomic import StoreError
from cvvb.store.folder import Folder
from cvvb.store.lock import is_running
from cvvb.text.terminal import notify, write_utf8
from cvvb_cluster.errors import ClusterError, SettingsError, UnavailableError
from cvvb_cluster.slurm import commands
from cvvb_cluster.slurm.folder import RunFolder

DONE = 0
FRUITLESS_JOBS_ALLOWED = 5
_IN_OTHER_HANDS = "Another driver is at work in this folder; leaving the run to it."


def main(folder: RunFolder) -> int:
    job = os.environ["SLURM_JOB_ID"]
    notify(f"{time.strftime('%F %T')}: driver job {job} started on {socket.gethostname()}.")
    if is_running(folder.path):
        notify(_IN_OTHER_HANDS)
        return DONE
    successor = None
    try:
        asked = submission.load(folder, wait=True)
        if asked is None:
            notify("The run has been cancelled, or has already ended.")
            return DONE
        folder.poll_interval = asked.profile.slurm.poll_interval
        _count_job(asked, folder)
        successor = Successor(folder, asked.script, job)
        status = _drive(asked, folder)
    except KeyboardInterrupt:
        status = None
    except (InputError, ClusterError, StoreError) as error:
        if is_running(folder.path):
            notify(_IN_OTHER_HANDS)
            return DONE
        notify(f"error: {error}")
        status = BAD_INPUT if isinstance(error, InputError | SettingsError) else FAILED
        if successor and asked and _may_pass(error, asked):
            status = None
    if status is None and successor:
        return _hand_over(successor, folder)
    if successor:
        successor.stop_trying()
    _end_chain(folder, job)
    return status or DONE


def _drive(asked: Submission, folder: RunFolder) -> int:
    """Raises KeyboardInterrupt when this job's time is nearly up, or SLURM ends it."""
    endings = (signal.SIGTERM, signal.SIGALRM)
    try:
        for ending in endings:
            signal.signal(ending, signal.default_int_handler)
        seconds = commands.seconds_to_work(asked.profile.driver_resources.walltime)
        signal.alarm(max(1, int(seconds)))

        from cvvb.api.run import run

        results = run(
            asked.study,
            folder.path,
            stage=asked.stage,
            cluster=asked.profile,
            dashboard=asked.dashboard,
        )
    finally:
        # What follows decides whether the run goes on, and must not be cut short.
        for ending in endings:
            signal.signal(ending, lambda *_: None)
    notify(str(results))
    notify("Finished, but some work failed." if results.failed else FINISHED)
    return FAILED if results.failed else DONE


def _may_pass(error: Exception, asked: Submission) -> bool:
    """Whether a later driver may fare better. In the first, dying workers mean a bad profile."""
    first = asked.records < 0
    return isinstance(error, UnavailableError) or (type(error) is ClusterError and not first)


def _hand_over(successor: Successor, folder: RunFolder) -> int:
    if not submission.exists(folder):
        notify("Cancelled.")
        return DONE
    try:
        successor.hand_over()
    except ClusterError as error:
        notify(f"error: {error}\nIf `cvvb status` shows no driver job, submit the run again.")
        return FAILED
    notify("Stopping here; the next driver job goes on.")
    return DONE


def _count_job(asked: Submission, folder: RunFolder) -> None:
    """A driver that always dies, or never gets workers, must not resubmit itself for ever."""
    store = Folder(folder.path)
    store.refresh()
    fruitless = asked.fruitless_jobs + 1 if len(store.records) == asked.records else 0
    if fruitless >= FRUITLESS_JOBS_ALLOWED:
        raise ClusterError(
            f"{fruitless} driver jobs in a row finished no work. Unless this log shows another "
            "cause, give [driver] more walltime or memory, and submit again."
        )
    replace(asked, records=len(store.records), fruitless_jobs=fruitless).save(folder)


def _end_chain(folder: RunFolder, job: str) -> None:
    # A successor that we fail to cancel will find nothing to do.
    submission.withdraw(folder)
    folder.forget_driver()
    with suppress(ClusterError):
        folder.drain(lambda other: other.id != job)
        folder.tidy()


if __name__ == "__main__":
    write_utf8()
    sys.exit(main(RunFolder(Path(sys.argv[1]))))
