"""Coordinates in which the subjects hardly depend on the group.

With many subjects, their effects fix μ and Σ far more tightly than the trials do, so a chain that
moves one given the other crawls. Here Λ = Σ⁻¹ is a variable, and each subject is measured from its
own conditional Gaussian (`Conditionals`), so that it follows every move of the group (Tan, 2021,
"Use of model reparametrization to improve variational Bayes", JRSS B 83):

    u_j = mean_j(μ, Λ) + L_j⁻ᵀ z_j,   L_j L_jᵀ = P_j(Λ)
    Λ = C Cᵀ,   C = diag(exp t) U,   U unit lower triangular

Scaling C by rows makes t_d alone move when effect d's spread goes to zero. The prior is that of
`Prior` with a integrated out, where r_d = 1 / scale_d²:

    p(Λ) = Π_d [2^((D+1)/2) Γ(D/2 + 1) √(r_d / π) (2 Λ_dd + r_d)^−(D/2 + 1)] / Γ_D((D+1)/2)

The Jacobian is 2^D exp((D + 1) Σ_d t_d) / Π_j |L_j|. A point has the J × D values of z, and then
the group's parameters, whitened: the coefficients, and the rows of U with t on the diagonal.
"""

import math
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import LANES, Floats, Ints, lane_rows
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.prior import Prior
from cvvb_core.posterior.sites import Conditionals, Sites
from cvvb_core.posterior.standardised_kernels import (
    add_effects,
    add_group,
    add_normal,
    pull_back_effects,
    pull_back_group,
    standardise_effects,
)
from cvvb_core.posterior.whitening import gradients_at, scale_factor


@dataclass(frozen=True)
class Standardising:
    """The group's parameters are `group_mean + group_root @ w`."""

    sites: Sites
    group_mean: Floats
    group_root: Floats

    @classmethod
    def fit(
        cls, posterior: Posterior, draws: Floats, rng: np.random.Generator, cautious: bool = False
    ) -> "Standardising":
        """From (draw, dim) points, in whole lanes. They need not be as wide as the posterior."""
        sites = Sites.fit(posterior, draws, cautious)
        size = len(posterior.prior.mean) + math.comb(posterior.prior.n_effects + 1, 2)
        plain = cls(sites, np.zeros(size), np.eye(size))
        points, target = plain.measure(posterior, draws, rng), plain.apply(posterior)
        group, slopes = points[:, -size:], gradients_at(target, points)[:, -size:]
        return cls(sites, group.mean(axis=0), scale_factor(group, slopes))

    def blocks(self, prior: Prior) -> Ints:
        """Offsets of a `BlockGaussian`. The group is already whitened, so any cut of it will do."""
        dim = self.sites.centre.size + len(self.group_mean)
        return np.append(np.arange(0, dim, prior.n_effects), dim)

    def apply(self, posterior: Posterior) -> Posterior:
        return Standardised(posterior, self)

    def measure(self, posterior: Posterior, draws: Floats, rng: np.random.Generator) -> Floats:
        """(draw, dim) points in these coordinates. Λ is drawn from its conditional."""
        prior, coefficients = posterior.prior, posterior.prior.split(draws)[1]
        precision = prior.draw_precisions(posterior.tau_bounds.constrain(draws), rng)[:, 0]
        root, each = np.linalg.cholesky(precision), np.arange(prior.n_effects)
        diagonal = root[:, each, each]
        root /= diagonal[..., None]
        root[:, each, each] = np.log(diagonal)
        group = np.hstack([coefficients, root[:, *np.tril_indices(prior.n_effects)]])
        whitened = np.linalg.solve(self.group_root, (group - self.group_mean).T).T
        points = np.hstack([draws[:, prior.layout.subjects], whitened])
        Standardised(posterior, self).standardise(points)
        return points


class Standardised(Posterior):
    """The same posterior, with the same normaliser, for points in `coordinates`."""

    def __init__(self, centred: Posterior, coordinates: Standardising) -> None:
        super().__init__(centred.likelihood, centred.prior, centred.tau_bounds)
        prior, self._centred, self.shrinkage = centred.prior, centred, None
        self._mean, self._root = coordinates.group_mean[:, None], coordinates.group_root
        self._conditionals = tuple(
            vars(Conditionals.of(coordinates.sites, centred.tau_bounds.on_average)).values()
        )
        self._regression = prior.covariates, prior.loadings
        self._stated = prior.mean, prior.sd, prior.scale
        self._constant = _constant(prior) + np.log(np.diag(self._root)).sum()
        size = prior.n_effects
        self._group, self._by_group = lane_rows(len(self._mean)), lane_rows(len(self._mean))
        self._factor, self._precision, self._by_precision = (lane_rows(size**2) for _ in range(3))
        self._saved = lane_rows(prior.n_subjects * (math.comb(size + 1, 2) + 2 * size))
        self._work, self._by_point = lane_rows(size * (size + 3)), lane_rows(prior.dim)

    def __call__(self, unconstrained: Floats, gradient: Floats | None = None) -> Floats:
        value, end = self._place(unconstrained), self._effects
        by_point = None if gradient is None else self._by_point
        value += self._centred.under(self._normal, self.point, by_point)
        if gradient is not None:
            pull_back_effects(
                self._conditionals,
                self._regression,
                self._precision,
                unconstrained,
                self._saved,
                self._work,
                self._by_point,
                self._by_precision,
                gradient,
            )
            pull_back_group(
                self._stated,
                self.prior.n_subjects,
                self._group,
                self._factor,
                self._precision,
                self._by_precision,
                self._by_point[end:],
                self._by_group,
            )
            np.matmul(self._root.T, self._by_group, out=gradient[end:])
        return value

    def centred(self, unconstrained: Floats, rng: np.random.Generator) -> Floats:
        """a is drawn from its conditional, IG(D/2 + 1, 2 Λ_dd + r_d)."""
        self._place(unconstrained)
        point, size = lane_rows(self.prior.dim), self.prior.n_effects
        point[:] = self.point
        rate = 2 * self._precision[:: size + 1] + self.prior.scale[:, None] ** -2.0
        log_a = np.log(rate / rng.standard_gamma(size / 2 + 1, rate.shape))
        point[self.prior.layout.hyperparameters] = log_a
        return point

    def standardise(self, points: Floats) -> None:
        """In place, turn u into z, in (draw, dim) points whose group is in these coordinates."""
        lanes, end = lane_rows(points.shape[1]), self._effects
        for first in range(0, len(points), LANES):
            some = points[first : first + LANES]
            lanes[:end], lanes[end:, : len(some)] = 0, some[:, end:].T
            self._place(lanes)
            lanes[:end, : len(some)] = some[:, :end].T
            standardise_effects(self.prior.n_effects, self._saved, self.point, lanes[:end])
            some[:, :end] = lanes[:end, : len(some)].T

    def _place(self, unconstrained: Floats) -> Floats:
        """Fills `point` with u and the coefficients. Gives the terms that do not involve α."""
        end, value = self._effects, np.full(LANES, self._constant)
        np.matmul(self._root, unconstrained[end:], out=self._group)
        self._group += self._mean
        add_group(
            self._stated,
            self.prior.n_subjects,
            self._group,
            self._factor,
            self._precision,
            self.point[end:],
            value,
        )
        add_effects(
            self._conditionals,
            self._regression,
            self._precision,
            unconstrained,
            self._saved,
            self._work,
            self.point,
            value,
        )
        return value

    def _normal(self, point: Floats, gradient: Floats) -> Floats:
        value = np.zeros(LANES)
        add_normal(
            self._regression,
            self.prior.n_effects,
            self._precision,
            point,
            self._work,
            value,
            gradient,
            self._by_precision,
        )
        return value


def _constant(prior: Prior) -> float:
    size = prior.n_effects
    gamma = sum(math.lgamma((size + 1 - d) / 2) for d in range(size))
    gamma += size * (size - 1) / 4 * math.log(math.pi)
    each = (size + 3) / 2 * math.log(2) + math.lgamma(size / 2 + 1) - 0.5 * math.log(math.pi)
    normals = (prior.n_subjects * size + len(prior.mean)) / 2 * math.log(2 * math.pi)
    return float(size * each - gamma - normals - np.log(prior.scale).sum() - np.log(prior.sd).sum())
