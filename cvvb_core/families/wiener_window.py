"""The chance that a diffusion ends at a boundary within a window of time, in closed form.

The distribution function is a series of mirror images (Blurton, Kesselmeier and Gondan, 2017,
Journal of Mathematical Psychology 76). In the symbols of `wiener`, with d = w a, the images lie at
r = d, 2a − d, 2a + d, 4a − d, … and alternate in sign. With M the Mills ratio and κ = 1 + η² t,

    F(t) = φ((d − v t) / √(t κ)) Σ_r ± exp((d² − r²) / 2t) [M(y + b) + M(y − b)]
    y = r κ / √(t κ)        b = (v + η² d) t / √(t κ)

Where an argument x is negative, M(x) = 1 / φ(x) − M(−x). The first part then gives
exp(v δ + η² δ² / 2), with δ = d − r sign(b), which is at most 1.

A window's chance is a difference, so it is lost to rounding in a late or narrow window.
"""

from typing import Any

from cvvb_core.families.wiener import Diffusion
from cvvb_core.simd.control import enter, total
from cvvb_core.simd.functions import (
    LOG_ROOT_TWO_PI,
    absolute,
    exp,
    maximum,
    mills,
    minimum,
    sqrt,
    where,
)
from cvvb_core.simd.memory import greatest_whole, integer
from cvvb_core.simd.quadrature import only_where, table_row
from cvvb_core.simd.value import Mask, Scope, Value, deepest, with_partials

# By bits per lane, and derived so that a trusted chance is within 1e-4 of itself, or 1e-9:
# its least share of the terms that cancel, and its least size;
_LEAST_SHARE, _LEAST_CHANCE = {32: 0.01, 64: 1e-4}, {32: 1e-18, 64: 1e-200}
# the (r² − d²) / t beyond which an image is left out;
_REACH = {32: 26.0, 64: 58.0}
# and the time over squared separation by which too few paths are left for a chance to be trusted.
_LATEST = {32: 1.5, 64: 2.5}
_SIGNS = (1, *(-1, 1) * 6)
_WHOLES = [2 * ((k + 1) // 2) for k in range(len(_SIGNS))]


def chance_within(process: Diffusion, time: Value, width: Value) -> tuple[Value, Mask]:
    """Of ending between `time − width` and `time`, and whether that can be trusted."""
    scope, bits = deepest(time, *process), time.scope.bits
    time = enter(scope, time)
    hopeful = (time < process.separation * process.separation * _LATEST[bits]) & (
        width > time * (0.5 * _LEAST_SHARE[bits])
    )
    opening = where(time > width, time - width, time)
    # Paths need time to arrive, so most windows at the leading edge need no second series.
    begun = _exponent(process, opening) > _exponent(process, time) - 0.5 * _REACH[bits]
    begun = (time > width) & (begun | (absolute(process.drift) * opening > process.distance))

    def cdf(until: Value, wanted: Mask) -> Value:
        return only_where(wanted, lambda inner: _cdf(process, enter(inner, until), wanted))

    by_end = cdf(time, hopeful)
    chance = by_end - cdf(opening, hopeful & begun)
    highest = maximum(_exponent(process, time), _exponent(process, opening)).fixed
    size = exp(highest, small=True) + 0.1 * by_end.fixed
    return chance, hopeful & (chance > size * _LEAST_SHARE[bits] + _LEAST_CHANCE[bits])


def _exponent(process: Diffusion, time: Value) -> Value:
    gap = process.distance - process.drift * time
    return -0.5 * gap * gap / (time * process.inflation(time))


def _cdf(process: Diffusion, time: Value, wanted: Mask) -> Value:
    distance, inflation = process.distance, process.inflation(time)
    scale = sqrt((time * inflation).reciprocal)
    pull = process.drift + process.drift_variance * distance
    b, per_distance = absolute(pull) * time * scale, inflation * scale
    log_height = _exponent(process, time) - LOG_ROOT_TWO_PI
    per_square, side = 0.5 * per_distance * scale, where(pull < 0, 1, -1)

    def image(scope: Scope, k: Any) -> Value:
        sign, whole = table_row(scope, k, (_SIGNS, _WHOLES))
        r = whole * process.separation + sign * distance
        height = exp(log_height - (r - distance) * (r + distance) * per_square, small=True)
        y, moved = r * per_distance, distance + side * r
        log_limit = minimum(moved * (process.drift + 0.5 * process.drift_variance * moved), 1)
        passed = where(y < b, exp(log_limit, small=True), 0)
        return sign * (height * (_signed_mills(y + b) + _signed_mills(y - b)) + passed)

    # Images come in pairs about 2a, 4a, …, which nearly cancel when the start is near the boundary.
    reach = sqrt((distance * distance + _REACH[time.scope.bits] * time).fixed) + distance.fixed
    pairs = greatest_whole(where(wanted, reach / (2 * process.separation), 0), 0, len(_SIGNS) // 2)
    build = time.scope.builder
    return total(time.scope, integer(0), build.add(build.add(pairs, pairs), integer(1)), image)


def _signed_mills(x: Value) -> Value:
    """M(x), or −M(−x) below zero."""
    ratio, slope = mills(absolute(x.fixed))
    return with_partials(where(x < 0, -ratio, ratio), (x, -slope))
