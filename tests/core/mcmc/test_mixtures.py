import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cvvb_core.mcmc.mixtures import Mixtures


@given(st.integers(0, 2**32), st.integers(1, 4))
@settings(max_examples=10, deadline=None, derandomize=True)
def test_the_density_is_scipys_and_the_draws_have_its_moments(seed, size):
    rng = np.random.default_rng(seed)
    found = Mixtures.fit(rng.gamma(2, size=(2, 200, size)) @ rng.normal(size=(2, size, size)), rng)
    points = found.draw(20_000, rng)
    for j, own in enumerate(points):
        weights, means, covariances = found.weights[j], found.means[j], found.roots[j]
        covariances = covariances @ covariances.mT
        parts = [
            stats.multivariate_normal(*x).pdf(own[:50])
            for x in zip(means, covariances, strict=True)
        ]
        assert np.ptp(found.log_density(points[:, :50])[j] - np.log(weights @ parts)) < 1e-6
        mean = weights @ means
        variance = weights @ (np.einsum("kdd->kd", covariances) + (means - mean) ** 2)
        assert (np.abs(own.mean(axis=0) - mean) < 0.04 * np.sqrt(variance)).all()
        np.testing.assert_allclose(own.var(axis=0), variance, rtol=0.08)


@pytest.mark.parametrize("seed", range(10))
def test_a_narrow_optimum_that_few_draws_found_is_proposed_at_least_as_often(seed):
    rng = np.random.default_rng(seed)
    draws = rng.normal(size=(1, 2000, 5))
    draws[0, :20] = 0.1 * draws[0, :20] + [6, 0, 0, 0, 0]
    distances = np.linalg.norm(Mixtures.fit(draws, rng).draw(10_000, rng) - [6, 0, 0, 0, 0], axis=2)
    assert (distances < 1.5).mean() > 0.01


def test_chains_that_never_moved_still_give_a_density():
    rng = np.random.default_rng(0)
    draws = np.tile(rng.normal(size=(1, 4, 6)), (1, 50, 1))
    found = Mixtures.fit(draws, rng)
    assert np.isfinite(found.log_density(found.draw(100, rng))).all()
