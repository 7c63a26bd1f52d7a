"""An estimate of a study's CPU time, made without fitting or compiling anything.

A pass over r rows in c cells, for one batch of draws, takes LANES × (r × row + c × cell) seconds.

    a fold     = steps × (a condensed pass + the update of q) + exact passes + scoring + set-up
    a marginal likelihood = passes × (a finer condensed pass + the prior) + a fixed part

The number of those passes is typical. Chains that mix slowly can need many times more.

Every number was fitted to the times that `benchmarks/run.py` prints, and is stated for a reference
core. Timing Φ for a moment then says how this core compares.
"""

from __future__ import annotations

import math
import timeit
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cvvb.study.study import Study
from cvvb_core.arrays import LANES, Ints
from cvvb_core.grouping import cached_on_first, changes
from cvvb_core.likelihood.base import Likelihood
from cvvb_core.likelihood.condensing import Shape
from cvvb_core.model.design import Design, build_design
from cvvb_core.model.family import LAPSE, is_compiled
from cvvb_core.model.trials import NO_RESPONSE, Trials

# Nanoseconds for one draw, with the gradient, beside the family's own `cost`.
_LAPSES, _CELL, _DYNAMIC_CELL = 3.0, 8.0, 25.0
# Rows that stand for a cell: plainly, and as a factor on that with a covariate, or with `stau` or
# a multimodal τ.
_ROWS, _COVARIATE_ROWS, _EDGE_ROWS = 6.0, 4.5, 1.8
# Steps in a fold: before settling (the mean over folds, for each start), and of settling.
_EXPLORING, _SETTLING = 45, 100
# Seconds for each subject in a step: for each effect, and each pair of effects.
_PER_EFFECT, _PER_PAIR = 1.2e-7, 1.0e-8
# Seconds in a step for each triple of correlated effects, and more beyond so many, which overflow
# the cache. With `_SLOW_EFFECTS` the steps double, and they go on growing as the square.
_PER_TRIPLE, _CACHED_EFFECTS, _SLOW_EFFECTS = 1.5e-9, 100, 65
# Seconds that a factor covariance adds to a step, which it takes in Python.
_PER_FACTOR_STEP = 2e-4
# Passes over all training trials, and over the held-out ones, in a fold.
_EXACT_PASSES, _SCORING_PASSES = 2, 8
# Seconds for each fold, each trial of a fold, each step in Python, and each stage's start.
_PER_FOLD, _PER_TRIAL, _PER_PYTHON_STEP, _START_UP = 0.007, 3e-7, 5e-4, 4.0
# The paper's methods take this many steps in a fold, on every trial.
_BASELINE_STEPS = 3500
# A marginal likelihood takes these seconds, and this many passes at a standard error of 0.5. Beyond
# so many effects, the passes grow as their square. With a covariate, a pass has more rows.
_PER_EVIDENCE, _EVIDENCE_PASSES, _MANY_EFFECTS, _EVIDENCE_ROWS = 1.5, 4500, 15, 1.6
# Beyond so many subjects the passes grow with them, up to the number of entries in μ and Σ.
_FEW_SUBJECTS = 20
# The pilot's share of that work. It does not depend on the target.
_PILOT_SHARE = 0.5
# Lapses make the chains mix more slowly, by this much.
_LAPSE_PASSES = 1.5
# Seconds for one value of Φ on the reference core.
_REFERENCE_PHI = 15.5e-9
# Seconds for the report; and the factor on the evidence for models that questions and ties add.
_REPORTING, _ADDED = 6.0, 1.5
# A search lists only simple examples. The models that it goes on to fit cost this much more.
_SEARCHED = 1.5
# Of a large family, evenly spaced models stand for the rest.
_SAMPLE = 200


class Seconds(NamedTuple):
    screen: float
    evidence: float


def estimate(study: Study) -> Seconds:
    """For both stages, summed over the workers."""
    models = study.models[:: math.ceil(len(study.models) / _SAMPLE)]
    each = np.array([model_seconds(study, build_design(model, study.trials)) for model in models])
    count, growth = len(study.models), 1.0
    if study.space:
        count, growth = min(study.space.max_models, study.space.grid.size), _SEARCHED
    weighed = min(study.top + len(study.include), count)
    # The best models tend to be among the larger.
    evidence = growth * weighed * float(np.quantile(each[:, 1], 0.8))
    if study.spec["evidence"]["questions"] or study.spec.get("constructs"):
        evidence *= _ADDED if weighed < count else 1
    screen = growth * count * float(each[:, 0].mean())
    if study.spec.get("constructs"):
        # They rest on the draws of each family's fullest model, whatever else is weighed.
        names = np.array([model.family.name for model in models])
        fullest = sum(each[names == name, 1].max() for name in np.unique(names))
        evidence += growth * _PILOT_SHARE * float(fullest)
    return Seconds(
        _slowness() * _START_UP + screen, _with_fixed_part(evidence) if evidence else 0.0
    )


def evidence_for_largest(study: Study) -> float | None:
    """What a search's evidence stage costs if every term turns out to be needed."""
    if not (study.space and study.top):
        return None
    designs = (build_design(study.space.grid.model(p), study.trials) for p in study.space.largest)
    most = max(model_seconds(study, design).evidence for design in designs)
    return round(_with_fixed_part((study.top + len(study.include)) * most), 1)


def _with_fixed_part(evidence: float) -> float:
    return _slowness() * (_START_UP + _REPORTING) + evidence


def model_seconds(study: Study, design: Design) -> Seconds:
    """One model's folds, and its marginal likelihood, without start-up."""
    trials, effects, effort = study.trials, len(design.effects), study.screen.effort
    training = 1 - 1 / study.folds
    update = _update_seconds(design)
    exact = _pass_seconds(design, training, condensed=False)
    step = _pass_seconds(design, training, condensed=True, rough=True) + update
    if not is_compiled(design.model.family):
        step += _PER_PYTHON_STEP
    starts = len(design.model.family.starts(np.array([0.4, 0.6, 0.8]))) + design.is_multimodal
    steps = (_EXPLORING * starts + _SETTLING * effort) * (1 + (effects / _SLOW_EFFECTS) ** 2)
    steps *= design.model.family.cost(design.constants, len(trials.response.levels), True).steps
    fit = steps * step + _EXACT_PASSES * exact
    if study.screen.method != "fast":
        fit = _BASELINE_STEPS * effort * (exact + _PER_PYTHON_STEP + 4 * update)
    elif study.spec["cv"].get("by") == "subjects":
        fit *= 4  # Every fold starts cold, and also fits all the trials.
    held_out = _pass_seconds(design, 1 - training, condensed=False)
    fold = fit + _SCORING_PASSES * math.ceil(effort) * held_out
    fold += _PER_FOLD + _PER_TRIAL * len(trials)

    finer = _pass_seconds(design, 1, condensed=True, bins=_EVIDENCE_ROWS) + update
    passes = _EVIDENCE_PASSES * max(effects / _MANY_EFFECTS, 1) ** 2
    passes *= max(min(trials.n_subjects, effects * (effects + 3) / 2) / _FEW_SUBJECTS, 1)
    passes *= _LAPSE_PASSES if Shape.of(design).lapses else 1
    passes *= math.sqrt(len(design.spread_groups.levels))
    evidence = _PER_EVIDENCE + passes * finer
    evidence *= _PILOT_SHARE + (1 - _PILOT_SHARE) * max(0.5 / study.evidence.target_se, 0.5) ** 2
    return Seconds(_slowness() * study.folds * fold, _slowness() * evidence)


def _update_seconds(design: Design) -> float:
    """The prior's part of a step, and q's."""
    effects, covariance = len(design.effects), design.model.population.covariance
    seconds = design.trials.n_subjects * effects * (_PER_EFFECT + _PER_PAIR * effects)
    if covariance == "full":
        varying, groups = int(design.varies.sum()), len(design.spread_groups.levels)
        seconds += groups * _PER_TRIPLE * varying**3 * max(varying / _CACHED_EFFECTS, 1)
    return seconds + (_PER_FACTOR_STEP if covariance == "factor" else 0)


@cache
def _slowness() -> float:
    """This core's time for a job, over the reference core's."""
    x = np.linspace(-4, 4, 20_000)
    return min(timeit.repeat(lambda: ndtr(x), number=1, repeat=100)) / len(x) / _REFERENCE_PHI


def _pass_seconds(
    design: Design, share: float, *, condensed: bool, rough: bool = False, bins: float = 1
) -> float:
    """For one batch of draws, over this share of the trials. `bins` scales a covariate's rows."""
    family, trials = design.model.family, design.trials
    sizes, cells, omitted = _strata(trials, design.columns)
    # Without times, a cell is one row.
    rows = np.maximum(share * sizes if family.timed else np.minimum(cells, share * sizes), 1)
    cells = np.minimum(cells, rows)
    rows = np.where(omitted, cells, rows)
    if condensed and Likelihood.can_condense(design):
        most = _ROWS * np.clip(np.sqrt(sizes.mean() / 120), 1, 3)
        most *= _EDGE_ROWS if Shape.of(design).shoulder or design.is_multimodal else 1
        rows = np.minimum(rows, most * np.where(cells > 1, bins * _COVARIATE_ROWS, 1))
        cells = np.minimum(cells, most)
    cost = family.cost(design.constants, len(trials.response.levels), rough)
    lapses = _LAPSES if design.constants.get(LAPSE.name, int(family.timed)) else 0
    density = cost.density + lapses
    survival = (cost.survival if trials.withheld is None else cost.withheld) + lapses
    seen = design.model.observation
    limits = (seen.rt_min is not None) + (seen.rt_max is not None)
    per_cell = _CELL + cost.cell + _DYNAMIC_CELL * len(design.dynamic) + limits * survival
    nanoseconds = rows @ np.where(omitted, survival, density) + cells.sum() * per_cell
    return float(LANES * 1e-9 * nanoseconds)


@cached_on_first(64)
def _strata(trials: Trials, columns: tuple[str, ...]) -> tuple[Ints, Ints, Ints]:
    """For each subject, design cell and response: its trials, cells, and whether it is omitted.

    A covariate, or a place in time, parts such a stratum into cells.
    """
    keys = [trials.subject.codes, trials.response.codes]
    keys += [trials.factors[name].codes for name in columns if name in trials.factors]
    keys += [] if trials.correct is None else [trials.correct]
    others = [trials.column(name) for name in columns if name not in trials.factors]
    # A family's own column may be empty, as the stop delay is on go trials.
    keys += [np.isnan(x) for x in others]
    others = [np.where(np.isnan(x), 0.0, x) for x in others]
    order = np.lexsort([*keys, *others][::-1])
    firsts = np.flatnonzero(changes(keys, order))
    cells = np.add.reduceat(changes([*keys, *others], order).astype(np.int64), firsts)
    omitted = trials.response.codes[order[firsts]] == NO_RESPONSE
    return np.diff(firsts, append=len(order)), cells, omitted.astype(np.int64)
