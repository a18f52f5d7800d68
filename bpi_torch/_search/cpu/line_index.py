"""The CPU half of the sorted back end."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..protocol import Norm
from . import line
from .index import Search, SpanIndex
from .threads import run, spans


def _sort(points: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Each problem's values in ascending order between -inf and inf, and the rows they came from."""
    values = points.numpy()[..., 0]
    order = np.argsort(values, axis=1)
    padded = np.empty((len(values), values.shape[1] + 2), values.dtype)
    padded[:, 0], padded[:, 1:-1], padded[:, -1] = -np.inf, np.take_along_axis(values, order, 1), np.inf
    return padded, order


class LineIndex(SpanIndex):
    """Sorted points, searched by compiled kernels."""

    name = "sorted"

    def __init__(self, reference: Tensor, norm: Norm, memory: int) -> None:
        super().__init__(reference, norm, memory)
        self._line, self._order = _sort(reference)

    def _arrange(self, query: Tensor | None) -> tuple[np.ndarray, np.ndarray, bool]:
        return (self._line, self._order, True) if query is None else (*_sort(query), False)

    def _span_limits(self, k: int) -> tuple[int, int]:
        return 2**16 // (k + 4) + 1, 2**18

    def _searcher(self, query: Tensor | None, ranks: np.ndarray) -> Search:
        fixed = self._line, self._order, *self._arrange(query), ranks
        return lambda *task: line.nearest(*fixed, *task)

    def count(self, query: Tensor | None, radius: Tensor, strict: bool) -> Tensor:
        points, rows, own = self._arrange(query)
        radii = np.take_along_axis(radius.numpy(), rows, 1)
        counts = np.empty(rows.shape, np.int64)
        run(
            lambda span: line.within(self._line, points, rows, own, radii, strict, *span, counts),
            spans(counts.size, *self._span_limits(8)),
        )
        return torch.from_numpy(counts)
