"""Compiles one of a likelihood's `terms` over cells, with its gradient.

With probability λ a trial is a lapse: one of the K responses at a time that is uniform up to T
(Ratcliff and Tuerlinckx, 2002, Psychonomic Bulletin & Review 9). So

    f = (1 − λ) f_family + λ / (K T)        S(t) = (1 − λ) S_family(t) + λ (1 − t / T)

Without times, T is 1. In go/no-go one lapse in K is withheld. S_family is from `withheld`.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from llvmlite import ir

from cvvb_core.arrays import LOG_ZERO
from cvvb_core.likelihood.terms import Kind, SurvivalSum
from cvvb_core.likelihood.withheld import log_unseen
from cvvb_core.model.family import LAPSE, NEVER, NON_DECISION, Cell, CompiledFamily, Link
from cvvb_core.simd.control import loop, total
from cvvb_core.simd.functions import exp, log, maximum, sigmoid, where
from cvvb_core.simd.machine import Compiled, vector_type
from cvvb_core.simd.memory import release
from cvvb_core.simd.value import Scope, Value, derivatives

# By bits per lane, and derived from their rounding errors.
# A kept probability lost to rounding would look like a huge likelihood, and attract the fit.
_LEAST_KEPT = {32: 1e-4, 64: 1e-11}
# Rounding can put a tau that is just below the fastest response just above it.
_TAU_SLACK = {32: 1e-6, 64: 0.0}

_INT, _DOUBLE = ir.IntType(64), ir.DoubleType()


@dataclass(frozen=True)
class Slot:
    """A parameter's columns in the table: `terms` for each of `copies` accumulators."""

    name: str
    link: Link
    copies: int
    terms: int


@dataclass(frozen=True)
class Signature:
    """All that is fixed when a kernel is compiled; most models of a study share one.

    With `withheld`, a cell's first accumulator is the response that cannot be seen. If `pooled`, a
    cell has several responses, and each row has its response and the correct one after its time.
    """

    family: CompiledFamily
    kind: Kind
    accumulators: int
    accuracy_coded: bool
    withheld: bool
    pooled: bool
    slots: tuple[Slot, ...]
    constants: tuple[tuple[str, float], ...]
    kept: SurvivalSum
    bits: int
    gradient: bool


class Kernel:
    """Adds each subject's log-likelihood to `value`, and its gradient to `gradient`.

    It takes the cell and draw counts, the floor on a log density, the longest lapse, and the
    addresses of: starts, labels (subject, response, correct), index, weight, rt, count, alpha,
    value and gradient. Draws are the last axis of the last three. A cell's weights end with the
    family's columns, and so its indices with as many zeros.
    """

    def __init__(self, signature: Signature) -> None:
        self.code = Compiled(_build(signature), "kernel")
        self.address = self.code.address


compile_kernel = lru_cache(maxsize=256)(Kernel)


def _build(signature: Signature) -> ir.Module:
    vector = vector_type(signature.bits)
    real, doubles = vector.element, ir.VectorType(_DOUBLE, vector.count)
    arrays = [_INT, _INT, _INT, _DOUBLE, real, real, _DOUBLE, _DOUBLE, _DOUBLE]
    types = [_INT, _INT, _DOUBLE, _DOUBLE, *(element.as_pointer() for element in arrays)]
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), types), "kernel")
    cells, draws, floor, lapse_max, *pointers = function.args
    for pointer in pointers:
        pointer.add_attribute("noalias")
    offsets, labels, index, weight, rt, count, alpha, value, gradient = pointers
    entry, first = function.append_basic_block(), function.append_basic_block()
    top = Scope(ir.IRBuilder(first), vector)
    columns = sum(slot.copies * slot.terms for slot in signature.slots)
    columns += len(signature.family.columns)

    with (
        loop(top, _INT(0), cells) as (per_cell, c),
        loop(per_cell, _INT(0), draws, vector.count) as (scope, draw),
    ):
        build, wide = scope.builder, Scope(scope.builder, doubles, scope.depth)

        def entry_of(table: Any, width: int, column: int) -> Any:
            return build.load(
                build.gep(table, [build.add(build.mul(c, _INT(width)), _INT(column))])
            )

        def lanes(array: Any, row: Any) -> Any:
            address = build.gep(array, [build.add(build.mul(row, draws), draw)])
            return build.bitcast(address, doubles.as_pointer())

        def add_to(array: Any, row: Any, amount: Value, factor: Value | float) -> None:
            address = lanes(array, row)
            widened = build.fpext(amount.ir, doubles) if signature.bits == 32 else amount.ir
            result = Value(wide, build.load(address, align=8)) + Value(wide, widened) * factor
            build.store(result.ir, address, align=8)

        def narrowed(number: Any, to: Any) -> Any:
            return build.fptrunc(number, to) if signature.bits == 32 else number

        values = {
            name: (scope.constant(number),) * signature.accumulators
            for name, number in signature.constants
        }
        sources: dict[Value, list[tuple[Any, Value]]] = {}
        column = 0
        for slot in signature.slots:
            copies = []
            for _ in range(slot.copies):
                terms = [
                    (entry_of(index, columns, k), wide.splat(entry_of(weight, columns, k)))
                    for k in range(column, column + slot.terms)
                ]
                column += slot.terms
                parts = [Value(wide, build.load(lanes(alpha, i), align=8)) * w for i, w in terms]
                summed = narrowed(sum(parts[1:], parts[0]).ir, vector)
                linked = Value(scope, summed, active=signature.gradient)
                sources[linked] = terms
                copies.append(_INVERSE_LINKS[slot.link](linked))
            values[slot.name] = tuple(copies) * (signature.accumulators // slot.copies)
        response, correct = (
            scope.splat(build.sitofp(entry_of(labels, 3, k), real)) for k in (1, 2)
        )
        data = {
            name: scope.splat(narrowed(entry_of(weight, columns, k), real))
            for k, name in enumerate(signature.family.columns, column)
        }
        least, longest = (scope.splat(narrowed(x, real)) for x in (floor, lapse_max))
        start, stop = entry_of(offsets, 1, 0), entry_of(offsets, 1, 1)

        def of_row(inner: Scope, row: Any, column: int) -> Value:
            emit = inner.builder
            place = emit.add(emit.mul(row, _INT(3 if signature.pooled else 1)), _INT(column))
            return inner.splat(emit.load(emit.gep(rt, [place])))

        slowest = of_row(scope, build.sub(stop, _INT(1)), 0)
        if signature.kind == "kept":
            slowest = scope.constant(max(time for _, time in signature.kept if time < NEVER))
        cell = Cell(values, response, correct, signature.accuracy_coded, data, slowest)
        cell = replace(cell, prepared=signature.family.prepare(cell, signature.kind != "response"))

        def row_term(inner: Scope, row: Any) -> Value:
            own, time = cell, of_row(inner, row, 0)
            if signature.pooled:
                own = replace(cell, response=of_row(inner, row, 1), correct=of_row(inner, row, 2))
            times = inner.splat(inner.builder.load(inner.builder.gep(count, [row])))
            return maximum(_log_probability(signature, own, time, longest), least) * times

        result = total(scope, start, stop, row_term)
        add_to(value, entry_of(labels, 3, 0), result, 1)
        for linked, derivative in derivatives(result, scope).items():
            for row, factor in sources[linked]:
                add_to(gradient, row, derivative, factor)
    release(top)
    top.builder.ret_void()
    ir.IRBuilder(entry).branch(first)
    return module


_INVERSE_LINKS = {"log": exp, "logit": sigmoid, "identity": lambda x: x}


def _log_probability(signature: Signature, cell: Cell, rt: Value, lapse_max: Value) -> Value:
    family, lapse = signature.family, cell.values[LAPSE.name][0]

    def with_lapses(log_model: Value, if_lapsed: Value) -> Value:
        if lapse.known == 0:
            return log_model
        # A lapse's share keeps the sum from underflowing. Without one, the model's log is kept.
        possible = if_lapsed > 0
        mixed = (1 - lapse) * exp(log_model) + lapse * if_lapsed.fixed
        return log(where(possible, mixed, 1 - lapse)) + where(possible, 0, log_model)

    def log_survival(time: Value) -> Value:
        unseen = 1 - time / lapse_max
        if signature.withheld:
            unseen = 1 - (1 - maximum(unseen, 0)) * (1 - 1 / signature.accumulators)
        return with_lapses(log_unseen(family, cell, time, signature.withheld), unseen)

    if not family.timed:
        return with_lapses(family.log_density(cell, rt), rt.lift(1 / signature.accumulators))
    if signature.kind == "omission":
        return log_survival(rt)
    if signature.kind == "kept":
        parts = [sign * exp(log_survival(rt.lift(time))) for sign, time in signature.kept]
        return log(maximum(sum(parts[1:], parts[0]), _LEAST_KEPT[signature.bits]))
    log_density = family.log_density(cell, rt)
    if family.waits_for_tau(dict(signature.constants)):
        possible = rt > cell.values[NON_DECISION][0] - _TAU_SLACK[signature.bits]
        log_density = where(possible, log_density, LOG_ZERO)
    guess = where(rt <= lapse_max, 1 / (lapse_max * signature.accumulators), 0)
    return with_lapses(log_density, guess)
