"""The kernel that counts the points of a k-d tree within a radius. Its arguments are as for the search."""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import kernel
from .metric import distance
from .simd import Memory, Value, lowest_bit, ones, primitive
from .tree_build import FAN, FAN_BITS, LEAF
from .tree_measure import far_side, fetch, near_side, to_children, to_leaf


@primitive
def _set_limit(work: Memory, radius: Value, max_norm: Value, strict: Value) -> None:
    """Store the largest reduced distance that counts as within the radius, or NaN if none does."""
    radii = work.by(8).full(radius)
    guess = abs(max_norm.where(radii, radii * radii)).bits()
    # The answer is within three floats of the guess. The integer under the bits of zero is a NaN.
    bits = (guess.min(radii.largest().bits() - 3) + radii.lane_numbers() - 4).max(guess.like(-1))
    reported = distance(radii.from_bits(bits), max_norm)
    inside = strict.where(reported < radii, reported <= radii)
    work.put(0, radius.from_bits(inside.where(bits, -1).reduce(Value.max)))


@primitive
def _classify(x: Memory, boxes: Memory, node: Value, d: Value, max_norm: Value, limit: Value) -> Value:
    """As bits, the children that the ball cuts, and above those the ones that it holds whole."""
    near, far = to_children(x, boxes, node, d, max_norm, [near_side, far_side])
    inside = (far <= limit).mask()
    return ((near <= limit).mask() ^ inside) | inside * 2**FAN


@primitive
def _count(x: Memory, tiles: Memory, leaf: Value, d: Value, max_norm: Value, limit: Value) -> Value:
    return (to_leaf(x, tiles, leaf, d, max_norm) <= limit).mask().ones()


@kernel
def within(
    tiles: np.ndarray,
    boxes: np.ndarray,
    levels: np.ndarray,
    candidates: int,
    max_norm: bool,
    query: np.ndarray,
    rows: np.ndarray,
    own: bool,
    radius: np.ndarray,
    strict: bool,
    start: int,
    stop: int,
    counts: np.ndarray,
    x: np.ndarray,
    work: np.ndarray,
    path: np.ndarray,
) -> None:
    """Write to ``counts`` ``(B, N)`` how many of the ``candidates`` lie within each query's ``radius``."""
    count, d = query.shape[1:]
    for problem in range(start // count, (stop - 1) // count + 1):
        points, edges, base = tiles[problem], boxes[problem], problem * count
        for at in range(max(start - base, 0), min(stop - base, count)):
            row = rows[uintp(problem), uintp(at)]
            fetch(points, query[problem], own, at, row, x)
            _set_limit(work, radius[uintp(problem), uintp(row)], max_norm, strict)
            limit = work[0]
            total, node, level = -np.int64(own and limit >= 0), 0, levels.size - 1
            while level < levels.size:
                bits = _classify(x, edges, levels[uintp(level)] + node, d, max_norm, limit)
                whole, cut = bits >> FAN, bits % 2**FAN
                if whole:
                    size = LEAF << (FAN_BITS * level)
                    last = (candidates - 1) // size - node * FAN  # the one child that may not be full
                    total += ones(whole) * size - (-candidates % size if last < FAN and whole >> last else 0)
                while cut and level == 0:
                    total += _count(x, points, node * FAN + lowest_bit(cut), d, max_norm, limit)
                    cut &= cut - 1
                path[uintp(level), 0], path[uintp(level), 1] = node, cut
                while level < levels.size and not path[uintp(level), 1]:
                    level += 1
                if level < levels.size:
                    node, cut = path[uintp(level), 0], path[uintp(level), 1]
                    node, path[uintp(level), 1] = node * FAN + lowest_bit(cut), cut & (cut - 1)
                    level -= 1
            counts[uintp(problem), uintp(row)] = total
