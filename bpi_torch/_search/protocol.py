"""What every search back end provides.

Shapes: ``B`` problems, each with ``M`` reference points and ``N`` queries in ``d`` dimensions.

Back ends receive checked input: detached, contiguous, finite, non-empty float32 or float64 tensors of one
dtype and device, scaled so that squared distances neither overflow nor vanish. ``query=None`` searches the
reference against itself and leaves each point out by its index. Distances come from coordinate
differences in the input's dtype; the order among equal distances is unspecified.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from .._progress import Advance, ignore

Norm = Literal["euclidean", "max"]
NORMS = ("euclidean", "max")
MOST_CPU_ROWS = 2**31 - 2**8  # the CPU kernels name rows by int32


class Block(NamedTuple):
    """The neighbours of some queries."""

    rows: Tensor
    """``(n,)`` int64: which queries, as positions ``b * N + i`` in the flattened batch."""
    distances: Tensor
    """``(n, len(ranks))``."""
    indices: Tensor | None
    """``(n, len(ranks))`` int64 rows of the query's own problem, in ``[0, M)``; None unless asked for."""


class Index(ABC):
    """Reference points, prepared once for any number of exact searches.

    ``memory`` is the number of bytes that a search may use for tiles and other scratch space.
    """

    name: ClassVar[str]

    def __init__(self, reference: Tensor, norm: Norm, memory: int) -> None:
        self.reference = reference  # (B, M, d)
        self.norm = norm
        self.memory = memory

    @abstractmethod
    def blocks(self, query: Tensor | None, ranks: Sequence[int], indices: bool) -> Iterator[Block]:
        """Yield every query exactly once, in any order, in blocks of bounded size.

        ``ranks`` rise strictly and count from 1: ``range(1, k + 1)`` asks for all k neighbours, ``[4, 16]``
        for only the 4th and the 16th. The last rank never exceeds the number of candidates.
        """

    @abstractmethod
    def count(self, query: Tensor | None, radius: Tensor, strict: bool, advance: Advance = ignore) -> Tensor:
        """``(B, N)`` int64 numbers of reference points within ``radius`` ``(B, N)`` of each query.

        A point at exactly the radius counts unless ``strict``. "Exactly" means the distance that
        :meth:`blocks` reports for it, so a k-th distance is a safe radius.
        """

    def knn(
        self, query: Tensor | None, ranks: Sequence[int], indices: bool, advance: Advance
    ) -> tuple[Tensor, Tensor | None]:
        """All of :meth:`blocks` in query order, as ``(B, N, len(ranks))`` distances and indices."""
        points = self.reference if query is None else query
        return collect(self.blocks(query, ranks, indices), points, len(ranks), indices, advance)


def collect(
    blocks: Iterator[Block], query: Tensor, width: int, indices: bool, advance: Advance
) -> tuple[Tensor, Tensor | None]:
    """Put the blocks of a search for ``query`` ``(B, N, d)`` in query order."""
    shape = (*query.shape[:2], width)
    distances = query.new_empty(shape[0] * shape[1], width)
    found = torch.empty_like(distances, dtype=torch.int64) if indices else None
    for block in blocks:
        distances.index_copy_(0, block.rows, block.distances)
        if found is not None and block.indices is not None:
            found.index_copy_(0, block.rows, block.indices)
        advance(len(block.rows))
    return distances.view(shape), None if found is None else found.view(shape)
