"""A user's own model family: how it is defined, loaded, identified and checked."""

from cvvb.custom.checks import check_family
from cvvb.custom.family import Family
from cvvb.custom.loading import family_from_source, load_family

__all__ = ["Family", "check_family", "family_from_source", "load_family"]
