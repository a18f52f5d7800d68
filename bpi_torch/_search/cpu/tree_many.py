"""The kernel that finds many neighbours in a k-d tree. Each query walks alone, from its own leaf upwards."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from . import sorting
from .emit import either, fold, primitive, repeat, until, when
from .jit import kernel
from .ranking import keep, least_of
from .results import Span, prefetch
from .simd import Memory, Value
from .sorting import LANES, Lists, report, sort, value_at
from .threads import aligned
from .tree_build import FAN, FAN_BITS, LEAF, Tree
from .tree_measure import Queries, fetch, nearest_child, specialised, to_children, to_leaf

_NO_PLACE = 2**62


class Walk(NamedTuple):
    """A task's scratch space."""

    x: Any  # (d,): the query
    gaps: Any  # (levels, FAN): to the children of each level's open node
    path: Any  # (levels, 2): that node and, as bits, the children that are left


def scratch(tree: Tree, k: int) -> tuple[Walk, Lists]:
    real, levels = tree.tiles.dtype, len(tree.levels)
    walk = Walk(
        np.empty(tree.tiles.shape[2], real), aligned((levels, FAN), real), np.empty((levels, 2), np.int64)
    )
    return walk, sorting.lists(min(2 * k + FAN * LEAF, tree.size + LEAF), real)


def _take(tree: Tree, queries: Queries, problem: Value, at: Value, walk: Walk, span: Span) -> list[Value]:
    """Fetch a query. Returns the row for its results, and its leaf."""
    row, home = fetch(tree, queries, problem, at, walk.x)
    in_place, place = span.places.shape[0].equals(0), problem * queries.count + at - span.start
    when(in_place, lambda: prefetch(span.distances, span.indices, row))
    when(~in_place, lambda: span.places.put(place, row))
    return [in_place.where(row, place), home]


def _append(
    tree: Tree,
    walk: Walk,
    first: Value,
    leaves: Value,
    hidden: Value,
    bound: Value,
    values: Memory,
    names: Memory,
    size: Value,
) -> Value:
    """List the points under the bound in some leaves from ``first`` on, given as bits. Returns the new size.

    ``hidden`` is a place in the tiles that is left out. Nothing branches on the distances, so leaves overlap.
    """

    def step(tree: Tree, left: Value, size: Value) -> list[Value]:
        leaf = first + left.lowest_bit()
        found = to_leaf(tree, walk.x, leaf)
        bits = (found < bound).mask() & ~(leaf.like(1) << (hidden ^ leaf * LEAF).min(leaf.like(LEAF)))

        def store() -> None:
            values.compress(size, found, bits)
            when(~names.shape[0].equals(0), lambda: names.compress(size, tree.order.by(LEAF)[leaf], bits))

        store() if isinstance(tree.columns, int) else when(~bits.equals(0), store)
        return [(left & left - 1).equals(0), left & left - 1, size + bits.ones()]

    return specialised(tree, lambda tree: until([leaves, size], partial(step, tree)))[1]


def _open(tree: Tree, walk: Walk, problem: Value, level: Value, node: Value, children: Value) -> None:
    number = problem * tree.boxes.shape[1] + tree.levels.scalar(level) + node
    walk.gaps.by(FAN)[level] = to_children(tree, walk.x, number)[0]
    walk.path.put(level * 2, node)
    walk.path.put(level * 2 + 1, children)


def _walk(
    tree: Tree,
    walk: Walk,
    problem: Value,
    home: Value,
    hidden: Value,
    k: Value,
    bound: Value,
    values: Memory,
    names: Memory,
) -> list[Value]:
    """List the k nearest points under ``bound``, and perhaps more, without the ``hidden`` place.

    Returns the size of the list, and how many points and box edges were read.
    """
    path, levels, first, one = walk.path, tree.levels.shape[0], problem * tree.tiles.shape[1], k.like(1)

    def open_ancestor(level: Value) -> None:
        child = home >> level * FAN_BITS
        _open(tree, walk, problem, level, child.over(FAN), ~(level.min(one) << (child & FAN - 1)))

    def shortened(size: Value) -> list[Value]:
        most = k + k.over(4)
        limit = least_of(values, size, k, most)
        return [keep(values, names, size, limit, k, most), limit, one.equals(1)]

    def step(level: Value, read: Value, size: Value, bound: Value, loose: Value) -> list[Value]:
        node, gaps = path.scalar(level * 2), walk.gaps.by(FAN)[level]
        left = path.scalar(level * 2 + 1) & (gaps < bound).mask()

        def choose(nearest_first: Value, otherwise: Value) -> Value:
            """Taking the nearest child first costs time, and pays only where it tightens the bound."""
            [chosen] = either(
                nearest_first, lambda yes: [one << nearest_child(gaps, left) if yes else otherwise]
            )
            path.put(level * 2 + 1, left ^ chosen)
            return chosen

        def visit(leaves: bool) -> list[Value]:
            if not leaves:
                child = choose(loose, left & ~(left - 1)).lowest_bit()
                _open(tree, walk, problem, level - 1, node * FAN + child, one.like(-1))
                return [level - 1, read + 2 * FAN, size, bound, loose]
            chosen = choose(bound.equals(math.inf), left)
            grown = _append(tree, walk, first + node * FAN, chosen, hidden, bound, values, names, size)
            listed = either(k * 2 < grown, lambda long: shortened(grown) if long else [grown, bound, loose])
            return [one.like(left.equals(chosen)), read + chosen.ones() * LEAF, *listed]

        state = either(
            left.equals(0),
            lambda done: [level + 1, read, size, bound, loose] if done else either(level.equals(0), visit),
        )
        return [levels <= state[0], *state]

    repeat(levels, open_ancestor)
    _, read, size, *_ = until([k.like(0), levels * (2 * FAN), k.like(0), bound, bound.equals(math.inf)], step)
    return [size, read]


def _next_bound(lists: Lists, lanes: Value, k: Value) -> Value:
    """A guess for the next queries: the largest ball of the last ones, grown to hold a fifth more points."""

    def step(lane: Value, state: list[Value]) -> list[Value]:
        last, earlier = (value_at(lists, slot - 1, lane) for slot in (k, k - k.over(6)))
        return [state[0].max(last), state[1] + last, state[2] + earlier]

    largest, outer, inner = fold(lanes, [lists.values.full(0).lane(0)] * 3, step)
    guess = largest * (outer.over(inner) + 0.001)
    return (guess < math.inf).where(guess, math.inf)  # 0 / 0 too


@primitive
def _search_span(
    tree: Tree, queries: Queries, span: Span, verified: Memory, walk: Walk, lists: Lists
) -> Value:
    ranks, start, stop, _, distances, indices = span
    k, unbounded = ranks.scalar(ranks.shape[0] - 1), lists.values.full(math.inf).lane(0)
    zero = k.like(0)

    def search(problem: Value, at: Value, lane: Value, guess: Value, total: Value) -> list[Value]:
        values, names = (array + lane * array.shape[1] for array in (lists.values, lists.names))
        names = names.shaped(indices.shape[0])
        target, home = _take(tree, queries, problem, at, walk, span)
        hidden = queries.own().where(problem * tree.order.shape[1] + at, _NO_PLACE)

        def attempt(bound: Value, total: Value) -> list[Value]:
            """If the guess was too small, the next has no bound."""
            size, read = _walk(tree, walk, problem, home, hidden, k, bound, values, names)
            lists.sizes.put(lane, size)
            return [(k <= size) | bound.equals(math.inf), unbounded, total + read]

        lists.targets.put(lane, target)
        return [lane + 1, until([guess, total], attempt)[1]]

    def finish(lanes: Value) -> list[Value]:
        sort(lists, lanes, k)
        report(lists, lanes, ranks, tree.max_norm, distances, indices)
        return [zero, _next_bound(lists, lanes, k)]

    def step(place: Value, state: list[Value]) -> list[Value]:
        problem, at, lane, guess, total = state
        [skip] = either(verified.shape[0].equals(0), lambda none: [zero if none else verified.integer(place)])
        lanes, total = either(skip.equals(0), lambda open_: search(*state) if open_ else [lane, total])
        last = (at + 1).equals(queries.count)
        due = lanes.equals(LANES) | ((zero < lanes) & (last | (start + place + 1).equals(stop)))
        lane, guess = either(due, lambda now: finish(lanes) if now else [lanes, guess])
        return [problem + last, last.where(zero, at + 1), lane, last.where(unbounded, guess), total]

    problem = start.over(queries.count)
    return fold(stop - start, [problem, start - problem * queries.count, zero, unbounded, zero], step)[-1]


@kernel
def nearest(tree: Tree, queries: Queries, span: Span, verified: np.ndarray, walk: Walk, lists: Lists) -> int:
    """Answer a span, but for any ``verified`` queries. Returns how much was read."""
    return _search_span(tree, queries, span, verified, walk, lists) if span.start < span.stop else 0
