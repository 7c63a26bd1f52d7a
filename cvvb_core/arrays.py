"""Names for the array types used throughout."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

# Draws are evaluated together, one per SIMD lane, so they come in multiples of this.
LANES = 16

# The log of zero, kept finite so that mixtures and derivatives stay numbers.
LOG_ZERO = -1e30
# A sum or mean below this has a LOG_ZERO in it.
LOG_ZERO_THRESHOLD = -1e20


def lane_rows(rows: int) -> Floats:
    """Zeros of shape (rows, LANES), aligned so that no vector straddles two cache lines."""
    memory = np.zeros(rows * LANES + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + rows * LANES].reshape(rows, LANES)


def log_mean_exp(values: Floats, axis: int = -1) -> Floats:
    peak = values.max(axis=axis, keepdims=True)
    return peak.squeeze(axis) + np.log(np.exp(values - peak).mean(axis=axis))
