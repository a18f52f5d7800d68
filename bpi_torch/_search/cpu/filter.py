"""Kernels that score all pairs of two sets of points in float32, a tile at a time.

A *side* of a search is ``(points, panels, offsets, slack)``. ``panels`` ``(B, P, d, PANEL)`` holds the points
centred, scaled and rounded to float32. For two of them, the *score* is

    offsets[i] + offsets[j] + (-2 times the dot product, or in the max norm the largest difference),

and their scaled reduced distance lies strictly between it and ``score + 2 * (slack[i] + slack[j])``.

An *exact* search leaves float32 points as they are and sums squared differences, so that the score is the
reduced distance itself. That takes up to twice the arithmetic, and spares measuring any pair again.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .jit import kernel
from .metric import accumulated, reduced
from .simd import VECTOR_BYTES, Memory, Value, either, fold, primitive

# A tile of 3 vectors by _ROWS sums fills the registers: 16 with AVX2, 32 with AVX-512.
_VECTORS = 3
_ROWS = VECTOR_BYTES // 8
_DIFFERENCE_ROWS = _ROWS if _ROWS > 4 else 3  # differences need registers of their own
PANEL = _VECTORS * VECTOR_BYTES // 4
_COLUMNS = 3072 // PANEL  # of two panels fit the first cache

_UNIT = 2.0**-24
_UNDERFLOW = 2.0**-120

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@primitive
def _norms(panel: Memory, d: Value, max_norm: Value, out: Memory, first: Value) -> None:
    panel = panel.by(PANEL)
    [(out.by(PANEL) + first)[0]] = reduced(d, max_norm, [panel.full(0)], lambda j: [panel[j]])


@kernel
def pack(
    side: Arrays, centre: np.ndarray, scale: float, max_norm: bool, exact: bool, start: int, stop: int
) -> None:
    """Fill the panels ``[start, stop)`` of the flattened batch. Padding scores infinity."""
    points, panels, offsets, slack = side
    size, d = points.shape[1:]
    # In units of roundoff times the two squared norms: 2d + 4 for the score's sum, 2d + 4 for the exact sum,
    # d for the norms' own sums, 4 for rounding the points, and a margin. The max norm has no sums.
    error = _UNIT * (16 if max_norm else 5.25 * d + 32)
    # Squares underflow in the scores, and in the exact sums too, which are not scaled.
    floor = d * max(_UNDERFLOW, np.finfo(points.dtype).tiny * scale * (1.0 if max_norm else scale))
    for position in range(start, stop):
        problem, panel = position // panels.shape[1], position % panels.shape[1]
        packed, first = panels[problem, panel], panel * PANEL
        for slot in range(PANEL):
            point = points[problem, min(first + slot, size - 1)]
            if exact:
                for j in range(d):
                    packed[j, slot] = point[j]
            else:
                for j in range(d):
                    packed[j, slot] = (np.float64(point[j]) - centre[problem, j]) * scale
        _norms(packed, d, max_norm, offsets[problem], first)
        for row in range(first, first + PANEL):
            norm = 0.0 if exact else offsets[problem, row]
            slack[problem, row] = margin = 0.0 if exact else error * norm + floor
            offsets[problem, row] = np.inf if row >= size else -margin if max_norm else norm - margin


def _sums(
    left: Memory,
    right: Memory,
    d: Value,
    height: int,
    add: Callable[[Value, Value, Value], Value],
    end: Callable[[Value, int, Value], Value],
    tile: Memory,
) -> None:
    """Emit the sums over columns of two panels, ``height`` rows at a time, and store their ``end``."""
    pairs = [(i, v) for i in range(height) for v in range(_VECTORS)]

    def run(number: Value, _: list[Value]) -> list[Value]:
        start = number * _COLUMNS
        count = (d - start).min(d.like(_COLUMNS))

        def part(number: Value, _: list[Value]) -> list[Value]:
            row = number * height
            sums, x, y = tile + row * PANEL, left + start * PANEL, right + (start * PANEL + row)

            def step(j: Value, totals: list[Value]) -> list[Value]:
                vectors, earlier = [(x + j * PANEL)[v] for v in range(_VECTORS)], iter(totals)
                scalars = (x.full((y + j * PANEL).scalar(i)) for i in range(height))
                return [add(next(earlier), vector, scalar) for scalar in scalars for vector in vectors]

            def store(last: bool) -> None:
                for at, ((i, v), total) in enumerate(zip(pairs, totals, strict=True)):
                    sums[at] = end(row + i, v, total) if last else total

            before = either(
                start.equals(0), lambda new: [x.full(0) if new else sums[at] for at in range(len(pairs))]
            )
            totals = fold(count, before, step)
            either(d <= start + _COLUMNS, store)
            return []

        return fold(d.like(PANEL // height), [], part)

    fold((d + (_COLUMNS - 1)).over(_COLUMNS), [], run)


@primitive
def score(
    queries: Memory,
    query_offsets: Memory,
    at: Value,
    candidates: Memory,
    offsets: Memory,
    first: Value,
    d: Value,
    max_norm: Value,
    exact: Value,
    tile: Memory,
) -> None:
    """Score the panels that start at query ``at`` and candidate ``first``. Rows are candidates."""
    left, right = queries + at * d, candidates + first * d

    def by_differences(largest: bool) -> None:
        _sums(left, right, d, _DIFFERENCE_ROWS, lambda s, x, y: accumulated(s, x - y, largest), ends(1), tile)

    def ends(factor: int) -> Callable[[Value, int, Value], Value]:
        def end(row: Value, v: int, total: Value) -> Value:
            both = (query_offsets + at)[v] + offsets.scalar(first + row)
            return both.plus_product(total, total.like(factor))

        return end

    def body(differences: bool) -> None:
        if differences:
            either(max_norm, by_differences)
        else:
            _sums(left, right, d, _ROWS, Value.plus_product, ends(-2), tile)

    either(max_norm | exact, body)


@primitive
def passes(tile: Memory, row: Value, bounds: Memory, at: Value, shared: Value) -> Value:
    """As bits, which scores of a row are under the bounds from ``at`` on, or the ``shared`` one there."""

    def test(one: bool) -> list[Value]:
        bits = row.like(0)
        for v in range(_VECTORS):
            under = (tile + row * PANEL)[v] < (bounds.scalar(at) if one else (bounds + at)[v])
            bits = bits | under.mask() * 2 ** (v * tile.lanes)
        return [bits]

    return either(shared, test)[0]
