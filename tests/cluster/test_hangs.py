"""A worker that freezes is mentioned and replaced, and its task is done by another."""

import os
import time
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import psutil
import pytest
from cryptography import x509

from cvvb_cluster import connect
from cvvb_cluster.silence import Silences
from cvvb_cluster.tls import temporary_security

from .harness import gone, on_slurm, until


@pytest.fixture(autouse=True)
def little_patience(monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL", "8s")


def freeze_and_recover(connection, processes_of):
    client = connection.client
    until(lambda: connection.check() or client.nthreads())
    worker = psutil.Process(client.submit(os.getpid, pure=False).result())
    for process in processes_of(worker):
        process.suspend()
    # SLURM wakes a job just before it ends it, which must not be time enough to answer.
    answer = client.submit(lambda: time.sleep(3) or os.getpid(), pure=False)
    until(lambda: connection.check() or answer.done())
    assert answer.result() != worker.pid
    until(lambda: gone(worker))


def test_a_frozen_worker(tmp_path):
    notices = []
    with connect(workers=1, workdir=tmp_path, notify=notices.append) as connection:
        freeze_and_recover(connection, lambda worker: [worker])
    assert any("has been silent" in notice for notice in notices)
    assert any("hung, and was killed" in notice for notice in notices)


@pytest.mark.slurm
def test_a_frozen_job(tmp_path):
    notices = []
    with on_slurm(tmp_path, notices.append) as connection:
        freeze_and_recover(connection, lambda worker: [worker.parent(), worker])
    assert any("replacing it" in notice for notice in notices)


def test_a_closed_laptop_is_no_silence(monkeypatch):
    clock = iter([0.0, 1.0, 3601.0, 3602.0])
    monkeypatch.setattr("cvvb_cluster.silence.time", SimpleNamespace(monotonic=clock.__next__))
    silences = Silences()
    for beats in (1, 2, 3):
        silences.read({"frozen": 0, "well": beats})
    assert silences.seconds == {"frozen": 3.0, "well": 0.0}


def test_a_node_whose_clock_is_a_day_out_accepts_the_certificate():
    certificate = x509.load_pem_x509_certificate(temporary_security().tls_ca_file.encode())
    now, day = datetime.now(UTC), timedelta(days=1)
    assert (
        certificate.not_valid_before_utc < now - day < now + day < certificate.not_valid_after_utc
    )
