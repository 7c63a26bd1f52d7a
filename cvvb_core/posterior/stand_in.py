"""The cheap likelihood on which chains move, and its correction to the exact one.

    log p̃(y_j | α_j) = log p_condensed(y_j | α_j) + α_jᵀ E[∇ log p − ∇ log p_condensed]

The mean is over posterior draws. That linear term takes up most of the error of condensing, so
fewer rows are needed for a given spread of log(p / p̃). The subjects' errors are nearly independent,
so their variances add up to that spread's square. Each subject takes the coarsest rule that keeps
it within an equal share of what the others have left.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import LANES, LOG_ZERO_THRESHOLD, Floats, Ints, Mask
from cvvb_core.likelihood.compiled import Likelihood
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.problem import Problem

# The nodes that are tried before every trial.
_NODES = (5, 6, 8, 10, 12, 16, 24)


@dataclass(frozen=True)
class _Tilted:
    condensed: Likelihood
    tilt: Floats

    def __call__(self, alpha: Floats, gradient: Floats | None = None) -> Floats:
        value = self.condensed(alpha, gradient)
        if gradient is not None:
            gradient += self.tilt.reshape(-1, 1)
        return value + _linear(self.tilt, alpha)


@dataclass(frozen=True)
class StandIn:
    """Each subject's `nodes`, with 0 for every trial, and the (J, D) slope of the linear term."""

    problem: Problem
    nodes: Ints
    tilt: Floats | None = None

    @classmethod
    def fit(cls, problem: Problem, draws: Floats, spread: float, least: int = 0) -> "StandIn":
        """The cheapest with `least` nodes or more whose log(p / p̃) has at most this sd.

        The first `LANES` of the (draw, dim) points give the tilt, and the rest judge it.
        """
        prior = problem.prior
        nodes, tilt = np.zeros(prior.n_subjects, np.int64), np.zeros(prior.split(draws[0])[0].shape)
        if not problem.can_compress:
            return cls(problem, nodes)
        alpha = prior.split(problem.tau_bounds.constrain(draws))[0].reshape(len(draws), -1)
        anchors, judges = (np.ascontiguousarray(x.T) for x in (alpha[:LANES], alpha[LANES:]))

        def measure(likelihood: Likelihood) -> tuple[Floats, Floats]:
            gradient = np.zeros_like(anchors)
            likelihood(anchors, gradient)
            values = np.maximum(likelihood(judges), LOG_ZERO_THRESHOLD)
            return gradient.mean(axis=1).reshape(tilt.shape), values

        (exact_slope, exact), allowed = measure(problem.posterior().likelihood), spread**2
        for count in (n for n in _NODES if n >= least):
            waiting = np.flatnonzero(nodes == 0)
            if not len(waiting):
                break
            slope, values = measure(problem.posterior(count).likelihood)
            slope = exact_slope - slope
            variances = (exact - values - _linear(slope, judges)).var(axis=1)
            served = waiting[_within_share(variances[waiting], allowed)]
            nodes[served], tilt[served] = count, slope[served]
            allowed -= variances[served].sum()
        return cls(problem, nodes, tilt if nodes.any() else None)

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: Mapping[str, Floats]) -> "StandIn":
        """A stored pilot may have one number of `nodes` for all subjects."""
        nodes = arrays["subject_nodes" if "subject_nodes" in arrays else "nodes"]
        return cls(problem, nodes.astype(np.int64), arrays.get("tilt"))

    def arrays(self) -> dict[str, Floats]:
        tilt = {} if self.tilt is None else {"tilt": self.tilt}
        return {"subject_nodes": self.nodes.astype(float)} | tilt

    def posterior(self, only: Ints | None = None) -> Posterior:
        plain = self.problem.posterior(self.nodes, only=only)
        if self.tilt is None:
            return plain
        return Posterior(_Tilted(plain.likelihood, self.tilt), plain.prior, plain.tau_bounds)

    def correction(self, points: Floats) -> Floats:
        """log(p / p̃) at (LANES, dim) points."""
        lanes = np.ascontiguousarray(points.T)
        rough = self.posterior()(lanes, np.empty_like(lanes))
        return self.problem.posterior(precise=True)(lanes) - np.maximum(rough, LOG_ZERO_THRESHOLD)


def _linear(tilt: Floats, alpha: Floats) -> Floats:
    return (tilt[:, None] @ alpha.reshape(*tilt.shape, -1))[:, 0]


def _within_share(variances: Floats, allowed: float) -> Mask:
    """Those that would fit within the sum allowed, if every larger one were cut to their size."""
    ordered = np.sort(variances)
    totals = ordered.cumsum() + ordered * np.arange(len(ordered))[::-1]
    return variances <= ordered[totals < allowed].max(initial=-1)
