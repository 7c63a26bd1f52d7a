"""The hierarchical prior, with the covariance between subjects integrated out.

    α_j ~ N(μ + slopes, Σ)   Σ | a ~ IW(D + 1, 4 diag(1/a))   a_d ~ IG(1/2, 1/scale_d²)

This is the prior of Huang and Wand (2013, Bayesian Analysis 8): half-t standard deviations and
uniform correlations. A point is a column of J × D effects, P coefficients (μ, then any
between-subject slopes) and D values of log a.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvvb_core.arrays import Floats, lane_rows
from cvvb_core.model.design import Design
from cvvb_core.simd.numba_cache import compiled
from cvvb_core.simd.numba_lanes import exp, load, log, splat, sqrt, store


@dataclass(frozen=True, eq=False)
class Prior:
    """`mean` and `sd` are per coefficient; `covariates` is (J, slopes), `loadings` (slopes, D)."""

    mean: Floats
    sd: Floats
    scale: Floats
    covariates: Floats
    loadings: Floats

    @classmethod
    def of(cls, design: Design) -> "Prior":
        stated, rows = design.model.priors, []
        for effect, parameter, baseline in zip(
            design.effects, design.effect_parameters, design.is_baseline, strict=True
        ):
            # An offset is centred on no difference, wherever its parameter is centred.
            centre = stated.mean.get(parameter.name, parameter.prior_mean) if baseline else 0.0
            sd = stated.sd.get(effect, stated.sd.get(parameter.name, parameter.prior_sd))
            scale = stated.scale.get(effect, stated.scale.get(parameter.name, 1.0))
            rows.append((stated.mean.get(effect, centre), sd, scale))
        mean, sds, scales = np.array(rows, dtype=float).T.copy()
        slopes = len(design.slopes)
        return cls(
            np.append(mean, np.zeros(slopes)),
            np.append(sds, np.full(slopes, stated.slope_sd)),
            scales,
            *design.regression(),
        )

    @property
    def n_subjects(self) -> int:
        return len(self.covariates)

    @property
    def n_effects(self) -> int:
        return len(self.scale)

    @property
    def size(self) -> int:
        return (self.n_subjects + 1) * self.n_effects + len(self.mean)

    def split(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """(..., J, D) effects, (..., P) coefficients and (..., D) log a of (..., size) points."""
        end = self.n_subjects * self.n_effects
        alpha = points[..., :end].reshape(*points.shape[:-1], self.n_subjects, self.n_effects)
        return alpha, points[..., end : -self.n_effects], points[..., -self.n_effects :]

    def subject_means(self, coefficients: Floats) -> Floats:
        """(..., J, D) prior means of the effects, from (..., P) coefficients."""
        mu, slopes = np.split(coefficients[..., None, :], [self.n_effects], axis=-1)
        return mu + (self.covariates * slopes) @ self.loadings

    def draw_sigma(self, points: Floats, rng: np.random.Generator) -> Floats:
        """(draw, D, D) covariances from their exact conditional, by Bartlett's decomposition."""
        alpha, coefficients, log_a = self.split(points)
        size, draws = self.n_effects, len(points)
        residuals = alpha - self.subject_means(coefficients)
        scatter = residuals.mT @ residuals + 4 * np.exp(-log_a)[:, None] * np.eye(size)
        freedom = size + 1 + self.n_subjects - np.arange(size)
        bartlett = np.tril(rng.standard_normal((draws, size, size)), -1)
        bartlett += np.sqrt(rng.chisquare(freedom, (draws, size)))[:, None] * np.eye(size)
        root = np.linalg.solve(bartlett, np.linalg.cholesky(scatter).mT)
        return root.mT @ root

    @cached_property
    def _constant(self) -> float:
        subjects, size = self.n_subjects, self.n_effects
        halves = [(size + 1 - d) / 2 for d in range(size)]
        wishart = sum(math.lgamma(h + subjects / 2) - math.lgamma(h) for h in halves)
        wishart += size * ((size + 1) * math.log(2) - subjects / 2 * math.log(math.pi))
        normal = -np.log(self.sd * math.sqrt(2 * math.pi)).sum()
        return float(wishart + normal - np.log(self.scale * math.sqrt(math.pi)).sum())

    @property
    def arrays(self) -> tuple[float, Floats, Floats, Floats, Floats, Floats]:
        return self._constant, self.mean, self.sd, self.scale, self.covariates, self.loadings

    def workspace(self) -> Floats:
        return lane_rows((self.n_subjects + 3 * self.n_effects) * self.n_effects)

    def log_density(self, points: Floats, gradient: Floats, workspace: Floats) -> Floats:
        """For (size, LANES) points. Overwrites `gradient`."""
        value = np.zeros(points.shape[1])
        add_log_prior(points, *self.arrays, workspace, value, gradient)
        return value


@compiled
def add_log_prior(
    x: Floats,
    constant: float,
    mean: Floats,
    sd: Floats,
    scale: Floats,
    covariates: Floats,
    loadings: Floats,
    work: Floats,
    value: Floats,
    gradient: Floats,
) -> None:
    subjects, size = len(covariates), len(scale)
    mu = subjects * size
    log_a = mu + len(mean)
    # `work` holds the residuals, then S's Cholesky factor (with its diagonal inverted), that
    # factor's inverse, and S's inverse.
    factor = mu
    inverse = factor + size * size
    precision = inverse + size * size
    freedom = size + 1.0 + subjects
    total = load(value, 0) + constant

    for p in range(len(mean)):
        z = (load(x, mu + p) - mean[p]) / sd[p]
        total -= z * z * 0.5
        store(gradient, mu + p, z / -sd[p])
    for j in range(subjects):
        for d in range(size):
            residual = load(x, j * size + d) - load(x, mu + d)
            for k in range(len(loadings)):
                residual -= load(x, mu + size + k) * (covariates[j, k] * loadings[k, d])
            store(work, j * size + d, residual)

    scatter, pulls = work[factor:], gradient[:mu]
    _multiply(work, (1, size), work, (1, size), subjects, scatter, size, size, True)
    for d in range(size):
        for e in range(d + 1):
            entry = load(work, factor + d * size + e)
            for k in range(e):
                entry -= load(work, factor + d * size + k) * load(work, factor + e * size + k)
            if e < d:
                store(work, factor + d * size + e, entry * load(work, factor + e * size + e))
            else:
                entry += exp(load(x, log_a + d) * -1.0) * 4.0
                total -= log(entry) * (0.5 * freedom)
                store(work, factor + d * size + d, splat(1.0) / sqrt(entry))
    for e in range(size):
        store(work, inverse + e * size + e, load(work, factor + e * size + e))
        for d in range(e + 1, size):
            entry = splat(0.0)
            for k in range(e, d):
                entry -= load(work, factor + d * size + k) * load(work, inverse + e * size + k)
            store(work, inverse + e * size + d, entry * load(work, factor + d * size + d))
    for d in range(size):
        for e in range(d + 1):
            entry = splat(0.0)
            for k in range(d, size):
                entry += load(work, inverse + d * size + k) * load(work, inverse + e * size + k)
            store(work, precision + d * size + e, entry * freedom)
            store(work, precision + e * size + d, entry * freedom)

    _multiply(work, (size, 1), work[precision:], (size, 1), size, pulls, subjects, size, False)
    for j in range(subjects):
        for d in range(size):
            pull = load(pulls, j * size + d)
            store(gradient, j * size + d, pull * -1.0)
            store(gradient, mu + d, load(gradient, mu + d) + pull)
            for k in range(len(loadings)):
                share = pull * (covariates[j, k] * loadings[k, d])
                store(gradient, mu + size + k, load(gradient, mu + size + k) + share)
    for d in range(size):
        inverse_a, rate = exp(load(x, log_a + d) * -1.0), 1 / (scale[d] * scale[d])
        total -= load(x, log_a + d) * (0.5 * size + 1) + inverse_a * rate
        slope = inverse_a * (load(work, precision + d * size + d) * 2.0 + rate)
        store(gradient, log_a + d, slope - (0.5 * size + 1))
    store(value, 0, total)


@compiled
def _multiply(
    left: Floats,
    left_strides: tuple[int, int],
    right: Floats,
    right_strides: tuple[int, int],
    terms: int,
    out: Floats,
    rows: int,
    columns: int,
    lower_only: bool,
) -> None:
    """In lanes: out[i, m] = Σ_k left[i, k] right[m, k].

    Two rows and two columns at a time halves the loads. An odd last one is simply done twice.
    """
    for i in range(0, rows, 2):
        j = min(i + 1, rows - 1)
        for m in range(0, j + 1 if lower_only else columns, 2):
            n = min(m + 1, columns - 1)
            im = in_ = jm = jn = splat(0.0)
            for k in range(terms):
                a = load(left, i * left_strides[0] + k * left_strides[1])
                b = load(left, j * left_strides[0] + k * left_strides[1])
                c = load(right, m * right_strides[0] + k * right_strides[1])
                d = load(right, n * right_strides[0] + k * right_strides[1])
                im, in_, jm, jn = im + a * c, in_ + a * d, jm + b * c, jn + b * d
            store(out, i * columns + m, im)
            store(out, i * columns + n, in_)
            store(out, j * columns + m, jm)
            store(out, j * columns + n, jn)
