"""Loops and branches in a kernel."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from cvvb_core.simd.functions import where
from cvvb_core.simd.value import Mask, Scope, Value, deepest, derivatives, with_partials


@contextmanager
def loop(outer: Scope, start: Any, stop: Any, step: int = 1) -> Iterator[tuple[Scope, Any]]:
    """A counted loop between two LLVM integers; gives its scope and its counter."""
    build = outer.builder
    head, body, after = (build.append_basic_block() for _ in range(3))
    inside = type(build)(head)
    counter = inside.phi(start.type)
    inside.cbranch(inside.icmp_signed("<", counter, stop), body, after)
    inside.position_at_end(body)
    yield Scope(inside, outer.vector, outer.depth + 1), counter
    counter.add_incoming(inside.add(counter, start.type(step)), inside.block)
    inside.branch(head)
    # The way in comes last, so that the body could still add to the outer scope.
    counter.add_incoming(start, build.block)
    build.branch(head)
    build.position_at_end(after)


@contextmanager
def if_any(outer: Scope, mask: Mask) -> Iterator[Scope]:
    """A block that runs only when the mask holds in some lane."""
    build = outer.builder
    body, after = build.append_basic_block(), build.append_basic_block()
    inside = type(build)(body)
    yield Scope(inside, outer.vector, outer.depth + 1)
    inside.branch(after)
    name = f"llvm.vector.reduce.or.v{outer.vector.count}i1"
    # Marked as rare, so that registers are spent on the usual path.
    build.cbranch(outer.call(name, mask.ir.type.element, mask.ir), body, after).set_weights(
        [1, 200]
    )
    build.position_at_end(after)


class Variable:
    """Carries a vector out of a loop or branch."""

    def __init__(self, outer: Scope, initial: Value | float = 0.0) -> None:
        entry = type(outer.builder)()
        entry.position_at_start(outer.builder.function.entry_basic_block)
        self._slot = entry.alloca(outer.vector)
        self.set(outer, initial if isinstance(initial, Value) else outer.constant(initial))

    def get(self, scope: Scope) -> Value:
        return Value(scope, scope.builder.load(self._slot))

    def set(self, scope: Scope, value: Value) -> None:
        scope.builder.store(value.ir, self._slot)


def enter(scope: Scope, value: Value) -> Value:
    """`value` as seen in `scope`, so that work on it stays there."""
    return Value(scope, value.ir, [(value, lambda g: g)])


def total(outer: Scope, start: Any, stop: Any, term: Callable[[Scope, Any], Value]) -> Value:
    """The differentiable sum of `term(scope, counter)` over a loop."""
    result, partials = Variable(outer), {}
    with loop(outer, start, stop) as (inner, counter):
        value = term(inner, counter)
        result.set(inner, result.get(inner) + value)
        for source, partial in derivatives(value, inner).items():
            partials[source] = variable = Variable(outer)
            variable.set(inner, variable.get(inner) + partial)
    return with_partials(result.get(outer), *((x, v.get(outer)) for x, v in partials.items()))


def override(
    mask: Mask, usual: Sequence[Value], special: Callable[..., Sequence[Value]], *inputs: Value
) -> list[Value]:
    """`usual`, but `special(*inputs)` where the mask holds, computed only when it does somewhere.

    The results are not differentiated: pass partial derivatives among them.
    """
    outer = deepest(mask, *usual, *inputs)
    results = [Variable(outer, value) for value in usual]
    with if_any(outer, mask) as inner:
        replacements = special(*(enter(inner, x.fixed) for x in inputs))
        for result, new in zip(results, replacements, strict=True):
            result.set(inner, where(mask, new, result.get(inner)))
    return [result.get(outer) for result in results]
