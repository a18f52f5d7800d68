"""Kernels that build a k-d tree and sort queries by it.

The tree has no pointers. A node is a range ``[a, b)`` of leaves, and its children meet at
``mid = (a + b + 1) // 2``, which is also the node's row in the tables. For each problem of a batch:

- ``tiles`` ``(leaves, d, LEAF)``: the points, leaf by leaf and column by column, padded with infinity;
- ``order`` ``(leaves * LEAF,)``: the row that each of them had in the input;
- ``boxes`` ``(leaves, d, 4)``: the lower and upper edge of the left child, then of the right child;
- ``axes`` ``(leaves,)``: the column on which the node was split.
"""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import helper, kernel
from .select import cutoff
from .simd import Memory, Value, fold, primitive

LEAF = 16
DEPTH = 64  # room on a traversal's stack: 27 levels at most, and a starting node for each lane


@kernel
def fill(points: np.ndarray, tiles: np.ndarray, order: np.ndarray, start: int, stop: int) -> None:
    """Copy the leaves ``[start, stop)`` of the flattened batch from ``points`` ``(B, M, d)``."""
    size, d = points.shape[1:]
    for position in range(start, stop):
        problem, leaf = position // tiles.shape[1], position % tiles.shape[1]
        for slot in range(LEAF):
            row = leaf * LEAF + slot
            order[problem, row] = row
            for j in range(d):
                tiles[problem, leaf, j, slot] = points[problem, row, j] if row < size else np.inf


@primitive
def _extent(tiles: Memory, at: Value, stride: Value, leaves: Value, edges: Memory, slot: Value) -> None:
    """Store the least and the greatest value of one column over some leaves, ignoring padding."""

    def step(leaf: Value, state: list[Value]) -> list[Value]:
        low, high = state
        for part in range(LEAF // tiles.lanes):
            x = (tiles + at + leaf * stride)[part]
            low, high = low.min(x), high.max((x < np.inf).where(x, -np.inf))
        return [low, high]

    low, high = fold(leaves, [tiles.full(np.inf), tiles.full(-np.inf)], step)
    edges.put(slot, low.reduce(Value.min))
    edges.put(slot + 1, high.reduce(Value.max))


@primitive
def _copy_leaf(tiles: Memory, at: Value, keys: Memory, to: Value) -> None:
    for part in range(LEAF // tiles.lanes):
        (keys + to)[part] = (tiles + at)[part]


@primitive
def _list_leaf(
    tiles: Memory, at: Value, low: Value, high: Value, first: Value, listed: Memory, count: Value
) -> Value:
    """Append to ``listed`` the positions of a leaf with keys in ``[low, high]``. Returns the new count."""
    for slot in range(LEAF):
        key = tiles.scalar(at + slot)
        listed.put(count, first + slot)
        count = count + ((low <= key) & (key <= high)).cast(count.element)
    return count


@primitive
def _rank_leaf(tiles: Memory, at: Value, ranks: Memory) -> None:
    """Where each of a leaf's keys goes in a stable sort."""
    for part in range(LEAF // tiles.lanes):
        keys = (tiles + at)[part]
        slots = keys.lane_numbers() + part * tiles.lanes
        rank = slots.like(0)
        for slot in range(LEAF):
            other = keys.like(tiles.scalar(at + slot))
            before = (other < keys) | ((other <= keys) & (slots.like(slot) < slots))
            rank = rank + before.cast(rank.element)
        (ranks + part * tiles.lanes)[0] = rank.cast(ranks.element)


@primitive
def _permute_leaf(values: Memory, at: Value, ranks: Memory) -> None:
    for slot, value in enumerate([values.scalar(at + slot) for slot in range(LEAF)]):
        (values + at).put(ranks.scalar(slot), value)


@helper
def _halve(
    tiles: np.ndarray,
    order: np.ndarray,
    d: int,
    axis: int,
    low: float,
    high: float,
    a: int,
    b: int,
    keys: np.ndarray,
    moves: np.ndarray,
) -> None:
    """Swap points until no key on the left of the node's middle exceeds one on its right."""
    mid, stride = (a + b + 1) // 2, d * LEAF
    for leaf in range(a, b):
        _copy_leaf(tiles, leaf * stride + axis * LEAF, keys, (leaf - a) * LEAF)
    half = (mid - a) * LEAF
    pivot = cutoff(keys, (b - a) * LEAF, half, half, low, high)
    keys[0], keys[1] = -np.inf, np.inf
    bottom, top = keys[0], keys[1]
    above, below = np.nextafter(pivot, top), np.nextafter(pivot, bottom)
    left, right = 0, half + LEAF
    for leaf in range(a, mid):
        left = _list_leaf(tiles, leaf * stride + axis * LEAF, above, top, leaf * LEAF, moves, left)
    for leaf in range(mid, b):
        right = _list_leaf(tiles, leaf * stride + axis * LEAF, bottom, below, leaf * LEAF, moves, right)
    # Keys equal to the pivot may lie on either side, and make up the shorter list.
    swaps = max(left, right - half - LEAF)
    leaf, end, goal = (a, left, swaps) if left < swaps else (mid, right, half + LEAF + swaps)
    while end < goal:
        end = _list_leaf(tiles, leaf * stride + axis * LEAF, pivot, pivot, leaf * LEAF, moves, end)
        leaf += 1
    for swap in range(swaps):
        p, q = moves[uintp(swap)], moves[uintp(half + LEAF + swap)]
        order[uintp(p)], order[uintp(q)] = order[uintp(q)], order[uintp(p)]
        u, v = p // LEAF * stride + p % LEAF, q // LEAF * stride + q % LEAF
        for j in range(d):
            s, t = uintp(u + j * LEAF), uintp(v + j * LEAF)
            tiles[s], tiles[t] = tiles[t], tiles[s]


@kernel
def split(
    tiles: np.ndarray,
    order: np.ndarray,
    boxes: np.ndarray,
    axes: np.ndarray,
    d: int,
    problems: tuple[int, int],
    node: tuple[int, int, int],
    descend: bool,
    keys: np.ndarray,
    moves: np.ndarray,
    stack: np.ndarray,
) -> None:
    """Split a node at the median of its widest column, and if ``descend`` all nodes under it.

    ``node`` is ``(a, b, slot)``, where the node's own box goes to ``boxes`` from offset ``slot``. The root's
    goes to row 0, which no node uses. ``tiles`` and ``boxes`` come flattened, one row for each problem.
    """
    for problem in range(problems[0], problems[1]):
        points, labels, edges = tiles[problem], order[problem], boxes[problem]
        stack[0, 0], stack[0, 1], stack[0, 2] = node
        top = 1
        while top:
            top -= 1
            a, b, slot = stack[top, 0], stack[top, 1], stack[top, 2]
            axis, widest = 0, -1.0
            for j in range(d):
                _extent(points, (a * d + j) * LEAF, d * LEAF, b - a, edges, slot + 4 * j)
                width = edges[uintp(slot + 4 * j + 1)] - edges[uintp(slot + 4 * j)]
                axis, widest = (j, width) if width > widest else (axis, widest)
            if b - a == 1:  # sorted, a leaf falls into compact groups of queries
                _rank_leaf(points, (a * d + axis) * LEAF, moves)
                _permute_leaf(labels, a * LEAF, moves)
                for j in range(d):
                    _permute_leaf(points, (a * d + j) * LEAF, moves)
                continue
            mid = (a + b + 1) // 2
            axes[problem, mid] = axis
            low, high = edges[slot + 4 * axis], edges[slot + 4 * axis + 1]
            _halve(points, labels, d, axis, low, high, a, b, keys, moves)
            if descend:
                stack[top, 0], stack[top, 1], stack[top, 2] = mid, b, 4 * d * mid + 2
                stack[top + 1, 0], stack[top + 1, 1], stack[top + 1, 2] = a, mid, 4 * d * mid
                top += 2


@kernel
def locate(
    query: np.ndarray, boxes: np.ndarray, axes: np.ndarray, start: int, stop: int, homes: np.ndarray
) -> None:
    """Find the leaf in whose cell each query of ``[start, stop)`` in the flattened batch falls."""
    size = query.shape[1]
    problem, row = start // size, start % size
    for _ in range(start, stop):
        a, b = 0, axes.shape[1]
        while b - a > 1:
            mid = (a + b + 1) // 2
            j = uintp(axes[uintp(problem), uintp(mid)])
            x = query[uintp(problem), uintp(row), j]
            right = -np.int64(
                x - boxes[uintp(problem), uintp(mid), j, 1] > boxes[uintp(problem), uintp(mid), j, 2] - x
            )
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
