"""Sorting the candidates of several queries at once, one query in each SIMD lane.

The list of a lane is the start of ``values[lane]``. Each value becomes an int32 *key*: its rough size, and in
the low bits its place in the list. A network of min and max instructions sorts ``keys`` ``(slots, LANES)``
whatever the dtype, and the few values whose rough sizes tie are then put in order one by one.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import uintp

from .jit import helper, inlined
from .networks import Pairs, bitonic, exchange, sorting
from .select import PADDING
from .simd import VECTOR_BYTES, Memory, Value, fold, primitive
from .threads import aligned

LANES = VECTOR_BYTES // 4

_BLOCK = 8  # keys that a step of the network holds in registers
_LAST_KEY = 2**31 - 1

Lists = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""``values`` and ``names``, with a row for each lane and a spare one; ``keys``; and the lists' ``sizes``."""


def lists(room: int, real: Any) -> Lists:
    """Room for lists of ``room`` candidates. The keys start as if each list were in order."""
    slots = max(_BLOCK, 1 << (room - 1).bit_length())
    keys = aligned((slots, LANES), np.int32)
    keys[:] = np.arange(slots)[:, None]
    shape = LANES + 1, (room // PADDING + 3) * PADDING
    return aligned(shape, real), aligned(shape, np.int32), keys, np.empty(LANES, np.int64)


def _network(pairs: Pairs) -> Any:
    def apply(keys: Memory, low: Value, high: Value, stride: Value) -> None:
        exchange([keys + (start + stride * i) * LANES for start in (low, high) for i in range(4)], pairs)

    return primitive(apply)


_sort_block, _clean_block = _network(sorting(range(_BLOCK))), _network(bitonic(range(_BLOCK)))
# Three stages of a longer merge, whose upper half comes in the opposite order.
_merge_block = _network([*((i, 7 - i) for i in range(4)), *bitonic(range(4)), *bitonic(range(4, 8))])


@inlined
def _sort_keys(keys: np.ndarray, used: int) -> None:
    """A bitonic sort, three stages at a step. It skips what holds only the padding after ``used`` slots."""
    for at in range(0, used, _BLOCK):
        _sort_block(keys, at, at + 4, 1)
    half = _BLOCK
    while half < used:
        for base in range(0, used - half, 2 * half):
            stride = half // 4
            for i in range(stride):
                _merge_block(keys, base + i, base + half + stride - 1 - i, stride)
            while stride > 1:
                stride = max(1, stride // _BLOCK)  # a stage that is repeated changes nothing
                at, stop = base, min(base + 2 * half, used)
                while at < stop:
                    for i in range(at, at + stride):
                        _clean_block(keys, i, i + 4 * stride, stride)
                    at += _BLOCK * stride
        half *= 2


@primitive
def _enter(values: Memory, size: Value, slots: Value, spare: Memory, keys: Memory, lane: Value) -> None:
    """Write a list's keys to its lane. Their rough sizes are linear in the values, up to the largest."""
    values, spare = values.by(_BLOCK), spare.by(_BLOCK)
    runs = (size + (_BLOCK - 1)).over(_BLOCK)
    (values + size)[0] = zero = values.full(0)
    [high] = fold(runs, [zero], lambda i, state: [state[0].max(values[i])])
    high = high.reduce(Value.max)
    scale = high.like(0.99 * _LAST_KEY).over(high.converted(slots)).over(high).min(high.largest())

    def make(run: Value, _: list[Value]) -> list[Value]:
        places = spare.full(run * _BLOCK) + spare.full(0).lane_numbers()
        spare[run] = places.converted(values[run] * scale) * slots + places
        return []

    def move(run: Value, _: list[Value]) -> list[Value]:
        for i in range(_BLOCK):
            (keys + (run * (_BLOCK * LANES) + lane)).put(i * LANES, (spare + run * _BLOCK).scalar(i))
        return []

    fold(runs, [], make)
    (spare + size)[0] = spare.full(_LAST_KEY)
    fold(runs, [], move)


@primitive
def _tied_lanes(keys: Memory, pairs: Value, slots: Value) -> Value:
    """As bits, the lanes in which the rough sizes of two consecutive keys are equal."""
    start = keys.full(_LAST_KEY)
    [least] = fold(pairs, [start], lambda i, state: [state[0].min(keys[i] ^ keys[i + 1])])
    return (least < slots).mask()


@inlined
def place(keys: np.ndarray, slot: int, lane: int) -> int:
    """Where the value that was sorted into a slot stands in its list."""
    return uintp(keys[uintp(slot), uintp(lane)] & (len(keys) - 1))


@inlined
def _sort_run(values: np.ndarray, keys: np.ndarray, lane: int, start: int, stop: int) -> None:
    """Shell sort by exact value. One far candidate can make all other rough sizes tie."""
    gap = stop - start
    while gap > 1:
        gap = gap * 5 // 11 | 1
        for slot in range(start + gap, stop):
            key, value, to = keys[slot, lane], values[place(keys, slot, lane)], slot
            while to - gap >= start and value < values[place(keys, to - gap, lane)]:
                keys[to, lane] = keys[to - gap, lane]
                to -= gap
            keys[to, lane] = key


@helper
def sort(lists: Lists, lanes: int, wanted: int) -> None:
    """Sort the lists of the first ``lanes`` lanes, exactly as far as their ``wanted`` least values."""
    values, names, keys, sizes = lists
    slots, used, spare = len(keys), 1, names[LANES]
    for lane in range(lanes):
        used = max(used, sizes[lane])
    padded = _BLOCK
    while padded < used:
        padded *= 2
    for slot in range(padded):
        for lane in range(LANES):
            keys[slot, lane] = _LAST_KEY
    for lane in range(lanes):
        _enter(values[lane], sizes[lane], slots, spare, keys, lane)
    _sort_keys(keys, used)
    tied = _tied_lanes(keys, min(wanted, padded - 1), slots)
    for lane in range(lanes):
        start = 0
        while tied >> lane & 1 and start < min(wanted, sizes[lane]):
            stop = start + 1
            while stop < sizes[lane] and keys[stop, lane] ^ keys[start, lane] < slots:
                stop += 1
            _sort_run(values[lane], keys, lane, start, stop)
            start = stop


@primitive
def _gather(
    source: Memory, keys: Memory, slots: Value, lane: Value, ranks: Memory, count: Value, out: Memory
) -> None:
    def step(i: Value, _: list[Value]) -> list[Value]:
        key = keys.scalar((ranks.scalar(i) - 1) * LANES + lane)
        out.put(i, source.scalar(key.cast(slots.element) & (slots - 1)))
        return []

    fold(count, [], step)


@inlined
def report(
    lists: Lists,
    lane: int,
    ranks: np.ndarray,
    max_norm: bool,
    distances: np.ndarray,
    indices: np.ndarray,
    row: int,
) -> None:
    """Write the distances at ``ranks`` of a sorted lane to a row of the results, and any names."""
    values, names, keys, _ = lists
    found = distances[uintp(row)]
    _gather(values[uintp(lane)], keys, len(keys), lane, ranks, ranks.size, found)
    if indices.size:
        _gather(names[uintp(lane)], keys, len(keys), lane, ranks, ranks.size, indices[uintp(row)])
    for i in range(0 if max_norm else ranks.size):
        found[i] = np.sqrt(found[i])
