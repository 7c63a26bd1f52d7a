"""Importance sampling squared (Tran, Scharth, Gunawan, Kohn, Brown and Hawkins, 2021).

The outer level draws the group parameters θ = (μ, Σ); the inner level integrates out the effects
by importance sampling, subject by subject. No fixed density fits θ in D + D(D + 1)/2 dimensions,
so the outer draws come from annealing on the surrogate, in which sites replace the likelihoods.
A draw's weight is its annealing weight times p̂(y | θ) / p̃(y | θ), both estimated from the same
particles. One particle is the annealed draw's own effects, which keeps that ratio unbiased, as
in conditional importance sampling.
"""

from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import LANES, LOG_ZERO, LOG_ZERO_THRESHOLD, Floats, log_mean_exp
from cvvb_core.evidence.ais import Path, anneal
from cvvb_core.evidence.surrogate import Sites, Surrogate
from cvvb_core.likelihood.compiled import Likelihood
from cvvb_core.posterior.prior import Prior
from cvvb_core.posterior.tau_bounds import TauBounds

# The inner proposal is a t with these degrees of freedom.
_FREEDOM = 10


@dataclass(frozen=True)
class IS2:
    """`rough` weighs the particles; `exact` corrects for it, at one particle per subject."""

    prior: Prior
    tau_bounds: TauBounds
    sites: Sites
    rough: Likelihood
    exact: Likelihood

    def surrogate(self) -> Surrogate:
        return Surrogate(self.sites, self.prior, self.tau_bounds)

    def log_weights(self, path: Path, particles: int, rng: np.random.Generator) -> Floats:
        """`LANES` independent weights, each with the marginal likelihood as its expectation."""
        points, outer = anneal(self.surrogate(), path, rng)
        return outer + self.log_ratios(points.T, particles, rng)[0]

    def log_ratios(
        self, unconstrained: Floats, particles: int, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        """log p̂(y | θ) − log p̃(y | θ) at (LANES, dim) points, and its typical inner variance."""
        own, mu, _ = self.prior.split(unconstrained)
        sigma = self.prior.draw_sigma(self.tau_bounds.constrain(unconstrained), rng)
        ratios, variances = np.empty(LANES), np.empty(LANES)
        chosen, subjects = np.empty((*own.shape[1:], LANES)), np.arange(own.shape[1])
        for i, means in enumerate(self.prior.subject_means(mu)):
            u, alpha, log_base = self._particles(own[i], means, sigma[i], particles, rng)
            rough = self.rough(alpha.reshape(-1, particles))
            rough[~np.isfinite(rough)] = LOG_ZERO
            log_weights = log_base + np.stack([rough, self.sites(u)])
            estimates = log_mean_exp(log_weights)
            weights = np.exp(log_weights - estimates[..., None])
            variances[i] = (weights[0] - weights[1]).var(axis=1).sum() / particles
            # exact / rough at a particle chosen by weight makes the estimate unbiased for `exact`.
            pick = (log_weights[0] + rng.gumbel(size=rough.shape)).argmax(axis=1)
            chosen[..., i] = alpha[subjects, :, pick]
            ratios[i] = (
                estimates[0] - estimates[1] - rough[subjects, pick].clip(LOG_ZERO_THRESHOLD)
            ).sum()
        return ratios + self.exact(chosen.reshape(-1, LANES)).sum(axis=0), np.median(variances)

    def _particles(
        self, own: Floats, means: Floats, sigma: Floats, particles: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """(J, D, particles) values of u and of α, and log(prior / proposal) up to a constant."""
        sites, (subjects, n_effects) = self.sites, means.shape
        precision = np.linalg.inv(sigma)
        # The proposal is the sites times the prior, with α linear in u about the sites' centre.
        at_centre = self.tau_bounds.constrain(sites.centre.ravel()).reshape(means.shape)
        gain = np.exp(at_centre - sites.centre)
        curvature = sites.curvature + gain[:, None] * precision * gain[..., None]
        curvature += (gain * (1 - gain))[:, None] * np.eye(n_effects)
        grad = sites.slope + gain * ((means - at_centre) @ precision) - (1 - gain)
        whiten = np.linalg.cholesky(curvature).mT
        root = np.linalg.inv(whiten)
        centre = sites.centre[..., None] + root @ (root.mT @ grad[..., None])

        noise = rng.standard_normal((subjects, n_effects, particles))
        noise *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (subjects, 1, particles)))
        noise[..., :1] = whiten @ (own[..., None] - centre)
        u = centre + root @ noise
        alpha = np.ascontiguousarray(self.tau_bounds.constrain(u.reshape(-1, particles).T).T)
        alpha = alpha.reshape(u.shape)
        residuals = alpha - means[..., None]
        # The sum of α − u is the log Jacobian.
        log_prior = (alpha - u - 0.5 * residuals * (precision @ residuals)).sum(axis=1)
        log_proposal = -(_FREEDOM + n_effects) / 2 * np.log1p((noise**2).sum(axis=1) / _FREEDOM)
        return u, alpha, log_prior - log_proposal
