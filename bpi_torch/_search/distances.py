"""Distances from coordinate differences, with gradients that stay finite where points coincide."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .protocol import Norm

_SERIAL_VALUES = 2**23


def magnitude(points: Tensor) -> float:
    """The largest absolute value, or NaN if there is one."""
    if points.device.type == "cpu" and points.numel() <= _SERIAL_VALUES:
        # After a parallel torch operation its threads spin for a while, on the cores that the search needs.
        values = points.detach().numpy()
        return float(np.maximum(-values.min(), values.max()))
    if not points.is_cpu:
        return float(torch.linalg.vector_norm(points.detach(), torch.inf))
    low, high = torch.aminmax(points.detach())
    return float(torch.maximum(-low, high))


def length(difference: Tensor, norm: Norm) -> Tensor:
    """The norm of the last axis. Its gradient at zero is zero."""
    return torch.linalg.vector_norm(difference, 2 if norm == "euclidean" else torch.inf, dim=-1)


def shortest(difference: Tensor, period: Sequence[float]) -> Tensor:
    """Differences ``(..., d)``, the short way round in the columns whose ``period`` is not 0."""
    if not period:
        return difference
    lengths, turns = difference.new_tensor([period, [each and 1 / each for each in period]])
    return difference - (difference.detach() * turns).round_().mul_(lengths)


def take_rows(points: Tensor, indices: Tensor) -> Tensor:
    """``points[b, indices[b, ...]]`` for ``points`` ``(B, M, d)``, as ``(*indices.shape, d)``."""
    batch, rows, width = points.shape
    starts = torch.arange(batch, device=points.device).mul(rows).view(-1, *[1] * (indices.ndim - 1))
    return points.reshape(-1, width).index_select(0, (indices + starts).flatten()).view(*indices.shape, width)


def neighbour_distances(
    reference: Tensor, query: Tensor, indices: Tensor, norm: Norm, period: Sequence[float] = ()
) -> Tensor:
    """``(B, N, k)`` differentiable distances from ``query`` ``(B, N, d)`` to the chosen reference rows."""
    return length(shortest(query.unsqueeze(2) - take_rows(reference, indices), period), norm)
