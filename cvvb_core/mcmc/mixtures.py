"""Mixtures of Gaussians to propose from, many at once, fitted by expectation-maximisation.

    g(u) = Σ_k w_k N(u; m_k, S_k)

With responsibilities r_ik ∝ w_k N(u_i; m_k, S_k) and n_k = Σ_i r_ik, a step sets w_k ∝ n_k, and m_k
and S_k to the weighted mean and covariance (Dempster, Laird and Rubin, 1977, JRSS B 39). Draws of
Markov chains repeat themselves, so S_k is shrunk towards the components' average.

A chain sticks wherever g is too low, so rare places get more than their share. The first means are
scattered as in k-means++ (Arthur and Vassilvitskii, 2007, SODA 18), the last weights are ∝ √n_k,
and one wide component is added (Hesterberg, 1995, Technometrics 37).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvvb_core.arrays import Floats, Ints, log_mean_exp

# Tuned on Forstmann's data with lapses, where several subjects have a narrow second optimum:
# the components, the steps, and the draws per dimension that the average covariance counts for.
_COMPONENTS, _STEPS, _POOLED_DRAWS = 16, 12, 1.0
# The power of the squared distance in picking the first means. With 1, rare optima are missed.
_REACH = 3
# Chosen: the factor on each component's scale, and the wide one's weight and factor.
_WIDENING, _WIDE_SHARE, _WIDE_SCALE = 1.1, 0.1, 1.3


@dataclass(frozen=True)
class Mixtures:
    """(mixture, k) `weights`, (mixture, k, D) `means`, and Cholesky factors of the covariances."""

    weights: Floats
    means: Floats
    roots: Floats

    @classmethod
    def fit(cls, draws: Floats, rng: np.random.Generator) -> "Mixtures":
        """To (mixture, draw, D) points."""
        whole = cls._weighted(draws, np.ones((len(draws), 1, draws.shape[1])))
        picked = _scattered(draws @ np.linalg.inv(whole.roots[:, 0]).mT, rng)
        seeds = np.take_along_axis(draws, picked[..., None], axis=1)
        found = cls(np.ones(seeds.shape[:2]), seeds, whole.roots.repeat(_COMPONENTS, axis=1))
        for _ in range(_STEPS):
            terms = found._log_terms(draws)
            shares = np.exp(terms - terms.max(axis=1, keepdims=True)) + 1e-12
            found = cls._weighted(draws, shares / shares.sum(axis=1, keepdims=True))
        weights = np.sqrt(found.weights)
        weights *= (1 - _WIDE_SHARE) / weights.sum(axis=1, keepdims=True)
        return cls(
            np.hstack([weights, whole.weights * _WIDE_SHARE]),
            np.hstack([found.means, whole.means]),
            np.hstack([found.roots * _WIDENING, whole.roots * _WIDE_SCALE]),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """(mixture, count, D) points."""
        below = self.weights.cumsum(axis=1)[:, None, :-1] < rng.random((len(self.means), count, 1))
        picked = np.arange(len(self.means))[:, None], below.sum(axis=2)
        noise = rng.standard_normal((*picked[1].shape, self.means.shape[2], 1))
        return self.means[picked] + (self.roots[picked] @ noise)[..., 0]

    def log_density(self, points: Floats) -> Floats:
        """Of (mixture, draw, D) points, up to a constant."""
        return log_mean_exp(self._log_terms(points).swapaxes(1, 2))

    def _log_terms(self, points: Floats) -> Floats:
        whiten, shifts, heights = self._constants
        whitened = (whiten @ points.mT).reshape(*self.means.shape, -1)
        whitened -= shifts
        return heights - 0.5 * np.einsum("jkdn,jkdn->jkn", whitened, whitened)

    @cached_property
    def _constants(self) -> tuple[Floats, Floats, Floats]:
        whiten = np.asarray(np.linalg.inv(self.roots), float)
        heights = np.log(self.weights) + np.log(np.einsum("jkdd->jkd", whiten)).sum(axis=2)
        stacked = whiten.reshape(len(whiten), -1, whiten.shape[-1])
        return stacked, whiten @ self.means[..., None], heights[..., None]

    @classmethod
    def _weighted(cls, draws: Floats, shares: Floats) -> "Mixtures":
        """From (mixture, k, draw) responsibilities."""
        count, size = draws.shape[1:]
        sizes = shares.sum(axis=2)
        means = shares @ draws / sizes[..., None]
        offsets = draws[:, None] - means[:, :, None]
        scatter = (offsets * shares[..., None]).mT @ offsets
        pooled = scatter.sum(axis=1, keepdims=True) / count + 1e-12 * np.eye(size)
        extra = _POOLED_DRAWS * size
        covariances = (scatter + extra * pooled) / (sizes + extra)[..., None, None]
        return cls(sizes / count, means, np.linalg.cholesky(covariances))


def _scattered(whitened: Floats, rng: np.random.Generator) -> Ints:
    """(mixture, k) draws, each likelier to be picked the further it is from those before."""
    distances, picked = np.ones(whitened.shape[:2]), []
    for k in range(_COMPONENTS):
        picked.append(np.argmax(distances**_REACH / rng.standard_exponential(distances.shape), 1))
        offsets = whitened - whitened[np.arange(len(whitened)), picked[-1], None]
        distances = np.minimum(distances if k else np.inf, (offsets**2).sum(axis=2))
    return np.stack(picked, axis=1)
