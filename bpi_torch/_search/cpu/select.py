"""Finding a value that cuts off the least few of an array, without data-dependent branches in inner loops."""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import helper
from .simd import Memory, Value, fold, primitive

PADDING = 16  # values are read in runs of this many

_GUESSES = 14


@helper
def _select(values: np.ndarray, size: int, rank: int) -> float:
    """The value of 0-based ``rank`` among ``values[:size]``, which are left in another order."""
    low, high, state = 0, size, size
    while True:
        # Scattered pivots keep sorted and periodic input linear.
        state = (state * 1103515245 + 12345) & 0x7FFFFFFF
        third = (high - low) // 3
        at = low + ((state * third) >> 31)
        a, b, c = values[uintp(at)], values[uintp(at + third)], values[uintp(at + 2 * third)]
        pivot = max(min(a, b), min(max(a, b), c))
        cut = low
        for i in range(low, high):
            value = values[uintp(i)]
            values[uintp(i)] = values[uintp(cut)]
            values[uintp(cut)] = value
            cut += value < pivot
        if rank < cut:
            high = cut
            continue
        if cut == low:  # the pivot is the least value: set all its copies aside
            for i in range(low, high):
                value = values[uintp(i)]
                values[uintp(i)] = values[uintp(cut)]
                values[uintp(cut)] = value
                cut += value <= pivot
            if rank < cut:
                return pivot
        low = cut


@primitive
def _count(values: Memory, runs: Value, limit: Value) -> Value:
    """How many values are at most ``limit``."""

    def step(run: Value, totals: list[Value]) -> list[Value]:
        return [
            total + ((values + run * PADDING)[i] <= limit).cast(total.element)
            for i, total in enumerate(totals)
        ]

    totals = fold(runs, [values.full(0).bits()] * (PADDING // values.lanes), step)
    return sum(totals[1:], totals[0]).reduce(Value.__add__)


@helper
def cutoff(values: np.ndarray, size: int, least: int, most: int, low: float, high: float) -> float:
    """A limit that ``least`` to ``most`` of ``values[:size]`` do not exceed, or else the ``least``-th value.

    The finite values lie in ``[low, high]``. ``values`` needs room for one more run, and may be reordered.
    """
    for i in range(size, size + PADDING):
        values[uintp(i)] = np.inf
    # Counting is vectorised and quickselect is not. On smooth data a few interpolated guesses hit the mark.
    under, over, goal = 0, size, (least + most) / 2
    for _ in range(_GUESSES):
        guess = values.dtype.type(low + (high - low) * ((goal - under) / (over - under)))
        count = _count(values, (size + PADDING - 1) // PADDING, guess)
        if least <= count <= most:
            return guess
        short = count < least
        low, under = guess if short else low, count if short else under
        high, over = high if short else guess, over if short else count
    return _select(values, size, least - 1)
