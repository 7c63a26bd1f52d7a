"""The stage's rounds and bookkeeping, on a stand-in estimator whose answer is known."""

import sys
import types
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

import cvvb
from cvvb.comparison.stored_run import Run
from cvvb_core.errors import FitError
from cvvb_core.evidence import is_hopeless, rough
from support.instant_job import sweep, take_fits


@dataclass
class Pilot:
    method: str
    elbo: float
    note: str
    arrays: dict


@dataclass
class Evidence:
    log_ml: float
    se: float
    method: str
    ess: float
    pareto_k: float
    batch_spread: float
    draws: int
    problem: str


@pytest.fixture
def estimator(monkeypatch):
    """Batch i is worth i, in rounds of two; the error after n batches is 1/n."""
    module = types.SimpleNamespace(Pilot=Pilot, PILOT_DIMS={"start": ("subject", "effect")})
    module.calls, module.before_batch = [], lambda model, index: None

    def run_pilot(model, trials, seed, settings, warm=None):
        module.calls.append((model.name, "plan"))
        return Pilot("is2", 0.0, "", {"start": warm["alpha_mean"]})

    def run_batch(model, trials, plan, method, seed, index):
        module.before_batch(model, index)
        module.calls.append((model.name, index))
        return np.full(3 + index, index + plan.arrays["start"].sum())

    def next_batches(plan, done, settings):
        count = len(done.get("is2", []))
        return [] if count * settings.target_se >= 1 else [("is2", count), ("is2", count + 1)]

    def summarise(plan, done, settings):
        means = [batch.mean() for batch in done["is2"]]
        assert np.diff(means) == pytest.approx(1)
        return Evidence(np.mean(means), 1 / len(means), "is2", 50.0, 0.3, 0.2, len(means), "")

    functions = (run_pilot, run_batch, next_batches, summarise, is_hopeless, rough)
    vars(module).update({f.__name__: f for f in functions})
    monkeypatch.setitem(sys.modules, "cvvb_core.evidence", module)
    monkeypatch.setitem(sys.modules, "cvvb_core.evidence.tasks", module)
    return module


def both_stages(out, client, **evidence):
    evidence = {"top": 1, "questions": False, **evidence}
    return sweep(out, client, stage="all", evidence=evidence)


def test_the_best_and_the_named_models_get_evidence(finished, client, reference, estimator):
    best, *_, worst = reference.table.model
    table = both_stages(finished, client, include=[worst]).table
    assert take_fits(finished) == []
    assert table.log_ml.notna().tolist() == [True, False, False, True]
    run = Run(finished)
    warm = run.state(best, 0)["alpha_mean"]
    np.testing.assert_array_equal(run.pilot(best).arrays["start"], warm)
    assert run.pilot(table.model[1]) is None
    assert table.log_ml[0] == pytest.approx(warm.sum() + 0.5)
    assert_frame_equal(cvvb.results(finished), table)
    assert cvvb.status(finished)["evidence_done"] == 2
    assert "evidence" in client.cluster.scheduler.task_prefixes

    store = finished / "results.zarr"
    assert xr.open_zarr(store).log_ml.sel(model=best).values == table.log_ml[0]
    weights = xr.open_zarr(store, group="is2").log_weights.sel(model=best)
    assert weights.notnull().sum("draw").values.tolist() == [3, 4]


def test_a_tighter_target_only_adds_batches(finished, client, estimator):
    loose = both_stages(finished, client).table
    estimator.calls.clear()
    tight = both_stages(finished, client, target_se=0.2).table
    assert sorted(index for _, index in estimator.calls) == [2, 3, 4, 5]
    assert tight.log_ml_se[0] == 1 / 6
    assert tight.log_ml[0] == pytest.approx(loose.log_ml[0] + 2)
    estimator.calls.clear()
    assert both_stages(finished, client, target_se=0.25).table.log_ml_se[0] == 1 / 4
    assert estimator.calls == []


def set_behind(estimator, reference):
    """The last two models are hopeless. A rough value takes two batches, and a precise one four."""
    behind = dict(zip(reference.table.model, (0, 5, 100, 100), strict=True))

    def run_pilot(model, trials, *_):
        start = np.full((trials.n_subjects, 1), -behind[model.name] / trials.n_subjects)
        return Pilot("is2", 0.0, "", {"start": start})

    estimator.run_pilot = run_pilot
    estimator.next_batches = lambda plan, done, settings: [
        ("is2", i) for i in range(len(done.get("is2", [])), 2 if settings.target_se > 1 else 4)
    ]


@pytest.mark.slow
def test_a_tie_that_proves_hopeless_gets_only_a_rough_value(
    finished, client, reference, estimator, monkeypatch
):
    def every_other(ranking, scored, columns):
        return [model for model in range(4) if model not in scored]

    monkeypatch.setattr("cvvb.comparison.ranking.Ranking.simpler_ties", every_other)
    monkeypatch.setattr("cvvb.conclusions.conclude.models_for_questions", lambda run: [])
    monkeypatch.setattr("cvvb.conclusions.constructs.opens_with_constructs", lambda inputs: False)
    set_behind(estimator, reference)
    table = both_stages(finished, client, questions=True).table
    assert table.log_ml_se.tolist() == [1 / 4, 1 / 4, 1 / 2, 1 / 2]
    estimator.calls.clear()
    assert_frame_equal(both_stages(finished, client, questions=True).table, table)
    assert estimator.calls == []


@pytest.mark.slow
def test_a_hopeless_model_gets_only_a_rough_value_unless_asked(
    finished, client, reference, estimator
):
    set_behind(estimator, reference)
    asked = {"top": 3, "include": [reference.table.model[3]]}
    table = both_stages(finished, client, **asked).table
    assert table.log_ml_se.tolist() == [1 / 4, 1 / 4, 1 / 2, 1 / 4]
    assert len(estimator.calls) == len(set(estimator.calls)) == 14
    assert_frame_equal(cvvb.results(finished), table)
    assert cvvb.status(finished)["stage"] is None

    estimator.calls.clear()
    assert_frame_equal(both_stages(finished, client, **asked).table, table)
    assert set(both_stages(finished, client, **asked, target_se=0.5).table.log_ml_se) == {1 / 4}
    assert sorted(estimator.calls) == [(table.model[2], 2), (table.model[2], 3)]


def test_a_lost_batch_is_the_only_one_repeated(finished, client, estimator):
    def accident(model, index):
        if index == 3:
            raise MemoryError("no room")

    estimator.before_batch = accident
    first = both_stages(finished, client, target_se=0.25)
    best = first.table.iloc[0]
    assert first.failed == [best.model]
    assert (best["rank"], best.status) == (1, "warning")
    assert np.isnan(best.log_ml)
    assert "no marginal likelihood: MemoryError" in best.message

    estimator.before_batch = lambda model, index: None
    estimator.calls.clear()
    assert both_stages(finished, client, target_se=0.25).table.log_ml_se[0] == 1 / 4
    assert estimator.calls == [(best.model, 3)]


def test_a_failed_plan_leaves_the_other_models_alone(finished, client, reference, estimator):
    plan = estimator.run_pilot

    def diverging(model, *arguments):
        if model.name == reference.table.model[0]:
            raise FitError("it diverged")
        return plan(model, *arguments)

    estimator.run_pilot = diverging
    table = both_stages(finished, client, top=2).table
    assert table.status.tolist() == ["warning", "ok", "ok", "ok"]
    assert "status warning" in table.message[1]
    assert cvvb.status(finished)["evidence_failed"] == 1


def test_a_damaged_batch_is_recomputed(finished, client, estimator):
    whole = both_stages(finished, client).table
    chunk = finished / "results.zarr/is2/log_weights/c.0.0.0"
    chunk.unlink()
    estimator.calls.clear()
    assert_frame_equal(both_stages(finished, client).table, whole)
    assert sorted(index for _, index in estimator.calls) == [0, 1]
    assert chunk.exists()


def test_lost_draws_come_back_even_after_a_run_that_only_screened(finished, client, estimator):
    best = both_stages(finished, client).table.model[0]
    (finished / "results.zarr/plan/start/c.0.0.0").unlink()
    sweep(finished, client)
    both_stages(finished, client)
    assert Run(finished).pilot(best) is not None
