"""The kernel that counts the points of a k-d tree within a radius, a packet of queries at a time."""

from __future__ import annotations

from functools import partial

import numpy as np

from .emit import primitive, repeat
from .jit import kernel
from .metric import distance
from .select import ones_by_lane
from .simd import Memory, Value
from .tree_build import FAN, FAN_BITS, LEAF, Tree
from .tree_measure import Queries, specialised, to_children, to_leaf
from .tree_packet import Packet, gather, traverse


def _limit(radius: Value, max_norm: Value, strict: Value) -> Value:
    """The largest reduced distance that counts as within the radius, or NaN if none does."""
    radii = radius.splat(8)
    guess = abs(max_norm.where(radii, radii * radii)).bits()
    # The answer is within three floats of the guess. The integer under the bits of zero is a NaN.
    bits = (guess.min(radii.largest().bits() - 3) + radii.lane_numbers() - 4).max(guess.like(-1))
    reported = distance(radii.from_bits(bits), max_norm)
    inside = strict.where(reported < radii, reported <= radii)
    return radius.from_bits(inside.where(bits, -1).reduce(Value.max))


@primitive
def _count_packet(
    tree: Tree,
    queries: Queries,
    radius: Memory,
    strict: Value,
    start: Value,
    stop: Value,
    counts: Memory,
    packet: Packet,
    limits: Memory,
    totals: Memory,
) -> Value:
    problem, size = gather(tree, queries, start, stop, packet, False)
    repeat(size, lambda i: limits.put(i, radius.scalar(packet.rows.scalar(i))))  # many cache misses at once

    def begin(i: Value) -> None:
        limit = _limit(limits.scalar(i), tree.max_norm, strict)
        limits.put(i, limit)
        totals[i] = totals.full(0)
        totals.put(i * totals.lanes, size.like(0) - (queries.own() & (limit.like(0) <= limit)))

    def needs(tree: Tree, query: Value, height: Value, node: Value, number: Value) -> list[Value]:
        """A child that the ball holds whole is counted, and one that it cuts is needed."""
        near, far = to_children(tree, packet.x + query * tree.columns, number)
        limit, total = limits.scalar(query), totals + query * totals.lanes
        whole, held = (far <= limit).mask(), size.like(LEAF) << (height - 1) * FAN_BITS
        last = (tree.size - 1 >> held.lowest_bit()) - node * FAN  # the one child that may not be full
        missing = (whole >> last.min(last.like(FAN))) * (size.like(0) - tree.size & held - 1)
        total.put(0, total.integer(0) + whole.ones() * held - missing)
        return [(near <= limit).mask() ^ whole, near.like(0)]

    def scan(leaf: Value, count: Value) -> None:
        def step(tree: Tree, i: Value) -> None:
            query = packet.entries.integer(i) >> FAN
            inside = to_leaf(tree, packet.x + query * tree.columns, leaf) <= limits.scalar(query)
            totals[query] = totals[query] + ones_by_lane(inside, totals.full(0))

        specialised(tree, lambda tree: repeat(count, partial(step, tree)))

    repeat(size, begin)
    traverse(tree, packet, problem, size, tree.levels.shape[0], size.like(0), needs, scan)
    repeat(size, lambda i: counts.put(packet.rows.scalar(i), totals[i].reduce(Value.__add__)))
    return size


@kernel
def within(
    tree: Tree,
    queries: Queries,
    radius: np.ndarray,
    strict: bool,
    start: int,
    stop: int,
    counts: np.ndarray,
    packet: Packet,
    limits: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Write to ``counts`` ``(B, N)`` how many points lie within ``radius``, for a span of positions."""
    while start < stop:
        start += _count_packet(tree, queries, radius, strict, start, stop, counts, packet, limits, totals)
