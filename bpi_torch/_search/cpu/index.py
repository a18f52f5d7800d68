"""What the CPU back ends that answer queries span by span have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._progress import Advance
from ..protocol import Block, Index
from .results import Span, results, tensors
from .threads import run_spans, spans, stream

_BLOCK_VALUES = 2**19

Search = Callable[[Span], object]


class SpanIndex(Index):
    """Runs a :data:`Search` on the thread pool, into blocks or straight into the whole result."""

    @abstractmethod
    def _searcher(self, query: Tensor | None, k: int) -> Search:
        """Prepare the queries."""

    @abstractmethod
    def _span_limits(self, k: int) -> tuple[int, int]:
        """The fewest queries that are worth a task, and the most that keep it short."""

    def blocks(self, query: Tensor | None, ranks: Sequence[int], indices: bool) -> Iterator[Block]:
        search, wanted = self._searcher(query, ranks[-1]), np.array(ranks, np.int64)
        least, most = self._span_limits(ranks[-1])
        values = min(_BLOCK_VALUES, self.memory // (64 * torch.get_num_threads()))

        def work(span: tuple[int, int]) -> Block:
            places = np.empty(span[1] - span[0], np.int64)
            distances, found = results(self.reference, len(places), len(ranks), indices)
            search(Span(wanted, *span, places, distances, found))
            return Block(torch.from_numpy(places), *tensors(distances, found, indices, -1))

        total = (self.reference if query is None else query).shape[:2].numel()
        return stream(work, spans(total, least, min(most, max(64, values // len(ranks)))))

    def knn(
        self, query: Tensor | None, ranks: Sequence[int], indices: bool, advance: Advance
    ) -> tuple[Tensor, Tensor | None]:
        search, wanted = self._searcher(query, ranks[-1]), np.array(ranks, np.int64)
        batch, size = (self.reference if query is None else query).shape[:2]
        distances, found = results(self.reference, batch * size, len(ranks), indices)
        tasks = spans(batch * size, *self._span_limits(ranks[-1]))
        run_spans(
            lambda a, b: search(Span(wanted, a, b, np.empty(0, np.int64), distances, found)), tasks, advance
        )
        return tensors(distances, found, indices, batch, size)
