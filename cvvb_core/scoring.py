"""The log predictive density of held-out trials under a variational posterior."""

import math
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import LANES, Floats, Mask, log_mean_exp
from cvvb_core.cells import Cells
from cvvb_core.design import Design
from cvvb_core.errors import FitError
from cvvb_core.held_out import LOG_FLOOR, HeldOut, Marginals
from cvvb_core.limits import Limits

# Draws from q for the paper's estimator, then from the proposal, at first and at most.
_PLAIN_DRAWS, _FIRST_DRAWS, _MOST_DRAWS = 96, 96, 1536
# A subject's term is sampled again, with more draws, while its standard error is above this.
_SUBJECT_ERROR = 0.15
# The proposal has a unit normal for the bulk, and one for the mode under each of these floors.
_SEARCH_FLOORS = (-35.0, -120.0)


@dataclass(frozen=True)
class Score:
    """`by_subject` sums to the fold's score; `joint` is the paper's estimator of the same.

    `floored` counts the trials whose density is at the floor for most draws from q.
    """

    by_subject: Floats
    joint: float
    mcse: float
    floored: int


def score(
    design: Design,
    cells: Cells,
    limits: Limits,
    q: Marginals,
    rng: np.random.Generator,
    effort: float = 1.0,
    halves: tuple[Marginals, Marginals] | None = None,
    joint_draws: Floats | None = None,
) -> Score:
    """Estimate log E_q p(a subject's held-out trials | α), for each subject.

    Plain draws from q would be ruled by the few that happen to suit the held-out trials, and
    score too low, so draws are moved that way and reweighted. `halves`, two equally noisy fits
    whose average is q, add the optimiser's noise to `mcse`. If q ties subjects together, the
    paper's estimator needs `joint_draws` of u from it, as (J × D, whole lanes).
    """
    subjects, size = q.mean.shape
    everyone = HeldOut(design, cells, limits, q, np.ones(subjects, dtype=bool))
    rough, noise = everyone.likelihood(), _antithetic(rng, subjects, size, _PLAIN_DRAWS)
    plain, pull = everyone.value_and_pull(rough, noise)
    # The slope of the log-likelihood in the floor is the number of trials that are at it.
    raised = everyone.likelihood(floor=LOG_FLOOR + 0.125)
    floored = (everyone.value_and_pull(raised, noise[..., :LANES])[0] - plain[:, :LANES]) / 0.125
    if joint_draws is not None:
        plain = rough(np.ascontiguousarray(limits.constrain(joint_draws.T).T))

    centres = np.repeat(_bulk_shift(pull)[:, None], 1 + len(_SEARCH_FLOORS), axis=1)
    cliff = floored.max(axis=1) > 0.5
    if cliff.any():
        some = everyone.only(cliff)
        for k, floor in enumerate(_SEARCH_FLOORS, 1):
            centres[cliff, k] = some.climb(centres[cliff, 0], floor)

    terms, variance, gap = np.zeros(subjects), np.zeros(subjects), np.zeros(subjects)
    chosen, draws = everyone.chosen, _FIRST_DRAWS * math.ceil(effort)
    while chosen.any() and draws <= _MOST_DRAWS * math.ceil(effort):
        sample = _Sample(everyone.only(chosen), centres[chosen], draws, rng)
        terms[chosen], variance[chosen] = sample.terms, sample.variance()
        if halves is not None:
            gap[chosen] = sample.gap(q, halves, chosen)
        centres[chosen] = sample.better_centres()
        chosen = chosen & (cliff | (variance > _SUBJECT_ERROR**2 / max(effort, 1)))
        cliff[:], draws = False, draws * 4
    if not np.isfinite(terms).all():
        raise FitError("the held-out trials have no finite density: check the family's density")
    mcse = math.sqrt(variance.sum() + (gap**2).sum() / 4)
    count = int(np.median(floored, axis=1).round().sum())
    return Score(terms, float(log_mean_exp(plain.sum(axis=0))), mcse, count)


def _antithetic(rng: np.random.Generator, subjects: int, size: int, draws: int) -> Floats:
    half = rng.standard_normal((subjects, size, draws // 2))
    return np.concatenate([half, -half], axis=2)


def _bulk_shift(pull: Floats) -> Floats:
    """By Stein's identity, the best shift is the mean gradient at the shifted draws.

    Curvature makes that a little less than the mean at the plain ones.
    """
    lengths = np.linalg.norm(pull, axis=1, keepdims=True)
    longest = 3 * np.median(lengths, axis=2, keepdims=True) + 1e-300
    shift = 0.8 * (pull * (longest / np.maximum(lengths, longest))).mean(axis=2)
    # Beside a steep wall, the gradient says little about how far to go.
    reach = 2 + math.sqrt(pull.shape[1])
    return shift * reach / np.maximum(np.linalg.norm(shift, axis=1, keepdims=True), reach)


class _Sample:
    """Weighted draws from an equal mixture of unit normals at (subject, component, D) centres."""

    def __init__(self, held: HeldOut, centres: Floats, draws: int, rng: np.random.Generator):
        subjects, components, size = centres.shape
        self._centres = centres
        self._noise = _antithetic(rng, subjects, size, draws)
        self._noise += np.tile(centres.mT, draws // components)
        ratios = centres @ self._noise - 0.5 * (centres**2).sum(axis=2, keepdims=True)
        log_ratio = log_mean_exp(ratios, axis=1)
        self._shares = np.exp(ratios - log_ratio[:, None]) / components
        value = held.likelihood(precise=True)(held.effects(self._noise))[held.chosen]
        self.terms = log_mean_exp(value - log_ratio)
        self._weights = np.exp(value - log_ratio - self.terms[:, None]) / draws

    def variance(self) -> Floats:
        subjects, components, _ = self._centres.shape
        pairs = self._weights.reshape(subjects, 2, -1, components).sum(axis=1)
        return pairs.var(axis=1, ddof=1).sum(axis=1) * pairs.shape[1]

    def better_centres(self) -> Floats:
        """Each component's weighted mean, trusted as far as its effective draws allow."""
        weights = self._shares * self._weights[:, None] + 1e-300
        weights /= weights.sum(axis=2, keepdims=True)
        trust = 1 / (1 + 0.25 * self._centres.shape[2] * (weights**2).sum(axis=2, keepdims=True))
        return self._centres + trust * (weights @ self._noise.mT - self._centres)

    def gap(self, q: Marginals, halves: tuple[Marginals, Marginals], chosen: Mask) -> Floats:
        """To first order, how each subject's term differs between the halves."""
        first, second = halves
        moved = np.concatenate([second.chol - first.chol, (second.mean - first.mean)[..., None]], 2)
        whitened = np.linalg.solve(q.chol[chosen], moved[chosen])
        weighted = self._noise * self._weights[:, None]
        spread = weighted @ self._noise.mT - np.eye(weighted.shape[1])
        by_scale = (whitened[..., :-1] * spread).sum(axis=(1, 2))
        return by_scale + (whitened[..., -1] * weighted.sum(axis=2)).sum(axis=1)
