"""Calls kernels from Numba's code, by address, so that the caller can still be cached on disk."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from cvvb_core.arrays import Floats
from cvvb_core.likelihood.base import Calls
from cvvb_core.simd.numba_cache import compiled
from cvvb_core.simd.numba_lanes import intrinsic

_INT, _DOUBLE, _ADDRESS = ir.IntType(64), ir.DoubleType(), ir.IntType(8).as_pointer()
_KERNEL = ir.FunctionType(ir.VoidType(), [_INT, _INT, _DOUBLE, _DOUBLE, *[_ADDRESS] * 9])


@intrinsic
def _call(context: Any, address: Any, numbers: Any, arrays: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values = [builder.extract_value(arguments[1], i) for i in range(len(numbers))]
        for i in range(len(arrays)):
            values.append(builder.inttoptr(builder.extract_value(arguments[2], i), _ADDRESS))
        builder.call(builder.inttoptr(arguments[0], _KERNEL.as_pointer()), values)

    return types.void(address, numbers, arrays), lower


@compiled
def run_kernels(calls: Calls, alpha: Floats, value: Floats, gradient: Floats) -> None:
    """A kernel's integers are its address, its run count and the addresses of its six tables, then
    those of rows to use in place of alpha and of the gradient, or 0. Its reals are the floor and
    the longest lapse. See `Kernel`.
    """
    integers, reals = calls
    for k in range(len(integers)):
        row = integers[k]
        tables = row[2], row[3], row[4], row[5], row[6], row[7]
        effects = row[8] if row[8] else np.int64(alpha.ctypes.data)
        slopes = row[9] if row[9] else np.int64(gradient.ctypes.data)
        arrays = (*tables, effects, value.ctypes.data, slopes)
        _call(row[0], (row[1], alpha.shape[1], reals[k, 0], reals[k, 1]), arrays)
