"""The scale of a density, from draws and the gradients of its logarithm at them.

    M cov(gradients) M = cov(points)

M is the geometric mean of the points' covariance and the gradients' inverse covariance. For a
Gaussian it is the covariance, however the points are spread. Otherwise it lies between the
marginal scale, which sets how far a chain must go, and the conditional one, which limits its step.
"""

import numpy as np

from cvvb_core.arrays import LANES, Floats, lane_rows
from cvvb_core.posterior.log_density import Posterior

# Each covariance is shrunk to its diagonal as if by this many draws per dimension. Chosen, not
# tuned: it keeps them regular when there are few draws.
_DIAGONAL_DRAWS = 2.0


def gradients_at(posterior: Posterior, points: Floats) -> Floats:
    """For (draw, dim) points, in whole lanes. One that is not finite is taken as zero."""
    lanes, gradient = lane_rows(points.shape[1]), lane_rows(points.shape[1])
    gradients = np.empty_like(points)
    for first in range(0, len(points), LANES):
        lanes[:] = points[first : first + LANES].T
        posterior(lanes, gradient)
        gradients[first : first + LANES] = gradient.T
    return np.nan_to_num(gradients, copy=False, posinf=0, neginf=0)


def scale_factor(points: Floats, gradients: Floats) -> Floats:
    """Cholesky factors of M, for (..., draw, size) points and gradients."""
    draws, size = points.shape[-2:]
    scale = np.sqrt(points.std(axis=-2, keepdims=True) / gradients.std(axis=-2, keepdims=True))
    share = _DIAGONAL_DRAWS * size / (_DIAGONAL_DRAWS * size + draws)
    wide, steep = (
        _covariance(x) * (1 - share + share * np.eye(size))
        for x in (points / scale, gradients * scale)
    )
    root = np.linalg.cholesky(steep)
    values, vectors = np.linalg.eigh(root.mT @ wide @ root)
    half = scale.mT * np.linalg.solve(root.mT, vectors * values[..., None, :] ** 0.25)
    return np.linalg.cholesky(half @ half.mT)


def _covariance(x: Floats) -> Floats:
    offsets = x - x.mean(axis=-2, keepdims=True)
    return offsets.mT @ offsets / x.shape[-2]
