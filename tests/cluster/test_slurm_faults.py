"""What clusters do to a run: the results stay the same, and no finished work is done twice."""

import errno
import json
import signal
import subprocess
from dataclasses import replace

import psutil
import pytest
import xarray as xr

import cvvb
from cvvb.cli.slurm_driver import FRUITLESS_JOBS_ALLOWED
from cvvb.slurm import describe, submission
from cvvb_cluster.slurm import commands
from support.shared_files import shared

from .harness import cvvb as command
from .harness import gone, stored, until, write_profile

pytestmark = pytest.mark.slurm


def ended(run):
    return until(lambda: not run.folder.jobs(), seconds=900, pause=0.5)


def state_of(number):
    return next(job.state for job in commands.queue() if job.id == number)


def test_lost_workers_then_a_killed_driver(hold, undisturbed):
    run = hold()
    driver = run.start()
    run.advance(2)
    _, cancelled_job = run.latest_worker()
    subprocess.run(["scancel", cancelled_job], check=True)
    until(lambda: state_of(cancelled_job) == "CANCELLED")

    run.advance(4)
    killed_worker, job = run.latest_worker()
    assert job != cancelled_job
    killed_worker.kill()

    run.advance(6)
    old_worker, _ = run.latest_worker()
    assert old_worker.pid != killed_worker.pid
    # As if the driver's node were lost: nothing clears up, and the worker has yet to notice.
    old_worker.suspend()
    for process in [psutil.Process(driver.pid), *psutil.Process(driver.pid).children()][::-1]:
        process.kill()
    driver.wait()
    assert not gone(old_worker)
    resumed = run.start()
    run.release()
    assert resumed.wait(600) == 0, run.stderr
    assert gone(old_worker)
    run.assert_ended_like(undisturbed)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_ended_driver_leaves_no_pending_job_and_no_key(hold, ending):
    run = hold(queue="closed", max_jobs=2)
    driver = run.start()
    until(lambda: "PartitionDown" in run.stderr and len(run.folder.jobs()) == 2)
    driver.send_signal(ending)
    driver.wait(60)
    if ending == signal.SIGKILL:
        ended(run)
    assert run.folder.jobs() == []
    assert list(run.out.rglob("keys-*")) == []
    assert "Traceback" not in run.stderr


def test_the_walltimes_of_worker_and_driver(hold, request):
    # Walltimes are whole minutes, so both runs wait out the same one.
    short_workers = hold(walltime="1", stage="screen")
    short_driver = hold(driver={"walltime": "1"}, stage="screen")
    foreground = short_workers.start()
    first_driver = short_driver.submit()
    short_workers.advance(4)
    short_driver.advance(4)
    _, first_worker = short_workers.latest_worker()
    undisturbed = request.getfixturevalue("undisturbed")

    for job in (first_worker, first_driver):
        until(lambda job=job: state_of(job) not in ("RUNNING", "COMPLETING"), pause=1)
        assert state_of(job) == "COMPLETED", "it should leave before SLURM ends it"
    short_workers.release()
    short_driver.release()
    assert foreground.wait(600) == 0, short_workers.stderr
    ended(short_driver)
    short_workers.assert_ended_like(undisturbed)
    short_driver.assert_ended_like(undisturbed)
    assert short_driver.folder.driver_log.read_text().count("started on") >= 2


def test_a_submitted_run_is_watched_killed_cancelled_and_resumed(hold, undisturbed, tmp_path):
    run = hold(out=tmp_path / "it's $HOME")
    first = command("submit", run.study, "--out", run.out, "--cluster", run.profile).stdout.strip()
    run.advance(3)
    status = json.loads(command("status", run.out, "--format", "json").stdout)
    jobs = status["cluster"]["jobs"]
    assert [(job["role"], job["state"]) for job in jobs] == [
        ("driver", "RUNNING"),
        ("driver", "PENDING"),
        ("worker", "RUNNING"),
    ]
    assert (jobs[0]["id"], status["folds_done"]) == (first, 3)
    assert status["cluster"]["dashboard"].startswith("http://127.0.0.1:")
    assert status["cluster"]["ssh"].startswith("ssh -N -L ")
    with pytest.raises(cvvb.InputError, match="already submitted"):
        cvvb.submit(run.study, run.out, cluster=run.profile)

    subprocess.run(["scancel", "--signal=KILL", "--full", first], check=True)
    until(lambda: state_of(jobs[2]["id"]) not in ("RUNNING", "COMPLETING"))
    run.advance(6)

    assert len(cvvb.cancel(run.out)) == 3
    assert run.folder.jobs() == []
    assert not run.folder.private.exists()
    assert cvvb.status(run.out)["state"] == "stopped"

    run.submit()
    run.release()
    ended(run)
    run.assert_ended_like(undisturbed)
    assert describe(run.out)["note"] is None


def test_a_driver_that_gets_nowhere_stops_resubmitting(hold):
    run = hold(queue="closed", driver={"queue": "debug"})
    first = cvvb.submit(run.study, run.out, cluster=run.profile)
    until(lambda: len(run.folder.jobs()) == 3)
    nearly = replace(submission.load(run.folder), fruitless_jobs=FRUITLESS_JOBS_ALLOWED - 1)
    nearly.save(run.folder)
    subprocess.run(["scancel", "--signal=KILL", "--full", first], check=True)
    ended(run)
    assert "finished no work" in describe(run.out)["note"]


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", disk])
    if mount.returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_then_damaged_chunks(small_disk, hold, undisturbed):
    run = hold(out=small_disk / "out")
    driver = run.start()
    run.advance(4)
    ballast = small_disk / "ballast"
    with pytest.raises(OSError) as full:
        ballast.write_bytes(bytes(17 * 2**20))
    assert full.value.errno == errno.ENOSPC
    run.release()
    assert driver.wait(600) == 1
    assert "space" in run.stderr
    assert "Traceback" not in run.stderr
    assert run.folder.jobs() == []

    ballast.unlink()
    assert run.start().wait(600) == 0, run.stderr
    run.assert_ended_like(undisturbed)

    store = run.out / "results.zarr"
    truncated, missing = (next((store / n).glob("c*")) for n in ("elpd_by_subject", "alpha_mean"))
    truncated.write_bytes(truncated.read_bytes()[:-9])
    missing.unlink()
    assert cvvb.results(run.out)["elpd"].isna().any()
    assert run.start().wait(600) == 0, run.stderr
    xr.testing.assert_identical(stored(run.out), undisturbed)


@pytest.mark.parametrize("stage", ["screen", pytest.param("all", marks=pytest.mark.slow)])
def test_forstmann_through_submit_equals_a_local_run(hold, tmp_path, stage):
    study = shared("studies/forstmann2008.toml")
    run = hold(out=tmp_path / "submitted")
    profile = write_profile(tmp_path / "site.toml", cores=2)
    done = command("submit", study, "--out", run.out, "--cluster", profile, "--stage", stage)
    assert done.returncode == 0, done.stderr
    done = command("run", study, "--out", tmp_path / "local", "--workers", 1, "--stage", stage)
    assert done.returncode == 0, done.stderr
    ended(run)
    results = stored(run.out)
    assert results["elpd"].count() == 27 * 5
    xr.testing.assert_identical(results, stored(tmp_path / "local"))
