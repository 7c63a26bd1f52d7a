"""Metropolis jumps for subjects whose posterior has parts that Hamiltonian moves seldom cross.

Given μ and Σ the subjects are independent, so each accepts or rejects alone. A proposal u′ comes
from g_j, a kernel density estimate of that subject's earlier draws in all chains, and is accepted
with probability

    min(1, [p(y_j | u′) p(u′ | μ, Σ) / g_j(u′)] / [p(y_j | u) p(u | μ, Σ) / g_j(u)])

This is an independence sampler (Tierney, 1994, Annals of Statistics 22). It moves chains between
places that some chain has found, in the right proportions, but finds no new ones.
"""

import numpy as np

from cvvb_core.arrays import LANES, Floats, Ints, log_mean_exp
from cvvb_core.posterior.log_density import Posterior

# Chosen, and checked on a learning diffusion model whose weak learners lie on a curved ridge:
# the kernels, the widths that they take in turn (as shares of the draws' sd), and the tries a call;
_KERNELS, _WIDTHS, _TRIES = 256, (0.2, 0.3, 0.45, 1.0), 4
# the most subjects that jump, and the variance between chains, over that within, that marks one.
_MAX_SUBJECTS, _DISAGREEMENT = 16, 0.08


def slow_subjects(effects: Floats) -> Ints:
    """Those in whom the chains disagree most, from (chain, draw, J, D) effects."""
    ratios = (effects.mean(axis=1).var(axis=0) / effects.var(axis=1).mean(axis=0)).max(axis=1)
    worst = np.argsort(-ratios)[:_MAX_SUBJECTS]
    return worst[ratios[worst] > _DISAGREEMENT]


class SubjectJumps:
    def __init__(
        self, posterior: Posterior, draws: Floats, subjects: Ints, rng: np.random.Generator
    ) -> None:
        """`draws` are (draw, dim) points."""
        self._posterior, self._subjects, self._rng = posterior, subjects, rng
        own = posterior.prior.split(draws)[0][:, subjects].swapaxes(0, 1)
        offsets = own - own.mean(axis=1, keepdims=True)
        self._root = np.linalg.cholesky(offsets.mT @ offsets / len(draws))
        self._whiten = np.linalg.inv(self._root)
        self._centres = own[:, rng.integers(len(draws), size=_KERNELS)] @ self._whiten.mT
        self._widths = np.resize(_WIDTHS, _KERNELS)

    def __call__(self, points: Floats) -> Floats:
        """A reversible move of (LANES, dim) points."""
        prior, rng, subjects = self._posterior.prior, self._rng, self._subjects
        sigma = prior.draw_sigma(self._posterior.tau_bounds.constrain(points), rng)
        precision, points = np.linalg.inv(sigma).astype(float), points.copy()
        current = self._log_weights(points, precision)
        for _ in range(_TRIES):
            kernel = rng.integers(_KERNELS, size=(len(subjects), LANES))
            whitened = np.take_along_axis(self._centres, kernel[..., None], axis=1)
            whitened += self._widths[kernel, None] * rng.standard_normal(whitened.shape)
            trial = points.copy()
            prior.split(trial)[0][:, subjects] = (whitened @ self._root.mT).swapaxes(0, 1)
            proposed = self._log_weights(trial, precision)
            accepted = proposed - current > -rng.standard_exponential(current.shape)
            accepted &= np.isfinite(proposed)
            chain, which = np.nonzero(accepted)
            place = chain, subjects[which]
            prior.split(points)[0][place] = prior.split(trial)[0][place]
            current = np.where(accepted, proposed, current)
        return points

    def _log_weights(self, points: Floats, precision: Floats) -> Floats:
        """(LANES, subject) values of log(conditional posterior / g), up to a constant."""
        posterior, subjects = self._posterior, self._subjects
        effects, coefficients, _ = posterior.prior.split(posterior.tau_bounds.constrain(points))
        likelihood = posterior.likelihood(np.ascontiguousarray(effects.reshape(LANES, -1).T))
        u, effects = posterior.prior.split(points)[0][:, subjects], effects[:, subjects]
        residuals = effects - posterior.prior.subject_means(coefficients)[:, subjects]
        # The sum of α − u is the log Jacobian.
        log_prior = (effects - u - 0.5 * residuals * (residuals @ precision)).sum(axis=2)
        z, centres = u.swapaxes(0, 1) @ self._whiten.mT, self._centres
        squares = (z**2).sum(axis=2)[..., None] - 2 * z @ centres.mT
        squares += (centres**2).sum(axis=2)[:, None]
        kernels = -0.5 * squares / self._widths**2 - z.shape[2] * np.log(self._widths)
        return log_prior + (likelihood[subjects] - log_mean_exp(kernels)).T
