import numpy as np
from scipy import stats

from cvvb_core import vb
from cvvb_core.arrays import LANES
from cvvb_core.blocks import BlockGaussian
from cvvb_core.evidence.annealing import anneal, tune
from cvvb_core.hamiltonian import Chains
from cvvb_core.limits import Limits
from cvvb_core.posterior import Posterior
from cvvb_core.prior import Prior
from cvvb_core.settings import EvidenceSettings

PRIOR = Prior(np.zeros(2), np.ones(2), np.array([1.0, 0.1]), np.zeros((5, 0)), np.zeros((0, 2)))


def funnel(rng):
    """With no data the posterior is the prior: a funnel, with a known shape and mass 1."""
    posterior = Posterior(lambda alpha, gradient=None: np.zeros((1, LANES)), PRIOR, Limits.none())
    start = BlockGaussian.isotropic(PRIOR, np.zeros(PRIOR.size), 0.1)
    return posterior, vb.polish(posterior, start, rng, effort=4)


def test_chains_go_down_the_neck_of_a_funnel_as_often_as_they_should():
    rng = np.random.default_rng(0)
    posterior, q = funnel(rng)
    chains, points = Chains(posterior, q, rng.normal(size=(PRIOR.size, LANES)), rng), []
    for _ in range(3000):
        chains.move(0.3, 6)
        points.append(chains.points().T)
    sigma = PRIOR.draw_sigma(np.concatenate(points[300:]), rng)
    half_t = 2 * stats.t.cdf(np.sqrt(np.einsum("sdd->sd", sigma)) / PRIOR.scale, 2) - 1
    for share, tolerance in ((0.02, 0.012), (0.1, 0.03), (0.5, 0.06)):
        np.testing.assert_allclose((half_t < share).mean(axis=0), share, atol=tolerance)


def test_annealing_into_a_funnel_is_right_to_the_default_target():
    """The worst case for the weights' tail: their own standard error is too small here."""
    rng = np.random.default_rng(0)
    posterior, q = funnel(rng)
    path = tune(posterior, q, rng, 100, 300, 0.5)
    weights = np.exp([anneal(posterior, path, rng)[1] for _ in range(12)])
    assert abs(np.log(weights.mean())) < EvidenceSettings().target_se
