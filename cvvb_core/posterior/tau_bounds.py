"""Keeps non-decision times below the fastest responses.

The likelihood is zero for a τ above any response, so a Gaussian on log τ would diverge from the
posterior infinitely. Inference works on u instead, with log τ = u − softplus(u − limit),
where the limit is the log of the fastest response that the effect covers. The prior stays on
log τ, so the log density gains log(d log τ / du) = −softplus(u − limit).
"""

from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import LANES, Floats, Ints
from cvvb_core.grouping import changes
from cvvb_core.likelihood.cells import Cells
from cvvb_core.likelihood.tape import TapeRunner
from cvvb_core.likelihood.unrolled import unroll
from cvvb_core.model.design import Design
from cvvb_core.model.family import NON_DECISION
from cvvb_core.model.trials import NO_RESPONSE
from cvvb_core.simd.numba_cache import compiled
from cvvb_core.simd.numba_lanes import if_less, load, sigmoid, softplus, splat, store


def constrain(unconstrained: Floats, limit: Floats) -> Floats:
    """The effect from u. Where the limit is infinite, as a store may have it, that is u itself."""
    # Not u − softplus(u − limit), which could round to above the limit.
    bounded = np.isfinite(limit)
    limit = np.where(bounded, limit, 0)
    return np.where(bounded, limit - gap(unconstrained, limit), unconstrained)


def log_jacobian(unconstrained: Floats, limit: Floats) -> Floats:
    """log(d effect / du), which is also effect − u."""
    return -np.logaddexp(0, unconstrained - limit)


def slope_at(effect: Floats, limit: Floats | float) -> Floats:
    """d effect / du, from the effect."""
    return -np.expm1(effect - limit)


def gap(unconstrained: Floats, limit: Floats) -> Floats:
    """How far the effect is below its limit, without the rounding of a subtraction."""
    return np.logaddexp(0, limit - unconstrained)


def from_gap(below: Floats, limit: Floats) -> Floats:
    """The u whose effect is this far below its limit."""
    return limit - np.log(np.expm1(below))


def has_tau_bounds(design: Design) -> bool:
    """With lapses, a response can come before τ."""
    return design.model.family.waits_for_tau(design.constants) and not design.has_lapses


def _undominated(rows: Ints, index: Ints, weight: Floats, fastest: Floats) -> Ints:
    """Those of these constraints that can bind. Both are sorted by effect.

    Along a covariate, a response with faster ones on both sides never does, whatever the slope.
    """
    if weight.shape[1] == 1:
        return rows
    along = np.argmax([len(np.unique(column)) for column in weight[rows].T])
    keys = [*index.T, *np.delete(weight, along, axis=1).T]
    rows = rows[np.lexsort([key[rows] for key in [*keys, weight[:, along]][::-1]])]
    # Whole ranks, lowered group by group, so that a running minimum starts again in each.
    rank, drop = fastest[rows].argsort().argsort(), len(rows) * np.cumsum(changes(keys, rows))
    forwards, backwards = rank - drop, (rank + drop)[::-1]
    first, last = (x == np.minimum.accumulate(x) for x in (forwards, backwards))
    return rows[first | last[::-1]]


@dataclass(frozen=True, eq=False)
class TauBounds:
    """Effect `rows[i]` must meet the constraints `offsets[i]:offsets[i + 1]`.

    Constraint c is: effect ≤ log_time[c] − Σ weights[c] × alpha[others[c]]. The others are the
    offsets and slopes of an additive formula; a plain one has one constraint and no others.
    """

    rows: Ints
    offsets: Ints
    log_time: Floats
    others: Ints
    weights: Floats

    @classmethod
    def none(cls) -> "TauBounds":
        whole, real = np.zeros((0, 0), dtype=np.int64), np.zeros((0, 0))
        return cls(whole.ravel(), np.zeros(1, dtype=np.int64), real.ravel(), whole, real)

    @classmethod
    def of(cls, design: Design, cells: Cells) -> "TauBounds":
        trials = design.trials
        answered = trials.response.codes[cells.example] != NO_RESPONSE
        if not (has_tau_bounds(design) and NON_DECISION in design.predictors and answered.any()):
            return cls.none()
        rows, fastest = cells.example[answered], cells.rt[cells.offsets[:-1][answered]]
        if design.predictors[NON_DECISION].dynamic:
            return MovingBounds.on_trials(design, rows, fastest)
        winners = trials.response.codes[rows, None]
        index, weight = design.table(NON_DECISION, rows, winners)
        index, weight = index[:, 0], weight[:, 0]
        order = np.lexsort([fastest, *weight.T, *index.T[::-1]])
        order = order[changes([*index.T, *weight.T], order)]
        order = _undominated(order, index, weight, fastest)
        offsets = np.flatnonzero(changes([index[:, 0]], order))
        return cls(
            index[order[offsets], 0],
            np.append(offsets, len(order)),
            np.log(fastest[order]),
            np.ascontiguousarray(index[order, 1:]),
            np.ascontiguousarray(weight[order, 1:]),
        )

    def at(self, alpha: Floats) -> Floats:
        """The upper limit of each of `rows`, for (..., J × D) effects."""
        each = self.log_time - (alpha[..., self.others] * self.weights).sum(axis=-1)
        return np.minimum.reduceat(each, self.offsets[:-1], axis=-1)

    def constrain(self, unconstrained: Floats) -> Floats:
        """(..., J × D) effects from u. Longer points keep their other entries."""
        alpha, limit = np.copy(unconstrained), self.at(unconstrained)
        alpha[..., self.rows] = limit - gap(unconstrained[..., self.rows], limit)
        return alpha

    @property
    def on_average(self) -> "TauBounds":
        """Without any part that has neither a mean nor a slope over a subject's draws."""
        return self

    def slopes(self, unconstrained: Floats) -> Floats:
        """Each effect's derivative by its own u, at one point."""
        slopes = np.ones_like(unconstrained)
        slopes[self.rows] = np.exp(log_jacobian(unconstrained[self.rows], self.at(unconstrained)))
        return slopes

    def jacobian_derivatives(self, unconstrained: Floats) -> tuple[Floats, Floats]:
        """The log Jacobian's slope, and its curvature negated, by each u at one point."""
        gain = self.slopes(unconstrained)
        return gain - 1, gain * (1 - gain)

    def forward(self, unconstrained: Floats, alpha: Floats, value: Floats) -> None:
        """In lanes: `constrain` into `alpha`, which starts as a copy, and add the log Jacobian."""
        apply_tau_bounds(*self.arrays, unconstrained, alpha, value, False)

    def backward(self, unconstrained: Floats, gradient: Floats) -> None:
        """In lanes: turn a gradient by the effects into one by u, with the log Jacobian's."""
        apply_tau_bounds(*self.arrays, unconstrained, gradient, gradient[0], True)

    @property
    def arrays(self) -> tuple[Ints, Ints, Floats, Ints, Floats]:
        return self.rows, self.offsets, self.log_time, self.others, self.weights


@dataclass(frozen=True, eq=False)
class MovingBounds(TauBounds):
    """For a τ that depends on a learned value, or on a trend with a rate. Not thread-safe.

    Each trial gives a constraint, whose one other term is a row of the `runner`: all of log τ but
    its intercept. No intercept of τ enters that, so the Jacobian is as before.
    """

    runner: TapeRunner

    @classmethod
    def on_trials(cls, design: Design, trials: Ints, fastest: Floats) -> "MovingBounds":
        winners = design.trials.response.codes[trials, None]
        intercept = design.table(NON_DECISION, trials, winners)[0][:, 0, 0]
        unrolled = unroll(design, trials, [NON_DECISION])
        rest, ones = unrolled.table(NON_DECISION, trials, winners)
        order = np.argsort(intercept, kind="stable")
        rows, offsets = np.unique(intercept[order], return_index=True)
        offsets, runner = np.append(offsets, len(order)), TapeRunner(unrolled.tape)
        return cls(rows, offsets, np.log(fastest[order]), rest[order, 0], ones[:, 0], runner)

    def at(self, alpha: Floats) -> Floats:
        points = alpha.reshape(-1, alpha.shape[-1])
        limits = np.empty((len(points), len(self.rows)))
        for first in range(0, len(points), LANES):
            some = points[first : first + LANES]
            self.runner.run(np.resize(some, (LANES, points.shape[1])).T)
            limits[first : first + LANES] = super().at(self.runner.values.T[: len(some)])
        return limits.reshape(*alpha.shape[:-1], -1)

    def forward(self, unconstrained: Floats, alpha: Floats, value: Floats) -> None:
        self.runner.run(unconstrained)
        apply_tau_bounds(*super().arrays, self.runner.values, alpha, value, False)

    def backward(self, unconstrained: Floats, gradient: Floats) -> None:
        runner = self.runner
        runner.run(unconstrained)
        runner.adjoints[self.rows], gradient[self.rows] = gradient[self.rows], 0
        apply_tau_bounds(*super().arrays, runner.values, runner.adjoints, gradient[0], True)
        grad = runner.pull_back()
        gradient[: len(grad)] += grad

    @property
    def arrays(self) -> tuple[Ints, Ints, Floats, Ints, Floats]:
        raise TypeError("these bounds need their tape: call `forward` and `backward`")


@compiled
def apply_tau_bounds(
    rows: Ints,
    offsets: Ints,
    log_time: Floats,
    others: Ints,
    weights: Floats,
    unconstrained: Floats,
    out: Floats,
    value: Floats,
    backward: bool,
) -> None:
    for i in range(len(rows)):
        limit, binding = splat(np.inf), splat(-1.0)
        for c in range(offsets[i], offsets[i + 1]):
            candidate = splat(log_time[c])
            for t in range(others.shape[1]):
                candidate -= load(unconstrained, others[c, t]) * weights[c, t]
            binding = if_less(candidate, limit, c, binding)
            limit = if_less(candidate, limit, candidate, limit)
        excess = load(unconstrained, rows[i]) - limit
        if not backward:
            # Not u − softplus(excess), which could round to above the limit.
            store(out, rows[i], limit - softplus(excess * -1.0))
            store(value, 0, load(value, 0) - softplus(excess))
            continue
        by_limit = (load(out, rows[i]) + 1.0) * sigmoid(excess)
        store(out, rows[i], load(out, rows[i]) - by_limit)
        for c in range(offsets[i], offsets[i + 1]):
            share = if_less((binding - c) * (binding - c), 0.5, by_limit, 0.0)
            for t in range(others.shape[1]):
                store(out, others[c, t], load(out, others[c, t]) - share * weights[c, t])
