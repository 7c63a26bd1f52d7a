"""Forstmann's data, against long independent runs and the paper's bounds."""

import numpy as np
import pandas as pd
import pytest

import cvvb
from cvvb.study import load_study
from cvvb_core.crossval.fit_fold import Split, fit_fold
from cvvb_core.crossval.folds import assign_folds
from cvvb_core.settings import ScreenSettings
from support.shared_files import shared

MODEL = "c~E, A~1, v~M, tau~1"


@pytest.mark.parametrize("method", ["fast", pytest.param("pmwg", marks=pytest.mark.slow)])
def test_posterior_matches_the_reference(method):
    reference = pd.read_csv(shared("reference/posterior_forstmann2008.csv"), dtype={"subject": str})
    fit = cvvb.fit(shared("studies/forstmann2008.toml"), MODEL, method=method)
    draws = np.array(
        [
            fit.posterior[row.variable]
            .sel(effect=row.effect, **({"subject": row.subject} if row.variable == "alpha" else {}))
            .values.ravel()
            for row in reference.itertuples()
        ]
    )
    assert np.mean(abs(draws.mean(axis=1) - reference["mean"]) < 0.2 * reference["sd"]) >= 0.95
    assert np.mean(abs(draws.std(axis=1) / reference["sd"] - 1) < 0.15) >= 0.95
    assert fit.summary["ess_bulk"].min() >= 400
    assert fit.warnings == ()


@pytest.mark.slow
def test_variational_methods_reach_the_papers_bounds_in_order():
    study = shared("studies/forstmann2008.toml")
    hybrid, gaussian = (cvvb.fit(study, MODEL, method=m).elbo for m in ("hybrid", "gaussian"))
    assert hybrid >= 7275
    assert hybrid > gaussian >= 7242


@pytest.mark.slow
def test_a_warm_hybrid_fit_forgets_the_held_out_trials():
    study = load_study(shared("studies/forstmann2008.toml"))
    model, hybrid = study.find_model(MODEL), ScreenSettings("hybrid")
    split = Split(study.trials, assign_folds(study.trials, 5, 0))
    # By the patience rule alone, this fold scores about 6 higher than the cold default.
    warm = fit_fold(model, split, 2, 0, hybrid, fit_fold(model, split, 0, 0, hybrid).state)
    assert warm.elpd_by_subject.sum() < fit_fold(model, split, 2, 0).elpd_by_subject.sum() + 1
