"""What the order of the rows tells: whether they form a time series, or were merely sorted.

Each column's ranks, and their distance from the median, are tested for autocorrelation at lags 1 to 3. The
correlation length is the lag at which the autocorrelation has fallen to 0.05.

Up to 4096 consecutive rows are tested, with false alarms in 3 of 100,000 calls.
"""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np
from torch import Tensor

from .ranks import ranks

_FALSE_ALARMS = 3e-5
_LEAST_ROWS = 20
_STRETCH = 4096
_MOST_COLUMNS = 32
_MOST_VALUES = 2**17
_TESTED_LAGS = 3
_NEGLIGIBLE = 0.05


def correlation_length(points: Tensor) -> int:
    """The lag beyond which rows of ``points`` (B, T, d) look independent; 0 if they all do.

    The evidence is the autocorrelation of each column's ranks, and of their distance from the median, which
    shows dependence in the spread. The length is the lag at which the slowest of the correlated series has
    fallen to 0.05, and at most a tenth of the rows.
    """
    rows = points.shape[1]
    if rows < _LEAST_ROWS:
        return 0
    start = max(0, (rows - _STRETCH) // 2)
    level = _ranked_lines(points[:, start : start + _STRETCH])
    level = level - level.mean(-1, keepdims=True)
    series = np.concatenate([level, np.abs(level)], axis=1)
    series -= series.mean(-1, keepdims=True)
    series /= np.sqrt(np.square(series).sum(-1, keepdims=True))
    batch, count, length = series.shape

    lags = range(1, _TESTED_LAGS + 1)
    products = np.stack([np.einsum("bct,bct->bc", series[..., lag:], series[..., :-lag]) for lag in lags])
    scores = (products + 1 / length) * math.sqrt(length)  # standard normal for independent rows
    limit = -NormalDist().inv_cdf(_FALSE_ALARMS / (2 * _TESTED_LAGS * count * (batch + 1)))
    alone = (np.abs(scores) > limit).any(0)
    # Many short series can show together what none shows alone.
    together = (np.abs(scores.sum(1)) > limit * math.sqrt(batch)).any(0)
    if not (alone.any() or together.any()):
        return 0

    power = np.abs(np.fft.rfft(series, 2 * length)) ** 2
    curves = np.fft.irfft(power)[..., 1 : length // 2]
    decay = np.concatenate([curves[alone & ~together], curves[:, together].mean(0)])
    return max(1, min(_fading_lag(decay), rows // 10))


def is_sorted(points: Tensor) -> bool:
    """Whether in each problem of ``points`` (B, T, d) the rows are sorted by some column, up or down.

    A column still counts as sorted after its rounded values were spread within their cells.
    """
    rows = points.shape[1]
    if rows < 3:
        return False
    order = _ranked_lines(points[:, :: -(-rows // _STRETCH)])
    return bool((_ascends(order) | _ascends(order[..., ::-1])).any(1).all())


def _ranked_lines(points: Tensor) -> np.ndarray:
    """Ranks (b, c, T) of a bounded, evenly spaced choice of problems and columns."""
    points = points[:, :, :: -(-points.shape[2] // _MOST_COLUMNS)]
    points = points[:: -(-points.numel() // _MOST_VALUES)]
    return np.ascontiguousarray(ranks(points.detach().cpu(), 0).numpy().transpose(0, 2, 1))


def _fading_lag(curves: np.ndarray) -> int:
    """The last lag before each autocorrelation curve is negligible for a while; the largest of those."""
    small = np.abs(curves) < _NEGLIGIBLE
    # An oscillating series passes through zero without having faded.
    faded = np.asarray(np.lib.stride_tricks.sliding_window_view(small, _TESTED_LAGS, axis=1).all(-1))
    return int(np.where(faded.any(1), faded.argmax(1), curves.shape[1]).max())


def _ascends(order: np.ndarray) -> np.ndarray:
    """Whether each line of ranks climbs through several blocks, inside which it is shuffled."""
    rows = order.shape[-1]
    position = np.arange(rows)
    closes = np.maximum.accumulate(order, axis=-1) == position
    last = np.minimum.accumulate(np.where(closes, position, rows)[..., ::-1], axis=-1)[..., ::-1]
    first = np.maximum.accumulate(np.where(np.roll(closes, 1, axis=-1), position, 0), axis=-1)
    size = last - first + 1
    inside = (order - (first + last) / 2) / size
    drift = (inside[..., 1:] * inside[..., :-1]).sum(-1)
    shuffled = drift <= 4 / math.sqrt(rows) * np.square(inside).sum(-1)
    several = (size.max(-1) <= 0.75 * rows) & (rows >= _LEAST_ROWS)
    return closes.all(-1) | (several & shuffled)
