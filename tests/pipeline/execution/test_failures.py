import os
import threading

import pytest
import xarray as xr

import cvvb
from cvvb.comparison.stored_run import Run
from cvvb.store.atomic import StoreError
from cvvb.store.journal import Journal
from cvvb_core.errors import FitError
from support.instant_job import InstantJob, sweep, take_fits

UNLUCKY = "c~E, A~1, v~M, tau~1"


def failing(error, on_fold):
    class Failing(InstantJob):
        def before_fit(self, model, fold):
            if (model.name, fold) == (UNLUCKY, on_fold):
                raise error

    return Failing


@pytest.mark.parametrize("fold", [0, 2])
def test_a_failed_fit_is_recorded_and_never_ranked(tmp_path, client, fold):
    results = sweep(tmp_path, client, failing(FitError("it diverged"), fold))
    assert results.failed == [UNLUCKY]
    table = cvvb.results(tmp_path)
    assert table.status.tolist() == ["ok", "ok", "ok", "failed"]
    assert table.message.iloc[-1] == f"fold {fold + 1}: it diverged"
    assert table.iloc[-1][["rank", "elpd", "elpd_diff", "dse", "stacking_weight"]].isna().all()
    status = cvvb.status(tmp_path)
    assert (status["folds_done"], status["folds_failed"]) == (11, 1)

    take_fits(tmp_path)
    assert sweep(tmp_path, client).failed == [UNLUCKY]
    assert take_fits(tmp_path) == []


@pytest.mark.parametrize(("fold", "redone"), [(0, [0, 1, 2]), (2, [2])])
def test_an_accident_is_tried_again_by_the_next_run(tmp_path, client, reference, fold, redone):
    first = sweep(tmp_path, client, failing(MemoryError("no room"), fold))
    assert "MemoryError: no room" in first.table.message.iloc[-1]
    take_fits(tmp_path)
    xr.testing.assert_equal(sweep(tmp_path, client).dataset, reference.dataset)
    assert take_fits(tmp_path) == [(UNLUCKY, k) for k in redone]


def test_a_worker_that_is_killed_costs_no_result(tmp_path, reference):
    class DiesOnce(InstantJob):
        def before_fit(self, model, fold):
            mark = self.journal.directory.parent / "died"
            if fold == 2 and not mark.exists():
                mark.touch()
                os._exit(1)

    xr.testing.assert_equal(sweep(tmp_path, None, DiesOnce).dataset, reference.dataset)
    assert len(take_fits(tmp_path)) == 12 + 1


def test_a_task_that_dask_gives_up_on_fails_alone(tmp_path, client, reference, monkeypatch):
    class KilledWorker(Exception):
        pass

    read, innocent = Journal.read, []

    def deadly_read(journal, key):
        if threading.current_thread() is not threading.main_thread() and key.part == 1:
            if key.fingerprint == owners[UNLUCKY]:
                raise KilledWorker
            if not innocent:
                innocent.append(key)
                raise KilledWorker
        return read(journal, key)

    owners = {c.name: c.fingerprint for c in Run(reference.directory).inputs.candidates}
    monkeypatch.setattr(Journal, "read", deadly_read)
    results = sweep(tmp_path, client)
    assert innocent
    assert results.failed == [UNLUCKY]
    assert "its worker died" in results.table.message.iloc[-1]


def test_workers_without_the_folder_stop_the_run(tmp_path, client, monkeypatch):
    monkeypatch.setattr(Journal, "write", lambda journal, record: None)
    monkeypatch.setattr("cvvb.execution.dask_graph.SECONDS_TO_ARRIVE", 0.2)
    with pytest.raises(StoreError, match="file system that they share"):
        sweep(tmp_path, client)


def test_the_users_cluster_is_left_clean(reference, client):
    assert not [
        name for w in client.cluster.workers.values() for name in w.plugins if "cvvb" in name
    ]
    assert not client.futures


def test_the_dashboard_groups_tasks_by_stage(reference, client):
    assert {"first-folds", "warm-folds"} <= set(client.cluster.scheduler.task_prefixes)
