"""The two ways in which the core refuses."""

from collections.abc import Iterator
from contextlib import contextmanager


class ModelError(ValueError):
    """A model cannot be built as stated. The message is written for the user."""


class FitError(RuntimeError):
    """A fit failed. The message gives the cause and the remedy."""


@contextmanager
def failing_cleanly() -> Iterator[None]:
    """A singular matrix would come again on every try, so it is a failed fit, not an accident."""
    import numpy as np  # `cvvb --help` imports this module.

    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise FitError(
            f"the posterior is numerically singular ({error}): simplify the model, or give "
            "its weakly measured effects tighter priors"
        ) from error
