"""Scoring a tile of pairs (see :mod:`.panels`), and listing those that are under a bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .emit import either, fold, primitive, repeat, until
from .metric import accumulated
from .panels import PANEL, VECTORS, Side
from .sieve import BLOCK, limit, sift
from .simd import SHORT, VECTOR_BYTES, Memory, Value
from .threads import aligned

# A tile of 3 vectors by _ROWS sums fills the registers: 16 with AVX2, 32 with AVX-512.
_ROWS = VECTOR_BYTES // 8
_FEWER_ROWS = _ROWS if _ROWS > 4 else 3  # differences and products of integers need registers of their own
_COLUMNS = 3072 // PANEL  # of two panels fit the first cache

MIRRORED = 2**16
TALL = 4 * PANEL  # the candidates in a tile of the sieve, and a multiple of its BLOCK of queries


class Rules(NamedTuple):
    """How a search scores its pairs."""

    own: Any
    mirror: Any  # only pairs above the diagonal count, and each serves both of its points
    max_norm: Any
    exact: Any
    unit: Any  # turns reduced distances into scaled ones
    blur: Any  # the most that the sieve's rounding changes a distance, in steps


class Tile(NamedTuple):
    """A task's scratch space. A *hit* is a row of the tile with scores under a bound."""

    scores: Any  # (rows, lanes)
    limits: Any  # (rows,): the candidates' own bounds
    hits: Any  # (2, rows + 1): the lanes as bits, and the row
    pairs: Any  # (rows * lanes,): a row, shifted left by 8, and a lane
    measured: Any  # (rows * lanes,): their scores, if they passed the sieve
    offers: Any  # (room,): such pairs, plus MIRRORED if the row is the query


def tile(rows: int, lanes: int) -> Tile:
    room = 2 * rows * lanes + PANEL
    scores, limits = aligned((rows, lanes), np.float32), np.empty(rows, np.float32)
    hits, pairs = np.empty((2, rows + 1), np.int64), np.empty(rows * lanes, np.int32)
    return Tile(scores, limits, hits, pairs, np.empty(rows * lanes, np.float32), np.empty(room, np.int32))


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
    pairs = [(i, v) for i in range(height) for v in range(VECTORS)]

    def run(number: Value, _: list[Value]) -> list[Value]:
        start = number * _COLUMNS
        count = (d - start).min(d.like(_COLUMNS))

        def part(number: Value, _: list[Value]) -> list[Value]:
            row = number * height
            sums, x, y = tile + row * PANEL, left + start * PANEL, right + (start * PANEL + row)

            def step(j: Value, totals: list[Value]) -> list[Value]:
                vectors, earlier = [(x + j * PANEL)[v] for v in range(VECTORS)], iter(totals)
                scalars = (x.full((y + j * PANEL).scalar(i)) for i in range(height))
                return [add(next(earlier), vector, scalar) for scalar in scalars for vector in vectors]

            def store(last: bool) -> None:
                # All loads come first, since LLVM would repeat them after each store.
                ended = [end(row + i, v, totals[at]) for at, (i, v) in enumerate(pairs)] if last else totals
                for at, value in enumerate(ended):
                    sums[at] = value

            before = either(
                start.equals(0), lambda new: [x.full(0) if new else sums[at] for at in range(len(pairs))]
            )
            totals = fold(count, before, step)
            either(d <= start + _COLUMNS, store)
            return []

        return fold(d.like(PANEL // height), [], part)

    fold((d + (_COLUMNS - 1)).over(_COLUMNS), [], run)


def _of_problem(side: Side, problem: Value) -> Side:
    (_, size, d), (_, count, words, _) = side.points.shape, side.panels.shape
    first = problem * count * PANEL
    starts = problem * size * d, first * words, first, first, first, first * words
    return Side(*(array + start for array, start in zip(side, starts, strict=True)))


def _score(asking: Side, offering: Side, rules: Rules, at: Value, first: Value, tile: Memory) -> None:
    """Score the panels that start at query ``at`` and candidate ``first``. Rows are candidates."""
    d, short = asking.panels.shape[2], ~asking.steps.shape[1].equals(0)
    left, right = asking.panels + at * d, offering.panels + first * d

    def by_differences(largest: bool) -> None:
        _sums(left, right, d, _FEWER_ROWS, lambda s, x, y: accumulated(s, x - y, largest), ends(1), tile)

    def ends(factor: int) -> Callable[[Value, int, Value], Value]:
        def end(row: Value, v: int, total: Value) -> Value:
            both = (asking.offsets + at)[v] + offering.offsets.scalar(first + row)
            return both.plus_product(total, total.like(factor))

        return end

    def in_steps(row: Value, v: int, total: Value) -> Value:
        unit = (asking.steps + at)[v] * offering.steps.scalar(first + row)
        return ends(-2)(row, v, total.converted(total.bits()) * unit)

    def by_products(integers: bool) -> None:
        if integers:
            _sums(left, right, d, _FEWER_ROWS, Value.plus_short_products, in_steps, tile)
        else:
            _sums(left, right, d, _ROWS, Value.plus_product, ends(-2), tile)

    either(
        rules.max_norm | rules.exact,
        lambda gaps: either(rules.max_norm, by_differences) if gaps else either(short, by_products),
    )


def _squared_distances(lefts: list[Memory], rights: list[Memory], d: Value) -> Value:
    """Of four pairs of rows, as a vector. The last run of 8 columns may overlap the one before."""

    def gaps(at: Value) -> list[Value]:
        return [(x.by(8) + at)[0] - (y.by(8) + at)[0] for x, y in zip(lefts, rights, strict=True)]

    def step(run: Value, totals: list[Value]) -> list[Value]:
        return [total.plus_product(gap, gap) for total, gap in zip(totals, gaps(run * 8), strict=True)]

    def paired(a: Value, b: Value) -> Value:
        return a.pick((0, 2, 8, 10, 4, 6, 12, 14), b) + a.pick((1, 3, 9, 11, 5, 7, 13, 15), b)

    runs = (d - 1).over(8)
    last = [(gap.lane_numbers() < runs * 8 + 8 - d).where(gap.like(0), gap) for gap in gaps(d - 8)]
    totals = fold(runs, [gap * gap for gap in last], step)
    return paired(paired(*totals[:2]), paired(*totals[2:])).folded(Value.__add__, 4)


def _list_pairs(tile: Tile, count: Value) -> Value:
    """Each round takes one lane from every hit, so that no branch depends on a single hit."""
    bits, rows = tile.hits, tile.hits + tile.hits.shape[1]

    def one_round(count: Value, listed: Value) -> list[Value]:
        def step(i: Value, state: list[Value]) -> list[Value]:
            some, row = bits.scalar(i), rows.scalar(i)
            tile.pairs.put(listed + i, row << 8 | some.lowest_bit())
            return [_note(tile, state[0], row, some & some - 1)]

        [left] = fold(count, [count.like(0)], step)
        return [left.equals(0), left, listed + count]

    return until([count, count.like(0)], one_round)[1]


def _note(tile: Tile, count: Value, row: Value, bits: Value) -> Value:
    tile.hits.put(count, bits)
    tile.hits.put(tile.hits.shape[1] + count, row)
    return count + ~bits.equals(0)


class _Pairs(NamedTuple):
    """A tile's place: queries from ``at`` on in its lanes, and candidates from ``first`` on in its rows."""

    asking: Side
    offering: Side
    rules: Rules
    at: Value
    first: Value
    bounds: Memory  # of the lanes
    row_bounds: Memory  # only in a mirror


def _sifted_hits(pairs: _Pairs, tile: Tile) -> Value:
    asking, offering, rules, at, first, bounds, row_bounds = pairs
    step, blur = asking.steps.scalar(0), asking.steps.scalar(0).converted(rules.blur)
    limits, rows, words = tile.limits.by(8), tile.scores.shape[0], asking.panels.shape[2]

    def row_limits(mirror: bool, i: Value) -> None:
        own = row_bounds.by(8)[i] + (offering.slack + first).by(8)[i] if mirror else limits.full(0)
        limits[i] = own.from_bits((limit(own, step, blur) & 0xFFFF) * 0x10001)

    either(rules.mirror, lambda mirror: repeat(rows.over(8), partial(row_limits, mirror)))
    lane_limits = limit(bounds.by(BLOCK)[0] + (asking.slack + at).by(BLOCK)[0], step, blur).cast(SHORT)
    block, panels = asking.lanes + at * words, offering.panels.by(PANEL) + first * words
    return sift(block, panels, rows, words, lane_limits, limits, partial(_note, tile))


def _sifted_offers(pairs: _Pairs, tile: Tile, hits: Value, budget: Memory) -> Value:
    asking, offering, rules, at, first, bounds, row_bounds = pairs
    count, d = _list_pairs(tile, hits), asking.points.shape[2]

    def measure(group: Value) -> None:
        places = [tile.pairs.integer((group * 4 + i).min(count - 1)) for i in range(4)]
        queries, names = [at + (place & 0xFF) for place in places], [first + (place >> 8) for place in places]
        x, y = (
            [side.points + row.min(side.points.shape[1] - 1) * d for row in rows]
            for side, rows in [(asking, queries), (offering, names)]
        )
        unit, offsets = rules.unit.splat(4), asking.offsets.gather(queries) + offering.offsets.gather(names)
        tile.measured.by(4)[group] = (
            offsets.converted(unit.converted(_squared_distances(x, y, d)) * unit) + offsets
        )

    def offer(mirror: bool, number: Value, state: list[Value]) -> list[Value]:
        place, [end] = tile.pairs.integer(number), state
        lane, row = place & 0xFF, place >> 8
        score = _counts(rules, mirror, at + lane, first + row).where(tile.measured.scalar(number), math.inf)
        tile.scores.put(row * BLOCK + lane, score)
        for code, bound in [(place, bounds + lane), (place + MIRRORED, row_bounds + row)][: 1 + mirror]:
            tile.offers.put(end, code)
            end = end + (score < bound.scalar(0))
        return [end]

    budget.put(0, budget.scalar(0) - count)
    repeat((count + 3).over(4), measure)
    return either(rules.mirror, lambda mirror: fold(count, [count.like(0)], partial(offer, mirror)))[0]


def _counts(rules: Rules, mirror: bool, query: Value, name: Value) -> Value:
    """Whether a pair is one of the search's."""
    return query < name if mirror else ~query.equals(rules.own.where(name, -1))


def _scored_hits(pairs: _Pairs, tile: Tile) -> Value:
    asking, offering, rules, at, first, bounds, row_bounds = pairs
    _score(asking, offering, rules, at, first, tile.scores)
    limits = [bounds[v] for v in range(VECTORS)]

    def step(row: Value, state: list[Value]) -> list[Value]:
        own = bounds.full(rules.mirror.where(row_bounds.scalar(row), -math.inf))
        under = [(tile.scores + row * PANEL)[v] < most.max(own) for v, most in enumerate(limits)]
        return [_note(tile, state[0], row, reduce(Value.__or__, under).mask())]

    return fold(at.like(PANEL), [at.like(0)], step)[0]


def _scored_offers(pairs: _Pairs, tile: Tile, hits: Value) -> Value:
    _, _, rules, at, first, bounds, row_bounds = pairs

    def offer(mirror: bool, hit: Value, state: list[Value]) -> list[Value]:
        row, [end] = tile.hits.scalar(tile.hits.shape[1] + hit), state
        for v in range(VECTORS):
            scores = (tile.scores + row * PANEL)[v]
            lanes = scores.lane_numbers() + v * scores.lanes
            valid = _counts(rules, mirror, lanes + at, first + row)
            for code, bound in [(0, bounds[v]), (MIRRORED, row_bounds.scalar(row))][: 1 + mirror]:
                bits = (valid & (scores < bound)).mask()
                end = tile.offers.compress(end, lanes + (row * 256 + code), bits)
        return [end]

    return either(rules.mirror, lambda mirror: fold(hits, [hits.like(0)], partial(offer, mirror)))[0]


@primitive
def list_offers(
    asking: Side,
    offering: Side,
    rules: Rules,
    problem: Value,
    at: Value,
    first: Value,
    bounds: Memory,
    base: Value,
    tile: Tile,
    budget: Memory,
) -> Value:
    """List a tile's pairs that score under ``bounds``, which start at query ``base``. Returns how many.

    Those that pass the sieve are taken from the ``budget``.
    """
    sides = _of_problem(asking, problem), _of_problem(offering, problem)
    pairs = _Pairs(
        *sides, rules, at, first, bounds + (at - base), bounds + (rules.mirror.where(first, at) - base)
    )

    def search(sieved: bool) -> list[Value]:
        hits = _sifted_hits(pairs, tile) if sieved else _scored_hits(pairs, tile)
        offers = partial(_sifted_offers, budget=budget) if sieved else _scored_offers
        return either(hits.equals(0), lambda none: [hits if none else offers(pairs, tile, hits)])

    return either(~asking.lanes.shape[0].equals(0), search)[0]
