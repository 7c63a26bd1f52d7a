"""Marginal likelihoods, p(y) = ∫ p(y | α) p(α) dα, as the mean of importance weights.

A *pilot* tunes IS² or annealed importance sampling for one model. Independent *batches* of weights
then run until they suffice. Deciding and summarising need no compiled code, so a driver can do
both without importing Numba.
"""

from cvvb_core.evidence.estimates import Evidence
from cvvb_core.evidence.pilot import PILOT_DIMS, Pilot
from cvvb_core.evidence.stopping import is_hopeless, next_batches, rough, summarise

__all__ = ["PILOT_DIMS", "Evidence", "Pilot", "is_hopeless", "next_batches", "rough", "summarise"]
