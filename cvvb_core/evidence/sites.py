"""A Gaussian stand-in for each subject's likelihood, which needs no trials."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import Floats
from cvvb_core.likelihood import Likelihood

# In each direction, as a log-likelihood above that at the centre.
_HIGHEST_PEAK = 3.0


@dataclass(frozen=True)
class Sites:
    """log L̃(α) = slope · δ − δᵀ curvature δ / 2, with δ = α − centre. It is a `Likelihood`."""

    centre: Floats
    slope: Floats
    curvature: Floats

    @classmethod
    def fit(cls, likelihood: Likelihood, alpha: Floats) -> "Sites":
        """Regress the likelihood's gradients on (whole lanes of draws, J, D) posterior draws."""
        points = np.ascontiguousarray(alpha.transpose(1, 2, 0))
        gradient = np.zeros_like(points)
        likelihood(points.reshape(-1, len(alpha)), gradient.reshape(-1, len(alpha)))
        centre = points.mean(axis=2)
        offsets = points - centre[..., None]
        root = np.linalg.cholesky(offsets @ offsets.mT / len(alpha))
        whiten = np.linalg.inv(root)
        pull = root.mT @ np.nan_to_num(gradient, posinf=0, neginf=0)
        whitened = -pull @ (whiten @ offsets).mT / len(alpha)
        values, vectors = np.linalg.eigh((whitened + whitened.mT) / 2)
        rise = pull.mean(axis=2, keepdims=True)
        # A site that kept rising in some direction would pull Σ to infinity, so each has a peak.
        least = (vectors.mT @ rise)[..., 0] ** 2 / (2 * _HIGHEST_PEAK)
        whitened = (vectors * np.maximum(values, least)[:, None]) @ vectors.mT
        slope = (whiten.mT @ rise)[..., 0]
        return cls(centre, slope, whiten.mT @ whitened @ whiten)

    def arrays(self) -> dict[str, Floats]:
        return {f"site_{name}": values for name, values in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> "Sites":
        return cls(arrays["site_centre"], arrays["site_slope"], arrays["site_curvature"])

    def __call__(self, alpha: Floats, gradient: Floats | None = None) -> Floats:
        offsets = alpha.reshape(*self.centre.shape, -1) - self.centre[..., None]
        pull = self.slope[..., None] - self.curvature @ offsets
        if gradient is not None:
            gradient += pull.reshape(gradient.shape)
        return 0.5 * np.einsum("jds,jds->js", offsets, pull + self.slope[..., None])
