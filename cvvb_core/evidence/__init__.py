"""Marginal likelihoods: a pilot for each model, then independent batches until they suffice.

Deciding and summarising need no compiled code, so a driver can do both without importing Numba.
"""

from cvvb_core.evidence.pilot import PILOT_DIMS, Pilot
from cvvb_core.evidence.stopping import Evidence, next_batches, summarise

__all__ = ["PILOT_DIMS", "Evidence", "Pilot", "next_batches", "summarise"]
