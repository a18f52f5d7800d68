"""A sparse matrix of SciPy or torch, column by column, without a dense copy."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._devices import send
from .._errors import InputError
from .convert import as_tensor, device_of, share

_ENTRIES_AT_ONCE = 2**20


class Entries(NamedTuple):
    """The stored entries ``(n,)`` of the adjacent columns ``span``. ``columns`` count from its start."""

    span: range
    columns: Tensor
    rows: Tensor
    values: Tensor

    def where(self, kept: Tensor) -> Entries:
        """The entries that ``kept`` ``(n,)`` marks."""
        return Entries(self.span, self.columns[kept], self.rows[kept], self.values[kept])


def is_sparse(data: Any) -> bool:
    """Whether ``data`` is a sparse matrix or array of SciPy, or a sparse tensor."""
    return data.layout != torch.strided if isinstance(data, Tensor) else hasattr(data, "tocsc")


class SparseColumns:
    """A matrix ``(T, d)`` in compressed columns, on the device where it was. The input is never changed."""

    def __init__(self, matrix: Any, name: str) -> None:
        self.name, self.shape = name, tuple(matrix.shape)
        self.device = device_of(matrix)
        if len(self.shape) != 2 or not min(self.shape):
            raise InputError(f"{name} has shape {self.shape}. Pass a sparse table of shape (T, d).")
        if isinstance(matrix, Tensor):
            lines = matrix.detach().to_sparse_coo().t().coalesce()
            (columns, self._rows), self._values = lines.indices(), lines.values()
            edges = torch.arange(self.shape[1] + 1, device=self.device)
            self._starts = torch.searchsorted(columns, edges).numpy(force=True)
        else:
            lines = matrix.tocsc(copy=True)
            lines.sum_duplicates()
            self._starts, self._rows, self._values = (
                lines.indptr.astype(np.int64),
                share(lines.indices),
                lines.data,
            )

    def blocks(self, overhead: int, device: torch.device) -> Iterator[Entries]:
        """All entries, in blocks of bounded size. Each column counts as ``overhead`` entries more."""
        width = self.shape[1]
        cost = self._starts[:-1] + overhead * np.arange(width)
        edges = [0, *(np.flatnonzero(np.diff(cost // _ENTRIES_AT_ONCE)) + 1).tolist(), width]
        for span in map(range, edges, edges[1:]):
            starts = self._starts[span.start : span.stop + 1]
            some = slice(starts[0], starts[-1])
            sizes, values = send(np.diff(starts), device), as_tensor(self._values[some], self.name)[0]
            columns = torch.repeat_interleave(sizes, output_size=len(values))
            yield Entries(span, columns, self._rows[some].to(device).long(), values.to(device))
