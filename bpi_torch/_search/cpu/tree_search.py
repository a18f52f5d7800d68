"""The kernel that finds neighbours in a k-d tree, from each query's own leaf upwards.

It serves the positions ``[start, stop)`` of the flattened batch, in the order ``rows`` ``(B, >= N)``. In a
self-search that is the tree's own order, and ``homes`` is empty. It skips the queries of the span that are
``settled``, which may be empty too. The rest is scratch space:

- ``x``: the query;
- ``work``: the reduced distances to a leaf's points, then the gaps to the children of each level's open node;
- ``path``: for each level, its open node and, as bits, the children that are left;
- ``lists`` and ``targets``: the candidates of the queries that await sorting, and their rows of the results.
"""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import helper, inlined, kernel
from .ranking import FEW, append, clear_few, insert_few, nearest_few, shorten
from .results import expect
from .simd import Memory, Value, lowest_bit, primitive
from .sorting import LANES, Lists, place, report, sort
from .tree_build import FAN, FAN_BITS, LEAF
from .tree_measure import fetch, near_side, to_children, to_leaf


@helper
def longest_list(k: int) -> int:
    """How many candidates may gather before the farthest are dropped."""
    return 2 * k


@primitive
def _scan(
    x: Memory, tiles: Memory, leaf: Value, d: Value, max_norm: Value, bound: Value, work: Memory
) -> Value:
    """Measure a leaf. Returns, as bits, which of its points are under the bound."""
    work.by(LEAF)[0] = found = to_leaf(x, tiles, leaf, d, max_norm)
    return (found < bound).mask()


@primitive
def _open(
    x: Memory, boxes: Memory, node: Value, d: Value, max_norm: Value, work: Memory, level: Value
) -> None:
    [(work.by(FAN) + LEAF)[level]] = to_children(x, boxes, node, d, max_norm, [near_side])


@primitive
def _near_children(work: Memory, level: Value, bound: Value) -> Value:
    return ((work.by(FAN) + LEAF)[level] < bound).mask()


@primitive
def _nearest_child(work: Memory, level: Value, bits: Value) -> Value:
    """The nearest of some children, to five digits."""
    gaps = (work.by(FAN) + LEAF)[level].leading_bits()
    lanes = gaps.lane_numbers()
    absent = (gaps.like(bits) & lanes.powers_of_two()).equals(0)
    return absent.where(gaps.like(2**31 - 1), (gaps & -FAN) | lanes).reduce(Value.min) & (FAN - 1)


@inlined
def _walk(
    tiles: np.ndarray,
    order: np.ndarray,
    boxes: np.ndarray,
    levels: np.ndarray,
    max_norm: bool,
    x: np.ndarray,
    home: int,
    hidden: int,
    k: int,
    bound: float,
    work: np.ndarray,
    path: np.ndarray,
    values: np.ndarray,
    names: np.ndarray,
    spare: np.ndarray,
) -> tuple[int, int]:
    """List the k nearest points under ``bound``, and perhaps more, without the ``hidden`` slot of ``home``.

    Returns the size of the list, and how many points and box edges were read.
    """
    d, size, read = x.size, k * (k <= FEW), LEAF + 2 * FAN * levels.size
    bits = _scan(x, tiles, home, d, max_norm, bound, work) & ~(1 << hidden)
    for level in range(levels.size):
        child = home >> (FAN_BITS * level)
        _open(x, boxes, levels[level] + child // FAN, d, max_norm, work, level)
        path[level, 0], path[level, 1] = child // FAN, ~(1 << (child % FAN))
    if k <= FEW:
        clear_few(values)
        if bits:
            insert_few(values, names, k, work, order, home * LEAF, nearest_few(work, k, hidden))
        bound = values[uintp(k - 1)]
    elif bits:
        size = append(values, names, 0, work, order, home * LEAF, bits)
    # Taking the nearest child first costs time, and pays only where it tightens the bound.
    level, loose = 0, k > FEW and bound == np.inf
    while level < levels.size:
        node, left = path[uintp(level), 0], path[uintp(level), 1] & _near_children(work, level, bound)
        if not left:
            level += 1
            continue
        if loose or (level and k <= FEW):
            chosen = 1 << _nearest_child(work, level, left)
        else:
            chosen = left & -left if level else left
        path[uintp(level), 1] = left ^ chosen
        if level:
            level, node, read = level - 1, node * FAN + lowest_bit(chosen), read + 2 * FAN
            _open(x, boxes, levels[uintp(level)] + node, d, max_norm, work, level)
            path[uintp(level), 0], path[uintp(level), 1] = node, -1
            continue
        level += left == chosen
        while chosen:
            leaf, chosen, read = node * FAN + lowest_bit(chosen), chosen & (chosen - 1), read + LEAF
            bits = _scan(x, tiles, leaf, d, max_norm, bound, work)
            if bits and k <= FEW:
                insert_few(values, names, k, work, order, leaf * LEAF, bits)
                bound = values[uintp(k - 1)]
            elif bits:
                size = append(values, names, size, work, order, leaf * LEAF, bits)
                if size > longest_list(k):
                    bound, size = shorten(values, names, size, k, k + k // 8 + 2, spare)
                    chosen, loose = chosen & _near_children(work, 0, bound), True
    return size, read


@inlined
def _next_bound(values: np.ndarray, keys: np.ndarray, lanes: int, k: int) -> float:
    """A guess for the next queries: the largest ball of the last ones, grown to hold a fifth more points."""
    largest, outer, inner = 0.0, 0.0, 0.0
    for lane in range(lanes):
        last = values[lane, place(keys, k - 1, lane)]
        largest, outer = max(largest, last), outer + last
        inner += values[lane, place(keys, k - 1 - k // 6, lane)]
    return values.dtype.type(largest * max(outer / inner, 1.001) if inner > 0 else np.inf)


@kernel
def nearest(
    tiles: np.ndarray,
    order: np.ndarray,
    boxes: np.ndarray,
    levels: np.ndarray,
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
    settled: np.ndarray,
    x: np.ndarray,
    work: np.ndarray,
    path: np.ndarray,
    lists: Lists,
    targets: np.ndarray,
) -> int:
    """Find the neighbours of ``ranks``, laid out as for :data:`.index.Search`. Returns how much was read."""
    count, own, k, total = query.shape[1], homes.size == 0, ranks[-1], 0
    values, names, keys, sizes = lists
    unbounded = values.dtype.type(np.inf)
    for problem in range(start // count, (stop - 1) // count + 1):
        points, labels, edges, base = tiles[problem], order[problem], boxes[problem], problem * count
        end, lane, guess = min(stop - base, count), 0, unbounded
        # The last query that walks has to be the last of the loop, since it empties the lanes.
        while settled.size and base + end > max(start, base) and settled[uintp(base + end - 1 - start)]:
            end -= 1
        for at in range(max(start - base, 0), end):
            if settled.size and settled[uintp(base + at - start)]:
                continue
            row = np.int64(rows[uintp(problem), uintp(at)])
            fetch(points, query[problem], own, at, row, x)
            home = at // LEAF if own else np.int64(homes[uintp(problem), uintp(row)])
            row += base
            if places.size:
                places[uintp(base + at - start)] = row
                row = base + at - start
            else:
                expect(distances, indices, row)
            bound = guess
            while True:
                size, read = _walk(
                    points, labels, edges, levels, max_norm, x, home, at % LEAF if own else LEAF, k, bound,
                    work, path, values[uintp(lane)], names[uintp(lane)], values[LANES],
                )  # fmt: skip
                total += read
                if size >= k or bound == unbounded:
                    break
                bound = unbounded  # the guess was too small
            sizes[uintp(lane)], targets[uintp(lane)] = size, row
            lane += 1
            if lane == LANES or at + 1 == end:
                if k > FEW:
                    sort(lists, lane, k)
                    guess = _next_bound(values, keys, lane, k)
                for i in range(lane):
                    report(lists, i, ranks, max_norm, distances, indices, targets[i])
                lane = 0
    return total
