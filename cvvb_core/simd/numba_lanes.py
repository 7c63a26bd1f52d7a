"""A Numba type that holds one float64 per draw, so that small linear algebra is SIMD too.

Arrays are C-contiguous with `LANES` columns; `load` and `store` move whole rows. Lanes support
+, −, * and /, with each other and with a scalar on the right.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

from cvvb_core.arrays import LANES
from cvvb_core.simd import functions
from cvvb_core.simd.value import Scope, Value

# What it makes are called without their first argument, which its own type hints do not say.
intrinsic: Callable[[Any], Any] = extending.intrinsic

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _lowering(function: Callable[..., Value]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scope = Scope(builder, _VECTOR)
        values = [
            Value(scope, x)
            if kind == _lanes
            else scope.splat(context.cast(builder, x, kind, types.float64))
            for x, kind in zip(arguments, signature.args, strict=True)
        ]
        return function(*values).ir

    return lower


def _arithmetic(context: Any) -> Callable[[Any, Any], Any]:
    def typer(left: Any, right: Any) -> Any:
        known = left == _lanes and (right == _lanes or isinstance(right, types.Number))
        return _lanes if known else None

    return typer


for _name in ("add", "sub", "mul", "truediv"):
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        type_callable(_operator)(_arithmetic)
        for _right in (_LanesType, types.Number):
            lower_builtin(_operator, _LanesType, _right)(_lowering(getattr(operator, _name)))


def _unary(function: Callable[[Value], Value]) -> Any:
    return intrinsic(lambda context, x: (_lanes(x), _lowering(function)))


splat = _unary(lambda x: x)
exp = _unary(functions.exp)
log = _unary(functions.log)
sqrt = _unary(functions.sqrt)
sigmoid = _unary(functions.sigmoid)
softplus = _unary(functions.softplus)


@intrinsic
def if_less(context: Any, x: Any, y: Any, yes: Any, no: Any) -> Any:
    """`yes` where x < y, otherwise `no` (so also where either is NaN)."""
    return _lanes(x, y, yes, no), _lowering(lambda x, y, a, b: functions.where(x < y, a, b))


@intrinsic
def lane_sum(context: Any, x: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, index = arguments[0], ir.IntType(32)
        while (half := vector.type.count // 2) >= 1:
            low, high = (
                builder.shuffle_vector(
                    vector, vector, ir.VectorType(index, half)(list(range(first, first + half)))
                )
                for first in (0, half)
            )
            vector = builder.fadd(low, high)
        return builder.extract_element(vector, index(0))

    return types.float64(x), lower


def _row_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    address = builder.gep(data, [builder.mul(arguments[1], arguments[1].type(LANES))])
    return builder.bitcast(address, _VECTOR.as_pointer())


def _holds_rows(array: Any) -> bool:
    return array.layout == "C" and array.dtype == types.float64


@intrinsic
def load(context: Any, array: Any, row: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_address(context, builder, signature, arguments), align=8)

    return (_lanes(array, types.intp), lower) if _holds_rows(array) else None


@intrinsic
def store(context: Any, array: Any, row: Any, x: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row_address(context, builder, signature, arguments), align=8)

    return (types.void(array, types.intp, _lanes), lower) if _holds_rows(array) else None
