"""The CUDA back end on tensors without values, for counting what it launches at any size.

It never waits for the host and no shape depends on the data, so it runs unchanged on the ``meta`` device.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from bpi_torch._search.backends.cuda import CudaIndex
from bpi_torch._search.cuda.launcher import Launch, Launcher
from bpi_torch._search.protocol import Norm

Record = Callable[[str, int], None]
"""Takes a kernel's name and the bytes of its tensors, each counted once."""


class Recorder(Launcher):
    def __init__(self, record: Record) -> None:
        self.record = record

    def submit(self, launch: Launch) -> None:
        self.record(launch.kernel, sum(each.nbytes for each in launch.arguments if isinstance(each, Tensor)))


def meta_like(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else torch.empty(tensor.shape, dtype=tensor.dtype, device="meta")


def rehearsal(
    reference: Tensor, norm: Norm, memory: int, record: Record, period: Sequence[float] = ()
) -> CudaIndex:
    """An index of points shaped like ``reference``, whose kernels call ``record`` and do nothing."""
    return CudaIndex(meta_like(reference), norm, memory, period, Recorder(record))
