"""Measures an effect by w: a power λ of its parameter where the draws are, and its logarithm below.

    u = origin + log(softplus w) / λ

That is the transform of Box and Cox (1964, JRSS B 26), without its edge at zero.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from cvvb_core.arrays import Floats, Ints, lane_rows
from cvvb_core.mcmc.shearing import Shear
from cvvb_core.posterior.tau_bounds import TauBounds
from cvvb_core.simd.numba_cache import compiled
from cvvb_core.simd.numba_lanes import if_less, load, log, sigmoid, softplus, store

# Chosen: the power gives way to the logarithm this far, in λ u, below this quantile of the draws.
_MARGIN, _LOW = 0.5, 0.02
# Derived: below this, log(softplus w) is w to within the rounding of 1 + exp(w).
_DEEP = -18.0


@dataclass(frozen=True, eq=False)
class StraightBounds(TauBounds):
    """From w to the effects: the `straight` rows' powers, any `shear`, then the `inner` limits.

    No row has both a power and a limit. Not thread-safe.
    """

    inner: TauBounds
    straight: Ints
    origin: Floats
    power: Floats
    work: tuple[Floats, Floats]
    shear: Shear | None

    @classmethod
    def around(
        cls, inner: TauBounds, draws: Floats, powers: Floats, shear: Shear | None = None
    ) -> "StraightBounds":
        """From (draw, dim) points, and a power for each of the J × D effects."""
        rows, draws = np.flatnonzero(powers), shear.moved(draws, -1) if shear else draws
        origin = np.quantile(draws[:, rows], _LOW, axis=0) - _MARGIN / powers[rows]
        limits = (getattr(inner, field.name) for field in fields(TauBounds))
        work = lane_rows(draws.shape[1]), lane_rows(2 * len(rows))
        return cls(*limits, inner, rows, origin, powers[rows], work, shear)  # type: ignore[call-arg]

    @property
    def on_average(self) -> TauBounds:
        return replace(self, shear=None)

    @cached_property
    def _log_powers(self) -> float:
        return float(np.log(self.power).sum())

    def straighten(self, unconstrained: Floats) -> Floats:
        """w from u."""
        points = self.shear.moved(unconstrained, -1) if self.shear else unconstrained.copy()
        raised = np.exp(self.power * (points[..., self.straight] - self.origin))
        points[..., self.straight] = raised + np.log(-np.expm1(-raised))
        return points

    def bend(self, points: Floats) -> Floats:
        """u from w."""
        unconstrained, w = points.copy(), points[..., self.straight]
        logs = np.where(w < _DEEP, w, np.log(np.logaddexp(0, np.maximum(w, _DEEP))))
        unconstrained[..., self.straight] = self.origin + logs / self.power
        return self.shear.moved(unconstrained) if self.shear else unconstrained

    def bend_lanes(self, points: Floats, value: Floats) -> Floats:
        """The same in lanes, adding the log Jacobian. The next call overwrites what it gives."""
        np.copyto(self.work[0], points)
        _bend(self.straight, self.origin, self.power, *self.work, value)
        value -= self._log_powers
        if self.shear:
            self.shear.add(self.work[0])
        return self.work[0]

    def at(self, alpha: Floats) -> Floats:
        return self.inner.at(self.bend(alpha))

    def constrain(self, unconstrained: Floats) -> Floats:
        return self.inner.constrain(self.bend(unconstrained))

    def slopes(self, unconstrained: Floats) -> Floats:
        slopes, w = self.inner.slopes(self.bend(unconstrained)), unconstrained[self.straight]
        slopes[self.straight] = expit(w) / np.logaddexp(0, w) / self.power
        return slopes

    def jacobian_derivatives(self, unconstrained: Floats) -> tuple[Floats, Floats]:
        slope, curvature = self.inner.jacobian_derivatives(self.bend(unconstrained))
        w = unconstrained[self.straight]
        slope[self.straight] = expit(-w) - expit(w) / np.logaddexp(0, w)
        return slope, curvature

    def forward(self, unconstrained: Floats, alpha: Floats, value: Floats) -> None:
        np.copyto(alpha, self.bend_lanes(unconstrained, value))
        self.inner.forward(self.work[0], alpha, value)

    def backward(self, unconstrained: Floats, gradient: Floats) -> None:
        """It must follow `forward` at the same points."""
        self.inner.backward(self.work[0], gradient)
        if self.shear:
            self.shear.pull_back(self.work[0], gradient)
        _pull_back(self.straight, self.work[1], gradient)


@compiled
def _bend(
    rows: Ints, origin: Floats, power: Floats, points: Floats, saved: Floats, value: Floats
) -> None:
    """`saved` gets du / dw, and the derivative of its logarithm."""
    total = load(value, 0)
    for i in range(len(rows)):
        w = load(points, rows[i])
        shallow = if_less(w, _DEEP, _DEEP, w)
        raised = softplus(shallow)
        logarithm = log(raised)
        store(points, rows[i], (logarithm + w - shallow) * (1 / power[i]) + origin[i])
        rising = sigmoid(shallow)
        total += shallow - raised - logarithm
        store(saved, 2 * i, rising / (raised * power[i]))
        store(saved, 2 * i + 1, (rising + rising / raised) * -1.0 + 1.0)
    store(value, 0, total)


@compiled
def _pull_back(rows: Ints, saved: Floats, gradient: Floats) -> None:
    for i in range(len(rows)):
        by_u = load(gradient, rows[i])
        store(gradient, rows[i], by_u * load(saved, 2 * i) + load(saved, 2 * i + 1))
