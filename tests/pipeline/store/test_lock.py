import fcntl
import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import xarray as xr

import cvvb
from cvvb.store import lock
from cvvb.store.atomic import StoreError
from support.instant_job import sweep, take_fits, wait_for


def test_a_live_driver_blocks_and_a_killed_one_does_not(tmp_path, client, reference, capsys):
    script = "import sys; from support.instant_job import *; sweep(sys.argv[1], None, SlowJob)"
    settings = {"PYTHONPATH": str(Path(__file__).parents[2]), "SECONDS_PER_FIT": "0.5"}
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path], env=os.environ | settings
    ) as first:
        try:
            wait_for(lambda: len(list(tmp_path.glob("journal/*.record"))) >= 2)
            assert cvvb.status(tmp_path)["state"] == "running"
            with pytest.raises(cvvb.InputError, match=f"another run .process {first.pid} "):
                sweep(tmp_path, client)
        finally:
            first.kill()
        # It is not collected yet, and so still has its process number.
        wait_for(lambda: not lock.is_running(tmp_path))
        status = cvvb.status(tmp_path)
        assert status["state"] == "stopped"
        take_fits(tmp_path)
        xr.testing.assert_equal(sweep(tmp_path, client).dataset, reference.dataset)
    assert "gone silent" not in capsys.readouterr().err
    assert len(take_fits(tmp_path)) <= 12 - status["folds_done"] + 1


def test_a_silent_driver_on_another_machine_is_outwaited(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.6)
    with lock.exclusive(tmp_path, print):
        marker = (tmp_path / lock.LOCK).read_text()
        host = lock._lease(tmp_path).owner.hostname
    (tmp_path / lock.LOCK).write_text(re.sub(re.escape(host), "elsewhere", marker))
    assert lock._lease(tmp_path).owner.hostname == "elsewhere"
    with lock.exclusive(tmp_path, print):
        assert lock._lease(tmp_path).owner.hostname == host


@pytest.mark.parametrize("skew", [-25, 3600])
def test_only_heartbeats_tell_whether_a_driver_elsewhere_lives(tmp_path, monkeypatch, skew):
    path, stop = tmp_path / lock.LOCK, threading.Event()
    with lock.exclusive(tmp_path, print):
        marker = path.read_text().replace(lock._lease(tmp_path).owner.hostname, "elsewhere")
    path.write_text(marker)

    def beat_by_another_clock():
        while not stop.wait(0.05):
            os.utime(path, (0, time.time() + skew))

    os.utime(path, (0, time.time() + skew))
    driver = threading.Thread(target=beat_by_another_clock)
    driver.start()
    try:
        assert lock.is_running(tmp_path)
        with pytest.raises(cvvb.InputError, match="another run"), lock.exclusive(tmp_path, print):
            pass
    finally:
        stop.set()
        driver.join()
    monkeypatch.setattr(lock, "LISTENING_SECONDS", 0.1)
    assert not lock.is_running(tmp_path)


def test_a_driver_that_lost_its_lock_stops(tmp_path):
    with lock.exclusive(tmp_path, print) as check, pytest.raises(StoreError, match="lost its lock"):
        (tmp_path / lock.LOCK).unlink()
        wait_for(check)


def test_the_lock_needs_no_flock(tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(38, "Function not implemented")

    for name in ("flock", "lockf"):
        monkeypatch.setattr(fcntl, name, unsupported)
    with lock.exclusive(tmp_path, print):
        assert lock.is_running(tmp_path)
    assert not lock.is_running(tmp_path)
