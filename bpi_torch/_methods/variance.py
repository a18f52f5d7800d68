"""Variances of means of terms: between dependent rows, and between neighbours."""

from __future__ import annotations

import torch
from torch import Tensor

from .._density.volumes import trigamma

_BLOCK_WINDOWS = 4  # blocks this many windows long miss only a few percent of the dependence
_NEIGHBOUR_EXCESS = 0.75


def row_variance(terms: Tensor, window: int = 0) -> Tensor:
    """``N`` times the variance of the mean of ``terms`` ``(..., N)`` over their last axis.

    With a window the rows are a time series, and the figure comes from overlapping block means.
    """
    terms = terms.detach()
    n = terms.shape[-1]
    if n < 2:
        return terms.new_zeros(terms.shape[:-1])
    centred = terms - terms.mean(-1, keepdim=True)
    plain = torch.linalg.vecdot(centred, centred) / (n - 1)
    length = min(_BLOCK_WINDOWS * window, n // 4)
    if length < 2:
        return plain
    sums = torch.nn.functional.pad(centred.cumsum(-1), (1, 0))
    blocks = (sums[..., length:] - sums[..., :-length]).square().mean(-1)
    return torch.maximum(plain, blocks * n / (length * (n - length)))


def radius_noise(k: int) -> float:
    """``T`` times the variance of the mean log volume of leave-one-out balls on a flat density.

    It exceeds the variance of one log volume, since neighbours tend to be close or far together.
    """
    return trigamma(k) + _NEIGHBOUR_EXCESS / k
