"""Turns a variational fit into exact posterior draws, by Hamiltonian Monte Carlo.

The fit's blocks ignore the dependence between subjects, so its intervals are too narrow to
publish, but it gives the start. Each stage of the warm-up refits the coordinates, the metric and
the trajectory's length to the draws of the stage before.

Chains move on the condensed posterior p̃. A move from x to x′ is then accepted for the exact
posterior p with probability min(1, [p(x′) / p̃(x′)] / [p(x) / p̃(x)]), which is delayed acceptance
(Christen and Fox, 2005, Journal of Computational and Graphical Statistics 14).
"""

import math

import numpy as np

from cvvb_core.arrays import LANES, Floats, Ints, lane_rows
from cvvb_core.mcmc.split_hmc import Chains, adapted
from cvvb_core.mcmc.subject_jumps import SubjectJumps, slow_subjects
from cvvb_core.posterior.coordinates import fit_coordinates, has_many_subjects
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.problem import Problem
from cvvb_core.posterior.whitening import gradients_at, scale_factor
from cvvb_core.vi.block_gaussian import BlockGaussian
from cvvb_core.vi.stand_in import compressed_posterior

# Tuned for effective draws per gradient, on the three published studies and on simulated ones of
# 40 to 1,000 subjects:
# moves in each stage of the warm-up, and the share of a stage that is not used for refitting;
WARM_UP, _UNSETTLED = (16, 24, 32, 16), 0.25
# the first step size and trajectory length, and the limits of the length, in the metric's units;
_FIRST_STEP, _FIRST_LENGTH, _LENGTHS = 0.3, 2.5, (3.0, 10.0)
# the range of the random factor on the length, and the leapfrog steps to each rescaling.
_JITTER, _STEPS_PER_RESCALING = (0.4, 1.4), 6
# How far condensing may move a subject, in standard deviations. Derived: errors of e in n
# directions give log(p / p̃) an sd of e √n, so e is also kept under 1 / √n.
_STEERING_ERROR = 0.03
# Chosen: the draws of q to which the first coordinates are fitted, if there are many subjects.
_FIRST_DRAWS = 16 * LANES


class Sampler:
    """`LANES` warmed-up chains on the exact posterior."""

    def __init__(
        self,
        problem: Problem,
        q: BlockGaussian,
        rng: np.random.Generator,
        max_leapfrog: int = 150,
        warm_up: tuple[int, ...] = WARM_UP,
    ) -> None:
        self._max_leapfrog, self._rng = max_leapfrog, rng
        self._step, self._length = _FIRST_STEP, _FIRST_LENGTH
        tolerance = min(_STEERING_ERROR, len(q.mean) ** -0.5)
        steering = self._steering = compressed_posterior(problem, q, rng, tolerance)[0]
        self._jumps: SubjectJumps | None = None
        if has_many_subjects(problem.prior):
            self._refit(_draws_of(q, _FIRST_DRAWS, rng))
        else:
            self._target = steering
            self._chains = Chains(steering, q, rng.standard_normal((len(q.mean), LANES)), rng)
        for moves in warm_up[:-1]:
            self._refit(self._adapt(moves))
        self._adapt(warm_up[-1])
        self._exact = self._coordinates.apply(problem.posterior(precise=True))
        self._excess = self._chains.log_excess(self._exact)

    def draw(self, draws: int) -> Floats:
        """The next (chain, draw, dim) points, with u in place of limited effects."""
        points = np.empty((LANES, draws, self._exact.prior.dim))
        for i in range(draws):
            before = self._chains.snapshot()
            # In random order, which keeps the pair reversible.
            first = self._rng.random() < 0.5
            for move in (self._jump, self._move) if first else (self._move, self._jump):
                move()
            excess = self._chains.log_excess(self._exact)
            rejected = excess - self._excess < -self._rng.standard_exponential(LANES)
            self._chains.restore(before, rejected)
            self._excess = np.where(rejected, self._excess, excess)
            points[:, i] = self._points()
        return points

    def learn(self, chains: Floats) -> None:
        """Let the subjects that mixed badly in these (chain, draw, dim) points jump from now on."""
        slow = slow_subjects(self._steering.prior.split(chains)[0])
        if len(slow):
            self._jumps = SubjectJumps(self._steering, np.concatenate(chains), slow, self._rng)

    def _jump(self) -> None:
        if self._jumps is not None:
            moved = self._jumps(self._points())
            points = self._coordinates.measure(self._steering, moved, self._rng)
            self._chains.place(self._metric.standardise(points.T))

    def _points(self) -> Floats:
        return self._target.centred(self._chains.points(), self._rng).T

    def _move(self) -> Floats:
        n_leapfrog = math.ceil(self._length * self._rng.uniform(*_JITTER) / self._step)
        n_leapfrog = min(n_leapfrog, self._max_leapfrog)
        # Short steps are the sign of a funnel, which is where rescaling pays.
        rescalings = 1 + n_leapfrog // _STEPS_PER_RESCALING
        return self._chains.move(self._step, n_leapfrog, rescalings=rescalings)

    def _adapt(self, moves: int) -> Floats:
        """Tunes the step size. Gives the later points, as (draw, dim) with the chains in turn."""
        seen, accept_probs = [], []
        for move in range(moves):
            accept_probs.append(self._move())
            self._step = adapted(self._step, accept_probs[-1], 1.5 / math.sqrt(1 + move))
            seen.append(self._points())
        # Long early steps can leave a chain where it cannot move. Another takes its place.
        rates = np.mean(accept_probs[moves // 2 :], axis=0)
        moving = np.resize(np.flatnonzero(rates >= 0.5 * np.median(rates)), LANES)
        return np.concatenate([x[moving] for x in seen[int(_UNSETTLED * moves) :]])

    def _refit(self, draws: Floats) -> None:
        """New chains, which go on from the last `LANES` of the draws."""
        steering = self._steering
        self._coordinates = fit_coordinates(steering, draws, draws.mean(axis=0), self._rng)
        self._target = self._coordinates.apply(steering)
        points = self._coordinates.measure(steering, draws, self._rng)
        metric = self._metric = _metric(
            self._target, points, self._coordinates.blocks(steering.prior)
        )
        whitened = metric.standardise(points.T)
        self._length = _trajectory_length(whitened.T)
        self._chains = Chains(self._target, metric, whitened[:, -LANES:], self._rng)


def _draws_of(q: BlockGaussian, count: int, rng: np.random.Generator) -> Floats:
    groups = [lane_rows(len(q.mean)) for _ in range(count // LANES)]
    for points in groups:
        q.transform(rng.standard_normal(points.shape), points)
    return np.hstack(groups).T.copy()


def _metric(target: Posterior, points: Floats, offsets: Ints) -> BlockGaussian:
    gradients, sizes = gradients_at(target, points), np.diff(offsets)
    chol = np.zeros((len(sizes), sizes.max(), sizes.max()))
    for size in np.unique(sizes):
        columns = offsets[:-1][sizes == size, None] + np.arange(size)
        blocks = (x[:, columns].swapaxes(0, 1) for x in (points, gradients))
        chol[sizes == size, :size, :size] = scale_factor(*blocks)
    return BlockGaussian(points.mean(axis=0), chol, offsets)


def _trajectory_length(whitened: Floats) -> float:
    """A quarter turn in the widest direction, found by power iteration.

    Half of the chains find it and the others measure it, or noise alone would make it wide.
    """
    finding, measuring = whitened[::2], whitened[1::2]
    direction = finding[-1]
    for _ in range(20):
        direction = (finding @ direction) @ finding
        direction /= np.linalg.norm(direction)
    return float(np.clip(math.pi / 2 * (measuring @ direction).std(), *_LENGTHS))
