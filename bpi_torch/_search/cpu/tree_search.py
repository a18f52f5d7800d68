"""Kernels that walk the k-d tree with a group of neighbouring queries, one in each SIMD lane.

Both serve the positions ``[start, stop)`` of the flattened batch, in the order ``rows`` ``(B, >= N)``. In a
self-search that is the tree's own order, and ``homes`` is empty.
"""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import helper, kernel
from .metric import distance, reduced
from .ranking import BLOCK, absorb, any_less, set_infinite
from .simd import Memory, Value, either, primitive
from .tree_build import LEAF

_SUMS = 4  # enough to hide the latency of a sum; with eight, LLVM runs out of AVX2 registers


def _measure(group: Memory, tile: Memory, d: Value, max_norm: Value) -> list[Value]:
    """Reduced distances from every lane to a block of a leaf's points."""

    def some(points: Memory) -> list[Value]:
        zeros = [group.full(0)] * _SUMS
        return reduced(
            d, max_norm, zeros, lambda j: [group[j] - points.scalar(j * LEAF + i) for i in range(_SUMS)]
        )

    return [value for first in range(0, BLOCK, _SUMS) for value in some(tile + first)]


def _edges(group: Memory, box: Memory, j: Value) -> list[tuple[Value, Value, Value]]:
    """For both children: column j of the queries, and the lower and upper edge of the box in it."""
    x, edges = group[j], box + j * 4
    return [(x, x.like(edges.scalar(side)), x.like(edges.scalar(side + 1))) for side in (0, 2)]


def _gap(x: Value, low: Value, high: Value) -> Value:
    return x - x.max(low).min(high)


def _reach(x: Value, low: Value, high: Value) -> Value:
    return (x - low).max(high - x)


@helper
def _gather(
    tiles: np.ndarray,
    query: np.ndarray,
    rows: np.ndarray,
    own: bool,
    first: int,
    size: int,
    group: np.ndarray,
) -> None:
    """Fill ``group`` ``(d, lanes)`` with ``size`` queries. Spare lanes repeat the last one."""
    for lane in range(group.shape[1]):
        at = first + min(lane, size - 1)
        for j in range(group.shape[0]):
            if own:
                group[uintp(j), uintp(lane)] = tiles[uintp(at // LEAF), uintp(j), uintp(at % LEAF)]
            else:
                group[uintp(j), uintp(lane)] = query[uintp(rows[uintp(at)]), uintp(j)]


@primitive
def _open(
    group: Memory,
    boxes: Memory,
    mid: Value,
    d: Value,
    max_norm: Value,
    best: Memory,
    last: Value,
    gaps: Memory,
    top: Value,
) -> Value:
    """Push the gaps to those children of a node that some lane needs, the one that more lanes prefer last.

    Returns 1 if the right child is preferred, plus 2 if the other is needed, plus 4 if the preferred one is.
    """
    box, bound = boxes + mid * d * 4, best[last]
    left, right = reduced(
        d, max_norm, [group.full(0)] * 2, lambda j: [_gap(*edges) for edges in _edges(group, box, j)]
    )
    flip = (left < right.min(bound)).count() < (right < left.min(bound)).count()
    near, far = flip.where(right, left), flip.where(left, right)
    flags = [flag.cast(top.element) for flag in (flip, (far < bound).any(), (near < bound).any())]
    gaps[top] = far
    gaps[top + flags[1]] = near
    return flags[0] + flags[1] * 2 + flags[2] * 4


@primitive
def _scan(
    group: Memory,
    tiles: Memory,
    order: Memory,
    first: Value,
    d: Value,
    max_norm: Value,
    own: Value,
    best: Memory,
    last: Value,
    pending: Memory,
    pending_names: Memory,
    waiting: Value,
) -> Value:
    """Append the points of a block that beat the bound in some lane. Returns the new number waiting.

    Lane 0 is the point at position ``own`` of the tree, or ``own`` is far under zero.
    """
    slot, bound = first & (LEAF - 1), best[last]
    found = _measure(group, tiles + (first - slot) * d + slot, d, max_norm)
    shift = first - own

    def hide(overlap: bool) -> list[Value]:
        if not overlap:
            return found
        lanes = bound.lane_numbers() - shift
        return [lanes.equals(i).where(bound.like(np.inf), value) for i, value in enumerate(found)]

    found = either((shift < group.lanes) & (shift.like(-BLOCK) < shift), hide)

    def append(needed: bool) -> list[Value]:
        count = waiting
        for i, value in enumerate(found if needed else ()):
            pending[count] = value
            pending_names.put(count, order.scalar(first + i))
            count = count + (value < bound).any().cast(count.element)
        return [count]

    least = found
    while len(least) > 1:
        least = [a.min(b) for a, b in zip(least[::2], least[1::2], strict=True)]
    return either((least[0] < bound).any(), append)[0]


@primitive
def _expect(array: Memory, at: Value) -> None:
    (array + at).prefetch()


@primitive
def _expect_node(tiles: Memory, boxes: Memory, a: Value, mid: Value, d: Value) -> None:
    """Start loading what a visit to the node would read first."""
    box = boxes + mid * d * 4
    for line in range(2):
        (box + line * 16).prefetch()
    (tiles + a * d * LEAF).prefetch()


@primitive
def _finish(best: Memory, i: Value, max_norm: Value) -> None:
    best[i] = distance(best[i], max_norm)


@kernel
def nearest(
    tiles: np.ndarray,
    order: np.ndarray,
    boxes: np.ndarray,
    max_norm: bool,
    query: np.ndarray,
    rows: np.ndarray,
    homes: np.ndarray,
    start: int,
    stop: int,
    ranks: np.ndarray,
    places: np.ndarray,
    distances: np.ndarray,
    indices: np.ndarray,
    vectors: np.ndarray,
    names: np.ndarray,
    stack: np.ndarray,
) -> int:
    """Find the neighbours of ``ranks``, laid out as for :data:`.index.Search`. Returns the points scanned."""
    count, d = query.shape[1:]
    leaves, lanes, depth = tiles.shape[1], vectors.shape[1], stack.shape[1]
    own, named, last = homes.size == 0, indices.size > 0, ranks[-1] - 1
    blocks = last // BLOCK + 1
    group, gaps = vectors[:d], vectors[d:]
    pending, best = gaps[depth:], gaps[depth + 2 * BLOCK :]
    lows, highs, seeds, pending_names = stack[0], stack[1], stack[2], stack[3]
    span = 2 * (last // LEAF) + 1  # the largest nodes within this many leaves hold about k points
    position, scanned = start, 0
    while position < stop:
        problem, first = position // count, position % count
        size = min(lanes - first % lanes, count - first, stop - position)
        points, labels, edges = tiles[problem], order[problem], boxes[problem]
        _gather(points, query[problem], rows[problem], own, first, size, group)
        if not places.size:  # the results are scattered, and the walk can hide the wait for their memory
            for lane in range(size):
                at = (problem * count + rows[problem, first + lane]) * ranks.size
                for i in range(at, at + min(ranks.size, 32) + 7, 8):
                    _expect(distances, i)
                    _expect(indices, i * named)
        lows[0], highs[0] = 0, leaves
        top, seeded = 1, 0
        if not own and leaves > span:
            # Lanes may lie far apart. Each first gets a bound from the node around it, skipped later on.
            for lane in range(size):
                home = homes[problem, rows[problem, first + lane]]
                if seeded == 0 or home >= highs[top - 1]:
                    a, b = 0, leaves
                    while b - a > span:
                        mid = (a + b + 1) // 2
                        a, b = (a, mid) if home < mid else (mid, b)
                    lows[top], highs[top], seeds[seeded] = a, b, a
                    top, seeded = top + 1, seeded + 1
        for i in range(top):
            for lane in range(lanes):
                gaps[i, lane] = 0
        set_infinite(best, last)
        filled, waiting, unvisited = 0, 0, top
        while top or waiting:
            a, b, parts = 0, 0, BLOCK
            if top:
                top -= 1
                if not any_less(gaps, top, best, last):
                    continue
                a, b, parts = lows[uintp(top)], highs[uintp(top)], LEAF
                unvisited = min(unvisited, top)
                if seeded and unvisited == 0 and b - a <= span:
                    seen = False
                    for i in range(seeded):
                        seen |= seeds[uintp(i)] == a
                    if seen:
                        continue
                if b - a > 1:
                    mid = (a + b + 1) // 2
                    _expect_node(points, edges, a, (a + mid + 1) // 2, d)
                    _expect_node(points, edges, mid, (mid + b + 1) // 2, d)
                    flags = _open(group, edges, mid, d, max_norm, best, last, gaps, top)
                    flip = -(flags & 1)
                    lows[uintp(top)], highs[uintp(top)] = mid + ((a - mid) & flip), b + ((mid - b) & flip)
                    top += (flags >> 1) & 1
                    lows[uintp(top)], highs[uintp(top)] = a + ((mid - a) & flip), mid + ((b - mid) & flip)
                    top += flags >> 2
                    continue
            scanned += parts
            for part in range(0, parts, BLOCK):
                if b:
                    waiting = _scan(
                        group, points, labels, a * LEAF + part, d, max_norm, first if own else -LEAF,
                        best, last, pending, pending_names, waiting,
                    )  # fmt: skip
                else:  # the walk is over: pad what still waits to a block
                    for i in range(waiting, BLOCK):
                        set_infinite(pending, i)
                    waiting = BLOCK
                if waiting >= BLOCK:
                    waiting -= BLOCK
                    filled = absorb(best, names, named, filled, blocks, pending, pending_names, waiting)
        for rank in ranks:
            _finish(best, rank - 1, max_norm)
        for lane in range(size):
            row = problem * count + rows[problem, first + lane]
            if places.size:
                places[position - start + lane] = row
                row = position - start + lane
            for i in range(ranks.size):
                distances[uintp(row), uintp(i)] = best[uintp(ranks[uintp(i)] - 1), uintp(lane)]
            if named:
                for i in range(ranks.size):
                    indices[uintp(row), uintp(i)] = names[uintp(ranks[uintp(i)] - 1), uintp(lane)]
        position += size
    return scanned


@primitive
def _set_limit(limits: Memory, max_norm: Value, strict: Value) -> None:
    """Turn the radii in vector 0 into the largest reduced distances that count, or NaN where none does."""
    radius = limits[0]
    guess = abs(max_norm.where(radius, radius * radius)).bits()
    # The answer is within three floats of the guess. The integer under the bits of zero is a NaN.
    bits = (guess + 4).min(radius.like(np.inf).bits() - 1)
    for _ in range(9):
        reported = distance(radius.from_bits(bits), max_norm)
        bits = strict.where(radius <= reported, radius < reported).where(bits - 1, bits)
    limits[0] = (radius < 0).where(radius.like(np.nan), radius.from_bits(bits))


@primitive
def _open_within(
    group: Memory,
    boxes: Memory,
    mid: Value,
    d: Value,
    max_norm: Value,
    left_size: Value,
    right_size: Value,
    limits: Memory,
    top: Value,
    totals: Memory,
) -> Value:
    """Count a child at once for lanes whose ball holds all of it, and push it for lanes whose ball cuts it.

    Returns 1 if the left child was pushed, plus 2 if the right one was.
    """
    box, limit = boxes + mid * d * 4, limits[top]

    def differences(j: Value) -> list[Value]:
        return [bound(*edges) for edges in _edges(group, box, j) for bound in (_gap, _reach)]

    bounds = reduced(d, max_norm, [group.full(0)] * 4, differences)
    pushed = []
    for near, far, size in zip(bounds[::2], bounds[1::2], (left_size, right_size), strict=True):
        inside = far <= limit
        totals[0] = totals[0] + inside.where(totals.full(size), 0)
        limits[top] = remaining = inside.where(limit.like(-1), limit)
        pushed.append((near <= remaining).any().cast(top.element))
        top = top + pushed[-1]
    return pushed[0] + pushed[1] * 2


@primitive
def _count_block(
    group: Memory,
    tiles: Memory,
    at: Value,
    d: Value,
    max_norm: Value,
    limits: Memory,
    top: Value,
    totals: Memory,
) -> None:
    limit, total = limits[top], totals[0]
    for value in _measure(group, tiles + at, d, max_norm):
        total = total + (value <= limit).cast(total.element)
    totals[0] = total


@kernel
def within(
    tiles: np.ndarray,
    boxes: np.ndarray,
    candidates: int,
    max_norm: bool,
    query: np.ndarray,
    rows: np.ndarray,
    own: bool,
    start: int,
    stop: int,
    radius: np.ndarray,
    strict: bool,
    counts: np.ndarray,
    vectors: np.ndarray,
    totals: np.ndarray,
    stack: np.ndarray,
) -> None:
    """Write to ``counts`` ``(B, N)`` how many of the ``candidates`` lie within each query's ``radius``."""
    count, d = query.shape[1:]
    lanes = vectors.shape[1]
    group, limits, lows, highs = vectors[:d], vectors[d:], stack[0], stack[1]
    position = start
    while position < stop:
        problem, first = position // count, position % count
        size = min(lanes - first % lanes, count - first, stop - position)
        points, edges = tiles[problem], boxes[problem]
        _gather(points, query[problem], rows[problem], own, first, size, group)
        for lane in range(lanes):
            limits[0, lane] = radius[problem, rows[problem, first + min(lane, size - 1)]]
        _set_limit(limits, max_norm, strict)
        for lane in range(lanes):
            totals[0, lane] = -1 if own and limits[0, lane] >= 0 else 0
        lows[0], highs[0] = 0, tiles.shape[1]
        top = 1
        while top:
            top -= 1
            a, b = lows[uintp(top)], highs[uintp(top)]
            if b - a == 1:
                for part in range(0, LEAF, BLOCK):
                    _count_block(group, points, a * d * LEAF + part, d, max_norm, limits, top, totals)
                continue
            mid = (a + b + 1) // 2
            left, right = (mid - a) * LEAF, min(b * LEAF, candidates) - mid * LEAF
            flags = _open_within(group, edges, mid, d, max_norm, left, right, limits, top, totals)
            highs[uintp(top)] = mid
            top += flags & 1
            lows[uintp(top)], highs[uintp(top)] = mid, b
            top += flags >> 1
        for lane in range(size):
            counts[problem, rows[problem, first + lane]] = totals[0, lane]
        position += size
