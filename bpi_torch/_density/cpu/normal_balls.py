""":meth:`..scores.Scores.summed` in float32, with the series of :func:`..gaussian.log_normal_volume`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._search.cpu.emit import primitive, repeat, until, when
from ..._search.cpu.jit import emitted
from ..._search.cpu.simd import Memory, Value
from ..._search.cpu.threads import run, spans
from .logarithm import log

_LANES, _TERMS_A_ROUND = 16, 4


class Balls(NamedTuple):
    """Of ``(B, n)`` centres. ``volumes`` ``(r, B, n)`` has the ranks from ``first`` on, padded."""

    radius: Any  # (B, n, R)
    squares: Any  # the centres' squared norms
    offsets: Any  # what the log volumes of a centre have in common
    volumes: Any
    first: Any


class Law(NamedTuple):
    d: Any
    overfit: Any
    tolerance: Any
    least_radius: Any


def summed(
    radius: Tensor, squares: Tensor, offsets: Tensor, law: Law, chosen: slice
) -> tuple[Tensor, Tensor]:
    """A sum is NaN if a series has overflowed."""
    batch, rows, ranks = radius.shape
    kept, sums = range(ranks)[chosen], np.empty((batch, ranks))
    volumes = np.empty((len(kept), batch, rows + -rows % _LANES), np.float32)
    arrays = (each.contiguous().numpy() for each in (radius, squares, offsets))
    balls = Balls._make([*arrays, volumes, kept.start])
    law = Law(*map(np.float32, law))
    run(lambda span: _sum(balls, law, sums, *span), spans(batch, 1 + 2**12 // rows, 1 + 2**16 // rows))
    return torch.from_numpy(sums), torch.from_numpy(volumes[..., :rows]).permute(1, 2, 0)


def _series(a: Value, b: Value, law: Law) -> Value:
    def some_terms(n: Value, term: Value, newest: Value, total: Value) -> list[Value]:
        """``newest`` is the part of the term that has the highest power of b."""
        orders = n + a.converted(a.lane_numbers()).pick(range(_TERMS_A_ROUND))
        falling = orders.like(1).over(orders + law.d * 0.5)
        both = falling.over(orders)
        for at in range(_TERMS_A_ROUND):
            newest = newest * (product * both.lane(at))
            term = newest.plus_product(term, a * falling.lane(at))
            total = total + term
        return [(total * law.tolerance < term).mask().equals(0), n + _TERMS_A_ROUND, term, newest, total]

    one, product = a.like(1), a * b
    return until([one.pick(range(_TERMS_A_ROUND)), one, one, one], some_terms)[-1]


@primitive
def _add_lanes(balls: Balls, law: Law, sums: Memory, problem: Value, first: Value) -> None:
    (batch, rows, ranks), padded = balls.radius.shape, balls.volumes.shape[2]
    centres = [problem * rows + (first + lane).min(rows - 1) for lane in range(_LANES)]
    b, offsets = balls.squares.gather(centres) * 0.5, balls.offsets.gather(centres)

    def rank(at: Value) -> None:
        radius = (balls.radius + at).gather([centre * ranks for centre in centres])
        radius = radius.max(radius.like(law.least_radius))
        a = radius * radius * 0.5
        series, unseen = _series(a, b, law), (a.over(a.like(law.d)) - 1).min(a.like(0))
        share = unseen * unseen - 1
        volume = log(radius) * law.d + log(series) - a + offsets + share * share * law.overfit + series * 0
        place = at - balls.first
        target = (balls.volumes + ((place * batch + problem) * padded + first)).by(_LANES)
        when(~(place < 0) & (place < balls.volumes.shape[0]), lambda: target.__setitem__(0, volume))
        wide = sums.by(_LANES).full(0).converted((a.lane_numbers() < rows - first).where(volume, 0))
        sums.put(problem * ranks + at, sums.scalar(problem * ranks + at) + wide.reduce(Value.__add__))

    repeat(ranks, rank)


@emitted
def _sum(balls: Balls, law: Law, sums: np.ndarray, start: int, stop: int) -> None:
    for problem in range(start, stop):
        for at in range(sums.shape[1]):
            sums[problem, at] = 0
        for first in range(0, balls.radius.shape[1], _LANES):
            _add_lanes(balls, law, sums, problem, first)
