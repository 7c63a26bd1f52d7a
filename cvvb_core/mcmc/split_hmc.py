"""Hamiltonian moves for `LANES` chains at once, in a Gaussian q's whitened coordinates z.

The target at power β is π_β = q^(1−β) p^β, which runs from q to the posterior p.

Most of the motion is a rotation at frequency ω, which is applied exactly, so that only the rest
limits the step size (Shahbaba, Lan, Johnson and Neal, 2014, "Split Hamiltonian Monte Carlo"). A
step of size ε, with momentum m and F = ∇ log π_β + ω² z, is

    m += h F;   (ω z, m) turns by the angle ω ε;   m += h F        h = tan(ω ε / 2) / ω

With that h in place of ε / 2, a Gaussian whose mean is not zero is followed exactly too.

A row of z may have its own step scale, which multiplies its ε. That is a change of mass, so the
step stays reversible and keeps volume.
"""

import math

import numpy as np

from cvvb_core.arrays import LANES, LOG_ZERO, Floats, Ints, Mask, lane_rows
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.simd.numba_cache import compiled
from cvvb_core.simd.numba_lanes import if_less, load, splat, store
from cvvb_core.vi.block_gaussian import BlockGaussian

# ω² = 1 − SLOWING β, since the posterior is wider than q. Tuned for the overlap of forward and
# reverse annealing, on Rae's and the lexical study.
SLOWING = 0.5
# The rest were chosen to span the cases, and checked on the prior's funnel and the three studies:
# standard deviations of the log factor in a rescaling move;
_STRETCHES = np.array([0.15, 0.4, 1.0])
# a chain's step is the nominal one times exp(STEP_SPREAD (1/2 − e)), e exponential and capped;
STEP_SPREAD, _STEP_CAP = 0.7, 4
# the longest nominal step, and the rate of acceptance that adaptation aims at.
_MAX_STEP, _ACCEPTANCE = 0.9, 0.8
# Chosen: h stops growing at this angle, well short of its pole.
_MAX_TURN = math.pi / 2
# Chosen: a force this many times the median chain's is not the posterior's.
_ABSURD = 1e6


class Chains:
    """`value` is the posterior's log density at each chain's `position`."""

    def __init__(
        self,
        posterior: Posterior,
        q: BlockGaussian,
        position: Floats,
        rng: np.random.Generator,
        step_scales: Floats | None = None,
        slowing: float = SLOWING,
        step_spread: float = STEP_SPREAD,
    ) -> None:
        self._step_spread = step_spread
        step_scales = np.ones(len(q.mean)) if step_scales is None else step_scales
        self._step_scales, self._scale_of_row = np.unique(step_scales, return_inverse=True)
        self._posterior, self._q, self._rng, self._slowing = posterior, q, rng, slowing
        self._log_normaliser = q.log_normaliser
        self.position, self._force, self._trial, self._trial_force, self._momentum, self._point = (
            lane_rows(len(q.mean)) for _ in range(6)
        )
        self.place(position)

    def place(self, position: Floats) -> None:
        self.position[:] = position
        value = self._evaluate(self.position, self._force)
        self.value: Floats = np.where(np.isfinite(value), value, LOG_ZERO)

    @property
    def log_ratio(self) -> Floats:
        """log(p / q) at each chain."""
        return self.value + 0.5 * _squares(self.position) + self._log_normaliser

    @property
    def is_trapped(self) -> Mask:
        """Whether each chain feels a force that only rounding, at some extreme effect, can give."""
        strongest = np.nan_to_num(np.abs(self._force).max(axis=0), nan=np.inf)
        return strongest > _ABSURD * np.median(strongest)

    def points(self) -> Floats:
        points = lane_rows(len(self.position))
        self._q.transform(self.position, points)
        return points

    def move(self, step: float, n_leapfrog: int, beta: float = 1.0, rescalings: int = 1) -> Floats:
        """One transition. Returns each chain's chance of accepting the Hamiltonian part.

        The rescalings fall before or after that part at random, which keeps the whole reversible.
        """
        shrinkage = self._posterior.shrinkage
        if shrinkage is None:
            return self._hamiltonian(step, n_leapfrog, beta)
        before = self._rng.integers(rescalings + 1)
        for _ in range(before):
            self._rescale(beta, shrinkage)
        accept_prob = self._hamiltonian(step, n_leapfrog, beta)
        for _ in range(rescalings - before):
            self._rescale(beta, shrinkage)
        return accept_prob

    def snapshot(self) -> list[Floats]:
        return [x.copy() for x in (self.position, self._force, self.value)]

    def restore(self, snapshot: list[Floats], chains: Mask) -> None:
        for x, saved in zip((self.position, self._force, self.value), snapshot, strict=True):
            np.copyto(x, saved, where=chains)

    def _hamiltonian(self, step: float, n_leapfrog: int, beta: float) -> Floats:
        # Step sizes vary at random, so that a chain in a narrow place still gets out.
        shortfall = self._rng.standard_exponential(LANES).clip(max=_STEP_CAP)
        steps = step * self._step_scales[:, None] * np.exp(self._step_spread * (0.5 - shortfall))
        frequency = math.sqrt(1 - self._slowing * beta)
        turn = np.cos(frequency * steps), np.sin(frequency * steps), frequency, self._scale_of_row
        position, force, momentum = self._trial, self._trial_force, self._momentum
        self._rng.standard_normal(out=momentum)
        np.copyto(position, self.position)
        np.copyto(force, self._force)
        before = self._tempered(self.position, self.value, beta) - 0.5 * _squares(momentum)
        half = np.tan(np.minimum(frequency * steps, _MAX_TURN) / 2) / frequency
        for i in range(n_leapfrog):
            kick = 2 * half if i else half
            _kick_and_turn(position, momentum, force, kick, beta, *turn)
            value = self._evaluate(position, force)
        still = np.ones_like(steps), np.zeros_like(steps), frequency, self._scale_of_row
        _kick_and_turn(position, momentum, force, half, beta, *still)
        after = self._tempered(position, value, beta) - 0.5 * _squares(momentum)
        return self._accept(after - before, value)

    def _rescale(self, beta: float, shrinkage: Floats) -> None:
        """Shrink or stretch all subjects' deviations in one effect, and its prior scale to match.

        Where the data allow a spread near zero the posterior is a funnel, too narrow at one end
        for any fixed step size. This Metropolis move keeps the deviations' size relative to a.
        """
        prior, rng = self._posterior.prior, self._rng
        spread = rng.integers(len(shrinkage), size=LANES)
        log_factor = rng.standard_normal(LANES) * rng.choice(_STRETCHES, LANES)
        self._q.transform(self.position, self._point)
        log_jacobian = prior.stretch(self._point.T, spread, log_factor, 1 - shrinkage[spread])
        self._q.inverse_transform(self._point, self._trial)
        value = self._evaluate(self._trial, self._trial_force)
        gain = self._tempered(self._trial, value, beta) - self._tempered(
            self.position, self.value, beta
        )
        self._accept(gain + log_jacobian, value)

    def _accept(self, log_accept_ratio: Floats, value: Floats) -> Floats:
        accept_prob = np.exp(
            np.minimum(np.where(np.isfinite(log_accept_ratio), log_accept_ratio, -np.inf), 0)
        )
        accepted = self._rng.random(LANES) < accept_prob
        _copy_lanes(self.position, self._trial, accepted.astype(float))
        _copy_lanes(self._force, self._trial_force, accepted.astype(float))
        self.value = np.where(accepted, value, self.value)
        return accept_prob

    def _evaluate(self, position: Floats, force: Floats) -> Floats:
        self._q.transform(position, self._point)
        value = self._posterior(self._point, force)
        self._q.whiten(force)
        return value

    def _tempered(self, position: Floats, value: Floats, beta: float) -> Floats:
        return beta * value - (1 - beta) * (0.5 * _squares(position) + self._log_normaliser)


def adapted(step: float, accept_prob: Floats, gain: float, target: float = _ACCEPTANCE) -> float:
    """A step size nearer to the one that is accepted at the target rate."""
    return min(step * math.exp(gain * (float(accept_prob.mean()) - target)), _MAX_STEP)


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
    position: Floats,
    momentum: Floats,
    force: Floats,
    kick: Floats,
    beta: float,
    cos: Floats,
    sin: Floats,
    frequency: float,
    scale_of_row: Ints,
) -> None:
    for i in range(len(position)):
        z, scale = load(position, i), scale_of_row[i]
        rest = load(force, i) * beta + z * (frequency * frequency - 1 + beta)
        m = load(momentum, i) + rest * load(kick, scale)
        store(position, i, z * load(cos, scale) + m * load(sin, scale) * (1 / frequency))
        store(momentum, i, m * load(cos, scale) - z * load(sin, scale) * frequency)
