"""The normaliser from forward and reverse log weights together, by the optimal bridge.

Bennett (1976, Journal of Computational Physics 22); Meng and Wong (1996, Statistica Sinica 6). With
σ the logistic function, and as many forward weights f as reverse ones b on each path, log Z solves

    Σ σ(f − log Z) = Σ σ(log Z − b)

Paths of any lengths may share the sums. Every term lies between 0 and 1, so unlike a mean of
weights it has no tail, and it stays efficient until the log weights' variance is about 6. A part of
the posterior that forward chains never reach still counts, through the reverse chains that start
in it. With I_k = Σ σ (1 − σ) over the 2n terms of path k, the variance of the estimate is

    (Σ_k I_k − Σ_k 2 I_k² / n) / (Σ_k I_k)²
"""

import math
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import LOG_ZERO_THRESHOLD, Floats

# Derived: halving an interval of 1e30 this often leaves under 1e-12.
_BISECTIONS = 140


@dataclass(frozen=True)
class Bridge:
    """`terms` are (2, path, chain), forward first. `ess` is that of the poorer direction."""

    log_z: float
    se: float
    ess: float
    terms: Floats


def bridge(forward: Floats, reverse: Floats) -> Bridge:
    """From (path, chain) log weights."""
    both = np.stack([forward, reverse])
    sign = np.array([1.0, -1.0])[:, None, None]

    def log_terms(log_z: float) -> Floats:
        return -np.logaddexp(0, sign * (log_z - both))

    low, high = float(both.min()), float(both.max())
    for _ in range(_BISECTIONS):
        log_z = (low + high) / 2
        ahead, behind = np.logaddexp.reduce(log_terms(log_z).reshape(2, -1), axis=1)
        low, high = (log_z, high) if ahead > behind else (low, log_z)
    logs = log_terms(log_z)
    terms, relative = np.exp(logs), np.exp(logs - logs.max(axis=(1, 2), keepdims=True))
    ess = (relative.sum(axis=(1, 2)) ** 2 / (relative**2).sum(axis=(1, 2))).min()
    if log_z < LOG_ZERO_THRESHOLD:
        return Bridge(log_z, math.inf, 0.0, terms)

    chains, information = forward.shape[1], (terms * (1 - terms)).sum(axis=(0, 2))
    expected = (information - 2 * information**2 / chains).sum()
    # The terms' own variance is right even if the two directions are not those of one path.
    observed = chains * terms.var(axis=2, ddof=1).sum()
    se = math.sqrt(max(expected, observed, 1e-300)) / max(information.sum(), 1e-300)
    # With no overlap that formula explodes, but log Z still lies between the two directions.
    bracket = abs(np.median(reverse[-1]) - np.median(forward[-1])) / 2
    return Bridge(log_z, float(min(se, max(bracket, 1.0))), float(ess), terms)
