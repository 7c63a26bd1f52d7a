"""A Gaussian stand-in for each subject's likelihood, which needs no trials."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import LANES, Floats, lane_rows
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.prior import Prior
from cvvb_core.posterior.tau_bounds import TauBounds
from cvvb_core.simd.numba_cache import compiled
from cvvb_core.simd.numba_lanes import load, splat, store

# In each direction, as a log-likelihood above that at the centre.
_HIGHEST_PEAK = 3.0


@dataclass(frozen=True)
class Sites:
    """log L̃(u) = slope · δ − δᵀ curvature δ / 2, with δ = u − centre.

    They are Gaussian in u, because that straightens the ridge along which tau nears its limit.
    """

    centre: Floats
    slope: Floats
    curvature: Floats

    @classmethod
    def fit(cls, posterior: Posterior, unconstrained: Floats) -> "Sites":
        """Regress the likelihood's gradients on (whole lanes of draws, size) posterior draws."""
        prior, gradient = posterior.prior, np.empty_like(unconstrained)
        flat = Posterior(_flat, prior, posterior.tau_bounds)
        points, with_data, without = (lane_rows(prior.dim) for _ in range(3))
        for first in range(0, len(unconstrained), LANES):
            points[:] = unconstrained[first : first + LANES].T
            posterior(points, with_data)
            flat(points, without)
            gradient[first : first + LANES] = (with_data - without).T
        u, gradient = (prior.split(x)[0].transpose(1, 2, 0) for x in (unconstrained, gradient))
        centre = u.mean(axis=2)
        offsets = u - centre[..., None]
        root = np.linalg.cholesky(offsets @ offsets.mT / len(unconstrained))
        whiten = np.linalg.inv(root)
        grad = root.mT @ np.nan_to_num(gradient, posinf=0, neginf=0)
        whitened = -grad @ (whiten @ offsets).mT / len(unconstrained)
        values, vectors = np.linalg.eigh((whitened + whitened.mT) / 2)
        rise = grad.mean(axis=2, keepdims=True)
        # A site that kept rising in some direction would pull Σ to infinity, so each has a peak.
        least = (vectors.mT @ rise)[..., 0] ** 2 / (2 * _HIGHEST_PEAK)
        whitened = (vectors * np.maximum(values, least)[:, None]) @ vectors.mT
        return cls(centre, (whiten.mT @ rise)[..., 0], whiten.mT @ whitened @ whiten)

    def arrays(self) -> dict[str, Floats]:
        return {f"site_{name}": values for name, values in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> "Sites":
        return cls(arrays["site_centre"], arrays["site_slope"], arrays["site_curvature"])

    def __call__(self, unconstrained: Floats) -> Floats:
        """(subject, draw) values, for any number of draws of u."""
        offsets = unconstrained.reshape(*self.centre.shape, -1) - self.centre[..., None]
        grad = self.slope[..., None] - self.curvature @ offsets
        return 0.5 * np.einsum("jds,jds->js", offsets, grad + self.slope[..., None])


class Surrogate(Posterior):
    """The posterior with sites in place of the likelihoods."""

    def __init__(self, sites: Sites, prior: Prior, tau_bounds: TauBounds) -> None:
        super().__init__(_flat, prior, tau_bounds)
        self._sites = Sites(*(np.array(x, order="C") for x in vars(sites).values()))
        self._offsets = lane_rows(prior.n_effects)

    def __call__(self, unconstrained: Floats, gradient: Floats | None = None) -> Floats:
        value = super().__call__(unconstrained, gradient)
        slope = self._spare if gradient is None else gradient
        sites = self._sites
        _add_sites(
            sites.centre, sites.slope, sites.curvature, unconstrained, self._offsets, value, slope
        )
        return value


def _flat(alpha: Floats, gradient: Floats | None = None) -> Floats:
    return np.zeros((1, alpha.shape[1]))


@compiled
def _add_sites(
    centre: Floats,
    slope: Floats,
    curvature: Floats,
    unconstrained: Floats,
    offsets: Floats,
    value: Floats,
    gradient: Floats,
) -> None:
    subjects, n_effects = centre.shape
    total = splat(0.0)
    for j in range(subjects):
        for d in range(n_effects):
            store(offsets, d, load(unconstrained, j * n_effects + d) - centre[j, d])
        for d in range(n_effects):
            grad = splat(slope[j, d])
            for e in range(n_effects):
                grad -= load(offsets, e) * curvature[j, d, e]
            store(gradient, j * n_effects + d, load(gradient, j * n_effects + d) + grad)
            total += load(offsets, d) * (grad + slope[j, d])
    store(value, 0, load(value, 0) + total * 0.5)
