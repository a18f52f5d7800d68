"""Neighbours for a training step: one opaque operator that gives indices, and never waits for a device.

The exact back ends read values on the host, to verify candidates and to size their work. That is free on the
CPU, where the operator calls them. Elsewhere it would drain the device's queue, so candidates from a matrix
product are ranked by differences and taken on trust.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .budget import at_ranks
from .distances import neighbour_distances
from .refine import candidates_for
from .searcher import Search
from .sorted import TorchLineIndex

_SCRATCH = 2**28
_NAME = "bpi_torch::select_neighbours"


def select(reference: Tensor, query: Tensor | None, filled: Tensor | None, ranks: Sequence[int]) -> Tensor:
    """``(B, N, len(ranks))`` rows of ``reference`` ``(B, M, d)`` at these ranks of Euclidean distance.

    ``query=None`` searches the reference against itself, without self. ``filled`` is a 0-d tensor: how many
    leading rows of the reference count. Where fewer than ``ranks[-1]`` do, or a problem holds NaN or
    infinity, the indices are in range but mean nothing.
    """
    query = None if query is None else query.detach()
    return torch.ops.bpi_torch.select_neighbours(reference.detach(), query, filled, list(ranks))


def exactly(reference: Tensor, query: Tensor | None, filled: Tensor | None, ranks: Sequence[int]) -> Tensor:
    """:func:`select` by the back ends that the estimators use."""
    if filled is not None:
        reference = reference[:, : max(int(filled), ranks[-1])]
    searcher = Search(progress=False).over(_finite(reference))
    found = searcher.knn(None if query is None else _finite(query), ranks, indices=True)[1]
    assert found is not None
    return found


def without_waiting(
    reference: Tensor,
    query: Tensor | None,
    filled: Tensor | None,
    ranks: Sequence[int],
    scratch: int = _SCRATCH,
) -> Tensor:
    """:func:`select` by steps that depend on shapes alone."""
    batch, m, d = reference.shape
    points = reference if query is None else query
    if d == 1 and filled is None:
        line = TorchLineIndex(reference.nan_to_num(0, 0, 0), "euclidean", scratch)
        asked = None if query is None else query.nan_to_num(0, 0, 0).contiguous()
        found = line.knn(asked, ranks, True, lambda _: None)[1]
        assert found is not None
        return found

    # The product's rounding grows with the squared norms, so a collapsing batch needs centring.
    centre = points.mean(1, keepdim=True)
    centred = reference - centre
    squares = centred.square().sum(-1).unsqueeze(1)
    if filled is not None:
        squares.masked_fill_(torch.arange(m, device=reference.device) >= filled, math.inf)
    width = min(candidates_for(ranks[-1]), m)
    step = max(1, scratch // (batch * (m + 2 * width * d) * reference.element_size()))
    parts = []
    for start in range(0, points.shape[1], step):
        rows = slice(start, start + step)
        placed = centred[:, rows] if query is None else query[:, rows] - centre
        scores = placed.new_empty(*placed.shape[:2], m)
        torch.baddbmm(squares, placed, centred.mT, alpha=-2, out=scores)  # autocast leaves `out` calls alone
        if query is None:
            scores.diagonal(start, 1, 2).fill_(math.inf)
        scores, candidates = scores.topk(width, largest=False, sorted=False)
        distances = neighbour_distances(reference, points[:, rows], candidates, "euclidean")
        order = distances.masked_fill_(scores == math.inf, math.inf).argsort(-1)
        parts.append(candidates.gather(-1, at_ranks(order[..., : ranks[-1]], ranks)))
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _finite(points: Tensor) -> Tensor:
    return points if math.isfinite(points.sum()) else points.nan_to_num(0, 0, 0)


def _shape_only(
    reference: Tensor, query: Tensor | None, filled: Tensor | None, ranks: Sequence[int]
) -> Tensor:
    points = reference if query is None else query
    return points.new_empty(*points.shape[:2], len(ranks), dtype=torch.int64)


# torch.library.custom_op would import the compiler on the first call, which takes seconds.
torch.library.define(_NAME, "(Tensor reference, Tensor? query, Tensor? filled, int[] ranks) -> Tensor")
torch.library.impl(_NAME, "cpu", exactly)
torch.library.impl(_NAME, "default", without_waiting)
torch.library.register_fake(_NAME, _shape_only)
