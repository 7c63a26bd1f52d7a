"""Finding the best of a model's local optima, from several cold starts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import Floats
from cvvb_core.ascent import APPROACH, ROAM, Ascent, Window, estimate_bound
from cvvb_core.blocks import BlockGaussian
from cvvb_core.errors import FitError
from cvvb_core.posterior import Posterior

_MOST_WINDOWS = 30
# Two solutions this many standard deviations apart in some subject are different optima.
_DISTINCT = 3.0
# An optimum whose bound is lower by this much would lose on any fold.
_DECISIVE = 12.0
# Each swap costs a pass over all subjects, so their number must not grow with the subjects.
_MOST_SWAPS = 32


@dataclass(frozen=True)
class Optimum:
    """`ambiguous` marks the subjects for whom the choice among optima was close or mixed.

    `alternative` is q's mean with the other choice made for each of them.
    `winners` marks the first start that led to the best bound, or to the same solution.
    """

    q: BlockGaussian
    steps: int
    ambiguous: Floats
    alternative: Floats
    winners: Floats


def explore(posterior: Posterior, starts: Sequence[Floats], rng: np.random.Generator) -> Optimum:
    prior = posterior.prior
    ascents = [Ascent(posterior, BlockGaussian.isotropic(prior, x, 0.1), rng) for x in starts]
    alive = _survivors(dict(enumerate(ascents)), _climb)
    # Solutions that are still closing in on each other are on one slow ridge, not two optima.
    before = np.inf
    for _ in range(_MOST_WINDOWS):
        indices, found = list(alive), list(alive.values())
        best = max(found, key=lambda window: window.level)
        close = np.array([window.level > best.level - _DECISIVE for window in found])
        gaps = np.array([best.q.distances(w.q.mean)[: prior.n_subjects] for w in found])
        apart = gaps > _DISTINCT**2 + prior.n_effects / 2
        if not apart[close].any() or gaps[apart].sum() > 0.9 * before:
            break
        before = gaps[apart].sum()
        alive = _survivors({i: ascents[i] for i in alive}, lambda ascent: ascent.window(ROAM))

    q, ambiguous, alternative = best.q, np.zeros(prior.n_subjects), best.q.mean.copy()
    for rival, differs, is_close in zip(found, apart, close, strict=True):
        q, taken = _cross(posterior, q, rival.q, np.flatnonzero(differs).tolist(), rng)
        ambiguous[differs if is_close else taken] = 1
        passed_over = np.setdiff1d(np.flatnonzero(differs & is_close), taken).astype(int)
        prior.split(alternative)[0][passed_over] = prior.split(rival.q.mean)[0][passed_over]
    winners = np.eye(len(starts))[indices[np.argmin(apart.any(axis=1))]]
    return Optimum(q, sum(ascent.steps for ascent in ascents), ambiguous, alternative, winners)


def _survivors(
    ascents: Mapping[int, Ascent], advance: Callable[[Ascent], Window]
) -> dict[int, Window]:
    """A start that collapses drops out. Raises FitError only if all do."""
    reached, failures = {}, []
    for index, ascent in ascents.items():
        try:
            reached[index] = advance(ascent)
        except FitError as error:
            failures.append(error)
    if not reached:
        raise failures[0]
    return reached


def _climb(ascent: Ascent) -> Window:
    ascent.window(APPROACH)
    earlier, later = ascent.window(APPROACH), ascent.window(ROAM)
    for _ in range(_MOST_WINDOWS):
        if (
            not later.is_above(earlier, 1 + len(later.q.mean) / 500)
            and later.drift_from(earlier)[1] < 1.5
        ):
            break
        earlier, later = later, ascent.window(ROAM)
    return later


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
    for j in subjects[:_MOST_SWAPS]:
        mean, chol, block = best.mean.copy(), best.chol.copy(), slice(*best.starts[j : j + 2])
        mean[block], chol[j] = rival.mean[block], rival.chol[j]
        candidate = BlockGaussian(mean, chol, best.starts)
        if (new_level := bound(candidate)) > level:
            best, level = candidate, new_level
            taken.append(j)
    return best, taken
