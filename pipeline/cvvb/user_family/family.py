"""A model family made of a user's NumPy functions."""

from __future__ import annotations

import pickle
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cvvb.errors import InputError
from cvvb.user_family.arguments import TrialView, value_view
from cvvb.user_family.fingerprint import fingerprint_of, pickle_by_value
from cvvb.user_family.parameters import read_parameters
from cvvb.user_family.tracebacks import code_of, describe, place_of
from cvvb_core.arrays import Floats, Ints
from cvvb_core.errors import ModelError
from cvvb_core.families import FAMILIES
from cvvb_core.model.family import NON_DECISION, Conditions
from cvvb_core.model.trials import Trials

Values = Mapping[str, Floats]


class Family:
    """Your own model. Name its file, or pass this object, as a study's `models.family`.

    - `parameters` gives each name its link, "identity", "log" or "logit", or a dict with `link`
      and any of `default`, `per_response`, `prior_mean`, `prior_sd` and `start`.
    - `log_density(p, trials)` returns one number per trial. `p[name]` has a parameter's natural
      value on each trial. `trials` has `response`, `correct` (both index `responses`) and `rt`.
    - `gradient(p, trials)` returns a dict of its derivatives by each `p[name]`. Without it,
      they are taken numerically.
    - `simulate(p, trials, rng)` returns response indices, and times too if the family is timed.
    - `log_survival(p, trials)` is the log probability of no response by `trials.rt`. It is needed
      for omissions and for renormalising.
    - `timed` says whether the density is of response times as well as responses.
    - `max_responses` refuses data with more; `columns` are data columns to offer as `trials[name]`.

    These arguments are its public interface; its attributes are not.
    """

    def __init__(
        self,
        name: str,
        parameters: Mapping[str, str | Mapping[str, Any]],
        log_density: Callable[..., Any],
        *,
        gradient: Callable[..., Any] | None = None,
        simulate: Callable[..., Any] | None = None,
        log_survival: Callable[..., Any] | None = None,
        timed: bool = True,
        max_responses: int | None = None,
        columns: Sequence[str] = (),
    ) -> None:
        if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
            raise InputError(f"the family's name should be letters, digits and _, not {name!r}")
        if name.lower() in FAMILIES:
            raise InputError(f"{name} is the name of a built-in family: choose another")
        if not (max_responses is None or (isinstance(max_responses, int) and max_responses > 0)):
            raise InputError(f"max_responses should be a whole number, not {max_responses!r}")
        if not (isinstance(columns, list | tuple) and all(isinstance(c, str) for c in columns)):
            raise InputError(f'columns should be a list of names, as in ["delay"], not {columns!r}')
        optional = {"gradient": gradient, "simulate": simulate, "log_survival": log_survival}
        self.functions = {"log_density": log_density}
        self.functions |= {role: f for role, f in optional.items() if f is not None}
        for role, function in self.functions.items():
            if not callable(function):
                raise InputError(f"{role} should be a function, not {type(function).__name__}")
        self.name, self.timed, self.max_responses = name, bool(timed), max_responses
        self.columns = tuple(columns)
        self.parameters, self._starts = read_parameters(parameters, self.timed)
        # Set when the family is loaded from a file.
        self.source: str | None = None
        self.filename: str | None = None
        # Set in a frozen copy.
        self._pickled: bytes | None = None
        self._fingerprint: str | None = None

    def __repr__(self) -> str:
        return f"Family({self.name!r})"

    @property
    def fingerprint(self) -> str:
        """Changes with the family's code, which is what invalidates stored results."""
        stated = (self.name, self.timed, self.columns, repr(self.parameters), self._starts)
        return self._fingerprint or fingerprint_of(stated, self.source, self.functions)

    def frozen(self) -> Family:
        """A copy that later edits to a notebook's functions and variables do not reach."""
        rebuild, arguments = self.__reduce__()
        return rebuild(*arguments)

    def __reduce__(self) -> tuple[Callable[..., Family], tuple[Any, ...]]:
        """By value, since a worker may not be able to import the user's code."""
        from cvvb.user_family.loading import family_from_source

        if self.source is not None:
            return family_from_source, (self.source, self.filename)
        return _thaw, (self._pickled or pickle_by_value(vars(self)), self.fingerprint)

    def starts(self, rt: Floats) -> Sequence[Mapping[str, float]]:
        if self.timed and len(rt):
            return [{NON_DECISION: 0.55 * float(np.quantile(rt, 0.02)), **self._starts}]
        return [self._starts]

    def log_densities(self, values: Values, trials: Trials) -> Floats:
        return self._log_probabilities("log_density", values, trials)

    def log_survivals(self, values: Values, trials: Trials) -> Floats:
        if "log_survival" not in self.functions:
            raise ModelError(
                f"the family {self.name} has no log_survival, which omissions and data.renormalise "
                "need: add one, or leave out the omissions and do not renormalise"
            )
        return self._log_probabilities("log_survival", values, trials)

    def gradients(self, values: Values, trials: Trials) -> Values | None:
        if "gradient" not in self.functions:
            return None
        result, slopes = self._call("gradient", values, trials), {}
        for parameter in self.parameters:
            name = parameter.name
            if not isinstance(result, Mapping) or name not in result:
                raise self._fault("gradient", f"should return a dict with an entry for {name}")
            shape = values[name].shape if parameter.per_accumulator else (len(trials),)
            slope = self._array("gradient", result[name], shape, f" for {name}", scalar=True)
            slopes[name] = slope.reshape(len(trials), -1)
        return slopes

    def simulate(self, rng: np.random.Generator, given: Conditions) -> tuple[Ints, Floats]:
        assert given.trials is not None
        return self.draw(given.values, given.trials, rng)

    def draw(self, values: Values, trials: Trials, rng: np.random.Generator) -> tuple[Ints, Floats]:
        if "simulate" not in self.functions:
            raise ModelError(f"the family {self.name} has no simulate function: add one")
        shape = (len(trials),)
        result, rt = self._call("simulate", values, trials, rng), np.full(shape, np.nan)
        if self.timed:
            if not (isinstance(result, tuple | list) and len(result) == 2):
                raise self._fault("simulate", "should return two arrays: responses and times")
            result, rt = result[0], self._array("simulate", result[1], shape)
            if not (rt > 0).all():
                raise self._fault("simulate", "returned a time that is not a positive number")
        response = self._array("simulate", result, shape)
        if not np.isin(response, np.arange(len(trials.response.levels))).all():
            raise self._fault("simulate", "returned a response that does not index `responses`")
        return response.astype(np.int64), rt.copy()

    def _log_probabilities(self, role: str, values: Values, trials: Trials) -> Floats:
        return self._array(role, self._call(role, values, trials), (len(trials),))

    def _call(self, role: str, values: Values, trials: Trials, *more: Any) -> Any:
        function = self.functions[role]
        arguments = value_view(values, self.parameters), TrialView(trials, self.columns), *more
        try:
            with np.errstate(all="ignore"):
                return function(*arguments)
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            code = code_of(function)
            raise ModelError(describe(error, code.co_filename if code else role)) from None

    def _array(
        self, role: str, result: Any, shape: tuple[int, ...], which: str = "", scalar: bool = False
    ) -> Floats:
        try:
            array = np.asarray(result)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "biuf":
            found = getattr(result, "dtype", type(result).__name__)
            raise self._fault(role, f"should return an array of numbers{which}, not {found}")
        if array.shape != shape and not (scalar and not array.ndim):
            raise self._fault(
                role, f"should return shape {shape}{which}, an entry per trial, not {array.shape}"
            )
        return np.broadcast_to(array.astype(float, copy=False), shape)

    def _fault(self, role: str, problem: str) -> ModelError:
        return ModelError(f"{place_of(self.functions[role])}: {role} {problem}")


def _thaw(pickled: bytes, fingerprint: str) -> Family:
    """For a family on its way to a worker. Stores never hold these pickles."""
    family = Family.__new__(Family)
    vars(family).update(pickle.loads(pickled), _pickled=pickled, _fingerprint=fingerprint)
    return family
