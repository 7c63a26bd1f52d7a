import numpy as np
import pytest

from cvvb_core.arrays import LANES
from cvvb_core.families import LBA
from cvvb_core.likelihood.base import Likelihood
from cvvb_core.mcmc.shearing import Shear
from cvvb_core.mcmc.split_hmc import Chains
from cvvb_core.mcmc.straight_bounds import StraightBounds
from cvvb_core.mcmc.straightening import Straightening, choose_powers, fit_standardising
from cvvb_core.model.specification import Model
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.prior import Prior
from cvvb_core.posterior.problem import Problem
from cvvb_core.posterior.tau_bounds import TauBounds
from cvvb_core.vi.block_gaussian import BlockGaussian
from support.toy import simulated

# The subjects lie so far apart that their prior says next to nothing of any one.
PRIOR = Prior(np.zeros(2), np.full(2, 9.0), np.full(2, 9.0), np.zeros((12, 0)), np.zeros((0, 2)))
CENTRES, SD = np.random.default_rng(0).normal(0, 4, (24, 1)), 0.25
IS_NATURAL = np.arange(24)[:, None] % 2 == 0


class HalfNatural(Likelihood):
    """As a density of the effects, the first's exponential is normal, and so is the second."""

    def __call__(self, alpha, gradient=None):
        ratio = np.exp(alpha - CENTRES)
        z = np.where(IS_NATURAL, ratio - 1, alpha - CENTRES) / SD
        if gradient is not None:
            gradient += np.where(IS_NATURAL, 1 - z * ratio / SD, -z / SD)
        terms = IS_NATURAL * (alpha - CENTRES) - z**2 / 2
        return terms.reshape(12, 2, -1).sum(axis=1)


def draws_of_half_natural(rng, count):
    noise = SD * rng.standard_normal((24, count)).clip(-3.5, 3.5)
    alpha = (CENTRES + np.where(IS_NATURAL, np.log1p(noise), noise)).T.reshape(count, 12, 2)
    points = PRIOR.start(alpha, -1.0)
    for _ in range(5):
        points = PRIOR.draw_group(points, rng)[0]
    return points


def test_each_effect_gets_the_power_in_which_it_is_normal():
    rng, posterior = np.random.default_rng(0), Posterior(HalfNatural(), PRIOR, TauBounds.none())
    assert choose_powers(posterior, draws_of_half_natural(rng, 192), rng).tolist() == [1, 0]


def test_straightened_chains_keep_the_moments_that_quadrature_gives():
    rng, posterior = np.random.default_rng(0), Posterior(HalfNatural(), PRIOR, TauBounds.none())
    draws = draws_of_half_natural(rng, 192)
    coordinates = fit_standardising(posterior, draws, rng)
    assert isinstance(coordinates, Straightening)
    target, start = coordinates.apply(posterior), coordinates.measure(posterior, draws[:LANES], rng)
    np.testing.assert_allclose(target.centred(start.T.copy(), rng).T[:, :26], draws[:LANES, :26])
    blocks = coordinates.blocks(PRIOR)
    unit = BlockGaussian(np.zeros(blocks[-1]), np.tile(np.eye(2), (len(blocks) - 1, 1, 1)), blocks)
    chains, seen = Chains(target, unit, start.T, rng, slowing=0), []
    for _ in range(150):
        chains.move(0.4, 4)
        seen.append((target.centred(chains.points(), rng)[:24] - CENTRES)[::2])
    ratio = np.linspace(1e-4, 3, 30_000)
    expected = np.average(np.log(ratio), weights=np.exp(-0.5 * ((ratio - 1) / SD) ** 2))
    assert expected < -0.03 and np.mean(seen) == pytest.approx(expected, abs=0.008)


def test_the_density_and_gradient_in_w_are_those_in_u_with_the_jacobian():
    problem = Problem.on_all_trials(Model(LBA(), {"tau": "x"}), simulated(3, 60)[0])
    rng, plain = np.random.default_rng(0), problem.posterior(precise=True)
    draws = problem.starts()[0] + 0.2 * rng.standard_normal((LANES, problem.prior.dim))
    powers = rng.choice([0.5, 2.0], problem.design.n_rows)
    powers[problem.tau_bounds.rows] = 0
    bounds = StraightBounds.around(problem.tau_bounds, draws, powers)
    in_w, w = Posterior(plain.likelihood, plain.prior, bounds), bounds.straighten(draws)
    np.testing.assert_allclose(bounds.bend(w), draws, atol=1e-12)
    # Far below its draws, where the power has become the logarithm.
    w[0, 1] = -25
    slopes = (bounds.bend(w + 1e-4) - bounds.bend(w - 1e-4)) / 2e-4
    gradient, direction = np.empty_like(w.T, order="C"), rng.standard_normal(w.shape)
    expected = plain(bounds.bend(w).T.copy()) + np.log(slopes).sum(axis=1)
    np.testing.assert_allclose(in_w(w.T.copy(), gradient), expected, atol=1e-5)
    ahead, behind = (in_w((w + step * direction).T.copy()) for step in (1e-6, -1e-6))
    np.testing.assert_allclose((gradient.T * direction).sum(1), (ahead - behind) / 2e-6, rtol=1e-4)


def test_a_sheared_density_is_the_plain_one_and_has_its_gradient():
    problem = Problem.on_all_trials(Model(LBA(), {"tau": "x"}), simulated(3, 60)[0])
    rng, plain = np.random.default_rng(0), problem.posterior(precise=True)
    draws = problem.starts()[0] + 0.1 * rng.standard_normal((4 * LANES, problem.prior.dim))
    tau = problem.design.effects.index("tau")
    assert Shear.fit(plain, draws, np.array([tau]), rng) is None
    problem.prior.split(draws)[0][..., tau] += rng.normal(-1, 1, (len(draws), 3))
    shear = Shear.fit(plain, draws, np.array([tau]), rng)
    bounds = StraightBounds.around(plain.tau_bounds, draws, np.zeros(problem.design.n_rows), shear)
    in_w, w = Posterior(plain.likelihood, plain.prior, bounds), bounds.straighten(draws[:LANES])
    assert np.abs(w - draws[:LANES]).max() > 0.05
    np.testing.assert_allclose(bounds.bend(w), draws[:LANES], atol=1e-12)
    gradient, direction = np.empty_like(w.T, order="C"), rng.standard_normal(w.shape)
    np.testing.assert_allclose(in_w(w.T.copy(), gradient), plain(draws[:LANES].T.copy()))
    ahead, behind = (in_w((w + step * direction).T.copy()) for step in (1e-6, -1e-6))
    np.testing.assert_allclose((gradient.T * direction).sum(1), (ahead - behind) / 2e-6, rtol=1e-4)


class Ridge(Likelihood):
    """The trials fix only the first effect plus three times the second's exponential."""

    def __call__(self, alpha, gradient=None):
        z = (alpha[::2] + 3 * np.exp(alpha[1::2])) / 0.01
        if gradient is not None:
            gradient[::2] -= z / 0.01
            gradient[1::2] -= z / 0.01 * 3 * np.exp(alpha[1::2])
        return -(z**2) / 2


def test_a_shear_leaves_nothing_of_a_ridge_but_its_line():
    rng, posterior = np.random.default_rng(0), Posterior(Ridge(), PRIOR, TauBounds.none())
    log_tau = rng.uniform(-8, -2, (320, 12))
    first = rng.normal(-3 * np.exp(log_tau), 0.01)
    draws = PRIOR.start(np.stack([first, log_tau], axis=2), -1.0)
    shear = Shear.fit(posterior, draws, np.array([1]), rng)
    before, after = (
        np.polyfit(log_tau[:, 0], x[:, 0], 1, full=True)[1][0] / 320
        for x in (draws, shear.moved(draws, -1))
    )
    assert np.sqrt(before) > 0.05 and np.sqrt(after) < 0.015
