"""The fast default: natural-gradient variational Bayes with one covariance block per subject.

A cold fit first explores for the best optimum. Every fit then settles:
it averages its late iterates until their first and second halves agree.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import LOG_ZERO_THRESHOLD, Floats, lane_rows
from cvvb_core.errors import FitError
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.problem import Problem
from cvvb_core.vi.block_gaussian import BlockGaussian
from cvvb_core.vi.multistart import Optimum, explore
from cvvb_core.vi.optimiser import (
    BURN_IN,
    WINDOW,
    Ascent,
    Window,
    antithetic_noise,
    decaying,
    estimate_elbo,
)

ATTEMPTS = 3
# Gauss nodes per cell, tried in turn.
_SETTLING_NODES = (5, 7, 10, 14, 24)
# How far condensing may move a subject's fit, and how far the two halves may lie apart, over all
# and in any subject. All are in posterior standard deviations, as root mean squares.
_COMPRESSION_ERROR = 0.03
_DRIFT, _BLOCK_DRIFT = 0.09, 0.3
_MIN_WINDOWS, _PLATEAU_WINDOWS, _MAX_WINDOWS = 5, 14, 40

# A warm start, or the points to start cold from; by default, all of the family's.
Start = BlockGaussian | Sequence[Floats] | None


@dataclass(frozen=True)
class Fit:
    """`halves` are the two averages that make `q`; their gap measures the optimiser's noise.

    `found` is the optimum from which it settled.
    """

    q: BlockGaussian
    halves: tuple[BlockGaussian, BlockGaussian]
    elbo: float
    steps: int
    found: Optimum
    attempts: int


def fit(
    problem: Problem, rng: np.random.Generator, start: Start = None, effort: float = 1.0
) -> Fit:
    """Raises FitError if no attempt converges. Later attempts start cold, and scattered."""
    reasons = []
    for attempt in range(1, ATTEMPTS + 1):
        try:
            return _attempt(problem, rng, start, effort * attempt, attempt)
        except FitError as error:
            reasons.append(str(error))
        start = [x + 0.3 * attempt * rng.standard_normal(len(x)) for x in problem.starts()]
    raise FitError(
        f"no convergence from {ATTEMPTS} starts ({'; '.join(dict.fromkeys(reasons))}). Look for "
        "extreme response times with `cvvb check`, or raise screen.effort"
    )


def _attempt(
    problem: Problem, rng: np.random.Generator, start: Start, effort: float, attempt: int
) -> Fit:
    if isinstance(start, BlockGaussian):
        found = Optimum.given(start)
    else:
        # A rule's error grows with the trials that it stands for.
        typical = problem.cells.count.sum() / max(len(problem.cells.example), 1)
        nodes = int(np.clip(math.ceil(math.sqrt(typical) / 2.5), 4, 14))
        found = explore(problem.posterior(nodes), start or problem.starts(), rng)
    posterior, shift = compressed_posterior(problem, found.q, rng, _COMPRESSION_ERROR / effort)
    ascent = Ascent(posterior, found.q, rng)
    ascent.window(BURN_IN)
    min_windows = _MIN_WINDOWS
    if problem.is_on_a_plateau(problem.prior.split(found.q.mean)[0]):
        # All subjects creep down it together, too slowly to be seen, and their scores add up.
        min_windows = min(max(problem.prior.n_subjects // 2, min_windows), _PLATEAU_WINDOWS)
    first, second = _average(ascent, effort, min_windows)
    q = Window.joined([first, second]).q
    elbo = estimate_elbo(posterior, q, rng, math.ceil(4 * min(effort, 4) ** 2)) + shift
    if not elbo > LOG_ZERO_THRESHOLD:
        raise FitError("the ELBO is not finite")
    return Fit(q, (first.q, second.q), elbo, found.steps + ascent.steps, found, attempt)


def polish(
    posterior: Posterior, q: BlockGaussian, rng: np.random.Generator, effort: float
) -> BlockGaussian:
    """The fit to any posterior, from a start that is near it."""
    return Window.joined(_average(Ascent(posterior, q, rng), effort)).q


def _average(
    ascent: Ascent, effort: float, min_windows: int = _MIN_WINDOWS
) -> tuple[Window, Window]:
    windows: list[Window] = []
    min_windows = max(math.ceil(min_windows * effort), 3)
    while True:
        more = max(min_windows - len(windows), len(windows) // 4, 1)
        windows += [ascent.window(decaying(len(windows) + i)) for i in range(more)]
        half = 2 * len(windows) // 5
        first, second = Window.joined(windows[-2 * half : -half]), Window.joined(windows[-half:])
        drift, block_drift = second.drift_from(first)
        rising = second.is_above(first, 0.3 + 1e-3 * len(second.q.mean))
        if not rising and drift < _DRIFT and block_drift < _BLOCK_DRIFT:
            return first, second
        if len(windows) >= _MAX_WINDOWS * max(effort, 1):
            if second.is_above(first, 2 + 1e-2 * len(second.q.mean)) or drift > 1:
                raise FitError(f"still moving after {len(windows) * WINDOW} steps")
            # A wander along a flat ridge, which the score's Monte Carlo error takes in.
            return first, second


def compressed_posterior(
    problem: Problem, q: BlockGaussian, rng: np.random.Generator, tolerance: float
) -> tuple[Posterior, float]:
    """The cheapest stand-in that would move no block of q by more than the tolerance.

    Also gives what using every trial would add to the ELBO.
    """
    exact = problem.posterior()
    if not problem.can_compress:
        return exact, 0.0
    noise, points, error, true = (lane_rows(len(q.mean)) for _ in range(4))
    antithetic_noise(rng, noise)
    q.transform(noise, points)
    log_density = exact(points, true)
    for nodes in _SETTLING_NODES:
        compressed = problem.posterior(nodes)
        shift = float(np.mean(log_density - compressed(points, error)))
        error -= true
        q.whiten(error)
        squares = np.add.reduceat(np.sort(error, axis=1)[:, 4:-4].mean(axis=1) ** 2, q.offsets[:-1])
        if (squares / np.diff(q.offsets)).max() < tolerance**2:
            return compressed, shift
    return exact, 0.0
