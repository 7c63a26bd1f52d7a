"""The optimiser's inner loop. For a built-in family it runs with no Python between steps."""

from typing import Any, cast

import numpy as np
from numba.extending import overload

from cvvb_core.arrays import LANES, Floats, Ints
from cvvb_core.likelihood.compiled import CompiledLikelihood
from cvvb_core.likelihood.kernel_call import run_kernels
from cvvb_core.likelihood.taped import CompiledTapedLikelihood
from cvvb_core.posterior.log_density import Posterior
from cvvb_core.posterior.prior import add_log_prior
from cvvb_core.posterior.tau_bounds import TauBounds, apply_tau_bounds
from cvvb_core.simd.numba_cache import compiled
from cvvb_core.simd.numba_lanes import lane_sum, load, splat, store
from cvvb_core.vi.block_gaussian import BlockGaussian, transform, whiten
from cvvb_core.vi.natural_gradient import mirror, natural_step

# Making normal numbers would take a fifth of each step, so steps read them from a random place
# in a fixed pool. Only the optimiser does: bounds, scores and evidence use fresh ones.
POOL = np.random.default_rng(0).standard_normal(1 << 16)
POOL /= np.sqrt(np.mean(POOL**2))
# The covariance changes too slowly for every iterate to add to its average.
_CHOL_STRIDE = 4


def take_steps(
    posterior: Posterior,
    q: BlockGaussian,
    velocity: Floats,
    lanes: tuple[Floats, ...],
    pool_starts: Ints,
    *step_sizes: float,
) -> tuple[BlockGaussian, Floats]:
    """Move q in place, a step per offset into the pool. Gives its average, and each step's bound.

    `lanes` are three arrays to work in, and `step_sizes` is as for `natural_step`.
    """
    loop, target = cast(Any, _loop).py_func, cast(Any, posterior)
    plain = type(posterior) is Posterior and type(posterior.tau_bounds) is TauBounds
    if plain and isinstance(posterior.likelihood, CompiledLikelihood | CompiledTapedLikelihood):
        arrays = (
            posterior.tau_bounds.arrays,
            posterior.prior.arrays,
            posterior.likelihood.calls(True),
        )
        by_subject = np.empty((posterior.prior.n_subjects, LANES))
        loop, target = _loop, (*arrays, posterior.point, posterior.workspace, by_subject)
    mean, chol, elbos = np.zeros_like(q.mean), np.zeros_like(q.chol), np.empty(len(pool_starts))
    state = q.mean, q.chol, q.offsets, velocity
    loop(target, state, lanes, POOL, pool_starts, step_sizes, (mean, chol, elbos))
    average = BlockGaussian(
        mean / len(pool_starts), chol / (len(pool_starts) // _CHOL_STRIDE), q.offsets
    )
    return average, elbos


@compiled
def _loop(
    target: Any, state: Any, lanes: Any, pool: Floats, pool_starts: Ints, step_sizes: Any, sums: Any
) -> None:
    mean, chol, offsets, velocity = state
    noise, points, gradient = lanes
    mean_sum, chol_sum, elbos = sums
    for step in range(len(pool_starts)):
        mirror(pool, pool_starts[step], noise)
        transform(mean, chol, offsets, noise, points)
        log_density = _mean_density(target, points, gradient)
        whiten(chol, offsets, gradient)
        elbos[step] = log_density + natural_step(
            mean, chol, offsets, velocity, noise, gradient, *step_sizes
        )
        _add(mean_sum, mean)
        if not (step + 1) % _CHOL_STRIDE:
            _add(chol_sum.ravel(), chol.ravel())


@compiled
def _add(total: Floats, values: Floats) -> None:
    for i in range(len(total)):
        total[i] += values[i]


def _mean_density(target, unconstrained, gradient):  # type: ignore[no-untyped-def]
    return target(unconstrained, gradient).sum() / LANES


@overload(_mean_density)
def _compiled_mean_density(target, unconstrained, gradient):  # type: ignore[no-untyped-def]
    """What `Posterior` does, from its arrays. Numba wants these signatures alike, hints and all."""

    def implementation(target, unconstrained, gradient):  # type: ignore[no-untyped-def]
        tau_bounds, prior, calls, point, workspace, by_subject = target
        value = by_subject[0]
        for i in range(len(unconstrained)):
            store(point, i, load(unconstrained, i))
        for j in range(len(by_subject)):
            store(by_subject, j, splat(0.0))
        apply_tau_bounds(*tau_bounds, unconstrained, point, value, False)
        add_log_prior(point, *prior, workspace, value, gradient)
        run_kernels(calls, point, by_subject, gradient)
        apply_tau_bounds(*tau_bounds, unconstrained, gradient, value, True)
        total = splat(0.0)
        for j in range(len(by_subject)):
            total += load(by_subject, j)
        return lane_sum(total) / LANES

    return implementation
