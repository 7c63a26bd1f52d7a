"""The cheap likelihood that fits and chains move on, and the two rules that choose its rows.

    log p̃(x) = log p_condensed(x) + constant + xᵀ E[∇ log p − ∇ log p_condensed]

The linear term is a control variate, as in variance-reduced gradients (Johnson and Zhang, 2013,
"Accelerating stochastic gradient descent using predictive variance reduction"). It takes up most
of the error of condensing, so only the rest has to be small, which far fewer rows achieve.

`for_draws` limits the sd of log(p / p̃), which is what weights and accepting a move depend on. The
subjects' errors are nearly independent, so their variances add. Each takes the coarsest rule that
keeps it within an equal share of what the others have left.

`for_gradients` limits the spread of each subject's whitened error in the gradient, which is the
relative error in a variational fit's precision.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvvb_core.arrays import LANES, LOG_ZERO_THRESHOLD, Floats, Ints, Mask, lane_rows
from cvvb_core.likelihood.base import Likelihood
from cvvb_core.likelihood.condensing import Shape
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.problem import Problem
from cvvb_core.simd.numba_cache import compiled
from cvvb_core.simd.numba_lanes import load, store

# Gauss nodes per cell, which each subject tries in turn before it takes every trial, which is 0:
# for draws, and for gradients, where each step cuts the error at least threefold.
_DRAW_NODES, _GRADIENT_NODES = (3, 4, 5, 6, 8, 10, 12, 16, 24), (5, 7, 10, 14, 24)
_FINER = np.array([next((m for m in _GRADIENT_NODES if m > n), 0) for n in range(25)])
# Tuned on the lexical, Rae and Forstmann data, so that condensing adds little to a score's error.
# The spread that a subject's gradient may have, by nodes: more where a finer rule would cost much.
_SPREADS = 0.03 * np.clip(np.append(np.inf, np.arange(1, len(_FINER))) / 5, 1, 3)
# The least nodes to explore with. Tuned on the lexical, Rae and example data: with fewer, heavy
# rows add optima of their own.
_LEAST_NODES, _SHOULDER_NODES, _MULTIMODAL_NODES = 5, 10, 14
# Covariates cut a cell into four bins or more, so fewer do: to explore with, and less for draws.
_BINNED_NODES, _SPARED_BY_BINS = 4, 2


class ControlVariate(NamedTuple):
    """The linear term, as a function of a whole point."""

    constant: float
    slope: Floats

    @classmethod
    def none(cls, dim: int) -> "ControlVariate":
        return cls(0.0, np.zeros(dim))


@dataclass(frozen=True)
class Condensed:
    """Each subject's `nodes`, with 0 for every trial.

    A (J, D) `slope` puts the linear term inside each subject's likelihood, as a function of α.
    `version` picks the density among the problem's `versions`, of which the last is exact.
    """

    problem: Problem
    nodes: Ints
    slope: Floats | None = None
    version: int = -1

    @classmethod
    def whole(cls, problem: Problem) -> "Condensed":
        return cls(problem, np.zeros(problem.prior.n_subjects, np.int64))

    @classmethod
    def coarsest(cls, problem: Problem) -> "Condensed":
        return cls(problem, np.full(problem.prior.n_subjects, first_nodes(problem)))

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: Mapping[str, Floats]) -> "Condensed":
        """A stored pilot may have one number of `nodes` for all subjects."""
        nodes = arrays["subject_nodes" if "subject_nodes" in arrays else "nodes"]
        version = int(arrays["version"][0]) if "version" in arrays else -1
        return cls(problem, nodes.astype(np.int64), arrays.get("tilt"), version)

    def arrays(self) -> dict[str, Floats]:
        slope = {} if self.slope is None else {"tilt": self.slope}
        version = {} if self.version < 0 else {"version": np.array([float(self.version)])}
        return {"subject_nodes": self.nodes.astype(float)} | slope | version

    @cached_property
    def work(self) -> Floats:
        """Each subject's cost for one draw, in the units of `Family.cost`."""
        design, cells = self.problem.design, self.problem.condensed(self.nodes)
        responses, subject = len(design.trials.response.levels), design.trials.subject.codes
        cost = design.model.family.cost(design.constants, responses, self.version >= 0)
        by_cell = cost.cell + cost.density * np.diff(cells.offsets)
        return np.bincount(subject[cells.example], by_cell, len(self.nodes)).astype(float)

    @cached_property
    def posterior(self) -> Posterior:
        return self.only(None)

    def only(self, subjects: Ints | None) -> Posterior:
        """A posterior in which only these subjects' likelihoods are right."""
        plain = self.problem.versions()[self.version].posterior(self.nodes, only=subjects)
        if self.slope is None:
            return plain
        return Posterior(_Corrected(plain.likelihood, self.slope), plain.prior, plain.tau_bounds)

    def correction(self, points: Floats) -> Floats:
        """log(p / p̃) at (LANES, dim) points."""
        lanes = np.ascontiguousarray(points.T)
        rough = self.posterior(lanes, np.empty_like(lanes))
        return self.problem.posterior(precise=True)(lanes) - np.maximum(rough, LOG_ZERO_THRESHOLD)


@dataclass(frozen=True)
class _Corrected(Likelihood):
    condensed: Likelihood
    slope: Floats

    def __call__(self, alpha: Floats, gradient: Floats | None = None) -> Floats:
        value = self.condensed(alpha, gradient)
        _add_linear(self.slope, alpha, value, np.empty((0, 0)) if gradient is None else gradient)
        return value


def first_nodes(problem: Problem) -> int:
    """Enough to explore with. Tuned: a rule's error grows with the trials that it stands for."""
    if problem.design.is_multimodal:
        return _MULTIMODAL_NODES
    if Shape.of(problem.design).shoulder:
        return _SHOULDER_NODES
    strata = len(np.unique(problem.cells.stratum))
    typical = problem.cells.count.sum() / max(strata, 1)
    least = _BINNED_NODES if problem.cells.covariates.shape[1] else _LEAST_NODES
    return int(np.clip(math.ceil(math.sqrt(typical) / 2.5), least, _MULTIMODAL_NODES))


def for_draws(
    problem: Problem, draws: Floats, spread: float, least: int = _LEAST_NODES
) -> Condensed:
    """The cheapest with `least` nodes or more whose log(p / p̃) has at most this sd.

    The first `LANES` of the (draw, dim) points give the slope, and the rest check it.
    """
    if not problem.can_compress:
        return Condensed.whole(problem)
    least -= _SPARED_BY_BINS if problem.cells.covariates.shape[1] else 0
    alpha = problem.prior.split(problem.tau_bounds.constrain(draws))[0]
    effects = np.ascontiguousarray(alpha.reshape(len(alpha), -1).T)
    check_draws = alpha[LANES:].transpose(1, 2, 0)

    def measure(likelihood: Likelihood) -> tuple[Floats, Floats]:
        # All with the gradient, so that no second kernel has to be compiled.
        gradient = np.zeros_like(effects)
        values = np.maximum(likelihood(effects, gradient)[:, LANES:], LOG_ZERO_THRESHOLD)
        return gradient[:, :LANES].mean(axis=1).reshape(alpha[0].shape), values

    exact_slope, exact = measure(problem.posterior().likelihood)
    for version, source in enumerate(problem.versions()):
        nodes, slopes = np.zeros(len(exact), np.int64), np.zeros_like(exact_slope)
        waiting, allowed = np.arange(len(exact)), spread**2
        # On every trial the exact density has no error, but a rough one must still be checked.
        for count in [n for n in _DRAW_NODES if n >= least] + ([] if source is problem else [0]):
            slope, values = measure(source.posterior(count, only=waiting).likelihood)
            slope = exact_slope - slope
            variances = (exact - values - (slope[:, None] @ check_draws)[:, 0]).var(axis=1)
            served = waiting[_within_share(variances[waiting], allowed)]
            nodes[served], slopes[served] = count, slope[served]
            allowed -= variances[served].sum()
            if not len(waiting := np.setdiff1d(waiting, served)):
                break
        if source is not problem and not len(waiting):
            return Condensed(problem, nodes, slopes, version)
    return Condensed(problem, nodes, slopes if nodes.any() else None)


class Gaps(NamedTuple):
    """The exact posterior less a condensed one: the mean in value and gradient, over some points.

    `spreads` are each subject's, and `tolerable` says whether all are within their limits.
    """

    value: float
    gradient: Floats
    spreads: Floats
    tolerable: bool


def for_gradients(
    start: Condensed,
    points: Floats,
    exact: tuple[Floats, Floats],
    whiten: Callable[[Floats], None],
    effort: float,
) -> tuple[Condensed, Gaps]:
    """`start`, with more nodes for each subject until its spread is tolerable.

    `exact` is the value and gradient at the (dim, LANES) points. `effort` divides the limits.
    """
    condensed, prior, limits = start, start.problem.prior, _SPREADS / effort
    gap = lane_rows(len(points))
    while True:
        value = float(np.mean(exact[0] - condensed.posterior(points, gap)))
        np.subtract(exact[1], gap, out=gap)
        whitened, nodes = gap.copy(), condensed.nodes
        whiten(whitened)
        spreads = np.sqrt(prior.layout.sums_by_subject(whitened.var(axis=1)) / prior.n_effects)
        tolerable = spreads < limits[nodes]
        coarse = ~tolerable & (nodes > 0)
        if not coarse.any():
            return condensed, Gaps(value, gap.mean(axis=1), spreads, bool(tolerable.all()))
        condensed = replace(condensed, nodes=np.where(coarse, _FINER[nodes], nodes))


@compiled
def _add_linear(slope: Floats, alpha: Floats, value: Floats, gradient: Floats) -> None:
    """To each subject's value, and to the gradient unless that has no rows."""
    # As arrays of whole lanes, a row of draws is this many rows.
    (subjects, effects), groups = slope.shape, alpha.shape[1] // LANES
    for j in range(subjects):
        for group in range(groups):
            total = load(value, j * groups + group)
            for d in range(effects):
                row = (j * effects + d) * groups + group
                total += load(alpha, row) * slope[j, d]
                if len(gradient):
                    store(gradient, row, load(gradient, row) + slope[j, d])
            store(value, j * groups + group, total)


def _within_share(variances: Floats, allowed: float) -> Mask:
    """Those that would fit within the sum allowed, if every larger one were cut to their size."""
    ordered = np.sort(variances)
    totals = ordered.cumsum() + ordered * np.arange(len(ordered))[::-1]
    return variances <= ordered[totals < allowed].max(initial=-1)
