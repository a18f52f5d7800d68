"""One query's candidates: a few kept in order in a vector, or a list that is shortened now and then."""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import helper, inlined
from .select import PADDING, cutoff
from .simd import Memory, Value, either, fold, primitive
from .tree_build import LEAF

FEW = 8


@primitive
def clear_few(values: Memory) -> None:
    values.by(FEW)[0] = values.by(FEW).full(np.inf)


def _with(kept: Value, new: Value) -> Value:
    """Ascending values with one more among them, and without the greatest."""
    return kept.shifted(-np.inf).max(new).min(kept)


@primitive
def lower_few(values: Memory, row: Value, new: Value) -> None:
    """Merge a value into a row of ``FEW`` ascending ones."""
    kept = values.by(FEW)[row]
    values.by(FEW)[row] = _with(kept, kept.like(new))


@primitive
def nearest_few(found: Memory, k: Value, hidden: Value) -> Value:
    """As bits, some of a leaf's finite distances, among them the k least. The ``hidden`` one is left out."""
    values = found.by(LEAF)[0]
    values = values.lane_numbers().equals(hidden).where(values.like(np.inf), values)
    least = values.folded(Value.min, FEW)  # these belong to different points, so their k-th is a bound
    rank = least.lane_numbers().like(0)
    for lane in range(FEW):
        rank = rank + (least.pick([lane] * FEW) < least).cast(rank.element)
    limit = (rank < k).where(least, 0).reduce(Value.max)
    return (values <= limit.min(limit.largest())).mask()


@primitive
def insert_few(
    values: Memory, names: Memory, k: Value, found: Memory, labels: Memory, first: Value, bits: Value
) -> None:
    """Merge into the k least ``values`` each ``found[i]`` whose bit is set, named ``labels[first + i]``."""

    def merge(half: bool) -> None:
        best, best_names = values.by(FEW >> half), names.by(FEW >> half)

        def step(_: Value, state: list[Value]) -> list[Value]:
            rest, kept, kept_names = state
            at = rest.lowest_bit()
            new = kept.like(found.scalar(at))
            moved = (new < kept.shifted(-np.inf)).where(kept_names.shifted(0), (labels + first).scalar(at))
            return [rest & (rest - 1), _with(kept, new), (new < kept).where(moved, kept_names)]

        _, best[0], best_names[0] = fold(bits.ones(), [bits, best[0], best_names[0]], step)

    either(k <= FEW // 2, merge)


@primitive
def append(
    values: Memory, names: Memory, size: Value, found: Memory, labels: Memory, first: Value, bits: Value
) -> Value:
    """List each ``found[i]`` whose bit is set, named ``labels[first + i]``. Returns the new size."""
    values, names, count = values + size, names + size, bits.ones()

    def step(i: Value, state: list[Value]) -> list[Value]:
        at = state[0].lowest_bit()
        values.put(i, found.scalar(at))
        names.put(i, (labels + first).scalar(at))
        return [state[0] & (state[0] - 1)]

    fold(count, [bits], step)
    return size + count


@primitive
def _keep(values: Memory, names: Memory, size: Value, limit: Value) -> Value:
    def step(i: Value, state: list[Value]) -> list[Value]:
        value = values.scalar(i)
        values.put(state[0], value)
        names.put(state[0], names.scalar(i))
        return [state[0] + (value <= limit).cast(size.element)]

    return fold(size, [size.like(0)], step)[0]


@primitive
def _copy(source: Memory, size: Value, target: Memory) -> None:
    """Copy ``size`` values, and put the least and the greatest of them after their padding."""
    source, target = source.by(PADDING), target.by(PADDING)

    def step(run: Value, state: list[Value]) -> list[Value]:
        target[run] = x = source[run]
        return [state[0].min(x), state[1].max(x)]

    first = source.full(source.scalar(0))
    (source + size)[0] = first
    low, high = fold((size + (PADDING - 1)).over(PADDING), [first, first], step)
    target.put(size + PADDING, low.reduce(Value.min))
    target.put(size + PADDING + 1, high.reduce(Value.max))


@inlined
def least_of(values: np.ndarray, size: int, least: int, most: int, spare: np.ndarray) -> float:
    """The :func:`.select.cutoff` of a list, which keeps its order."""
    _copy(values, size, spare)
    return cutoff(spare, size, least, most, spare[uintp(size + PADDING)], spare[uintp(size + PADDING + 1)])


@helper
def shorten(
    values: np.ndarray, names: np.ndarray, size: int, least: int, most: int, spare: np.ndarray
) -> tuple[float, int]:
    """Keep the nearest ``least`` to ``most`` of a longer list. Returns a bound on them, and their number."""
    limit = least_of(values, size, least, most, spare)
    kept = _keep(values, names, size, limit)
    if kept <= most:
        return limit, kept
    size, excess, kept = kept, kept - least, 0  # the limit is the least-th value, and many equal it
    for i in range(size):
        value = values[i]
        values[uintp(kept)], names[uintp(kept)] = value, names[i]
        dropped = (value == limit) & (excess > 0)
        excess -= dropped
        kept += not dropped
    return limit, kept
