"""Cheap stand-ins for a posterior near q, each checked against every trial.

Let e(u) be the gradient of the log posterior less that of its condensed version, whitened by q.
Over draws from q, the mean of e is how far condensing would move q's mean, in standard deviations,
and the spread of e is the relative error in q's precision.

A `StandIn` cancels the first with a linear term, as variance-reduced gradients do with an anchor
(Johnson and Zhang, 2013, "Accelerating stochastic gradient descent using predictive variance
reduction"):

    log p̃(u) = log p_condensed(u) + constant + uᵀ E_anchor[∇ log p − ∇ log p_condensed]

So only the spread has to be small, which far fewer rows achieve. The anchor follows q.
A family's rough densities, if it has any, are corrected and checked in the same way.
"""

import math
from collections.abc import Callable

import numpy as np

from cvvb_core.arrays import Floats, Ints, lane_rows
from cvvb_core.likelihood.condensing import Shape
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.problem import Problem
from cvvb_core.vi.block_gaussian import BlockGaussian
from cvvb_core.vi.optimiser import Tilt, antithetic_noise

# Gauss nodes per cell, which each subject tries in turn before it takes every trial, which is 0.
# Each step cuts the error at least threefold.
_NODES = (7, 10, 14, 24)
_FINER = np.array([next((m for m in _NODES if m > n), 0) for n in range(max(_NODES) + 1)])
# Tuned on the lexical, Rae and Forstmann data, so that condensing adds little to a score's error.
# The spread of e that a subject may have, by nodes: more where a finer rule would cost much.
_SPREADS = 0.03 * np.clip(np.append(np.inf, np.arange(1, len(_FINER))) / 5, 1, 3)
# How far that spread may move a subject's fit, in standard deviations, before q is anchored again.
_SHIFT = 0.007
# The least nodes to explore with. Tuned on the lexical, Rae and example data: with fewer, heavy
# rows add optima of their own.
_LEAST_NODES, _SHOULDER_NODES, _RUGGED_NODES = 5, 10, 14


def first_nodes(problem: Problem) -> int:
    """Enough to explore with. Tuned: a rule's error grows with the trials that it stands for."""
    if problem.design.is_rugged:
        return _RUGGED_NODES
    if Shape.of(problem.design).shoulder:
        return _SHOULDER_NODES
    strata = len(np.unique(problem.cells.stratum))
    typical = problem.cells.count.sum() / max(strata, 1)
    return int(np.clip(math.ceil(math.sqrt(typical) / 2.5), _LEAST_NODES, _RUGGED_NODES))


class StandIn:
    """`posterior` plus `tilt` stands for the problem's posterior. `effort` divides the errors."""

    def __init__(self, problem: Problem, rng: np.random.Generator, effort: float) -> None:
        self._problem, self._rng, self._effort = problem, rng, max(effort, 1)
        self._nodes = np.full(problem.prior.n_subjects, first_nodes(problem))
        self._source, *self._finer = problem.versions()
        self.posterior = self._source.posterior(self._nodes)
        self.tilt = Tilt.none(problem.prior.dim)
        self._anchor: BlockGaussian | None = None
        self._spread = np.zeros(len(self._nodes))

    def follow(self, q: BlockGaussian) -> None:
        """Anchor at q, unless the last anchor is near enough."""
        if not self._problem.can_compress:
            return
        if self._anchor is not None:
            moved = np.sqrt(q.distances(self._anchor.mean)[:-2] / self._problem.prior.n_effects)
            if (moved * self._spread).max() < _SHIFT / math.sqrt(self._effort):
                return
        check = _Check(self._problem, q, self._rng)
        while not self._refine(check) and self._finer:
            # No rule makes up for a rough density.
            self._source, self._nodes[:] = self._finer.pop(0), first_nodes(self._problem)
            self.posterior = self._source.posterior(self._nodes)
        slope = check.gradient_gap.mean(axis=1)
        self._anchor, self.tilt = q, Tilt(check.value_gap - slope @ q.mean, slope)

    def _refine(self, check: "_Check") -> bool:
        tolerances = _SPREADS / self._effort
        self._nodes, self.posterior, self._spread = check.refine(
            self._source, self._nodes, self.posterior, lambda e: e.var(axis=1), tolerances
        )
        return bool((self._spread < tolerances[self._nodes]).all())


def compressed_posterior(
    problem: Problem, q: BlockGaussian, rng: np.random.Generator, tolerance: float
) -> tuple[Posterior, float]:
    """The cheapest untilted stand-in that would move no block of q by more than the tolerance.

    Also gives what using every trial would add to the ELBO.
    """
    if not problem.can_compress:
        return problem.posterior(), 0.0

    def squared_shift(errors: Floats) -> Floats:
        return np.sort(errors, axis=1)[:, 4:-4].mean(axis=1) ** 2

    check = _Check(problem, q, rng)
    tolerances = np.full(len(_FINER), tolerance)
    nodes = _FINER[np.full(problem.prior.n_subjects, first_nodes(problem) + 1)]
    posterior = check.refine(problem, nodes, problem.posterior(nodes), squared_shift, tolerances)[1]
    return posterior, check.value_gap


class _Check:
    """The posterior of every trial, at one batch of draws. The gaps are to the last stand-in."""

    def __init__(self, problem: Problem, q: BlockGaussian, rng: np.random.Generator) -> None:
        self._problem, self._q = problem, q
        noise, self._points, self._gradient, self.gradient_gap = (
            lane_rows(len(q.mean)) for _ in range(4)
        )
        antithetic_noise(rng, noise)
        q.transform(noise, self._points)
        self._value, self.value_gap = problem.posterior()(self._points, self._gradient), 0.0

    def refine(
        self,
        source: Problem,
        nodes: Ints,
        posterior: Posterior,
        squares: Callable[[Floats], Floats],
        tolerances: Floats,
    ) -> tuple[Ints, Posterior, Floats]:
        """Raises each subject's nodes until the RMS of `squares(e)`, also given, is tolerable.

        `posterior` is that of `source` with `nodes`, and `tolerances` are by nodes.
        """
        n_effects = self._problem.prior.n_effects
        while True:
            self.value_gap = float(
                np.mean(self._value - posterior(self._points, self.gradient_gap))
            )
            np.subtract(self._gradient, self.gradient_gap, out=self.gradient_gap)
            whitened = self.gradient_gap.copy()
            self._q.whiten(whitened)
            each = squares(whitened[: len(nodes) * n_effects]).reshape(-1, n_effects)
            errors = np.sqrt(each.mean(axis=1))
            coarse = ~(errors < tolerances[nodes]) & (nodes > 0)
            if not coarse.any():
                return nodes, posterior, errors
            nodes = np.where(coarse, _FINER[nodes], nodes)
            posterior = source.posterior(nodes)
