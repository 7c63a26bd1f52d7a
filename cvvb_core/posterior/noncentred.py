"""Coordinates in which a posterior has no funnel.

Where the data allow an effect's spread between subjects to be zero, the subjects close in on their
mean as log a rises. Here their deviations are measured in a unit that shrinks with them, by as much
as posterior draws show it to (partial non-centring: Papaspiliopoulos, Roberts and Sköld, 2007,
Statistical Science 22).
"""

from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import Floats, lane_rows
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.prior import Prior
from cvvb_core.simd.numba_cache import compiled
from cvvb_core.simd.numba_lanes import exp, load, splat, store

# Where a log variance has a smaller posterior sd than this, the usual coordinates measured better.
_FUNNEL = 1.3


@dataclass(frozen=True)
class PartialNonCentring:
    """Effect d's unit is exp(−shrinkage[d] (log a_d − pivot[d]) / 2)."""

    shrinkage: Floats
    pivot: Floats

    @classmethod
    def fit(cls, prior: Prior, draws: Floats, centre: Floats) -> "PartialNonCentring":
        """Regress the log variance between subjects on log a. All units are 1 at `centre`."""
        alpha, mu, log_a = prior.split(draws)
        log_variance = np.log(((alpha - prior.subject_means(mu)) ** 2).mean(axis=1))
        offsets = log_a - log_a.mean(axis=0)
        slope = (offsets * log_variance).sum(axis=0) / (offsets**2).sum(axis=0)
        shrinkage = np.where(log_variance.std(axis=0) > _FUNNEL, np.clip(-slope, 0, 1), 0.0)
        return cls(shrinkage, prior.split(centre)[2].copy())

    def apply(self, posterior: Posterior) -> Posterior:
        return NonCentred(posterior, self) if self.shrinkage.any() else posterior

    def measure(self, prior: Prior, unconstrained: Floats) -> Floats:
        """(..., dim) points in these units."""
        points = unconstrained.copy()
        alpha, mu, log_a = prior.split(points)
        means, unit = prior.subject_means(mu), np.exp(-self.shrinkage * (log_a - self.pivot) / 2)
        alpha[:] = means + (alpha - means) / unit[..., None, :]
        return points


class NonCentred(Posterior):
    """The same posterior, with the same normaliser, for points in `units`."""

    def __init__(self, centred: Posterior, units: PartialNonCentring) -> None:
        super().__init__(centred.likelihood, centred.prior, centred.tau_bounds)
        self._centred, self.shrinkage, prior = centred, units.shrinkage, centred.prior
        self._arrays = units.shrinkage, units.pivot, prior.covariates, prior.loadings
        self._moved = lane_rows(self._effects)

    def __call__(self, unconstrained: Floats, gradient: Floats | None = None) -> Floats:
        log_jacobian = np.empty(unconstrained.shape[1])
        _centre(*self._arrays, unconstrained, self.point, self._moved, log_jacobian)
        value = self._centred(self.point, gradient) + log_jacobian
        if gradient is not None:
            _chain_rule(*self._arrays, unconstrained, self._moved, gradient)
        return value

    def centred(self, unconstrained: Floats) -> Floats:
        point = lane_rows(len(unconstrained))
        _centre(*self._arrays, unconstrained, point, self._moved, np.empty(unconstrained.shape[1]))
        return point


@compiled
def _centre(
    shrinkage: Floats,
    pivot: Floats,
    covariates: Floats,
    loadings: Floats,
    unconstrained: Floats,
    point: Floats,
    deviations: Floats,
    log_jacobian: Floats,
) -> None:
    subjects, n_effects = len(covariates), len(pivot)
    mu, log_a, total = subjects * n_effects, len(unconstrained) - n_effects, splat(0.0)
    for i in range(mu, len(unconstrained)):
        store(point, i, load(unconstrained, i))
    for d in range(n_effects):
        log_unit = (load(unconstrained, log_a + d) - pivot[d]) * (-0.5 * shrinkage[d])
        unit = exp(log_unit)
        total += log_unit * subjects
        for j in range(subjects):
            mean = load(unconstrained, mu + d)
            for k in range(len(loadings)):
                mean += load(unconstrained, mu + n_effects + k) * (
                    covariates[j, k] * loadings[k, d]
                )
            deviation = (load(unconstrained, j * n_effects + d) - mean) * unit
            store(deviations, j * n_effects + d, deviation)
            store(point, j * n_effects + d, mean + deviation)
    store(log_jacobian, 0, total)


@compiled
def _chain_rule(
    shrinkage: Floats,
    pivot: Floats,
    covariates: Floats,
    loadings: Floats,
    unconstrained: Floats,
    deviations: Floats,
    gradient: Floats,
) -> None:
    subjects, n_effects = len(covariates), len(pivot)
    mu, log_a = subjects * n_effects, len(unconstrained) - n_effects
    for d in range(n_effects):
        unit = exp((load(unconstrained, log_a + d) - pivot[d]) * (-0.5 * shrinkage[d]))
        by_log_unit, by_mu = splat(1.0 * subjects), load(gradient, mu + d)
        for j in range(subjects):
            grad = load(gradient, j * n_effects + d)
            by_log_unit += grad * load(deviations, j * n_effects + d)
            store(gradient, j * n_effects + d, grad * unit)
            by_mean = grad - grad * unit
            by_mu += by_mean
            for k in range(len(loadings)):
                share = by_mean * (covariates[j, k] * loadings[k, d])
                store(gradient, mu + n_effects + k, load(gradient, mu + n_effects + k) + share)
        store(gradient, mu + d, by_mu)
        store(gradient, log_a + d, load(gradient, log_a + d) - by_log_unit * (0.5 * shrinkage[d]))
