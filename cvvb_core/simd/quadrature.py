"""Differentiable sums over small tables, and branches that are skipped when no lane needs them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cvvb_core.arrays import Floats
from cvvb_core.simd.control import Variable, loop, total
from cvvb_core.simd.functions import absolute, exp, log, maximum, where
from cvvb_core.simd.memory import integer
from cvvb_core.simd.value import Mask, Scope, Value, derivatives, with_partials

Column = Sequence[float] | Floats


def gauss_legendre(nodes: int) -> tuple[list[float], list[float]]:
    """Points and weights for the mean over [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return ((points + 1) / 2).tolist(), (weights / 2).tolist()


def table_sum(outer: Scope, term: Callable[..., Value], *columns: Column) -> Value:
    """The sum of `term(*row)` over a table's rows, as a loop: its code is emitted once."""
    bounds = integer(0), integer(len(columns[0]))
    return total(outer, *bounds, lambda inner, i: term(*table_row(inner, i, columns)))


def log_table_sum(outer: Scope, log_term: Callable[..., Value], *columns: Column) -> Value:
    """The log of the sum of exp(`log_term(*row)`), kept relative to the largest term so far."""
    peak, mass, partials = Variable(outer, -1e37), Variable(outer), {}
    with loop(outer, integer(0), integer(len(columns[0]))) as (inner, i):
        value = log_term(*table_row(inner, i, columns))
        gap = value.fixed - peak.get(inner)
        ratio = exp(-absolute(gap))
        old, new = where(gap > 0, ratio, 1), where(gap > 0, 1, ratio)
        peak.set(inner, maximum(value.fixed, peak.get(inner)))
        mass.set(inner, mass.get(inner) * old + new)
        for source, partial in derivatives(value, inner).items():
            partials[source] = variable = Variable(outer)
            variable.set(inner, variable.get(inner) * old + partial * new)
    scaled = mass.get(outer)
    return with_partials(
        peak.get(outer) + log(scaled), *((x, v.get(outer) / scaled) for x, v in partials.items())
    )


def choose(mask: Mask, yes: Callable[[Scope], Value], no: Callable[[Scope], Value]) -> Value:
    """Like `where`, but a side is computed, in a scope of its own, only if some lane takes it."""
    return only_where(mask, yes) + only_where(~mask, no)


def only_where(mask: Mask, side: Callable[[Scope], Value]) -> Value:
    """`side` where the mask holds, and otherwise 0."""
    # A loop that runs once or never, which `total` knows how to differentiate.
    outer, zero = mask.scope, integer(0)
    name = f"llvm.vector.reduce.or.v{outer.vector.count}i1"
    needed = outer.builder.zext(outer.call(name, mask.ir.type.element, mask.ir), zero.type)
    return total(outer, zero, needed, lambda inner, _: where(mask, side(inner), 0))


def table_row(scope: Scope, index: Any, columns: Sequence[Column]) -> list[Value]:
    from llvmlite import ir

    build, row = scope.builder, []
    for column in columns:
        kind = ir.ArrayType(scope.vector.element, len(column))
        table = ir.GlobalVariable(build.module, kind, build.module.get_unique_name("table"))
        table.initializer = kind([float(number) for number in column])
        table.global_constant, table.linkage = True, "private"
        row.append(scope.splat(build.load(build.gep(table, [integer(0), index]))))
    return row
