"""What a user's functions are given."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvvb_core.arrays import Floats, Ints
from cvvb_core.model.family import LAPSE, Parameter
from cvvb_core.model.trials import Trials


class TrialView:
    """One entry per trial. `response` and `correct` index `responses`; `[name]` is a column."""

    def __init__(
        self, trials: Trials, columns: Sequence[str], reward: Floats | None = None
    ) -> None:
        self._trials, self._columns, self._reward = trials, columns, reward
        self.responses = trials.response.levels
        self.response, self.rt = _read_only(trials.response.codes), _read_only(trials.rt)

    def __len__(self) -> int:
        return len(self.rt)

    @cached_property
    def correct(self) -> Ints:
        if self._trials.correct is None:
            raise LookupError("the study must set data.correct_column or data.correct_response")
        return _read_only(self._trials.correct)

    @property
    def reward(self) -> Floats:
        if self._reward is None:
            raise LookupError(
                "only learn can read trials.reward, and the family must name a reward"
            )
        return _read_only(self._reward)

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._columns:
            raise LookupError(f"add {name!r} to the family's columns to read it")
        if name in self._trials.covariates:
            return _read_only(self._trials.covariates[name])
        factor = self._trials.factors[name]
        return np.array(factor.levels)[factor.codes]


def value_view(values: Mapping[str, Floats], parameters: Sequence[Parameter]) -> dict[str, Floats]:
    """One value per trial, or a row of them for a parameter that is per response; and any state."""
    flat = {p.name for p in parameters if not p.per_accumulator}
    hidden = {LAPSE.name} - {p.name for p in parameters}
    shown = {name: x for name, x in values.items() if name not in hidden}
    return {name: _read_only(x[:, 0] if name in flat else x) for name, x in shown.items()}


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    # The arrays are used again, so `p["d"] *= 2` must be an error, not a wrong fit.
    view = array.view()
    view.flags.writeable = False
    return view
