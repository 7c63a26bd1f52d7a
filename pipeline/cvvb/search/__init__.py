"""A search among more candidates than can be fitted."""
