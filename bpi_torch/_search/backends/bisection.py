"""Exact searches on a line in plain torch, for any device."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._progress import Advance, ignore
from ..protocol import Block, Index, Norm
from ..scale.budget import at_ranks

_BYTES_PER_VALUE = 96  # the temporaries of one bisection step


class TorchLineIndex(Index):
    """Sorted points, searched by a fixed number of bisection steps, so that the host never waits."""

    name = "sorted"

    def __init__(self, reference: Tensor, norm: Norm, memory: int) -> None:
        super().__init__(reference, norm, memory)
        self._values, self._order = reference.squeeze(2).sort(dim=1, stable=True)

    def _chunks(
        self, query: Tensor | None, width: int
    ) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor, Tensor]]:
        """Columns of the queries' rows, values and problem offsets, and of the next point on each side."""
        batch, size = self._values.shape
        points = (self.reference if query is None else query).squeeze(2)
        if query is None:
            positions = torch.arange(size, device=points.device).expand(batch, size)
            after = torch.empty_like(self._order).scatter_(1, self._order, positions)
        else:
            after = torch.searchsorted(self._values, points)
        step = max(1, self.memory // (_BYTES_PER_VALUE * width))
        for start in range(0, points.numel(), step):
            rows = torch.arange(start, min(start + step, points.numel()), device=points.device).unsqueeze(1)
            at = after.take(rows)
            yield rows, points.take(rows), rows // points.shape[1] * size, at - 1, at + int(query is None)

    def _distance(self, x: Tensor, offset: Tensor, position: Tensor) -> Tensor:
        """From ``x`` to the point at a sorted position. Infinite beyond the ends."""
        inside = position.clamp(0, self._values.shape[1] - 1)
        return (self._values.take(offset + inside) - x).abs().masked_fill(inside != position, math.inf)

    def blocks(self, query: Tensor | None, ranks: Sequence[int], indices: bool) -> Iterator[Block]:
        # Made on the device, since a CUDA graph cannot record a copy from the host's pageable memory.
        wanted = at_ranks(torch.arange(1, ranks[-1] + 1, device=self.reference.device), ranks)
        for rows, x, offset, left, right in self._chunks(query, len(ranks)):
            skip = wanted - 1
            for _ in range((ranks[-1] - 1).bit_length()):
                # Of the next `half` points on each side, those that end nearer all precede the rank.
                half = (skip + 1) // 2
                behind = self._distance(x, offset, left - half + 1)
                leftward = half * (behind <= self._distance(x, offset, right + half - 1))
                left, right, skip = left - leftward, right + half - leftward, skip - half
            behind, ahead = self._distance(x, offset, left), self._distance(x, offset, right)
            found = self._order.take(offset + torch.where(behind <= ahead, left, right)) if indices else None
            yield Block(rows.squeeze(1), torch.minimum(behind, ahead), found)

    def count(self, query: Tensor | None, radius: Tensor, strict: bool, advance: Advance = ignore) -> Tensor:
        counts = []
        for rows, x, offset, left, right in self._chunks(query, 2):
            reach = radius.take(rows).clamp(max=torch.finfo(radius.dtype).max)
            edges = torch.cat([left + 1, right - 1], 1)
            outward = torch.arange(-1, 2, 2, device=x.device)
            for power in reversed(range(self._values.shape[1].bit_length())):
                further = edges + outward * 2**power
                gap = self._distance(x, offset, further)
                edges = torch.where(gap < reach if strict else gap <= reach, further, edges)
            counts.append((edges * outward).sum(1) + int(query is not None))
            advance(len(rows))
        return torch.cat(counts).view(radius.shape)
