"""One natural-gradient step on a `BlockGaussian`, taken in each block's whitened coordinates.

At the draws θ = m + L z, let g = Lᵀ ∇ log p(θ) + z. Averaging over the draws,

    s = rate L mean(g)        v ← momentum v + s        m ← m + momentum v + s
    C = mean(g zᵀ + z gᵀ) / 2              L ← L T

where T is scale_rate C below its diagonal, and exp(scale_rate C_ii / 2) on it. This is the natural
gradient of a Cholesky factor (Tan, arXiv:2109.00375), with its diagonal kept positive. The + z
drops the score term, so that g vanishes where q is exact (Roeder, Wu and Duvenaud, 2017,
arXiv:1703.09194). The mean's momentum is Nesterov's, which damps the well measured directions.

Each draw's g is first shortened to at most `clip` times (1 + the block's median length). Beside a
plateau, one draw in a hundred meets the likelihood's steep side and carries most of the variance.
At full length it would throw the subject far down the plateau, from where the way back is slow.
"""

import math

import numpy as np

from cvvb_core.arrays import LANES, Floats, Ints
from cvvb_core.simd.numba_cache import compiled
from cvvb_core.simd.numba_lanes import if_less, lane_sum, load, splat, sqrt, store
from cvvb_core.vi.group_step import add_group_step

# All were tuned on the lexical models, so that none diverges from the family's starts.
# The longest steps, in the block's standard deviations and in log scale.
_MAX_MOVE = 3.0
_MAX_RESCALE = 0.5
# The mean's rate is divided by the whitened curvature's excess over 1, once that passes this.
_SAFE_CURVATURE = 4.0


@compiled
def mirror(normals: Floats, offset: int, noise: Floats) -> None:
    """Fill the lanes with antithetic pairs, reading `normals` round from the offset.

    Pairs cancel the noise in the mean's gradient wherever the target is normal.
    """
    half = LANES // 2
    for i in range(len(noise)):
        if offset + half > len(normals):
            offset = 0
        for s in range(half):
            noise[i, s] = normals[offset + s]
            noise[i, s + half] = -normals[offset + s]
        offset += half


@compiled
def natural_step(
    mean: Floats,
    chol: Floats,
    offsets: Ints,
    velocity: Floats,
    group: tuple[Floats, Floats, Floats],
    noise: Floats,
    gradient: Floats,
    rate: float,
    momentum: float,
    scale_rate: float,
    clip: float,
) -> float:
    """Update `mean`, `chol` and `velocity` in place, from the whitened log posterior `gradient`.

    Returns the mean of −log q over the draws, which completes their estimate of the ELBO.
    """
    entropy = 0.5 * len(mean) * math.log(2 * math.pi)
    widest, steps = chol.shape[1], np.empty(len(mean))
    change, move, norms = np.empty((widest, widest)), np.empty(widest), np.empty(LANES)
    for b in range(len(chol)):
        first, size = offsets[b], offsets[b + 1] - offsets[b]
        square, distance, volume = splat(0.0), splat(0.0), 1.0
        for i in range(first, first + size):
            total = load(gradient, i) + load(noise, i)
            store(gradient, i, total)
            square += total * total
            distance += load(noise, i) * load(noise, i)
            volume *= chol[b, i - first, i - first]
            if not 1e-200 < volume < 1e200:
                entropy, volume = entropy + math.log(volume), 1.0
        entropy += math.log(volume) + 0.5 * lane_sum(distance) / LANES
        norm = if_less(square, 1e60, sqrt(square), 1e30)
        store(norms, 0, norm)
        typical = 0.0
        for s in range(LANES):
            if lane_sum(if_less(norm, norms[s], 1.0, 0.0)) < LANES // 2:
                typical = max(typical, norms[s])
        max_norm = clip * (typical + 1)
        shrink = if_less(norm, max_norm, 1.0, splat(max_norm) / norm) / LANES
        for i in range(size):
            clipped = if_less(norm, 1e30, load(gradient, first + i) * shrink, 0.0)
            store(gradient, first + i, clipped)
            move[i] = lane_sum(clipped)

        # `change` estimates the identity less the whitened curvature, in its lower triangle.
        stiffness, extent, length = 1.0, 0.0, 0.0
        for i in range(size):
            grad, draw = load(gradient, first + i), load(noise, first + i)
            for k in range(i + 1):
                change[i, k] = 0.5 * lane_sum(
                    grad * load(noise, first + k) + draw * load(gradient, first + k)
                )
                extent += change[i, k] * change[i, k]
            stiffness = max(stiffness, -change[i, i] / _SAFE_CURVATURE)
            length += move[i] * move[i]
        # While q is much wider than the target, a full step would overshoot.
        mean_rate = min(rate / stiffness, _MAX_MOVE / (math.sqrt(length) + 1e-300))
        chol_rate = min(scale_rate, _MAX_RESCALE * math.sqrt(size / (extent + 1e-300)) / 2)
        for i in range(size):
            for k in range(i):
                change[i, k] *= chol_rate
            change[i, i] = math.exp(0.5 * chol_rate * change[i, i])

        for i in range(size):
            row, step = chol[b, i], 0.0
            for k in range(i + 1):
                entry = row[k]
                step += entry * move[k]
                for m in range(k):
                    row[m] += entry * change[k, m]
                row[k] = entry * change[k, k]
            steps[first + i] = mean_rate * step
    add_group_step(*group, steps)
    for i in range(len(mean)):
        velocity[i] = momentum * velocity[i] + steps[i]
        mean[i] += momentum * velocity[i] + steps[i]
    return entropy
