"""Go/no-go data, in which one of the responses is to do nothing."""

import numpy as np

from cvvb.errors import InputError
from cvvb.reading import responses
from cvvb.reading.labels import Labels, level_text
from cvvb.reading.schema import DataKeys
from cvvb.reading.selection import Selection
from cvvb.text.wording import listing, quoted
from cvvb_core.arrays import Ints, Mask
from cvvb_core.model.trials import NO_RESPONSE, Factor

# What the responses are called when the data do not say.
GO, WITHHELD = "go", "withheld"


def withheld_rows(data: DataKeys, given: Labels) -> Mask:
    """The rows whose response is `data.withheld` by name."""
    by_accuracy = data.correct_response is not None
    code = None if data.withheld is None or by_accuracy else given.find(data.withheld)
    return given.among([] if code is None else [code])


def applies(selection: Selection, data: DataKeys, given: Labels, answered: Mask) -> bool:
    """Stated by the study, or plain from there being a deadline and only one response."""
    if data.withheld is not None:
        return True
    lone = len(given.present(selection.kept & answered)) == 1
    return lone and data.correct_response is None and bool((selection.kept & ~answered).any())


def read(
    selection: Selection, data: DataKeys, given: Labels, answered: Mask, timed: bool
) -> tuple[Factor, Ints | None, int | None]:
    """The responses, the correct ones, and the code of the one that cannot be seen.

    That one comes first, so that it is the lower boundary of a diffusion. Without times it is a
    response like any other.
    """
    if timed and data.deadline is None:
        raise InputError(
            "data.withheld needs data.deadline: the seconds that a subject had to respond in"
        )
    made = answered[selection.kept]
    if made.all() or not made.any():
        raise InputError(
            f"data.withheld: {'no' if made.all() else 'every'} trial is without a response. Column "
            f"{quoted(given.name)} has {listing(given.present(selection.kept))}. A withheld "
            "response is one of that name, an empty cell, or a row that data.omissions lists."
        )
    if data.correct_response is None:
        go = selection.factor(given, selection.kept & answered)
    else:
        go = Factor((GO,), np.zeros(np.count_nonzero(made), np.int64))
    levels = (_name(selection, data, given, answered, go.levels), *go.levels)
    if levels[0] in go.levels:
        raise InputError(f"data.withheld: choose another name than {quoted(levels[0])}")
    codes = np.zeros(len(made), np.int64)
    codes[made] = go.codes + 1
    correct = _correct(selection, data, given, Factor(levels, codes))
    if not timed:
        return Factor(levels, codes), correct, None
    return Factor(levels, np.where(made, codes, NO_RESPONSE)), correct, 0


def _name(
    selection: Selection, data: DataKeys, given: Labels, answered: Mask, go: tuple[str, ...]
) -> str:
    if data.withheld is not None:
        code = given.find(data.withheld) if data.correct_response is None else None
        return level_text(str(data.withheld)) if code is None else given.levels[code]
    sources = [given.present(selection.kept & ~answered)]
    if data.correct_column is not None:
        column = selection.labels(data.correct_column, "data.correct_column")
        sources.insert(0, column.present(selection.kept))
    for levels in sources:
        others = [x for x in levels if x and x.casefold() not in map(str.casefold, go)]
        if len(others) == 1:
            return others[0]
    return WITHHELD


def _correct(selection: Selection, data: DataKeys, given: Labels, response: Factor) -> Ints | None:
    if data.correct_response is not None:
        accuracy = selection.factor(given)
        right = responses.correct_by_accuracy(given, accuracy, data.correct_response)
        return np.where(accuracy.codes == right, response.codes, 1 - response.codes)
    if data.correct_column is None:
        return None
    # The withheld response may be in no row of the response column.
    named = Labels(given.name, response.levels, response.codes, {}, {}, given.match_case)
    return responses.correct_by_column(selection, named, response, data.correct_column)
