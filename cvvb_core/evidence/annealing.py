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
    path = _spaced(posterior, q, rng, pilot // 2)
    path = replace(path, temperatures=pilot)
    ends, forward = anneal(posterior, path, rng)
    position = q.standardise(ends if posterior_points is None else posterior_points)
    chains, (betas, steps) = Chains(posterior, q, position, rng), path.schedule()
    for _ in range(pilot // 8 if posterior_points is None else 0):
        chains.move(steps[-1], 3 * _leaps(steps[-1]))
    backward = -_travel(chains, betas[::-1], steps[::-1])
    # A chain that starts against a wall can be far off; its weight is simply nil.
    gap = max(np.sort(backward)[2:-2].mean() - np.sort(forward)[2:-2].mean(), 0.05)
    gap = max(gap, np.sort(forward)[1:].var())
    temperatures = int(np.clip(pilot * gap / variance, pilot // 2, most))
    return replace(path, temperatures=temperatures, spread=math.sqrt(gap * pilot / temperatures))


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
    betas = np.sin(np.linspace(0, math.pi / 2, _KNOTS)) ** 1.5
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
