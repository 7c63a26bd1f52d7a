"""Means of the normal density and distribution function over an interval, without cancellation.

A uniform start point turns into these in the LBA and the racing diffusion model. With
G(z) = z Φ(z) + φ(z), over [z₁, z₁ + d]:

    mean of Φ(z)          = [G(z₂) − G(z₁)] / d
    mean of (z + w) φ(z)  = [w (Φ(z₂) − Φ(z₁)) + φ(z₁) − φ(z₂)] / d

Tails go through the Mills ratio, relative to the largest φ in the interval.
"""

import math

from cvvb_core.families.race import Scaled
from cvvb_core.simd.control import override
from cvvb_core.simd.functions import LOG_ROOT_TWO_PI, absolute, exp, maximum, mills, minimum, where
from cvvb_core.simd.value import Mask, Value, with_partials

# Over a narrower interval the closed forms cancel, and a two-point Gauss rule is exact enough.
_NARROW = {32: 0.1, 64: 0.01}


GAUSS_NODES = (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3))


def _is_narrow(start: Value, width: Value) -> Mask:
    return width * absolute(start) + width < _NARROW[width.scope.bits]


def pdf_along(start: Value, log_pdf: Value, step: Value) -> Value:
    """φ(start + step), on the scale on which log φ(start) is `log_pdf`."""
    return exp(log_pdf - step * (start + 0.5 * step), small=True)


def mean_flux(near: Value, width: Value, drift: Value) -> Scaled:
    """The mean of y φ(y − drift) over [near, near + width]."""
    y1, d, w = near.fixed, width.fixed, drift.fixed
    y2, z1 = y1 + d, y1 - w
    z2 = z1 + d
    # Everything is relative to the largest φ in the interval.
    peak = maximum(z1, minimum(z2, 0))
    straddles = (z1 < 0) & ~(z2 < 0)
    log_pdf = where(straddles, -0.5 * z1 * z1, minimum(d * (z1 + 0.5 * d), 0)) - LOG_ROOT_TWO_PI
    pdf1, pdf2 = exp(log_pdf, small=True), pdf_along(z1, log_pdf, d)
    (m1, n1), (m2, n2) = mills(absolute(z1)), mills(absolute(z2))
    m1, m2 = where(z1 < 0, -m1, m1), where(z2 < 0, -m2, m2)
    mass = where(straddles, 1, 0) + pdf1 * m1 - pdf2 * m2
    mean = (where(straddles, w, 0) + pdf1 * (y1 * m1 + n1) - pdf2 * (y2 * m2 + n2)) / d
    closed = [mean, (y2 * pdf2 - y1 * pdf1) / d, (y2 * pdf2 - mean) / d, mass / d]

    def gauss(y1: Value, z1: Value, d: Value, log_pdf: Value) -> list[Value]:
        terms = []
        for node in GAUSS_NODES:
            y, pdf = y1 + node * d, 0.5 * pdf_along(z1, log_pdf, node * d)
            slope = pdf * (1 - y * (z1 + node * d))
            terms.append((y * pdf, slope, node * slope, pdf))
        return [a + b for a, b in zip(*terms, strict=True)]

    mean, by_near, by_width, mean_pdf = override(
        _is_narrow(z1, d), closed, gauss, y1, z1, d, log_pdf
    )
    partials = (near, by_near), (width, by_width), (drift, mean_pdf - by_near)
    return Scaled(with_partials(mean, *partials), -0.5 * peak * peak)


def mean_cdf(start: Value, width: Value) -> Scaled:
    """The mean of Φ over [start, start + width]."""
    z1, d = start.fixed, width.fixed
    z2 = z1 + d
    # Relative to φ at the upper end, when the whole interval is in the lower tail.
    peak = minimum(z2, 0)
    log_pdf = where(z2 < 0, d * (z1 + 0.5 * d), -0.5 * z1 * z1) - LOG_ROOT_TWO_PI
    pdf1, pdf2 = exp(log_pdf, small=True), pdf_along(z1, log_pdf, d)
    (m1, n1), (m2, n2) = mills(absolute(z1)), mills(absolute(z2))
    cdf1, cdf2 = cdf_from_tail(z1, pdf1 * m1), cdf_from_tail(z2, pdf2 * m2)
    mean = (minimum(maximum(z2, 0), d) + pdf2 * n2 - pdf1 * n1) / d
    closed = [mean, (cdf2 - cdf1) / d, (cdf2 - mean) / d]

    def gauss(z1: Value, d: Value, log_pdf: Value) -> list[Value]:
        terms = []
        for node in GAUSS_NODES:
            z, pdf = z1 + node * d, pdf_along(z1, log_pdf, node * d)
            terms.append((cdf_from_tail(z, pdf * mills(absolute(z))[0]), pdf, node * pdf))
        return [0.5 * (a + b) for a, b in zip(*terms, strict=True)]

    mean, by_start, by_width = override(_is_narrow(z1, d), closed, gauss, z1, d, log_pdf)
    return Scaled(with_partials(mean, (start, by_start), (width, by_width)), -0.5 * peak * peak)


def cdf_from_tail(z: Value, tail: Value) -> Value:
    return where(z < 0, tail, 1 - tail)
