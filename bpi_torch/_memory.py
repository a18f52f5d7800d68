"""The memory budget, and the two tools that keep work inside it: row chunks and spilled arrays."""

from __future__ import annotations

import math
import re
import tempfile
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ._errors import InputError

DEFAULT_BUDGET = 2**30
_LEAST_BUDGET = 2**16
_CHUNK_VALUES = 2**18  # a few float64 temporaries of this size stay in a core's cache
_DEVICE_CHUNK_VALUES = 2**24  # on a GPU, launches cost more than cache misses


def parse_budget(memory: int | str | None) -> int | None:
    """Bytes from a number of bytes or a text such as ``"512MiB"`` or ``"2 GB"``."""
    if memory is None:
        return None
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", str(memory).lower())
    size = 0.0
    if found:
        number, prefix, binary = found.groups()
        size = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
    if size < _LEAST_BUDGET:
        raise InputError(f"memory={memory!r} is not usable. Pass at least 64 KiB, as bytes or as in '2GiB'.")
    return int(size)


def row_chunks(rows: int, width: int, device: torch.device | None = None) -> Iterator[slice]:
    """Slices that cover ``rows`` rows of ``width`` values each, in pieces suited to elementwise work."""
    values = _CHUNK_VALUES if device is None or device.type == "cpu" else _DEVICE_CHUNK_VALUES
    step = max(1, values // max(1, width))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def allocate(shape: Sequence[int], dtype: torch.dtype, device: torch.device, budget: int | None) -> Tensor:
    """An uninitialised tensor. On the CPU, one above the budget is backed by an unnamed temporary file."""
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size <= (budget or DEFAULT_BUDGET):
        return torch.empty(tuple(shape), dtype=dtype, device=device)
    with tempfile.TemporaryFile() as file:
        # Writing the blocks now turns a full disk into an OSError; a sparse file would die of SIGBUS later.
        zeros = bytes(2**24)
        for start in range(0, size, len(zeros)):
            file.write(zeros[: size - start])
        file.flush()
        mapped = np.memmap(file, dtype=np.uint8, mode="r+", shape=size)
    return torch.from_numpy(mapped).view(dtype).view(tuple(shape))
