"""The history as steps in time, each with one event of every subject, in several copies at once.

Python then loops over one subject's trials, however many subjects and parameter draws there are.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvvb_core.arrays import Floats, Ints
from cvvb_core.model.design import Design
from cvvb_core.model.family import to_natural
from cvvb_core.model.predictor import sides_of
from cvvb_core.model.trials import Factor, Trials


class Moment(NamedTuple):
    """Row i is `event[i]` in `copy[i]`, and its subject is numbered as `Timeline` says.

    A later moment has the same rows in the same order, less some at the end.
    """

    trials: Trials
    event: Ints
    copy: Ints


class Timeline:
    """Subject j of copy c is numbered c × J + j, as in (copy, subject, effect) effects."""

    def __init__(self, design: Design, copies: int) -> None:
        assert design.trials.history is not None
        self.design, self.history, self.copies = design, design.trials.history, copies

    @cached_property
    def moments(self) -> list[Moment]:
        events = self.history.filled
        lengths = np.bincount(events.subject.codes, minlength=events.n_subjects)
        firsts, longest_first = np.cumsum(lengths) - lengths, np.argsort(-lengths, kind="stable")
        moments = []
        for time in range(lengths.max()):
            present = longest_first[: np.count_nonzero(lengths > time)]
            event = np.repeat(firsts[present] + time, self.copies)
            copy, trials = np.tile(np.arange(self.copies), len(present)), events.take(event)
            subject = Factor(events.subject.levels, trials.subject.codes + copy * len(lengths))
            moments.append(Moment(replace(trials, subject=subject), event, copy))
        return moments

    def values(self, alpha: Floats) -> dict[str, Floats]:
        """The family's (event, copy, side) values, from (copy, J × D) effects. Not if dynamic."""
        found, shape = {}, (len(self.history.events), self.copies)
        for name, (sides, table) in self._tables.items():
            if table is None:
                found[name] = np.broadcast_to(self.design.constants[name], (*shape, sides))
                continue
            index, weight, same = table
            linked = (alpha[:, index] * weight).sum(axis=-1).swapaxes(0, 1)
            found[name] = to_natural(self.design.parameters[name].link, linked)[same]
        return found

    @cached_property
    def _tables(self) -> dict[str, tuple[int, tuple[Ints, Floats, Ints] | None]]:
        """Each parameter's sides, the distinct rows of its table, and the row of each event."""
        events, rows = self.history.filled, np.arange(len(self.history.events))
        tables: dict[str, tuple[int, tuple[Ints, Floats, Ints] | None]] = {}
        for parameter in self.design.model.family.parameters:
            name, sides = parameter.name, sides_of(parameter, events, rows)
            tables[name] = sides.shape[1], None
            if name in self.design.predictors:
                index, weight = self.design.table_for(events, name, rows, sides)
                both = np.hstack([index, weight]).reshape(len(rows), -1)
                _, first, same = np.unique(both, axis=0, return_index=True, return_inverse=True)
                tables[name] = sides.shape[1], (index[first], weight[first], same.ravel())
        return tables
