"""The posterior of the group's coefficients θ (μ, then slopes), by its mean and covariance.

From posterior draws these are averages of exact conditionals. From variational fits they need a
correction: q ignores the dependence between θ and the subjects, so its covariance for θ is too
small. Each subject's block gives the precision of that subject's likelihood,

    Λ_j = V_j⁻¹ − E_q[−∇² log prior(α_j)],

and integrating α_j out then gives θ the precision Σ_j X_jᵀ (E[Σ] + Λ_j⁻¹)⁻¹ X_j + diag(1 / sd²).
This is the linear response of Giordano, Broderick and Jordan (2018, JMLR 19), with Σ held at its
mean. Each trial is in K − 1 of K training sets, so Λ_j is the folds' sum over K − 1.

With about as many effects as subjects, the posterior lets μ slide towards its prior while Σ grows
to cover the gap, and says little about any one contrast. So the size of a change is read from the
subjects instead: θ̂ = X⁺ α by least squares, whose error is its posterior covariance plus the
sampling error X⁺ (I ⊗ S) X⁺ᵀ, where S is the covariance of the residuals.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from cvvb_core.arrays import Floats
from cvvb_core.posterior.conditionals import coefficients_given, regressors
from cvvb_core.posterior.prior import Prior
from cvvb_core.seeds import stream

# Where people hardly differ, Λ is a small difference of two large terms, and the prior's must be
# good to a percent. Its error falls with the draws times the subjects, so that product is fixed.
_SUBJECT_DRAWS = 20_000
# Pairs of draws from each fold: the least for Λ, and enough for the subjects' average.
_PAIRS = 32
# Noise can make a flat likelihood's Λ negative. In units of Σ⁻¹, and kept well away from −1.
_MIN_PRECISION = -0.3


@dataclass(frozen=True)
class SubjectAverage:
    """θ̂, its error as an estimate of θ, and S."""

    mean: Floats
    covariance: Floats
    spread: Floats

    @classmethod
    def of(cls, prior: Prior, alpha: Floats, error: Floats | None = None) -> "SubjectAverage":
        """From (draw, J, D) effects. `error` is θ̂'s posterior covariance, if not the draws'."""
        fitted = np.einsum("pjd,sjd->sp", _least_squares(prior), alpha)
        residuals = alpha - prior.subject_means(fitted)
        spread = (residuals.mT @ residuals).mean(axis=0) / _freedom(prior)
        error = np.atleast_2d(np.cov(fitted.T)) if error is None else error
        return cls(fitted.mean(axis=0), error + _sampling_error(prior, spread), spread)


@dataclass(frozen=True)
class GroupLevel:
    """θ's posterior mean and covariance, and beside them its estimate from the subjects.

    `conditionals` are θ's means and covariances given each posterior draw, if there are any.
    """

    prior: Prior
    mean: Floats
    covariance: Floats
    average: SubjectAverage
    conditionals: tuple[Floats, Floats] | None = None

    @property
    def freedom(self) -> int:
        """Of the Student's t that stands for the posterior: subjects, less their regressors."""
        return _freedom(self.prior)

    @property
    def is_variational(self) -> bool:
        return self.conditionals is None

    def widened(self, factor: float) -> "GroupLevel":
        """With the errors of its `average` so many times as large."""
        covariance = factor**2 * self.average.covariance
        return replace(self, average=replace(self.average, covariance=covariance))

    @classmethod
    def from_draws(cls, prior: Prior, alpha: Floats, sigma: Floats) -> "GroupLevel":
        means, covariances = coefficients_given(prior, alpha, sigma)
        covariance = covariances.mean(axis=0) + np.cov(means.T)
        average = SubjectAverage.of(prior, alpha)
        return cls(prior, means.mean(axis=0), covariance, average, (means, covariances))

    @classmethod
    def from_folds(cls, prior: Prior, states: Sequence[Mapping[str, Floats]]) -> "GroupLevel":
        """From the fast method's fit to every fold."""
        precisions, sigmas, alphas = zip(
            *(_one_fold(prior, state, fold) for fold, state in enumerate(states)), strict=True
        )
        sigma = np.mean(sigmas, axis=0)
        root = np.linalg.cholesky(sigma)
        values, axes = np.linalg.eigh(root.T @ sum(precisions) @ root / (len(states) - 1))
        values = values.clip(_MIN_PRECISION)
        whitened = axes.mT @ np.linalg.solve(root, regressors(prior))
        information = np.einsum("jdp,jd,jdq->pq", whitened, values / (1 + values), whitened)
        precision = without_negative_part(information) + np.diag(prior.sd**-2.0)
        covariance = np.linalg.inv(precision).astype(float)
        mean = np.mean([state["mu_mean"] for state in states], axis=0)
        error = without_negative_part(covariance - _sampling_error(prior, sigma))
        average = SubjectAverage.of(prior, np.concatenate(alphas), error)
        return cls(prior, mean, covariance, average)


def _freedom(prior: Prior) -> int:
    rank = int(np.linalg.matrix_rank(prior.covariates)) if prior.covariates.size else 0
    return max(prior.n_subjects - 1 - rank, 1)


def _least_squares(prior: Prior) -> Floats:
    """X⁺, as (P, J, D)."""
    each = regressors(prior)
    inverse = np.linalg.pinv(each.reshape(-1, each.shape[2])).astype(float)
    return inverse.reshape(-1, *each.shape[:2])


def _sampling_error(prior: Prior, spread: Floats) -> Floats:
    inverse = _least_squares(prior)
    return np.einsum("pjd,qjd->pq", inverse @ spread, inverse)


def without_negative_part(matrix: Floats) -> Floats:
    values, axes = np.linalg.eigh(matrix)
    return axes * values.clip(0)[..., None, :] @ axes.mT


def _one_fold(
    prior: Prior, state: Mapping[str, Floats], fold: int
) -> tuple[Floats, Floats, Floats]:
    """(J, D, D) precisions of the subjects' likelihoods, E[Σ], and draws of α."""
    rng, pairs = stream("group level", fold), max(_SUBJECT_DRAWS // (2 * prior.n_subjects), _PAIRS)

    def draws(name: str) -> Floats:
        mean = state[f"{name}_mean"]
        chol = state[f"{name}_chol"][..., : mean.shape[-1], : mean.shape[-1]]
        half = np.moveaxis(chol @ rng.standard_normal((*mean.shape, pairs)), -1, 0)
        return mean + np.stack([half, -half], axis=1).reshape(-1, *mean.shape)

    unconstrained, limit = draws("alpha"), state["alpha_limit"]
    alpha = unconstrained - np.logaddexp(0, unconstrained - limit)
    chol = expit(limit - unconstrained).mean(axis=0)[..., None] * state["alpha_chol"]
    residuals = alpha - prior.subject_means(draws("mu"))
    ridge = 4 * np.exp(-draws("log_a"))[:, None] * np.eye(prior.n_effects)
    scatter = residuals.mT @ residuals + ridge
    inverse = np.linalg.inv(scatter)
    pulls = residuals @ inverse
    curvature = np.tensordot(1 - (pulls * residuals).sum(axis=2), inverse, (0, 0))
    curvature -= pulls.transpose(1, 2, 0) @ pulls.transpose(1, 0, 2)
    curvature *= (prior.n_effects + 1 + prior.n_subjects) / len(alpha)
    sigma = scatter.mean(axis=0) / prior.n_subjects
    return np.linalg.inv(chol @ chol.mT) - curvature, sigma, alpha[: 2 * _PAIRS]
