"""Pairs of candidates that differ in one thing only."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from cvvb.store.inputs import Candidate, Inputs
from cvvb_core.model.formula import parse_formula
from cvvb_core.model.trials import Trials

# A formula's largest terms, whatever its spelling.
Shape = frozenset[frozenset[str]]

_FIXED = "fixed at "


class Question(NamedTuple):
    """Does `parameter` need `factor`? `instead_of` is the simpler choice, unless that is nothing.

    The factor "1" asks whether the parameter is worth estimating, instead of being a constant.
    """

    family: str
    parameter: str
    factor: str
    instead_of: str = ""

    @property
    def frees_constant(self) -> bool:
        return self.instead_of.startswith(_FIXED)

    def label(self, with_family: bool = False) -> str:
        family, parameter, factor, instead_of = self
        prefix = f"{family}: " if with_family else ""
        if self.frees_constant:
            return f"{prefix}{parameter}~{factor}, not {instead_of}"
        return f"{prefix}{factor} in {parameter}" + (f" beyond {instead_of}" if instead_of else "")


class Pair(NamedTuple):
    """Positions among the candidates."""

    including: int
    excluding: int


def matched_pairs(inputs: Inputs) -> dict[Question, list[Pair]]:
    """Every question that the candidates can answer, by family and parameter."""
    merges = list(_merges(inputs.trials))
    found: dict[Question, list[Pair]] = {}
    for family, parameter in _parameters(inputs.candidates):
        for estimated, constants in _contexts(inputs.candidates, family, parameter):
            for shape, model in estimated.items():
                for factor, instead_of, simpler in _simplifications(shape, merges):
                    if simpler in estimated:
                        question = Question(family, parameter, factor, instead_of)
                        found.setdefault(question, []).append(Pair(model, estimated[simpler]))
            for factor, model in _simplest(estimated).items():
                for value, fixed in constants.items():
                    question = Question(family, parameter, factor, _FIXED + value)
                    found.setdefault(question, []).append(Pair(model, fixed))
    order = _parameters(inputs.candidates)
    return {q: found[q] for q in sorted(found, key=lambda q: (order.index(q[:2]), q[3], q[2]))}


def _parameters(candidates: list[Candidate]) -> list[tuple[str, str]]:
    return list(dict.fromkeys((one.family, name) for one in candidates for name in one.formulas))


def _contexts(
    candidates: list[Candidate], family: str, parameter: str
) -> Iterable[tuple[dict[Shape, int], dict[str, int]]]:
    """Sets of models that are alike but for one parameter: where it is estimated, and constant."""
    contexts: dict[frozenset[tuple[str, str]], tuple[dict[Shape, int], dict[str, int]]] = {}
    for position, model in enumerate(candidates):
        if model.family != family:
            continue
        stated = _stated(model)
        own = stated.pop(parameter, "=its default")
        estimated, constants = contexts.setdefault(frozenset(stated.items()), ({}, {}))
        if own.startswith("~"):
            estimated.setdefault(_largest(map(frozenset, parse_formula(own[1:]).terms)), position)
        else:
            constants.setdefault(model.formulas.get(parameter, own[1:]), position)
    return contexts.values()


def _stated(model: Candidate) -> dict[str, str]:
    """Each parameter's part of the key. Text alone cannot tell the formula 1 from a constant."""
    parts = f",{model.key.partition(':')[2]},"
    stated = {}
    for name, text in model.formulas.items():
        if f",{name}=" in parts:
            stated[name] = f"={text}"
        elif f",{name}~" in parts:
            stated[name] = parse_formula(text).key
    return stated


def _simplest(estimated: dict[Shape, int]) -> dict[str, int]:
    """What to set against a constant: the formula 1, or failing that each lone factor."""
    if frozenset() in estimated:
        return {"1": estimated[frozenset()]}
    names = {frozenset().union(*shape): model for shape, model in estimated.items()}
    return {min(used): model for used, model in names.items() if len(used) == 1}


def _simplifications(
    shape: Shape, merges: list[tuple[str, str]]
) -> Iterator[tuple[str, str, Shape]]:
    """Drop a factor, merge some of its levels, or drop an interaction."""
    names = frozenset().union(*shape)
    for name in names:
        yield name, "", _largest(term - {name} for term in shape)
    for fine, coarse in merges:
        if fine in names:
            merged = (term - {fine} | {coarse} if fine in term else term for term in shape)
            yield fine, coarse, _largest(merged)
    for term in shape:
        if len(term) > 1:
            parts = [term - {name} for name in term]
            added = "+".join(sorted("*".join(sorted(part)) for part in parts))
            yield "*".join(sorted(term)), added, _largest([*(shape - {term}), *parts])


def _largest(terms: Iterable[frozenset[str]]) -> Shape:
    distinct = set(terms) - {frozenset()}
    return frozenset(term for term in distinct if not any(term < other for other in distinct))


def _merges(trials: Trials) -> Iterator[tuple[str, str]]:
    """(fine, coarse) factors, where the second only merges levels of the first."""
    for (fine, first), (coarse, second) in permutations(trials.factors.items(), 2):
        cells = len(np.unique(first.codes * len(second.levels) + second.codes))
        if len(np.unique(second.codes)) < len(np.unique(first.codes)) == cells:
            yield fine, coarse
