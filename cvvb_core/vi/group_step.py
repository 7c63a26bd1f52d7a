"""Moves μ and all subjects together, which steps block by block do only slowly.

Where an effect is weakly measured, the prior ties each subject to μ and μ to the subjects. With P
the precision between subjects, and C_j subject j's covariance under q, a subject follows a move
of μ by R_j = C_j P. If s_j and s_μ are the blocks' own steps, Newton's step for them all is, by
the Schur complement of the subjects' blocks,

    δμ = (I − mean_j R_j)⁻¹ (s_μ + mean_j s_j)        δα_j = s_j + R_j δμ

P is read off q, whose precision for μ is very nearly J P.
"""

from typing import NamedTuple

import numpy as np

from cvvb_core.arrays import Floats
from cvvb_core.simd.numba_cache import compiled
from cvvb_core.vi.block_gaussian import BlockGaussian

# Both were tuned on the published data and on 1,000 simulated subjects.
# With fewer subjects, the noise of their mean step outweighs the gain.
MIN_SUBJECTS = 64
# The most that a step is lengthened, since R is only an estimate.
_MAX_GAIN = 6.0


class GroupStep(NamedTuple):
    """`follow` is R, as (J, D, D), and `gain` is (I − mean R)⁻¹."""

    follow: Floats
    gain: Floats

    @classmethod
    def none(cls) -> "GroupStep":
        return cls(np.zeros((0, 0, 0)), np.zeros((0, 0)))

    @classmethod
    def at(cls, q: BlockGaussian) -> "GroupStep":
        subjects, n_effects = len(q.chol) - 2, q.offsets[1]
        chol, of_mu = q.chol[:-2, :n_effects, :n_effects], q.chol[-2, :n_effects, :n_effects]
        # Σ = root rootᵀ, and in its units R is symmetric.
        root = np.sqrt(subjects) * of_mu
        inverse, covariances = np.linalg.inv(root), chol @ chol.mT
        shares, axes = np.linalg.eigh(inverse @ covariances.mean(axis=0) @ inverse.T)
        gain = root @ (axes / np.maximum(1 - shares, 1 / _MAX_GAIN)) @ axes.T @ inverse
        return cls(covariances @ (inverse.T @ inverse), gain)


@compiled
def add_group_step(follow: Floats, gain: Floats, step: Floats) -> None:
    """Turns the blocks' own steps into the joint one."""
    subjects, n_effects = len(follow), len(gain)
    mu = subjects * n_effects
    pull = np.empty(n_effects)
    for d in range(n_effects):
        pull[d] = step[mu + d]
        for j in range(subjects):
            pull[d] += step[j * n_effects + d] / subjects
    for d in range(n_effects):
        step[mu + d] = 0.0
        for e in range(n_effects):
            step[mu + d] += gain[d, e] * pull[e]
    for j in range(subjects):
        for d in range(n_effects):
            for e in range(n_effects):
                step[j * n_effects + d] += follow[j, d, e] * step[mu + e]
