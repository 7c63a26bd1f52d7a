"""The unit of speed: one plain NumPy and SciPy evaluation of a data set's LBA log-likelihood."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

import numpy as np
from scipy.special import ndtr

TRIALS, CELLS = 16_000, 100


@dataclass(frozen=True)
class Workload:
    """Two-choice trials in cells. `parameters` has rows c, A, winning v, losing v and tau."""

    rt: np.ndarray
    cell: np.ndarray
    parameters: np.ndarray


def workload() -> Workload:
    rng = np.random.default_rng(0)
    rt = rng.lognormal(-1.4, 0.5, TRIALS) + 0.25
    cell = np.sort(rng.integers(CELLS, size=TRIALS))
    typical = np.array([0.5, 0.6, 2.8, 1.3, 0.15])
    return Workload(rt, cell, typical[:, None] * rng.lognormal(0, 0.1, (5, CELLS)))


def plain_log_likelihood(rt, cell, parameters, xp=np, cdf=ndtr):  # type: ignore[no-untyped-def]
    """The textbook formulas, each term computed once, in NumPy or a look-alike."""
    c, A, v_winner, v_loser, tau = (row[cell] for row in parameters)
    time = rt - tau
    slowest, fastest = c / time, (c + A) / time

    def bell(z):  # type: ignore[no-untyped-def]
        return xp.exp(-0.5 * z * z) * 0.3989422804014327

    low, high = slowest - v_winner, fastest - v_winner
    finishes = v_winner * (cdf(high) - cdf(low)) + bell(low) - bell(high)
    low, high = slowest - v_loser, fastest - v_loser
    lags = high * cdf(high) + bell(high) - low * cdf(low) - bell(low)
    return xp.log(finishes / A * (time * lags / A)).sum()


def cpu_seconds(work: Callable[[], object], repeats: int = 20, rounds: int = 15) -> float:
    """The median CPU time of one call, over all of the process's threads."""
    work()
    times = []
    for _ in range(rounds):
        began = time.process_time()
        for _ in range(repeats):
            work()
        times.append((time.process_time() - began) / repeats)
    return median(times)


def nanoseconds_per_trial(rounds: int = 15) -> float:
    data = workload()
    # Once a large array has been freed, glibc keeps its pages, as in any long-running program.
    np.ones(2_000_000)
    arguments = data.rt, data.cell, data.parameters
    seconds = cpu_seconds(lambda: plain_log_likelihood(*arguments), rounds=rounds)
    return seconds / TRIALS * 1e9


if __name__ == "__main__":
    print(f"{nanoseconds_per_trial():.1f}")
