"""Reduced distances from one query ``x`` to a leaf's points or a node's children, which fill the lanes.

Leaves and nodes are numbered through the whole batch, and so are queries, by their *positions*.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .emit import either, fold, repeat
from .metric import accumulated, reduced
from .simd import Memory, Value
from .tree_build import FAN, LEAF, Tree

_UNROLLED = range(2, 5)


class Queries(NamedTuple):
    """The ``count`` queries of each problem, in an order that keeps neighbours together."""

    points: Any  # flat: the input, or in a self-search the tiles, which are in the cache
    rows: Any  # (B, >= count): the row at each position
    homes: Any  # (B, count): the leaf in whose cell each row lies. Empty in a self-search
    count: Any

    def own(self) -> Value:
        return self.homes.shape[0].equals(0)


def most_read(size: int, d: int, k: int) -> float:
    """About how many points and box edges a query reads, if the data fill their columns."""
    return min(1.15 * size, 100 + (k + 30) * 1.9 ** min(d, 64))


def fetch(tree: Tree, queries: Queries, problem: Value, at: Value, x: Memory) -> list[Value]:
    """Copy a query to ``x``. Returns its row in the flattened batch, and its leaf in its problem."""
    _, leaves, d, _ = tree.tiles.shape
    row = problem * queries.count + queries.rows.integer(problem * queries.rows.shape[1] + at)

    def source(own: bool) -> list[Value]:
        if own:
            return [
                at.over(LEAF),
                (problem * leaves + at.over(LEAF)) * d * LEAF + (at & LEAF - 1),
                d.like(LEAF),
            ]
        return [queries.homes.integer(row), row * d, d.like(1)]

    home, start, stride = either(queries.own(), source)
    repeat(d, lambda j: x.put(j, queries.points.scalar(start + j * stride)))
    return [row, home]


def specialised(tree: Tree, body: Callable[[Tree], list[Value] | None]) -> list[Value]:
    """Emit a loop once for each norm, and for each few columns, which are then written out."""

    def with_norm(largest: bool, d: int = _UNROLLED[0]) -> list[Value]:
        fixed = tree._replace(max_norm=largest)
        if d not in _UNROLLED:
            return body(fixed) or []
        known = fixed._replace(columns=d)
        return either(tree.columns.equals(d), lambda hit: body(known) if hit else with_norm(largest, d + 1))

    return either(tree.max_norm, with_norm)


def outside(x: Value, low: Value, high: Value) -> Value:
    """The difference from a coordinate to the nearest one in a range."""
    return x - x.max(low).min(high)


def to_leaf(tree: Tree, x: Memory, leaf: Value) -> Value:
    tile = tree.tiles.by(LEAF) + leaf * tree.columns * LEAF
    return reduced(tree.columns, tree.max_norm, [tile.full(0)], lambda j: [tile[j] - x.scalar(j)])[0]


def to_children(tree: Tree, x: Memory, node: Value) -> list[Value]:
    """To the nearest and to the farthest point of each child's box. LLVM drops the one that is not used."""
    edges = tree.boxes.by(FAN) + node * tree.columns * (2 * FAN)

    def accumulate(largest: bool) -> list[Value]:
        def step(j: Value | int, state: list[Value]) -> list[Value]:
            (near, far), point, low, high = state, edges.full(x.scalar(j)), edges[j * 2], edges[j * 2 + 1]
            span = (low - point).min(point - high)  # negative
            if largest:
                return [near.max((low - point).max(point - high)), far.min(span)]
            return [accumulated(near, outside(point, low, high), False), accumulated(far, span, False)]

        return fold(tree.columns, [edges.full(0)] * 2, step)

    near, far = either(tree.max_norm, accumulate)
    return [near, abs(far)]


def nearest_child(gaps: Value, bits: Value) -> Value:
    """The child with the least gap among some, to five digits."""
    gaps = gaps.leading_bits() & 2**31 - 1
    lanes = gaps.lane_numbers()
    absent = (gaps.like(bits) & gaps.like(1) << lanes).equals(0)
    return bits.like(absent.where(gaps.like(2**31 - 1), (gaps & -FAN) | lanes).reduce(Value.min) & FAN - 1)
