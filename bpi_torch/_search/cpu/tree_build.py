"""Kernels that build a k-d tree and sort queries by it.

The tree has no pointers. Splits are binary: a range ``[a, b)`` of leaves is cut at ``middle(a, b)``. Searches
take four splits at a step: a *node* of level i holds ``FAN ** (i + 1)`` consecutive leaves. For each problem:

- ``tiles`` ``(leaves, d, LEAF)``: the points, leaf by leaf and column by column, padded with infinity;
- ``order`` ``(leaves * LEAF,)``: the row that each of them had in the input;
- ``boxes`` ``(nodes, d, 2 * FAN)``: the lower and upper edges of each node's children, padded with infinity.
  The nodes of level i start at ``levels[i]``, and the last node is the root;
- ``axes`` and ``cuts`` ``(leaves,)``: the column and the value of each split, at the leaf that follows it.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import uintp

from .emit import copy_columns, fold, primitive, repeat, until, when
from .jit import emitted, helper, kernel
from .select import cutoff, extent
from .simd import Memory, Value

LEAF = 32
FAN_BITS = 4
FAN = 2**FAN_BITS
DEPTH = 32  # room on the stack of splits

_SAMPLED_LEAVES = 16


class Tree(NamedTuple):
    """The trees of a batch, each of ``size`` points. The arrays have the problem as their first axis."""

    tiles: Any
    order: Any
    boxes: Any
    levels: Any
    size: Any
    columns: Any
    max_norm: Any


@helper
def middle(a: int, b: int) -> int:
    """Where a range of leaves is split: near its centre, and between two children of a node."""
    shift = 0
    while FAN << shift < b - a:
        shift += FAN_BITS
    return a + ((((b - a - 1) >> shift) // 2 + 1) << shift)


@primitive
def _fill_leaf(points: Memory, tree: Tree, position: Value) -> None:
    _, leaves, d, _ = tree.tiles.shape
    problem = position.over(leaves)
    first, tile = (position - problem * leaves) * LEAF, tree.tiles.by(LEAF) + position * d * LEAF
    copy_columns(points + problem * tree.size * d, first, tree.size - 1, d, tile, lambda _, column: column)
    order = tree.order.by(LEAF)
    order[position] = rows = order.full(first) + order.full(0).lane_numbers()

    def pad(j: Value) -> None:
        tile[j] = (rows < tree.size).where(tile[j], math.inf)

    when(tree.size < first + LEAF, lambda: repeat(d, pad))


@emitted
def fill(points: np.ndarray, tree: Tree, start: int, stop: int) -> None:
    """Copy the leaves ``[start, stop)`` of the flattened batch from ``points`` ``(B, M, d)``."""
    for position in range(start, stop):
        _fill_leaf(points, tree, position)


def _widest(tiles: Memory, count: Value, d: Value) -> list[Value]:
    """The widest column of some leaves and its range, judged from a few."""
    sampled, zero = count.min(count.like(_SAMPLED_LEAVES)), tiles.full(0)

    def column(j: Value, best: list[Value]) -> list[Value]:
        def load(i: Value) -> Value:
            scattered = (i * 40503 & 0xFFFF) * count >> 16  # golden steps do not fall in with a period
            return tiles.by(LEAF)[sampled.equals(count).where(i, scattered) * d + j]

        low, high = extent(load, sampled, zero)
        wider = best[2] - best[1] < high - low
        return [wider.where(new, old) for new, old in zip((j, low, high), best, strict=True)]

    return fold(d, [d.like(0), zero.lane(0) + 1, zero.lane(0)], column)


@primitive
def _halve(
    tree: Tree, axes: Memory, cuts: Memory, problem: Value, a: Value, mid: Value, b: Value, moves: Memory
) -> None:
    """Swap points until no key on the left of ``mid`` exceeds one on its right."""
    _, leaves, d, _ = tree.tiles.shape
    first, count, half = problem * leaves + a, b - a, mid - a
    tiles, order = tree.tiles + first * d * LEAF, tree.order + first * LEAF
    axis, low, high = _widest(tiles, count, d)

    def keys(leaf: Value) -> Value:
        return tiles.by(LEAF)[leaf * d + axis]

    pivot = cutoff(keys, count, tiles.full(0), count * LEAF, half * LEAF, half * LEAF, low, high)
    axes.put(problem * leaves + mid, axis)
    cuts.put(problem * leaves + mid, pivot)

    def listed(leaf: Value, chosen: Value, end: Value) -> Value:
        places = moves.by(LEAF).full(leaf * LEAF)
        return moves.compress(end, places + places.lane_numbers(), chosen.mask())

    second = (half + 1) * LEAF  # where the list of the right side starts
    [left] = fold(half, [d.like(0)], lambda i, end: [listed(i, ~(keys(i) <= pivot), *end)])
    [right] = fold(count - half, [second], lambda i, end: [listed(half + i, keys(half + i) < pivot, *end)])
    swaps = left.max(right - second)

    def add_ties(leaf: Value, end: Value) -> list[Value]:
        """Keys equal to the pivot may lie on either side, and make up the shorter list."""
        end = listed(leaf, keys(leaf).equals(pivot), end)
        return [(left < swaps).where(swaps, second + swaps) <= end, leaf + 1, end]

    start = (left < swaps).where(d.like(0), half), (left < swaps).where(left, right)
    when(~left.equals(right - second), lambda: until(start, add_ties))

    def exchange(array: Memory, p: Value, q: Value) -> None:
        values = array.scalar(q), array.scalar(p)
        array.put(p, values[0])
        array.put(q, values[1])

    def swap(i: Value) -> None:
        p, q = moves.integer(i), moves.integer(second + i)
        exchange(order, p, q)
        u, v = ((at & -LEAF) * d + (at & LEAF - 1) for at in (p, q))
        repeat(d, lambda j: exchange(tiles + j * LEAF, u, v))

    when(~swaps.equals(0), lambda: repeat(swaps, swap))


@emitted
def split(
    tree: Tree,
    axes: np.ndarray,
    cuts: np.ndarray,
    problems: tuple[int, int],
    leaves: tuple[int, int],
    descend: bool,
    moves: np.ndarray,
    stack: np.ndarray,
) -> None:
    """Split a range of leaves on its widest column, and if ``descend`` its parts too, down to leaves."""
    for problem in range(problems[0], problems[1]):
        (a, b), top = leaves, 0
        while b - a > 1 or top:
            if b - a > 1:
                mid = middle(a, b)
                _halve(tree, axes, cuts, problem, a, mid, b, moves)
                if not descend:
                    break
                stack[top], b, top = b, mid, top + 1
            else:
                a, b, top = b, stack[top - 1], top - 1


@primitive
def _enclose(children: Memory, child: Value, boxes: Memory, node: Value, lane: Value) -> None:
    d = boxes.shape[2]

    def column(j: Value) -> None:
        edges = extent(lambda _: children.by(LEAF)[child * d + j], d.like(1), children.full(0))
        for side, edge in enumerate(edges):
            boxes.put((node * d + j) * (2 * FAN) + lane + side * FAN, edge)

    repeat(d, column)


@emitted
def enclose(
    children: np.ndarray, first: int, count: int, boxes: np.ndarray, parent: int, start: int, stop: int
) -> None:
    """Find the boxes of a level: in each problem, of ``count`` children from ``first`` on.

    ``children`` ``(B, n, d, LEAF)`` holds leaves or nodes, whose ``2 * FAN`` edges are read like points.
    """
    for position in range(start, stop):
        problem, child = position // count, position % count
        node = problem * boxes.shape[1] + parent + child // FAN
        _enclose(children, problem * children.shape[1] + first + child, boxes, node, child % FAN)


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
