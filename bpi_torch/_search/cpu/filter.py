"""Kernels for brute force: a float32 filter with proven bounds, and exact distances for what passes it.

A *side* of a search is ``(points, panels, offsets, slack)``. ``panels`` ``(B, P, d, PANEL)`` holds the points
centred, scaled and rounded to float32. For two of them, the filter's *score* is

    offsets[i] + offsets[j] + (the largest difference, or -2 times the dot product),

and their scaled reduced distance lies strictly between it and ``score + 2 * (slack[i] + slack[j])``.

A *shortlist* is ``(bounds, sizes, scores, names)``: for each query, a bound on its k-th reduced distance,
and the candidates that scored under it.
"""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import helper, kernel
from .metric import distance, reduced
from .select import cutoff
from .simd import VECTOR_BYTES, Memory, Value, either, fold, primitive

# A tile of 3 vectors by _ROWS sums fills the registers: 16 with AVX2, 32 with AVX-512.
_VECTORS = 3
_ROWS = VECTOR_BYTES // 8
PANEL = _VECTORS * VECTOR_BYTES // 4
_CHAINS = 8  # exact distances are measured this many at a time, to hide the latency of their sums

_UNIT = 2.0**-24
_UNDERFLOW = 2.0**-120
_CACHE_VALUES = 2**15  # the queries that stay in a core's cache while the candidates stream past

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@kernel
def pack(side: Arrays, centre: np.ndarray, scale: float, max_norm: bool, start: int, stop: int) -> None:
    """Fill the panels ``[start, stop)`` of the flattened batch. Padding scores infinity."""
    points, panels, offsets, slack = side
    size, d = points.shape[1:]
    # In units of roundoff times the two squared norms: 2d + 4 for the score's sum, 2d + 4 for the exact sum,
    # 4 for rounding the points, and a margin. The max norm has no sums.
    error = _UNIT * (16 if max_norm else 4.25 * d + 32)
    for position in range(start, stop):
        problem, panel = position // panels.shape[1], position % panels.shape[1]
        middle, packed = centre[problem], panels[problem, panel]
        for slot in range(PANEL):
            row = panel * PANEL + slot
            point = points[problem, min(row, size - 1)]
            norm = 0.0
            for j in range(d):
                x = (np.float64(point[j]) - middle[j]) * scale
                packed[j, slot] = x
                norm = max(norm, abs(x)) if max_norm else norm + x * x
            slack[problem, row] = margin = error * norm + d * _UNDERFLOW
            offsets[problem, row] = np.inf if row >= size else -margin if max_norm else norm - margin


@primitive
def _score(
    queries: Memory,
    query_offsets: Memory,
    at: Value,
    candidates: Memory,
    offsets: Memory,
    first: Value,
    row: Value,
    d: Value,
    max_norm: Value,
    tile: Memory,
) -> None:
    """Score the panel of queries from ``at`` on against ``_ROWS`` points of the panel from ``first`` on."""
    left, right = queries + at * d, candidates + first * d + row
    pairs = [(i, v) for i in range(_ROWS) for v in range(_VECTORS)]

    def accumulate(largest: bool) -> None:
        def step(j: Value, totals: list[Value]) -> list[Value]:
            x = [(left + j * PANEL)[v] for v in range(_VECTORS)]
            following = []
            for (i, v), total in zip(pairs, totals, strict=True):
                y = left.full((right + j * PANEL).scalar(i))
                following.append(total.max(abs(x[v] - y)) if largest else total.plus_product(x[v], y))
            return following

        for (i, v), total in zip(pairs, fold(d, [left.full(0)] * len(pairs), step), strict=True):
            both = (query_offsets + at)[v] + offsets.scalar(first + row + i)
            (tile + row * PANEL)[i * _VECTORS + v] = both + (total if largest else total * -2)

    either(max_norm, accumulate)


@primitive
def _passes(tile: Memory, row: Value, bounds: Memory, at: Value, shared: Value) -> Value:
    """As bits, which scores of a row are under the bounds from ``at`` on, or the ``shared`` one there."""

    def test(one: bool) -> list[Value]:
        bits = row.like(0)
        for v in range(_VECTORS):
            under = (tile + row * PANEL)[v] < (bounds.scalar(at) if one else (bounds + at)[v])
            bits = bits | under.mask() * 2 ** (v * tile.lanes)
        return [bits]

    return either(shared, test)[0]


@primitive
def _lowest_bit(bits: Value) -> Value:
    return bits.lowest_bit()


@primitive
def _measure(
    query: Memory,
    points: Memory,
    names: Memory,
    first: Value,
    last: Value,
    d: Value,
    max_norm: Value,
    out: Memory,
) -> None:
    """Exact reduced distances to the candidates from ``first`` on, repeating the ``last`` at the end."""
    rows = [points + d * names.scalar((first + i).min(last)).cast(d.element) for i in range(_CHAINS)]
    zeros = [query.scalar(0).like(0)] * _CHAINS
    found = reduced(d, max_norm, zeros, lambda j: [query.scalar(j) - row.scalar(j) for row in rows])
    for i, value in enumerate(found):
        out.put(first + i, value)


@primitive
def _finish(values: Memory, i: Value, max_norm: Value) -> None:
    values.put(i, distance(values.scalar(i), max_norm))


@helper
def _cut(keys: np.ndarray, size: int, least: int, most: int) -> float:
    low = high = keys[0]
    for i in range(size):
        low, high = min(low, keys[i]), max(high, keys[i])
    return cutoff(keys, size, least, most, low, high)


@helper
def _shorten(
    query: np.ndarray,
    own_slack: float,
    points: np.ndarray,
    slack: np.ndarray,
    max_norm: bool,
    unit: float,
    k: int,
    bound: float,
    size: int,
    scores: np.ndarray,
    names: np.ndarray,
    enough: int,
    work: np.ndarray,
) -> tuple[float, int]:
    """Drop candidates that k others surely beat. Returns the new bound and size.

    If more than ``enough`` remain, exactly k are kept, and ``work[0]`` holds their reduced distances.
    """
    exact, keys = work[0], work[1]
    if size > k:
        for i in range(size):
            margin = own_slack + slack[uintp(names[i])]
            keys[i] = scores[i] + (margin + margin)
        bound = min(bound, _cut(keys, size, k, k + max(0, enough - k) // 4))
        kept = 0
        for i in range(size):
            score = scores[i]
            scores[uintp(kept)], names[uintp(kept)] = score, names[i]
            kept += score < bound
        size = kept
    if size <= enough:
        return bound, size
    for first in range(0, size, _CHAINS):
        _measure(query, points, names, first, size - 1, query.size, max_norm, exact)
    if size == k:
        return bound, size
    for i in range(size):
        keys[i] = exact[i]
    last = _cut(keys, size, k, k)
    ties, kept = k, 0
    for i in range(size):
        ties -= exact[i] < last
    for i in range(size):
        value = exact[i]
        exact[uintp(kept)], scores[uintp(kept)], names[uintp(kept)] = value, scores[i], names[i]
        ties -= value == last
        kept += (value < last) | ((value == last) & (ties >= 0))
    # Nothing beats k duplicates, though the scores of further ones would pass a bound of zero.
    return (min(bound, last * unit) if last > 0 else -np.inf), k


@kernel
def sweep(
    asking: Arrays,
    offering: Arrays,
    shortlist: Arrays,
    origin: tuple[int, int],
    rows: tuple[int, int],
    columns: tuple[int, int],
    own: bool,
    mirror: bool,
    max_norm: bool,
    unit: float,
    k: int,
    tile: np.ndarray,
    hits: np.ndarray,
    work: np.ndarray,
    distances: np.ndarray,
) -> None:
    """Offer the candidates in the range ``columns`` to the queries in ``rows``. Both start on a panel.

    The shortlist covers the problems and queries from ``origin`` on. With ``mirror``, only pairs on or above
    the diagonal are scored, and each serves both of its points. If ``distances`` is not empty, the rows are
    then finished: it receives their k distances, in the order of the first k names of their shortlists.
    """
    count, d = asking[0].shape[1:]
    base, room = origin[1], shortlist[2].shape[2]
    cached = max(1, _CACHE_VALUES // (d * PANEL)) * PANEL
    for item in range(len(shortlist[0])):
        problem = origin[0] + item
        query, queries, query_offsets = asking[0][problem], asking[1][problem], asking[2][problem]
        points, candidates, offsets = offering[0][problem], offering[1][problem], offering[2][problem]
        query_slack, slack = asking[3][problem], offering[3][problem]
        bounds, sizes = shortlist[0][item], shortlist[1][item]
        scores, names = shortlist[2][item], shortlist[3][item]
        for start in range(rows[0], rows[1], cached):
            for first in range(columns[0], columns[1], PANEL):
                for at in range(start, min(start + cached, rows[1], first + 1 if mirror else count), PANEL):
                    for row in range(0, PANEL, _ROWS):
                        _score(queries, query_offsets, at, candidates, offsets, first, row, d, max_norm, tile)
                    found = 0
                    for row in range(PANEL):
                        bits = _passes(tile, row, bounds, at - base, False)
                        bits &= ~(np.int64(own and at == first) << row)
                        hits[0, uintp(found)], hits[1, uintp(found)] = bits, row
                        found += bits != 0
                    forward = found
                    for row in range(PANEL if mirror and at != first else 0):
                        bits = _passes(tile, row, bounds, first + row - base, True)
                        hits[0, uintp(found)], hits[1, uintp(found)] = bits, row
                        found += bits != 0
                    for hit in range(found):
                        bits, row = hits[0, hit], hits[1, hit]
                        while bits:
                            lane = _lowest_bit(bits)
                            bits &= bits - 1
                            i, name = (at + lane, first + row) if hit < forward else (first + row, at + lane)
                            slot, score = uintp(i - base), tile[uintp(row), uintp(lane)]
                            size = sizes[slot]
                            scores[slot, uintp(size)], names[slot, uintp(size)] = score, name
                            sizes[slot] = size + (score < bounds[slot])
                            if sizes[slot] == room:
                                bounds[slot], sizes[slot] = _shorten(
                                    query[i], query_slack[i], points, slack, max_norm, unit, k,
                                    bounds[slot], room, scores[slot], names[slot], (k + room) // 2, work,
                                )  # fmt: skip
        for i in range(rows[0], rows[1] if distances.size else 0):
            slot = uintp(i - base)
            _shorten(
                query[i], query_slack[i], points, slack, max_norm, unit, k,
                bounds[slot], np.int64(sizes[slot]), scores[slot], names[slot], k - 1, work,
            )  # fmt: skip
            for j in range(k):
                _finish(work, j, max_norm)
                distances[item, i - rows[0], j] = work[0, j]
