"""Each option's likelihood and simulator, against the textbook formulas."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, stats

from cvvb_core.arrays import LANES
from cvvb_core.posterior.problem import Problem
from support.option_cases import CASES, true_effects

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@every_case
def test_the_likelihood_and_its_gradient_are_the_textbooks(case):
    table = case.simulate(subjects=3, trials=60)
    study, design = case.load(table)
    effects, columns = true_effects(table), case.columns(table)

    def expected(moved=None, step=0.0):
        shifted = {name: values + step * (name == moved) for name, values in effects.items()}
        return np.bincount(study.trials.subject.codes, case.log_likelihood(shifted, columns))

    alpha = np.array([list(table.attrs["alpha"][name].values()) for name in design.effects]).T
    lanes = np.repeat(alpha.reshape(-1, 1), LANES, axis=1)
    gradient = np.zeros_like(lanes)
    problem = Problem.on_all_trials(design.model, study.trials)
    value = problem.posterior(precise=True).likelihood(lanes, gradient)
    slopes = [(expected(name, 1e-5) - expected(name, -1e-5)) / 2e-5 for name in design.effects]
    np.testing.assert_allclose(value[:, 0], expected(), atol=1e-5)
    np.testing.assert_allclose(gradient[:, 0], np.ravel(slopes, "F"), rtol=1e-4, atol=1e-3)


@every_case
def test_simulated_trials_follow_the_density_by_quadrature(case):
    """Each condition's counts of each response in five ranges of time, and of omissions."""
    table = case.simulate(subjects=3, trials=8000, sd=0.3)
    effects, columns = true_effects(table), case.columns(table)
    start = case.data.get("rt_min", 0.0)
    end = case.data.get("rt_max") or case.data.get("deadline") or 1e4
    edges = [start, *np.nanquantile(columns["rt"], [0.1, 0.4, 0.7, 0.95]), end]
    grids = [np.geomspace(max(a, 1e-6), b, 400) for a, b in pairwise(edges)]
    found, expected = [], []
    conditions = table.groupby(["subject", "S", *case.within.keys() - {"S"}]).indices
    for rows in conditions.values():
        race = case.race(*({k: v[rows[0]] for k, v in x.items()} for x in (effects, columns)))
        response, rt = columns["response"][rows], columns["rt"][rows]
        shares = [race.omission()]
        found.append(np.isnan(rt).sum())
        for name in race.accumulators:
            found.extend(np.histogram(rt[response == name], edges)[0])
            shares += [integrate.simpson(race.density(name, grid), x=grid) for grid in grids]
        if case.data.keys() & {"renormalise", "deadline"} or race.truncated:
            assert sum(shares) == pytest.approx(1, abs=2e-3)
        # Otherwise every drift may be negative, and a trial that never ends is drawn again.
        expected.extend(len(rows) * np.array(shares) / sum(shares))
    found, expected = np.array(found), np.array(expected)
    large = expected > 5
    assert found[~large].sum() <= stats.poisson.ppf(0.9999, expected[~large].sum())
    statistic = ((found - expected)[large] ** 2 / expected[large]).sum()
    assert stats.chi2.sf(statistic, large.sum() - len(conditions)) > 1e-3


@pytest.mark.parametrize("name", ["additive tau", "covariate on tau", "tau by response", "groups"])
def test_the_posteriors_gradient_includes_the_bound_on_tau_and_the_slopes(name):
    study, design = CASES[name].load(CASES[name].simulate(subjects=4, trials=60))
    problem = Problem.on_all_trials(design.model, study.trials)
    posterior, rng = problem.posterior(precise=True), np.random.default_rng(0)
    noise, direction = rng.standard_normal((2, problem.prior.dim, LANES))
    points = np.ascontiguousarray(problem.starts()[0][:, None] + 0.3 * noise)
    gradient = np.empty_like(points)
    assert (posterior(points, gradient) > -1e10).all()
    slope = (posterior(points + 1e-6 * direction) - posterior(points - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose((gradient * direction).sum(axis=0), slope, rtol=1e-4)


def test_new_subjects_differ_by_the_stated_slopes():
    for name, effect, column in [
        ("groups", "v[mismatch]", "group"),
        ("subject covariate", "tau", "age"),
    ]:
        table = CASES[name].simulate(subjects=12, trials=20, sd=0.0)
        values = table[column].to_numpy()
        x = values == "young" if column == "group" else values / values.astype(float).std()
        slope, mean = CASES[name].mean[list(CASES[name].mean)[-1]], CASES[name].mean[effect]
        x = x.astype(float)
        np.testing.assert_allclose(true_effects(table)[effect], mean + slope * (x - x.mean()))
