"""Reduced distances from one query ``x`` to a leaf's points or a node's children, which fill the lanes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numba import uintp

from .jit import inlined
from .metric import reduced
from .simd import Memory, Value
from .tree_build import FAN, LEAF

Side = Callable[[Value, Value, Value], Value]
"""From a coordinate and the lower and upper edges of boxes to a difference."""


@inlined
def fetch(tiles: np.ndarray, query: np.ndarray, own: bool, at: int, row: int, x: np.ndarray) -> None:
    """Copy a query to ``x``. A self-search reads it from its leaf, which is in the cache."""
    for j in range(x.size):
        x[j] = tiles[uintp(at // LEAF), j, uintp(at % LEAF)] if own else query[uintp(row), j]


def to_leaf(x: Memory, tiles: Memory, leaf: Value, d: Value, max_norm: Value) -> Value:
    tile = tiles.by(LEAF) + leaf * d * LEAF
    return reduced(d, max_norm, [tile.full(0)], lambda j: [tile[j] - x.scalar(j)])[0]


def to_children(
    x: Memory, boxes: Memory, node: Value, d: Value, max_norm: Value, sides: Sequence[Side]
) -> list[Value]:
    edges = boxes.by(FAN) + node * d * (2 * FAN)

    def differences(j: Value) -> list[Value]:
        return [side(edges.full(x.scalar(j)), edges[j * 2], edges[j * 2 + 1]) for side in sides]

    return reduced(d, max_norm, [edges.full(0)] * len(sides), differences)


def near_side(x: Value, low: Value, high: Value) -> Value:
    return x - x.max(low).min(high)


def far_side(x: Value, low: Value, high: Value) -> Value:
    return (x - low).max(high - x)
