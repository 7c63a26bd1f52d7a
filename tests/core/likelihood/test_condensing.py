from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvvb_core.arrays import LANES
from cvvb_core.families.lba import LBA
from cvvb_core.likelihood.condensing import Shape, condense
from cvvb_core.model.specification import Model
from cvvb_core.posterior.problem import Problem
from support.toy import blank, simulated

OPTIONS = {"plain": {}, "lapses": {"lapse": "1"}, "covariate": {"c": "E+x"}}


def problem_of(trials, option):
    x = np.random.default_rng(0).uniform(size=len(trials))
    model = Model(LBA(), {"c": "E", "v": "M"} | OPTIONS[option])
    return Problem.on_all_trials(model, replace(trials, covariates={"x": x}))


def by_stratum(cells):
    strata = cells.stratum[cells.owners]
    fastest = np.full(strata.max() + 1, np.inf)
    np.minimum.at(fastest, strata, cells.rt)
    return np.bincount(strata, cells.count), fastest


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.integers(2, 120), st.integers(2, 12), st.sampled_from([1, 2, 9]), st.sampled_from([*OPTIONS])
)
def test_condensed_cells_keep_counts_and_the_fastest_times(each, nodes, digits, option):
    trials = blank(3, each, seed=each)
    trials.rt[:] = trials.rt.round(digits)
    problem = problem_of(trials, option)
    small = problem.condensed(nodes)
    assert problem.cells.count.sum() == len(trials) and (small.count > 0).all()
    assert option != "plain" or (np.diff(small.offsets) <= round(1.2 * nodes) + 1).all()
    np.testing.assert_allclose(by_stratum(small), by_stratum(problem.cells), rtol=1e-7)


@pytest.mark.parametrize(("option", "gain"), [("plain", 50), ("lapses", 5), ("covariate", 2)])
def test_the_condensed_likelihood_converges_to_that_of_every_trial(option, gain):
    problem = problem_of(simulated(3, 2000)[0], option)
    start = problem.tau_bounds.constrain(problem.starts()[0])[: 3 * problem.prior.n_effects]
    draws = start[:, None] + 0.1 * np.random.default_rng(0).normal(size=(len(start), LANES))
    exact = problem.posterior(precise=True).likelihood(draws)
    errors = [
        np.abs(problem.posterior(nodes, precise=True).likelihood(draws) - exact).mean()
        for nodes in (3, 7, 24)
    ]
    assert errors[0] > gain * errors[1] > gain**2 * errors[2]
    assert len(problem.condensed(4).rt) < len(problem.cells.rt) / 10


def test_each_subject_gets_its_own_rule():
    problem = problem_of(simulated(3, 400)[0], "covariate")

    def rows(cells):
        subjects = problem.design.trials.subject.codes[cells.example]
        return np.bincount(subjects[cells.owners]).tolist()

    expected = [
        rows(problem.condensed(3))[0],
        rows(problem.cells)[1],
        rows(problem.condensed(7))[2],
    ]
    assert rows(problem.condensed(np.array([3, 0, 7]))) == expected


@pytest.mark.parametrize(("shoulder", "degree"), [(False, 7), (True, 3)])
@pytest.mark.parametrize(("sharp", "origin"), [(False, 0.8), (True, 0.95)])
def test_rules_sum_polynomials_exactly_in_cells_of_any_size(shoulder, degree, sharp, origin):
    cells = problem_of(simulated(3, 1000)[0], "plain").cells
    rows = condense(cells, 6, Shape(False, sharp, shoulder))
    origins = origin * cells.rt[cells.offsets[:-1]]
    assert len(set(np.bincount(rows.owners))) > 1 or shoulder
    for power in range(degree + 1):
        exact, found = (
            np.bincount(owners, weight * np.log(rt - origins[owners]) ** power)
            for owners, rt, weight in ((cells.owners, cells.rt, cells.count), rows)
        )
        np.testing.assert_allclose(found, exact, rtol=1e-6)
