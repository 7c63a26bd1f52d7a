"""Importance sampling of held-out likelihoods L, in the coordinates z in which q is a unit normal.

    E_q L ≈ mean_s L(z_s) φ(z_s) / g(z_s),    z_s ~ g

If log L(z) = bᵀz − zᵀHz / 2, the best g is N((I + H)⁻¹ b, (I + H)⁻¹). b and H come from regressing
∇ log L on draws from q. g is an equal mixture of such normals with different centres, weighted as
a whole (Owen and Zhou, 2000, Journal of the American Statistical Association 95).
"""

import math
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import Floats, Mask, log_mean_exp
from cvvb_core.crossval.held_out import HeldOut
from cvvb_core.vi.block_gaussian import Marginals

# All were tuned on the lexical, Rae and Forstmann data, for the least variance.
# Limits on H's eigenvalues. A proposal much narrower than q would have wild weights.
_CURVATURES = (-0.3, 0.5)
# A gradient counts at most this many times as much as the median one.
_OUTLIER = 3
# The regression's ridge, per effect: some models have more effects than there are pairs of draws.
_RIDGE = 0.2
# A centre is at most this far beyond a typical draw from q, in standard deviations.
_REACH = 2
# A centre moves half way to its weighted mean at this many effective draws per effect.
_HALF_TRUST = 0.25


def antithetic(rng: np.random.Generator, subjects: int, n_effects: int, draws: int) -> Floats:
    half = rng.standard_normal((subjects, n_effects, draws // 2))
    return np.concatenate([half, -half], axis=2)


@dataclass(frozen=True)
class Proposal:
    """For each subject, an equal mixture of normals with one covariance.

    `centres` is (subject, component, D), and `root` is the covariance's (subject, D, D) root.
    """

    centres: Floats
    root: Floats

    @classmethod
    def fit(cls, noise: Floats, grad: Floats, components: int) -> "Proposal":
        """q times the quadratic log-likelihood that best explains its gradients at draws from q."""
        n_effects = noise.shape[1]
        lengths = np.linalg.norm(grad, axis=1, keepdims=True)
        longest = _OUTLIER * np.median(lengths, axis=2, keepdims=True) + 1e-300
        grad = grad * (longest / np.maximum(lengths, longest))
        slopes = np.linalg.solve(
            noise @ noise.mT + _RIDGE * n_effects * np.eye(n_effects), noise @ grad.mT
        )
        curvatures, axes = np.linalg.eigh(-(slopes + slopes.mT) / 2)
        root = axes / np.sqrt(1 + curvatures.clip(*_CURVATURES))[:, None]
        shift = grad.mean(axis=2)[:, None] @ root @ root.mT
        # Where the likelihood falls steeply, the gradient says little about how far to go.
        reach = _REACH + math.sqrt(n_effects)
        shift *= reach / np.maximum(np.linalg.norm(shift, axis=2, keepdims=True), reach)
        return cls(np.repeat(shift, components, axis=1), root)

    def only(self, chosen: Mask) -> "Proposal":
        return Proposal(self.centres[chosen], self.root[chosen])


class Sample:
    """Weighted draws from a proposal. `terms` are the logs of the subjects' mean likelihoods."""

    def __init__(self, held: HeldOut, proposal: Proposal, draws: int, rng: np.random.Generator):
        subjects, components, n_effects = proposal.centres.shape
        self._centres = proposal.centres
        centres = np.linalg.solve(proposal.root, proposal.centres.mT)
        unit = antithetic(rng, subjects, n_effects, draws) + np.tile(centres, draws // components)
        self._noise = proposal.root @ unit
        ratios = centres.mT @ unit - 0.5 * (centres**2).sum(axis=1)[..., None]
        log_ratio = log_mean_exp(ratios, axis=1)
        self._shares = np.exp(ratios - log_ratio[:, None]) / components
        log_ratio += 0.5 * (self._noise**2 - unit**2).sum(axis=1)
        log_ratio -= np.linalg.slogdet(proposal.root)[1][:, None]
        value = held.value(self._noise)
        self.terms = log_mean_exp(value - log_ratio)
        self._weights = np.exp(value - log_ratio - self.terms[:, None]) / draws

    def variance(self) -> Floats:
        subjects, components, _ = self._centres.shape
        pairs = self._weights.reshape(subjects, 2, -1, components).sum(axis=1)
        return pairs.var(axis=1, ddof=1).sum(axis=1) * pairs.shape[1]

    def better_centres(self) -> Floats:
        """Each component's weighted mean, trusted as far as its effective draws allow."""
        weights = self._shares * self._weights[:, None] + 1e-300
        weights /= weights.sum(axis=2, keepdims=True)
        trust = 1 / (1 + _HALF_TRUST * self._centres.shape[2] * (weights**2).sum(2, keepdims=True))
        return self._centres + trust * (weights @ self._noise.mT - self._centres)

    def gap(self, q: Marginals, halves: tuple[Marginals, Marginals], chosen: Mask) -> Floats:
        """To first order, how each subject's term differs between the halves."""
        first, second = halves
        moved = np.concatenate([second.chol - first.chol, (second.mean - first.mean)[..., None]], 2)
        whitened = np.linalg.solve(q.chol[chosen], moved[chosen])
        weighted = self._noise * self._weights[:, None]
        spread = weighted @ self._noise.mT - np.eye(weighted.shape[1])
        by_scale = (whitened[..., :-1] * spread).sum(axis=(1, 2))
        return by_scale + (whitened[..., -1] * weighted.sum(axis=2)).sum(axis=1)
