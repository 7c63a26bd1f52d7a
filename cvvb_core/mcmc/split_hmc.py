"""Hamiltonian moves for `LANES` chains at once, in a Gaussian q's whitened coordinates.

The target is q × (posterior / q)^β. The motion under q alone is a rotation, which is applied
exactly, so only the difference between the posterior and q limits the step size (Shahbaba, Lan,
Johnson and Neal, 2014, "Split Hamiltonian Monte Carlo").
"""

import math

import numpy as np

from cvvb_core.arrays import LANES, LOG_ZERO, Floats, Mask, lane_rows
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.simd.numba_cache import compiled
from cvvb_core.simd.numba_lanes import if_less, load, splat, store
from cvvb_core.vi.block_gaussian import BlockGaussian

# Standard deviations of the log factor in a rescaling move.
_STRETCHES = np.array([0.15, 0.4, 1.0])


class Chains:
    """`log_ratio` is log(posterior / q) at each chain's `position`."""

    def __init__(
        self, posterior: Posterior, q: BlockGaussian, position: Floats, rng: np.random.Generator
    ) -> None:
        self._posterior, self._q, self._rng = posterior, q, rng
        self._log_normaliser = q.log_normaliser
        self.position, self._force, self._trial, self._trial_force, self._momentum, self._point = (
            lane_rows(len(q.mean)) for _ in range(6)
        )
        self.position[:] = position
        self.log_ratio = self._ratio(self.position, self._evaluate(self.position, self._force))

    def points(self) -> Floats:
        points = lane_rows(len(self.position))
        self._q.transform(self.position, points)
        return points

    def move(self, step: float, n_leapfrog: int, beta: float = 1.0, rescalings: int = 1) -> Floats:
        """One transition. Returns each chain's chance of accepting the Hamiltonian part.

        The rescalings fall before or after that part at random, which keeps the whole reversible.
        """
        before = self._rng.integers(rescalings + 1)
        for _ in range(before):
            self._rescale(beta)
        accept_prob = self._hamiltonian(step, n_leapfrog, beta)
        for _ in range(rescalings - before):
            self._rescale(beta)
        return accept_prob

    def log_excess(self, exact: Posterior) -> Floats:
        """log(exact / posterior) at each chain."""
        return self._ratio(self.position, exact(self.points())) - self.log_ratio

    def snapshot(self) -> list[Floats]:
        return [x.copy() for x in (self.position, self._force, self.log_ratio)]

    def restore(self, snapshot: list[Floats], chains: Mask) -> None:
        for x, saved in zip((self.position, self._force, self.log_ratio), snapshot, strict=True):
            np.copyto(x, saved, where=chains)

    def _hamiltonian(self, step: float, n_leapfrog: int, beta: float) -> Floats:
        # Step sizes vary at random, so that a chain in a narrow place still gets out.
        steps = step * np.exp(-0.7 * self._rng.standard_exponential(LANES).clip(max=4) + 0.35)
        turn, kick = (np.cos(steps), np.sin(steps)), beta * steps
        position, force, momentum = self._trial, self._trial_force, self._momentum
        self._rng.standard_normal(out=momentum)
        np.copyto(position, self.position)
        np.copyto(force, self._force)
        before = beta * self.log_ratio - 0.5 * (_squares(position) + _squares(momentum))
        for i in range(n_leapfrog):
            _kick_and_turn(position, momentum, force, kick if i else kick / 2, *turn)
            value = self._evaluate(position, force)
        momentum += (force + position) * (kick / 2)
        log_ratio = self._ratio(position, value)
        after = beta * log_ratio - 0.5 * (_squares(position) + _squares(momentum))
        return self._accept(after - before, log_ratio)

    def _rescale(self, beta: float) -> None:
        """Shrink or stretch all subjects' deviations in one effect, and its prior scale to match.

        Where the data allow a spread near zero the posterior is a funnel, whose neck no fixed step
        size enters. This Metropolis move leaves the prior's shape alone, so it goes straight in.
        """
        prior, rng, chain = self._posterior.prior, self._rng, np.arange(LANES)
        effect = rng.integers(prior.n_effects, size=LANES)
        log_factor = rng.standard_normal(LANES) * rng.choice(_STRETCHES, LANES)
        self._q.transform(self.position, self._point)
        alpha, mu, log_a = prior.split(self._point.T)
        means = prior.subject_means(mu)[chain, :, effect]
        log_a[chain, effect] -= 2 * log_factor
        log_factor *= 1 - self._posterior.shrinkage[effect]
        alpha[chain, :, effect] = (
            means + (alpha[chain, :, effect] - means) * np.exp(log_factor)[:, None]
        )
        self._q.inverse_transform(self._point, self._trial)
        log_ratio = self._ratio(self._trial, self._evaluate(self._trial, self._trial_force))
        gain = beta * (log_ratio - self.log_ratio) + prior.n_subjects * log_factor
        self._accept(gain - 0.5 * (_squares(self._trial) - _squares(self.position)), log_ratio)

    def _accept(self, log_accept_ratio: Floats, log_ratio: Floats) -> Floats:
        accept_prob = np.exp(
            np.minimum(np.where(np.isnan(log_accept_ratio), -np.inf, log_accept_ratio), 0)
        )
        accepted = self._rng.random(LANES) < accept_prob
        _copy_lanes(self.position, self._trial, accepted.astype(float))
        _copy_lanes(self._force, self._trial_force, accepted.astype(float))
        self.log_ratio = np.where(accepted, log_ratio, self.log_ratio)
        return accept_prob

    def _evaluate(self, position: Floats, force: Floats) -> Floats:
        self._q.transform(position, self._point)
        value = self._posterior(self._point, force)
        self._q.whiten(force)
        return value

    def _ratio(self, position: Floats, value: Floats) -> Floats:
        ratio = value + 0.5 * _squares(position) + self._log_normaliser
        return np.where(np.isfinite(ratio), ratio, LOG_ZERO)


def adapted(step: float, accept_prob: Floats, gain: float, target: float = 0.8) -> float:
    """A step size nearer to the one that is accepted at the target rate."""
    return min(step * math.exp(gain * (float(accept_prob.mean()) - target)), 0.9)


@compiled
def _squares(rows: Floats) -> Floats:
    total, sums = splat(0.0), np.empty(LANES)
    for i in range(len(rows)):
        total += load(rows, i) * load(rows, i)
    store(sums, 0, total)
    return sums


@compiled
def _copy_lanes(rows: Floats, source: Floats, chosen: Floats) -> None:
    for i in range(len(rows)):
        store(rows, i, if_less(load(chosen, 0), 0.5, load(rows, i), load(source, i)))


@compiled
def _kick_and_turn(
    position: Floats, momentum: Floats, force: Floats, kick: Floats, cos: Floats, sin: Floats
) -> None:
    for i in range(len(position)):
        z = load(position, i)
        p = load(momentum, i) + (load(force, i) + z) * load(kick, 0)
        store(position, i, z * load(cos, 0) + p * load(sin, 0))
        store(momentum, i, p * load(cos, 0) - z * load(sin, 0))
