from dataclasses import replace

import numpy as np
import pytest

from cvvb_core.arrays import LANES, lane_rows
from cvvb_core.evidence.stand_in import StandIn
from cvvb_core.families import LBA
from cvvb_core.model.specification import Model
from cvvb_core.posterior.problem import Problem
from cvvb_core.vi import fit as vb
from support.toy import simulated


@pytest.fixture(scope="module")
def fitted():
    trials, rng = simulated(4, 1500)[0], np.random.default_rng(0)
    problem = Problem.on_all_trials(Model(LBA(), {"c": "E+x", "v": "M"}), trials)
    q, groups = vb.fit(problem, rng).q, [lane_rows(problem.prior.dim) for _ in range(3)]
    for points in groups:
        q.transform(rng.standard_normal(points.shape), points)
    return problem, np.hstack(groups).T


def test_the_tilt_shrinks_the_correction_at_draws_that_it_has_not_seen(fitted):
    problem, draws = fitted
    tilted, fresh = StandIn.fit(problem, draws, np.inf), draws[LANES : 2 * LANES]
    assert tilted.correction(fresh).std() < replace(tilted, tilt=None).correction(fresh).std() / 2


def test_a_tighter_limit_takes_more_rows_and_at_last_every_trial(fitted):
    loose, tight, exact = (StandIn.fit(*fitted, spread) for spread in (np.inf, 0.02, 0))
    assert 0 < loose.nodes < tight.nodes and (exact.nodes, exact.tilt) == (0, None)


def test_the_tilted_gradient_is_that_of_the_tilted_value(fitted):
    problem, draws = fitted
    tilt = np.random.default_rng(1).normal(size=(4, problem.prior.n_effects))
    points, sides = np.ascontiguousarray(draws[:LANES].T), []
    for stand_in in (StandIn(problem, 5), StandIn(problem, 5, tilt)):
        gradient = np.empty_like(points)
        sides.append((stand_in.posterior()(points, gradient), gradient))

    def linear(u):
        return problem.tau_bounds.constrain(u)[..., : tilt.size] @ tilt.ravel()

    nudged = points.T[:, None] + 1e-6 * np.eye(len(points))
    slopes = (linear(nudged) - linear(points.T)[:, None]) / 1e-6
    np.testing.assert_allclose(sides[1][0] - sides[0][0], linear(points.T), atol=1e-8)
    np.testing.assert_allclose(sides[1][1] - sides[0][1], slopes.T, atol=1e-4)
