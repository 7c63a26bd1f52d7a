"""Compiles one of a likelihood's `terms` over cells, with its gradient.

With probability λ a trial is a lapse: one of the K responses at a time that is uniform up to T
(Ratcliff and Tuerlinckx, 2002, Psychonomic Bulletin & Review 9). So

    f = (1 − λ) f_family + λ / (K T)        S(t) = (1 − λ) S_family(t) + λ (1 − t / T)

Without times, T is 1. In go/no-go one lapse in K is withheld. S_family is from `withheld`.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate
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
from cvvb_core.simd.value import Scope, Value, derivatives, with_partials

# By bits per lane, and derived from their rounding errors.
# A kept probability lost to rounding would look like a huge likelihood, and attract the fit.
_LEAST_KEPT = {32: 1e-4, 64: 1e-11}
# Rounding can put a tau that is just below the fastest response just above it.
_TAU_SLACK = {32: 1e-6, 64: 0.0}

_INT, _DOUBLE = ir.IntType(64), ir.DoubleType()

Parameters = dict[str, tuple[Value, ...]]
# For a value on its link scale, the rows of alpha that it sums, and their weights.
Sources = dict[Value, list[tuple[Any, Value]]]


@dataclass(frozen=True)
class Slot:
    """A parameter's columns in the table: `terms` for each of `copies` accumulators.

    Consecutive cells form a *run* if they differ only in slots marked `varies`. All work on the
    other parameters is done once for the run.
    """

    name: str
    link: Link
    copies: int
    terms: int
    varies: bool

    @property
    def width(self) -> int:
        return self.copies * self.terms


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

    It takes the run and draw counts, the floor on a log density, the longest lapse, and the
    addresses of: offsets, labels (subject, response, correct), index, weight, rt, count, alpha,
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
    runs, draws, floor, lapse_max, *pointers = function.args
    for pointer in pointers:
        pointer.add_attribute("noalias")
    offsets, labels, index, weight, rt, count, alpha, value, gradient = pointers
    entry, first = function.append_basic_block(), function.append_basic_block()
    top = Scope(ir.IRBuilder(first), vector)
    parameter_columns = sum(slot.width for slot in signature.slots)
    columns = parameter_columns + len(signature.family.columns)

    def entry_of(scope: Scope, table: Any, row: Any, width: int, column: int) -> Any:
        build = scope.builder
        return build.load(build.gep(table, [build.add(build.mul(row, _INT(width)), _INT(column))]))

    def narrowed(scope: Scope, number: Any, to: Any) -> Any:
        return scope.builder.fptrunc(number, to) if signature.bits == 32 else number

    def lanes(scope: Scope, array: Any, row: Any) -> Any:
        build = scope.builder
        address = build.gep(array, [build.add(build.mul(row, draws), draw)])
        return build.bitcast(address, doubles.as_pointer())

    def add_to(scope: Scope, array: Any, row: Any, amount: Value, factor: Value | float) -> None:
        build, wide, address = scope.builder, widened(scope), lanes(scope, array, row)
        long = build.fpext(amount.ir, doubles) if signature.bits == 32 else amount.ir
        result = Value(wide, build.load(address, align=8)) + Value(wide, long) * factor
        build.store(result.ir, address, align=8)

    def widened(scope: Scope) -> Scope:
        return Scope(scope.builder, doubles, scope.depth)

    def parameters(scope: Scope, c: Any, varying: bool) -> tuple[Parameters, Sources]:
        """Cell c's values of the slots that vary within a run, or of the others."""
        values: Parameters = {}
        sources: Sources = {}
        wide, ends = widened(scope), accumulate(slot.width for slot in signature.slots)
        for slot, end in zip(signature.slots, ends, strict=True):
            if slot.varies != varying:
                continue
            copies = []
            for column in range(end - slot.width, end, slot.terms):
                places = [(c, columns, k) for k in range(column, column + slot.terms)]
                terms = [
                    (entry_of(scope, index, *place), wide.splat(entry_of(scope, weight, *place)))
                    for place in places
                ]
                parts = [
                    Value(wide, scope.builder.load(lanes(scope, alpha, i), align=8)) * w
                    for i, w in terms
                ]
                summed = narrowed(scope, sum(parts[1:], parts[0]).ir, vector)
                linked = Value(scope, summed, active=signature.gradient)
                sources[linked] = terms
                copies.append(_INVERSE_LINKS[slot.link](linked))
            values[slot.name] = tuple(copies) * (signature.accumulators // slot.copies)
        return values, sources

    def pull_back(scope: Scope, result: Value, sources: Sources) -> Value:
        """Adds to the gradient through these sources. What it gives depends only on the others."""
        partials = derivatives(result, scope)
        for linked in [x for x in partials if x in sources]:
            derivative = partials.pop(linked)
            for row, factor in sources[linked]:
                add_to(scope, gradient, row, derivative, factor)
        return with_partials(result, *partials.items())

    def of_row(scope: Scope, row: Any, column: int) -> Value:
        return scope.splat(entry_of(scope, rt, row, 3 if signature.pooled else 1, column))

    def over_rows(scope: Scope, c: Any, cell: Cell) -> Value:
        # The cells' offsets follow those of the runs.
        start, stop = (entry_of(scope, offsets, scope.builder.add(c, runs), 1, k) for k in (1, 2))
        slowest = of_row(scope, scope.builder.sub(stop, _INT(1)), 0)
        if signature.kind == "kept":
            slowest = scope.constant(max(time for _, time in signature.kept if time < NEVER))
        cell = replace(cell, slowest=slowest)
        cell = replace(cell, prepared=signature.family.prepare(cell, signature.kind != "response"))

        def row_term(inner: Scope, row: Any) -> Value:
            own, time = cell, of_row(inner, row, 0)
            if signature.pooled:
                own = replace(cell, response=of_row(inner, row, 1), correct=of_row(inner, row, 2))
            times = inner.splat(entry_of(inner, count, row, 1, 0))
            return maximum(_log_probability(signature, own, time, longest), least) * times

        return total(scope, start, stop, row_term)

    with (
        loop(top, _INT(0), runs) as (per_run, run),
        loop(per_run, _INT(0), draws, vector.count) as (scope, draw),
    ):
        first_cell, end = (entry_of(scope, offsets, run, 1, k) for k in (0, 1))
        values, sources = parameters(scope, first_cell, varying=False)
        for name, number in signature.constants:
            values[name] = (scope.constant(number),) * signature.accumulators
        subject, *codes = (entry_of(scope, labels, first_cell, 3, k) for k in range(3))
        response, correct = (scope.splat(scope.builder.sitofp(code, real)) for code in codes)
        data = {
            name: scope.splat(
                narrowed(scope, entry_of(scope, weight, first_cell, columns, k), real)
            )
            for k, name in enumerate(signature.family.columns, parameter_columns)
        }
        least, longest = (scope.splat(narrowed(scope, x, real)) for x in (floor, lapse_max))
        common = Cell(values, response, correct, signature.accuracy_coded, data, longest)

        def cell_term(inner: Scope, c: Any) -> Value:
            own, own_sources = parameters(inner, c, varying=True)
            result = over_rows(inner, c, replace(common, values=values | own))
            return pull_back(inner, result, own_sources)

        if any(slot.varies for slot in signature.slots):
            result = total(scope, first_cell, end, cell_term)
        else:
            result = over_rows(scope, first_cell, common)
        add_to(scope, value, subject, result, 1)
        pull_back(scope, result, sources)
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
