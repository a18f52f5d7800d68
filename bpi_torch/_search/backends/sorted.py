"""The back end for one dimension: sort, then merge the points on the left and right of each query."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from torch import Tensor

from ..._progress import Advance, ignore
from ..protocol import Block, Index, Norm
from .bisection import TorchLineIndex


class SortedIndex(Index):
    """Compiled kernels on the CPU, or the same steps in torch. On a line, all norms agree."""

    name = "sorted"

    def __init__(self, reference: Tensor, norm: Norm, memory: int) -> None:
        super().__init__(reference, norm, memory)
        self._index: Index
        if reference.device.type == "cpu":
            from .small import SmallIndex

            self._index = SmallIndex(reference, norm, memory)
        else:
            self._index = TorchLineIndex(reference, norm, memory)

    def blocks(self, query: Tensor | None, ranks: Sequence[int], indices: bool) -> Iterator[Block]:
        return self._index.blocks(query, ranks, indices)

    def knn(
        self, query: Tensor | None, ranks: Sequence[int], indices: bool, advance: Advance
    ) -> tuple[Tensor, Tensor | None]:
        return self._index.knn(query, ranks, indices, advance)

    def count(self, query: Tensor | None, radius: Tensor, strict: bool, advance: Advance = ignore) -> Tensor:
        return self._index.count(query, radius, strict, advance)
