"""The two ways in which the core refuses."""


class ModelError(ValueError):
    """A model cannot be built as stated. The message is written for the user."""


class FitError(RuntimeError):
    """A fit failed. The message gives the cause and the remedy."""
