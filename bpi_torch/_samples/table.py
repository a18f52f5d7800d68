"""The encoded table: the numbers and labels of one variable, as every estimator receives them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .periods import Period
from .ranks import with_order


class Table(NamedTuple):
    """One variable. Either kind of column may be absent."""

    numbers: Tensor
    """``(B, T, m)`` floats without ties."""
    labels: Tensor
    """``(B, T, c)`` int64 codes from 0, with one column for each column of labels. Codes may be unused."""
    period: Period = ()
    """Of the numbers, whose circles are cut open."""
    recorded: Tensor | None = None
    """``numbers`` before any were spread or cut open, without a gradient. None if none were spread."""
    atoms: tuple[int, ...] = ()
    """For a divergence: the columns of numbers whose atoms the first labels mark; code 0 is for none."""

    @classmethod
    def of(cls, points: Tensor, period: Period = ()) -> Table:
        """A variable of labels if ``points`` are integers, and of numbers otherwise."""
        none = points.detach()[..., :0]
        return cls(points, none.long(), period) if points.is_floating_point() else cls(none.float(), points)

    @property
    def width(self) -> int:
        """The number of continuous columns."""
        return self.numbers.shape[2]

    @property
    def columns(self) -> int:
        """The number of columns of both kinds."""
        return self.width + self.labels.shape[2]

    @property
    def discrete(self) -> bool:
        """Whether there are labels."""
        return self.labels.shape[2] > 0

    @property
    def as_recorded(self) -> Tensor:
        """``recorded``, or else the numbers."""
        return self.numbers.detach() if self.recorded is None else self.recorded

    def map(self, change: Callable[[Tensor], Tensor]) -> Table:
        """The same choice of problems or rows from every kind of column."""
        return self.map_numbers(change)._replace(labels=change(self.labels))

    def map_numbers(self, change: Callable[[Tensor], Tensor]) -> Table:
        """The same change to the numbers and to their record."""
        recorded = None if self.recorded is None else change(self.recorded)
        return self._replace(numbers=change(self.numbers), recorded=recorded)

    def with_numbers(self, numbers: Tensor) -> Table:
        """Other values in place of the numbers, to which their record does not apply."""
        return Table(numbers, self.labels, self.period)

    def problem(self, at: int) -> Table:
        """One problem of the batch."""
        return self.map(lambda points: points[at : at + 1])

    def at(self, rows: Tensor) -> Table:
        """Some of the rows."""
        return self.map(lambda points: points[:, rows])

    def nothing(self) -> Table:
        """A variable of the same rows without columns."""
        return Table(self.numbers.detach()[..., :0], self.labels[..., :0])

    def classes(self) -> Table:
        """The labels alone."""
        return Table(self.numbers[..., :0], self.labels)

    def merged(self) -> Table:
        """With at most one column of labels, which numbers their combinations throughout the batch."""
        if self.labels.shape[2] < 2:
            return self
        codes = numbered(self.labels.flatten(0, 1))
        return Table(self.numbers, codes.view(*self.labels.shape[:2], 1), self.period, self.recorded)


def joined(parts: Sequence[Table]) -> Table:
    """The columns of all ``parts`` as one variable."""
    period: Period = ()
    if any(part.period for part in parts):
        period = tuple(length for part in parts for length in part.period or (0.0,) * part.width)
    numbers, labels = _beside([part.numbers for part in parts]), _beside([part.labels for part in parts])
    if all(part.recorded is None for part in parts):
        return Table(numbers, labels, period)
    return Table(numbers, labels, period, _beside([part.as_recorded for part in parts]))


def _beside(blocks: list[Tensor]) -> Tensor:
    filled = [block for block in blocks if block.shape[2]] or blocks[:1]
    if len(filled) == 1:
        return filled[0]
    if all(block.stride(1) == 1 for block in filled):  # whole columns copy far quicker than they interleave
        return torch.cat([block.mT for block in filled], 1).mT
    return torch.cat(filled, 2)


def cells(labels: Tensor) -> tuple[Tensor, Tensor]:
    """For each row of ``labels`` (B, T, c), a code of its problem and labels, and how many rows share it.

    Codes lie below ``B * T``, and may be unused. A device sorts the rows, and so need not tell the host how
    many classes there are.
    """
    (batch, rows, width), device = labels.shape, labels.device

    def apart(codes: Tensor, step: int) -> Tensor:
        return codes + torch.arange(0, batch * step, step, device=device)[:, None] if batch > 1 else codes

    if not width:
        return apart(labels.new_zeros(batch, 1), 1).expand(-1, rows), labels.new_full((1, 1), rows).expand(
            batch, rows
        )
    keys = _keys(labels)
    if labels.is_cpu and keys.min() >= 0 and (possible := int(keys.max()) + 1) <= rows:
        codes = apart(keys.clone(), possible)
        return codes, torch.from_numpy(np.bincount(codes.numpy().ravel())).take(codes)
    ordered, order = with_order(keys)
    first, last = (torch.searchsorted(ordered, ordered, right=side) for side in (False, True))
    codes, sizes = (torch.empty_like(order).scatter_(1, order, each) for each in (first, last - first))
    return apart(codes, rows), sizes


def numbered(labels: Tensor) -> Tensor:
    """For each row of ``labels`` (T, c), the number of its combination among those that occur."""
    codes = cells(labels[None])[0][0]
    return (torch.zeros_like(codes).index_fill_(0, codes, 1).cumsum(0) - 1)[codes]


def _keys(labels: Tensor) -> Tensor:
    """(B, T) the labels as the digits of one number. Beyond 64 bits, the odd radices make that a hash."""
    if labels.shape[2] == 1:
        return labels[..., 0].contiguous()
    radices = (labels[..., 1:].amax((0, 1)) + 1).bitwise_or_(1)
    return (labels[..., :-1] * radices.flip(0).cumprod(0).flip(0)).sum(2).add_(labels[..., -1])
