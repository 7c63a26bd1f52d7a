"""Stochastic ascent of the variational bound, a window of steps at a time."""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvvb_core.arrays import LANES, Floats, lane_rows
from cvvb_core.errors import FitError
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.vi.block_gaussian import BlockGaussian
from cvvb_core.vi.compiled_loop import POOL, take_steps
from cvvb_core.vi.natural_gradient import mirror

WINDOW = 20


class Pace(NamedTuple):
    """The step size and momentum of the mean, and the step size of the covariance."""

    rate: float
    momentum: float
    scale_rate: float


# Far from the optimum, momentum overshoots. Near it, momentum is what moves a weakly measured
# effect of all subjects together.
APPROACH, ROAM = Pace(0.3, 0.6, 0.2), Pace(0.2, 0.85, 0.13)
# Before any averaging. Without it, weakly measured effects lag towards where the fit came from,
# and warm and cold starts score differently.
FORGET = Pace(0.25, 0.9, 0.2)
# Momentum while the mean keeps moving one way, as it does along a ridge that all subjects share.
_COASTING = 0.96
_MOST_SETBACKS = 3


def polishing(windows: int) -> Pace:
    """Steps shrink, or their noise would slowly push q down a plateau, off the optimum."""
    return Pace(max(0.2 / (1 + windows / 4), 0.02), 0.95, max(0.15 / (1 + windows / 8), 0.02))


@dataclass(frozen=True)
class Window:
    """The average of some consecutive iterates, and each one's estimate of the bound."""

    q: BlockGaussian
    bounds: Floats

    @staticmethod
    def joined(windows: Sequence["Window"]) -> "Window":
        mean = np.mean([w.q.mean for w in windows], axis=0)
        chol = np.mean([w.q.chol for w in windows], axis=0)
        bounds = np.concatenate([w.bounds for w in windows])
        return Window(BlockGaussian(mean, chol, windows[0].q.starts), bounds)

    @cached_property
    def level(self) -> float:
        """A median, because a rare draw against a steep wall can be far below the rest."""
        return statistics.median(self.bounds.tolist())

    def is_above(self, earlier: "Window", margin: float) -> bool:
        """Whether the bound rose by more than the margin and its noise."""
        spread = 1.5 * statistics.median(np.abs(self.bounds - self.level).tolist())
        return self.level - earlier.level > margin + 2.5 * spread * math.sqrt(2 / len(self.bounds))

    def drift_from(self, earlier: "Window") -> tuple[float, float]:
        """How far the mean moved, over all and for the subject who moved most, as RMS z-scores."""
        squares = self.q.distances(earlier.q.mean)
        # The group's blocks narrow as subjects are added, and only follow where those go.
        worst = squares[:-2].max() / self.q.starts[1]
        return math.sqrt(squares.sum() / len(self.q.mean)), math.sqrt(worst)


class Ascent:
    def __init__(self, posterior: Posterior, start: BlockGaussian, rng: np.random.Generator):
        self.posterior, self.rng, self.steps = posterior, rng, 0
        self._q = BlockGaussian(start.mean.copy(), start.chol.copy(), start.starts)
        self._velocity = np.zeros(len(start.mean))
        self._recent: deque[Floats] = deque(maxlen=3)
        self._best: Window | None = None
        self._caution = 1.0
        self._lanes = tuple(lane_rows(len(start.mean)) for _ in range(3))

    def window(self, pace: Pace) -> Window:
        """Steps that throw the bound far below its best are taken back, and made shorter."""
        for _ in range(_MOST_SETBACKS):
            rate, momentum, scale_rate = pace
            window = self._advance(Pace(rate * self._caution, momentum, scale_rate * self._caution))
            best = self._best or window
            if window.level > best.level - 200 - len(best.q.mean):
                self._best = max(best, window, key=lambda w: w.level)
                return window
            self._q.mean[:], self._q.chol[:], self._velocity[:] = best.q.mean, best.q.chol, 0
            self._recent.clear()
            self._caution /= 2
        raise FitError("the bound is not finite, or keeps collapsing")

    def _advance(self, pace: Pace) -> Window:
        if self.is_on_a_ridge():
            pace = pace._replace(momentum=_COASTING)
        offsets = self.rng.integers(len(POOL), size=WINDOW)
        q, bounds = take_steps(self.posterior, self._q, self._velocity, self._lanes, offsets, *pace)
        self.steps += WINDOW
        self._recent.append(q.mean)
        bounds[~np.isfinite(bounds + q.mean.sum() + q.chol.sum())] = -1e30
        return Window(q, bounds)

    def is_on_a_ridge(self) -> bool:
        """Whether the last two moves between windows were alike. Noise makes them opposed."""
        if len(self._recent) < 3:
            return False
        earlier, later = np.diff(self._q.standardise(np.transpose(self._recent))).T
        return bool(earlier @ later > 0.25 * max(earlier @ earlier, later @ later))


def antithetic_noise(rng: np.random.Generator, noise: Floats) -> None:
    mirror(rng.standard_normal(noise.size // 2), 0, noise)


def estimate_bound(
    posterior: Posterior, q: BlockGaussian, rng: np.random.Generator, batches: int
) -> float:
    noise, points = lane_rows(len(q.mean)), lane_rows(len(q.mean))
    gradient, total = lane_rows(len(q.mean)), 0.0
    for _ in range(batches):
        antithetic_noise(rng, noise)
        q.place(noise, points)
        # With the gradient, so that no second kernel has to be compiled.
        total += posterior(points, gradient).mean() + 0.5 * np.vdot(noise, noise) / LANES
    return total / batches + q.log_normaliser
