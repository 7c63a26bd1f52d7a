"""`cvvb.submit` and `cvvb.cancel`."""

from __future__ import annotations

import os
import time
from typing import TYPE_CHECKING

from cvvb.errors import InputError
from cvvb.slurm import submission
from cvvb.slurm.profiles import ProfileSource, read_profile
from cvvb.store.folder import run_directory
from cvvb.store.lock import is_running
from cvvb.study import load_study
from cvvb.text.terminal import warn
from cvvb_cluster import SettingsError
from cvvb_cluster.addresses import parse_dashboard
from cvvb_cluster.slurm import commands
from cvvb_cluster.slurm.folder import DRIVER, WORKER, RunFolder, make_folder

if TYPE_CHECKING:
    from cvvb.study import DataSource, StudySource

_SECONDS_FOR_A_REASON = 3


def submit(
    study: StudySource,
    out: str | os.PathLike[str],
    *,
    cluster: ProfileSource,
    data: DataSource | None = None,
    stage: str = "all",
    seed: int | None = None,
    dashboard: str | None = None,
    dry_run: bool = False,
) -> str:
    """Start `run` in a SLURM job, and return that job's id.

    The job continues itself across its walltime. The study, data and profile are read now, so
    later edits do not reach it. The same call resumes a run that was cancelled or has failed.

    Args:
        study, out, cluster, data, stage, seed, dashboard: As for `run`.
        dry_run: Return the job scripts instead; nothing is written or submitted.

    Raises:
        InputError: As for `run`; or SLURM refuses the profile, or `out` already has jobs.
    """
    from cvvb.execution.driver import prepare
    from cvvb_cluster.slurm.scripts import driver_script, worker_script

    profile = read_profile(cluster)
    loaded = load_study(study, data=data, seed=seed)
    warn(*loaded.warnings)
    directory = run_directory(out)
    folder = RunFolder(directory)
    driver = driver_script(profile, folder, ["cvvb.cli.slurm_driver", str(folder.path)])
    worker = worker_script(profile.slurm, folder, session="0000")
    try:
        if dashboard is not None:
            parse_dashboard(dashboard)
        if dry_run:
            return f"# The driver's job\n{driver}\n# Each worker job\n{worker}"
        commands.validate(worker, WORKER)
        commands.validate(driver, DRIVER)
        if drivers := folder.jobs(DRIVER):
            raise InputError(
                f"{directory} is already submitted, as job {drivers[0].id}. Follow it with "
                "`cvvb status`, or stop it with `cvvb cancel`."
            )
        prepare(loaded, directory, stage)
        make_folder(folder.logs)
        submission.Submission(loaded, profile, stage, dashboard, driver).save(folder)
        try:
            job = commands.submit(driver)
            _require_startable(job)
        except SettingsError:
            submission.withdraw(folder)
            folder.drain(DRIVER)
            raise
        return job
    except SettingsError as error:
        raise InputError(str(error)) from None


def _require_startable(number: str) -> None:
    """Some refusals, such as a partition's time limit, show only as a reason for pending."""
    deadline = time.monotonic() + _SECONDS_FOR_A_REASON
    while time.monotonic() < deadline:
        job = next((job for job in commands.queue() if job.id == number), None)
        if job is None or job.state != "PENDING":
            return
        if job.reason != "None":
            job.require_startable()
            return
        time.sleep(0.5)


def cancel(directory: str | os.PathLike[str]) -> list[str]:
    """Stop a run on SLURM, and return the ids of the jobs that were cancelled.

    Returns once they have left the queue. Finished work is kept, and `submit` or `run` resumes.

    Raises:
        InputError: `directory` is no folder, or is in use by a run without SLURM.
    """
    folder = RunFolder(run_directory(directory))
    on_slurm = folder.private.exists() or folder.driver_log.exists()
    if not on_slurm and is_running(folder.path):
        raise InputError(f"{directory} has no SLURM jobs. Stop its run with Ctrl-C where it began.")
    try:
        # Even the jobs of a folder that has been deleted can be cancelled.
        jobs = folder.jobs()
    except SettingsError as error:
        raise InputError(str(error)) from None
    if not jobs and not folder.path.is_dir():
        raise InputError(f"{directory} holds no run: give the folder named by --out")
    # First, so that no driver takes over and none replaces the workers.
    submission.withdraw(folder)
    folder.forget_driver()
    cancelled = {job.id for job in jobs} | set(folder.drain())
    folder.forget_driver()
    return sorted(cancelled, key=int)
