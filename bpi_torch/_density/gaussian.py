"""The probability of a ball under the standard normal distribution."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._devices import constant
from .constants import SERIES_TOLERANCE
from .volumes import Count, digamma, log_unit_ball

_LOG_TWO_PI = 1.8378770664093453
_TERMS_A_ROUND = 14
MOST_SINGLE_SQUARE = (
    80  # among points of no larger squared norm, a round of the series cannot overflow float32
)


def log_normal_density(squared_norm: Count, d: int) -> Count:
    """The standard normal log density at points of this squared norm."""
    return -0.5 * (squared_norm + d * _LOG_TWO_PI)


def mean_log_determinant(freedom: int, d: int) -> float:
    """``E log det(W / 2)`` for a standard Wishart matrix ``W`` of ``d`` columns."""
    return sum(digamma((freedom - column) / 2) for column in range(d))


def log_normal_volume(radius: Tensor, squared_norm: Tensor, d: int) -> Tensor:
    """The log of a ball's normal probability over the density at its centre: for small balls, the volume.

    Balls ``radius`` ``(..., R)`` share the centres of ``squared_norm`` ``(...)``.
    With ``a = radius^2 / 2`` and ``b = squared_norm / 2``, the ratio to the volume is
    ``exp(-a) sum_n a^n / ((d/2 + 1) ... (d/2 + n)) sum_{j <= n} b^j / j!``, in which no term is negative.
    Times that density it is the noncentral chi-square distribution function, accurate far into its tail.
    """
    radius = radius.movedim(-1, 0).contiguous()
    arguments = radius.view(len(radius), -1), squared_norm.to(radius.dtype).flatten(), d
    if radius.is_cpu:
        logs = _in_unit_balls(*arguments)
    else:
        from .cuda import normal_balls

        logs = normal_balls(_in_unit_balls, *arguments)
    return logs.add_(log_unit_ball(d)).view(radius.shape).movedim(0, -1)


def _in_unit_balls(radius: Tensor, squares: Tensor, d: int) -> Tensor:
    a = radius.square().mul_(0.5)
    return _log_series(a, squares / 2, d / 2).add_(radius.log(), alpha=d).sub_(a)


def _log_series(a: Tensor, b: Tensor, half_d: float) -> Tensor:
    """The series for ``a`` ``(R, N)`` and ``b`` ``(N,)``, in rounds of Horner's rule.

    The coefficients belong to the centres, so a term costs each ball one multiply-add. After each round the
    sum is rescaled to 1, and only centres with an unfinished ball go on.
    """
    result, places, done = a, None, 0
    one = a.new_ones(())
    term = None  # the last one, over the sum so far; 1 at first
    newest = one  # b^n / n!, over the sum of these so far
    while len(b):
        orders = range(done + 1, done + _TERMS_A_ROUND + 1)
        powers = (b[:, None] / constant(orders, b)).cumprod_(1)
        coefficients = torch.addcmul(one, powers.cumsum(1), newest[..., None]).T.contiguous()
        last = coefficients[-1]
        total = torch.addcmul(coefficients[-2], last, a, value=1 / (half_d + orders[-1]))
        for n in reversed(orders[1:-1]):
            torch.addcmul(coefficients[n - done - 2], total, a, value=1 / (half_d + n), out=total)
        torch.addcmul(one, total, a if term is None else a * term, value=1 / (half_d + orders[0]), out=total)

        # The last term's share of the sum grows with the radius, so the largest ball of a centre decides.
        divisor = math.prod(half_d + n for n in orders)
        share = a.amax(0).clamp_(min=0.01).pow_(len(orders)).div_(total.amax(0)).mul_(last)
        if term is not None:
            share.mul_(term.amax(0))
        left = (share > SERIES_TOLERANCE[a.dtype] * divisor).nonzero().squeeze(1)
        if len(left):
            a, sums = (part.gather(1, left.expand(len(part), -1)) for part in (a, total))
            b, newest, last = (
                part.index_select(0, left) for part in (b, newest * powers[:, -1] / last, last)
            )
            grown = a.pow(len(orders)).div_(sums).mul_(last / divisor)
            term = grown if term is None else grown.mul_(term.index_select(1, left))
        result = total.log_() if places is None else result.index_add_(1, places, total.log_())
        if not len(left):
            break
        places, done = left if places is None else places[left], orders[-1]
    return result
