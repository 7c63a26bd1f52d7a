"""Exact conditionals of the group level, given the subjects' effects α.

With X_j the map from coefficients θ to subject j's prior mean, and θ ~ N(m, diag(sd²)):

    θ | α, Σ ~ N(C (Σ_j X_jᵀ Σ⁻¹ α_j + m / sd²), C)      C⁻¹ = Σ_j X_jᵀ Σ⁻¹ X_j + diag(1 / sd²)
    1 / a_d | Σ ~ Gamma((D + 2) / 2, rate 2 (Σ⁻¹)_dd + 1 / scale_d²)

(Huang and Wand, 2013, Bayesian Analysis 8.) `Prior.draw_sigma` is the third.
"""

import numpy as np

from cvvb_core.arrays import Floats
from cvvb_core.posterior.prior import Prior


def regressors(prior: Prior) -> Floats:
    """X, as (J, D, P)."""
    identity = np.tile(np.eye(prior.n_effects), (prior.n_subjects, 1, 1))
    return np.concatenate([identity, prior.covariates[:, None] * prior.loadings.T], axis=2)


def coefficients_given(prior: Prior, alpha: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """(draw, P) means and (draw, P, P) covariances, from (draw, J, D) and (draw, D, D)."""
    # X_j's column p is covariates[j, p] × loadings[p], with μ as a slope on a constant.
    covariates = np.hstack([np.ones((prior.n_subjects, prior.n_effects)), prior.covariates])
    loadings = np.vstack([np.eye(prior.n_effects), prior.loadings])
    weighted = loadings @ np.linalg.inv(sigma)
    precision = weighted @ loadings.T * (covariates.T @ covariates) + np.diag(prior.sd**-2.0)
    pull = (weighted * (covariates.T @ alpha)).sum(axis=2) + prior.mean / prior.sd**2
    covariance = np.linalg.inv(precision)
    return (covariance @ pull[..., None])[..., 0], covariance


def draw_group_level(prior: Prior, alpha: Floats, sweeps: int, rng: np.random.Generator) -> Floats:
    """(draw, dim) points that complete each (J, D) draw of α, by a Gibbs chain of its own."""
    draws = len(alpha)
    slopes = np.zeros((draws, len(prior.loadings)))
    group = [alpha.mean(axis=1), slopes, -np.log(alpha.var(axis=1) / 4 + 1e-4)]
    for _ in range(sweeps):
        sigma = prior.draw_sigma(np.hstack([alpha.reshape(draws, -1), *group]), rng)
        mean, covariance = coefficients_given(prior, alpha, sigma)
        noise = rng.standard_normal((*mean.shape, 1))
        rate = 2 * np.diagonal(np.linalg.inv(sigma), axis1=1, axis2=2) + prior.scale**-2.0
        group = [
            mean + (np.linalg.cholesky(covariance) @ noise)[..., 0],
            -np.log(rng.gamma(prior.n_effects / 2 + 1, 1 / rate)),
        ]
    return np.hstack([alpha.reshape(draws, -1), *group])
