"""One parameter's formula as a sparse linear map from random effects to design cells.

The first term gives each of its cells an effect. Later terms add offsets from their first level.
A numeric covariate adds a slope in each cell of its term. What varies only between subjects
adds no random effect, but a regression of the group mean of those in its term.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from cvvb_core.arrays import Floats, Ints
from cvvb_core.errors import ModelError
from cvvb_core.grouping import cached_on_first, distinct_rows
from cvvb_core.model.family import Parameter
from cvvb_core.model.formula import ACCUMULATOR_FACTORS, MATCH, RESPONSE, Formula
from cvvb_core.model.trials import Trials

MAX_EFFECTS = 200
_MAX_COMBINATIONS = 1_000_000


@dataclass(frozen=True)
class Term:
    """`effect_of` maps a cell of `factors` to an effect, or −1; `covariates` multiply it."""

    factors: tuple[str, ...]
    covariates: tuple[str, ...]
    effect_of: Ints


@dataclass(frozen=True)
class Slope:
    """A coefficient that moves subject j's mean effects by `covariate[j] * loading`."""

    name: str
    covariate: Floats
    loading: Floats


@dataclass(frozen=True)
class Predictor:
    """`baseline` counts the leading effects, which are cell values rather than offsets."""

    parameter: Parameter
    effects: tuple[str, ...]
    baseline: int
    terms: tuple[Term, ...]
    slopes: tuple[Slope, ...]

    @property
    def names(self) -> set[str]:
        return {name for term in self.terms for name in term.factors + term.covariates}

    def table(self, trials: Trials, rows: Ints, accumulators: Ints) -> tuple[Ints, Floats]:
        """Effect numbers and their weights, as (row, accumulator, term) arrays."""
        shape = (*accumulators.shape, len(self.terms))
        index, weight = np.empty(shape, dtype=np.int64), np.empty(shape)
        for t, term in enumerate(self.terms):
            effect = term.effect_of[_cell_codes(trials, term.factors, rows, accumulators)]
            index[..., t], weight[..., t] = np.maximum(effect, 0), effect >= 0
            for name in term.covariates:
                weight[..., t] *= _standardised(trials, name)[rows, None]
        return index, weight


def every_accumulator(trials: Trials, rows: Ints) -> Ints:
    return np.tile(np.arange(len(trials.response.levels)), (len(rows), 1))


@cached_on_first(256)
def typical_rows(trials: Trials, names: frozenset[str]) -> Ints:
    """One trial for each combination of these factors that occurs."""
    columns = [trials.factors[name].codes for name in sorted(names - set(ACCUMULATOR_FACTORS))]
    if MATCH in names and trials.correct is not None:
        columns.append(trials.correct)
    return distinct_rows(columns) if columns else np.zeros(1, dtype=np.int64)


@cached_on_first(4096)
def build_predictor(trials: Trials, parameter: Parameter, formula: Formula) -> Predictor:
    between = {n for n in formula.names if _is_column(trials, n) and trials.is_between_subjects(n)}
    factors = {n for n in formula.names if n not in between and not _is_covariate(trials, n)}
    rows = typical_rows(trials, frozenset(factors))
    accumulators = every_accumulator(trials, rows)
    # The order of effects must not depend on spelling, since stored fits are matched by key.
    written = [*formula.terms[:1], *sorted(formula.terms[1:], key=sorted)]
    first = next((i for i, term in enumerate(written) if factors & set(term)), 0)
    written = [written[first], *written[:first], *written[first + 1 :]] if written else [()]

    effects: list[str] = []
    terms: list[Term] = []
    slopes: list[Slope] = []
    # For each product of covariates, the effects that multiply it and their indicator columns.
    bases: dict[tuple[str, ...], dict[int, Floats]] = {}
    for position, names in enumerate(written):
        spelled = tuple(name for name in names if name in factors)
        ordered = tuple(sorted(spelled, key=lambda name: (name in ACCUMULATOR_FACTORS, name)))
        sizes = [len(_levels(trials, name)) for name in ordered]
        _limit(math.prod(sizes), _MAX_COMBINATIONS, parameter, formula, "cells")
        codes = _cell_codes(trials, ordered, rows, accumulators).ravel()
        cells = np.unique(codes)
        _limit(len(effects) + len(cells), MAX_EFFECTS, parameter, formula, "effects")
        numeric = sorted(set(names) - factors - between)
        _limit(2 ** len(numeric), MAX_EFFECTS, parameter, formula, "slopes")
        for covariates in _subsets(numeric):
            basis = bases.setdefault(covariates, {})
            offsets = bool(basis)
            indicators = {cell: (codes == cell).astype(float) for cell in cells}
            # Tried last to first, so that it is the first level that serves as the reference.
            fresh = _independent(list(basis.values()), list(indicators.values())[::-1])
            suffix = "".join(f":{name}" for name in covariates)
            effect_of = np.full(math.prod(sizes), -1)
            for cell in cells[::-1][fresh][::-1]:
                effect_of[cell] = len(effects)
                basis[len(effects)] = indicators[cell]
                label = _label(trials, spelled, ordered, cell, offsets)
                effects.append(parameter.name + label + suffix)
            if fresh:
                terms.append(Term(ordered, covariates, effect_of))
            for by, covariate in _between_columns(trials, sorted(between & set(names))):
                for cell, indicator in indicators.items():
                    loading = np.zeros(MAX_EFFECTS * 2)
                    columns = np.column_stack(list(basis.values()))
                    loading[list(basis)] = np.linalg.lstsq(columns, indicator)[0].round(9)
                    name = parameter.name + _label(trials, spelled, ordered, cell, False)
                    slopes.append(Slope(f"{name}{suffix}:{by}", covariate, loading))
                    _limit(len(slopes), MAX_EFFECTS, parameter, formula, "slopes")
            _limit(len(effects), MAX_EFFECTS, parameter, formula, "effects")
        if position == 0:
            baseline = len(cells)

    # The first cell of the parameter that sets the scale is no effect: it stays at 1.
    skip = int(parameter.sets_scale)
    terms = [Term(t.factors, t.covariates, t.effect_of - skip) for t in terms]
    slopes = [Slope(s.name, s.covariate, s.loading[skip : len(effects)]) for s in slopes]
    kept = _independent([], [np.outer(s.covariate, s.loading).ravel() for s in slopes])
    return Predictor(
        parameter,
        tuple(effects[skip:]),
        baseline - skip,
        tuple(terms),
        tuple(slopes[i] for i in kept),
    )


def _limit(count: int, most: int, parameter: Parameter, formula: Formula, what: str) -> None:
    if count > most:
        raise ModelError(
            f"{parameter.name}~{formula.text} has at least {count:,} {what}, and the limit is "
            f"{most:,}: merge levels, or declare a numeric column as a covariate"
        )


def _is_column(trials: Trials, name: str) -> bool:
    return name not in ACCUMULATOR_FACTORS and (name in trials.factors or name in trials.covariates)


def _is_covariate(trials: Trials, name: str) -> bool:
    return name not in ACCUMULATOR_FACTORS and name in trials.covariates


def _levels(trials: Trials, name: str) -> tuple[str, ...]:
    if name == MATCH:
        return ("match", "mismatch")
    return trials.response.levels if name == RESPONSE else trials.factors[name].levels


def _cell_codes(trials: Trials, factors: Sequence[str], rows: Ints, accumulators: Ints) -> Ints:
    codes = np.zeros(accumulators.shape, dtype=np.int64)
    for name in factors:
        codes *= len(_levels(trials, name))
        if name == RESPONSE:
            codes += accumulators
        elif name == MATCH and trials.correct is not None:
            codes += accumulators != trials.correct[rows, None]
        else:
            codes += trials.factors[name].codes[rows, None]
    return codes


def _label(
    trials: Trials, spelled: Sequence[str], ordered: Sequence[str], cell: int, offset: bool
) -> str:
    if not spelled:
        return ""
    codes = np.unravel_index(cell, [len(_levels(trials, name)) for name in ordered])
    level = {name: _levels(trials, name)[code] for name, code in zip(ordered, codes, strict=True)}
    if offset:
        return "[+" + ",".join(f"{name}={level[name]}" for name in spelled) + "]"
    return "[" + ",".join(level[name] for name in spelled) + "]"


@cached_on_first(64)
def _standardised(trials: Trials, name: str) -> Floats:
    values = trials.covariates[name]
    return (values - values.mean()) / values.std()


def _subsets(names: Sequence[str]) -> Iterator[tuple[str, ...]]:
    for size in range(len(names) + 1):
        yield from combinations(names, size)


def _between_columns(trials: Trials, names: Sequence[str]) -> Iterator[tuple[str, Floats]]:
    """Main effects and interactions, centred so that μ stays the average subject's."""
    columns = {}
    for name in names:
        values = trials.by_subject(name)
        if name in trials.covariates:
            columns[name] = [(name, (values - values.mean()) / values.std())]
        else:
            levels = trials.factors[name].levels
            dummies = {levels[int(code)]: values == code for code in np.unique(values)[1:]}
            columns[name] = [(f"{name}[{level}]", x - x.mean()) for level, x in dummies.items()]
    for subset in _subsets(names):
        for parts in product(*(columns[name] for name in subset)) if subset else ():
            column = np.prod([values for _, values in parts], axis=0)
            yield ":".join(label for label, _ in parts), column - column.mean()


def _independent(known: Sequence[Floats], candidates: Sequence[Floats]) -> list[int]:
    """Which candidates, in turn, are no linear combination of what came before."""
    columns = [*known, *candidates]
    basis = np.empty((len(columns), len(columns[0]) if columns else 0))
    kept: list[int] = []
    for i, column in enumerate(columns):
        found = basis[: len(kept)]
        residual = column - (found @ column) @ found
        if (size := np.linalg.norm(residual)) > 1e-7:
            basis[len(kept)] = residual / size
            kept.append(i)
    return [i - len(known) for i in kept if i >= len(known)]
