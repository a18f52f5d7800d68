"""The fit of :mod:`..whitening`, in float64: the map under which the close pairs of rows are isotropic."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._search.cpu.emit import Real, fold, primitive, repeat
from ..._search.cpu.jit import helper, kernel
from ..._search.cpu.simd import Memory, Value
from ..._search.cpu.threads import aligned, run, spans
from ..constants import JUDGED_PAIRS, RIDGE, close_rank

_LANES = 16


class Rule(NamedTuple):
    """Which pairs count, and how."""

    first: Any
    second: Any
    rounds: Any
    judged: Any  # the leading pairs, among which one is the typical close pair
    close: Any  # its rank by length
    ridge: Any


class Room(NamedTuple):
    """One problem's pairs, padded with zeros."""

    gaps: Any  # (d, n)
    squares: Any  # (n,): their squared lengths
    keys: Any  # (n,): the leading bits of those
    products: Any  # (d, d, lanes): sums for the scatter matrix
    step: Any  # (d, d): that matrix, and then its inverse root


def fit(points: Tensor, first: Tensor, second: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """The scales ``(B, d, 1)`` of the columns, and the lower triangular maps ``(B, d, d)`` after them."""
    (batch, _, d), pairs = points.shape, len(first)
    rule = Rule(first.numpy(), second.numpy(), rounds, min(pairs, JUDGED_PAIRS), close_rank(pairs), RIDGE)
    rows, padded = points.contiguous().numpy(), -(-pairs // _LANES) * _LANES
    scales, maps = np.empty((batch, d)), np.tile(np.eye(d), (batch, 1, 1))

    def work(span: tuple[int, int]) -> None:
        gaps, squares, products = (
            aligned(shape, np.float64) for shape in ((d, padded), (padded,), (d, d, 4))
        )
        gaps.fill(0)
        squares.fill(0)
        room = Room(gaps, squares, aligned((padded,), np.int32), products, np.empty((d, d)))
        _fit(*(each[slice(*span)] for each in (rows, scales, maps)), rule, room)

    run(work, spans(batch, 8, 256))
    return torch.from_numpy(scales[..., None]), torch.from_numpy(maps)


@primitive
def _scaled_gaps(gaps: Memory, points: Memory, rule: Rule, j: Value) -> Real:
    """Fill column j, with a mean absolute value of 1. Returns its scale."""
    (d, padded), pairs = gaps.shape, rule.first.shape[0]
    column, zero = (gaps + j * padded).by(_LANES), gaps.full(0).lane(0)

    def subtract(pair: Value) -> None:
        ends = [
            zero.converted(points.scalar(rows.scalar(pair) * d + j)) for rows in (rule.second, rule.first)
        ]
        column.put(pair, ends[0] - ends[1])

    repeat(pairs, subtract)
    [total] = fold(padded.over(_LANES), [column.full(0)], lambda at, state: [state[0] + abs(column[at])])
    mean = total.reduce(Value.__add__).over(zero.converted(pairs))
    scale = zero.like(1).over(mean.max(zero.tiny()))
    repeat(padded.over(_LANES), lambda at: column.__setitem__(at, column[at] * scale))
    return scale


@primitive
def _scatter(room: Room, pairs: Value, inverse: Value) -> None:
    """The lower triangle of the scatter matrix. Weights fall steeply beyond a square of 1 / inverse."""
    (d, padded), gaps, products = room.gaps.shape, room.gaps.by(_LANES), room.products.by(4)

    def some(at: Value) -> None:
        ratio = room.squares.by(_LANES)[at] * inverse
        divisor = ratio.like(1).plus_product(ratio, ratio)
        weight = ratio.like(1).over(divisor * divisor)

        def row(i: Value) -> None:
            weighted = (gaps + i * padded)[at] * weight

            def entry(j: Value) -> None:
                products[i * d + j] += (weighted * (gaps + j * padded)[at]).folded(Value.__add__, 4)

            repeat(i + 1, entry)

        repeat(d, row)

    repeat(d * d, lambda at: products.__setitem__(at, products.full(0)))
    repeat(padded.over(_LANES), some)
    repeat(
        d * d, lambda at: room.step.put(at, products[at].reduce(Value.__add__).over(inverse.converted(pairs)))
    )


@primitive
def _turn(room: Room) -> None:
    """Apply ``step`` to the pairs, from its last row up, and measure them."""
    (d, padded), gaps = room.gaps.shape, room.gaps.by(_LANES)

    def some(at: Value) -> None:
        def row(done: Value, squares: list[Value]) -> list[Value]:
            i = d - 1 - done

            def add(j: Value, state: list[Value]) -> list[Value]:
                return [
                    state[0].plus_product((gaps + j * padded)[at], gaps.full(room.step.scalar(i * d + j)))
                ]

            [turned] = fold(i + 1, [gaps.full(0)], add)
            (gaps + i * padded)[at] = turned
            return [squares[0].plus_product(turned, turned)]

        [squares] = fold(d, [gaps.full(0)], row)
        room.squares.by(_LANES)[at], room.keys.by(_LANES)[at] = squares, squares.leading_bits()

    repeat(padded.over(_LANES), some)


@primitive
def _close_square(squares: Memory, room: Room, rule: Rule) -> Real:
    """The squared length of the typical close pair, whose leading bits are found one by one."""
    keys, runs = room.keys.by(_LANES), (rule.judged + (_LANES - 1)).over(_LANES)
    rank = rule.close + runs * _LANES - rule.judged  # the padding ranks first

    def settle(done: Value, state: list[Value]) -> list[Value]:
        trial = state[0] | rank.like(2**30) >> done

        def count(at: Value, counts: list[Value]) -> list[Value]:
            return [counts[0] - (keys[at] < trial).where(keys.full(-1), 0)]

        below = rank.like(fold(runs, [keys.full(0)], count)[0].reduce(Value.__add__))
        return [(below < rank).where(trial, state[0])]

    return squares.full(0).lane(0).from_bits(fold(rank.like(31), [rank.like(0)], settle)[0] << 32 | 2**31)


@helper
def _invert_root(step: np.ndarray, ridge: float) -> None:
    """Replace a scatter matrix by the inverse of its Cholesky factor."""
    d = len(step)
    for i in range(d):
        step[i, i] *= 1 + ridge
        for j in range(i + 1):
            rest = step[i, j]
            for m in range(j):
                rest -= step[i, m] * step[j, m]
            step[i, j] = rest / step[j, j] if j < i else math.sqrt(rest)
    for i in range(d):
        for j in range(i):
            rest = 0.0
            for m in range(j, i):
                rest -= step[i, m] * step[m, j]
            step[i, j] = rest / step[i, i]
        step[i, i] = 1 / step[i, i]


@kernel
def _fit(points: np.ndarray, scales: np.ndarray, maps: np.ndarray, rule: Rule, room: Room) -> None:
    d = points.shape[2]
    for problem in range(len(points)):
        for j in range(d):
            scales[problem, j] = _scaled_gaps(room.gaps, points[problem], rule, j)
        for turn in range(rule.rounds + 1):
            inverse = 0.0
            if turn:
                _turn(room)
                inverse = 1 / _close_square(room.squares, room, rule)
            _scatter(room, len(rule.first), inverse)
            _invert_root(room.step, rule.ridge)
            for i in range(d - 1, -1, -1):
                for j in range(i + 1):
                    entry = 0.0
                    for m in range(j, i + 1):
                        entry += room.step[i, m] * maps[problem, m, j]
                    maps[problem, i, j] = entry
