import asyncio
import os
import signal
import socket
import subprocess
import sys
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest
from distributed import Client

from cvvb_cluster import ClusterError, SettingsError, connect, usable_cores

from .harness import gone, until

UNGUARDED_SCRIPT = """
import pathlib, time
from cvvb_cluster import connect

try:
    with connect(workers=1, workdir=pathlib.Path(), notify=print) as connection:
        client = connection.client
        busy = client.submit(lambda: (pathlib.Path("busy").touch(), time.sleep(600)))
        busy.result()
except KeyboardInterrupt:
    pass
"""


def local(folder, notify=print, **options):
    return connect(workdir=folder, notify=notify, **{"workers": 1} | options)


def test_workers_are_private_single_threaded_and_replaced(tmp_path, monkeypatch):
    def thread_limits():
        import numba
        import numpy  # noqa: F401
        from threadpoolctl import threadpool_info

        print("said by a task")
        return {numba.config.NUMBA_NUM_THREADS, *(p["num_threads"] for p in threadpool_info())}

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    notices = []
    others = {c.laddr for c in psutil.Process().net_connections()}
    with local(tmp_path, notices.append, workers=2) as connection:
        client = connection.client
        assert list(client.nthreads().values()) == [1, 1]
        assert client.submit(thread_limits).result() == {1}

        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        sockets = [c for p in [psutil.Process(), *workers] for c in p.net_connections()]
        listening = {c.laddr for c in sockets if c.status == "LISTEN"} - others
        assert {address.ip for address in listening} == {"127.0.0.1"}
        with build_opener(ProxyHandler({})).open(connection.dashboard) as page:
            assert b"Dask" in page.read()
        with pytest.raises(OSError):
            Client(client.scheduler.address.replace("tls:", "tcp:"), timeout=1)

        before = set(client.nthreads())
        workers[0].kill()
        until(lambda: set(client.nthreads()) - before)
        connection.check()
        workers += [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    assert all(map(gone, workers))
    assert "was killed" in notices[0]
    assert "said by a task" in (tmp_path / "logs" / "workers.log").read_text()


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_a_busy_worker_ends_quietly_with_its_driver(tmp_path, ending):
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    with subprocess.Popen(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as driver:
        try:
            until((tmp_path / "busy").exists)
            (worker,) = psutil.Process(driver.pid).children()
        finally:
            os.killpg(driver.pid, ending)  # As a terminal does.
        assert driver.stderr.read() == b""
    until(lambda: gone(worker))
    assert list(scratch.glob("cvvb-*")) == []


def test_it_works_inside_an_event_loop_and_beside_a_busy_port(tmp_path, monkeypatch):
    async def notebook_cell():
        with local(tmp_path) as connection:
            return connection.client.submit(abs, -3).result(), connection.dashboard

    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        monkeypatch.setattr("cvvb_cluster.scheduler.DEFAULT_DASHBOARD_PORT", port)
        result, dashboard = asyncio.run(notebook_cell())
        assert result == 3
        assert f":{port}/" not in dashboard
        with (
            pytest.raises(SettingsError, match="already in use"),
            local(tmp_path, dashboard=f"127.0.0.1:{port}"),
        ):
            pass


def test_workers_that_cannot_start_are_quoted(tmp_path):
    with (
        pytest.raises(ClusterError, match="No module named 'absent'"),
        local(tmp_path, preload=["absent"]),
    ):
        pass


def test_workers_that_die_on_every_task_stop_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr("cvvb_cluster.worker_tracker.FRUITLESS_DEATHS_ALLOWED", 0)
    with pytest.raises(ClusterError, match="without finishing"), local(tmp_path) as connection:
        crash = connection.client.submit(os._exit, 3)
        until(lambda: connection.check() or crash.done())


@pytest.mark.parametrize(
    ("environment", "cores"),
    [
        ({}, 16),
        ({"SLURM_CPUS_PER_TASK": "3", "SLURM_CPUS_ON_NODE": "8"}, 3),
        ({"SLURM_CPUS_ON_NODE": "8"}, 8),
        ({"SLURM_CPUS_ON_NODE": "64"}, 16),
    ],
)
def test_the_default_size_respects_a_slurm_allocation(monkeypatch, environment, cores):
    monkeypatch.setattr("dask.system.cpu_count", lambda: 16)
    monkeypatch.setattr(os, "environ", environment)
    assert usable_cores() == cores
