"""The probability of a ball under the standard normal distribution."""

from __future__ import annotations

import torch
from torch import Tensor

from .volumes import log_ball_volume

_LOG_TWO_PI = 1.8378770664093453
_TOLERANCE = 1e-7
_TERMS_A_ROUND = 5


def log_normal_density(squared_norm: Tensor, d: int) -> Tensor:
    """The standard normal log density at points of this squared norm."""
    return -0.5 * (squared_norm + d * _LOG_TWO_PI)


def log_normal_volume(radius: Tensor, squared_norm: Tensor, d: int) -> Tensor:
    """The log of a ball's normal probability over the density at its centre: for small balls, the volume.

    With ``a = radius^2 / 2`` and ``b = squared_norm / 2``, the ratio to the volume is
    ``exp(-a) sum_n a^n / ((d/2 + 1) ... (d/2 + n)) sum_{j <= n} b^j / j!``, in which no term is negative.
    Times that density it is the noncentral chi-square distribution function, accurate far into its tail.
    """
    a, b = torch.broadcast_tensors(radius.square() / 2, squared_norm.to(radius.dtype) / 2)
    series = _log_series(a.flatten(), (a * b).flatten(), d / 2)
    return log_ball_volume(radius, d) + series.view(a.shape) - a


def _log_series(a: Tensor, ab: Tensor, half_d: float) -> Tensor:
    """Sum in rounds. After each the sum is rescaled to 1, and only unfinished entries go on."""
    result = torch.zeros_like(a)
    term = newest = a.new_ones(())
    places, done = None, 0
    while len(a):
        total = a.new_ones(())
        for n in range(done + 1, done + _TERMS_A_ROUND + 1):
            newest = newest * ab * (1 / (n * (half_d + n)))
            term = torch.addcmul(newest, term, a, value=1 / (half_d + n))
            total = total + term
        done += _TERMS_A_ROUND
        result = total.log() if places is None else result.index_add(0, places, total.log())
        left = (term > _TOLERANCE * total).nonzero().squeeze(1)
        places = left if places is None else places[left]
        scale = total[left]
        a, ab, term, newest = a[left], ab[left], term[left] / scale, newest[left] / scale
    return result
