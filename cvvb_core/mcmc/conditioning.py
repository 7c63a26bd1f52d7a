"""Coordinates that follow the slowest direction of chains that have proved slow.

Where the data hardly fix a spread, as that of a τ near zero, the place and width of much else
depend on it, and no one metric suits the whole range. Here one coordinate t runs along that
direction, and is near a unit normal. Every other is measured from its own place and width at t:

    x = H w        w_k = m_k(t)        w_i = m_i(t) + exp(l_i(t)) y_i

H is a reflection that turns axis k into the direction. The m and l are smoothed broken lines: m is
the regression of w on t, and exp(4 l) the local variance of w − m over that of the gradient. This
is a triangular transport map (Parno and Marzouk, 2018, SIAM/ASA JUQ 6), whose Jacobian is
m_k′(t) Π exp(l_i(t)). The direction is the combination of the group's coordinates with the highest
autocorrelation (Molgedey and Schuster, 1994, Physical Review Letters 72).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.special import ndtri

from cvvb_core.arrays import LANES, Floats, Ints, lane_rows
from cvvb_core.mcmc.straightening import Straightening
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.prior import Prior
from cvvb_core.posterior.standardised import Standardising
from cvvb_core.posterior.whitening import gradients_at
from cvvb_core.simd.numba_cache import compiled, inlined
from cvvb_core.simd.numba_lanes import exp, load, log, splat, store

# Chosen: the values of t at which the lines bend, and the width of a bend;
_BENDS, _SMOOTHING = (-1.5, -0.5, 0.5, 1.5), 0.4
_TERMS = len(_BENDS) + 2
# the places at which widths are measured, and how far a draw counts towards one;
_PLACES, _REACH = np.linspace(-2.4, 2.4, 7), 0.55
# the draws that a flat line counts for, and the least slope of m_k over the sd of w_k.
_FLAT_DRAWS, _LEAST_SLOPE = 4.0, 0.35
# Derived: from a straight line through a grid, these steps of Newton's find t to rounding.
_GRID, _NEWTON_STEPS = np.linspace(-8, 8, 161), 4


@dataclass(frozen=True)
class Conditioning:
    """`inner` coordinates, conditioned on row `axis`. The lines' coefficients are (dim, term)."""

    inner: "Standard"
    mirror: Floats
    axis: int
    places: Floats
    widths: Floats

    @classmethod
    def fit(
        cls, inner: "Standard", posterior: Posterior, draws: Floats, rng: np.random.Generator
    ) -> "Conditioning":
        """From (draw, dim) points with the `LANES` chains in turn."""
        points, first = inner.measure(posterior, draws, rng), posterior.prior.layout.subjects.stop
        # The directions that are already followed are still the slowest.
        free = ~np.isin(np.arange(first, points.shape[1]), _axes(inner))
        mirror = _slowest_direction(points[:, first:] * free)
        axis = int(np.abs(mirror).argmax())
        mirror[axis] += np.sign(mirror[axis])
        mirror *= np.sqrt(2 / (mirror @ mirror))
        axis, gradients = first + axis, gradients_at(inner.apply(posterior), points)
        w, gradients = _reflected(mirror, points), _reflected(mirror, gradients)

        t = ndtri((w[axis].argsort().argsort() + 0.5) / len(points))
        terms = _terms(t)[0]
        stiffness = _FLAT_DRAWS * np.diag(np.arange(len(terms)) > 0)
        places = np.linalg.solve(terms @ terms.T + stiffness, terms @ w.T).T
        places[axis] = np.linalg.lstsq(terms.T, w[axis])[0]
        places[axis, 1:] = places[axis, 1:].clip(_LEAST_SLOPE * w[axis].std())

        near = np.exp(-0.5 * ((t[:, None] - _PLACES) / _REACH) ** 2) + _FLAT_DRAWS / len(t)
        ratios = (w - places @ terms) ** 2 @ near / (gradients**2 @ near)
        # Each width is measured where its draws are, which is short of the outer places.
        measured = _terms(t @ near / near.sum(axis=0))[0]
        widths = np.linalg.lstsq(measured.T, np.log(ratios).T / 4)[0].T
        widths[axis] = 0
        return cls(inner, mirror, axis, places, widths)

    def blocks(self, prior: Prior) -> Ints:
        return self.inner.blocks(prior)

    def apply(self, posterior: Posterior) -> Posterior:
        return _Conditioned(self.inner.apply(posterior), self)

    def measure(self, posterior: Posterior, draws: Floats, rng: np.random.Generator) -> Floats:
        w = _reflected(self.mirror, self.inner.measure(posterior, draws, rng))
        line = self.places[self.axis]
        t = np.interp(w[self.axis], line @ _terms(_GRID)[0], _GRID)
        for _ in range(_NEWTON_STEPS):
            terms, slopes, _ = _terms(t)
            t += (w[self.axis] - line @ terms) / (line @ slopes)
        terms = _terms(t)[0]
        y = (w - self.places @ terms) * np.exp(-self.widths @ terms)
        y[self.axis] = t
        return np.ascontiguousarray(y.T)


Standard = Standardising | Straightening | Conditioning


def _axes(coordinates: Standard) -> list[int]:
    if isinstance(coordinates, Conditioning):
        return [coordinates.axis, *_axes(coordinates.inner)]
    return []


class _Conditioned(Posterior):
    def __init__(self, inner: Posterior, coordinates: Conditioning) -> None:
        super().__init__(inner.likelihood, inner.prior, inner.tau_bounds)
        self._inner, self._axis, self.shrinkage = inner, coordinates.axis, None
        places, widths = map(np.ascontiguousarray, (coordinates.places, coordinates.widths))
        self._map = coordinates.mirror, coordinates.axis, places, widths
        self._x, self._scales = (lane_rows(len(coordinates.places)) for _ in range(2))

    def __call__(self, unconstrained: Floats, gradient: Floats | None = None) -> Floats:
        terms, value = _terms(unconstrained[self._axis]), np.empty(LANES)
        _place(*self._map, terms, unconstrained, self._scales, self._x, value)
        value += self._inner(self._x, gradient)
        if gradient is not None:
            _pull_back(*self._map, terms, unconstrained, self._scales, gradient)
        return value

    def centred(self, unconstrained: Floats, rng: np.random.Generator) -> Floats:
        terms = _terms(unconstrained[self._axis])
        _place(*self._map, terms, unconstrained, self._scales, self._x, np.empty(LANES))
        return self._inner.centred(self._x, rng)


@inlined
def _line(lines: Floats, row: int, terms: Floats, order: int) -> Any:
    """In lanes: that derivative of a row's line."""
    total = splat(0.0)
    for k in range(_TERMS):
        total += load(terms, order * _TERMS + k) * lines[row, k]
    return total


@compiled
def _place(
    mirror: Floats,
    axis: int,
    places: Floats,
    widths: Floats,
    terms: Floats,
    y: Floats,
    scales: Floats,
    x: Floats,
    log_jacobian: Floats,
) -> None:
    total = log(_line(places, axis, terms, 1))
    for i in range(len(y)):
        log_scale = _line(widths, i, terms, 0)
        store(scales, i, exp(log_scale) * (0.0 if i == axis else 1.0))
        store(x, i, _line(places, i, terms, 0) + load(scales, i) * load(y, i))
        total += log_scale
    _reflect(mirror, x)
    store(log_jacobian, 0, total)


@compiled
def _pull_back(
    mirror: Floats,
    axis: int,
    places: Floats,
    widths: Floats,
    terms: Floats,
    y: Floats,
    scales: Floats,
    gradient: Floats,
) -> None:
    _reflect(mirror, gradient)
    by_t = _line(places, axis, terms, 2) / _line(places, axis, terms, 1)
    for i in range(len(y)):
        by_y = load(gradient, i) * load(scales, i)
        by_t += load(gradient, i) * _line(places, i, terms, 1)
        by_t += (by_y * load(y, i) + 1.0) * _line(widths, i, terms, 1)
        store(gradient, i, by_y)
    store(gradient, axis, by_t)


@inlined
def _reflect(mirror: Floats, rows: Floats) -> None:
    first, along = len(rows) - len(mirror), splat(0.0)
    for i in range(len(mirror)):
        along += load(rows, first + i) * mirror[i]
    for i in range(len(mirror)):
        store(rows, first + i, load(rows, first + i) - along * mirror[i])


@compiled
def _terms(t: Floats) -> Floats:
    """(derivative, term, draw): a constant, and a ramp for each stretch between bends.

    The ramps sum to t, and a line's coefficient for one is its slope there.
    """
    terms = np.zeros((3, _TERMS, len(t)))
    for i in range(len(t)):
        terms[0, 0, i], terms[0, 1, i], terms[1, 1, i] = 1, t[i], 1
        for k in range(len(_BENDS)):
            x = (t[i] - _BENDS[k]) / _SMOOTHING
            small = math.exp(-abs(x))
            share = (1 if x > 0 else small) / (1 + small)
            ramp = _SMOOTHING * (max(x, 0) + math.log1p(small))
            for order, part in enumerate((ramp, share, share * (1 - share) / _SMOOTHING)):
                terms[order, k + 1, i] -= part
                terms[order, k + 2, i] = part
    return terms


def _slowest_direction(points: Floats) -> Floats:
    """Of (draw, dim) points. The ridge keeps a few draws from finding one by chance."""
    offsets = points - points.mean(axis=0)
    lagged, spread = offsets[LANES:].T @ offsets[:-LANES], offsets.T @ offsets
    spread += len(spread) * np.eye(len(spread))
    direction = eigh(lagged + lagged.T, spread, subset_by_index=[len(spread) - 1] * 2)[1][:, 0]
    return direction / np.linalg.norm(direction)


def _reflected(mirror: Floats, points: Floats) -> Floats:
    """(dim, draw) from (draw, dim) points. The mirror covers the group, and has a length of √2."""
    rows = points.T.copy()
    rows[-len(mirror) :] -= np.outer(mirror, mirror @ rows[-len(mirror) :])
    return rows
