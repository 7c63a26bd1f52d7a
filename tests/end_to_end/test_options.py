"""Screening, fitting and the marginal likelihood under each option."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from cvvb.simulation.quick_fit import estimate
from cvvb_core.crossval.fit_fold import Split, fit_fold
from cvvb_core.crossval.folds import assign_folds
from cvvb_core.errors import FitError
from cvvb_core.evidence.tasks import run_pilot
from cvvb_core.settings import EvidenceSettings
from support.evidence import evidence_after
from support.option_cases import CASES, true_effects

SPREAD = 0.12


def cases(*quick):
    """Those not named are slow."""
    marked = (
        pytest.param(c, id=n, marks=[] if n in quick else pytest.mark.slow)
        for n, c in CASES.items()
    )
    return pytest.mark.parametrize("case", list(marked))


def elpd_by_subject(study):
    split = Split(study.trials, assign_folds(study.trials, study.folds, 0))
    first = fit_fold(study.models[0], split, 0, 0)
    rest = [fit_fold(study.models[0], split, k, 0, warm=first.state) for k in range(1, study.folds)]
    return sum(fit.elpd_by_subject for fit in [first, *rest])


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_screening_predicts_almost_as_well_as_the_true_values(case):
    table = case.simulate(subjects=6, trials=300, sd=SPREAD)
    study, design = case.load(table)
    oracle = case.log_likelihood(true_effects(table), case.columns(table)).sum()
    elpd = elpd_by_subject(study).sum()
    # Each estimated value costs about 1/2 × 3/2, as it is fitted to two thirds of the trials.
    unknowns = 6 * len(design.effects)
    assert -0.75 * unknowns - 4 * np.sqrt(unknowns) < elpd - oracle < 2 * np.sqrt(unknowns)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.without])
def test_screening_prefers_the_option_that_made_the_data(name):
    table = CASES[name].simulate(subjects=12, trials=1000, sd=SPREAD)
    with_it, without = (
        elpd_by_subject(CASES[name].load(table, plain)[0]) for plain in (False, True)
    )
    assert with_it.sum() > without.sum()


@cases("all at once", "additive tau", "groups")
def test_a_fit_recovers_the_group_and_the_subjects(case):
    table = case.simulate(subjects=10, trials=400, sd=SPREAD)
    study, design = case.load(table)
    draws = estimate(design.model, study.trials, 0)
    mu = np.array([case.mean[name] for name in design.effects + design.slopes])
    alpha = np.array([list(table.attrs["alpha"][name].values()) for name in design.effects]).T
    error, spread = draws.mu.mean(axis=(0, 1)) - mu, draws.mu.std(axis=(0, 1))
    assert (abs(error) < 3.5 * spread).all()
    assert spread.max() < 0.25
    z = (draws.alpha.mean(axis=(0, 1)) - alpha) / draws.alpha.std(axis=(0, 1))
    assert 0.5 < np.sqrt(np.mean(z**2)) < 1.6


def by_sampling_the_prior(case, table, prior, outer=6000, inner=6):
    """The log marginal likelihood, its error, and the coefficients' posterior means and sds."""
    rng, names = np.random.default_rng(1), list(case.mean)
    effects = [name for name in names if name in table.attrs["alpha"]]
    slopes, size = [name for name in names if name not in effects], len(effects)
    drawn = {name: rng.normal(*prior[name][:2], outer) for name in names}
    scale = np.array([prior[name][2] for name in effects])
    a = stats.invgamma.rvs(0.5, scale=1 / scale**2, size=(outer, size), random_state=rng)
    unit = stats.invwishart.rvs(size + 1, np.eye(size), outer, random_state=rng)
    chol = np.sqrt(4 / a)[:, :, None] * np.linalg.cholesky(unit)

    columns, log_weights = case.columns(table), np.zeros(outer)
    for rows in table.groupby("subject").indices.values():
        own = {name: values[rows] for name, values in columns.items()}
        noise = np.clip(chol @ rng.standard_normal((outer, size, inner)), -8, 8)
        alpha = {name: drawn[name][:, None] + noise[:, d] for d, name in enumerate(effects)}
        for slope in slopes:
            parameter, column = slope.split(":")
            x = own["age"][0] if column == "age" else (own["group"][0] == "young") - 0.5
            for name in (name for name in effects if name.startswith(parameter)):
                alpha[name] += drawn[slope][:, None] * x
        with np.errstate(all="ignore"):
            each = case.log_likelihood({n: x[..., None] for n, x in alpha.items()}, own).sum(axis=2)
        log_weights += logsumexp(np.nan_to_num(each, nan=-1e9, posinf=-1e9), axis=1) - np.log(inner)
    log_ml = logsumexp(log_weights) - np.log(outer)
    weights = np.exp(log_weights - log_ml)
    mean = {name: np.average(x, weights=weights) for name, x in drawn.items()}
    sd = {n: np.sqrt(np.average((x - mean[n]) ** 2, weights=weights)) for n, x in drawn.items()}
    return log_ml, weights.std() / np.sqrt(outer), mean, sd


@pytest.mark.parametrize("method", ["is2", pytest.param("ais", marks=pytest.mark.slow)])
@cases("constants")
def test_the_marginal_likelihood_and_posterior_equal_those_from_sampling_the_prior(case, method):
    """Few trials and narrow priors, so that plain Monte Carlo is accurate."""
    table = case.simulate(subjects=4, trials=10, sd=0.05)
    if case is CASES["priors"]:
        prior = {"v[match]": (1.1, 0.2, 0.25), "v[mismatch]": (0.3, 0.2, 0.25)}
    else:
        effects = table.attrs["alpha"]
        prior = {
            n: (x + 0.05, 0.1, 0.06) if n in effects else (0, 0.3) for n, x in case.mean.items()
        }
        stated = ({name: prior[name][i] for name in effects} for i in range(3))
        priors = dict(zip(("mean", "sd", "scale"), stated, strict=True))
        case = replace(case, priors=priors | {"slope_sd": 0.3})
    log_ml, error, mean, sd = by_sampling_the_prior(case, table, prior)
    assert error < 0.2

    study, design = case.load(table)
    settings = EvidenceSettings(method, target_se=0.15)
    pilot = run_pilot(design.model, study.trials, 0, settings)
    evidence = evidence_after(pilot, design.model, study.trials, 0, settings)
    assert evidence.log_ml == pytest.approx(log_ml, abs=4 * np.hypot(error, evidence.se))

    try:
        draws = estimate(design.model, study.trials, 0).mu
    except FitError:
        # With so few trials a chain can stick where a variance is near zero, and R-hat says so.
        draws = estimate(design.model, study.trials, 1).mu
    for d, name in enumerate(design.effects + design.slopes):
        assert draws[..., d].mean() == pytest.approx(mean[name], abs=(0.15 + 4 * error) * sd[name])
        assert draws[..., d].std() == pytest.approx(sd[name], rel=0.1 + 3 * error)
