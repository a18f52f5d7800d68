"""Loops and branches for the code that :mod:`.simd` emits, and the way into it from numba.

Emitted code also compiles several times faster than numba's own, which optimises a function again in each of
its callers. So inner loops are emitted even where they hold no vector.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from .simd import INDEX, Memory, Value

Real = Value
"""As the result of a :func:`primitive`, a float of its first array's type."""


def _not_unrolled(module: ir.Module) -> ir.MDValue:
    """These loops are short, so unrolling them only spills registers and slows the compiler."""
    hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
    loop = ir.MDValue(module, [hint], name=str(len(module.metadata)))
    loop.operands = loop, hint  # LLVM knows a loop's hints by this reference to themselves
    return loop


def until(state: Sequence[Value], step: Callable[..., Sequence[Value]]) -> list[Value]:
    """Emit ``done, *state = step(*state)`` until it is done, and at least once."""
    builder = state[0].builder
    before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    current = [Value(builder, builder.phi(value.raw.type)) for value in state]
    done, *following = step(*current)
    for phi, start, then in zip(current, state, following, strict=True):
        phi.raw.add_incoming(start.raw, before)
        phi.raw.add_incoming(then.raw, builder.block)
    builder.cbranch(done.raw, after, body).set_metadata("llvm.loop", _not_unrolled(builder.module))
    builder.position_at_end(after)
    return following


def fold(
    count: Value | int, state: Sequence[Value], step: Callable[[Any, list[Value]], list[Value]]
) -> list[Value]:
    """Emit ``for i in range(count): state = step(i, state)``, for a count of at least 1.

    If the count is a Python integer, the loop is written out.
    """
    if isinstance(count, int):
        return functools.reduce(lambda current, i: step(i, current), range(count), list(state))

    def turn(i: Value, *current: Value) -> list[Value]:
        following = step(i, list(current))
        return [count <= i + 1, i + 1, *following]

    return until([count.like(0), *state], turn)[1:]


def repeat(count: Value, body: Callable[[Value], None]) -> None:
    """Emit ``for i in range(count): body(i)``, for a count of at least 1."""

    def step(i: Value, state: list[Value]) -> list[Value]:
        body(i)
        return state

    fold(count, [], step)


def either(flag: Value | bool, body: Callable[[bool], list[Value] | None]) -> list[Value]:
    """Emit ``body(True)`` and ``body(False)``, and choose between them at run time.

    A well-predicted branch around a whole tile is free, and spares compiling a kernel for each option.
    """
    if isinstance(flag, bool):
        return body(flag) or []
    builder = flag.builder
    ends = []
    with builder.if_else(flag.raw) as arms:
        for case, arm in zip((True, False), arms, strict=True):
            with arm:
                ends.append((body(case) or [], builder.block))
    merged = [builder.phi(value.raw.type) for value in ends[0][0]]
    for values, block in ends:
        for phi, value in zip(merged, values, strict=True):
            phi.add_incoming(value.raw, block)
    return [Value(builder, phi) for phi in merged]


def when(flag: Value, body: Callable[[], object]) -> None:
    with flag.builder.if_then(flag.raw):
        body()


def copy_columns(
    points: Memory,
    first: Value,
    last: Value,
    d: Value,
    target: Memory,
    convert: Callable[[Value, Value], Value],
) -> None:
    """Emit ``target[j] = convert(j, column j)`` for the rows from ``first`` on, repeating the ``last``."""

    def run(number: Value) -> None:
        rows = [(first + number * 8 + i).min(last) * d for i in range(8)]
        repeat(d, lambda j: (target + number * 8).__setitem__(j, convert(j, (points + j).gather(rows))))

    repeat(d.like(target.lanes // 8), run)


def _wrap(context: Any, builder: ir.IRBuilder, kind: Any, raw: ir.Value) -> Any:
    if hasattr(kind, "instance_class"):
        fields = zip(kind, cgutils.unpack_tuple(builder, raw), strict=True)
        return kind.instance_class(*(_wrap(context, builder, *field) for field in fields))
    if isinstance(kind, types.Array):
        field = functools.partial(context.data_model_manager[kind].get, builder, raw)
        shape = [Value(builder, size) for size in cgutils.unpack_tuple(builder, field("shape"))]
        return Memory(builder, field("data"), context.get_data_type(kind.dtype), shape)
    return Value(builder, raw).cast(INDEX) if isinstance(kind, types.Integer) else Value(builder, raw)


def primitive(emit: Callable[..., Value | None]) -> Any:
    """Let kernels call ``emit`` too, on numbers, arrays and named tuples of them.

    By its annotation it returns None, a :data:`Real`, or an integer or truth value as an int64.
    """
    outline = inspect.signature(emit)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        result = emit(
            *(_wrap(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True))
        )
        if result is None:
            return context.get_dummy_value()
        return (result if result.real else result.cast(INDEX)).raw

    def result_type(*kinds: Any) -> Any:
        if outline.return_annotation == "Real":
            return kinds[0].dtype
        return types.void if outline.return_annotation == "None" else types.int64

    result_type.__signature__ = outline  # type: ignore[attr-defined]
    type_callable(emit)(lambda _: result_type)
    lower_builtin(emit, types.VarArg(types.Any))(generate)
    return emit
