"""The least keys of ``LANES`` queries that share the lanes of a vector and visit a tree's leaves together.

A *key* is the bits of a float32 reduced distance, whose ``tail`` may give way to the candidate's place in the
tiles. Candidates are dealt out to *groups*, each of which keeps its least few by a sorting network that fits
the registers. A group expects three of the k nearest, so it seldom loses one, and the groups are merged once,
at the end. The *horizon* is the least key that may have been lost, or skipped on a guess.
"""

from __future__ import annotations

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .emit import either, fold, repeat, until, when
from .metric import reduced
from .networks import bitonic, exchange, merging, ordered
from .simd import Memory, Value
from .sorting import LANES
from .threads import aligned
from .tree_build import FAN, LEAF, Tree
from .tree_measure import outside, specialised

_NO_KEY = 0x7F800000  # the bits of infinity
_KEPT, _DEALT, _EXPECTED = 8, 4, 3  # keys that a group holds, takes at a time, and has among the k least


class Groups(NamedTuple):
    """One problem in float32, and the queries in the lanes."""

    tiles: Any
    boxes: Any
    x: Any  # (d, LANES)
    found: Any  # (_DEALT * groups, LANES): their keys to the points of some leaves
    kept: Any  # (_KEPT * groups, LANES): the least keys of each group
    ranked: Any  # (slots, LANES): the least of all, in blocks of LEAF slots


def groups_for(tree: Tree, keys: int, k: int) -> Groups:
    """Room for ranking so many ``keys``, in a search for k neighbours."""
    dealt = -(-k * _DEALT // (_EXPECTED * LEAF)) * LEAF
    shapes = tree.tiles.shape[1:], tree.boxes.shape[1:], (tree.columns, LANES)
    slots = dealt, dealt * _KEPT // _DEALT, -(-keys // LEAF) * LEAF
    return Groups(
        *(aligned(shape, np.float32) for shape in shapes),
        *(aligned((count, LANES), np.int32) for count in slots),
    )


def rank(tree: Tree, groups: Groups, queries: list[Value], k: Value, tail: Value) -> Value:
    """Fill ``ranked`` for the points at these places of one leaf, without themselves. Returns the horizon."""
    return _merge(groups, _visit_leaves(tree, groups, queries, k, tail))


def _slots(keys: Memory, first: Value | int, count: int) -> list[Memory]:
    return [keys.by(LANES) + first * LANES + slot * LANES for slot in range(count)]


def _measure(groups: Groups, leaf: Value, tail: Value, found: Memory, tree: Tree) -> None:
    x = groups.x.by(LANES)

    def step(run: Value) -> None:
        points = groups.tiles + (leaf * tree.columns * LEAF + run * 8)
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


def _deal(groups: Groups, k: Value) -> Value:
    """Give each group its share of the ``found`` keys. Returns a generous guess of the k-th least."""
    zero, count = groups.x.by(LANES).full(0), groups.kept.shape[0].over(_KEPT)
    telling = (k + k.over(4)).over(count)  # the groups' keys of this rank lie around the guess

    def step(group: Value, state: list[Value]) -> list[Value]:
        new = ordered([groups.found.by(LANES)[group + count * i] for i in range(_DEALT)])
        kept = _slots(groups.kept, group * _KEPT, _KEPT)
        keys = [slot[0] for slot in kept]
        keys[-_DEALT:] = map(Value.min, keys[-_DEALT:], reversed(new))
        exchange(kept, bitonic(range(_KEPT)), keys.__getitem__)
        return [state[0] + zero.from_bits(kept[0][telling])]

    return fold(count, [zero], step)[0].over(zero.converted(zero.bits().like(count)))


def _visit_leaves(tree: Tree, groups: Groups, queries: list[Value], k: Value, tail: Value) -> Value:
    """Fill the groups, from the queries' leaf outwards. Returns the least gap to a box that was skipped."""
    x, found, kept = groups.x.by(LANES), groups.found.by(LANES), groups.kept.by(LANES)
    leaves, room, none = groups.tiles.shape[0], found.shape[0], found.full(_NO_KEY)
    home = queries[0].over(LEAF)
    [turns] = until([k.like(1)], lambda power: [leaves <= power * 2, power * 2])

    def hide() -> None:
        for lane, at in enumerate(queries):
            found.put((at & LEAF - 1) * LANES + lane, none.lane(0))

    def consider(guess: Value, turn: Value, used: Value, skipped: Value) -> list[Value]:
        leaf = home ^ turn
        edges = groups.boxes + (leaf.over(FAN) * tree.columns * LEAF + (leaf & FAN - 1))

        def gaps(j: Value) -> list[Value]:
            return [outside(x[j], *(x.full(edges.scalar(j * LEAF + side)) for side in (0, FAN)))]

        def measure() -> None:
            specialised(tree, partial(_measure, groups, leaf, tail, found + used * LANES))
            when(turn.equals(0), hide)

        def judge() -> list[Value]:
            [gap] = reduced(tree.columns, tree.max_norm, [x.full(0)], gaps)
            near = ~(gap < guess).mask().equals(0)
            when(near, measure)
            return [near.where(used + LEAF, used), near.where(skipped, skipped.min(gap.bits()))]

        filled, least = either(leaf < leaves, lambda there: judge() if there else [used, skipped])
        return [(turns <= turn + 1) | filled.equals(room), turn + 1, filled, least]

    def batch(turn: Value, guess: Value, skipped: Value) -> list[Value]:
        turn, used, skipped = until([turn, k.like(0), skipped], partial(consider, guess))

        def deal() -> list[Value]:
            when(used < room, lambda: repeat(room - used, lambda slot: found.__setitem__(used + slot, none)))
            return [_deal(groups, k)]

        [better] = either(used.equals(0), lambda empty: [guess] if empty else deal())
        return [turns <= turn, turn, better, skipped]

    repeat(kept.shape[0], lambda slot: kept.__setitem__(slot, none))
    return until([k.like(0), x.full(math.inf), none], batch)[2]


def _merge(groups: Groups, horizon: Value) -> Value:
    """Fill ``ranked``. Eight groups at a time give the lesser half of their keys."""
    ranked, blocks = groups.ranked.by(LANES), groups.ranked.shape[0].over(LEAF)
    halves = [pair for first in (0, LEAF // 2) for pair in merging(range(first, first + LEAF // 2))]

    def sort_block(number: Value, state: list[Value]) -> list[Value]:
        block = _slots(groups.kept, number * LEAF, LEAF)
        lost = reduce(Value.min, (slot[0] for slot in block[_KEPT - 1 :: _KEPT]), state[0])
        exchange(block, [*halves, *merging(range(LEAF))])
        return [lost]

    def keep_lesser(block: list[Memory], other: list[Memory]) -> None:
        exchange(block, bitonic(range(LEAF)), lambda slot: block[slot][0].min(other[-1 - slot][0]))

    def add_pair(number: Value, state: list[Value]) -> list[Value]:
        added, other = (_slots(groups.kept, (number * 2 + i) * LEAF, LEAF) for i in range(2))
        keep_lesser(added, other)
        lost, before = state[0].min(added[-1][0]), number.min(blocks - 1)
        last = _slots(ranked, before * LEAF, LEAF)

        def merge(block: Value) -> None:
            exchange(_slots(ranked, block * LEAF, LEAF) + added, merging(range(2 * LEAF)))

        def copy() -> None:
            repeat(number.like(LEAF), lambda slot: last[0].__setitem__(slot, added[0][slot]))

        when(~before.equals(0), lambda: repeat(before, merge))
        either(number < blocks, lambda fresh: copy() if fresh else keep_lesser(last, added))
        return [lost]

    count = groups.kept.shape[0].over(LEAF)
    return fold(count.over(2), fold(count, [horizon], sort_block), add_pair)[0]
