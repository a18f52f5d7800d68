"""Variances of means of terms: between dependent rows, and between neighbours."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._samples.window import INDEPENDENT, Window
from .volumes import trigamma

_BLOCK_WINDOWS = 4  # blocks this many windows long miss only a few percent of the dependence
_STUDENT = (1.96**2 + 1) / 4  # the first term of the 95% quantile of Student's law over the normal one
_NEIGHBOUR_EXCESS = 0.75  # a property of Poisson processes, known only by simulation; the tests repeat it


def row_variance(terms: Tensor, window: Window = INDEPENDENT) -> Tensor:
    """``N`` times the variance of the mean of ``terms`` ``(..., N)`` over their last axis.

    With a window the rows are a time series, and the figure comes from overlapping block means; or they
    are in groups, and it comes from the groups' sums.
    """
    terms = terms.detach()
    n = terms.shape[-1]
    if n < 2:
        return terms.new_zeros(terms.shape[:-1])
    centred = terms - terms.mean(-1, keepdim=True)
    plain = torch.linalg.vector_norm(centred, dim=-1).square() / (n - 1)
    if window.times is not None:
        return torch.maximum(
            plain, _between_times(centred, window.times, _BLOCK_WINDOWS * window.lag).to(plain)
        )
    length = min(_BLOCK_WINDOWS * window.lag, n // 4)
    if length < 2:
        return plain
    sums = torch.nn.functional.pad(centred.cumsum(-1), (1, 0))
    blocks = (sums[..., length:] - sums[..., :-length]).square().mean(-1)
    return torch.maximum(plain, blocks * n / (length * (n - length)))


def _between_times(centred: Tensor, times: Tensor, length: int) -> Tensor:
    """The mean over rows of a term's products with those less than ``length`` away in time.

    They are weighted as blocks of that length would weight them (Newey and West 1987), and rows of one time
    count in full. With few blocks the figure is itself noisy, and is raised as Student's law asks.
    """
    times, order = (each.to(centred.device) for each in times.sort())
    length = max(1, min(length, int(times[-1] - times[0]) // 4))
    starts, ends = (
        torch.searchsorted(times, times - length, right=True),
        torch.arange(len(times), device=times.device),
    )

    def products(values: Tensor) -> Tensor:
        sums = torch.nn.functional.pad(torch.stack([values, values * times]).cumsum(-1), (1, 0))
        earlier, moments = sums[..., ends] - sums[..., starts]
        return (values * (values + 2 * (earlier - (times * earlier - moments) / length))).mean(-1)

    blocks = len(times) / products(torch.ones_like(times, dtype=torch.float64))
    freedom = (blocks - 1).clamp(min=1)
    return products(centred[..., order].double()) * blocks / freedom * (1 + _STUDENT / freedom) ** 2


def variance_inflation(terms: Tensor, window: Window) -> Tensor:
    """How many dependent rows of ``terms`` ``(..., N)`` are worth one independent row: at least 1."""
    if not window:
        return terms.new_ones(terms.shape[:-1])
    plain = row_variance(terms)
    return torch.where(plain > 0, row_variance(terms, window) / plain, 1)


def radius_noise(k: int) -> float:
    """``T`` times the variance of the mean log volume of leave-one-out balls on a flat density.

    It exceeds the variance of one log volume, since neighbours tend to be close or far together.
    """
    return trigamma(k) + _NEIGHBOUR_EXCESS / k


def ball_noise(ranks: Sequence[int], d: int, power: float = 0.0) -> Tensor:
    """:func:`radius_noise` as an ``(R, R)`` covariance over ranks, for a functional of that ``power``.

    The excess of two ranks is that of the larger, times the ratio of their radii.
    """
    k, own = np.array([ranks, [trigamma(k + power) for k in ranks]])
    low, high = np.minimum.outer(k, k), np.maximum.outer(k, k)
    return torch.from_numpy(np.minimum.outer(own, own) + _NEIGHBOUR_EXCESS * (low / high) ** (1 / d) / high)


def spacing_noise(ranks: Sequence[int]) -> Tensor:
    """``T`` times the ``(R, R)`` covariance of a flat column's mean log spacings, k rows to either side.

    A spacing is a sum of exponential gaps. The linear terms of its logarithm add up to a constant, and the
    quadratic ones give this, by counting the gaps that two spacings share.
    """
    low, high = np.minimum.outer(ranks, ranks), np.maximum.outer(ranks, ranks)
    return torch.from_numpy((3 * high - low) / (12 * high**2))
