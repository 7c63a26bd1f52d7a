"""The fast default: natural-gradient variational Bayes with one covariance block per subject.

A cold fit explores from each of the family's starts and keeps the best. Every fit then settles:
it averages its late iterates until their first and second halves agree.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvvb_core.arrays import LANES, Floats, lane_rows
from cvvb_core.ascent import WINDOW, Ascent, Pace, Window, estimate_bound
from cvvb_core.blocks import BlockGaussian
from cvvb_core.errors import FitError
from cvvb_core.natural_step import mirror
from cvvb_core.posterior import Posterior
from cvvb_core.problem import Problem

ATTEMPTS = 3
# Gauss nodes per cell while exploring and while settling.
_EXPLORING_NODES = 5
_SETTLING_NODES = (7, 10, 14, 24)
# Far from the optimum, momentum overshoots. Near it, momentum is what moves a weakly measured
# effect of all subjects together, and small steps in scale leave less noise.
_APPROACH, _ROAM, _POLISH = Pace(0.4, 0.6, 0.3), Pace(0.4, 0.85, 0.25), Pace(0.3, 0.85, 0.12)
# How far condensing may move a subject's fit, and how far the two halves may lie apart, over all
# and in any block. All are in posterior standard deviations, as root mean squares.
_CONDENSING_ERROR = 0.03
_DRIFT, _BLOCK_DRIFT = 0.08, 0.3
# In windows.
_BURN_IN, _HALF, _MOST_EXPLORING, _MOST_SETTLING = 2, 2, 30, 60
# Two solutions this many standard deviations apart in some subject are different optima.
_DISTINCT = 3.0
# An optimum whose bound is lower by this much would lose on any fold.
_DECISIVE = 12.0


@dataclass(frozen=True)
class Fit:
    """`halves` are the two averages that make `q`; their gap measures the optimiser's noise.

    `ambiguous` marks the subjects for whom different starts led to different optima.
    """

    q: BlockGaussian
    halves: tuple[BlockGaussian, BlockGaussian]
    elbo: float
    steps: int
    ambiguous: Floats
    attempts: int = 1


def fit(
    problem: Problem,
    rng: np.random.Generator,
    warm: BlockGaussian | None = None,
    effort: float = 1.0,
) -> Fit:
    """Raises FitError if no attempt converges. Later attempts start cold, and scattered."""
    reasons = []
    for attempt in range(ATTEMPTS):
        try:
            if warm is not None and not attempt:
                start, steps, ambiguous = warm, 0, np.zeros(problem.prior.n_subjects)
            else:
                start, steps, ambiguous = _explore(problem, rng, 0.3 * attempt, effort)
            result = _settle(problem, start, rng, effort * (1 + attempt))
        except FitError as error:
            reasons.append(str(error))
        else:
            steps += result.steps
            return replace(result, steps=steps, ambiguous=ambiguous, attempts=attempt + 1)
    raise FitError(
        f"no convergence from {ATTEMPTS} starts ({'; '.join(dict.fromkeys(reasons))}). Look for "
        "extreme response times with `cvvb check`, or raise screen.effort"
    )


def _explore(
    problem: Problem, rng: np.random.Generator, scatter: float, effort: float
) -> tuple[BlockGaussian, int, Floats]:
    posterior, subjects = problem.posterior(_EXPLORING_NODES), problem.prior.n_subjects
    ascents, found = [], []
    for point in problem.starts():
        point = point + scatter * rng.standard_normal(len(point))
        ascent = Ascent(posterior, BlockGaussian.isotropic(problem.prior, point, 0.1), rng)
        windows = [ascent.window(_APPROACH), ascent.window(_APPROACH), ascent.window(_ROAM)]
        while len(windows) < _MOST_EXPLORING and (
            len(windows) < 3 * math.sqrt(effort)
            or windows[-1].is_above(windows[-2], 0.5)
            or _drift(windows[-2], windows[-1])[1] > 1
        ):
            windows.append(ascent.window(_ROAM))
        ascents.append(ascent)
        found.append(windows[-1])

    # Solutions that are still closing in on each other are on one slow ridge, not two optima.
    before = np.inf
    for _ in range(_MOST_EXPLORING):
        best, *rivals = sorted(found, key=lambda w: -w.level)
        close = np.array([w.level > best.level - _DECISIVE for w in rivals], dtype=bool)
        gaps = np.array([best.q.distances(w.q.mean)[:subjects] for w in rivals])
        apart = gaps > _DISTINCT**2 + problem.prior.n_effects / 2
        if not apart[close].any() or gaps[apart].sum() > 0.9 * before:
            break
        before = gaps[apart].sum()
        found = [ascent.window(_ROAM) for ascent in ascents]
    q, ambiguous = best.q, np.zeros(subjects)
    for rival, differs, is_close in zip(rivals, apart, close, strict=True):
        q, taken = _cross(posterior, q, rival.q, np.flatnonzero(differs).tolist(), rng)
        ambiguous[differs if is_close else taken] = 1
    return q, sum(ascent.steps for ascent in ascents), ambiguous


def _cross(
    posterior: Posterior,
    best: BlockGaussian,
    rival: BlockGaussian,
    subjects: list[int],
    rng: np.random.Generator,
) -> tuple[BlockGaussian, list[int]]:
    """Take those subjects' solutions from the rival that raise the bound, and list them."""
    seed = rng.integers(2**63)

    def bound(q: BlockGaussian) -> float:
        # The same draws each time, so that all else cancels.
        return estimate_bound(posterior, q, np.random.default_rng(seed), 1)

    level, taken = bound(best) if subjects else 0.0, []
    # Each trial costs a pass over all subjects, so their number must not grow with the subjects.
    for j in subjects[:32]:
        mean, chol, block = best.mean.copy(), best.chol.copy(), slice(*best.starts[j : j + 2])
        mean[block], chol[j] = rival.mean[block], rival.chol[j]
        candidate = BlockGaussian(mean, chol, best.starts)
        if (new_level := bound(candidate)) > level:
            best, level = candidate, new_level
            taken.append(j)
    return best, taken


def _drift(earlier: Window, later: Window) -> tuple[float, float]:
    """How far the mean moved, over all and in the block that moved most."""
    squares = later.q.distances(earlier.q.mean)
    worst = (squares / np.diff(later.q.starts)).max()
    return math.sqrt(squares.sum() / len(later.q.mean)), math.sqrt(worst)


def _settle(problem: Problem, q: BlockGaussian, rng: np.random.Generator, effort: float) -> Fit:
    posterior, shift = condensed_posterior(problem, q, rng, _CONDENSING_ERROR / effort)
    ascent = Ascent(posterior, q, rng)
    first, second = _average(ascent, effort)
    q = Window.joined([first, second]).q
    elbo = estimate_bound(posterior, q, rng, math.ceil(4 * effort**2)) + shift
    if not elbo > -1e20:
        raise FitError("the bound is not finite")
    return Fit(q, (first.q, second.q), elbo, ascent.steps, np.zeros(0))


def polish(
    posterior: Posterior, q: BlockGaussian, rng: np.random.Generator, effort: float
) -> BlockGaussian:
    """The fit to any posterior, from a start that is near it."""
    return Window.joined(_average(Ascent(posterior, q, rng), effort)).q


def _average(ascent: Ascent, effort: float) -> tuple[Window, Window]:
    windows = [ascent.window(_APPROACH)]
    least = math.ceil((_BURN_IN + 2 * _HALF) * max(effort, 0.5))
    while True:
        windows += [
            ascent.window(_POLISH) for _ in range(max(least - len(windows), len(windows) // 4))
        ]
        half = len(windows) // 3
        first, second = Window.joined(windows[-2 * half : -half]), Window.joined(windows[-half:])
        drift, block_drift = _drift(first, second)
        rising = second.is_above(first, 0.3 + 1e-3 * len(second.q.mean))
        if not rising and drift < _DRIFT and block_drift < _BLOCK_DRIFT:
            return first, second
        if len(windows) >= _MOST_SETTLING * max(effort, 1):
            if second.is_above(first, 2 + 1e-2 * len(second.q.mean)) or drift > 1:
                raise FitError(f"still moving after {len(windows) * WINDOW} steps")
            # A wander along a flat ridge, which the score's Monte Carlo error takes in.
            return first, second


def condensed_posterior(
    problem: Problem, q: BlockGaussian, rng: np.random.Generator, tolerance: float
) -> tuple[Posterior, float]:
    """The cheapest stand-in that would move no block of q by more than the tolerance.

    Also gives what using every trial would add to the bound.
    """
    exact = problem.posterior()
    if not problem.can_condense:
        return exact, 0.0
    noise, points, error, true = (lane_rows(len(q.mean)) for _ in range(4))
    mirror(rng.standard_normal((len(q.mean), LANES // 2)), noise)
    q.place(noise, points)
    level = exact(points, true)
    for nodes in _SETTLING_NODES:
        condensed = problem.posterior(nodes)
        shift = float(np.mean(level - condensed(points, error)))
        error -= true
        q.whiten(error)
        squares = np.add.reduceat(np.median(error, axis=1) ** 2, q.starts[:-1])
        if (squares / np.diff(q.starts)).max() < tolerance**2:
            return condensed, shift
    return exact, 0.0
