"""Conditioned coordinates, on a posterior that is the prior, whose group level is known."""

import numpy as np
import pytest
from scipy import stats

from cvvb_core.arrays import LANES
from cvvb_core.likelihood.base import NoData
from cvvb_core.mcmc.conditioning import Conditioning, _slowest_direction
from cvvb_core.mcmc.split_hmc import Chains
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.prior import Prior
from cvvb_core.posterior.sites import Sites
from cvvb_core.posterior.standardised import Standardising
from cvvb_core.posterior.tau_bounds import TauBounds
from cvvb_core.vi.block_gaussian import BlockGaussian

PRIOR = Prior(np.array([1.0, -2]), np.ones(2), np.ones(2), np.zeros((3, 0)), np.zeros((0, 2)))
POSTERIOR = Posterior(NoData(), PRIOR, TauBounds.none())
# Sites that hold the subjects, though nothing does, leave a funnel for conditioning to follow.
PLAIN = Standardising(
    Sites(np.zeros((3, 2)), np.zeros((3, 2)), np.tile(0.3 * np.eye(2), (3, 1, 1))),
    np.zeros(5),
    np.eye(5),
)


def visited(coordinates, start, rng, moves):
    target, blocks = coordinates.apply(POSTERIOR), np.arange(12)
    unit = BlockGaussian(np.zeros(11), np.ones((11, 1, 1)), blocks)
    chains, seen = Chains(target, unit, start, rng, slowing=0), []
    for _ in range(moves):
        chains.move(0.25, 8)
        seen.append(target.centred(chains.points(), rng).T.copy())
    return np.concatenate(seen)


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    draws = visited(PLAIN, np.zeros((11, LANES)), rng, 100)[20 * LANES :]
    once = Conditioning.fit(PLAIN, POSTERIOR, draws, rng)
    return Conditioning.fit(once, POSTERIOR, draws, rng), draws


def test_measuring_inverts_the_map_even_far_beyond_the_draws(fitted):
    coordinates, draws = fitted[0], fitted[1][:LANES].copy()
    assert coordinates.axis != coordinates.inner.axis
    draws[0, 6:8] += 12
    rng = np.random.default_rng(0)
    points = coordinates.measure(POSTERIOR, draws, rng)
    back = coordinates.apply(POSTERIOR).centred(points.T.copy(), rng).T
    np.testing.assert_allclose(back[:, :8], draws[:, :8], atol=1e-8)


def test_the_density_has_the_maps_jacobian_and_its_own_gradient(fitted):
    coordinates, rng = fitted[0], np.random.default_rng(0)
    target, inner = coordinates.apply(POSTERIOR), coordinates.inner.apply(POSTERIOR)
    y, gradient = rng.standard_normal((11, LANES)), np.empty((11, LANES))

    def at(points):
        return target(points), target._x.copy()

    value, x = target(y, gradient), at(y)[1]
    steps = [[at(y + h * unit[:, None]) for h in (1e-6, -1e-6)] for unit in np.eye(11)]
    slopes, jacobian = (np.array([(a[k] - b[k]) / 2e-6 for a, b in steps]) for k in (0, 1))
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)
    log_volume = np.linalg.slogdet(jacobian.transpose(2, 0, 1))[1]
    np.testing.assert_allclose(value, inner(x) + log_volume, atol=1e-6)


def test_conditioned_chains_draw_the_known_group_level(fitted):
    (coordinates, draws), rng = fitted, np.random.default_rng(1)
    start = coordinates.measure(POSTERIOR, draws[-LANES:], rng).T
    points = visited(coordinates, start, rng, 600)
    sds = np.sqrt(PRIOR.draw_covariances(points, rng)[:, 0, 0, 0])
    assert stats.kstest(points[:, 7], stats.norm(-2).cdf).statistic < 0.03
    # Each sd has a half-t prior with two degrees of freedom.
    assert stats.kstest(sds, lambda x: 2 * stats.t(2).cdf(x) - 1).statistic < 0.03


def test_the_slowest_direction_is_not_the_widest():
    rng, slow = np.random.default_rng(0), np.array([0.6, 0, -0.8, 0])
    points = rng.standard_normal((100, LANES, 4)) * [1, 5, 1, 1]
    points += (rng.standard_normal((1, LANES)) - points @ slow * 0.7)[..., None] * slow
    assert abs(_slowest_direction(points.reshape(-1, 4)) @ slow) > 0.99
