"""A design stated in words, as a table with one row per planned trial."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from cvvb.errors import InputError
from cvvb.limits import MAX_ROWS, MAX_SUBJECTS
from cvvb.reading.schema import DataKeys, Keys, LevelKey, Name, OneOrMore
from cvvb.reading.times import PER_SECOND
from cvvb.simulation.export import add_filter_columns, subject_labels
from cvvb.simulation.toml_input import Source, checked, read_tables, whole_number
from cvvb.text.wording import listing, quoted
from cvvb_core.arrays import Ints

Levels = Annotated[OneOrMore[LevelKey], Field(min_length=1)]
_PLACEHOLDER_SECONDS = 3.0


class DesignKeys(Keys):
    subjects: Any = None
    trials: Any = None
    responses: OneOrMore[LevelKey] = Field(default_factory=list)
    within: dict[Name, Levels] = Field(default_factory=dict)
    between: dict[Name, Levels] = Field(default_factory=dict)


def stated_table(
    design: Source, data: DataKeys, subjects: int | None, trials: int | None
) -> pd.DataFrame:
    """Responses and times are placeholders, there so that the study can read the table."""
    raw, where = read_tables(design, "design")
    keys = checked(DesignKeys, raw, where)
    try:
        _check_columns(keys, data)
        subjects = _stated(subjects or keys.subjects, "subjects")
        subjects = whole_number(subjects, "subjects", 2, MAX_SUBJECTS)
        cell = _cells(keys.within, _stated(trials or keys.trials, "trials"), subjects)
        responses = _responses(keys, data)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    subject, cell = np.repeat(np.arange(subjects), len(cell)), np.tile(cell, subjects)
    columns = {data.subject: np.array(subject_labels(subjects), object)[subject]}
    columns |= _crossed(keys.between, subject) | _crossed(keys.within, cell)
    columns[data.response] = np.resize(np.array(responses, object), len(cell))
    fastest = data.rt_min or 0
    slowest = data.deadline or data.rt_max or fastest + _PLACEHOLDER_SECONDS
    seconds = fastest + (slowest - fastest) * np.linspace(0.8, 0.99, len(cell))
    columns[data.rt] = seconds * PER_SECOND[data.rt_unit]
    return add_filter_columns(pd.DataFrame(columns), data)


def check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"the design has {rows:,} trials in all, and the limit is {MAX_ROWS:,}")


def _stated(value: Any, name: str) -> Any:
    if value is None:
        raise InputError(f"{name} is missing: set it here, or pass --{name} N")
    return value


def _check_columns(keys: DesignKeys, data: DataKeys) -> None:
    taken = {data.subject: "data.subject", data.response: "data.response", data.rt: "data.rt"}
    for table, factors in (("within", keys.within), ("between", keys.between)):
        for name, levels in factors.items():
            if name in taken:
                raise InputError(f"{table}.{name}: that column is already {taken[name]}")
            if len(set(map(str, levels))) < len(levels):
                raise InputError(f"{table}.{name} has a level twice")
            taken[name] = f"{table}.{name}"
    if data.correct_column and data.correct_column not in taken:
        raise InputError(
            f"within.{data.correct_column} is missing. It is the study's data.correct_column, so "
            "list the responses that can be correct there"
        )


def _cells(within: Mapping[str, list[Any]], trials: Any, subjects: int) -> Ints:
    """The cell of each of a subject's trials."""
    size = math.prod(map(len, within.values()))
    check_size(size * subjects)
    if isinstance(trials, Mapping):
        counts = _unequal(within, trials, size)
    else:
        counts = np.full(size, whole_number(trials, "trials", 1, MAX_ROWS))
    check_size(int(counts.sum()) * subjects)
    return np.repeat(np.arange(size), counts)


def _unequal(within: Mapping[str, list[Any]], trials: Mapping[str, Any], size: int) -> Ints:
    name, by_level = next(iter(trials.items()), ("", None))
    if len(trials) != 1 or name not in within or not isinstance(by_level, Mapping):
        raise InputError(
            "trials should be a number, or give one for each level of one within-subject factor, "
            "as in trials.E = { speed = 300, accuracy = 350 }"
        )
    levels = [str(level) for level in within[name]]
    if set(levels) != set(by_level):
        raise InputError(
            f"trials.{name} has {listing(by_level)}, but within.{name} has {listing(levels)}"
        )
    count = {k: whole_number(n, f"trials.{name}.{k}", 1, MAX_ROWS) for k, n in by_level.items()}
    return np.array([count[str(level)] for level in _crossed(within, np.arange(size))[name]])


def _crossed(factors: Mapping[str, list[Any]], cell: Ints) -> dict[str, np.ndarray]:
    """The first factor changes fastest, and the cells repeat once all have had a turn."""
    columns = {}
    for name, levels in factors.items():
        cell, code = np.divmod(cell, len(levels))
        columns[name] = np.array(levels, object)[code]
    return columns


def _responses(keys: DesignKeys, data: DataKeys) -> list[Any]:
    if keys.responses:
        return keys.responses
    if data.correct_column:
        return (keys.within | keys.between)[data.correct_column]
    if data.correct_response is not None:
        return [data.correct_response, "error"]
    raise InputError(
        f"responses is missing: list the values of the column {quoted(data.response)}, as in "
        'responses = ["left", "right"]'
    )
