"""Turns a variational fit into exact posterior draws, by Hamiltonian Monte Carlo.

The fit's blocks ignore the dependence between subjects, so its intervals are too narrow to
publish, but it gives the start. Each stage of the warm-up, and each `learn`, refits the
coordinates, the metric, the jumps and the trajectory's length to the draws before it. After
`learn`, standardised coordinates also have a `Shear` and a `Conditioning`.

Chains move on a `Condensed` posterior, p̃. Some moves from x to x′ are then accepted for the exact
posterior p with probability min(1, [p(x′) / p̃(x′)] / [p(x) / p̃(x)]), which is delayed acceptance
(Christen and Fox, 2005, Journal of Computational and Graphical Statistics 14). The dearer p is, the
more moves come before it.

Each draw gets one Gibbs sweep of the group level as it leaves. That needs no trials, and makes the
mean of a well measured effect nearly independent of the last draw's.
"""

import math

import numpy as np

from cvvb_core.arrays import LANES, LOG_ZERO, Floats, lane_rows
from cvvb_core.mcmc.conditioning import Conditioning, Standard
from cvvb_core.mcmc.cores import Cores
from cvvb_core.mcmc.metric import Metric
from cvvb_core.mcmc.shearing import Shear
from cvvb_core.mcmc.split_hmc import SLOWING, STEP_SPREAD, Chains, adapted
from cvvb_core.mcmc.straightening import fit_standardising
from cvvb_core.mcmc.subject_jumps import MAX_SUBJECTS, SubjectJumps, slow_subjects
from cvvb_core.model.family import NON_DECISION
from cvvb_core.posterior.condensed import Condensed, first_nodes, for_draws
from cvvb_core.posterior.coordinates import Coordinates, fit_coordinates, has_many_subjects
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.prior import Prior
from cvvb_core.posterior.problem import Problem
from cvvb_core.posterior.whitening import gradients_at
from cvvb_core.vi.block_gaussian import BlockGaussian
from cvvb_core.vi.optimiser import estimate_elbo

# Tuned for effective draws a second, on the three published studies, Dutilh's, and simulated ones
# of 40 to 1,000 subjects:
# moves in each stage of the warm-up, and the share of a stage that is not used for refitting;
WARM_UP, _UNSETTLED = (16, 24, 32, 12), 0.25
# the first step size and trajectory length, and the limits of the length, in the metric's units;
_FIRST_STEP, _FIRST_LENGTH, _LENGTHS = 0.3, 2.5, (3.0, 10.0)
# the range of the random factor on the length, and the leapfrog steps to each rescaling;
_JITTER, _STEPS_PER_RESCALING = (0.4, 1.4), 6
# the most effects at which standardising pays with few subjects, and their least number per effect.
_STANDARDISED_EFFECTS, _SUBJECTS_PER_EFFECT = 14, 1.4
# Without funnels, steps need vary only this much, until the chains prove slow.
_EVEN_STEPS = 0.35
# The sd of log(p / p̃), at which nine moves in ten pass the correction. Early stages need less.
_STEERING_SPREAD, _EARLY_SPREAD = 0.2, 1.5
# Nodes beyond those that a variational fit explores with. Fewer make p̃ rougher.
_EXTRA_NODES = 1
# Measured, in the units of `Family.cost`: what a gradient costs beside its rows, in all and for
# each variable; and a float64 value over a float32 gradient. Then a jump, in gradients.
_PER_GRADIENT, _PER_VARIABLE, _PRECISE, _PER_JUMP = 8000, 50, 3.0, 15
# Chosen: the moves between corrections cost this many times the rest, but are no more than so many.
_MOVING_SHARE, _MAX_MOVES = 1.5, 4
# Tuned: with fewer leapfrog steps between draws, good chains would be taken for slow ones.
_LEAST_LEAPFROGS = 12
# Chosen, for chains that have proved slow: the least trajectory, and the leapfrog steps between
# draws, at first and if they prove slow again.
_SLOW_LENGTH, _SLOW_LEAPFROGS = 4.5, (40, 110)
# Tuned on Dutilh's LBA with lapses: the slow directions that coordinates then follow, and the
# factor on the trajectory, since chains must take short steps along those.
_CONDITIONS, _CONDITIONED_LENGTH = 2, 2.0
# Tuned there too, for sheared chains that prove slow again: the factor on the step, and the most
# steps. A step that suits the bulk is unstable in τ's long lower tail, where chains then linger.
_TAIL_STEP, _TAIL_MAX_LEAPFROG = 0.6, 400
# Chosen: the draws that choose the nodes, in the warm-up and in `learn`;
_CHECK_DRAWS, _LATER_CHECK_DRAWS = 4 * LANES, 12 * LANES
# the values that `learn` refits to, within so many draws, and the moves that then tune the step.
_REFIT_VALUES, _REFIT_DRAWS, _RETUNING = 2e6, (500, 2000), 12
# Chosen: the draws of q to which the first coordinates are fitted, if there are many subjects.
_FIRST_DRAWS = 8 * LANES
# Chosen: the groups of draws for a variational bound.
_BOUND_BATCHES = 64


class Sampler:
    """`LANES` warmed-up chains on the exact posterior."""

    def __init__(
        self,
        problem: Problem,
        q: BlockGaussian,
        rng: np.random.Generator,
        max_leapfrog: int = 150,
        warm_up: tuple[int, ...] = WARM_UP,
        cores: Cores | None = None,
    ) -> None:
        self._problem, self._max_leapfrog, self._rng = problem, max_leapfrog, rng
        self._step, self._length, self._cores = _FIRST_STEP, _FIRST_LENGTH, cores or Cores()
        self._jumps: SubjectJumps | None = None
        self._slow: list[int] = []
        self._moves, self._is_slow, self._is_sheared = 1, False, False
        self._exact_work = _PRECISE * Condensed.whole(problem).work
        self._exact = self._cores.share(
            problem,
            self._exact_work,
            lambda own: problem.posterior(precise=True, only=own).likelihood,
        )
        draws = draws_of(q, _FIRST_DRAWS, rng)
        self._condense(draws, _CHECK_DRAWS, _EARLY_SPREAD)
        if has_many_subjects(problem.prior):
            self._refit(draws)
        else:
            self._target = self._steering
            self._chains = Chains(self._target, q, rng.standard_normal((len(q.mean), LANES)), rng)
        for stage, moves in enumerate(warm_up[:-1], 2):
            draws = self._adapt(moves)
            if stage == len(warm_up):
                self._condense(draws, _CHECK_DRAWS, _STEERING_SPREAD)
            self._refit(draws)
        self._adapt(warm_up[-1])
        self._settle()

    def draw(self, draws: int) -> Floats:
        """The next (chain, draw, dim) points, with u in place of limited effects."""
        prior = self._problem.prior
        points = np.empty((LANES, draws, prior.dim))
        for i in range(draws):
            self._iterate()
            points[:, i] = self._current
        if prior.is_conjugate:
            flat, group = points.reshape(-1, prior.dim), np.s_[:, prior.layout.subjects.stop :]
            swept = prior.draw_group(self._problem.tau_bounds.constrain(flat), self._rng)[0]
            flat[group] = swept[group]
        return points

    def learn(self, chains: Floats) -> None:
        """Tune again to these (chain, draw, dim) points, and let slow subjects jump from now on."""
        again, self._is_slow = self._is_slow, True
        self._slow = [*slow_subjects(self._problem.prior.split(chains)[0]), *self._slow]
        # Counted from the end, so that the chains go on from where they are.
        wanted = np.clip(_REFIT_VALUES / chains.shape[2], *_REFIT_DRAWS)
        spaced = chains[:, :: -math.ceil(chains.shape[1] * LANES / wanted)][:, ::-1]
        draws = np.concatenate(spaced.swapaxes(0, 1))
        self._condense(draws, _LATER_CHECK_DRAWS, _STEERING_SPREAD)
        self._refit(draws)
        stretch = _CONDITIONED_LENGTH if isinstance(self._coordinates, Conditioning) else 1
        self._length = max(stretch * self._length, _SLOW_LENGTH)
        self._settle()
        for move in range(_RETUNING):
            self._tune(self._iterate(1), move)
        if again and self._is_sheared:
            self._step, self._max_leapfrog = _TAIL_STEP * self._step, _TAIL_MAX_LEAPFROG
        self._moves = max(self._moves, round(_SLOW_LEAPFROGS[again] * self._step / self._length))

    def elbo(self, q: BlockGaussian) -> float:
        """q's bound on the exact posterior. Few draws need every trial, as p / p̃ hardly varies."""
        excess = self._log_excess(draws_of(q, LANES, self._rng))
        return estimate_elbo(self._steering, q, self._rng, _BOUND_BATCHES) + float(excess.mean())

    def _settle(self) -> None:
        """From here on, moves are corrected."""
        self._current = self._points()
        self._excess = self._log_excess(self._current)
        gradient = self._condensed.work.sum() + _PER_GRADIENT
        gradient += _PER_VARIABLE * self._problem.prior.dim
        rest = self._exact_work.sum() / gradient + (_PER_JUMP if self._jumps else 0)
        moves = round(max(_MOVING_SHARE * rest, _LEAST_LEAPFROGS) * self._step / self._length)
        self._moves = min(max(moves, 1), _MAX_MOVES)

    def _iterate(self, moves: int | None = None) -> Floats:
        """One corrected transition. Gives the chance of accepting its Hamiltonian parts."""
        before = self._chains.snapshot()
        # In random order, which keeps the whole reversible.
        jump_first = self._rng.random() < 0.5
        if jump_first:
            self._jump()
        accept_prob = np.mean([self._move() for _ in range(moves or self._moves)], axis=0)
        if not jump_first:
            self._jump()
        points = self._points()
        excess = self._log_excess(points)
        rejected = excess - self._excess < -self._rng.standard_exponential(LANES)
        self._chains.restore(before, rejected)
        self._excess = np.where(rejected, self._excess, excess)
        self._current = np.where(rejected[:, None], self._current, points)
        return accept_prob

    def _log_excess(self, points: Floats) -> Floats:
        """log(p / p̃) at (LANES, dim) points."""
        lanes, effects = points.T.copy(), points.T.copy()
        self._problem.tau_bounds.forward(lanes, effects, np.zeros(LANES))
        alpha = effects[self._problem.prior.layout.subjects]
        # With the gradient, so that this is the very kernel that the chains moved on.
        rough = self._steering.likelihood(alpha, np.zeros_like(alpha))
        excess = (self._exact(alpha) - rough).sum(axis=0)
        return np.where(np.isfinite(excess), excess, LOG_ZERO)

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

    def _tune(self, accept_prob: Floats, move: int) -> None:
        self._step = adapted(self._step, accept_prob, 1.5 / math.sqrt(1 + move))

    def _adapt(self, moves: int) -> Floats:
        """Tunes the step size. Gives the later points, as (draw, dim) with the chains in turn."""
        seen, accept_probs = [], []
        for move in range(moves):
            self._jump()
            accept_probs.append(self._move())
            self._tune(accept_probs[-1], move)
            seen.append(self._points())
        # Long early steps can leave a chain where it cannot move. Another takes its place.
        rates = np.where(self._chains.is_trapped, -1, np.mean(accept_probs[moves // 2 :], axis=0))
        moving = np.resize(np.flatnonzero(rates >= 0.5 * np.median(rates)), LANES)
        return np.concatenate([x[moving] for x in seen[int(_UNSETTLED * moves) :]])

    def _condense(self, draws: Floats, count: int, spread: float) -> None:
        problem, check_draws = self._problem, draws[self._rng.permutation(len(draws))[:count]]
        least = first_nodes(problem) + _EXTRA_NODES
        condensed = self._condensed = for_draws(problem, check_draws, spread, least)
        shared = self._cores.share(problem, condensed.work, lambda j: condensed.only(j).likelihood)
        self._steering = Posterior(shared, problem.prior, problem.tau_bounds)

    def _standardised(self, draws: Floats) -> Standard:
        steering, design, rng = self._steering, self._problem.design, self._rng
        if not self._is_slow:
            return fit_standardising(steering, draws, rng)
        is_delay = np.array([each.name == NON_DECISION for each in design.effect_parameters])
        shear = Shear.fit(steering, draws, np.flatnonzero(is_delay & design.is_baseline), rng)
        self._is_sheared = shear is not None
        fitted: Standard = fit_standardising(steering, draws, rng, shear)
        for _ in range(_CONDITIONS):
            fitted = Conditioning.fit(fitted, steering, draws, rng)
        return fitted

    def _refit(self, draws: Floats) -> None:
        """New chains, which go on from the last `LANES` of the draws."""
        steering, prior, rng = self._steering, self._problem.prior, self._rng
        if standardised := _is_worth_standardising(prior):
            self._coordinates: Coordinates | Standard = self._standardised(draws)
        else:
            self._coordinates = fit_coordinates(steering, draws, draws.mean(axis=0), rng)
        self._target = self._coordinates.apply(steering)
        points = self._coordinates.measure(steering, draws, rng)
        gradients, blocks = gradients_at(self._target, points), self._coordinates.blocks(prior)
        metric = self._metric = Metric.fit(prior, points, gradients, blocks)
        whitened = metric.standardise(points.T)
        self._length = _trajectory_length(whitened.T)
        # Standardised subjects are as wide as their metric says.
        spread = _EVEN_STEPS if standardised and not self._is_slow else STEP_SPREAD
        motion = metric.step_scales, 0.0 if standardised else SLOWING, spread
        self._chains = Chains(self._target, metric, whitened[:, -LANES:], rng, *motion)
        # Jumps make up for the short steps of stiff subjects.
        jumping = np.array(list(dict.fromkeys([*metric.stiff, *self._slow]))[:MAX_SUBJECTS])
        self._jumps = None
        if len(jumping):
            self._jumps = SubjectJumps(self._condensed.only(jumping), draws, jumping, rng)


def _is_worth_standardising(prior: Prior) -> bool:
    """It tames every funnel at once, but costs each subject the cube of the effects."""
    few_effects = min(_STANDARDISED_EFFECTS, prior.n_subjects / _SUBJECTS_PER_EFFECT)
    return has_many_subjects(prior) or (prior.is_plain and prior.n_effects <= few_effects)


def draws_of(q: BlockGaussian, count: int, rng: np.random.Generator) -> Floats:
    groups = [lane_rows(len(q.mean)) for _ in range(count // LANES)]
    for points in groups:
        q.transform(rng.standard_normal(points.shape), points)
    return np.hstack(groups).T.copy()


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
