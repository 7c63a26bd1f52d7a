"""Annealed importance sampling from q to a posterior (Neal, 2001, Statistics and Computing 11)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cvvb_core.arrays import LANES, Floats
from cvvb_core.mcmc.split_hmc import Chains, adapted
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.noncentred import PartialNonCentring
from cvvb_core.posterior.prior import Prior
from cvvb_core.vi.block_gaussian import BlockGaussian
from cvvb_core.vi.fit import polish

_KNOTS = 25
# The posterior is wider than q, so the spread of log(posterior / q) grows like 1 / (pole − β).
# Spacing the powers geometrically towards the pole makes each add the same variance.
_POLE = 1.02
_ACCEPTANCE, _MAX_LEAPFROG = 0.82, 24


@dataclass(frozen=True)
class Path:
    """Powers `betas` and step sizes `steps` at evenly spaced knots among the `temperatures`.

    `start` is in `units`. `spread` is the standard deviation that the pilot predicts for the log
    weights.
    """

    units: PartialNonCentring
    start: BlockGaussian
    betas: Floats
    steps: Floats
    temperatures: int
    spread: float = math.nan

    def arrays(self, method: str) -> dict[str, Floats]:
        fields = {
            **vars(self.units),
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
        units = PartialNonCentring(field("shrinkage"), field("pivot"))
        return cls(units, start, field("betas"), field("steps"), int(field("temperatures")[0]))

    def schedule(self) -> tuple[Floats, Floats]:
        knots, places = np.linspace(0, 1, _KNOTS), np.linspace(0, 1, self.temperatures + 1)
        return np.interp(places, knots, self.betas), np.interp(places, knots, self.steps)


def anneal(posterior: Posterior, path: Path, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """(dim, LANES) end points, and log weights whose exponentials average to the normaliser."""
    target = path.units.apply(posterior)
    chains = _started(target, path.start, rng)
    log_weights = _travel(chains, *path.schedule())
    return target.centred(chains.points()), log_weights


def tune(
    posterior: Posterior,
    q: BlockGaussian,
    units: PartialNonCentring,
    rng: np.random.Generator,
    pilot: int,
    most: int,
    variance: float,
    draws: Floats | None = None,
) -> Path:
    """A path of at most `most` temperatures whose log weights have about this variance.

    Log weights fall short of the log normaliser by half their variance, and annealing backwards
    from posterior draws overshoots by as much (Grosse, Ghahramani and Adams, 2015, "Sandwiching
    the marginal likelihood"). The gap shows slow mixing that forward weights alone would hide.
    Without (LANES, dim) `draws`, a short run from near q makes some.
    """
    target = units.apply(posterior)
    q = polish(target, q, rng, effort=3)
    chains = _started(target, q, rng)
    betas = _POLE - np.geomspace(_POLE, _POLE - 1, _KNOTS)
    betas[-1] = 1
    path = Path(units, q, betas, _step_sizes(chains, betas), pilot)
    if draws is not None:
        chains = Chains(target, q, q.standardise(units.measure(posterior.prior, draws).T), rng)
    _travel(chains, np.ones(_KNOTS), np.full(_KNOTS, path.steps[-1]))
    gap = _sandwich(posterior, path, rng, chains.position)
    temperatures = int(np.clip(pilot * gap / variance, pilot, most))
    path = replace(path, temperatures=temperatures)
    if pilot * gap / temperatures <= 1.5:
        return replace(path, spread=math.sqrt(gap * pilot / temperatures))
    # Too near the limit to extrapolate from so short a pilot.
    return replace(path, spread=math.sqrt(_sandwich(posterior, path, rng, chains.position)))


def _sandwich(posterior: Posterior, path: Path, rng: np.random.Generator, ends: Floats) -> float:
    forward, (betas, steps) = anneal(posterior, path, rng)[1], path.schedule()
    chains = Chains(path.units.apply(posterior), path.start, ends, rng)
    backward = -_travel(chains, betas[::-1], steps[::-1])
    # Medians, since a chain that is caught against a wall can be off by hundreds.
    return max(np.median(backward) - np.median(forward), np.sort(forward)[1:].var(), 0.05)


def _n_leapfrog(step: float) -> int:
    """Steps are short where the target is far from q, which is also where it is wide."""
    return min(math.ceil(1.4 / step**1.45), _MAX_LEAPFROG)


def _travel(chains: Chains, betas: Floats, steps: Floats) -> Floats:
    log_weights = np.zeros(LANES)
    for before, beta, step in zip(betas, betas[1:], steps[1:], strict=False):
        log_weights += (beta - before) * chains.log_ratio
        n_leapfrog = _n_leapfrog(step)
        chains.move(step, n_leapfrog, beta, rescalings=1 + n_leapfrog // 12)
    return log_weights


def _started(target: Posterior, q: BlockGaussian, rng: np.random.Generator) -> Chains:
    return Chains(target, q, rng.standard_normal((len(q.mean), LANES)), rng)


def _step_sizes(chains: Chains, betas: Floats) -> Floats:
    """Adapts on the way to the posterior, and fits a line through the log steps."""
    step, steps = 0.45, []
    for beta in betas.clip(min=betas[1]):
        for _ in range(3):
            step = adapted(step, chains.move(step, _n_leapfrog(step), beta), 0.8, _ACCEPTANCE)
        steps.append(step)
    knots = np.arange(_KNOTS)
    return np.exp(np.polyval(np.polyfit(knots, np.log(steps), 1), knots)).clip(max=max(steps))
