"""The kernel that finds up to ``MOST`` neighbours in a k-d tree, a packet of queries at a time.

Each query first meets its own leaf, for a bound. The packet then climbs from the parent of those leaves.
A query's neighbours stay in order, in one vector of ``FEW`` or in a *long* row of several.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from .emit import either, fold, primitive, repeat, until, when
from .jit import emitted
from .metric import reduced
from .networks import Pairs, bitonic, sorting
from .ranking import FEW
from .results import Span, prefetch
from .simd import VECTOR_BYTES, Memory, Value
from .threads import aligned
from .tree_build import FAN, LEAF, Tree
from .tree_measure import Queries, specialised, to_children, to_leaf
from .tree_packet import Packet, ancestor, gather, traverse

MOST = 128

_READS_A_NEIGHBOUR = 48
_SLOT, _QUERY = 32, 48  # a hit holds a bit for each candidate, then from these bits on its slot and its query

Candidate = tuple[Value, Value]
"""A reduced distance, and its point's place."""


class Nearest(NamedTuple):
    """What the queries of a packet have found. A *hit* is a query with candidates in the leaf it just met."""

    values: Any  # (queries, k rounded up to FEW): ascending reduced distances
    places: Any  # of the same shape: their places in their problem's tiles, as the bits of a float
    hits: Any  # (queries,)
    found: Any  # (queries, LEAF): the reduced distances of each hit's slot
    lanes: Any  # (d, lanes): a run of queries, column by column
    read: Any  # (1,): a count of points and box edges


def pays(k: int, read: float) -> bool:
    """Whether queries that read so much should walk together, which reads faster but ranks slower."""
    return k <= FEW or (k <= MOST and read > _READS_A_NEIGHBOUR * k)


def scratch(packet: Packet, k: int = FEW) -> Nearest:
    (size, d), real = packet.x.shape, packet.x.dtype
    lanes = VECTOR_BYTES // real.itemsize
    size += lanes
    (values, places), hits = aligned((2, size, -(-k // FEW) * FEW), real), np.empty(size, np.int64)
    return Nearest(
        values, places, hits, aligned((size, LEAF), real), aligned((d, lanes), real), np.zeros(1, np.int64)
    )


def _variants(k: Value, named: Value, body: Callable[[int, bool], None]) -> None:
    """Emit ``body(neighbours to keep, whether with their places)``."""
    either(k <= FEW // 2, lambda half: either(named, lambda with_places: body(FEW >> half, with_places)))


def _select(best: Nearest, first: Value, leaf: Value, width: int, named: bool) -> None:
    """Start a run of queries with the nearest of a leaf. ``found`` has one query in each lane."""

    def lesser(a: Candidate, b: Candidate) -> Candidate:
        return b[0].min(a[0]), (b[0] < a[0]).where(b[1], a[1])

    def in_order(block: list[Candidate], pairs: Pairs) -> list[Candidate]:
        for i, j in pairs:
            a, b = block[i], block[j]
            block[i], block[j] = lesser(a, b), (a[0].max(b[0]), (b[0] < a[0]).where(a[1], b[1]))
        return block

    def run(number: Value) -> list[Candidate]:
        places = zero.bits().like(leaf * LEAF + number * width)
        block = [(best.found[number * width + i], zero.from_bits(places + i)) for i in range(width)]
        return in_order(block, sorting(range(width)))

    def merge(number: Value, state: list[Value]) -> list[Value]:
        kept = zip(state[::2], state[1::2], strict=True)
        block = in_order(list(map(lesser, kept, reversed(run(number + 1)))), bitonic(range(width)))
        return list(chain(*block))

    zero = best.found.full(0)
    state = fold(leaf.like(LEAF // width - 1), list(chain(*run(leaf.like(0)))), merge)
    for array, vectors in [(best.values, state[::2]), (best.places, state[1::2])][: 1 + named]:
        for lane, (slot, vector) in product(range(zero.lanes), enumerate(vectors)):
            (array + first * FEW).put(lane * FEW + slot, vector.lane(lane))


def _insert(best: Nearest, count: Value, leaf: Value, long: bool, lanes: int, named: bool) -> None:
    """Each round takes one candidate from every hit, so that no insertion waits for the one before."""

    stride = best.values.shape[1] if long else FEW

    def step(i: Value, state: list[Value]) -> list[Value]:
        hit = best.hits.scalar(i)
        at, slot, row = hit.lowest_bit(), hit >> _SLOT & 0xFFFF, (hit >> _QUERY) * stride
        values, places = best.values.by(lanes) + row, best.places.by(lanes) + row
        kept = values[0]
        new = kept.like(best.found.scalar(slot * LEAF + at))
        place = kept.from_bits(kept.bits().like(leaf * LEAF + at))

        def update(at: Value | int, before: Callable[[Memory, float], Value]) -> None:
            kept, lower = (values + at)[0], before(values, -math.inf)
            moved = (new < kept).where((new < lower).where(before(places, 0), place), (places + at)[0])
            (values + at)[0] = lower.max(new).least(kept)
            if named:  # stored last, or LLVM would make it a masked store, which is slow on AMD
                (places + at)[0] = moved

        def later(at: Value) -> list[Value]:
            update(at, lambda array, _: (array + (at - 1))[0])
            return [at.equals(FEW), at - FEW]

        if long:
            until([best.values.shape[1] - FEW], later)
        update(0, lambda array, fill: array[0].shifted(fill))
        best.hits.put(state[0], rest := hit & hit - 1)
        return [state[0] + ~(rest & 2**LEAF - 1).equals(0)]

    def one_round(count: Value) -> list[Value]:
        [left] = fold(count, [count.like(0)], step)
        return [left.equals(0), left]

    until([count], one_round)


def _report(tree: Tree, span: Span, packet: Packet, best: Nearest, size: Value) -> None:
    """Write the packet's results to its ``rows``, in long loops over its queries."""
    ranks, distances, indices, width = span.ranks, span.distances, span.indices, span.ranks.shape[0]

    stride = best.values.shape[1]

    def roots(half: Value) -> None:
        values = best.values.by(FEW // 2) + half * (FEW // 2)
        repeat(size, lambda i: (values + i * stride).__setitem__(0, (values + i * stride)[0].sqrt()))

    def column(number: Value) -> None:
        rank = ranks.scalar(number)

        def write(named: bool, i: Value) -> None:
            source, target = i * stride + rank - 1, packet.rows.scalar(i) * width + number
            distances.put(target, best.values.scalar(source))
            if named:
                indices.put(target, tree.order.scalar(best.places.scalar(source).bits()))

        either(~indices.shape[0].equals(0), lambda named: repeat(size, partial(write, named)))

    when(~tree.max_norm, lambda: repeat((ranks.scalar(width - 1) + (FEW // 2 - 1)).over(FEW // 2), roots))
    repeat(width, column)


@primitive
def _search_packet(
    tree: Tree, queries: Queries, span: Span, start: Value, packet: Packet, best: Nearest
) -> Value:
    """Answer one packet from ``start`` on. Returns its size."""
    ranks, origin, stop, places, distances, indices = span
    problem, size = gather(tree, queries, start, stop, packet, True)
    k, named = ranks.scalar(ranks.shape[0] - 1), ~indices.shape[0].equals(0)
    in_place, first_leaf = places.shape[0].equals(0), problem * tree.tiles.shape[1]
    tree = tree._replace(order=tree.order + first_leaf * LEAF)

    stride = best.values.shape[1]
    long = ~stride.equals(FEW)

    def bound(query: Value) -> Value:
        return best.values.scalar(query * stride + k - 1)

    def begin_run(first: Value) -> list[Value]:
        """Serve a run of queries that have one leaf."""
        home, lanes, found = packet.homes.scalar(first), best.lanes, best.found
        run = [(first + lane).min(size - 1) for lane in range(lanes.lanes)]
        others = (~packet.homes.gather(run).equals(home)).mask() | 1 << lanes.lanes
        count = others.lowest_bit().min(size - first)

        def fetch(j: Value) -> None:
            lanes[j] = (packet.x + j).gather([query * tree.columns for query in run])

        def measure(tree: Tree, part: Value) -> None:
            points = tree.tiles + ((first_leaf + home) * tree.columns * LEAF + part * 4)
            gaps = reduced(
                tree.columns,
                tree.max_norm,
                [lanes.full(0)] * 4,
                lambda j: [lanes[j] - (points + j * LEAF).scalar(i) for i in range(4)],
            )
            for i, gap in enumerate(gaps):
                found[part * 4 + i] = gap

        def hide(lane: Value) -> None:
            itself = start + first + lane - problem * queries.count & LEAF - 1
            found.put(itself * found.lanes + lane, found.full(math.inf).lane(0))

        repeat(tree.columns, fetch)
        specialised(tree, lambda tree: repeat(size.like(LEAF // 4), partial(measure, tree)))
        when(queries.own(), lambda: repeat(count, hide))
        when(
            in_place,
            lambda: repeat(count, lambda i: prefetch(distances, indices, packet.rows.scalar(first + i))),
        )
        _variants(k, named, partial(_select, best, first, home))
        return [size <= first + count, first + count]

    def needs(
        inner: Value, outer: Value, tree: Tree, query: Value, height: Value, node: Value, number: Value
    ) -> list[Value]:
        """Of an ancestor's children, only those in the query's block of ``outer`` but not of ``inner``."""
        gaps = to_children(tree, packet.x + query * tree.columns, number)[0]
        came_from = (ancestor(packet.homes.scalar(query), height - 1) ^ node * FAN).min(node.like(FAN))
        done, due = ((node.like(1) << width) - 1 for width in (inner, outer))
        ring = due << (came_from & node.like(FAN) - outer) & ~(done << (came_from & node.like(0) - inner))
        return [(gaps < bound(query)).mask() & ring, gaps]

    def scan(at_home: Value, leaf: Value, count: Value) -> None:
        def step(tree: Tree, i: Value, state: list[Value]) -> list[Value]:
            query = packet.entries.integer(i) >> FAN
            [slot], found = state, to_leaf(tree, packet.x + query * tree.columns, leaf)
            best.found.by(LEAF)[slot] = found
            best.hits.put(slot, slot << _SLOT | query << _QUERY)
            return [slot + ~(found.folded(Value.min, best.found.lanes) < bound(query)).mask().equals(0)]

        def choose(slot: Value) -> None:
            hit = best.hits.scalar(slot)
            bits = (best.found.by(LEAF)[slot] < bound(hit >> _QUERY)).mask()
            best.hits.put(slot, hit | bits)

        def hide(slot: Value) -> None:
            hit = best.hits.scalar(slot)
            itself = start + (hit >> _QUERY) - problem * queries.count & LEAF - 1
            best.found.put(slot * LEAF + itself, best.found.full(math.inf).lane(0))
            best.hits.put(slot, hit | 1)  # a hit needs a candidate, even if the query is alone in its leaf

        def insert(long: bool) -> None:
            if long:
                either(named, partial(_insert, best, hits, local, True, FEW))
            else:
                _variants(k, named, partial(_insert, best, hits, local, False))

        def merge() -> None:
            when(at_home & queries.own(), lambda: repeat(hits, hide))
            repeat(hits, choose)
            either(long, insert)

        local = leaf - first_leaf
        [hits] = specialised(tree, lambda tree: fold(count, [size.like(0)], partial(step, tree)))
        when(~hits.equals(0), merge)

    def climb(height: Value, inner: Value, outer: Value, read: Value) -> list[Value]:
        """A long row fills from blocks of 1, 2, 4, ... leaves, so that it has a good bound early."""
        root, visits = ancestor(packet.homes.scalar(0), height), partial(scan, inner.equals(0))
        read = read + traverse(
            tree, packet, problem, size, height, root, partial(needs, inner, outer), visits
        )
        up, wider = outer.equals(FAN), (outer * LEAF < k * 4).where(outer * 2, FAN).min(size.like(FAN))
        following = up.where(size.like(1), outer), up.where(outer, wider)
        return [up & height.equals(tree.levels.shape[0]), height + up, *following, read]

    def redirect(i: Value) -> None:
        places.put(start - origin + i, packet.rows.scalar(i))
        packet.rows.put(i, start - origin + i)

    def begin(long: bool) -> list[Value]:
        """Returns the first ``inner`` and ``outer``."""
        if long:
            values = best.values.by(FEW)
            repeat(size * stride.over(FEW), lambda i: values.__setitem__(i, values.full(math.inf)))
            return [size.like(0), size.like(1)]
        until([size.like(0)], begin_run)
        return [size.like(1), size.like(FAN)]

    best.read.put(0, until([size.like(1), *either(long, begin), best.read.scalar(0) + size * LEAF], climb)[3])
    when(~in_place, lambda: repeat(size, redirect))
    _report(tree, span, packet, best, size)
    return size


@emitted
def nearest(tree: Tree, queries: Queries, span: Span, packet: Packet, best: Nearest) -> int:
    """Answer a span. Returns how many points and box edges were read."""
    at, best.read[0] = span.start, 0
    while at < span.stop:
        at += _search_packet(tree, queries, span, at, packet, best)
    return best.read[0]
