"""The log spacings of :mod:`..margins`, a column at a time."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..._search.cpu.emit import Real, fold, primitive, repeat
from ..._search.cpu.jit import kernel
from ..._search.cpu.simd import Memory, Value
from ..._search.cpu.threads import run, spans
from .logarithm import log, split

_LANES = 16


def log_spacings(points: Tensor, places: Tensor, ends: np.ndarray, chosen: range) -> tuple[Tensor, Tensor]:
    """Their sums ``(R, B)``, and ``(r, B, T)`` each row's at the ``chosen`` ranks.

    ``places`` ``(B, d, T)`` sort ``points`` ``(B, T, d)``, and spacings lie between ``ends`` ``(2, R, T)``.
    """
    batch, size, _ = points.shape
    sums, kept = np.zeros((ends.shape[1], batch)), np.zeros((len(chosen), batch, size))
    arrays = points.contiguous().numpy(), places.contiguous().numpy().view(np.uint64), ends.astype(np.uint32)

    def work(span: tuple[int, int]) -> None:
        _add(*arrays, chosen.start, sums, kept, np.empty(size), np.empty(size + _LANES), *span)

    run(work, spans(batch, 1 + 2**12 // size, 1 + 2**16 // size))
    return torch.from_numpy(sums), torch.from_numpy(kept)


@primitive
def _least_positive(spacings: Memory, size: Value) -> Real:
    some = spacings.by(_LANES)
    (some + size)[0] = some.full(0)

    def step(at: Value, state: list[Value]) -> list[Value]:
        return [state[0].min((some.full(0) < some[at]).where(some[at], math.inf))]

    return fold(size.over(_LANES) + 1, [some.full(math.inf)], step)[0].reduce(Value.min)


@primitive
def _sum_of_logs(spacings: Memory, size: Value, least: Value) -> Real:
    """Raise the spacings to the ``least``. Their mantissas are multiplied, which spares most logarithms."""
    some = spacings.by(_LANES)
    lower = some.full(least.max(least.tiny() * 2))

    def step(at: Value, state: list[Value]) -> list[Value]:
        some[at] = raised = some[at].max(lower)
        exponent, mantissa = split(state[1] * raised)
        return [state[0] + exponent, mantissa]

    runs = size.over(_LANES) + 1
    (some + size)[0] = lower  # pads the last run, and is taken out again
    exponents, product = fold(runs, [some.full(0), some.full(1)], step)
    padding = least.converted(runs * _LANES - size) * log(lower).lane(0)
    return (exponents * math.log(2) + log(product)).reduce(Value.__add__) - padding


@primitive
def _take_logs(spacings: Memory, size: Value) -> None:
    some = spacings.by(_LANES)
    repeat(size.over(_LANES) + 1, lambda at: some.__setitem__(at, log(some[at])))


@kernel
def _add(
    points: np.ndarray,
    places: np.ndarray,
    ends: np.ndarray,
    first: int,
    sums: np.ndarray,
    kept: np.ndarray,
    ordered: np.ndarray,
    spacings: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size, least = len(ordered), 0.0
    for problem in range(start, stop):
        for column in range(points.shape[2]):
            for row in range(size):
                ordered[places[problem, column, row]] = points[problem, row, column]
            for rank in range(len(sums)):
                for place in range(size):
                    spacings[place] = ordered[ends[1, rank, place]] - ordered[ends[0, rank, place]]
                if not rank:
                    least = _least_positive(spacings, size)
                sums[rank, problem] += _sum_of_logs(spacings, size, least)
                if first <= rank < first + len(kept):
                    _take_logs(spacings, size)
                    for row in range(size):
                        kept[rank - first, problem, row] += spacings[places[problem, column, row]]
