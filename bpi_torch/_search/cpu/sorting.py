"""Sorting the candidates of several queries at once, one query in each SIMD lane.

The list of a lane is the start of ``values[lane]``. Each value becomes an int32 *key*: its rounded size, and
in the low bits its place in the list. A network of min and max instructions sorts ``keys`` whatever the
dtype, and the few values whose rounded sizes tie are then put in order one by one.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .emit import fold, primitive, repeat, until, when
from .metric import distance
from .networks import Pairs, bitonic, exchange, sorting
from .select import PADDING
from .simd import Memory, Value, transposed
from .threads import aligned

LANES = 8

_BLOCK = 8  # keys that a step of the network holds in registers
_LAST_KEY = 2**31 - 1
_SORT, _CLEAN = sorting(range(_BLOCK)), bitonic(range(_BLOCK))
# Three stages of a longer merge, whose upper half comes in the opposite order.
_MERGE = [*((i, 7 - i) for i in range(4)), *bitonic(range(4)), *bitonic(range(4, 8))]


class Lists(NamedTuple):
    """The candidates of ``LANES`` queries."""

    values: Any  # (LANES, room)
    names: Any  # (LANES, room): their rows in the input
    keys: Any  # (slots, LANES)
    sizes: Any  # (LANES,)
    targets: Any  # (LANES,): the queries' rows in the results


def lists(room: int, real: Any) -> Lists:
    """Room for lists of ``room`` candidates."""
    keys = aligned((max(_BLOCK, 1 << (room - 1).bit_length()), LANES), np.int32)
    shape = LANES, (room // PADDING + 3) * PADDING
    return Lists(aligned(shape, real), aligned(shape, np.int32), keys, *np.empty((2, LANES), np.int64))


def _sort_keys(keys: Memory, used: Value) -> None:
    """A bitonic sort, three stages at a step. It skips what holds only the padding after ``used`` slots."""

    def apply(pairs: Pairs, low: Value, high: Value, stride: Value | int) -> None:
        exchange([keys + (start + stride * i) * LANES for start in (low, high) for i in range(4)], pairs)

    def clean(base: Value, stop: Value, stride: Value) -> list[Value]:
        stride = stride.over(_BLOCK).max(stride.like(1))  # a stage that is repeated changes nothing

        def group(at: Value) -> list[Value]:
            repeat(stride, lambda i: apply(_CLEAN, at + i, at + i + stride * 4, stride))
            return [stop <= at + stride * _BLOCK, at + stride * _BLOCK]

        until([base], group)
        return [stride.equals(1), stride]

    def merge(half: Value, base: Value) -> list[Value]:
        stride, stop = half.over(4), base + half * 2
        repeat(stride, lambda i: apply(_MERGE, base + i, base + half + stride - 1 - i, stride))
        until([stride], partial(clean, base, stop.min(used)))
        return [used <= stop + half, stop]

    def double(half: Value) -> list[Value]:
        until([used.like(0)], partial(merge, half))
        return [used <= half * 2, half * 2]

    repeat((used + (_BLOCK - 1)).over(_BLOCK), lambda run: apply(_SORT, run * _BLOCK, run * _BLOCK + 4, 1))
    when(used.like(_BLOCK) < used, lambda: until([used.like(_BLOCK)], double))


def _make_keys(lists: Lists, lanes: Value) -> Value:
    """Their rounded sizes are linear in the values, up to a list's largest. Returns the longest size."""
    keys, slots = lists.keys.by(LANES), lists.keys.shape[0]
    rows = [lists.values.by(_BLOCK) + lists.values.shape[1] * lane for lane in range(LANES)]
    sizes = (keys.full(0).lane_numbers() < lanes).where(lists.sizes.by(LANES)[0].cast(keys.element), 0)
    used = lanes.like(sizes.reduce(Value.max))
    runs, zero = (used + (_BLOCK - 1)).over(_BLOCK), rows[0].full(0)

    def places(run: Value) -> Value:
        return keys.full(run * _BLOCK) + keys.full(0).lane_numbers()

    def grow(run: Value, highs: list[Value]) -> list[Value]:
        return [
            (places(run) < sizes.lane(lane)).where(rows[lane][run], 0).max(high)
            for lane, high in enumerate(highs)
        ]

    highs = [high.reduce(Value.max) for high in fold(runs, [zero] * LANES, grow)]
    top = highs[0].like(0.99 * _LAST_KEY).over(highs[0].converted(slots))
    scales = [top.over(high).min(high.largest()) for high in highs]

    def make(run: Value) -> None:
        rounded = transposed(
            [sizes.converted(row[run] * scale) for row, scale in zip(rows, scales, strict=True)]
        )
        for i, size in enumerate(rounded):
            slot = keys.full(run * _BLOCK + i)
            keys[run * _BLOCK + i] = (slot < sizes).where(size << slots.lowest_bit() | slot, _LAST_KEY)

    repeat(runs, make)

    def pad(slot: Value) -> None:
        keys[runs * _BLOCK + slot] = keys.full(_LAST_KEY)

    rest = (used * 2).min(slots) - runs * _BLOCK  # the network reads up to the next power of two
    when(rest.like(0) < rest, lambda: repeat(rest, pad))
    return used


def _sort_rounded(lists: Lists, lanes: Value, wanted: Value) -> Value:
    """Returns, as bits, the lanes in which two rounded sizes tie among the ``wanted`` least and the next."""
    keys, used = lists.keys.by(LANES), _make_keys(lists, lanes)
    _sort_keys(keys, used)
    pairs = wanted.min(used - 1)
    [least] = fold(pairs, [keys.full(_LAST_KEY)], lambda i, state: [state[0].min(keys[i] ^ keys[i + 1])])
    return (least < keys.shape[0]).mask() & (lanes.like(1) << lanes) - 1


def _place(lists: Lists, slot: Value, lane: Value) -> Value:
    """Where the candidate that was sorted into a slot stands in ``values`` and ``names``."""
    return lane * lists.values.shape[1] + (lists.keys.integer(slot * LANES + lane) & lists.keys.shape[0] - 1)


def value_at(lists: Lists, slot: Value, lane: Value) -> Value:
    return lists.values.scalar(_place(lists, slot, lane))


def _sort_exactly(lists: Lists, lane: Value, start: Value, stop: Value) -> None:
    """A Shell sort of some slots, since one far candidate can make all other rounded sizes tie."""
    keys = lists.keys + lane

    def one_pass(gap: Value) -> list[Value]:
        gap = (gap * 5).over(11) | 1

        def insert(slot: Value) -> None:
            key, value = keys.scalar(slot * LANES), value_at(lists, slot, lane)

            def back(to: Value) -> list[Value]:
                before = (to - gap).max(start)
                moves = (start <= to - gap) & (value < value_at(lists, before, lane))
                keys.put(to * LANES, moves.where(keys.scalar(before * LANES), key))
                return [~moves, before]

            until([slot], back)

        repeat(stop - start - gap, lambda i: insert(start + gap + i))
        return [gap.equals(1), gap]

    until([stop - start], one_pass)


@primitive
def sort(lists: Lists, lanes: Value, wanted: Value) -> None:
    """Sort the lists of the first ``lanes`` lanes, exactly as far as the ``wanted`` least, which each has."""

    def settle(tied: Value, start: Value) -> list[Value]:
        lane = tied.lowest_bit()
        keys, last = lists.keys + lane, lists.sizes.scalar(lane) - 1

        def extend(at: Value) -> list[Value]:
            change = keys.integer(start * LANES) ^ keys.integer((at + 1).min(last) * LANES)
            return [(last <= at) | (lists.keys.shape[0] <= change), at + 1]

        [stop] = until([start], extend)
        when(start + 1 < stop, lambda: _sort_exactly(lists, lane, start, stop))
        tied = (stop < wanted).where(tied, tied & tied - 1)
        return [tied.equals(0), tied, (stop < wanted).where(stop, 0)]

    tied = _sort_rounded(lists, lanes, wanted)
    when(~tied.equals(0), lambda: until([tied, tied.like(0)], settle))


@primitive
def report(
    lists: Lists, lanes: Value, ranks: Memory, max_norm: Value, distances: Memory, indices: Memory
) -> None:
    """Write the distances at ``ranks`` of the sorted lanes to their targets, and any names."""
    width, sources = ranks.shape[0], [(lanes - 1).min(lanes.like(lane)) for lane in range(LANES)]
    targets = [lists.targets.scalar(lane) * width for lane in sources]

    def column(i: Value) -> None:
        places = [_place(lists, ranks.scalar(i) - 1, lane) for lane in sources]
        found = distance(lists.values.gather(places), max_norm)
        for lane, target in enumerate(targets):
            distances.put(target + i, found.lane(lane))

        def name() -> None:
            for place, target in zip(places, targets, strict=True):
                indices.put(target + i, lists.names.scalar(place))

        when(~indices.shape[0].equals(0), name)

    repeat(width, column)
