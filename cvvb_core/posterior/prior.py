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
    def dim(self) -> int:
        return (self.n_subjects + 1) * self.n_effects + len(self.mean)

    def split(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """(..., J, D) effects, (..., P) coefficients and (..., D) log a of (..., dim) points."""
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
        n_effects, draws = self.n_effects, len(points)
        residuals = alpha - self.subject_means(coefficients)
        scatter = residuals.mT @ residuals + 4 * np.exp(-log_a)[:, None] * np.eye(n_effects)
        freedom = n_effects + 1 + self.n_subjects - np.arange(n_effects)
        bartlett = np.tril(rng.standard_normal((draws, n_effects, n_effects)), -1)
        bartlett += np.sqrt(rng.chisquare(freedom, (draws, n_effects)))[:, None] * np.eye(n_effects)
        root = np.linalg.solve(bartlett, np.linalg.cholesky(scatter).mT)
        return root.mT @ root

    @cached_property
    def _constant(self) -> float:
        subjects, n_effects = self.n_subjects, self.n_effects
        halves = [(n_effects + 1 - d) / 2 for d in range(n_effects)]
        wishart = sum(math.lgamma(h + subjects / 2) - math.lgamma(h) for h in halves)
        wishart += n_effects * ((n_effects + 1) * math.log(2) - subjects / 2 * math.log(math.pi))
        normal = -np.log(self.sd * math.sqrt(2 * math.pi)).sum()
        return float(wishart + normal - np.log(self.scale * math.sqrt(math.pi)).sum())

    @property
    def arrays(self) -> tuple[float, Floats, Floats, Floats, Floats, Floats]:
        return self._constant, self.mean, self.sd, self.scale, self.covariates, self.loadings

    def workspace(self) -> Floats:
        return lane_rows((self.n_subjects + 3 * self.n_effects) * self.n_effects)

    def log_density(self, points: Floats, gradient: Floats, workspace: Floats) -> Floats:
        """For (dim, LANES) points. Overwrites `gradient`."""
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
    subjects, n_effects = len(covariates), len(scale)
    mu = subjects * n_effects
    log_a = mu + len(mean)
    # `work` holds the residuals, then S's Cholesky factor (with its diagonal inverted), that
    # factor's inverse, and S's inverse.
    factor = mu
    inverse = factor + n_effects * n_effects
    precision = inverse + n_effects * n_effects
    freedom = n_effects + 1.0 + subjects
    total = load(value, 0) + constant

    for p in range(len(mean)):
        z = (load(x, mu + p) - mean[p]) / sd[p]
        total -= z * z * 0.5
        store(gradient, mu + p, z / -sd[p])
    for j in range(subjects):
        for d in range(n_effects):
            residual = load(x, j * n_effects + d) - load(x, mu + d)
            for k in range(len(loadings)):
                residual -= load(x, mu + n_effects + k) * (covariates[j, k] * loadings[k, d])
            store(work, j * n_effects + d, residual)

    scatter, grads = work[factor:], gradient[:mu]
    _multiply(
        work, (1, n_effects), work, (1, n_effects), subjects, scatter, n_effects, n_effects, True
    )
    for d in range(n_effects):
        for e in range(d + 1):
            entry = load(work, factor + d * n_effects + e)
            for k in range(e):
                entry -= load(work, factor + d * n_effects + k) * load(
                    work, factor + e * n_effects + k
                )
            if e < d:
                store(
                    work, factor + d * n_effects + e, entry * load(work, factor + e * n_effects + e)
                )
            else:
                entry += exp(load(x, log_a + d) * -1.0) * 4.0
                total -= log(entry) * (0.5 * freedom)
                store(work, factor + d * n_effects + d, splat(1.0) / sqrt(entry))
    for e in range(n_effects):
        store(work, inverse + e * n_effects + e, load(work, factor + e * n_effects + e))
        for d in range(e + 1, n_effects):
            entry = splat(0.0)
            for k in range(e, d):
                entry -= load(work, factor + d * n_effects + k) * load(
                    work, inverse + e * n_effects + k
                )
            store(work, inverse + e * n_effects + d, entry * load(work, factor + d * n_effects + d))
    for d in range(n_effects):
        for e in range(d + 1):
            entry = splat(0.0)
            for k in range(d, n_effects):
                entry += load(work, inverse + d * n_effects + k) * load(
                    work, inverse + e * n_effects + k
                )
            store(work, precision + d * n_effects + e, entry * freedom)
            store(work, precision + e * n_effects + d, entry * freedom)

    _multiply(
        work,
        (n_effects, 1),
        work[precision:],
        (n_effects, 1),
        n_effects,
        grads,
        subjects,
        n_effects,
        False,
    )
    for j in range(subjects):
        for d in range(n_effects):
            grad = load(grads, j * n_effects + d)
            store(gradient, j * n_effects + d, grad * -1.0)
            store(gradient, mu + d, load(gradient, mu + d) + grad)
            for k in range(len(loadings)):
                share = grad * (covariates[j, k] * loadings[k, d])
                store(gradient, mu + n_effects + k, load(gradient, mu + n_effects + k) + share)
    for d in range(n_effects):
        inverse_a, rate = exp(load(x, log_a + d) * -1.0), 1 / (scale[d] * scale[d])
        total -= load(x, log_a + d) * (0.5 * n_effects + 1) + inverse_a * rate
        slope = inverse_a * (load(work, precision + d * n_effects + d) * 2.0 + rate)
        store(gradient, log_a + d, slope - (0.5 * n_effects + 1))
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
