import numpy as np
import pytest
from scipy.stats import multivariate_normal

from cvvb_core.arrays import LANES, lane_rows
from cvvb_core.vi.group_step import GroupStep
from cvvb_core.vi.natural_gradient import natural_step
from cvvb_core.vi.optimiser import antithetic_noise


@pytest.mark.parametrize("sizes", [(3, 5, 1), (16, 17, 2), (33, 20, 33)])
def test_a_step_follows_its_equations(sizes):
    rng, offsets = np.random.default_rng(0), np.cumsum([0, *sizes])
    dim, (rate, momentum, scale_rate, clip) = offsets[-1], (0.1, 0.8, 0.02, 1.2)
    chol = np.zeros((len(sizes), max(sizes), max(sizes)))
    for block, size in zip(chol, sizes, strict=True):
        block[:size, :size] = np.tril(0.1 * rng.normal(size=(size, size))) + np.eye(size)
    noise, gradient = lane_rows(dim), lane_rows(dim)
    antithetic_noise(rng, noise)
    gradient[:] = 0.3 * rng.normal(size=gradient.shape) - noise
    gradient[:, 5] += 1000
    mean, velocity = rng.normal(size=(2, dim))

    new_mean, new_chol, entropy = mean.copy(), chol.copy(), 0.0
    for b, rows in enumerate(np.split(np.arange(dim), offsets[1:-1])):
        z, factor = noise[rows], chol[b, : len(rows), : len(rows)]
        g = gradient[rows] + z
        lengths = np.linalg.norm(g, axis=0)
        g *= np.minimum(1, clip * (1 + np.sort(lengths)[LANES // 2 - 1]) / lengths)
        step = rate * factor @ g.mean(axis=1)
        new_mean[rows] += momentum * (momentum * velocity[rows] + step) + step
        change = scale_rate * (g @ z.T + z @ g.T) / (2 * LANES)
        turn = np.tril(change, -1) + np.diag(np.exp(np.diag(change) / 2))
        new_chol[b, : len(rows), : len(rows)] = factor @ turn
        entropy -= multivariate_normal(cov=factor @ factor.T).logpdf((factor @ z).T).mean()

    state = mean, chol, offsets, velocity, tuple(GroupStep.none())
    found = natural_step(*state, noise, gradient, rate, momentum, scale_rate, clip)
    np.testing.assert_allclose(mean, new_mean, atol=1e-12)
    np.testing.assert_allclose(chol, new_chol, atol=1e-12)
    assert found == pytest.approx(entropy)
