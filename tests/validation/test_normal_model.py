"""Every method against quadrature, with a between-subject slope and priors of the user's own."""

import numpy as np
import pytest

from cvvb_core.errors import failing_cleanly
from cvvb_core.evidence.tasks import run_pilot
from cvvb_core.fitting import fit_model
from cvvb_core.mcmc.conditioning import Conditioning
from cvvb_core.mcmc.sampler import Sampler
from cvvb_core.posterior.draws import Draws
from cvvb_core.posterior.problem import Problem
from cvvb_core.settings import EvidenceSettings
from cvvb_core.vi.further_starts import thorough_fit
from support.evidence import evidence_after
from support.normal_model import MODEL, TRIALS, exact


def test_the_quadrature_has_converged():
    coarse, fine = exact(14), exact()
    assert coarse.log_ml == pytest.approx(fine.log_ml, abs=0.005)
    np.testing.assert_allclose(coarse.mu, fine.mu, atol=0.002)


@pytest.mark.parametrize("method", ["is2", "ais"])
def test_marginal_likelihood_is_right_within_its_error(method):
    settings = EvidenceSettings(method=method, target_se=0.05)
    found = evidence_after(run_pilot(MODEL, TRIALS, 0, settings), MODEL, TRIALS, 0, settings)
    assert (found.method, found.problem) == (method, "")
    assert found.se <= 0.05
    assert abs(found.log_ml - exact().log_ml) < 3 * found.se


@pytest.mark.parametrize("method", ["fast", "pmwg"])
def test_exact_methods_recover_the_posterior(method):
    fitted = fit_model(MODEL, TRIALS, method, 0)
    assert fitted.convergence.mu.good.all() and fitted.convergence.alpha.good.all()
    assert_is_the_posterior(fitted.draws)


def test_chains_that_are_tuned_again_and_again_keep_the_posterior():
    problem, rng = Problem.on_all_trials(MODEL, TRIALS), np.random.default_rng(0)
    with failing_cleanly():
        sampler = Sampler(problem, thorough_fit(problem, rng).q, rng)
        for _ in range(2):
            sampler.learn(sampler.draw(40))
        points = sampler.draw(150)
    assert isinstance(sampler._coordinates, Conditioning)
    assert_is_the_posterior(Draws.from_points(problem, points, rng))


def assert_is_the_posterior(draws):
    truth = exact()
    log_variances = np.log(np.einsum("cndd->cnd", draws.sigma))
    pairs = (draws.mu, truth.mu), (draws.alpha, truth.alpha), (log_variances, truth.log_variances)
    for found, (mean, sd) in pairs:
        np.testing.assert_array_less(np.abs(found.mean(axis=(0, 1)) - mean), 0.15 * sd)
        np.testing.assert_allclose(found.std(axis=(0, 1)), sd, rtol=0.12)


@pytest.mark.parametrize("method", ["hybrid", "gaussian"])
def test_variational_methods_give_a_close_lower_bound(method):
    fitted, (mean, sd) = fit_model(MODEL, TRIALS, method, 0), exact().mu
    assert exact().log_ml - 2 < fitted.elbo < exact().log_ml
    np.testing.assert_array_less(np.abs(fitted.draws.mu.mean(axis=(0, 1)) - mean), 0.25 * sd)
    log_variances = np.log(np.einsum("cndd->cnd", fitted.draws.sigma)).mean(axis=(0, 1))
    mean, sd = exact().log_variances
    np.testing.assert_array_less(np.abs(log_variances - mean), 0.5 * sd)
