"""The kernel for many neighbours in a batch of small self-searches, by the keys of :mod:`.tree_groups`.

Where float32 distances are all that is wanted, the keys are the answer. Otherwise they come from a *coarse*
copy of the problem, centred, scaled and rounded to float32. The candidate at each wanted rank is then
measured exactly, and stands if the keys on either side are farther off than rounding can explain. Queries
whose answer is not certain are left to :mod:`.tree_many`.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .emit import Real, either, fold, primitive, repeat, when
from .jit import emitted
from .metric import ROUNDOFF, distance, reduced
from .results import Span, prefetch
from .select import extent
from .simd import Memory, Value
from .sorting import LANES
from .threads import aligned
from .tree_build import LEAF, Tree
from .tree_groups import Groups, groups_for, rank

_LEAST_ROWS = 2**14  # of the whole batch: fewer do not repay the compilation
_MOST_ROWS, _MOST_K = 2**11, 128  # of a problem: beyond these, each query is quicker alone
_REACH = 2.0**40  # of the coarse coordinates: their squares fit float32, with most room for small ones
_UNDERFLOW = 2.0**-60


def pays(tree: Tree, k: int) -> bool:
    return len(tree.tiles) * tree.size >= _LEAST_ROWS and tree.size <= _MOST_ROWS and k <= _MOST_K


def search(tree: Tree, span: Span) -> np.ndarray:
    """Answer a span, and return which of its queries are verified."""
    verified, k = np.zeros(span.stop - span.start, np.bool_), int(span.ranks[-1])
    plain = tree.tiles.itemsize == 4 and not len(span.indices)
    tail = 0 if plain else (1 << max(LEAF - 1, tree.size - 1).bit_length()) - 1
    exact = aligned((tree.columns, LANES), tree.tiles.dtype)
    nearest(tree, span, tail, verified, groups_for(tree, k + bool(tail), k), exact)
    return verified


@primitive
def _coarsen(tiles: Memory, tree: Tree, problem: Value, tail: Value, groups: Groups) -> Real:
    """Copy a problem, centred on one of its points if keys have a tail. Returns the scale."""
    (leaves, d, _), nodes, zero = groups.tiles.shape, groups.boxes.shape[0], tiles.full(0)
    tiles = tiles.by(LEAF) + problem * leaves * d * LEAF
    boxes = tree.boxes.by(LEAF) + problem * nodes * d * LEAF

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
        repeat(leaves, partial(shrink, tiles, groups.tiles.by(LEAF), j))
        repeat(nodes, partial(shrink, boxes, groups.boxes.by(LEAF), j))

    repeat(d, column)
    return scale


@primitive
def _search_lanes(
    tree: Tree,
    groups: Groups,
    exact: Memory,
    scale: Value,
    tail: Value,
    problem: Value,
    first: Value,
    last: Value,
    span: Span,
    verified: Memory,
) -> Value:
    """Answer the queries from ``first`` to ``last``, which share a leaf. Returns how many are verified."""
    ranks, start, _, places, distances, indices = span
    origin, d, width, leaves = (
        start - problem * tree.size,
        tree.columns,
        ranks.shape[0],
        groups.tiles.shape[0],
    )
    tiles, order = tree.tiles + problem * leaves * d * LEAF, tree.order + problem * leaves * LEAF
    x, exact, ranked = groups.x.by(LANES), exact.by(LANES), groups.ranked.by(LANES)
    queries, in_place = [(first + lane).min(last) for lane in range(LANES)], places.shape[0].equals(0)
    rows = [problem * tree.size + order.integer(at) for at in queries]
    targets = [in_place.where(row, at - origin) for at, row in zip(queries, rows, strict=True)]

    def column(points: Memory, spots: list[Value], j: Value) -> Value:
        return (points + j * LEAF).gather([(at & -LEAF) * d + (at & LEAF - 1) for at in spots])

    def fetch(j: Value) -> None:
        x[j], exact[j] = column(groups.tiles, queries, j), column(tiles, queries, j)

    repeat(d, fetch)
    for target in targets:
        prefetch(distances, indices, target)
    k, zero = ranks.scalar(width - 1), x.full(0)
    horizon = rank(tree, groups, queries, k, tail)

    def report(i: Value, found: Value) -> None:
        for lane, target in enumerate(targets):
            distances.put(target * width + i, found.lane(lane))

    def read_off() -> list[Value]:
        def step(i: Value) -> None:
            report(i, distance(zero.from_bits(ranked[ranks.scalar(i) - 1]), tree.max_norm))

        if distances.element == x.element:
            repeat(width, step)
        return [(ranked[k - 1] <= horizon).mask()]

    # Rounding moves each point by a unit of its norm, and each sum by a unit a term. Squares may underflow.
    tails, columns = ranked.full(tail), zero.converted(ranked.full(d))
    floor = (
        zero.converted(exact.full((scale.tiny().sqrt() * scale).max(scale.like(_UNDERFLOW)))) * columns.sqrt()
    )
    fixed = (
        distance(reduced(d, tree.max_norm, [zero], lambda j: [x[j]])[0], tree.max_norm) * (3 * ROUNDOFF)
        + floor
    )

    def verify(i: Value, state: list[Value]) -> list[Value]:
        at = ranks.scalar(i) - 1
        others = [ranked.integer(at * LANES + lane) & tail for lane in range(LANES)]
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
        below = at.equals(0).where(zero - 1, zero.from_bits(ranked[(at - 1).max(at.like(0))] | tails))
        above = zero.from_bits(ranked[at + 1].min(horizon) & ~tails)
        return [state[0] & ((below < low) & (high < above)).mask()]

    [sure] = either(tail.equals(0), lambda plain: read_off() if plain else fold(width, [d.like(-1)], verify))
    for lane, (at, row) in enumerate(zip(queries, rows, strict=True)):
        verified.put(at - origin, sure >> lane & 1)
        when(~in_place, partial(places.put, at - origin, row))
    return sure.ones()


@emitted
def nearest(
    tree: Tree, span: Span, tail: int, verified: np.ndarray, groups: Groups, exact: np.ndarray
) -> None:
    size = tree.size
    for problem in range(span.start // size, (span.stop - 1) // size + 1):
        done, scale = 0, _coarsen(tree.tiles, tree, problem, tail, groups)
        begin, end = max(span.start - problem * size, 0), min(span.stop - problem * size, size)
        for run in range(begin & -LANES, end, LANES):
            first, last = max(run, begin), min(run + LANES, end) - 1
            done += _search_lanes(tree, groups, exact, scale, tail, problem, first, last, span, verified)
        if 2 * done < end - begin:
            return  # the data are full of ties
