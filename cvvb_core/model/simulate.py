"""Data from a model."""

from dataclasses import replace

import numpy as np

from cvvb_core.arrays import Floats, Ints
from cvvb_core.errors import ModelError
from cvvb_core.model.design import Design, build_design
from cvvb_core.model.family import LAPSE, Conditions
from cvvb_core.model.specification import Model
from cvvb_core.model.trials import NO_RESPONSE, Factor, Trials

_MAX_REDRAWS = 2000


def draw_subjects(
    model: Model, trials: Trials, mu: Floats, sigma: Floats, rng: np.random.Generator
) -> Floats:
    """(subject, effect) random effects; `mu` has the group means, then any slopes."""
    design = build_design(model, trials)
    covariates, loadings = design.regression()
    size = len(design.effects)
    spread = rng.multivariate_normal(np.zeros(size), sigma, trials.n_subjects, method="eigh")
    return mu[:size] + (covariates * mu[size:]) @ loadings + spread


def simulate(model: Model, trials: Trials, alpha: Floats, rng: np.random.Generator) -> Trials:
    """New responses and times for the same rows.

    A trial that could not have been in the data is drawn again: one outside the trimmed range,
    or one that never ends when there is no deadline.
    """
    design, seen = build_design(model, trials), model.observation
    response, rt = np.empty(len(trials), dtype=np.int64), np.empty(len(trials))
    rows = np.arange(len(trials))
    for _ in range(_MAX_REDRAWS):
        response[rows], rt[rows] = _draw(design, alpha, rows, rng)
        if seen.deadline is not None:
            late = rows[rt[rows] > seen.deadline]
            response[late], rt[late] = NO_RESPONSE, np.nan
        times = rt[rows]
        rows = rows[
            np.isinf(times) | (times < (seen.rt_min or 0)) | (times > (seen.rt_max or np.inf))
        ]
        if not len(rows):
            return replace(trials, response=Factor(trials.response.levels, response), rt=rt)
    subject = trials.subject.levels[trials.subject.codes[rows[0]]]
    raise ModelError(
        f"with these parameters, subject {subject} almost never responds within the time limits"
    )


def _draw(
    design: Design, alpha: Floats, rows: Ints, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    trials, values = design.trials, design.values(alpha, rows)
    choices = len(trials.response.levels)
    correct = None if trials.correct is None else trials.correct[rows]
    given = Conditions(values, choices, correct, trials.accuracy_coded, trials.take(rows))
    response, rt = design.model.family.simulate(rng, given)
    if LAPSE.name in values and values[LAPSE.name].any():
        if not design.lapse_max:
            raise ModelError("simulating lapses needs their longest time: state it, or a deadline")
        lapsed = rng.random(len(rows)) < values[LAPSE.name][:, 0]
        response = np.where(lapsed, rng.integers(choices, size=len(rows)), response)
        rt = np.where(lapsed, design.lapse_max * (1 - rng.random(len(rows))), rt)
    return response, rt
