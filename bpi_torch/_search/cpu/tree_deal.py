"""The rough search for a few neighbours: each leaf in turn is dealt the queries that may have one in it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uintp

from .jit import helper
from .metric import reduced
from .networks import bitonic, exchanged, sorting
from .simd import Memory, Value, fold, list_bits, lowest_bit, primitive, transposed
from .threads import aligned
from .tree_build import FAN, LEAF
from .tree_rough import MARGIN, NO_KEY, WIDTH, Rough, edges_of, lanes_of, measure, near_lanes, take


class Table(NamedTuple):
    """What the queries have found so far."""

    keys: np.ndarray  # the WIDTH least of each query
    bounds: np.ndarray  # the key under which each still looks
    reaches: np.ndarray  # the greatest bound of each leaf


def room(leaves: int) -> Table:
    shapes = (leaves * LEAF, WIDTH), (leaves * LEAF,), (-(-leaves // FAN) * FAN,)
    return Table(*(aligned(shape, np.int32) for shape in shapes))


@primitive
def _serve(found: Memory, hand: Memory, first: Value, keys: Memory) -> None:
    """Merge what a leaf gave into the keys of the queries in the lanes, ``hand[first:first + WIDTH]``."""
    queries, keys = lanes_of(hand, first), keys.by(WIDTH)

    def merge(run: Value, kept: list[Value]) -> list[Value]:
        new = [found.by(WIDTH)[run * WIDTH + slot] for slot in range(WIDTH)]
        return exchanged(
            map(Value.min, kept, reversed(exchanged(new, sorting(range(WIDTH))))), bitonic(range(WIDTH))
        )

    kept = fold(first.like(LEAF // WIDTH), transposed([keys[query] for query in queries]), merge)
    for query, row in zip(queries, transposed(kept), strict=True):
        keys[query] = row


@primitive
def _near_leaves(
    boxes: Memory, leaf: Value, node: Value, d: Value, max_norm: Value, reaches: Memory
) -> Value:
    """As bits, the leaves of a node whose boxes are within their reach of that of ``leaf``."""
    edges = boxes.by(FAN) + node * d * (2 * FAN)

    def gap(j: Value) -> list[Value]:
        low, high = edges_of(boxes, leaf, d, j, edges)
        return [(edges[j * 2] - high).max(low - edges[j * 2 + 1]).max(edges.full(0))]

    return (reduced(d, max_norm, [edges.full(0)], gap)[0].bits() < reaches.by(FAN)[node]).mask()


@primitive
def _list_near(
    tiles: Memory,
    boxes: Memory,
    home: Value,
    leaf: Value,
    d: Value,
    max_norm: Value,
    bounds: Memory,
    hand: Memory,
    count: Value,
) -> Value:
    """List the queries of ``home`` that are within their bounds of ``leaf``. Returns the new count."""
    near = near_lanes(tiles.by(LEAF) + home * d * LEAF, boxes, leaf, d, max_norm, bounds.by(LEAF)[home])
    return list_bits(near, home * LEAF, hand, count)


@primitive
def rank(keys: Memory, hand: Memory, ranked: Memory) -> None:
    """Put the keys of the first ``WIDTH`` queries of ``hand`` into the lanes."""
    rows = [keys.by(WIDTH)[hand.scalar(lane)] for lane in range(WIDTH)]
    for slot, key in enumerate(transposed(rows)):
        ranked.by(WIDTH)[slot] = key


@helper
def deal(
    rough: Rough, table: Table, labels: np.ndarray, max_norm: bool, tail: int, k: int, begin: int, end: int
) -> None:
    """Find the keys of the queries at ``[begin, end)``. Each meets its own leaf first, to get a bound."""
    (leaves, d, _), hand, (keys, bounds, reaches) = rough.tiles.shape, rough.hand, table
    for at in range(len(keys)):
        for slot in range(WIDTH):
            keys[at, slot] = NO_KEY
    bounds[:] = 0
    reaches[:] = 0
    for turn in range(2 * leaves):
        own, count, reach = turn < leaves, 0, 0
        leaf = turn if own else turn - leaves
        if own:
            for at in range(max(begin, leaf * LEAF), min(end, leaf * LEAF + LEAF)):
                hand[uintp(count)] = at
                count += 1
        for node in range(0 if own else len(rough.boxes)):
            homes = _near_leaves(rough.boxes, leaf, node, d, max_norm, reaches)
            homes &= ~(np.int64(node == leaf // FAN) << leaf % FAN)
            while homes:
                home, homes = node * FAN + lowest_bit(homes), homes & (homes - 1)
                count = _list_near(rough.tiles, rough.boxes, home, leaf, d, max_norm, bounds, hand, count)
        for lane in range(WIDTH if count else 0):
            hand[uintp(count + lane)] = hand[uintp(count - 1)]
        for first in range(0, count, WIDTH):
            take(rough.rows, d, hand, first, rough.x)
            measure(rough.x, rough.tiles, labels, leaf, d, max_norm, tail, rough.found)
            _serve(rough.found, hand, first, keys)
        for i in range(count):
            at = uintp(hand[i])
            bounds[at] = bound = keys[at, uintp(k)] + MARGIN
            reach = max(reach, bound)
        if own:
            reaches[leaf] = reach
