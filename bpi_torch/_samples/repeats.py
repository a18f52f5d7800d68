"""Equal values and equal rows, found on the device that holds them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._devices import constant, send
from .._memory import allocate, row_chunks
from .overview import beside
from .ranks import sort_, with_order
from .seeds import GOLDEN, scramble

_HASHED_BYTES = 12


def row_keys(blocks: Sequence[Tensor], memory: int | None = None) -> Tensor:
    """A 64-bit hash (B, T) of each row of the blocks (B, T, d) set side by side."""
    (batch, rows, _), device = blocks[0].shape, blocks[0].device
    keys = allocate((batch, rows), torch.int64, device, memory).zero_()
    for index, block in enumerate(blocks):
        factors = send(scramble(np.arange(1, block.shape[2] + 1) + (index << 32)) | 1, device)
        for part in row_chunks(rows, batch * block.shape[2], device):
            keys[:, part] += scramble(_bits(block[:, part].double())).mul_(factors).sum(2)
    return keys


def may_repeat(blocks: Sequence[Tensor], memory: int | None) -> Tensor:
    """Whether two rows of some problem share a hash of their first columns, as a bool on their device."""
    (batch, rows, _), device = blocks[0].shape, blocks[0].device
    count = -(-_HASHED_BYTES // blocks[0].element_size())
    leading = [column for block in blocks for column in block[..., :count].unbind(2)][:count]
    keys = allocate((batch, rows), torch.int64, device, memory)
    for part in row_chunks(rows, 2 * batch, device):
        key = keys[:, part].copy_(_bits(leading[0][:, part]))
        for column in leading[1:]:
            # A float64 that was a float32 ends in 29 zeros, which the next column fills.
            bits = _bits(column[:, part])
            key.mul_(GOLDEN).add_(bits.bitwise_right_shift_(29) if bits.dtype == key.dtype else bits)
    return ties_(keys).any()


def _bits(values: Tensor) -> Tensor:
    """A copy as integers, in which -0.0 has become 0.0."""
    return (values + 0).view(torch.int32 if values.dtype == torch.float32 else torch.int64)


def ties_(lines: Tensor) -> Tensor:
    """How many values of each of ``lines`` (..., T) repeat another. It may rearrange them."""
    ordered: Any = sort_(lines).numpy() if lines.is_cpu else sort_(lines)  # NumPy counts far quicker
    later, earlier = ordered[..., 1:], ordered[..., :-1]
    parts = row_chunks(lines.shape[-1], lines.shape[:-1].numel(), lines.device)
    counts = ((later[..., part] == earlier[..., part]).sum(-1) for part in parts)
    return send(reduce(add, counts), lines.device)


def count_ties(lines: Tensor, memory: int | None = None) -> Tensor:
    """The same, of a copy."""
    return ties_(allocate(lines.shape, lines.dtype, lines.device, memory).copy_(lines))


def tied_columns(blocks: Sequence[Tensor], asked: Sequence[bool], memory: int | None) -> Tensor:
    """(B, d) which columns hold two equal values. Those that are not ``asked`` may be given as none."""
    (batch, rows, _), device, start = blocks[0].shape, blocks[0].device, 0
    ties = torch.zeros(batch, len(asked), dtype=torch.int64, device=device)
    for block in blocks:
        for part in row_chunks(block.shape[2], batch * rows, device):
            if any(asked[start:][part]):
                ties[:, start:][:, part] = count_ties(block.mT[:, part], memory)
        start += block.shape[2]
    return ties > 0


def varying_columns(points: Tensor) -> Tensor:
    """Which columns (B, d) of ``points`` hold more than one value."""
    if points.is_cpu and (differs := points[:, 0] != points[:, -1]).all():
        return differs
    return points.amin(1) != points.amax(1)


def varying(blocks: Sequence[Tensor]) -> Tensor:
    """The same for the columns of several ``blocks``, which may be many."""
    blocks = [block for block in blocks if block.shape[2]] or blocks[:1]
    if not blocks[0].is_cpu:
        return varying_columns(beside(blocks))
    ends = beside([block[:, :: max(1, block.shape[1] - 1)] for block in blocks])
    differs = ends[:, 0] != ends[:, -1]
    return differs if differs.all() else beside(list(map(varying_columns, blocks)))


class Readings(NamedTuple):
    """The distinct values of some lines (L, T), in order, and padded to that shape.

    Attributes:
        level: For each row, the place of its value among them.
        values: Infinite in the padding.
        counts: How many rows have each value; 0 in the padding.
    """

    level: Tensor
    values: Tensor
    counts: Tensor

    @classmethod
    def of(cls, lines: Tensor, noise: Sequence[float] = (0.0,)) -> Readings:
        """Values within their line's ``noise`` of each other are one reading."""
        ordered, order = with_order(lines.double())
        places = (ordered.diff(prepend=ordered[:, :1]) > constant(noise, ordered)[:, None]).cumsum(1)
        return cls(
            torch.empty_like(places).scatter_(1, order, places),
            torch.full_like(ordered, torch.inf).scatter_reduce_(1, places, ordered, "amin"),
            torch.zeros_like(places).scatter_add_(1, places, torch.ones_like(places)),
        )

    def by_row(self, figures: Tensor) -> Tensor:
        """From one of the ``figures`` for each reading to one for each row."""
        return figures.gather(1, self.level)


def firsts(keys: Tensor) -> Tensor:
    """For each of the ``keys`` (B, T), the number of the first row of its problem that has it."""
    ordered, order = keys.sort(stable=True)
    return torch.empty_like(order).scatter_(1, order, order.gather(1, torch.searchsorted(ordered, ordered)))


def is_first(keys: Tensor) -> Tensor:
    """Which of the ``keys`` (B, T) repeat no earlier one."""
    return firsts(keys) == torch.arange(keys.shape[1], device=keys.device)


def value_codes(lines: Tensor, values: Sequence[np.ndarray]) -> Tensor:
    """(L, T) the place, from 1, of each row among its line's sorted ``values``; 0 if it has none of them."""
    table = np.full((len(values), max(map(len, values)) + 1), np.inf)
    for line, own in zip(table, values, strict=True):
        line[: len(own)] = own
    known, lines = send(table, lines.device), lines.double().contiguous()
    places = torch.searchsorted(known, lines)
    return (places + 1) * (known.gather(1, places) == lines)
