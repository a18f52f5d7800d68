"""What the device back ends share: tiles sized by the memory budget, halved when the device runs out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._progress import Advance
from ..own import QueryIndex
from ..protocol import Index

T = TypeVar("T")

_LEAST_BYTES = 2**16
_CPU_BYTES = 2**25  # larger tiles leave the cache and are mapped afresh by every allocation
_DEVICE_BYTES = 2**32  # keeps a tile under 2**31 values, where nonzero, sort and cuBLAS end on CUDA
_EXHAUSTED = ("out of memory", "can't allocate memory", "cudamalloc", "alloc_failed", "alloc fail")


class Tile(NamedTuple):
    """Some queries of a batch: whole problems, or a run of the rows of one."""

    problems: slice
    rows: slice

    def positions(self, queries: int, device: torch.device) -> Tensor:
        """``(b * n,)``: the place of each query in a flattened batch of ``queries`` rows a problem."""
        start = self.problems.start * queries + self.rows.start
        return torch.arange(start, (self.problems.stop - 1) * queries + self.rows.stop, device=device)


def exhausted(error: BaseException) -> bool:
    """Whether an allocation failed. faiss, cuBLAS and torch's CPU allocator say so only in words."""
    if isinstance(error, (torch.cuda.OutOfMemoryError, MemoryError)):
        return True
    return any(words in str(error).lower() for words in _EXHAUSTED)


def at_ranks(neighbours: Tensor, ranks: Sequence[int]) -> Tensor:
    """The columns ``ranks``, counted from 1, of ``(..., ranks[-1])`` sorted neighbours."""
    if len(ranks) == neighbours.shape[-1]:
        return neighbours
    # Indexing by a list would copy it to the device, and wait for that.
    return torch.stack([neighbours[..., rank - 1] for rank in ranks], -1)


class TileBudget(Index):
    """An index whose work is cut into tiles that can be repeated at half the size."""

    @property
    def scratch(self) -> int:
        """The bytes that one tile may take."""
        return min(self.memory, _CPU_BYTES if self.reference.device.type == "cpu" else _DEVICE_BYTES)

    def attempt(self, work: Callable[[], T]) -> T:
        """Run ``work``, which sizes itself by :attr:`scratch`, until it fits the device."""
        while True:
            try:
                return work()
            except (RuntimeError, MemoryError) as error:
                if not exhausted(error) or self.scratch <= _LEAST_BYTES:
                    raise
            # Outside the handler, whose traceback keeps the failed tile's tensors alive.
            self.memory = self.scratch // 2
            if self.reference.is_cuda:
                torch.cuda.empty_cache()  # faiss and cuBLAS cannot draw on what torch has cached

    def tiles(
        self, batch: int, queries: int, height: Callable[[], int], work: Callable[[Tile], T]
    ) -> Iterator[T]:
        """Apply ``work`` to tiles of at most ``height()`` queries that cover a batch, in order."""
        done = 0

        def step() -> tuple[int, T]:
            problem, row = divmod(done, queries)
            most = max(1, height())
            problems = min(batch - problem, max(1, most // queries)) if row == 0 else 1
            rows = min(queries - row, most)
            return problems * rows, work(Tile(slice(problem, problem + problems), slice(row, row + rows)))

        while done < batch * queries:
            size, result = self.attempt(step)
            done += size
            yield result

    def counts(
        self, radius: Tensor, height: Callable[[], int], work: Callable[[Tile], Tensor], advance: Advance
    ) -> Tensor:
        """What ``work`` counts in all :meth:`tiles`, in the shape of ``radius``."""
        parts = []
        for part in self.tiles(len(radius), radius.shape[1], height, work):
            parts.append(part.flatten())
            advance(part.numel())
        return torch.cat(parts).view(radius.shape)


class BudgetedIndex(TileBudget, QueryIndex):
    """A tiled index that gets its self-search from the search for given queries."""
