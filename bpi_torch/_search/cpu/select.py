"""Selection of the value of a given rank, without data-dependent branches in the inner loop."""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import helper


@helper
def select(values: np.ndarray, size: int, rank: int) -> float:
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
