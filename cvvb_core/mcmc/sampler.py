"""Turns a variational fit into exact posterior draws, by Hamiltonian Monte Carlo.

The fit's blocks ignore the dependence between subjects, so its intervals are too narrow to
publish; but it is an excellent start and metric.
"""

import math
from dataclasses import replace

import numpy as np

from cvvb_core.arrays import LANES, Floats
from cvvb_core.mcmc.split_hmc import Chains, adapted
from cvvb_core.posterior.noncentred import PartialNonCentring
from cvvb_core.posterior.problem import Problem
from cvvb_core.vi.block_gaussian import BlockGaussian
from cvvb_core.vi.fit import compressed_posterior

_STEERING_ERROR = 0.03
# Moves in each stage of the warm-up; the units and the metric are refitted between stages.
_WARM_UP = (30, 40, 20)


class Sampler:
    """`LANES` warmed-up chains on the exact posterior."""

    def __init__(
        self, problem: Problem, q: BlockGaussian, rng: np.random.Generator, max_leapfrog: int = 150
    ) -> None:
        self._max_leapfrog = max_leapfrog
        steering, _ = compressed_posterior(problem, q, rng, _STEERING_ERROR)
        self._rng, self._step, self._length = rng, 0.2, 3.0
        prior, metric, target = problem.prior, q, steering
        position = rng.standard_normal((len(q.mean), LANES))
        for stage, moves in enumerate(_WARM_UP, 1):
            self._chains = Chains(target, metric, position, rng)
            seen, accept_probs = [], []
            for move in range(moves):
                accept_probs.append(self._move())
                self._step = adapted(self._step, accept_probs[-1], 1.5 / math.sqrt(1 + move))
                seen.append(target.centred(self._chains.points()).T)
            if stage < len(_WARM_UP):
                # Long early steps can throw a chain into a funnel's neck; it starts again.
                rates = np.mean(accept_probs[moves // 2 :], axis=0)
                moving = np.flatnonzero(rates >= 0.5 * np.median(rates))
                points = np.concatenate([x[moving] for x in seen[moves // 4 :]])
                units = PartialNonCentring.fit(prior, points, points.mean(axis=0))
                target, points = units.apply(steering), units.measure(prior, points)
                metric = _matched(metric, points)
                self._length = _trajectory_length(metric.standardise(points.T).T)
                last = units.measure(prior, seen[-1][np.resize(moving, LANES)])
                position = metric.standardise(last.T)
        self._exact = units.apply(problem.posterior(precise=True))
        self._excess = self._chains.log_excess(self._exact)

    def draw(self, draws: int) -> Floats:
        """The next (chain, draw, dim) points, with u in place of limited effects."""
        points = np.empty((LANES, draws, len(self._chains.position)))
        for i in range(draws):
            # A move on the condensed posterior is a proposal for the exact one.
            before = self._chains.snapshot()
            self._move()
            excess = self._chains.log_excess(self._exact)
            rejected = excess - self._excess < -self._rng.standard_exponential(LANES)
            self._chains.restore(before, rejected)
            self._excess = np.where(rejected, self._excess, excess)
            points[:, i] = self._exact.centred(self._chains.points()).T
        return points

    def _move(self) -> Floats:
        n_leapfrog = math.ceil(self._length * self._rng.uniform(0.4, 1.4) / self._step)
        n_leapfrog = min(n_leapfrog, self._max_leapfrog)
        # Short steps are the sign of a funnel, which is where rescaling pays.
        return self._chains.move(self._step, n_leapfrog, rescalings=1 + n_leapfrog // 4)


def _matched(q: BlockGaussian, points: Floats) -> BlockGaussian:
    """The blocks' own moments, shrunk towards q's as if it were worth a few draws per dimension."""
    chol = np.zeros_like(q.chol)
    for b, (first, end) in enumerate(zip(q.offsets, q.offsets[1:], strict=False)):
        size = end - first
        old, share = q.chol[b, :size, :size], 3 * size / (3 * size + len(points))
        covariance = (1 - share) * np.cov(points[:, first:end].T) + share * old @ old.T
        chol[b, :size, :size] = np.linalg.cholesky(covariance)
    return replace(q, mean=points.mean(axis=0), chol=chol)


def _trajectory_length(whitened: Floats) -> float:
    """A quarter turn in the widest direction, found by power iteration."""
    direction = whitened[-1]
    for _ in range(20):
        direction = (whitened @ direction) @ whitened
        direction /= np.linalg.norm(direction)
    return float(np.clip(math.pi / 2 * (whitened @ direction).std(), 2, 12))
