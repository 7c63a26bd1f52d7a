"""Lets a subject's other effects follow a τ that may be near zero.

The trials fix sums such as c + v τ. Where log τ ranges over several units, that ridge is flat and
then turns sharply, which no power of either straightens. So the other effects are measured from it:

    u_rest = v_rest + B ψ(u_τ)        ψ(u) = sigmoid(u − top) − a − b u

ψ is τ, scaled, less its regression on log τ, which standardising already follows. With the
likelihood's gradient regressed as −H u_rest + C τ, and the group's mean precision Λ, the ridge's
direction is B = (H + Λ)⁻¹ C. The Jacobian is 1. The procedure is cvvb's own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from cvvb_core.arrays import Floats, Ints
from cvvb_core.likelihood.base import NoData
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.whitening import gradients_at
from cvvb_core.simd.numba_cache import compiled
from cvvb_core.simd.numba_lanes import load, sigmoid, splat, store

# Chosen: `top` is this far above a subject's highest draw, so that the sigmoid is exp where the
# draws are; and the median subject's sd of u below which log τ is straight enough.
_HEADROOM, _LEAST_SD = 2.0, 0.35


@dataclass(frozen=True)
class Shear:
    """`ridge` is (J, D, delay), with zeros in the `delays`' rows. The rest are (J, delay)."""

    delays: Ints
    ridge: Floats
    top: Floats
    intercept: Floats
    slope: Floats

    @classmethod
    def fit(
        cls, posterior: Posterior, draws: Floats, delays: Ints, rng: np.random.Generator
    ) -> "Shear | None":
        """From (draw, dim) points, for those of the effects `delays` that need it."""
        prior, bounds = posterior.prior, posterior.tau_bounds
        u = prior.split(draws)[0].transpose(1, 2, 0)
        delays = delays[np.median(u[:, delays].std(axis=2), axis=0) > _LEAST_SD]
        rest = np.setdiff1d(np.arange(prior.n_effects), delays)
        if not (len(delays) and len(rest)):
            return None
        flat = Posterior(NoData(), prior, bounds)
        gradient = prior.split(gradients_at(posterior, draws) - gradients_at(flat, draws))[0]
        own, top = u[:, delays], u[:, delays].max(axis=2, keepdims=True) + _HEADROOM
        times = expit(own - top)
        x = _centred(np.concatenate([u[:, rest], times], axis=1))
        fitted = (np.linalg.pinv(x @ x.mT) @ x @ gradient[..., rest].swapaxes(0, 1)).mT
        curvature, pull = -fitted[..., : len(rest)], fitted[..., len(rest) :]
        values, vectors = np.linalg.eigh((curvature + curvature.mT) / 2)
        curvature = vectors * values.clip(0)[:, None] @ vectors.mT
        precision = prior.draw_precisions(bounds.constrain(draws), rng)
        precision = precision.mean(axis=(0, 1))[np.ix_(rest, rest)]
        ridge = np.zeros((prior.n_subjects, prior.n_effects, len(delays)))
        ridge[:, rest] = np.linalg.solve(curvature + precision, pull)
        slope = (_centred(own) * times).mean(axis=2) / own.var(axis=2)
        lines = top[..., 0], times.mean(axis=2) - slope * own.mean(axis=2), slope
        return cls(delays, ridge, *map(np.ascontiguousarray, lines))

    def moved(self, points: Floats, sign: float = 1) -> Floats:
        """(..., dim) points, from v to u, or with −1 back."""
        points, size = points.copy(), self.ridge[..., 0].size
        own = points[..., :size].reshape(*points.shape[:-1], *self.ridge.shape[:2])[
            ..., self.delays
        ]
        psi = expit(own - self.top) - self.intercept - self.slope * own
        points[..., :size] += sign * (self.ridge @ psi[..., None]).reshape(*points.shape[:-1], size)
        return points

    def add(self, rows: Floats) -> None:
        """In lanes and in place, v becomes u."""
        _apply(*self._arrays, rows, rows, False)

    def pull_back(self, rows: Floats, gradient: Floats) -> None:
        """In lanes and in place, a gradient by u becomes one by v."""
        _apply(*self._arrays, rows, gradient, True)

    @property
    def _arrays(self) -> tuple[Ints, Floats, Floats, Floats, Floats]:
        return self.delays, self.ridge, self.top, self.intercept, self.slope


@compiled
def _apply(
    delays: Ints,
    ridge: Floats,
    top: Floats,
    intercept: Floats,
    slope: Floats,
    rows: Floats,
    out: Floats,
    backward: bool,
) -> None:
    subjects, effects, _ = ridge.shape
    for j in range(subjects):
        for k in range(len(delays)):
            own = j * effects + delays[k]
            time, by_psi = sigmoid(load(rows, own) - top[j, k]), splat(0.0)
            psi = time - load(rows, own) * slope[j, k] - intercept[j, k]
            for d in range(effects):
                if backward:
                    by_psi += load(out, j * effects + d) * ridge[j, d, k]
                else:
                    store(out, j * effects + d, load(out, j * effects + d) + psi * ridge[j, d, k])
            if backward:
                store(out, own, load(out, own) + by_psi * (time - time * time - slope[j, k]))


def _centred(values: Floats) -> Floats:
    return values - values.mean(axis=-1, keepdims=True)
