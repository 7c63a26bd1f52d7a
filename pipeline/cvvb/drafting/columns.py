"""Guessing which columns hold the subject, the time, the response and the right answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from cvvb.drafting import column_names
from cvvb.drafting.column_names import component, named
from cvvb.errors import InputError
from cvvb.reading.labels import Labels, read_labels
from cvvb.reading.numbers import read_numbers
from cvvb.reading.path_columns import FILE_COLUMN
from cvvb.reading.table import Table
from cvvb.reading.text import MISSING, as_number
from cvvb.reading.times import LONGEST_MEDIAN
from cvvb.text.wording import listing, quoted
from cvvb_core.arrays import Mask

_STRAY_SHARE = 0.02
_CLEAR_MAJORITY = 0.6


@dataclass
class Guess:
    """The keys of `[data]` so far, a comment for some of them, and the rows that are trials."""

    table: Table
    rows: Mask
    keys: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    outcomes: list[str] = field(default_factory=list)
    _read: dict[str, Labels] = field(default_factory=dict)

    def labels(self, name: str) -> Labels:
        if name not in self._read:
            self._read[name] = read_labels(self.table, name, "init")
        return self._read[name]

    def levels(self, name: str) -> list[str]:
        return self.labels(name).present(self.rows)

    def values(self, name: str) -> np.ndarray:
        labels = self.labels(name)
        folded = np.array([level.casefold() for level in labels.levels], object)
        return folded[labels.codes[self.rows]]

    def drop(self, key: str, name: str, levels: Sequence[str]) -> None:
        """Put levels in `exclude` or `omissions`, unless no trial would be left."""
        labels = self.labels(name)
        rows = self.rows & ~labels.among([labels.levels.index(level) for level in levels])
        if levels and rows.any():
            self.rows = rows
            self.keys.setdefault(key, {}).setdefault(name, []).extend(levels)


def guess_columns(table: Table, subject: str | None, response: str | None, rt: str | None) -> Guess:
    guess = Guess(table, np.ones(len(table), bool))
    guess.keys["subject"] = subject or _subject(guess)
    _times(guess, rt)
    _drop_practice(guess)
    _coding(guess, response)
    return guess


def _give_up(table: Table, what: str, option: str) -> NoReturn:
    raise InputError(
        f"cannot tell which column of {table.source} holds {what}. Name it with --{option}. "
        f"The columns are {listing(table.names, most=40)}."
    )


def _subject(guess: Guess) -> str:
    candidates = named(guess.table.names, column_names.SUBJECT)
    candidates += [FILE_COLUMN] if len(guess.table.sheets) > 1 else []
    if not candidates:
        _give_up(guess.table, "the subject", "subject")
    return next(
        (name for name in candidates if len({*guess.levels(name)} - {""}) > 1), candidates[0]
    )


def _times(guess: Guess, stated: str | None) -> None:
    names = guess.table.names
    exact = named(names, column_names.RT)
    attributes = [name for name in names if named([component(name)[1]], ["rt"])]
    times = {
        name: _positive_times(guess, name) for name in ([stated] if stated else exact + attributes)
    }
    if not times:
        _give_up(guess.table, "the response time", "rt")
    counts = {name: np.count_nonzero(values > 0) for name, values in times.items()}
    # Instruction screens and practice have time columns of their own, with fewer values.
    name = next(name for name in times if counts[name] >= 0.8 * max(counts.values()))
    guess.keys["rt"] = name
    if others := [other for other in times if other != name]:
        guess.notes["rt"] = f"Other times in the file: {listing(others)}."
    if counts[name]:
        guess.rows = times[name] > 0
    median = np.median(times[name][guess.rows])
    guess.keys["rt_unit"] = "ms" if median > LONGEST_MEDIAN else "s"
    guess.notes["rt_unit"] = f"The median time is {median:g}."


def _positive_times(guess: Guess, name: str) -> np.ndarray:
    try:
        return read_numbers(guess.table, name, "--rt", guess.rows, None)
    except InputError:
        # Enough for a guess. Checking the draft reports the fault in full.
        labels = guess.labels(name)
        return np.array([as_number(level) or np.nan for level in labels.levels])[labels.codes]


def _drop_practice(guess: Guess) -> None:
    for name in guess.table.names:
        levels = guess.levels(name)
        if len(levels) <= 20:
            flagged = (
                ("1", "true", "yes") if column_names.PRACTICE.fullmatch(name.casefold()) else ()
            )
            practice = [
                level
                for level in levels
                if level.casefold() in flagged or column_names.PRACTICE.fullmatch(level.casefold())
            ]
            guess.drop("exclude", name, practice)


def _candidates(guess: Guess, patterns: Sequence[str]) -> list[str]:
    """The time's own component comes first: `Probe.RESP` goes with `Probe.RT`."""
    names = [name for name in guess.table.names if name != guess.keys["subject"]]
    stem = component(guess.keys["rt"])[0]
    siblings = [name for name in names if stem and component(name)[0] == stem]
    found = [name for name in siblings if named([component(name)[1]], patterns)]
    return [name for name in found + named(names, patterns) if _real(guess.levels(name))]


def _real(levels: Sequence[str]) -> list[str]:
    return [level for level in levels if level.casefold() not in MISSING]


def _correct_level(levels: Sequence[str], pairs: Sequence[tuple[str, str]]) -> str | None:
    folded = {level.casefold(): level for level in _real(levels)}
    return next((folded[pair[0]] for pair in pairs if set(pair) == set(folded)), None)


def _coding(guess: Guess, stated: str | None) -> None:
    pairs = column_names.OUTCOME_WORDS + column_names.OUTCOME_CODES
    scored = _candidates(guess, column_names.ACCURACY)
    accuracy = next((name for name in scored if _correct_level(guess.levels(name), pairs)), None)
    response = stated or next(iter(_candidates(guess, column_names.RESPONSE)), accuracy)
    if response is None:
        _give_up(guess.table, "the response", "response")
    guess.outcomes = [response, accuracy or response]
    guess.keys["response"] = response
    if accuracy is not None:
        # Screens that are not trials have no score.
        levels = guess.levels(accuracy)
        guess.drop("exclude", accuracy, [level for level in levels if level not in _real(levels)])
    levels = guess.levels(response)
    absent = [level for level in levels if level not in _real(levels)]
    # A timeout often has no time, and then its row has been set aside already.
    every = guess.labels(response).levels
    absent += [level for level in every if column_names.NO_RESPONSE.fullmatch(level.lower())]
    guess.drop("omissions", response, absent)

    hits = None
    if accuracy is not None:
        hit = _correct_level(guess.levels(accuracy), pairs) or ""
        hits = guess.values(accuracy) == hit.casefold()
        hits = ~hits if "error" in accuracy.casefold() else hits
    levels = guess.levels(response)
    if level := _correct_level(levels, column_names.OUTCOME_WORDS):
        guess.keys["correct_response"] = level
    elif response != accuracy and _use_answers(guess, response, hits):
        return
    elif accuracy and hits is not None and hits.any() and _is_binary(guess, response, stated):
        guess.keys["response"] = accuracy
        labels = guess.labels(accuracy)
        guess.keys["correct_response"] = labels.levels[labels.codes[guess.rows][hits][0]]
        guess.notes["response"] = "Coded by accuracy: one accumulator is correct, the other wrong."
    elif level := _majority_code(guess, response):
        guess.keys["correct_response"] = level
        guess.notes["correct_response"] = (
            f"A guess: {quoted(level)} is the commoner response. If responses are choices rather "
            "than accuracy, remove this and write R for M below."
        )
    else:
        guess.notes["response"] = (
            "No column gives the correct response. If you add one, name it in correct_column, "
            "and use M in formulas."
        )


def _is_binary(guess: Guess, response: str, stated: str | None) -> bool:
    """Whether accuracy can stand in for the response: two choices, stray keys aside."""
    _, counts = np.unique(guess.values(response), return_counts=True)
    replaceable = stated is None or len(set(guess.outcomes)) == 1
    return replaceable and int(np.sum(counts > _STRAY_SHARE * counts.sum())) <= 2


def _majority_code(guess: Guess, response: str) -> str | None:
    level = _correct_level(guess.levels(response), column_names.OUTCOME_CODES)
    if level and np.mean(guess.values(response) == level.casefold()) > _CLEAR_MAJORITY:
        return level
    return None


def _use_answers(guess: Guess, response: str, hits: Mask | None) -> bool:
    """Look for a column of correct responses: it must explain the accuracy, or else be named so."""
    given = guess.values(response)
    choices = set(given)
    names = _candidates(guess, column_names.ANSWER)
    names += [] if hits is None else guess.table.names
    for name in dict.fromkeys(names):
        if name in guess.outcomes:
            continue
        answers = guess.values(name)
        known = np.array([answer not in MISSING for answer in answers])
        possible = set(answers[known])
        if len(possible) < 2 or not possible <= choices:
            continue
        agrees = (answers == given)[known]
        if hits is None:
            fits = 1 / len(possible) + 0.05 < agrees.mean() < 1
        else:
            fits = np.mean(agrees == hits[known]) > 0.99
        if fits:
            guess.keys["correct_column"] = name
            levels = guess.levels(name)
            guess.drop("exclude", name, [level for level in levels if level not in _real(levels)])
            given = guess.values(response)
            strays = [
                level
                for level in guess.levels(response)
                if level.casefold() not in possible
                and np.mean(given == level.casefold()) < _STRAY_SHARE
            ]
            guess.drop("exclude", response, strays)
            return True
    return False
