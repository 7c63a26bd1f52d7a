import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from cvvb_core.arrays import LANES
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.prior import Prior
from cvvb_core.posterior.sites import Sites, Surrogate
from cvvb_core.posterior.standardised import Standardising
from cvvb_core.posterior.tau_bounds import TauBounds
from cvvb_core.posterior.whitening import scale_factor

SUBJECTS, EFFECTS, GROUP = 3, 3, 10


def case(rng, bounds):
    """Three effects, a slope on the second, and Gaussian likelihoods."""
    covariates, scale = rng.normal(size=(SUBJECTS, 1)), rng.uniform(0.5, 2, EFFECTS)
    prior = Prior(rng.normal(size=4), rng.uniform(0.5, 2, 4), scale, covariates, np.eye(3)[1:2])
    root = rng.normal(size=(SUBJECTS, EFFECTS, EFFECTS))
    sites = Sites(*rng.normal(size=(2, SUBJECTS, EFFECTS)), root @ root.mT + np.eye(EFFECTS))
    whitening = 0.1 * np.tril(rng.normal(size=(GROUP, GROUP)), -1) + 0.3 * np.eye(GROUP)
    coordinates = Standardising(sites, 0.3 * rng.normal(size=GROUP), whitening)
    points = rng.normal(size=(SUBJECTS * EFFECTS + GROUP, LANES))
    return Surrogate(sites, prior, bounds), coordinates, points


@given(st.integers(0, 2**32))
@settings(max_examples=5, deadline=None, derandomize=True)
def test_the_gradient_is_true_with_a_limit_on_tau(seed):
    rng, rows = np.random.default_rng(seed), np.array([2, 5, 8])
    bounds = TauBounds(rows, np.arange(4), np.ones(3), np.zeros((3, 0), int), np.zeros((3, 0)))
    posterior, coordinates, points = case(rng, bounds)
    target, gradient = coordinates.apply(posterior), np.empty_like(points)
    target(points, gradient)
    nudges = 1e-6 * np.eye(len(points))[..., None]
    slopes = [(target(points + h) - target(points - h)) / 2e-6 for h in nudges]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)

    centred = target.centred(points, rng)
    again = np.ascontiguousarray(coordinates.measure(posterior, centred.T, rng).T)
    np.testing.assert_allclose(target.centred(again, rng)[:-EFFECTS], centred[:-EFFECTS], atol=1e-9)


def test_with_gaussian_likelihoods_the_subjects_are_standard_normal_whatever_the_group():
    rng = np.random.default_rng(0)
    posterior, coordinates, points = case(rng, TauBounds.none())
    gradient = np.empty_like(points)
    coordinates.apply(posterior)(points, gradient)
    np.testing.assert_allclose(gradient[:-GROUP], -points[:-GROUP], atol=1e-9)


def test_without_data_one_effect_has_a_half_t_spread_and_the_mass_is_one():
    prior = Prior(np.zeros(1), np.ones(1), np.array([0.7]), np.zeros((2, 0)), np.zeros((0, 1)))
    flat = Posterior(lambda alpha, gradient=None: np.zeros((1, LANES)), prior, TauBounds.none())
    sites = Sites(np.zeros((2, 1)), np.zeros((2, 1)), np.zeros((2, 1, 1)))
    points = np.random.default_rng(0).normal(size=(4, LANES))
    found = Standardising(sites, np.zeros(2), np.eye(2)).apply(flat)(points)

    def half_t(log_precision_root):
        sd = np.exp(-log_precision_root)
        return 2 * stats.t.pdf(sd, 2, scale=0.7) * sd

    assert abs(integrate.quad(half_t, -30, 30)[0] - 1) < 1e-8
    expected = stats.norm.logpdf(points[:3]).sum(axis=0) + np.log(half_t(points[3]))
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_scale_of_a_gaussian_is_found_from_points_that_are_too_close_together():
    rng, covariance = np.random.default_rng(0), np.array([[4.0, 1.5], [1.5, 1.0]])
    points = 0.1 * rng.normal(size=(40_000, 2))
    root = scale_factor(points, -points @ np.linalg.inv(covariance))
    np.testing.assert_allclose(root @ root.T, covariance, rtol=0.02)
