"""What the order of the rows tells: whether they form a time series, or were merely sorted.

Each column's ranks, and their distance from the median, are tested for autocorrelation at lags 1 to 3. The
correlation length is the lag at which the autocorrelation has fallen to 0.05.

Up to 4096 consecutive rows are tested, with false alarms in 3 of 100,000 calls.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
from torch import Tensor

from .overview import Overview, beside
from .ranks import ranks

_FALSE_ALARMS = 3e-5
_LEAST_ROWS = 20
_STRETCH = 4096
_MOST_COLUMNS = 32
_MOST_VALUES = 2**17
_TESTED_LAGS = 3
_NEGLIGIBLE = 0.05


def correlation_length(*blocks: Tensor, overview: Overview | None = None) -> int:
    """The lag beyond which rows of the ``blocks`` (B, T, d) look independent; 0 if they all do.

    The evidence is the autocorrelation of each column's ranks, and of their distance from the median, which
    shows dependence in the spread. The length is the lag at which the slowest of the correlated series has
    fallen to 0.05, and at most a tenth of the rows.
    """
    rows = blocks[0].shape[1]
    if rows < _LEAST_ROWS:
        return 0
    order = _ranked_lines((overview or Overview()).read(middle_rows, blocks))
    level = np.arange(order.shape[2]) - (order.shape[2] - 1) / 2
    tables = [each / np.linalg.norm(each) for each in (level, np.abs(level) - np.abs(level).mean())]
    series = np.concatenate([table.take(order) for table in tables], axis=1)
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


def is_sorted(*blocks: Tensor) -> bool:
    """Whether in each problem of the ``blocks`` (B, T, d) the rows are sorted by some column, up or down.

    A column still counts as sorted after its rounded values were spread within their cells.
    """
    rows = blocks[0].shape[1]
    if rows < 3:
        return False
    order = _ranked_lines(_thinned([block.detach()[:, :: -(-rows // _STRETCH)] for block in blocks]).cpu())
    return bool((_ascends(order) | _ascends(order[..., ::-1])).any(1).all())


def middle_rows(blocks: Sequence[Tensor]) -> Tensor:
    """The stretch of consecutive rows that :func:`correlation_length` reads."""
    start = max(0, (blocks[0].shape[1] - _STRETCH) // 2)
    return _thinned([block[:, start : start + _STRETCH] for block in blocks])


def _thinned(blocks: Sequence[Tensor]) -> Tensor:
    """A bounded, evenly spaced choice (b, T, c) of problems and columns."""
    starts = np.cumsum([0, *(block.shape[2] for block in blocks)]).tolist()
    step = -(-starts[-1] // _MOST_COLUMNS)
    stride = -(-blocks[0].shape[:2].numel() * len(range(0, starts[-1], step)) // _MOST_VALUES)
    return beside(
        [block[::stride, :, -start % step :: step] for block, start in zip(blocks, starts, strict=False)]
    )


def _ranked_lines(points: Tensor) -> np.ndarray:
    return np.ascontiguousarray(ranks(points, 0).numpy().transpose(0, 2, 1))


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
