"""The kernel for many neighbours in a batch of small self-searches.

``LANES`` queries share the lanes of a vector and visit the leaves together. Their candidates are dealt out to
*groups*, each of which keeps its ``_KEPT`` least *keys* by a sorting network that fits the registers. A group
expects three of the k nearest, so it seldom loses one, and the groups are merged once, at the end.

Where float32 distances are all that is wanted, a key is the bits of a reduced distance. Otherwise keys come
from a *coarse* copy of the problem, centred, scaled and rounded to float32, and their ``tail`` gives way to
the candidate's place in the tiles. The candidate at each wanted rank is then measured exactly, and stands if
the keys on either side are farther off than rounding can explain. Queries whose answer is not certain are
left to :mod:`.tree_many`.
"""

from __future__ import annotations

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .emit import Real, either, fold, primitive, repeat, until, when
from .jit import kernel
from .metric import ROUNDOFF, distance, reduced
from .networks import bitonic, exchange, merging, ordered
from .results import Span, prefetch
from .select import extent
from .simd import Memory, Value
from .sorting import LANES
from .threads import aligned
from .tree_build import FAN, LEAF, Tree
from .tree_measure import outside, specialised

_LEAST_ROWS = 2**14  # of the whole batch: fewer do not repay the compilation
_NO_KEY = 0x7F800000  # the bits of infinity
_KEPT, _DEALT = 8, 4  # keys that a group holds, and that it takes at a time
_REACH = 2.0**40  # of the coarse coordinates: their squares fit float32, with most room for small ones
_UNDERFLOW = 2.0**-60


class Coarse(NamedTuple):
    """One problem, and the queries in the lanes."""

    tiles: Any
    boxes: Any  # of the leaves
    x: Any  # (d, LANES)
    exact: Any  # the same queries as they are in the input
    found: Any  # (_DEALT * groups, LANES): their keys to the points of some leaves
    kept: Any  # (_KEPT * groups, LANES): the least keys of each group
    ranked: Any  # (slots, LANES): their least keys, in blocks of LEAF slots


def pays(tree: Tree, k: int) -> bool:
    """Longer problems leave fewer bits to their keys. Float32 gains less, since its walk is the quicker."""
    width = tree.tiles.itemsize // 4
    return len(tree.tiles) * tree.size >= _LEAST_ROWS and tree.size <= 1024 * width and k <= 64 * width


def scratch(tree: Tree, k: int) -> Coarse:
    """A query keeps its own key, k others and the next."""
    leaves, d = tree.tiles.shape[1:3]
    tiles, boxes = aligned((leaves, d, LEAF), np.float32), aligned((-(-leaves // FAN), d, LEAF), np.float32)
    x, exact = (aligned((d, LANES), real) for real in (np.float32, tree.tiles.dtype))
    groups = -(-k // 24) * (LEAF // _DEALT)
    slots = _DEALT * groups, _KEPT * groups, -(-(k + 2) // LEAF) * LEAF
    return Coarse(tiles, boxes, x, exact, *(aligned((each, LANES), np.int32) for each in slots))


@primitive
def _coarsen(tiles: Memory, tree: Tree, problem: Value, tail: Value, coarse: Coarse) -> Real:
    """Copy a problem, centred on one of its points if keys have a tail. Returns the scale."""
    (leaves, d, _), nodes, zero = coarse.tiles.shape, coarse.boxes.shape[0], tiles.full(0)
    tiles = tiles.by(LEAF) + problem * leaves * d * LEAF
    boxes = tree.boxes.by(LEAF) + problem * tree.boxes.shape[1] * d * LEAF

    def centre(j: Value) -> Value:
        return (~tail.equals(0)).where(tiles.scalar((leaves.over(2) * d + j) * LEAF), 0)

    def widen(j: Value, state: list[Value]) -> list[Value]:
        low, high = extent(lambda node: boxes[node * d + j], nodes, zero)
        return [state[0].max(centre(j) - low).max(high - centre(j))]

    [reach] = fold(d, [zero.lane(0)], widen)
    scale = (~tail.equals(0)).where(reach.like(_REACH).over(reach).min(reach.largest()), 1)

    def shrink(source: Memory, target: Memory, j: Value, i: Value) -> None:
        target[i * d + j] = target.full(0).converted((source[i * d + j] - centre(j)) * scale)

    def column(j: Value) -> None:
        repeat(leaves, partial(shrink, tiles, coarse.tiles.by(LEAF), j))
        repeat(nodes, partial(shrink, boxes, coarse.boxes.by(LEAF), j))

    repeat(d, column)
    return scale


def _slots(keys: Memory, first: Value | int, count: int) -> list[Memory]:
    return [keys.by(LANES) + first * LANES + slot * LANES for slot in range(count)]


def _measure(coarse: Coarse, leaf: Value, tail: Value, found: Memory, tree: Tree) -> None:
    """Write the keys of a leaf's points."""
    x = coarse.x.by(LANES)

    def step(run: Value) -> None:
        points = coarse.tiles + (leaf * tree.columns * LEAF + run * 8)
        gaps = reduced(
            tree.columns,
            tree.max_norm,
            [x.full(0)] * 8,
            lambda j: [x[j] - (points + j * LEAF).scalar(i) for i in range(8)],
        )

        def store(plain: bool) -> None:
            places = found.full(leaf * LEAF + run * 8)
            for i, gap in enumerate(gaps):
                key = gap.bits() if plain else gap.bits() & ~found.full(tail) | places + i
                (found + run * 8 * LANES)[i] = key

        either(tail.equals(0), store)

    repeat(leaf.like(LEAF // 8), step)


def _deal(coarse: Coarse, k: Value) -> Value:
    """Give each group its share of the ``found`` keys. Returns a generous guess of the k-th least."""
    zero, groups = coarse.x.by(LANES).full(0), coarse.kept.shape[0].over(_KEPT)
    telling = (k + k.over(4)).over(groups)  # the groups' keys of this rank lie around the guess

    def step(group: Value, state: list[Value]) -> list[Value]:
        new = ordered([coarse.found.by(LANES)[group + groups * i] for i in range(_DEALT)])
        kept = _slots(coarse.kept, group * _KEPT, _KEPT)
        keys = [slot[0] for slot in kept]
        keys[-_DEALT:] = map(Value.min, keys[-_DEALT:], reversed(new))
        exchange(kept, bitonic(range(_KEPT)), keys.__getitem__)
        return [state[0] + zero.from_bits(kept[0][telling])]

    return fold(groups, [zero], step)[0].over(zero.converted(zero.bits().like(groups)))


def _visit_leaves(tree: Tree, coarse: Coarse, home: Value, k: Value, tail: Value) -> Value:
    """Fill the groups, from the queries' leaf outwards. Returns the key below which no leaf was skipped."""
    x, found, kept = coarse.x.by(LANES), coarse.found.by(LANES), coarse.kept.by(LANES)
    leaves, room, none = coarse.tiles.shape[0], found.shape[0], found.full(_NO_KEY)

    def consider(guess: Value, _: Value, turn: Value, used: Value, skipped: Value) -> list[Value]:
        leaf = home ^ turn

        def gaps(j: Value) -> list[Value]:
            edges = coarse.boxes + (leaf.over(FAN) * tree.columns * LEAF + (leaf & FAN - 1) + j * LEAF)
            return [outside(x[j], *(x.full(edges.scalar(side)) for side in (0, FAN)))]

        def judge() -> list[Value]:
            [gap] = reduced(tree.columns, tree.max_norm, [x.full(0)], gaps)
            near = ~(gap < guess).mask().equals(0)
            when(near, lambda: specialised(tree, partial(_measure, coarse, leaf, tail, found + used * LANES)))
            return [near.where(used + LEAF, used), near.where(skipped, skipped.min(gap.bits()))]

        filled, skipped = either(leaf < leaves, lambda there: judge() if there else [used, skipped])
        last = (leaves <= turn + 1) & (turn & turn + 1).equals(0)
        return [last | filled.equals(room), last, turn + 1, filled, skipped]

    def batch(turn: Value, guess: Value, skipped: Value) -> list[Value]:
        last, turn, used, skipped = until([turn < 0, turn, turn.like(0), skipped], partial(consider, guess))

        def deal() -> list[Value]:
            when(used < room, lambda: repeat(room - used, lambda slot: found.__setitem__(used + slot, none)))
            return [_deal(coarse, k)]

        return [last, turn, *either(used.equals(0), lambda empty: [guess] if empty else deal()), skipped]

    repeat(kept.shape[0], lambda slot: kept.__setitem__(slot, none))
    return until([k.like(0), x.full(math.inf), none], batch)[2]


def _merge_groups(coarse: Coarse, horizon: Value) -> Value:
    """Fill ``ranked``. Returns ``horizon``, lowered to the least key that a group may have lost."""
    blocks, ranked = coarse.ranked.shape[0].over(LEAF), coarse.ranked.by(LANES)
    halves = [pair for first in (0, LEAF // 2) for pair in merging(range(first, first + LEAF // 2))]

    def step(number: Value, state: list[Value]) -> list[Value]:
        added = _slots(coarse.kept, number * LEAF, LEAF)
        lost = reduce(Value.min, (slot[0] for slot in added[_KEPT - 1 :: _KEPT]), state[0])
        exchange(added, [*halves, *merging(range(LEAF))])

        def merge(block: Value) -> None:
            exchange(_slots(ranked, block * LEAF, LEAF) + added, merging(range(2 * LEAF)))

        def end(fresh: bool) -> None:
            last = _slots(ranked, before * LEAF, LEAF)
            if fresh:
                repeat(number.like(LEAF), lambda slot: last[0].__setitem__(slot, added[0][slot]))
            else:
                exchange(last, bitonic(range(LEAF)), lambda slot: last[slot][0].min(added[-1 - slot][0]))

        before = number.min(blocks - 1)
        when(~before.equals(0), lambda: repeat(before, merge))
        either(number < blocks, end)
        return [lost]

    return fold(coarse.kept.shape[0].over(LEAF), [horizon], step)[0]


@primitive
def _search_lanes(
    tree: Tree,
    coarse: Coarse,
    scale: Value,
    tail: Value,
    problem: Value,
    first: Value,
    span: Span,
    verified: Memory,
) -> Value:
    """Answer the queries from ``first`` on, repeating the last. Returns how many are verified."""
    ranks, start, stop, places, distances, indices = span
    origin, end = start - problem * tree.size, (stop - problem * tree.size).min(tree.size)
    d, width, leaves = tree.columns, ranks.shape[0], coarse.tiles.shape[0]
    tiles, order = tree.tiles + problem * leaves * d * LEAF, tree.order + problem * leaves * LEAF
    x, exact, ranked = coarse.x.by(LANES), coarse.exact.by(LANES), coarse.ranked.by(LANES)
    queries, in_place = [(first + lane).min(end - 1) for lane in range(LANES)], places.shape[0].equals(0)
    rows = [problem * tree.size + order.integer(at) for at in queries]
    targets = [in_place.where(row, at - origin) for at, row in zip(queries, rows, strict=True)]

    def column(points: Memory, spots: list[Value], j: Value) -> Value:
        return (points + j * LEAF).gather([(at & -LEAF) * d + (at & LEAF - 1) for at in spots])

    def fetch(j: Value) -> None:
        x[j], exact[j] = column(coarse.tiles, queries, j), column(tiles, queries, j)

    repeat(d, fetch)
    for target in targets:
        prefetch(distances, indices, target)
    k = ranks.scalar(width - 1)
    horizon = _merge_groups(coarse, _visit_leaves(tree, coarse, first.over(LEAF), k, tail))

    def report(i: Value, found: Value) -> None:
        for lane, target in enumerate(targets):
            distances.put(target * width + i, found.lane(lane))

    def read_off() -> list[Value]:
        def step(i: Value) -> None:
            found = distance(x.full(0).from_bits(ranked[ranks.scalar(i)]), tree.max_norm)
            report(i, found)

        if distances.element == x.element:
            repeat(width, step)
        return [(ranked[k] <= horizon).mask()]

    # Rounding moves each point by a unit of its norm, and each sum by a unit a term. Squares may underflow.
    zero, tails, columns = x.full(0), ranked.full(tail), x.full(0).converted(ranked.full(d))
    floor = (
        zero.converted(exact.full((scale.tiny().sqrt() * scale).max(scale.like(_UNDERFLOW)))) * columns.sqrt()
    )
    fixed = (
        distance(reduced(d, tree.max_norm, [zero], lambda j: [x[j]])[0], tree.max_norm) * (3 * ROUNDOFF)
        + floor
    )

    def verify(i: Value, state: list[Value]) -> list[Value]:
        rank = ranks.scalar(i)
        others = [ranked.integer(rank * LANES + lane) & tail for lane in range(LANES)]
        [found] = reduced(d, tree.max_norm, [exact.full(0)], lambda j: [column(tiles, others, j) - exact[j]])
        found = distance(found, tree.max_norm)

        def name() -> None:
            for target, other in zip(targets, others, strict=True):
                indices.put(target * width + i, order.scalar(other))

        report(i, found)
        when(~indices.shape[0].equals(0), name)
        scaled = zero.converted(found * scale)
        error = fixed + scaled * (columns + 8) * (2 * ROUNDOFF)
        ends = [(scaled - error).max(zero), scaled + error]
        low, high = either(tree.max_norm, lambda largest: [end if largest else end * end for end in ends])
        below, above = ranked[rank - 1] | tails, ranked[rank + 1].min(horizon) & ~tails
        return [state[0] & ((zero.from_bits(below) < low) & (high < zero.from_bits(above))).mask()]

    [sure] = either(tail.equals(0), lambda plain: read_off() if plain else fold(width, [d.like(-1)], verify))
    for lane, (at, row) in enumerate(zip(queries, rows, strict=True)):
        verified.put(at - origin, sure >> lane & 1)
        when(~in_place, partial(places.put, at - origin, row))
    return sure.ones()


@kernel
def nearest(tree: Tree, span: Span, verified: np.ndarray, coarse: Coarse) -> None:
    """Answer a span, and mark the queries that are ``verified``."""
    size, tail = tree.size, LEAF - 1
    while tail < size - 1:
        tail += tail + 1
    if tree.tiles.itemsize == 4 and not len(span.indices):
        tail = 0
    for problem in range(span.start // size, (span.stop - 1) // size + 1):
        done, scale = 0, _coarsen(tree.tiles, tree, problem, tail, coarse)
        begin, end = max(span.start - problem * size, 0), min(span.stop - problem * size, size)
        for first in range(begin, end, LANES):
            done += _search_lanes(tree, coarse, scale, tail, problem, first, span, verified)
        if 2 * done < end - begin:
            return  # the data are full of ties
