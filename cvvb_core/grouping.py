"""Finding the distinct combinations of some columns, and remembering work done on a data set."""

from collections.abc import Callable, Hashable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from cvvb_core.arrays import Ints, Mask

Function = TypeVar("Function", bound=Callable[..., Any])


def changes(columns: Sequence[NDArray[Any]], order: Ints) -> Mask:
    """Which rows, taken in this order, differ from the one before."""
    differs = np.zeros(len(order), dtype=bool)
    differs[:1] = True
    for column in columns:
        values = column[order]
        differs[1:] |= values[1:] != values[:-1]
    return differs


def distinct_rows(columns: Sequence[NDArray[Any]]) -> Ints:
    """One row number for each distinct combination, in sorted order."""
    order = np.lexsort(list(columns)[::-1])
    return order[changes(columns, order)]


def cached_on_first(most: int) -> Callable[[Function], Function]:
    """Remembers the latest results of `f(owner, *hashables)` for as long as the owner lives."""

    def decorate(function: Function) -> Function:
        results: WeakKeyDictionary[Any, dict[Hashable, Any]] = WeakKeyDictionary()

        @wraps(function)
        def cached(owner: Any, *key: Hashable) -> Any:
            known = results.setdefault(owner, {})
            result = known.pop(key, None)
            if result is None:
                result = function(owner, *key)
            known[key] = result
            for stale in list(known)[:-most]:
                known.pop(stale, None)
            return result

        return cast(Function, cached)

    return decorate
