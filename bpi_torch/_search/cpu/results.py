"""The arrays that searches write their results to, a row here and a row there."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .emit import primitive, repeat
from .simd import Memory, Value


class Span(NamedTuple):
    """The queries ``[start, stop)`` of the flattened batch, in a back end's order, and their results.

    Results go to each query's row in the flattened batch. If ``places`` is not empty, they go to consecutive
    rows instead, and ``places`` receives the queries' rows. ``indices`` is empty unless they are wanted.
    """

    ranks: Any
    start: Any
    stop: Any
    places: Any
    distances: Any
    indices: Any


def results(like: Tensor, rows: int, width: int, indices: bool) -> tuple[np.ndarray, np.ndarray]:
    """Room for distances, and for indices if they are wanted."""
    # NumPy asks for huge pages, which makes scattered writes to a large result much cheaper.
    return np.empty((rows, width), f"f{like.element_size()}"), np.empty((rows * indices, width), np.int64)


def tensors(
    distances: np.ndarray, indices: np.ndarray, named: bool, *shape: int
) -> tuple[Tensor, Tensor | None]:
    """Such results as tensors, with rows in this shape."""
    whole = *shape, distances.shape[1]
    return torch.from_numpy(distances.reshape(whole)), torch.from_numpy(
        indices.reshape(whole)
    ) if named else None


def prefetch(distances: Memory, indices: Memory, row: Value) -> None:
    """Ask for the memory of a row's first results, so that the search hides the wait for it."""
    width = distances.shape[1]

    def line(i: Value) -> None:
        (distances + (row * width + i * 8)).prefetch()
        (indices + (row * width + i * 8).min(indices.shape[0] * width)).prefetch()

    repeat((width + 7).over(8).min(width.like(4)), line)


expect = primitive(prefetch)
