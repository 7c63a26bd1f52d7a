"""The arithmetic of `Standardised`, in lanes: each `add_` step, and its derivative in reverse.

Λ and its gradient are D × D rows. `saved` holds, for each subject, L_j by rows with its diagonal
inverted, then y_j = L_j⁻¹ (slope_j + G_j Λ r_j), then r_j = m_j − effects_j.
"""

from cvvb_core.arrays import Floats
from cvvb_core.simd.numba_cache import compiled, inlined
from cvvb_core.simd.numba_lanes import exp, load, log, splat, sqrt, store

Arrays = tuple[Floats, ...]


@compiled
def add_group(
    stated: Arrays,
    subjects: int,
    group: Floats,
    factor: Floats,
    precision: Floats,
    coefficients: Floats,
    value: Floats,
) -> None:
    """C, Λ and the coefficients from the group's parameters; their prior, and |Λ|^(J/2)."""
    mean, sd, scale = stated
    size, total, row = len(scale), load(value, 0), len(mean)
    for p in range(len(mean)):
        z = (load(group, p) - mean[p]) / sd[p]
        total -= z * z * 0.5
        store(coefficients, p, load(group, p))
    for d in range(size):
        diagonal = exp(load(group, row + d))
        total += load(group, row + d) * (size + 1.0 + subjects)
        for e in range(d):
            store(factor, d * size + e, load(group, row + e) * diagonal)
        store(factor, d * size + d, diagonal)
        row += d + 1
        for e in range(d + 1):
            entry = splat(0.0)
            for k in range(e + 1):
                entry += load(factor, d * size + k) * load(factor, e * size + k)
            store(precision, d * size + e, entry)
            store(precision, e * size + d, entry)
        rate = load(precision, d * size + d) * 2.0 + 1 / (scale[d] * scale[d])
        total -= log(rate) * (0.5 * size + 1)
    store(value, 0, total)


@compiled
def pull_back_group(
    stated: Arrays,
    subjects: int,
    group: Floats,
    factor: Floats,
    precision: Floats,
    by_precision: Floats,
    by_coefficients: Floats,
    by_group: Floats,
) -> None:
    mean, sd, scale = stated
    size, row = len(scale), len(mean)
    for p in range(len(mean)):
        store(by_group, p, load(by_coefficients, p) - (load(group, p) - mean[p]) / (sd[p] * sd[p]))
    for d in range(size):
        rate = load(precision, d * size + d) * 2.0 + 1 / (scale[d] * scale[d])
        own = splat(-2.0 * (size + 2)) / rate
        by_scale = splat(size + 1.0 + subjects)
        for k in range(d + 1):
            entry = own * load(factor, d * size + k)
            for e in range(k, size):
                both = load(by_precision, d * size + e) + load(by_precision, e * size + d)
                entry += both * load(factor, e * size + k)
            by_scale += entry * load(factor, d * size + k)
            store(by_group, row + k, entry * load(factor, d * size + d))
        store(by_group, row + d, by_scale)
        row += d + 1


@inlined
def _subject_mean(regression: Arrays, size: int, j: int, point: Floats, out: Floats) -> None:
    covariates, loadings = regression
    mu = len(covariates) * size
    for d in range(size):
        mean = load(point, mu + d)
        for k in range(len(loadings)):
            mean += load(point, mu + size + k) * (covariates[j, k] * loadings[k, d])
        store(out, d, mean)


@inlined
def _add_to_coefficients(
    regression: Arrays, size: int, j: int, by_mean: Floats, gradient: Floats
) -> None:
    covariates, loadings = regression
    mu = len(covariates) * size
    for d in range(size):
        store(gradient, mu + d, load(gradient, mu + d) + load(by_mean, d))
        for k in range(len(loadings)):
            share = load(by_mean, d) * (covariates[j, k] * loadings[k, d])
            store(gradient, mu + size + k, load(gradient, mu + size + k) + share)


@compiled
def add_effects(
    conditionals: Arrays,
    regression: Arrays,
    precision: Floats,
    z: Floats,
    saved: Floats,
    work: Floats,
    point: Floats,
    value: Floats,
) -> None:
    """u from z, into `point`, which already has the coefficients; and the log Jacobian."""
    centre, effects, gain, slope, curvature = conditionals
    subjects, size = centre.shape
    triangle, total = size * (size + 1) // 2, load(value, 0)
    for j in range(subjects):
        first = j * (triangle + 2 * size)
        y, r, jacobian = first + triangle, first + triangle + size, splat(1.0)
        _subject_mean(regression, size, j, point, work)
        for d in range(size):
            store(saved, r + d, load(work, d) - effects[j, d])
        for d in range(size):
            row = first + d * (d + 1) // 2
            for e in range(d + 1):
                other = first + e * (e + 1) // 2
                entry = load(precision, d * size + e) * (gain[j, d] * gain[j, e])
                entry += curvature[j, d, e]
                for k in range(e):
                    entry -= load(saved, row + k) * load(saved, other + k)
                if e < d:
                    store(saved, row + e, entry * load(saved, other + e))
                else:
                    store(saved, row + d, splat(1.0) / sqrt(entry))
            shift = splat(0.0)
            for e in range(size):
                shift += load(precision, d * size + e) * load(saved, r + e)
            shift = shift * gain[j, d] + slope[j, d]
            for k in range(d):
                shift -= load(saved, row + k) * load(saved, y + k)
            store(saved, y + d, shift * load(saved, row + d))
            jacobian *= load(saved, row + d)
        total += log(jacobian)
        for d in range(size - 1, -1, -1):
            offset = load(saved, y + d) + load(z, j * size + d)
            for e in range(d + 1, size):
                offset -= load(saved, first + e * (e + 1) // 2 + d) * load(work, e)
            offset *= load(saved, first + d * (d + 3) // 2)
            store(work, d, offset)
            store(point, j * size + d, offset + centre[j, d])
    store(value, 0, total)


@compiled
def standardise_effects(size: int, saved: Floats, means: Floats, u: Floats) -> None:
    """In place, z = Lᵀ (u − mean). `add_effects` gives `saved` and `means`, with z = 0."""
    for j in range(len(u) // size):
        first, own = j * (size * (size + 1) // 2 + 2 * size), j * size
        for d in range(size):
            z = (load(u, own + d) - load(means, own + d)) / load(saved, first + d * (d + 3) // 2)
            for e in range(d + 1, size):
                offset = load(u, own + e) - load(means, own + e)
                z += load(saved, first + e * (e + 1) // 2 + d) * offset
            store(u, own + d, z)


@compiled
def add_normal(
    regression: Arrays,
    size: int,
    precision: Floats,
    point: Floats,
    work: Floats,
    value: Floats,
    gradient: Floats,
    by_precision: Floats,
) -> None:
    """−Σ_j (α_j − m_j)ᵀ Λ (α_j − m_j) / 2. Overwrites both gradients."""
    subjects, total, by_mean = len(regression[0]), splat(0.0), work[size:]
    by_precision[:] = 0
    gradient[subjects * size :] = 0
    for j in range(subjects):
        _subject_mean(regression, size, j, point, work)
        for d in range(size):
            store(work, d, load(point, j * size + d) - load(work, d))
        for d in range(size):
            grad, residual = splat(0.0), load(work, d)
            for e in range(size):
                grad += load(precision, d * size + e) * load(work, e)
            for e in range(d):
                at = d * size + e
                store(by_precision, at, load(by_precision, at) - residual * load(work, e))
            at = d * size + d
            store(by_precision, at, load(by_precision, at) - residual * residual * 0.5)
            total -= grad * residual * 0.5
            store(gradient, j * size + d, grad * -1.0)
            store(by_mean, d, grad)
        _add_to_coefficients(regression, size, j, by_mean, gradient)
    store(value, 0, total)


@compiled
def pull_back_effects(
    conditionals: Arrays,
    regression: Arrays,
    precision: Floats,
    z: Floats,
    saved: Floats,
    work: Floats,
    by_point: Floats,
    by_precision: Floats,
    by_z: Floats,
) -> None:
    """From the gradient by u: that by z, and what it adds to those by Λ and the coefficients."""
    gain = conditionals[2]
    subjects, size = gain.shape
    triangle = size * (size + 1) // 2
    # After the gradient by the mean, `work` has that by the shift, then u − centre, then that by L.
    by_shift, offset, by_factor = size, 2 * size, 3 * size
    for j in range(subjects):
        first = j * (triangle + 2 * size)
        y, r, own = first + triangle, first + triangle + size, j * size
        for d in range(size):
            row, entry = first + d * (d + 1) // 2, load(by_point, own + d)
            for k in range(d):
                entry -= load(saved, row + k) * load(by_z, own + k)
            store(by_z, own + d, entry * load(saved, row + d))
        for d in range(size - 1, -1, -1):
            grad, moved = load(by_z, own + d), load(saved, y + d) + load(z, own + d)
            for e in range(d + 1, size):
                entry = load(saved, first + e * (e + 1) // 2 + d)
                grad -= entry * load(work, by_shift + e)
                moved -= entry * load(work, offset + e)
            inverse = load(saved, first + d * (d + 3) // 2)
            grad, moved, row = grad * inverse, moved * inverse, by_factor + d * (d + 1) // 2
            store(work, by_shift + d, grad)
            store(work, offset + d, moved)
            for e in range(d + 1):
                entry = moved * load(by_z, own + e) + grad * load(saved, y + e)
                store(work, row + e, entry * -1.0)
            store(work, row + d, load(work, row + d) - inverse)
        # The Cholesky factorisation, step by step in reverse.
        for d in range(size - 1, -1, -1):
            row = d * (d + 1) // 2
            for e in range(d, -1, -1):
                other = e * (e + 1) // 2
                entry = load(work, by_factor + row + e) * load(saved, first + other + e)
                if e == d:
                    entry *= 0.5
                else:
                    at = by_factor + other + e
                    store(work, at, load(work, at) - entry * load(saved, first + row + e))
                for k in range(e):
                    at = by_factor + row + k
                    store(work, at, load(work, at) - entry * load(saved, first + other + k))
                    at = by_factor + other + k
                    store(work, at, load(work, at) - entry * load(saved, first + row + k))
                at = d * size + e
                store(by_precision, at, load(by_precision, at) + entry * (gain[j, d] * gain[j, e]))
        for d in range(size):
            store(work, by_shift + d, load(work, by_shift + d) * gain[j, d])
        for e in range(size):
            by_mean = splat(0.0)
            for d in range(size):
                at = d * size + e
                by_mean += load(precision, at) * load(work, by_shift + d)
                product = load(work, by_shift + d) * load(saved, r + e)
                store(by_precision, at, load(by_precision, at) + product)
            store(work, e, by_mean)
        _add_to_coefficients(regression, size, j, work, by_point)
