"""A model applied to a data set: its random effects, and how they give each trial's parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property

import numpy as np

from cvvb_core.arrays import Floats, Ints
from cvvb_core.errors import ModelError
from cvvb_core.grouping import cached_on_first
from cvvb_core.model.family import LAPSE, NON_DECISION, Parameter, to_linked, to_natural
from cvvb_core.model.formula import ACCUMULATOR_FACTORS, MATCH, Formula
from cvvb_core.model.predictor import (
    MAX_EFFECTS,
    Predictor,
    build_predictor,
    every_accumulator,
    typical_rows,
)
from cvvb_core.model.specification import Model
from cvvb_core.model.trials import NO_RESPONSE, Trials


@dataclass(frozen=True, eq=False)
class Design:
    """Each parameter has either a predictor or a constant."""

    model: Model
    trials: Trials
    predictors: Mapping[str, Predictor]
    constants: Mapping[str, float]

    @cached_property
    def effects(self) -> tuple[str, ...]:
        return tuple(effect for p in self.predictors.values() for effect in p.effects)

    @property
    def n_rows(self) -> int:
        """The length of the flattened alpha that `table` indexes."""
        return self.trials.n_subjects * len(self.effects)

    @property
    def effect_parameters(self) -> tuple[Parameter, ...]:
        return tuple(p.parameter for p in self.predictors.values() for _ in p.effects)

    @property
    def is_baseline(self) -> tuple[bool, ...]:
        """Which effects are a cell's value, rather than an offset or a slope."""
        return tuple(
            i < p.baseline for p in self.predictors.values() for i in range(len(p.effects))
        )

    @property
    def slopes(self) -> tuple[str, ...]:
        return tuple(slope.name for p in self.predictors.values() for slope in p.slopes)

    @cached_property
    def first_effect(self) -> dict[str, int]:
        sizes = [len(p.effects) for p in self.predictors.values()]
        return {name: sum(sizes[:i]) for i, name in enumerate(self.predictors)}

    @property
    def columns(self) -> tuple[str, ...]:
        """The data columns by which parameters vary within a subject."""
        names = {name for p in self.predictors.values() for name in p.names}
        names |= set(getattr(self.model.family, "columns", ()))  # A user's family may read some.
        return tuple(sorted(names - set(ACCUMULATOR_FACTORS)))

    @property
    def lapse_max(self) -> float:
        seen = self.model.observation
        stated = seen.lapse_max or seen.deadline or seen.rt_max
        return stated or float(np.nanmax(self.trials.rt, initial=0))

    def regression(self) -> tuple[Floats, Floats]:
        """(subject, slope) covariates and (slope, effect) loadings of the group mean."""
        covariates = np.zeros((self.trials.n_subjects, len(self.slopes)))
        loadings = np.zeros((len(self.slopes), len(self.effects)))
        owned = ((name, slope) for name, p in self.predictors.items() for slope in p.slopes)
        for k, (name, slope) in enumerate(owned):
            first = self.first_effect[name]
            covariates[:, k] = slope.covariate
            loadings[k, first : first + len(slope.loading)] = slope.loading
        return covariates, loadings

    def table(self, name: str, rows: Ints, accumulators: Ints) -> tuple[Ints, Floats]:
        """A parameter's (row, accumulator, term) places in the flattened alpha, and weights."""
        index, weight = self.predictors[name].table(self.trials, rows, accumulators)
        subjects = self.trials.subject.codes[rows, None, None]
        return index + self.first_effect[name] + subjects * len(self.effects), weight

    def values(self, alpha: Floats, rows: Ints) -> dict[str, Floats]:
        """Every parameter on its natural scale, as (row, accumulator) arrays."""
        accumulators = every_accumulator(self.trials, rows)
        values = {name: np.full(accumulators.shape, x) for name, x in self.constants.items()}
        for name, predictor in self.predictors.items():
            index, weight = self.table(name, rows, accumulators)
            linked = (alpha.ravel()[index] * weight).sum(axis=-1)
            values[name] = to_natural(predictor.parameter.link, linked)
        return values


def build_design(model: Model, trials: Trials) -> Design:
    """Raises ModelError if the model makes no sense for these trials."""
    _check_responses(model, trials)
    predictors, constants = {}, {}
    for parameter in model.parameters:
        formula = model.formulas[parameter.name]
        if formula.constant is not None:
            _check_constant(parameter, formula.constant)
            constants[parameter.name] = formula.constant
            continue
        _check_names(trials, parameter, formula)
        predictor = build_predictor(trials, parameter, formula)
        if predictor.effects:
            predictors[parameter.name] = predictor
        else:
            constants[parameter.name] = float(to_natural(parameter.link, np.zeros(())))
    design = Design(model, trials, predictors, constants)
    if not design.effects:
        raise ModelError(f"{model.name} has nothing to estimate: give a parameter a formula")
    if len(design.effects) > MAX_EFFECTS:
        raise ModelError(
            f"{model.name} has {len(design.effects)} effects, and the limit is {MAX_EFFECTS}"
        )
    _check_scale(design)
    _check_constant_tau(design)
    return design


@cached_on_first(1)
def _has_omissions(trials: Trials) -> bool:
    return bool((trials.response.codes == NO_RESPONSE).any())


def _check_responses(model: Model, trials: Trials) -> None:
    levels, most = trials.response.levels, model.family.max_responses
    if most is not None and len(levels) > most:
        raise ModelError(
            f"{model.family.name} takes at most {most} responses, but the data have "
            f"{len(levels)}: {', '.join(levels)}"
        )
    if _has_omissions(trials) and model.observation.deadline is None:
        raise ModelError("the data have omissions: state the deadline, or exclude those trials")


def _check_constant(parameter: Parameter, value: float) -> None:
    with np.errstate(all="ignore"):
        valid = np.isfinite(to_linked(parameter.link, value))
    if not (valid or (value == 0 and parameter.may_be_zero)):
        allowed = "positive" if parameter.link == "log" else "between 0 and 1"
        raise ModelError(f"the constant {parameter.name} = {value:g} must be {allowed}")


@cached_on_first(4096)
def _check_names(trials: Trials, parameter: Parameter, formula: Formula) -> bool:
    where = f"{parameter.name}~{formula.text}"
    known = [*trials.factors, *trials.covariates, *ACCUMULATOR_FACTORS]
    for name in formula.names:
        if name not in known:
            hint = "".join(f" Did you mean {near}?" for near in get_close_matches(name, known, 1))
            raise ModelError(f"{where}: {name} is none of {', '.join(known)}.{hint}")
        if name in ACCUMULATOR_FACTORS:
            if not parameter.per_accumulator:
                raise ModelError(
                    f"{where}: {parameter.name} has one value per trial, not one per "
                    f"accumulator, so it cannot depend on {name}"
                )
            if name == MATCH and trials.correct is None:
                raise ModelError(
                    f"{where}: M needs to know which response is correct: "
                    "set data.correct_response or data.correct_column"
                )
        elif name in trials.covariates and np.ptp(trials.covariates[name]) == 0:
            raise ModelError(f"{where}: the covariate {name} has the same value on every trial")
    return True


def _check_constant_tau(design: Design) -> None:
    tau = design.constants.get(NON_DECISION)
    if tau and design.constants.get(LAPSE.name) == 0 and (design.trials.rt <= tau).any():
        raise ModelError(
            f"the constant tau = {tau:g} is not below the fastest response, "
            f"{np.nanmin(design.trials.rt):g} s: lower it, exclude fast guesses with data.rt_min, "
            "or allow lapses"
        )


def _check_scale(design: Design) -> None:
    """Multiplying all of an accumulator's scaled parameters alike changes no prediction.

    So there must be no way to do that, in any set of cells, that all their formulas allow.
    """
    scaled = [p.name for p in design.model.parameters if p.scaled]
    if not scaled or any(design.constants.get(name, 0) != 0 for name in scaled):
        return
    free = [design.predictors[name] for name in scaled if name in design.predictors]
    trials = design.trials
    names = frozenset(name for p in free for name in p.names)
    numeric = names & set(trials.covariates)
    rows = np.arange(len(trials)) if numeric else typical_rows(trials, names)
    accumulators = every_accumulator(trials, rows)
    common = None
    for predictor in sorted(free, key=lambda p: len(p.effects)):
        index, weight = predictor.table(trials, rows, accumulators)
        matrix = np.zeros((accumulators.size, len(predictor.effects)))
        np.add.at(
            matrix,
            (np.arange(accumulators.size)[:, None], index.reshape(accumulators.size, -1)),
            weight.reshape(accumulators.size, -1),
        )
        span = np.linalg.qr(matrix)[0]
        if common is not None:
            directions, cosines, _ = np.linalg.svd(span.T @ common, full_matrices=False)
            span = span @ directions[:, cosines > 1 - 1e-9]
        if not span.shape[1]:
            return
        common = span
    raise ModelError(
        f"{design.model.name} has no fixed scale: in some cells {', '.join(scaled)} can all be "
        "multiplied alike without changing any prediction. Make one of them a constant, or "
        "take a factor that they all share out of one formula"
    )
