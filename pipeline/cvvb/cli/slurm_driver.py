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

from cvvb.errors import InputError
from cvvb.slurm import submission
from cvvb.slurm.status import FINISHED
from cvvb.slurm.submission import Submission
from cvvb.store.atomic import StoreError
from cvvb.store.folder import Folder
from cvvb.store.lock import is_running
from cvvb.text.terminal import notify, warn
from cvvb_cluster import ClusterError, SettingsError
from cvvb_cluster.slurm import commands
from cvvb_cluster.slurm.folder import DRIVER, WORKER, RunFolder

DONE, FAILED, BAD_INPUT = 0, 1, 2
FRUITLESS_JOBS_ALLOWED = 5
SECONDS_BETWEEN_TRIES = (5, 15, 45)


def main(folder: RunFolder) -> int:
    job = os.environ["SLURM_JOB_ID"]
    notify(f"{time.strftime('%F %T')}: driver job {job} started on {socket.gethostname()}.")
    try:
        status = drive(folder, job)
    except KeyboardInterrupt:
        going_on = submission.load(folder) is not None
        notify("Stopping here; the next driver job goes on." if going_on else "Cancelled.")
        return DONE
    except (InputError, ClusterError, StoreError) as error:
        notify(f"error: {error}")
        status = BAD_INPUT if isinstance(error, InputError | SettingsError) else FAILED
    signal.alarm(0)
    _end_chain(folder, job)
    return status


def drive(folder: RunFolder, job: str) -> int:
    asked = submission.load(folder)
    if asked is None:
        notify("The run has been cancelled, or has already ended.")
        return DONE
    _count_job(asked, folder)
    for ending in (signal.SIGTERM, signal.SIGALRM):
        signal.signal(ending, signal.default_int_handler)
    _queue_successor(asked.script, job)
    signal.alarm(max(1, int(commands.seconds_to_work(asked.profile.driver_resources.walltime))))

    from cvvb.api.run import run

    results = run(
        asked.study,
        folder.path,
        stage=asked.stage,
        cluster=asked.profile,
        dashboard=asked.dashboard,
    )
    notify(str(results))
    notify("Finished, but some work failed." if results.failed else FINISHED)
    return FAILED if results.failed else DONE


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


def _queue_successor(script: str, job: str) -> None:
    for pause in (*SECONDS_BETWEEN_TRIES, None):
        try:
            commands.submit(script, f"--dependency=afterany:{job}")
            return
        except ClusterError as error:
            if pause is None or isinstance(error, SettingsError):
                warn(f"the run will stop when this job does. {error}")
                return
            time.sleep(pause)


def _end_chain(folder: RunFolder, job: str) -> None:
    # A successor that we fail to cancel will find nothing to do.
    submission.withdraw(folder)
    with suppress(ClusterError):
        commands.cancel([other.id for other in folder.jobs(DRIVER) if other.id != job])
        if not is_running(folder.path):
            folder.drain(WORKER)
            folder.forget_driver()


if __name__ == "__main__":
    sys.exit(main(RunFolder(Path(sys.argv[1]))))
