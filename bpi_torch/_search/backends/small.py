"""The CPU back end for searches that are too small to wait for a compiler.

It uses the compiled kernels once they are at hand, and torch and NumPy until then. Both give the same
distances, the same rows and the same blocks, so no result depends on the state of the cache.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._progress import Advance, ignore
from .. import choice, costs
from ..cpu import cache
from ..protocol import Block, Index, Norm
from .bisection import TorchLineIndex
from .plain import PlainIndex

Result = TypeVar("Result")

_LOADING_SECONDS = 0.3  # to import numba and read kernels from the cache
_COMPILING_SECONDS = 5.0
_RESULT_BYTES = 64  # for each neighbour, with the copies that put ties in order

_spent = 0.0  # seconds of searching without kernels, since they were last compiled for that reason


def _either(seconds: float, compiled: Callable[[], Result], plain: Callable[[], Result]) -> Result:
    """Go without kernels until that has cost as much as getting them. The loss is then at most twofold."""
    global _spent
    at_hand = cache.in_memory or (_spent + seconds > _LOADING_SECONDS and cache.filled())
    if at_hand and (result := cache.if_compiled(compiled)) is not None:
        return result
    if _spent > _COMPILING_SECONDS:
        _spent = 0.0
        return compiled()
    start = time.perf_counter()
    result = plain()
    _spent += time.perf_counter() - start
    return result


def _first(index: Index, query: Tensor | None, k: int) -> tuple[np.ndarray, np.ndarray]:
    distances, rows = index.knn(query, range(1, k + 1), True, ignore)
    assert rows is not None
    return distances.numpy(), rows.numpy()


def _by_row(distances: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The rows at ascending distances, in ascending order wherever those are equal."""
    keys = (np.diff(distances, prepend=0) > 0).cumsum(-1) << 32 | rows
    keys.sort()
    return keys & 2**32 - 1


def _lowest_rows(index: Index, problems: np.ndarray, points: np.ndarray, k: int) -> np.ndarray:
    """``(n, k)`` neighbours of ``(n, d)`` queries in ascending ``problems``, by ever wider searches."""
    (batch, size, d), width = index.reference.shape, k
    # Masses of ties come from repeated points, and then the queries repeat too.
    keys = np.column_stack([problems, points]).view(f"V{8 * (d + 1)}").ravel()
    _, firsts, copies = np.unique(keys, return_index=True, return_inverse=True)
    found, left = np.empty((len(points), k), np.int64), np.sort(firsts)
    while len(left):
        slots = problems[left], np.arange(len(left)) - np.searchsorted(problems[left], problems[left])
        query, width = np.zeros((batch, slots[1].max() + 1, d), points.dtype), min(3 * width, size)
        query[slots] = points[left]
        distances, rows = (part[slots] for part in _first(index, torch.from_numpy(query), width))
        whole = (distances[:, k - 1] < distances[:, -1]) | (width == size)
        found[left[whole]], left = _by_row(distances[whole], rows[whole])[:, :k], left[~whole]
    return found[firsts[copies]]


class SmallIndex(Index):
    """Decides for each search, since an index that was built for a small one may be given a large one."""

    name = "small"

    def __init__(self, reference: Tensor, norm: Norm, memory: int) -> None:
        super().__init__(reference, norm, memory)
        self._kernels: Index | None = None

    @cached_property
    def _plain(self) -> Index:
        kind = TorchLineIndex if self.reference.shape[2] == 1 else PlainIndex
        return kind(self.reference, self.norm, self.memory)

    def _queries(self, query: Tensor | None) -> int:
        return (self.reference if query is None else query).shape[1]

    def _compiled(self, query: Tensor | None, k: int) -> Index:
        if self._kernels is None and self.reference.shape[2] == 1:
            from ..cpu.line_index import LineIndex

            self._kernels = LineIndex(self.reference, self.norm, self.memory)
        elif self._kernels is None:
            name = costs.choose_kernels(self.reference, self._queries(query), k, self.norm, query is None)
            self._kernels = choice.index_class(name)(self.reference, self.norm, self.memory)
        return self._kernels

    def _seconds(self, query: Tensor | None, ranks: Sequence[int]) -> float | None:
        """The time without kernels, or None if the search is not small."""
        queries = self._queries(query)
        seconds = costs.plain_seconds(self.reference, queries, ranks[-1], self.norm)
        fits = len(self.reference) * queries * len(ranks) * _RESULT_BYTES <= self.memory
        return seconds if fits and seconds <= costs.SMALL_SECONDS else None

    def blocks(self, query: Tensor | None, ranks: Sequence[int], indices: bool) -> Iterator[Block]:
        if self._seconds(query, ranks) is None:
            yield from self._compiled(query, ranks[-1]).blocks(query, ranks, indices)
            return
        distances, found = self.knn(query, ranks, indices, ignore)
        rows = torch.arange(distances.shape[:2].numel(), device="cpu")
        yield Block(rows, distances.flatten(0, 1), None if found is None else found.flatten(0, 1))

    def knn(
        self, query: Tensor | None, ranks: Sequence[int], indices: bool, advance: Advance
    ) -> tuple[Tensor, Tensor | None]:
        seconds = self._seconds(query, ranks)
        if seconds is None:
            return self._compiled(query, ranks[-1]).knn(query, ranks, indices, advance)

        def compiled() -> tuple[Tensor, Tensor | None]:
            if indices and self.reference.shape[2] > 1:  # on a line, both take the same steps
                return self._with_ties_by_row(query, ranks)
            return self._compiled(query, ranks[-1]).knn(query, ranks, indices, ignore)

        found = _either(seconds, compiled, lambda: self._plain.knn(query, ranks, indices, ignore))
        advance(found[0].shape[:2].numel())
        return found

    def _with_ties_by_row(self, query: Tensor | None, ranks: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The kernels take equally distant points in any order, so they are asked for all of them."""
        k, own = ranks[-1], query is None
        index, width = self._compiled(query, k), min(k + 1, self.reference.shape[1] - own)
        distances, rows = _first(index, query, width)
        if (distances[..., 1:] == distances[..., :-1]).any():
            rows = _by_row(distances, rows)
            cut = np.nonzero(distances[..., k - 1] == distances[..., -1])  # more may tie with the k-th
            if width > k and len(cut[0]):
                points = (self.reference if query is None else query).numpy()
                found = _lowest_rows(index, cut[0], points[cut], k + own)
                kept = np.argsort((found == cut[1][:, None]) & own, 1, kind="stable")[:, :k]
                rows[cut[0], cut[1], :k] = np.take_along_axis(found, kept, 1)
        wanted = np.array(ranks) - 1
        return torch.from_numpy(distances.take(wanted, 2)), torch.from_numpy(rows.take(wanted, 2))

    def count(self, query: Tensor | None, radius: Tensor, strict: bool, advance: Advance = ignore) -> Tensor:
        seconds = self._seconds(query, [1])
        if seconds is None:
            return self._compiled(query, 1).count(query, radius, strict, advance)
        counts = _either(
            seconds,
            lambda: self._compiled(query, 1).count(query, radius, strict),
            lambda: self._plain.count(query, radius, strict),
        )
        advance(counts.numel())
        return counts
