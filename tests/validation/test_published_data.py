"""A quick part of benchmarks/validate.py, on the paper's data."""

import numpy as np
import pandas as pd
import pytest

from cvvb.study import load_study
from cvvb_core.crossval.fit_fold import Split, fit_fold
from cvvb_core.crossval.folds import assign_folds
from cvvb_core.evidence.tasks import run_pilot
from cvvb_core.fitting import fit_model
from cvvb_core.posterior.problem import Problem
from cvvb_core.settings import EvidenceSettings, ScreenSettings
from cvvb_core.vi import fit as vb
from support.evidence import evidence_after
from support.shared_files import shared


def reference(name, kind="exact"):
    study = load_study(shared(f"studies/{name}.toml"))
    table = pd.read_csv(shared(f"reference/{kind}_{name}.csv"), dtype=dict.fromkeys("cAvs", str))
    parameters = [p for p in ("c", "A", "v", "s", "tau") if p in table]
    return study, {
        row["index"]: (study.find_model(", ".join(f"{p}~{row[p]}" for p in parameters)), row)
        for _, row in table.iterrows()
    }


def test_a_warm_fold_finds_the_optimum_that_a_cold_one_does():
    """Here the start that wins on the first fold leaves a subject stuck on the fourth."""
    study, models = reference("wagenmakers2008")
    model, split = models[17][0], Split(study.trials, assign_folds(study.trials, 5, study.seed))
    warm = fit_fold(model, split, 3, 0, warm=fit_fold(model, split, 0, 0).state)
    cold = fit_fold(model, split, 3, 1)
    assert warm.elpd_by_subject.sum() == pytest.approx(cold.elpd_by_subject.sum(), abs=2)


@pytest.mark.parametrize(
    ("name", "indices"),
    [("forstmann2008", [19, 27]), ("rae2014", [1]), ("wagenmakers2008", [252, 17, 97, 1])],
)
def test_the_bound_reaches_the_reference_and_stays_below_the_marginal_likelihood(name, indices):
    study, models = reference(name)
    for model, row in map(models.get, indices):
        problem = Problem.on_all_trials(model, study.trials)
        elbo = vb.fit(problem, np.random.default_rng(0), effort=3).elbo
        assert row.elbo - 3 <= elbo <= row.log_ml, model.name


@pytest.mark.parametrize("method", ["is2", "ais"])
def test_the_marginal_likelihood_equals_the_reference(method):
    study, models = reference("forstmann2008")
    (model, row), settings = models[19], EvidenceSettings(method=method)
    pilot = run_pilot(model, study.trials, 0, settings)
    found = evidence_after(pilot, model, study.trials, 0, settings)
    assert not found.problem and found.se <= 0.5
    assert abs(found.log_ml - row.log_ml) <= 3 * np.hypot(found.se, row.log_ml_se) + 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_the_marginal_likelihood_counts_an_optimum_that_only_the_chains_find(seed):
    """The fit leaves one subject in an optimum that gives 6,536. With seed 2, few chains leave it.

    The value is the mean over seven seeds; forward weights alone put it above 6,546.
    """
    data = {"path": str(shared("data/rae2014.csv")), "correct_column": "S"}
    models = {"c": "E*R+time", "v": "S*M", "s": "M", "tau": "E"}
    study = load_study({"data": data, "models": models, "trends": {"time": {"shape": "linear"}}})
    model, settings = study.models[0], EvidenceSettings()
    pilot = run_pilot(model, study.trials, seed, settings)
    found = evidence_after(pilot, model, study.trials, seed, settings)
    assert not found.problem and abs(found.log_ml - 6548.3) < 3 * found.se + 0.3


def test_chains_converge_where_lapses_give_subjects_a_wall_and_a_second_optimum():
    """Several subjects' `c[speed]` can go to zero, with τ in among their responses."""
    data = {"path": str(shared("data/forstmann2008.csv")), "correct_response": "correct"}
    study = load_study({"data": data, "models": {"c": "E", "v": "M", "lapse": 0.02}})
    found = fit_model(study.models[0], study.trials, "fast", 1, effort=0.25).convergence
    assert found.mu.good.all() and found.alpha.good.all()
    assert found.variances.r_hat.max() < 1.015 and found.variances.ess_bulk.min() > 1000


def test_a_first_fold_on_a_plateau_does_not_leak_into_the_next():
    """Started from the first fold's solution, this fold scores about 6 too high."""
    study, _ = reference("wagenmakers2008")
    model = study.find_model("c~1, A~E, v~M*W, tau~1")
    split = Split(study.trials, assign_folds(study.trials, 5, 0))
    warm = fit_fold(model, split, 1, 0, warm=fit_fold(model, split, 0, 0).state)
    cold = fit_fold(model, split, 1, 1)
    gap = warm.elpd_by_subject.sum() - cold.elpd_by_subject.sum()
    assert abs(gap) < 4 * np.hypot(warm.mcse, cold.mcse)


def test_warm_and_cold_folds_agree_on_average_where_effects_are_weakly_measured():
    """A fit that lags towards its start makes these differ by about 0.35 per fold."""
    study, _ = reference("forstmann2008")
    model = study.find_model("c~E, A~1, v~E2*M, tau~E2")
    split, gaps, variances = Split(study.trials, assign_folds(study.trials, 5, 0)), [], []
    for seed in range(4):
        first = fit_fold(model, split, 0, seed).state
        for fold in range(1, 5):
            warm, cold = (fit_fold(model, split, fold, seed, warm=w) for w in (first, None))
            gaps.append(warm.elpd_by_subject.sum() - cold.elpd_by_subject.sum())
            variances.append(warm.mcse**2 + cold.mcse**2)
    assert abs(np.mean(gaps)) < 3 * np.sqrt(np.mean(variances) / len(gaps))


def test_mcse_covers_a_close_choice_between_optima():
    """One subject has two solutions with like bounds, whose scores on this fold are 5 apart."""
    study, _ = reference("wagenmakers2008")
    model = study.find_model("c~E, A~M, v~M, tau~E")
    split = Split(study.trials, assign_folds(study.trials, 5, 0))
    fits = [fit_fold(model, split, 4, seed) for seed in range(16)]
    spread = np.std([fit.elpd_by_subject.sum() for fit in fits], ddof=1)
    assert spread > 1
    assert 0.5 < spread / np.sqrt(np.mean([fit.mcse**2 for fit in fits])) < 2


def test_a_subject_is_not_thrown_down_a_plateau():
    """Rare steep gradients can leave one subject's A far too low, and this fold 6 below."""
    study, _ = reference("wagenmakers2008")
    model = study.find_model("c~1, A~E, v~M*W, tau~E")
    split = Split(study.trials, assign_folds(study.trials, 5, study.seed))
    longer = fit_fold(model, split, 2, 0, ScreenSettings(effort=10)).elpd_by_subject.sum()
    usual = [fit_fold(model, split, 2, seed).elpd_by_subject.sum() for seed in range(5)]
    assert np.median(usual) == pytest.approx(longer, abs=1)


def test_the_score_finds_draws_that_explain_only_one_of_two_fast_responses():
    """The twelfth subject's term is 2 too low without them."""
    data = {"path": str(shared("data/rae2014.csv")), "correct_column": "S"}
    models = {"family": "ddm", "a": "E", "v": "S", "sv": "1", "tau": "E"}
    study = load_study({"data": data, "models": models, "cv": {"by": "trials"}})
    split = Split(study.trials, assign_folds(study.trials, 5, study.seed))
    terms = [fit_fold(study.models[0], split, 3, seed).elpd_by_subject[11] for seed in range(6)]
    np.testing.assert_allclose(terms, -93.26, atol=0.4)
