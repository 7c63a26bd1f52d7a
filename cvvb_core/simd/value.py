"""Vectors whose arithmetic emits LLVM instructions and can be differentiated in reverse."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

# Fused multiply-adds are allowed; nothing is assumed about infinities or NaN.
_FLAGS = ("contract", "nsz")
_births = itertools.count()


@dataclass(eq=False)
class Scope:
    """A place in the function being built. A loop or branch is one level deeper than its parent.

    An operation goes into the deepest scope among its operands, which keeps all that does not
    change from trial to trial, and its share of the chain rule, outside the loop over trials.
    """

    builder: Any
    vector: Any
    depth: int = 0

    @property
    def bits(self) -> int:
        return 32 if str(self.vector.element) == "float" else 64

    def constant(self, number: float) -> Value:
        return Value(self, self.vector([float(number)] * self.vector.count), known=float(number))

    def splat(self, scalar: Any) -> Value:
        """One LLVM scalar in every lane."""
        from llvmlite import ir

        index = ir.IntType(32)
        first = self.builder.insert_element(self.vector(ir.Undefined), scalar, index(0))
        zeros = ir.VectorType(index, self.vector.count)(None)
        return Value(self, self.builder.shuffle_vector(first, first, zeros))

    def call(self, intrinsic: str, result: Any, *arguments: Any) -> Any:
        from llvmlite import ir

        module = self.builder.module
        function = module.globals.get(intrinsic) or ir.Function(
            module, ir.FunctionType(result, [a.type for a in arguments]), intrinsic
        )
        return self.builder.call(function, arguments)


def deepest(*operands: Value | Mask | float) -> Scope:
    scopes = (x.scope for x in operands if isinstance(x, Value | Mask))
    return max(scopes, key=lambda scope: scope.depth)


@dataclass(eq=False)
class Mask:
    """A truth value per lane."""

    scope: Scope
    ir: Any

    def __and__(self, other: Mask) -> Mask:
        scope = deepest(self, other)
        return Mask(scope, scope.builder.and_(self.ir, other.ir))

    def __or__(self, other: Mask) -> Mask:
        scope = deepest(self, other)
        return Mask(scope, scope.builder.or_(self.ir, other.ir))

    def __invert__(self) -> Mask:
        return Mask(self.scope, self.scope.builder.not_(self.ir))

    def __bool__(self) -> bool:
        raise TypeError("a mask has a truth value per lane: use `where`, not `if`")


Pullback = Callable[["Value"], "Value"]


class Value:
    """A number per lane. `known` is its value if it is a constant.

    Each of `sources` pairs an operand with the map from this value's adjoint to the operand's.
    Only `active` values, those that depend on a parameter, are differentiated.
    """

    def __init__(
        self,
        scope: Scope,
        ir: Any,
        sources: Iterable[tuple[Value, Pullback]] = (),
        *,
        active: bool = False,
        known: float | None = None,
    ) -> None:
        self.scope, self.ir, self.known = scope, ir, known
        self.sources = [source for source in sources if source[0].active]
        self.active: bool = active or bool(self.sources)
        self.birth = next(_births)

    @property
    def fixed(self) -> Value:
        """The same numbers, treated as constant when differentiating."""
        return Value(self.scope, self.ir, known=self.known)

    def lift(self, other: Value | float) -> Value:
        return other if isinstance(other, Value) else self.scope.constant(other)

    def _binary(self, name: str, other: Value, left: Pullback, right: Pullback) -> Value:
        scope = deepest(self, other)
        result = getattr(scope.builder, name)(self.ir, other.ir, flags=_FLAGS)
        return Value(scope, result, [(self, left), (other, right)])

    def __add__(self, other: Value | float) -> Value:
        return self._binary("fadd", self.lift(other), lambda g: g, lambda g: g)

    def __sub__(self, other: Value | float) -> Value:
        return self._binary("fsub", self.lift(other), lambda g: g, lambda g: -g)

    def __mul__(self, other: Value | float) -> Value:
        factor = self.lift(other)
        return self._binary("fmul", factor, lambda g: g * factor, lambda g: g * self)

    def __truediv__(self, other: Value | float) -> Value:
        return self * (other.reciprocal if isinstance(other, Value) else 1 / other)

    @cached_property
    def reciprocal(self) -> Value:
        # Kept, so that all quotients with one denominator share a division and its derivative.
        inverse = Value(self.scope, self.scope.builder.fdiv(self.lift(1).ir, self.ir))
        return Value(self.scope, inverse.ir, [(self, lambda g: -(g * inverse) * inverse)])

    def __neg__(self) -> Value:
        return Value(self.scope, self.scope.builder.fneg(self.ir), [(self, lambda g: -g)])

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: float) -> Value:
        return self.lift(other) - self

    def __rtruediv__(self, other: float) -> Value:
        return self.reciprocal * other

    def _compare(self, relation: str, other: Value | float) -> Mask:
        scope = deepest(self, other)
        return Mask(scope, scope.builder.fcmp_ordered(relation, self.ir, self.lift(other).ir))

    def __lt__(self, other: Value | float) -> Mask:
        return self._compare("<", other)

    def __le__(self, other: Value | float) -> Mask:
        return self._compare("<=", other)

    def __gt__(self, other: Value | float) -> Mask:
        return self._compare(">", other)

    def __ge__(self, other: Value | float) -> Mask:
        return self._compare(">=", other)

    def equals(self, other: Value | float) -> Mask:
        return self._compare("==", other)


def with_partials(value: Value, *partials: tuple[Value, Value]) -> Value:
    """`value`, with derivatives given as (operand, partial derivative) pairs."""
    return Value(value.scope, value.ir, [(x, partial.__mul__) for x, partial in partials])


def derivatives(output: Value, scope: Scope) -> dict[Value, Value]:
    """The derivatives of `output` by the parameters, and by what it takes from outside `scope`."""
    adjoints = {output: scope.constant(1)} if output.active else {}
    waiting = [(-value.birth, value) for value in adjoints]
    found = {}
    while waiting:
        value = heapq.heappop(waiting)[1]
        if value.scope.depth < scope.depth or not value.sources:
            found[value] = adjoints[value].fixed
            continue
        for source, pullback in value.sources:
            share = pullback(adjoints[value])
            if source in adjoints:
                adjoints[source] = adjoints[source] + share
            else:
                adjoints[source] = share
                heapq.heappush(waiting, (-source.birth, source))
    return found
