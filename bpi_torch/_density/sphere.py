"""Volumes on the unit sphere, where the ball around a point is a cap."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .volumes import log_unit_ball


def log_sphere_area(d: int) -> float:
    """The log area of the unit sphere of ``d`` coordinates, which has dimension ``d - 1``."""
    return math.log(d) + log_unit_ball(d)


def log_cap_volume(chord: Tensor, d: int) -> Tensor:
    """The log area within a positive Euclidean distance ``chord`` of a point of that sphere, for d >= 2.

    For a uniform point, ``x = chord^2 / 4`` has the law Beta(a, a) with ``a = (d - 1) / 2``. The cap's
    share of the sphere is its distribution function, which is symmetric about the equator, x = 1/2.
    """
    x = chord.square() / 4
    near = x <= 0.5
    smaller = torch.where(near, x, (1 - x).clamp_min(torch.finfo(x.dtype).eps ** 2))
    log_share = _log_beta_cdf(smaller, (d - 1) / 2)
    return log_sphere_area(d) + torch.where(near, log_share, torch.log1p(-log_share.exp()))


def _log_beta_cdf(x: Tensor, a: float) -> Tensor:
    """``log I_x(a, a)`` for 0 < x <= 1/2, from ``I = (x (1 - x))^a 2F1(2a, 1; a + 1; x) / (a B(a, a))``.

    The series has positive terms, so nothing cancels. They fall slowest at x = 1/2: like exp(-j^2 / 4a) at
    first, and by halves in the end.
    """
    digits = -math.log(torch.finfo(x.dtype).eps)
    j = torch.arange(math.ceil(math.sqrt(4 * a * digits) + 1.5 * digits), dtype=x.dtype, device=x.device)
    log_coefficients = torch.log1p(-(j + 2) / (2 * (a + 1 + j))).cumsum(0)
    log_2x = torch.log(2 * x)
    # The clamp keeps exp from denormal results, which are slow.
    terms = torch.addcmul(log_coefficients, log_2x.unsqueeze(-1), j + 1).clamp_min(-2 * digits).exp()
    constant = math.lgamma(2 * a) - 2 * math.lgamma(a) - math.log(a) - a * math.log(4)
    return a * (log_2x + torch.log(2 - 2 * x)) + torch.log1p(terms.sum(-1)) + constant
