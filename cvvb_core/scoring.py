"""The log predictive density of held-out trials under a variational posterior."""

import math
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import LANES, Floats, Mask
from cvvb_core.cells import Cells
from cvvb_core.design import Design
from cvvb_core.errors import FitError
from cvvb_core.likelihood import make_likelihood
from cvvb_core.limits import Limits

# A held-out response can be faster than every drawn tau. EMC2 uses the same floor.
LOG_FLOOR = math.log(1e-10)

# Draws from q for the paper's estimator, then from the shifted q, at first and at most.
_PLAIN_DRAWS, _FIRST_DRAWS, _MOST_DRAWS = 96, 96, 1536
# A subject's term is sampled again, with more draws, while its standard error is above this.
_SUBJECT_ERROR = 0.12


@dataclass(frozen=True)
class Marginals:
    """Each subject's Gaussian over u: (J, D) means and (J, D, D) Cholesky factors."""

    mean: Floats
    chol: Floats


@dataclass(frozen=True)
class Score:
    """`by_subject` sums to the fold's score; `joint` is the paper's estimator of the same."""

    by_subject: Floats
    joint: float
    mcse: float
    floored: int


def score(
    design: Design,
    held_out: Cells,
    limits: Limits,
    q: Marginals,
    rng: np.random.Generator,
    effort: float = 1.0,
    halves: tuple[Marginals, Marginals] | None = None,
    joint_draws: Floats | None = None,
) -> Score:
    """Estimate log E_q p(a subject's held-out trials | α), for each subject.

    Plain draws from q would be ruled by the few that happen to suit the held-out trials, so they
    are shifted that way and reweighted. `halves`, two equally noisy fits whose average is q, add
    the optimiser's noise to `mcse`. If q ties subjects together, the paper's estimator needs
    `joint_draws` of u from it, as (J × D, whole lanes).
    """
    subjects, size = q.mean.shape

    def effects(noise: Floats) -> Floats:
        free = (q.mean[..., None] + q.chol @ noise).reshape(subjects * size, -1)
        return np.ascontiguousarray(limits.constrain(free.T).T)

    rough = make_likelihood(design, held_out, precise=False, floor=LOG_FLOOR)
    alpha = effects(_antithetic(rng, subjects, size, _PLAIN_DRAWS))
    gradient = np.zeros_like(alpha)
    plain = rough(alpha, gradient)
    if joint_draws is not None:
        plain = rough(np.ascontiguousarray(limits.constrain(joint_draws.T).T))
    # By Stein's identity, the best shift is the mean whitened gradient at the shifted draws.
    # Curvature makes that a little less than the mean at the plain ones.
    gradient[limits.rows] *= -np.expm1(alpha[limits.rows] - limits.at(alpha.T).T)
    pull = q.chol.mT @ np.nan_to_num(gradient).reshape(subjects, size, -1)
    lengths = np.linalg.norm(pull, axis=1, keepdims=True)
    longest = 3 * np.median(lengths, axis=2, keepdims=True) + 1e-300
    shift = 0.8 * (pull * (longest / np.maximum(lengths, longest))).mean(axis=2)

    terms, variance, floored = np.zeros(subjects), np.zeros(subjects), np.zeros(subjects)
    drift = np.zeros(subjects)
    open_: Mask = np.ones(subjects, dtype=bool)
    draws = LANES * math.ceil(_FIRST_DRAWS * effort / LANES)
    while open_.any() and draws <= _MOST_DRAWS * max(effort, 1):
        cells = held_out.select(open_[design.trials.subject.codes[held_out.example]])
        noise = np.zeros((subjects, size, draws))
        noise[open_] = _antithetic(rng, int(open_.sum()), size, draws) + shift[open_, :, None]
        alpha, noise, centre = effects(noise), noise[open_], shift[open_]
        log_weights = make_likelihood(design, cells, precise=True, floor=LOG_FLOOR)(alpha)[open_]
        log_weights += 0.5 * (centre**2).sum(axis=1)[:, None] - (centre[:, None] @ noise)[:, 0]
        terms[open_] = _log_mean_exp(log_weights)
        weights = np.exp(log_weights - terms[open_, None]) / draws
        pairs = weights[:, : draws // 2] + weights[:, draws // 2 :]
        variance[open_] = pairs.var(axis=1, ddof=1) * draws / 2
        floored[open_] = _floored(design, cells, alpha, open_, weights)
        tilted = (noise @ weights[..., None])[..., 0]
        if halves is not None:
            drift[open_] = _score_gap(q, halves, open_, noise, weights, tilted)
        # Trust the weighted mean as far as the effective number of draws allows.
        trust = 1 / (1 + 0.25 * size * (weights**2).sum(axis=1, keepdims=True))
        shift[open_] += trust * (tilted - centre)
        open_ &= variance > _SUBJECT_ERROR**2 / max(effort, 1)
        draws *= 4
    if not np.isfinite(terms).all():
        raise FitError("the held-out trials have no finite density: check the family's density")
    mcse = math.sqrt(variance.sum() + (drift**2).sum() / 4)
    return Score(terms, float(_log_mean_exp(plain.sum(axis=0))), mcse, int(floored.sum()))


def _antithetic(rng: np.random.Generator, subjects: int, size: int, draws: int) -> Floats:
    half = rng.standard_normal((subjects, size, draws // 2))
    return np.concatenate([half, -half], axis=2)


def _log_mean_exp(values: Floats) -> Floats:
    peak = values.max(axis=-1)
    return peak + np.log(np.exp(values - peak[..., None]).mean(axis=-1))


def _floored(design: Design, cells: Cells, alpha: Floats, open_: Mask, weights: Floats) -> Floats:
    """How many of each subject's trials are at the floor in most of their weightiest draws.

    That is the slope of the log-likelihood in the floor.
    """
    best = np.zeros((len(open_), 1, LANES), dtype=np.int64)
    best[open_, 0] = np.argpartition(-weights, LANES - 1, axis=1)[:, :LANES]
    chosen = np.take_along_axis(alpha.reshape(len(open_), -1, alpha.shape[1]), best, axis=2)
    chosen = np.ascontiguousarray(chosen.reshape(-1, LANES))
    low, high = (
        make_likelihood(design, cells, precise=False, floor=floor)(chosen, np.zeros_like(chosen))
        for floor in (LOG_FLOOR, LOG_FLOOR + 0.25)
    )
    return np.median((high - low)[open_] / 0.25, axis=1).round()


def _score_gap(
    q: Marginals,
    halves: tuple[Marginals, Marginals],
    open_: Mask,
    noise: Floats,
    weights: Floats,
    tilted: Floats,
) -> Floats:
    """To first order, how each subject's term differs between the halves."""
    first, second = halves
    gap = np.concatenate([second.chol - first.chol, (second.mean - first.mean)[..., None]], axis=2)
    whitened = np.linalg.solve(q.chol[open_], gap[open_])
    spread = (noise * weights[:, None]) @ noise.mT - np.eye(noise.shape[1])
    return (whitened[..., :-1] * spread).sum(axis=(1, 2)) + (whitened[..., -1] * tilted).sum(axis=1)
