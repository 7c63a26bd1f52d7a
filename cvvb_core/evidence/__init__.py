"""Marginal likelihoods: plan once per model, then run independent batches until they suffice.

Deciding and summarising need no compiled code, so a driver can do both without importing Numba.
"""

from cvvb_core.evidence.pilot import PLAN_DIMS, Plan
from cvvb_core.evidence.stopping import Evidence, next_batches, summarise

__all__ = ["PLAN_DIMS", "Evidence", "Plan", "next_batches", "summarise"]
