"""How the pipeline refuses."""


class InputError(Exception):
    """A study, data file or argument cannot be used. The message names the cause and the fix."""
