"""Annealed importance sampling from q to a posterior (Neal, 2001, Statistics and Computing 11)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cvvb_core.arrays import LANES, Floats
from cvvb_core.blocks import BlockGaussian
from cvvb_core.hamiltonian import Chains, adapted
from cvvb_core.posterior import Posterior
from cvvb_core.prior import Prior

_KNOTS = 25
_TRAJECTORY, _MOST_LEAPS = 1.6, 24


@dataclass(frozen=True)
class Path:
    """Powers `betas` and step sizes `steps` at evenly spaced knots among the `temperatures`.

    `spread` is the standard deviation that the pilot predicts for the log weights.
    """

    start: BlockGaussian
    betas: Floats
    steps: Floats
    temperatures: int
    spread: float = math.nan

    def arrays(self, method: str) -> dict[str, Floats]:
        fields = {
            "start_mean": self.start.mean,
            "start_chol": self.start.chol,
            "betas": self.betas,
            "steps": self.steps,
            "temperatures": np.array([self.temperatures], dtype=float),
            "spread": np.array([self.spread]),
        }
        return {f"{method}_{name}": values for name, values in fields.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats], method: str, prior: Prior) -> "Path":
        def field(name: str) -> Floats:
            return np.array(arrays[f"{method}_{name}"], order="C")

        start = BlockGaussian.isotropic(prior, field("start_mean"), 1.0)
        start = replace(start, chol=field("start_chol"))
        return cls(start, field("betas"), field("steps"), int(field("temperatures")[0]))

    def schedule(self) -> tuple[Floats, Floats]:
        knots, places = np.linspace(0, 1, _KNOTS), np.linspace(0, 1, self.temperatures + 1)
        return np.interp(places, knots, self.betas), np.interp(places, knots, self.steps)


def anneal(posterior: Posterior, path: Path, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """(size, LANES) end points, and log weights whose exponentials average to the normaliser."""
    chains = Chains(posterior, path.start, rng.standard_normal((len(path.start.mean), LANES)), rng)
    log_weights = _travel(chains, *path.schedule())
    return chains.points(), log_weights


def tune(
    posterior: Posterior,
    q: BlockGaussian,
    rng: np.random.Generator,
    pilot: int,
    most: int,
    variance: float,
    posterior_points: Floats | None = None,
) -> Path:
    """A path of at most `most` temperatures whose log weights have about this variance.

    Log weights fall short of the log normaliser by half their variance, and annealing backwards
    from posterior draws overshoots by as much (Grosse, Ghahramani and Adams, 2015, "Sandwiching
    the marginal likelihood"). The gap shows slow mixing that forward weights alone would hide.
    Without `posterior_points`, the way back starts where the way out ended.
    """
    path = replace(_spaced(posterior, q, rng, pilot // 2), temperatures=pilot)
    gap = _sandwich(posterior, path, rng, posterior_points)
    temperatures = int(np.clip(pilot * gap / variance, pilot // 2, most))
    path = replace(path, temperatures=temperatures)
    if pilot * gap / temperatures <= 1.5 * variance:
        return replace(path, spread=math.sqrt(gap * pilot / temperatures))
    # Too near the limit to extrapolate from so short a pilot.
    return replace(path, spread=math.sqrt(_sandwich(posterior, path, rng, posterior_points)))


def _sandwich(
    posterior: Posterior, path: Path, rng: np.random.Generator, starts: Floats | None
) -> float:
    ends, forward = anneal(posterior, path, rng)
    position = path.start.standardise(ends if starts is None else starts)
    chains, (betas, steps) = Chains(posterior, path.start, position, rng), path.schedule()
    for _ in range(path.temperatures // 8 if starts is None else 0):
        chains.move(steps[-1], 3 * _leaps(steps[-1]))
    backward = -_travel(chains, betas[::-1], steps[::-1])
    # Medians, since a chain that is caught against a wall can be off by hundreds.
    return max(np.median(backward) - np.median(forward), np.sort(forward)[1:].var(), 0.05)


def _leaps(step: float) -> int:
    return min(math.ceil(_TRAJECTORY / step), _MOST_LEAPS)


def _travel(chains: Chains, betas: Floats, steps: Floats) -> Floats:
    log_weights = np.zeros(LANES)
    for before, beta, step in zip(betas, betas[1:], steps[1:], strict=False):
        log_weights += (beta - before) * chains.log_ratio
        chains.move(step, _leaps(step), beta)
    return log_weights


def _spaced(posterior: Posterior, q: BlockGaussian, rng: np.random.Generator, moves: int) -> Path:
    """Find step sizes, and space the knots so that each stretch adds equal variance."""
    chains = Chains(posterior, q, rng.standard_normal((len(q.mean), LANES)), rng)
    # The posterior is wider than q, so the most happens near the end.
    betas = 1.02 - np.geomspace(1.02, 0.02, _KNOTS)
    steps, spreads, step = np.empty(_KNOTS), np.empty(_KNOTS), 0.5
    for k, beta in enumerate(betas):
        ratios = []
        for _ in range(max(moves // _KNOTS, 2)):
            step = adapted(step, chains.move(step, _leaps(step), beta), 0.8, 0.75)
            ratios.append(chains.log_ratio)
        steps[k], spreads[k] = step, np.subtract(*np.quantile(ratios, [0.84, 0.16])) + 1e-6
    # Wider directions also mix more slowly, hence a power above 1.
    cost = np.convolve(np.pad(spreads**1.5, 1, "edge"), np.ones(3), "valid")
    distance = np.append(0, np.cumsum(np.diff(betas) * (cost[1:] + cost[:-1])))
    spaced = np.interp(np.linspace(0, 1, _KNOTS), distance / distance[-1], betas)
    spaced[-1] = 1
    smoothed = np.convolve(np.pad(steps, 2, "edge"), np.ones(5) / 5, "valid")
    return Path(q, spaced, np.interp(spaced, betas, smoothed), moves)
