"""One query's candidates: a few kept in order in a vector, or a list that is shortened now and then."""

from __future__ import annotations

import math

from .emit import Real, either, fold, primitive, when
from .select import PADDING, cutoff, extent
from .simd import Memory, Value

FEW = 8


@primitive
def lower_few(values: Memory, row: Value, new: Value) -> None:
    """Merge a value into a row of ascending ones, whose length is a multiple of ``FEW``."""
    width = values.shape[1]
    values = values.by(FEW) + row * width

    def step(run: Value, state: list[Value]) -> list[Value]:
        kept = values[run]
        values[run] = state[0].pick(range(FEW - 1, 2 * FEW - 1), kept).max(kept.like(new)).least(kept)
        return [kept]

    fold(width.over(FEW), [values.full(-math.inf)], step)


@primitive
def least_of(values: Memory, size: Value, least: Value, most: Value) -> Real:
    """The :func:`.select.cutoff` of a list, which needs room for its padding."""
    listed, zero = values.by(PADDING), values.full(0)
    (listed + size)[0] = listed.full(math.inf)
    runs = listed.__getitem__, (size + (PADDING - 1)).over(PADDING), zero
    return cutoff(*runs, size, least, most, *extent(*runs))


@primitive
def keep(values: Memory, names: Memory, size: Value, limit: Value, least: Value, most: Value) -> Value:
    """After :func:`least_of`, keep ``least`` to ``most`` candidates, and any names. Returns how many."""
    named = ~names.shape[0].equals(0)

    def step(run: Value, state: list[Value]) -> list[Value]:
        some = values.by(PADDING)[run]
        bits = (some <= limit).mask()
        when(named, lambda: names.compress(state[0], names.by(PADDING)[run], bits))
        return [values.compress(state[0], some, bits)]

    def drop_ties(i: Value, state: list[Value]) -> list[Value]:
        (at, excess), value = state, values.scalar(i)
        values.put(at, value)
        when(named, lambda: names.put(at, names.scalar(i)))
        dropped = value.equals(limit) & ~excess.equals(0)
        return [at + ~dropped, excess - dropped]

    [kept] = fold((size + (PADDING - 1)).over(PADDING), [size.like(0)], step)
    start = [size.like(0), kept - least]
    return either(kept <= most, lambda fits: [kept] if fits else fold(kept, start, drop_ties)[:1])[0]
