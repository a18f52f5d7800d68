"""The arrays that searches write their results to, a row here and a row there."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from .jit import inlined
from .simd import Memory, Value, primitive


def results(like: Tensor, rows: int, width: int, indices: bool) -> tuple[np.ndarray, np.ndarray]:
    """Room for distances, and for indices if they are wanted."""
    # NumPy asks for huge pages, which makes scattered writes to a large result much cheaper.
    return np.empty((rows, width), f"f{like.element_size()}"), np.empty((rows * indices, width), np.int64)


@primitive
def _prefetch(array: Memory, at: Value) -> None:
    (array + at).prefetch()


@inlined
def expect(distances: np.ndarray, indices: np.ndarray, row: int) -> None:
    """Ask for the memory of a row's first results, so that the search hides the wait for it."""
    width = distances.shape[1]
    for at in range(row * width, row * width + min(width, 32), 8):
        _prefetch(distances, at)
        _prefetch(indices, at * (indices.size > 0))
