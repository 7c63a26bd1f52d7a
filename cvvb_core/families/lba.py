"""The linear ballistic accumulator (Brown and Heathcote, 2008, Cognitive Psychology 57).

In units of the drift's standard deviation, an accumulator finishes at time T if its drift is y,
where y is uniform on [c, c + A]/(Ts) through the start point. With w = v/s, the density is the
mean of y φ(y − w)/T over that interval, and the survival function the mean of Φ(y − w).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import Floats
from cvvb_core.families.race import Accumulator, Race, Scaled
from cvvb_core.family import NON_DECISION, Parameter
from cvvb_core.simd.control import override
from cvvb_core.simd.functions import (
    LOG_ROOT_TWO_PI,
    absolute,
    exp,
    log_normal_cdf,
    maximum,
    mills,
    minimum,
    where,
)
from cvvb_core.simd.value import Mask, Value, with_partials

# Over a narrower interval the closed forms cancel, and a two-point Gauss rule is exact enough.
_NARROW = {32: 0.1, 64: 0.01}
_GAUSS_NODES = (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3))


@dataclass(frozen=True)
class LBA(Race):
    """`truncated_drift` draws only positive rates; `negative_drift` lets their mean be negative."""

    truncated_drift: bool = False
    negative_drift: bool = False

    name = "lba"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        drift = (
            Parameter("v", "identity", per_accumulator=True, scaled=True, prior_mean=1, prior_sd=2)
            if self.negative_drift
            else Parameter("v", per_accumulator=True, scaled=True)
        )
        return (
            Parameter("c", per_accumulator=True, scaled=True),
            Parameter("A", per_accumulator=True, scaled=True, may_be_zero=True),
            drift,
            Parameter("s", default=1.0, per_accumulator=True, scaled=True, sets_scale=True),
            Parameter(NON_DECISION, per_accumulator=True, may_be_zero=True),
        )

    def starts(self, rt: Floats) -> Sequence[Mapping[str, float]]:
        fast, typical = np.quantile(rt, [0.02, 0.5])
        # Models can have one optimum with a wide start range and one with none. A small tau
        # rises quickly where the data want it to, whereas a large one sinks only slowly.
        return [
            {"c": (1 - share / 2) * distance, "A": share * distance, "v": v, NON_DECISION: tau}
            for share, v, tau in ((1.2, 3.0, 0.1 * fast), (0.15, 2.0, 0.3 * fast))
            for distance in [(v + 0.4) * (typical - tau)]
        ]

    def density(self, accumulator: Accumulator, time: Value) -> Scaled:
        near, width, drift = _standardise(accumulator, time)
        mantissa, exponent = _mean_flux(near, width, drift)
        if self.truncated_drift:
            exponent = exponent - log_normal_cdf(drift)
        return Scaled(mantissa / time, exponent)

    def survival(self, accumulator: Accumulator, time: Value) -> Scaled:
        near, width, drift = _standardise(accumulator, time)
        if not self.truncated_drift:
            return _mean_cdf(near - drift, width)
        # (mean Φ − Φ(−w))/Φ(w), taken on the side where both terms are tails.
        mirrored = drift < 0
        log_mean = _mean_cdf(where(mirrored, drift - near - width, near - drift), width).log()
        excess = log_mean - log_normal_cdf(-absolute(drift))
        return Scaled(
            1 - exp(-absolute(excess)), where(mirrored, 0, log_mean - log_normal_cdf(drift))
        )

    def finishing_times(self, rng: np.random.Generator, values: Mapping[str, Floats]) -> Floats:
        v, s = values["v"], values["s"]
        if self.truncated_drift:
            from scipy.special import log_ndtr, ndtri_exp

            rate = v - s * ndtri_exp(log_ndtr(v / s) - rng.standard_exponential(v.shape))
        else:
            rate = rng.normal(v, s)
        distance = values["c"] + values["A"] * rng.random(v.shape)
        return np.divide(distance, rate, out=np.full(v.shape, np.inf), where=rate > 0)


def _standardise(p: Accumulator, time: Value) -> tuple[Value, Value, Value]:
    return p["c"] / p["s"] / time, p["A"] / p["s"] / time, p["v"] / p["s"]


def _is_narrow(start: Value, width: Value) -> Mask:
    return width * absolute(start) + width < _NARROW[width.scope.bits]


def _pdf_along(start: Value, log_pdf: Value, step: Value) -> Value:
    """φ(start + step), on the scale on which log φ(start) is `log_pdf`."""
    return exp(log_pdf - step * (start + 0.5 * step), small=True)


def _mean_flux(near: Value, width: Value, drift: Value) -> Scaled:
    """The mean of y φ(y − drift) over [near, near + width]."""
    y1, d, w = near.fixed, width.fixed, drift.fixed
    y2, z1 = y1 + d, y1 - w
    z2 = z1 + d
    # Everything is relative to the largest φ in the interval.
    peak = maximum(z1, minimum(z2, 0))
    straddles = (z1 < 0) & ~(z2 < 0)
    log_pdf = where(straddles, -0.5 * z1 * z1, minimum(d * (z1 + 0.5 * d), 0)) - LOG_ROOT_TWO_PI
    pdf1, pdf2 = exp(log_pdf, small=True), _pdf_along(z1, log_pdf, d)
    (m1, n1), (m2, n2) = mills(absolute(z1)), mills(absolute(z2))
    m1, m2 = where(z1 < 0, -m1, m1), where(z2 < 0, -m2, m2)
    mass = where(straddles, 1, 0) + pdf1 * m1 - pdf2 * m2
    mean = (where(straddles, w, 0) + pdf1 * (y1 * m1 + n1) - pdf2 * (y2 * m2 + n2)) / d
    closed = [mean, (y2 * pdf2 - y1 * pdf1) / d, (y2 * pdf2 - mean) / d, mass / d]

    def gauss(y1: Value, z1: Value, d: Value, log_pdf: Value) -> list[Value]:
        terms = []
        for node in _GAUSS_NODES:
            y, pdf = y1 + node * d, 0.5 * _pdf_along(z1, log_pdf, node * d)
            slope = pdf * (1 - y * (z1 + node * d))
            terms.append((y * pdf, slope, node * slope, pdf))
        return [a + b for a, b in zip(*terms, strict=True)]

    mean, by_near, by_width, mean_pdf = override(
        _is_narrow(z1, d), closed, gauss, y1, z1, d, log_pdf
    )
    partials = (near, by_near), (width, by_width), (drift, mean_pdf - by_near)
    return Scaled(with_partials(mean, *partials), -0.5 * peak * peak)


def _mean_cdf(start: Value, width: Value) -> Scaled:
    """The mean of Φ over [start, start + width]."""
    z1, d = start.fixed, width.fixed
    z2 = z1 + d
    # Relative to φ at the upper end, when the whole interval is in the lower tail.
    peak = minimum(z2, 0)
    log_pdf = where(z2 < 0, d * (z1 + 0.5 * d), -0.5 * z1 * z1) - LOG_ROOT_TWO_PI
    pdf1, pdf2 = exp(log_pdf, small=True), _pdf_along(z1, log_pdf, d)
    (m1, n1), (m2, n2) = mills(absolute(z1)), mills(absolute(z2))
    cdf1, cdf2 = _cdf(z1, pdf1 * m1), _cdf(z2, pdf2 * m2)
    mean = (minimum(maximum(z2, 0), d) + pdf2 * n2 - pdf1 * n1) / d
    closed = [mean, (cdf2 - cdf1) / d, (cdf2 - mean) / d]

    def gauss(z1: Value, d: Value, log_pdf: Value) -> list[Value]:
        terms = []
        for node in _GAUSS_NODES:
            z, pdf = z1 + node * d, _pdf_along(z1, log_pdf, node * d)
            terms.append((_cdf(z, pdf * mills(absolute(z))[0]), pdf, node * pdf))
        return [0.5 * (a + b) for a, b in zip(*terms, strict=True)]

    mean, by_start, by_width = override(_is_narrow(z1, d), closed, gauss, z1, d, log_pdf)
    return Scaled(with_partials(mean, (start, by_start), (width, by_width)), -0.5 * peak * peak)


def _cdf(z: Value, tail: Value) -> Value:
    return where(z < 0, tail, 1 - tail)
