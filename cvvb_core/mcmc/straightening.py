"""Coordinates in which each subject's ridge is straight, for standardising to work in.

The trials fix sums such as c + v τ, which are bent on the log scale, and the more so as one term
runs to zero. A Gaussian site then misplaces the subject whenever the group moves. So an effect may
be measured by w, a power λ of its parameter (`StraightBounds`).

That bends the prior in turn. Each effect's λ is the one that makes the gradient of a subject's
conditional posterior most nearly linear in w.
"""

from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import LANES, Floats, Ints
from cvvb_core.mcmc.shearing import Shear
from cvvb_core.mcmc.straight_bounds import StraightBounds
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.noncentred import log_variances
from cvvb_core.posterior.prior import Prior
from cvvb_core.posterior.standardised import Standardised, Standardising
from cvvb_core.posterior.whitening import gradients_at

# Chosen: the powers tried, and the most draws and subjects that choose among them.
_POWERS, _DRAWS, _SUBJECTS = (0, 0.25, 0.5, 0.75, 1, 1.5, 2), 12 * LANES, 32
# Chosen: a power must lower the log of the gradient's unexplained variance by this much.
_LEAST_GAIN = 0.02
# Chosen: a log variance with a larger sd marks a funnel, in which no bend of the prior is small.
_FUNNEL = 1.3


@dataclass(frozen=True)
class Straightening:
    """`Standardising`, applied to w."""

    bounds: StraightBounds
    standardising: Standardising

    def blocks(self, prior: Prior) -> Ints:
        return self.standardising.blocks(prior)

    def apply(self, posterior: Posterior) -> Posterior:
        return _Straightened(posterior, self)

    def measure(self, posterior: Posterior, draws: Floats, rng: np.random.Generator) -> Floats:
        in_w = Posterior(posterior.likelihood, posterior.prior, self.bounds)
        return self.standardising.measure(in_w, self.bounds.straighten(draws), rng)


class _Straightened(Standardised):
    def __init__(self, posterior: Posterior, coordinates: Straightening) -> None:
        self._bounds = coordinates.bounds
        in_w = Posterior(posterior.likelihood, posterior.prior, self._bounds)
        super().__init__(in_w, coordinates.standardising)

    def centred(self, unconstrained: Floats, rng: np.random.Generator) -> Floats:
        return self._bounds.bend_lanes(super().centred(unconstrained, rng), np.zeros(LANES)).copy()


def fit_standardising(
    posterior: Posterior, draws: Floats, rng: np.random.Generator, shear: Shear | None = None
) -> Standardising | Straightening:
    """From (draw, dim) points, in whole lanes. It straightens only if some effect gains by it."""

    def with_powers(powers: Floats) -> tuple[StraightBounds, Posterior, Floats]:
        each = np.tile(powers, posterior.prior.n_subjects)
        bounds = StraightBounds.around(posterior.tau_bounds, draws, each, shear)
        in_w = Posterior(posterior.likelihood, posterior.prior, bounds)
        return bounds, in_w, bounds.straighten(draws)

    plain = with_powers(np.zeros(posterior.prior.n_effects))[1:] if shear else (posterior, draws)
    powers = choose_powers(*plain, rng)
    if not (powers.any() or shear):
        return Standardising.fit(posterior, draws, rng, cautious=True)
    bounds, in_w, points = with_powers(powers)
    return Straightening(bounds, Standardising.fit(in_w, points, rng, cautious=True))


def choose_powers(posterior: Posterior, draws: Floats, rng: np.random.Generator) -> Floats:
    """Each effect's λ, with 0 for none, found one effect at a time."""
    prior = posterior.prior
    free = log_variances(prior, draws).std(axis=0) < _FUNNEL
    free[posterior.tau_bounds.rows % prior.n_effects] = False
    draws = draws[rng.permutation(len(draws))[:_DRAWS]]
    subjects = rng.permutation(prior.n_subjects)[:_SUBJECTS]
    u, gradient = (
        np.ascontiguousarray(prior.split(x)[0][:, subjects].transpose(1, 2, 0))
        for x in (draws, gradients_at(_GivenTheGroup(posterior, draws), draws))
    )
    u -= u.mean(axis=2, keepdims=True)
    w, by_w, powers = u.copy(), gradient.copy(), np.zeros(prior.n_effects)

    def with_power(effect: int, power: float) -> float:
        stretch = np.exp(power * u[:, effect])
        w[:, effect] = stretch / power if power else u[:, effect]
        by_w[:, effect] = (gradient[:, effect] - power) / stretch
        return _nonlinearity(w, by_w) + _LEAST_GAIN * (power > 0)

    for effect in np.tile(np.flatnonzero(free), 2).tolist():
        powers[effect] = _POWERS[np.nanargmin([with_power(effect, power) for power in _POWERS])]
        with_power(effect, powers[effect])
    return powers


class _GivenTheGroup(Posterior):
    """The subjects' posterior, with the group level fixed at its mean over some draws."""

    def __init__(self, posterior: Posterior, draws: Floats) -> None:
        super().__init__(posterior.likelihood, prior := posterior.prior, posterior.tau_bounds)
        points = posterior.tau_bounds.constrain(draws)
        self._means = prior.subject_means(prior.split(points)[1].mean(axis=0))
        self._precisions = prior.by_subject(prior.precisions(prior.expected_covariances(points)))

    def _log_prior(self, point: Floats, gradient: Floats) -> Floats:
        residuals = self.prior.split(point.T)[0].transpose(1, 2, 0) - self._means[..., None]
        gradient[:], slopes = 0, -self._precisions @ residuals
        gradient[self.prior.layout.subjects] = slopes.reshape(-1, LANES)
        return 0.5 * (residuals * slopes).sum(axis=(0, 1))


def _nonlinearity(points: Floats, gradients: Floats) -> float:
    """The mean log of the whitened gradient's variance about its regression. Both are (J, D, n)."""
    x, g = (each - each.mean(axis=2, keepdims=True) for each in (points, gradients))
    spread, cross = x @ x.mT, x @ g.mT
    missed = g @ g.mT - cross.mT @ np.linalg.solve(spread, cross)
    return float(np.log((missed * spread).sum(axis=(1, 2)).clip(1e-9) / x.shape[2] ** 2).mean())
