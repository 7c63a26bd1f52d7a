"""Stochastic ascent of the variational bound, a window of steps at a time."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvvb_core.arrays import LANES, Floats, lane_rows
from cvvb_core.blocks import BlockGaussian
from cvvb_core.errors import FitError
from cvvb_core.natural_step import mirror, natural_step
from cvvb_core.posterior import Posterior

WINDOW = 20


class Pace(NamedTuple):
    """The step size and momentum of the mean, and the step size of the covariance."""

    rate: float
    momentum: float
    scale_rate: float


@dataclass(frozen=True)
class Window:
    """The average of some consecutive iterates, and each one's estimate of the bound."""

    q: BlockGaussian
    bounds: Floats

    @staticmethod
    def joined(windows: Sequence["Window"]) -> "Window":
        mean = sum(w.q.mean for w in windows) / np.float64(len(windows))
        chol = sum(w.q.chol for w in windows) / np.float64(len(windows))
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


class Ascent:
    def __init__(self, posterior: Posterior, start: BlockGaussian, rng: np.random.Generator):
        self.posterior, self.rng, self.steps = posterior, rng, 0
        self._q = BlockGaussian(start.mean.copy(), start.chol.copy(), start.starts)
        self._velocity = np.zeros(len(start.mean))
        self._lanes = [lane_rows(len(start.mean)) for _ in range(3)]

    def window(self, pace: Pace) -> Window:
        q, (noise, points, gradient) = self._q, self._lanes
        mean, chol, bounds = np.zeros_like(q.mean), np.zeros_like(q.chol), np.empty(WINDOW)
        halves = self.rng.standard_normal((WINDOW, len(q.mean), LANES // 2))
        for step, half in enumerate(halves):
            mirror(half, noise)
            q.place(noise, points)
            bounds[step] = self.posterior(points, gradient).sum() / LANES
            q.whiten(gradient)
            bounds[step] += natural_step(
                q.mean, q.chol, q.starts, self._velocity, noise, gradient, *pace
            )
            mean += q.mean
            chol += q.chol
        self.steps += WINDOW
        if not (np.isfinite(mean).all() and np.isfinite(chol).all()):
            raise FitError("the parameters became infinite")
        bounds[~np.isfinite(bounds)] = -1e30
        return Window(BlockGaussian(mean / WINDOW, chol / WINDOW, q.starts), bounds)


def estimate_bound(
    posterior: Posterior, q: BlockGaussian, rng: np.random.Generator, batches: int
) -> float:
    noise, points = lane_rows(len(q.mean)), lane_rows(len(q.mean))
    gradient, total = lane_rows(len(q.mean)), 0.0
    for _ in range(batches):
        mirror(rng.standard_normal((len(q.mean), LANES // 2)), noise)
        q.place(noise, points)
        # With the gradient, so that no second kernel has to be compiled.
        total += posterior(points, gradient).mean() + 0.5 * np.vdot(noise, noise) / LANES
    return total / batches + q.log_normaliser
