"""What subjects carry from one `Moment` to the next: learned values, or a family's own state."""

from collections.abc import Mapping
from typing import Protocol, cast

import numpy as np

from cvvb_core.arrays import Floats, Ints, Mask
from cvvb_core.model.history import OWN_FEEDBACK, seen_rewards
from cvvb_core.model.timeline import Moment, Timeline
from cvvb_core.model.trials import Trials

Values = Mapping[str, Floats]


class OrderedFamily(Protocol):
    """A state's arrays have a row for each trial, and are offered among the values."""

    columns: tuple[str, ...]

    def begin(self, values: Values, trials: Trials) -> Values: ...

    def advance(self, values: Values, trials: Trials, reward: Floats | None) -> Values: ...


class LearnedValues:
    """The delta rule of `learning`, a step at a time. The likelihood has it on a tape."""

    def __init__(self, timeline: Timeline, name: str, alpha: Floats) -> None:
        self._design, self._name, self._alpha = timeline.design, name, alpha
        self._feedback = timeline.history.feedback[name]
        shape = len(timeline.moments[0].event), int(self._feedback.option.max()) + 1
        self._values, self._taught_at, self._now = np.zeros(shape), np.full(shape, -1), 0

    def recall(self, moment: Moment) -> Floats:
        """The (row, response) values that this moment's trials see."""
        place = np.arange(len(moment.event))[:, None], self._feedback.option[moment.event]
        start, taught_at = self._parameter("start", moment), self._taught_at[place]
        retained = (1 - self._parameter("forget", moment)) ** (self._now - taught_at - 1)
        return np.where(taught_at < 0, start, start + (self._values[place] - start) * retained)

    def learn(self, moment: Moment, values: Floats, rewards: Floats, outcome: Ints) -> None:
        """Ends the moment. `values` are from `recall`."""
        error = seen_rewards(rewards, outcome, self._feedback.complete) - values
        rates, (rows, responses) = self._parameter("rate", moment), np.nonzero(~np.isnan(error))
        learned = values + error * np.where(error < 0, rates[:, 1:], rates[:, :1])
        place = rows, self._feedback.option[moment.event[rows], responses]
        self._values[place], self._taught_at[place] = learned[rows, responses], self._now
        self._now += 1

    def _parameter(self, name: str, moment: Moment) -> Floats:
        return self._design.value_for(moment.trials, f"{self._name}.{name}", self._alpha, {})


class FamilyStates:
    """An event that was left out advances the state only if the family could have read it."""

    def __init__(self, timeline: Timeline) -> None:
        design, history = timeline.design, timeline.history
        self._family, self._state = cast(OrderedFamily, design.model.family), dict[str, Floats]()
        events, self._usable = history.events, history.events.response.codes >= 0
        for name in set(self._family.columns) & {*events.factors, *events.covariates}:
            column = events.column(name)
            self._usable = self._usable & (
                (column >= 0) if name in events.factors else column == column
            )
        self._usable[history.event_of(design.trials)] = True

    def recall(self, moment: Moment, values: Values) -> Values:
        self._state = self._state or dict(self._family.begin(values, moment.trials))
        self._state = {name: x[: len(moment.event)] for name, x in self._state.items()}
        return self._state

    def learn(self, moment: Moment, values: Values, trials: Trials, rewards: Floats | None) -> None:
        """`trials` are the moment's, with their responses. `rewards` are (row, response)."""
        outcome, paid = trials.response.codes, None
        if rewards is not None:
            paid = np.where(outcome < 0, np.nan, rewards[np.arange(len(outcome)), outcome])
        new = self._family.advance({**values, **self._state}, trials, paid)
        usable = self._usable[moment.event]
        self._state = self._state | {n: _rows(usable, x, self._state[n]) for n, x in new.items()}

    @classmethod
    def along(cls, timeline: Timeline, alpha: Floats) -> dict[str, Floats]:
        """The (event, copy, ...) states before each of the real events."""
        states, everywhere, found = cls(timeline), timeline.values(alpha), dict[str, Floats]()
        feedback, copies = timeline.history.feedback.get(OWN_FEEDBACK), timeline.copies
        for moment in timeline.moments:
            events = moment.event[::copies]
            values = {n: x[events].reshape(len(moment.event), -1) for n, x in everywhere.items()}
            for name, x in states.recall(moment, values).items():
                if name not in found:
                    found[name] = np.empty((len(timeline.history.events), copies, *x.shape[1:]))
                found[name][events] = x.reshape(-1, copies, *x.shape[1:])
            rewards = None if feedback is None else feedback.reward[moment.event]
            states.learn(moment, values, moment.trials, rewards)
        return found


def _rows(mask: Mask, yes: Floats, no: Floats) -> Floats:
    return yes if mask.all() else np.where(mask.reshape(-1, *[1] * (yes.ndim - 1)), yes, no)
