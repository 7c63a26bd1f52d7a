"""A Gaussian with factor covariance (Ong, Nott and Smith, 2018, arXiv:1701.03208).

    θ = m + d ∘ ε + B z,  with ε and z standard normal,  so  Cov θ = B Bᵀ + V,  V = diag(d)²

B has r columns. With K = I + Bᵀ V⁻¹ B, which is only r × r, Woodbury's identity gives

    (Cov θ)⁻¹ = V⁻¹ − V⁻¹ B K⁻¹ Bᵀ V⁻¹        log |Cov θ| = log |K| + log |V|
"""

import math
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import Floats
from cvvb_core.vi.block_gaussian import Marginals


@dataclass(frozen=True, eq=False)
class FactorGaussian:
    """N(m, BBᵀ + diag(d)²). The columns of `packed` are m, d, then the lower triangular B."""

    packed: Floats

    @classmethod
    def of(cls, mean: Floats, diagonal: Floats, loadings: Floats) -> "FactorGaussian":
        return cls(np.column_stack([mean, diagonal, np.tril(loadings)]))

    @property
    def mean(self) -> Floats:
        return self.packed[:, 0]

    @property
    def diagonal(self) -> Floats:
        return self.packed[:, 1]

    @property
    def loadings(self) -> Floats:
        return self.packed[:, 2:]

    def noise(self, rng: np.random.Generator, draws: int) -> tuple[Floats, Floats]:
        """Each variable's own noise and the factors', with draws on the last axis."""
        dim, factors = self.loadings.shape
        return rng.standard_normal((dim, draws)), rng.standard_normal((factors, draws))

    def offsets(self, own: Floats, common: Floats) -> Floats:
        return self.diagonal[:, None] * own + self.loadings @ common

    def draw(self, rng: np.random.Generator, draws: int) -> Floats:
        return self.mean[:, None] + self.offsets(*self.noise(rng, draws))

    def log_density(self, offsets: Floats) -> tuple[Floats, Floats]:
        """At (dim, draw) offsets from the mean, with its gradient. By Woodbury's identity."""
        variances = self.diagonal[:, None] ** 2
        scaled = self.loadings / variances
        inner = np.eye(scaled.shape[1]) + self.loadings.T @ scaled
        gradient = scaled @ np.linalg.solve(inner, scaled.T @ offsets) - offsets / variances
        log_determinant = np.linalg.slogdet(inner)[1] + np.log(2 * math.pi * variances).sum()
        return 0.5 * ((gradient * offsets).sum(axis=0) - log_determinant), gradient

    def marginals(self, subjects: int, effects: int) -> Marginals:
        own = self.packed[: subjects * effects].reshape(subjects, effects, -1)
        covariance = own[..., 2:] @ own[..., 2:].mT + own[..., 1:2] ** 2 * np.eye(effects)
        return Marginals(own[..., 0].copy(), np.linalg.cholesky(covariance).astype(np.float64))
