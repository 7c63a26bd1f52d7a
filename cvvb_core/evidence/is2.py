"""Importance sampling squared (Tran, Scharth, Gunawan, Kohn, Brown and Hawkins, 2021).

The outer level draws the group parameters θ = (μ, Σ); the inner level estimates p(y | θ) without
bias, subject by subject. No fixed density fits θ in D + D(D + 1)/2 dimensions, so the outer draws
come from annealing on the model in which sites replace the likelihoods. That model's p̃(y | θ) has
a closed form, and a draw's weight is its annealing weight times p̂(y | θ) / p̃(y | θ).
"""

import math
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import LANES, Floats, log_mean_exp
from cvvb_core.evidence.annealing import Path, anneal
from cvvb_core.evidence.sites import Sites
from cvvb_core.likelihood import Likelihood
from cvvb_core.limits import Limits
from cvvb_core.posterior import Posterior
from cvvb_core.prior import Prior

# The inner proposal: a t on the sites' conditional, and one draw per lane group from N(μ, Σ).
_FREEDOM = 10
_DEFENSIVE = 1 / LANES


@dataclass(frozen=True)
class IS2:
    """`rough` weighs the inner draws; `exact` corrects for it, at one draw per subject."""

    prior: Prior
    sites: Sites
    rough: Likelihood
    exact: Likelihood

    def surrogate(self) -> Posterior:
        return Posterior(self.sites, self.prior, Limits.none())

    def log_weights(self, path: Path, particles: int, rng: np.random.Generator) -> Floats:
        """`LANES` independent weights, each with the marginal likelihood as its expectation."""
        points, outer = anneal(self.surrogate(), path, rng)
        mu, sigma = self.prior.split(points.T)[1], self.prior.draw_sigma(points.T, rng)
        return outer + self.log_ratios(mu, sigma, particles, rng)[0]

    def log_ratios(
        self, mu: Floats, sigma: Floats, particles: int, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        """log p̂(y | θ) − log p̃(y | θ) for `LANES` values of θ, and the typical variance of it."""
        ratios, variances = np.empty(LANES), np.empty(LANES)
        chosen, subjects = np.empty((*self.sites.centre.shape, LANES)), self.prior.n_subjects
        for i, means in enumerate(self.prior.subject_means(mu)):
            alpha, log_correction = self._propose(means, sigma[i], particles, rng)
            flat = alpha.reshape(-1, particles)
            rough = np.nan_to_num(self.rough(flat), nan=-1e30, posinf=-1e30, neginf=-1e30)
            log_weights = rough - self.sites(flat) + log_correction
            estimates = log_mean_exp(log_weights)
            variances[i] = np.exp(log_weights - estimates[:, None]).var(axis=1).sum() / particles
            # exact / rough at a draw chosen by weight makes the estimate unbiased for `exact`.
            pick = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1)
            chosen[..., i] = alpha[np.arange(subjects), :, pick]
            ratios[i] = estimates.sum() - np.maximum(rough[np.arange(subjects), pick], -1e20).sum()
        return ratios + self.exact(chosen.reshape(-1, LANES)).sum(axis=0), np.median(variances)

    def _propose(
        self, means: Floats, sigma: Floats, particles: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """(J, D, particles) draws, and the log of the sites' conditional over their proposal."""
        sites, (subjects, size) = self.sites, means.shape
        sigma_root = np.linalg.cholesky(sigma)
        sigma_whiten = np.linalg.inv(sigma_root)
        precision = sigma_whiten.T @ sigma_whiten
        whiten = np.linalg.cholesky(sites.curvature + precision).mT
        root = np.linalg.inv(whiten)
        pull = (sites.slope + (means - sites.centre) @ precision)[..., None]
        centre = sites.centre[..., None] + root @ (root.mT @ pull)

        noise, safe = rng.standard_normal((subjects, size, particles)), int(particles * _DEFENSIVE)
        stretch = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (subjects, 1, particles)))
        alpha = centre + root @ (noise * stretch)
        alpha[..., :safe] = means[..., None] + sigma_root @ noise[..., :safe]

        distance = ((whiten @ (alpha - centre)) ** 2).sum(axis=1)
        log_volume = np.log(np.einsum("jdd->jd", whiten)).sum(axis=1, keepdims=True)
        # All three densities leave out the same power of 2π.
        log_t = math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2)
        log_t -= size / 2 * math.log(_FREEDOM / 2)
        fitted = log_t + log_volume - (_FREEDOM + size) / 2 * np.log1p(distance / _FREEDOM)
        group = -0.5 * ((sigma_whiten @ (alpha - means[..., None])) ** 2).sum(axis=1)
        group -= np.log(np.diag(sigma_root)).sum()
        proposal = np.logaddexp(math.log1p(-_DEFENSIVE) + fitted, math.log(_DEFENSIVE) + group)
        return alpha, log_volume - 0.5 * distance - proposal
