"""The `parameters` argument of a user's family."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, get_args

import numpy as np

from cvvb.errors import InputError
from cvvb.text.wording import listing, quoted, suggestion
from cvvb_core.model.family import LAPSE, NON_DECISION, Link, Parameter, to_linked

_NUMBERS = ("default", "prior_mean", "prior_sd", "start")
_KEYS = ("link", "per_response", *_NUMBERS)


def read_parameters(given: Any, timed: bool) -> tuple[tuple[Parameter, ...], dict[str, float]]:
    """The parameters, and the starting values of those that state one."""
    if not isinstance(given, Mapping) or not given:
        raise InputError('parameters should give each name its link, as in {"d": "identity"}')
    parameters, starts = [], {}
    for name, stated in given.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"parameters: {name!r} should be a name of letters, digits and _")
        keys = dict(stated) if isinstance(stated, Mapping) else {"link": stated}
        try:
            parameters.append(_parameter(name, keys, timed))
        except InputError as error:
            raise InputError(f"the parameter {name}: {error}") from None
        if "start" in keys:
            starts[name] = float(keys["start"])
    return tuple(parameters), starts


def _parameter(name: str, keys: dict[str, Any], timed: bool) -> Parameter:
    for key, value in keys.items():
        if key not in _KEYS:
            raise InputError(
                f"there is no key {quoted(str(key))}.{suggestion(str(key), _KEYS)} "
                f"Choose from {listing(_KEYS)}."
            )
        if key in _NUMBERS and not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"{key} should be a number, not {value!r}")
    link: Any = keys.get("link")
    if link not in get_args(Link):
        raise InputError(f"the link should be one of {listing(get_args(Link))}, not {link!r}")
    if timed and name == LAPSE.name:
        raise InputError("every family with response times has this one already, so leave it out")
    if timed and name == NON_DECISION and link != "log":
        raise InputError('this is the non-decision time, so its link must be "log"')
    if keys.get("prior_sd", 1) <= 0:
        raise InputError("prior_sd should be positive")
    with np.errstate(all="ignore"):
        if "start" in keys and not np.isfinite(to_linked(link, keys["start"])):
            raise InputError(f"start is {keys['start']}, which a {link} link cannot reach")
    return Parameter(
        name,
        link,
        default=float(keys["default"]) if "default" in keys else "1",
        per_accumulator=bool(keys.get("per_response", False)),
        may_be_zero=link != "identity",
        prior_mean=float(keys.get("prior_mean", 0)),
        prior_sd=float(keys.get("prior_sd", 1)),
    )
