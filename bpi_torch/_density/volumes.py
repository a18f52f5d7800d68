"""Ball volumes, and the law of the probability inside a k-th neighbour's ball. All in log space.

Among ``m`` reference points, the ball that reaches the k-th has probability ``p ~ Beta(k, m - k + 1)``
whatever the density. Where the density ``f`` is flat across the ball, ``p = f V``.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

_SERIES_FROM = 12


def log_unit_ball(d: float) -> float:
    """The log volume of the Euclidean unit ball in ``d`` dimensions."""
    return d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)


def log_ball_volume(radius: Tensor, d: float) -> Tensor:
    """The log volume of Euclidean balls."""
    return d * radius.log() + log_unit_ball(d)


def log_clipped_cube_volume(radius: Tensor, centre: Tensor) -> Tensor:
    """The log volume inside [0, 1]^d of max-norm balls ``radius`` ``(..., R)`` at ``centre`` ``(..., d)``."""
    sides = (torch.minimum(radius, x) + torch.minimum(radius, 1 - x) for x in centre.split(1, -1))
    return sum((side.log() for side in sides), radius.new_zeros(()))


def log_density(log_volume: Tensor, k: int, m: int) -> Tensor:
    """The log of the kNN density estimate ``(k - 1) / (m V)``."""
    return math.log((k - 1) / m) - log_volume


def digamma(x: float) -> float:
    """The digamma function of a positive number, without a tensor, so that it folds under compilation."""
    if x < _SERIES_FROM:
        return digamma(x + 1) - 1 / x
    s = 1 / (x * x)
    return math.log(x) - 0.5 / x - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))


def trigamma(x: float) -> float:
    """The derivative of :func:`digamma`: the variance of ``log p`` for ``x = k`` and many points."""
    if x < _SERIES_FROM:
        return trigamma(x + 1) + 1 / (x * x)
    s = 1 / (x * x)
    return (1 + 0.5 / x + s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s / 30)))) / x


def log_typical_mass(k: float, m: int, power: float = 0.0) -> float:
    """``log E[p ** power] / power``, and its limit ``E[log p]`` at 0. It needs ``k + power > 0``."""
    return _log_rising(k, power) - _log_rising(m + 1, power)


def _log_rising(x: float, power: float) -> float:
    """``log(Gamma(x + power) / Gamma(x)) / power``: the mean of the digamma function over that stretch."""
    if abs(power) < 1e-4 * x:  # here the difference of log-gammas would lose more digits than the midpoint
        return digamma(x + power / 2) - power**2 / (24 * x * x)
    return (math.lgamma(x + power) - math.lgamma(x)) / power
