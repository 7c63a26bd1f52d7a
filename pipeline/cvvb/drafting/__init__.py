"""A first study for a data file."""

from cvvb.drafting.checked import draft, init

__all__ = ["draft", "init"]
