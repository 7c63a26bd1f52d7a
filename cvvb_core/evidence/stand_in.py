"""The cheap likelihood on which both estimators move, and its correction to the exact one.

    log p̃(y | α) = log p_condensed(y | α) + αᵀ E[∇ log p − ∇ log p_condensed]

The mean is over posterior draws. That linear term takes up most of the error of condensing, so
fewer rows are needed for a given spread of log(p / p̃), which is added to every log weight.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import LANES, LOG_ZERO_THRESHOLD, Floats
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
        return value + (self.tilt[:, None] @ alpha.reshape(*self.tilt.shape, -1))[:, 0]


@dataclass(frozen=True)
class StandIn:
    """0 `nodes` is every trial. `tilt` is the (J, D) slope of the linear term, if there is one."""

    problem: Problem
    nodes: int
    tilt: Floats | None = None

    @classmethod
    def fit(cls, problem: Problem, draws: Floats, spread: float) -> "StandIn":
        """The cheapest whose log(p / p̃) has at most this sd.

        The first of the (draw, dim) points give the tilt, and the last judge it.
        """
        if not problem.can_compress:
            return cls(problem, 0)
        prior = problem.prior
        alpha = prior.split(problem.tau_bounds.constrain(draws[:LANES]))[0]
        alpha = np.ascontiguousarray(alpha.reshape(LANES, -1).T)

        def mean_gradient(posterior: Posterior) -> Floats:
            gradient = np.zeros_like(alpha)
            posterior.likelihood(alpha, gradient)
            return gradient.mean(axis=1).reshape(prior.n_subjects, prior.n_effects)

        exact = mean_gradient(problem.posterior())
        for nodes in _NODES:
            found = cls(problem, nodes, exact - mean_gradient(problem.posterior(nodes)))
            if found.correction(draws[-LANES:]).std() <= spread:
                return found
        return cls(problem, 0)

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: Mapping[str, Floats]) -> "StandIn":
        return cls(problem, int(arrays["nodes"][0]), arrays.get("tilt"))

    def arrays(self) -> dict[str, Floats]:
        tilt = {} if self.tilt is None else {"tilt": self.tilt}
        return {"nodes": np.array([float(self.nodes)])} | tilt

    def posterior(self) -> Posterior:
        plain = self.problem.posterior(self.nodes)
        if self.tilt is None:
            return plain
        return Posterior(_Tilted(plain.likelihood, self.tilt), plain.prior, plain.tau_bounds)

    def correction(self, points: Floats) -> Floats:
        """log(p / p̃) at (LANES, dim) points."""
        lanes = np.ascontiguousarray(points.T)
        rough = self.posterior()(lanes, np.empty_like(lanes))
        return self.problem.posterior(precise=True)(lanes) - np.maximum(rough, LOG_ZERO_THRESHOLD)
