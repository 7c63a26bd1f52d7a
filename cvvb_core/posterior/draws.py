"""Posterior draws, whichever method made them."""

from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import Floats
from cvvb_core.posterior.problem import Problem


@dataclass(frozen=True)
class Draws:
    """Arrays lead with (chain, draw); then come (P,), (D, D) and (J, D), all on the link scale."""

    mu: Floats
    sigma: Floats
    alpha: Floats

    @classmethod
    def from_points(
        cls, problem: Problem, unconstrained: Floats, rng: np.random.Generator
    ) -> "Draws":
        """From (chain, draw, dim) points of the collapsed posterior; Σ is drawn given them."""
        points = problem.tau_bounds.constrain(unconstrained)
        alpha, mu, _ = problem.prior.split(points)
        sigma = np.stack([problem.prior.draw_sigma(chain, rng) for chain in points])
        return cls(mu, sigma, alpha)
