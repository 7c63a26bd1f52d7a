"""Draws from Markov chains until they have converged, or a budget is spent.

The diagnostics are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (arXiv:1903.08008).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import stdtrit

from cvvb_core.arrays import Floats, Mask
from cvvb_core.mcmc.rank_statistics import rank_statistics
from cvvb_core.posterior.draws import Draws
from cvvb_core.posterior.problem import Problem

# Chosen, for the bulk and for the tails, which intervals rest on. It is the total that Vehtari and
# others recommend for four chains.
MIN_ESS = 400
# The first is theirs. Among hundreds of subjects' effects, some would pass it by chance alone.
MAX_R_HAT, MAX_DETAIL_R_HAT = 1.01, 1.05
# Chosen, over all chains. Longer runs are thinned to about `_KEPT`, to bound memory and the file.
_FIRST, _KEPT, _BUDGET = 2000, 8000, 64_000
# Chosen: how often chains that have settled may be taken to drift.
_FALSE_DRIFT = 0.05
# Chosen: the least and most that the chains grow between checks, and the draws between reports.
_GROWTH, _REPORT_EVERY = (1.25, 2.0), 8
# Chosen: chains are tuned again if they need more draws than this. After that, they are if they
# should be this many times as long, and have grown by this factor since the last time.
_SLOW, _WORTH_LEARNING, _NEWS = 8000, 2.0, 1.6
# Chosen: the draws before a tuning are thinned by this, or they would dilute the better ones after.
_CLOSER = 3


class Chains(Protocol):
    def draw(self, draws: int) -> Floats:
        """The next (chain, draw, dim) points."""


@dataclass(frozen=True)
class Diagnostics:
    """Each array is shaped like one draw of the variable."""

    r_hat: Floats
    ess_bulk: Floats
    ess_tail: Floats
    max_r_hat: float

    @classmethod
    def of(cls, draws: Floats, max_r_hat: float) -> "Diagnostics":
        """From (chain, draw, ...) values. One that the model fixes at zero is known exactly."""
        r_hat, bulk, tail = rank_statistics(draws)
        fixed = ~draws.any(axis=(0, 1))
        r_hat[fixed], bulk[fixed], tail[fixed] = 1, np.inf, np.inf
        return cls(r_hat, bulk, tail, max_r_hat)

    def worst(self) -> "Diagnostics":
        """Over the first axis."""
        return Diagnostics(
            self.r_hat.max(0), self.ess_bulk.min(0), self.ess_tail.min(0), self.max_r_hat
        )

    @property
    def shortfall(self) -> float:
        """How many times as long the chains should be. R-hat² − 1 falls as 1 / length."""
        factors = np.maximum((self.r_hat**2 - 1) / (self.max_r_hat**2 - 1), MIN_ESS / self.ess)
        return float(np.nan_to_num(factors, nan=np.inf).max(initial=0))

    @property
    def ess(self) -> Floats:
        return np.minimum(self.ess_bulk, self.ess_tail)

    @property
    def good(self) -> Mask:
        return (self.r_hat <= self.max_r_hat) & (self.ess >= MIN_ESS)


@dataclass(frozen=True)
class Convergence:
    """Of the coefficients, the variances, the covariances below the diagonal, and the effects."""

    mu: Diagnostics
    variances: Diagnostics
    covariances: Diagnostics | None
    alpha: Diagnostics
    iterations: int


class Progress(NamedTuple):
    """Each chain's iterations: so far, and in all by the latest check."""

    done: int
    expected: int


def sample(
    problem: Problem,
    chains: Chains,
    rng: np.random.Generator,
    effort: float = 1.0,
    report: Callable[[Progress], None] = lambda progress: None,
    learn: Callable[[Floats], None] = lambda points: None,
) -> tuple[Draws, Convergence]:
    """Lengthen the chains until every variable is good. `effort` multiplies the budget.

    If they have far to go, `learn` is given the points so far, which are dropped if they drift.
    """
    points, thin = chains.draw(1), 1
    count, rows, columns = len(points), *np.tril_indices(problem.prior.n_effects, -1)
    longest = max(math.floor(_BUDGET * effort / count), 16)
    length = expected = min(_FIRST // count, longest)
    discarded = learned = 0
    while True:
        if (length - discarded) * count > _KEPT * thin:
            # Counted from the end, so that the gap to the next draw is like the others.
            points, thin = points[:, ::-2][:, ::-1], 2 * thin
        parts, wanted = [points], (length - discarded) // thin - points.shape[1]
        while wanted > 0:
            report(Progress(length - wanted * thin, expected))
            some = min(wanted, math.ceil(_REPORT_EVERY / thin))
            parts.append(chains.draw(some * thin)[:, thin - 1 :: thin].copy())
            wanted -= some
        points = np.concatenate(parts, axis=1)
        del parts
        draws, spent = Draws.from_points(problem, points, rng), length >= longest
        mu = Diagnostics.of(draws.mu, MAX_R_HAT)
        variances = Diagnostics.of(np.einsum("cngdd->cngd", draws.by_group), MAX_R_HAT).worst()
        shortfall = max(mu.shortfall, variances.shortfall)
        # The many other variables are costly to check, so they wait for these.
        if spent or (mu.good.all() and variances.good.all()):
            alpha = Diagnostics.of(draws.alpha, MAX_DETAIL_R_HAT)
            below = draws.by_group[..., rows, columns]
            covariances = Diagnostics.of(below, MAX_DETAIL_R_HAT).worst() if len(rows) else None
            if spent or (alpha.good.all() and (covariances is None or covariances.good.all())):
                report(Progress(length, length))
                return draws, Convergence(mu, variances, covariances, alpha, length)
            shortfall = max(alpha.shortfall, covariances.shortfall if covariances else 0)
        del draws
        kept = length - discarded
        if shortfall > (_WORTH_LEARNING if learned else _SLOW / (count * length)):
            if learns := length >= _NEWS * learned:
                learn(points)
                learned = length
            if 2 * length <= longest and _is_drifting(points):
                points = points[:, :0]
            elif 2 * length <= longest and learns:
                points = points[:, ::-_CLOSER][:, ::-1]
            discarded = length - points.shape[1] * thin
        growth = min(max(shortfall, _GROWTH[0]), _GROWTH[1])
        expected = math.ceil(min(length + kept * (max(shortfall, growth) - 1), longest))
        length = min(length + math.ceil(kept * (growth - 1)), longest)


def _is_drifting(points: Floats) -> bool:
    """Whether the chains all moved one way between the halves of these (chain, draw, dim) points.

    Such draws remember the start, and would bias the result until many more had diluted them.
    """
    early, late = np.array_split(points, 2, axis=1)
    moves = late.mean(axis=1) - early.mean(axis=1)
    errors = moves.std(axis=0, ddof=1) / math.sqrt(len(moves))
    limit = stdtrit(len(moves) - 1, 1 - _FALSE_DRIFT / (2 * len(errors)))
    return bool((np.abs(moves.mean(axis=0)) > limit * errors).any())
