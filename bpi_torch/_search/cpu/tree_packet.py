"""The rough search for many neighbours: the queries in the lanes visit the leaves together.

Their keys fill blocks of ``LEAF`` slots. Those of a leaf are sorted, and merged into each block in turn.
"""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import helper
from .networks import bitonic, exchange, merging, sorting
from .simd import Memory, Value, primitive
from .tree_build import LEAF
from .tree_rough import MARGIN, NO_KEY, WIDTH, Rough, measure, near_lanes


def _block(ranked: Memory, first: Value | int) -> list[Memory]:
    return [ranked.by(WIDTH) + first * WIDTH + slot * WIDTH for slot in range(LEAF)]


@primitive
def _near(
    x: Memory, boxes: Memory, leaf: Value, d: Value, max_norm: Value, ranked: Memory, k: Value
) -> Value:
    return near_lanes(x.by(WIDTH), boxes, leaf, d, max_norm, ranked.by(WIDTH)[k] + MARGIN)


@primitive
def _sort(found: Memory) -> None:
    exchange(_block(found, 0), sorting(range(LEAF)))


@primitive
def _overlaps(ranked: Memory, first: Value, found: Memory) -> Value:
    return (found.by(WIDTH)[0] < ranked.by(WIDTH)[first + (LEAF - 1)]).mask()


@primitive
def _merge(ranked: Memory, first: Value, found: Memory) -> None:
    exchange(_block(ranked, first) + _block(found, 0), merging(range(2 * LEAF)))


@primitive
def _keep_least(ranked: Memory, first: Value, found: Memory) -> None:
    kept, added = _block(ranked, first), _block(found, 0)
    exchange(kept, bitonic(range(LEAF)), lambda slot: kept[slot][0].min(added[-1 - slot][0]))


@helper
def visit(rough: Rough, labels: np.ndarray, max_norm: bool, tail: int, k: int, home: int) -> None:
    """Find the keys of the queries in the lanes, from their leaf ``home`` outwards."""
    (leaves, d, _), found, ranked = rough.tiles.shape, rough.found, rough.ranked
    for slot in range(len(ranked)):
        for lane in range(WIDTH):
            ranked[uintp(slot), lane] = NO_KEY
    for step in range((tail + 1) // LEAF):
        leaf = home ^ step
        if leaf >= leaves or not _near(rough.x, rough.boxes, leaf, d, max_norm, ranked, k):
            continue
        measure(rough.x, rough.tiles, labels, leaf, d, max_norm, tail, found)
        _sort(found)
        for first in range(0, len(ranked) - LEAF, LEAF):
            if _overlaps(ranked, first, found):
                _merge(ranked, first, found)
        _keep_least(ranked, len(ranked) - LEAF, found)
