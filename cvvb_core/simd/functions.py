"""Branch-free elementary and normal-distribution functions, good to the lanes' precision."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from cvvb_core.simd.value import Mask, Value, deepest, with_partials

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

# By bits per lane. `exp` stops well short of subnormal numbers, which are slow.
_EXP_RANGE = {32: (-60.0, 80.0), 64: (-600.0, 700.0)}
_EXP_DEGREE = {32: 5, 64: 11}
_LOG_TERMS = {32: 3, 64: 9}
_MANTISSA_BITS = {32: 23, 64: 52}
_EXPONENT_BIAS = {32: 127, 64: 1023}
_ROOT_HALF_BITS = {32: 0x3F3504F3, 64: 0x3FE6A09E667F3BCD}
TINY = {32: 1e-30, 64: 1e-290}

# Minimax rational fits of 1/M(a) − a on [0, ∞), M being the Mills ratio, from the constant term
# up. Their relative errors against mpmath are 3e-6 and 5e-14.
# fmt: off
_MILLS = {
    32: (
        (40.56633088496089, 24.86518698008768, 7.249746539738126, 1.0),
        (50.842515146078945, 54.31378538628741, 26.903725463522132, 7.24909504791876, 1.0),
    ),
    64: (
        (119144.94926753273, 146622.52100745268, 91072.78177525704, 36287.347531045096,
         10027.676530024311, 1960.557186700042, 265.5151004326049, 22.999621473347364, 1.0),
        (149326.0493067303, 251771.57782640142, 208406.13710825855, 109576.7246230444,
         40070.47558951354, 10552.706463174647, 2006.5564333728523, 267.51510040672144,
         22.99962147340877, 1.0),
    ),
}
# fmt: on
_MILLS_LARGEST = {32: 1e6, 64: 1e25}


def where(mask: Mask, yes: Value | float, no: Value | float) -> Value:
    """Both sides are computed, and both must have finite derivatives."""
    scope = deepest(mask, yes, no)
    a, b = (x if isinstance(x, Value) else scope.constant(x) for x in (yes, no))
    sources = [(a, lambda g: where(mask, g, 0)), (b, lambda g: where(mask, 0, g))]
    return Value(scope, scope.builder.select(mask.ir, a.ir, b.ir), sources)


def maximum(x: Value, least: Value | float) -> Value:
    """NaN in `x` stays NaN."""
    return where(x < least, least, x)


def minimum(x: Value, most: Value | float) -> Value:
    return where(x > most, most, x)


def _intrinsic(name: str, x: Value) -> Value:
    scope = x.scope
    return Value(
        scope, scope.call(f"llvm.{name}.v{scope.vector.count}f{scope.bits}", scope.vector, x.ir)
    )


def absolute(x: Value) -> Value:
    return Value(x.scope, _intrinsic("fabs", x).ir, [(x, lambda g: where(x < 0, -g, g))])


def sqrt(x: Value) -> Value:
    root = _intrinsic("sqrt", x)
    return with_partials(root, (x, 0.5 / root))


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Coefficients run from the constant term up."""
    result = x.lift(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def _integers(x: Value, number: int) -> Any:
    from llvmlite import ir

    return ir.VectorType(ir.IntType(x.scope.bits), x.scope.vector.count)(number)


@cache
def _exp_series(bits: int) -> list[float]:
    """The Chebyshev fit of exp on ±log(2)/2."""
    fit = Chebyshev.interpolate(np.exp, _EXP_DEGREE[bits], (-0.35, 0.35))
    return fit.convert(kind=Polynomial).coef.astype(float).tolist()


def exp(x: Value, *, small: bool = False) -> Value:
    """Saturates instead of reaching 0 or infinity. `small` promises that it cannot overflow."""
    scope, build, bits = x.scope, x.scope.builder, x.scope.bits
    low, high = _EXP_RANGE[bits]
    clamped = maximum(x.fixed, low) if small else minimum(maximum(x.fixed, low), high)
    # Adding this rounds to a whole number, and leaves it, with the bias, in the lowest bits.
    magic = 1.5 * 2.0 ** _MANTISSA_BITS[bits] + _EXPONENT_BIAS[bits]
    rounded = clamped * (1 / math.log(2)) + magic
    rest = clamped - (rounded - magic) * math.log(2)
    shift = _integers(x, _MANTISSA_BITS[bits])
    power = build.bitcast(build.shl(build.bitcast(rounded.ir, shift.type), shift), scope.vector)
    series = polynomial(rest, _exp_series(bits))
    result = series * Value(scope, power)
    return with_partials(result, (x, result))


def log(x: Value) -> Value:
    """Saturates at the log of `TINY`. Infinity and NaN give NaN."""
    scope, build, bits = x.scope, x.scope.builder, x.scope.bits
    clamped = maximum(x.fixed, TINY[bits])
    shift = _integers(x, _MANTISSA_BITS[bits])
    raw = build.bitcast(clamped.ir, shift.type)
    exponent = build.ashr(build.sub(raw, _integers(x, _ROOT_HALF_BITS[bits])), shift)
    mantissa = Value(scope, build.bitcast(build.sub(raw, build.shl(exponent, shift)), scope.vector))
    # Only AVX-512 converts 64-bit integers to floats in one step.
    narrow = type(shift.type)(type(shift.type.element)(32), scope.vector.count)
    whole = Value(scope, build.sitofp(build.trunc(exponent, narrow), scope.vector))
    ratio = (mantissa - 1) / (mantissa + 1)
    series = polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(_LOG_TERMS[bits])])
    result = ratio * series + (whole * math.log(2) + clamped * 0.0)
    return with_partials(result, (x, 1 / clamped))


def softplus(x: Value) -> Value:
    """log(1 + eˣ)."""
    small = exp(-absolute(x.fixed))
    return with_partials(maximum(x.fixed, 0) + log(1 + small), (x, sigmoid(x.fixed)))


def sigmoid(x: Value) -> Value:
    small = exp(-absolute(x.fixed))
    larger = 1 / (1 + small)
    return with_partials(where(x < 0, small * larger, larger), (x, small * larger * larger))


def log_add_exp(x: Value, y: Value) -> Value:
    gap = x.fixed - y.fixed
    result = maximum(x.fixed, y.fixed) + log(1 + exp(-absolute(gap)))
    return with_partials(result, (x, sigmoid(gap)), (y, sigmoid(-gap)))


def mills(a: Value) -> tuple[Value, Value]:
    """M = Φ(−a)/φ(a) and 1 − aM, for a ≥ 0, both without cancellation. Not differentiated."""
    a = minimum(a.fixed, _MILLS_LARGEST[a.scope.bits])
    top, bottom = (polynomial(a, coefficients) for coefficients in _MILLS[a.scope.bits])
    inverse = 1 / (a * bottom + top)
    return bottom * inverse, top * inverse


def log_normal_cdf(z: Value) -> Value:
    x = z.fixed
    ratio = mills(absolute(x))[0]
    log_pdf = -0.5 * x * x - LOG_ROOT_TWO_PI
    pdf = exp(log_pdf)
    scaled = where(x < 0, ratio, 1 - pdf * ratio)
    result = log(scaled) + where(x < 0, log_pdf, 0)
    return with_partials(result, (z, where(x < 0, 1, pdf) / scaled))
