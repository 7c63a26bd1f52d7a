"""The paper's optimiser: ADADELTA (Zeiler, 2012, arXiv:1212.5701) with a patience rule.

With g the ELBO's gradient, each variational parameter has two running means, G and S:

    G ← ρ G + (1 − ρ) g²      step = g √((S + ξ) / (G + ξ))      S ← ρ S + (1 − ρ) step²

For draws θ = m + d ∘ ε + B z and h = ∇ log p(θ) − ∇ log q(θ), g is the mean of h for m, of h ∘ ε
for d, and of h zᵀ for B (Ong, Nott and Smith, 2018, arXiv:1701.03208).
"""

import math
from dataclasses import dataclass

import numpy as np

from cvvb_core.arrays import LANES, LOG_ZERO_THRESHOLD, Floats, lane_rows
from cvvb_core.baselines.factor_gaussian import FactorGaussian
from cvvb_core.errors import FitError
from cvvb_core.posterior.log_density import Posterior

# The paper's values: draws a step, ρ and ξ, and the steps in the ELBO's moving average, which are
# also the patience.
DRAWS = 10
_DECAY, _XI = 0.95, 1e-7
_WINDOW = 200
# Ours, and not tuned: it only ends an ascent that never levels off.
_MAX_STEPS = 50_000


@dataclass(frozen=True)
class FactorFit:
    """`q` averages the steps that brought no improvement, and `halves` each half of them."""

    q: FactorGaussian
    halves: tuple[FactorGaussian, FactorGaussian]
    elbo: float
    steps: int
    attempts: int = 1


def ascend(
    posterior: Posterior,
    start: FactorGaussian,
    rng: np.random.Generator,
    effort: float,
    min_steps: int = 0,
) -> FactorFit:
    """Stop once the moving average of the ELBO has not improved for a window × `effort`."""
    q, estimator = FactorGaussian(start.packed.copy()), ElboEstimator(posterior, rng)
    half = math.ceil(_WINDOW * effort / 2)
    mean_square, mean_square_step = np.zeros_like(q.packed), np.zeros_like(q.packed)
    totals = np.zeros((2, *q.packed.shape))
    elbos: list[float] = []
    best, waited = -math.inf, 0
    while waited < 2 * half:
        if len(elbos) >= min_steps + _MAX_STEPS * max(effort, 1):
            raise FitError(f"still improving after {len(elbos)} steps")
        step_elbo, gradient = estimator(q)
        elbos.append(step_elbo)
        mean_square += (1 - _DECAY) * (gradient * gradient - mean_square)
        step = np.sqrt((mean_square_step + _XI) / (mean_square + _XI)) * gradient
        mean_square_step += (1 - _DECAY) * (step * step - mean_square_step)
        q.packed[:] += step
        if len(elbos) < max(_WINDOW, min_steps):
            continue
        if (moving_sum := sum(elbos[-_WINDOW:])) > best:
            best, waited, totals[:] = moving_sum, 0, 0
        else:
            # The sign of d means nothing, and must not cancel in the average.
            totals[waited // half] += q.packed
            totals[waited // half, :, 1] -= 2 * np.minimum(q.diagonal, 0)
            waited += 1
    first, second = totals / half
    q = FactorGaussian((first + second) / 2)
    elbo = float(np.mean([estimator(q)[0] for _ in range(half // 2 + 1)]))
    return FactorFit(q, (FactorGaussian(first), FactorGaussian(second)), elbo, len(elbos))


class ElboEstimator:
    """The ELBO and its reparameterised gradient by `packed`, from a few draws."""

    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        self._posterior, self._rng = posterior, rng
        self._points, self._gradient = (lane_rows(posterior.prior.dim) for _ in range(2))

    def __call__(self, q: FactorGaussian) -> tuple[float, Floats]:
        own, common = q.noise(self._rng, DRAWS)
        offsets = q.offsets(own, common)
        # The spare lanes repeat draws, and are ignored.
        np.add(q.mean[:, None], offsets[:, np.arange(LANES) % DRAWS], out=self._points)
        log_p = self._posterior(self._points, self._gradient)[:DRAWS]
        log_q, by_q = q.log_density(offsets)
        values, grad = log_p - log_q, self._gradient[:, :DRAWS] - by_q
        usable = (values > LOG_ZERO_THRESHOLD) & np.isfinite(values + grad.sum(axis=0))
        if usable.sum() < DRAWS / 2:
            raise FitError("the ELBO is not finite")
        grad = np.where(usable, grad, 0) / usable.sum()
        gradient = FactorGaussian.of(grad.sum(axis=1), (grad * own).sum(axis=1), grad @ common.T)
        return float(values[usable].mean()), gradient.packed
