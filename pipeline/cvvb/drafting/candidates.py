"""Guessing the design, and proposing models for it."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from cvvb.drafting import column_names
from cvvb.drafting.column_names import named
from cvvb.drafting.columns import Guess
from cvvb.reading.text import MISSING, as_number
from cvvb_core.arrays import Ints
from cvvb_core.model.formula import ACCUMULATOR_FACTORS
from cvvb_core.model.trials import Factor

_MAX_LEVELS = 8
_MAX_CELLS = 12


@dataclass
class Proposal:
    """`renamed` gives the column and levels behind each name that a formula could not hold."""

    models: dict[str, list[str]] = field(default_factory=dict)
    renamed: dict[str, tuple[str, tuple[str, ...]]] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    numeric: list[str] = field(default_factory=list)


def propose(guess: Guess) -> Proposal:
    """A few dozen models at most: does each of two factors move caution, drift or tau?"""
    proposal = Proposal()
    within, between = _factors(guess, proposal)
    chosen = [*named(within, column_names.CONDITION), *within]
    chosen = list(dict.fromkeys(chosen))[:2]
    groups = named(between, column_names.GROUP) or ([] if chosen else list(between))
    chosen += groups[:1]
    factors = within | between
    proposal.unused = [name for name in factors if name not in chosen]
    names = [_formula_name(name, factors[name], guess, proposal) for name in chosen]

    has_correct = "correct_response" in guess.keys or "correct_column" in guess.keys
    racer = "M" if has_correct else "R"
    drifts = [racer, *(f"{name}*{racer}" for name in names)]
    cells = np.prod([len(factors[name].levels) for name in chosen[:2]])
    if len(names) > 1 and cells <= _MAX_CELLS:
        drifts.append(f"{names[0]}*{names[1]}*{racer}")
    bias = [] if "correct_response" in guess.keys else ["R"]
    proposal.models = {
        "c": ["1", *bias, *names],
        "A": ["1"],
        "v": drifts if names else ["1", racer],
        "tau": ["1", *names[:1]],
    }
    return proposal


def _factors(guess: Guess, proposal: Proposal) -> tuple[dict[str, Factor], dict[str, Factor]]:
    keys = guess.keys
    subject = guess.labels(keys["subject"]).factor(guess.rows).codes
    outcomes = [guess.labels(name).factor(guess.rows).codes for name in guess.outcomes]
    if "correct_column" in keys:
        hits = guess.values(keys["correct_column"]) == guess.values(keys["response"])
        outcomes.append(hits.astype(np.int64))
    skipped = {keys["subject"], keys["rt"], keys.get("correct_column"), *guess.outcomes}
    skipped |= set(named(guess.table.names, column_names.BOOKKEEPING))
    within: dict[str, Factor] = {}
    between: dict[str, Factor] = {}
    for name in guess.table.names:
        factor = guess.labels(name).factor(guess.rows)
        if name in skipped or "" in factor.levels or len(factor.levels) < 2:
            continue
        if len(factor.levels) > _MAX_LEVELS:
            if all(as_number(level) is not None for level in factor.levels):
                proposal.numeric.append(name)
            continue
        codes = factor.codes
        real_levels = [level for level in factor.levels if level.casefold() not in MISSING]
        leaks = any(outcome.max() > 0 and _determines(codes, outcome) for outcome in outcomes)
        repeats = any(
            _determines(codes, other.codes) and _determines(other.codes, codes)
            for other in (within | between).values()
        )
        if leaks or repeats or len(real_levels) < 2:
            continue
        if not _determines(subject, codes):
            within[name] = factor
        elif 2 * len(factor.levels) <= subject.max() + 1:
            between[name] = factor
    return within, between


def _determines(cause: Ints, effect: Ints) -> bool:
    last = np.zeros(cause.max() + 1, np.int64)
    last[cause] = effect
    return bool(np.array_equal(last[cause], effect))


def _formula_name(column: str, factor: Factor, guess: Guess, proposal: Proposal) -> str:
    if column not in ACCUMULATOR_FACTORS and not re.search(r"[*+~=,;:]|^[\d.\-]+$", column):
        return column
    name = "by_" + re.sub(r"\W+", "_", column).strip("_")
    while name in proposal.renamed or guess.table.has(name):
        name += "2"
    proposal.renamed[name] = (column, factor.levels)
    return name
