"""Kernels that build a k-d tree and sort queries by it.

The tree has no pointers. Splits are binary: a range ``[a, b)`` of leaves is cut at ``middle(a, b)``. Searches
take four splits at a step: a *node* of level i holds ``FAN ** (i + 1)`` consecutive leaves. For each problem:

- ``tiles`` ``(leaves, d, LEAF)``: the points, leaf by leaf and column by column, padded with infinity;
- ``order`` ``(leaves * LEAF,)``: the row that each of them had in the input;
- ``boxes`` ``(nodes, d, 2, FAN)``: the lower and upper edges of each node's children, padded with infinity.
  The nodes of level i start at ``levels[i]``, and the last node is the root;
- ``axes`` and ``cuts`` ``(leaves,)``: the column and the value of each split, at the leaf that follows it.
"""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import helper, kernel
from .select import cutoff
from .simd import Memory, Value, copy_columns, fold, list_bits, primitive

LEAF = 32
FAN_BITS = 4
FAN = 2**FAN_BITS
DEPTH = 32  # room on the stack of splits


@helper
def middle(a: int, b: int) -> int:
    """Where a range of leaves is split: near its centre, and between two children of a node."""
    shift = 0
    while FAN << shift < b - a:
        shift += FAN_BITS
    return a + ((((b - a - 1) >> shift) // 2 + 1) << shift)


@primitive
def _fill_leaf(points: Memory, first: Value, last: Value, d: Value, tiles: Memory, order: Memory) -> None:
    copy_columns(points, first, last, d, tiles.by(LEAF) + first * d, lambda _, column: column)
    order = order.by(LEAF) + first
    order[0] = order.full(first) + order.full(0).lane_numbers()


@kernel
def fill(points: np.ndarray, tiles: np.ndarray, order: np.ndarray, start: int, stop: int) -> None:
    """Copy the leaves ``[start, stop)`` of the flattened batch from ``points`` ``(B, M, d)``."""
    size, d = points.shape[1:]
    for position in range(start, stop):
        problem, leaf = position // tiles.shape[1], position % tiles.shape[1]
        _fill_leaf(points[problem], leaf * LEAF, size - 1, d, tiles[problem], order[problem])
        for slot in range(size - leaf * LEAF, LEAF):
            for j in range(d):
                tiles[problem, leaf, j, slot] = np.inf


@primitive
def _extent(values: Memory, at: Value, stride: Value, count: Value, edges: Memory, slot: Value) -> None:
    """Store the least and the greatest of one column over ``count`` leaves, ignoring padding."""
    values = values.by(LEAF) + at

    def step(leaf: Value, state: list[Value]) -> list[Value]:
        x = (values + leaf * stride)[0]
        finite = (x < np.inf).where(x, -np.inf)
        return [
            state[0].min(x.folded(Value.min, edges.lanes)),
            state[1].max(finite.folded(Value.max, edges.lanes)),
        ]

    low, high = fold(count, [edges.full(np.inf), edges.full(-np.inf)], step)
    edges.put(slot, low.reduce(Value.min))
    edges.put(slot + FAN, high.reduce(Value.max))


@primitive
def _copy_leaf(tiles: Memory, at: Value, keys: Memory, to: Value) -> None:
    (keys.by(LEAF) + to)[0] = (tiles.by(LEAF) + at)[0]


@primitive
def _list_leaf(
    tiles: Memory, at: Value, pivot: Value, side: Value, first: Value, listed: Memory, count: Value
) -> Value:
    """List the positions of a leaf whose ``key - pivot`` has the sign ``side``. Returns the new count."""
    keys = (tiles.by(LEAF) + at)[0]
    above, below = (keys.like(pivot) < keys).mask(), (keys < pivot).mask()
    bits = side.equals(0).where((above | below) ^ above.like(2**LEAF - 1), (side < 0).where(below, above))
    return list_bits(bits, first, listed, count)


@helper
def _halve(
    tiles: np.ndarray,
    order: np.ndarray,
    d: int,
    axis: int,
    low: float,
    high: float,
    a: int,
    mid: int,
    b: int,
    keys: np.ndarray,
    moves: np.ndarray,
) -> float:
    """Swap points until no key on the left of ``mid`` exceeds one on its right. Returns a value between."""
    stride = d * LEAF
    for leaf in range(a, b):
        _copy_leaf(tiles, leaf * stride + axis * LEAF, keys, (leaf - a) * LEAF)
    half = (mid - a) * LEAF
    pivot = cutoff(keys, (b - a) * LEAF, half, half, low, high)
    left, right = 0, half + LEAF
    for leaf in range(a, mid):
        left = _list_leaf(tiles, leaf * stride + axis * LEAF, pivot, 1, leaf * LEAF, moves, left)
    for leaf in range(mid, b):
        right = _list_leaf(tiles, leaf * stride + axis * LEAF, pivot, -1, leaf * LEAF, moves, right)
    # Keys equal to the pivot may lie on either side, and make up the shorter list.
    swaps = max(left, right - half - LEAF)
    leaf, end, goal = (a, left, swaps) if left < swaps else (mid, right, half + LEAF + swaps)
    while end < goal:
        end = _list_leaf(tiles, leaf * stride + axis * LEAF, pivot, 0, leaf * LEAF, moves, end)
        leaf += 1
    for swap in range(swaps):
        p, q = moves[uintp(swap)], moves[uintp(half + LEAF + swap)]
        order[uintp(p)], order[uintp(q)] = order[uintp(q)], order[uintp(p)]
        u, v = (p & -LEAF) * d + (p & LEAF - 1), (q & -LEAF) * d + (q & LEAF - 1)
        for j in range(d):
            s, t = uintp(u + j * LEAF), uintp(v + j * LEAF)
            tiles[s], tiles[t] = tiles[t], tiles[s]
    return pivot


@kernel
def split(
    tiles: np.ndarray,
    order: np.ndarray,
    axes: np.ndarray,
    cuts: np.ndarray,
    problems: tuple[int, int],
    leaves: tuple[int, int],
    descend: bool,
    keys: np.ndarray,
    moves: np.ndarray,
    stack: np.ndarray,
) -> None:
    """Split a range of leaves on its widest column, and if ``descend`` its parts too, down to single leaves.

    ``tiles`` comes flattened, one row for each problem.
    """
    d = tiles.shape[1] // order.shape[1]
    for problem in range(problems[0], problems[1]):
        points, labels = tiles[problem], order[problem]
        stack[0, 0], stack[0, 1] = leaves
        top = 1
        while top:
            top -= 1
            a, b = stack[top, 0], stack[top, 1]
            if b - a == 1:
                continue
            axis, low, high = 0, keys.dtype.type(1), keys.dtype.type(0)
            for j in range(d):
                _extent(points, (a * d + j) * LEAF, d * LEAF, b - a, keys, 0)
                if keys[FAN] - keys[0] > high - low:
                    axis, low, high = j, keys[0], keys[FAN]
            mid = middle(a, b)
            axes[problem, mid] = axis
            cuts[problem, mid] = _halve(points, labels, d, axis, low, high, a, mid, b, keys, moves)
            if descend:
                stack[top, 0], stack[top, 1], stack[top + 1, 0], stack[top + 1, 1] = mid, b, a, mid
                top += 2


@kernel
def enclose_leaves(tiles: np.ndarray, boxes: np.ndarray, start: int, stop: int) -> None:
    """Find the boxes of the leaves ``[start, stop)`` of the flattened batch."""
    leaves, d = tiles.shape[1:3]
    for position in range(start, stop):
        problem, leaf = position // leaves, position % leaves
        for j in range(d):
            _extent(tiles[problem, leaf], j * LEAF, 0, 1, boxes[problem, leaf // FAN, j], leaf % FAN)


@kernel
def enclose_nodes(boxes: np.ndarray, levels: np.ndarray) -> None:
    """Find the box of each node from those of its children."""
    for edges in boxes:
        for level in range(len(levels) - 1):
            for node in range(levels[level + 1] - levels[level]):
                children, parent = edges[levels[level] + node], edges[levels[level + 1] + node // FAN]
                for j in range(len(children)):
                    low, high = children[j, 0, 0], children[j, 1, 0]
                    for i in range(FAN):
                        if children[j, 0, i] < np.inf:
                            low, high = min(low, children[j, 0, i]), max(high, children[j, 1, i])
                    parent[j, 0, node % FAN], parent[j, 1, node % FAN] = low, high


@kernel
def locate(
    query: np.ndarray, axes: np.ndarray, cuts: np.ndarray, start: int, stop: int, homes: np.ndarray
) -> None:
    """Find the leaf in whose cell each query of ``[start, stop)`` in the flattened batch falls."""
    size = query.shape[1]
    problem, row = start // size, start % size
    for _ in range(start, stop):
        a, b = 0, axes.shape[1]
        while b - a > 1:
            mid = middle(a, b)
            x = query[uintp(problem), uintp(row), uintp(axes[uintp(problem), uintp(mid)])]
            right = -np.int64(x > cuts[uintp(problem), uintp(mid)])
            a, b = a + ((mid - a) & right), mid + ((b - mid) & right)
        homes[problem, row] = a
        problem, row = (problem, row + 1) if row + 1 < size else (problem + 1, 0)


@kernel
def sort_by_home(homes: np.ndarray, starts: np.ndarray, order: np.ndarray) -> None:
    """Counting sort of each problem's queries. ``starts`` ``(B, leaves + 1)`` holds zeros."""
    for problem in range(homes.shape[0]):
        for row in range(homes.shape[1]):
            starts[problem, homes[problem, row] + 1] += 1
        for leaf in range(1, starts.shape[1]):
            starts[problem, leaf] += starts[problem, leaf - 1]
        for row in range(homes.shape[1]):
            leaf = homes[problem, row]
            order[problem, starts[problem, leaf]] = row
            starts[problem, leaf] += 1
