"""Names for the array types used throughout."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

# Draws are evaluated together, one per SIMD lane, so they come in multiples of this.
LANES = 16
