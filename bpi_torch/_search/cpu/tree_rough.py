"""Searching a small tree roughly, ``WIDTH`` queries at a time, and confirming the result exactly.

The *rough* copy of a problem is centred, scaled and rounded to float32. Each query, one in each SIMD lane,
keeps its least *keys*, its own among them. A key is the bits of a rough reduced distance, whose ``tail``
gives way to the candidate's row, so that a sorting network moves both without a branch. The candidate at
each wanted rank is then measured exactly, and stands if the keys on either side are farther off than rounding
can explain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uintp

from .jit import inlined
from .metric import ROUNDOFF, distance, reduced
from .simd import Memory, Value, either, fold, primitive, unrolled
from .threads import aligned
from .tree_build import FAN, LEAF
from .tree_measure import near_side

WIDTH = 8
NO_KEY = 0x7F800000  # the bits of infinity
MARGIN = 2**14  # a search reads all that is within this of its k-th key: a thousandth, and more than any tail

_REACH = 2.0**40  # of the rough coordinates: their squares fit float32, with most room for small ones
_UNDERFLOW = 2.0**-60


class Rough(NamedTuple):
    """One problem, and the queries in the lanes."""

    tiles: np.ndarray
    boxes: np.ndarray  # of the leaves
    rows: np.ndarray  # the points again, row by row in the tree's order
    hand: np.ndarray  # positions of queries in the tree
    x: np.ndarray  # the columns of WIDTH of them
    found: np.ndarray  # their keys to the points of one leaf
    ranked: np.ndarray  # their least keys, slot by slot


def room(leaves: int, d: int, slots: int) -> Rough:
    return Rough(
        aligned((leaves, d, LEAF), np.float32),
        aligned((-(-leaves // FAN), d, 2, FAN), np.float32),
        np.empty((leaves * LEAF, d), np.float32),
        np.empty(leaves * LEAF + WIDTH, np.int32),
        aligned((d, WIDTH), np.float32),
        aligned((LEAF, WIDTH), np.int32),
        aligned((slots, WIDTH), np.int32),
    )


@primitive
def _shrink(source: Memory, at: Value, centre: Value, scale: Value, target: Memory) -> None:
    """``LEAF`` rough values, which are a column of a leaf or both edges of a node's children."""
    target = target.by(LEAF) + at
    target[0] = target.full(0).converted(((source.by(LEAF) + at)[0] - centre) * scale)


@inlined
def roughen(tiles: np.ndarray, boxes: np.ndarray, rough: Rough) -> tuple[float, float]:
    """Copy a problem, centred on one of its points. Returns the scale, and the distance lost to underflow."""
    (leaves, d, _), real, extent = tiles.shape, tiles.dtype.type, 0.0
    for j in range(d):
        centre = np.float64(tiles[leaves // 2, j, 0])
        for leaf in range(leaves):
            low, high = boxes[leaf // FAN, j, 0, leaf % FAN], boxes[leaf // FAN, j, 1, leaf % FAN]
            extent = max(extent, centre - low, high - centre)
    scale = real(min(_REACH / extent, np.finfo(tiles.dtype).max))
    for j in range(d):
        middle = tiles[leaves // 2, j, 0]
        for node in range(len(rough.boxes)):
            _shrink(boxes, (node * d + j) * 2 * FAN, middle, scale, rough.boxes)
        for leaf in range(leaves):
            _shrink(tiles, (leaf * d + j) * LEAF, middle, scale, rough.tiles)
            for slot in range(LEAF):
                rough.rows[uintp(leaf * LEAF + slot), j] = rough.tiles[leaf, j, slot]
    return scale, real(np.sqrt(d) * max(_UNDERFLOW, np.sqrt(np.finfo(tiles.dtype).tiny) * scale))


def lanes_of(listed: Memory, first: Value) -> list[Value]:
    """``WIDTH`` integers of a list, as wide as an address."""
    return [listed.scalar(first + lane).cast(first.element) for lane in range(WIDTH)]


def _column(points: Memory, rows: list[Value], d: Value, j: Value) -> Value:
    return (points + j).gather([row * d for row in rows])


@primitive
def take(rows: Memory, d: Value, hand: Memory, first: Value, x: Memory) -> None:
    """Put the queries ``hand[first:first + WIDTH]`` into the lanes."""
    queries = lanes_of(hand, first)

    def columns(d: Value) -> list[Value]:
        def step(j: Value, _: list[Value]) -> list[Value]:
            x.by(WIDTH)[j] = _column(rows, queries, d, j)
            return []

        return fold(d, [], step)

    unrolled(d, columns)


@primitive
def measure(
    x: Memory,
    tiles: Memory,
    labels: Memory,
    leaf: Value,
    d: Value,
    max_norm: Value,
    tail: Value,
    found: Memory,
) -> None:
    """Find the keys from the lanes to each point of a leaf."""
    x, found = x.by(WIDTH), found.by(WIDTH)
    head = found.full(tail ^ tail.like(-1))

    def columns(d: Value) -> list[Value]:
        def step(run: Value, _: list[Value]) -> list[Value]:
            points, rows = tiles + (leaf * d * LEAF + run * WIDTH), labels + (leaf * LEAF + run * WIDTH)
            values = reduced(
                d,
                max_norm,
                [x.full(0)] * WIDTH,
                lambda j: [x[j] - (points + j * LEAF).scalar(i) for i in range(WIDTH)],
            )
            for i, value in enumerate(values):
                (found + run * WIDTH**2)[i] = value.bits() & head | found.full(rows.scalar(i))
            return []

        return fold(d.like(LEAF // WIDTH), [], step)

    unrolled(d, columns)


def edges_of(boxes: Memory, leaf: Value, d: Value, j: Value, like: Memory) -> list[Value]:
    """The lower and upper edge of a leaf's box in column j, in every lane."""
    own = boxes + ((leaf.over(FAN) * d + j) * (2 * FAN) + (leaf & (FAN - 1)))
    return [like.full(own.scalar(side)) for side in (0, FAN)]


def near_lanes(x: Memory, boxes: Memory, leaf: Value, d: Value, max_norm: Value, bounds: Value) -> Value:
    """As bits, which lanes of ``x`` have the box of a leaf within their ``bounds``, which are keys."""
    [gap] = reduced(d, max_norm, [x.full(0)], lambda j: [near_side(x[j], *edges_of(boxes, leaf, d, j, x))])
    return (gap.bits() < bounds).mask()


@primitive
def confirm(
    points: Memory,
    d: Value,
    max_norm: Value,
    scale: Value,
    floor: Value,
    tail: Value,
    x: Memory,
    ranked: Memory,
    targets: Memory,
    exact: Memory,
    ranks: Memory,
    count: Value,
    distances: Memory,
    named: Value,
    indices: Memory,
) -> Value:
    """Measure the candidates at ``ranks`` from the ``exact`` queries, and write them from ``targets`` on.

    Returns, as bits, the lanes in which they are certainly the neighbours of those ranks.
    """
    x, ranked, exact = x.by(WIDTH), ranked.by(WIDTH), exact.by(WIDTH)
    zero, tails = x.full(0), ranked.full(tail)
    # Rounding moves each point by a unit of its norm, and each sum by a unit a term.
    [norm] = reduced(d, max_norm, [zero], lambda j: [x[j]])
    fixed = distance(norm, max_norm) * (3 * ROUNDOFF) + zero.converted(exact.full(floor))
    growth = zero.converted(ranked.full(d + 8)) * (2 * ROUNDOFF)

    def step(i: Value, state: list[Value]) -> list[Value]:
        rank = ranks.scalar(i)
        others = [key & tail for key in lanes_of(ranked, rank * WIDTH)]
        [found] = unrolled(
            d,
            lambda d: reduced(
                d, max_norm, [exact.full(0)], lambda j: [_column(points, others, d, j) - exact[j]]
            ),
        )
        found = distance(found, max_norm)

        def write(with_names: bool) -> None:
            for lane, place in enumerate(lanes_of(targets, d.like(0))):
                (distances + i).put(place, found.lane(lane))
                if with_names:
                    (indices + i).put(place, ranked.scalar(rank * WIDTH + lane) & tails.lane(0))

        either(named, write)
        scaled = zero.converted(found * scale)
        error = fixed + scaled * growth
        ends = [(scaled - error).max(zero), scaled + error]
        low, high = either(max_norm, lambda largest: [end if largest else end * end for end in ends])
        below, above = ranked[rank - 1] | tails, (ranked[rank + 1].min(ranked[rank] + MARGIN) | tails) ^ tails
        return [state[0] & ((zero.from_bits(below) < low) & (high < zero.from_bits(above))).mask()]

    return fold(count, [d.like(-1)], step)[0]
