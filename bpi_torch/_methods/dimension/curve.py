"""The dimension that the neighbours show at each octave of ranks, with its noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._density.variance import variance_inflation
from ..._errors import InputError
from ..._options import Run
from ..._samples.ranks import kth_least
from ..._samples.window import Window
from ..entropy.leave_one_out import others
from .classical import pair_factor, summaries

# Rows are weighted by their inverse squared bias. That goes as r^-2 at edges and as r^-4 under curvature.
_WEIGHT_POWER = 3
_EQUAL_SHARE = 10  # one row in so many keeps the full weight, which bounds the cost in variance
_THINNER = 4  # the standard errors by which a row must see fewer dimensions than most, to be set apart
_SWAY = 0.1  # the relative change of the curve from which such rows matter
_FLOOR = 0.01  # keeps the logarithms finite and the covariance regular on a lattice


class Curve(NamedTuple):
    """What ``B`` samples show at ``S`` octaves.

    Attributes:
        log_dimension: ``(B, S)``.
        noise: ``(B, S, S)``, its covariance.
        size: ``(B, S)``: the radius of the balls, as a share of the radius that would hold all rows.
        thinning: ``(B,)``: the correlation over rows of a ball's log volume with its estimate of ``1 / d``.
        unevenness: ``(B,)``: the variance of those log volumes, over the 1 / k that chance gives them.
    """

    log_dimension: Tensor
    noise: Tensor
    size: Tensor
    thinning: Tensor
    unevenness: Tensor


class Measurement(NamedTuple):
    """A curve, and how ``N`` rows made it.

    Attributes:
        shares: ``(B, N, S)``: each row's share in the curve's error.
        log_radius: ``(B, S)``.
        left_out: ``(B, N)`` bool: the rows of a thinner minority, which have no weight.
    """

    curve: Curve
    shares: Tensor
    log_radius: Tensor
    left_out: Tensor


def measure_curve(
    points: Tensor, k: int, rows: Tensor | None, run: Run, *, majority: bool = True
) -> Measurement:
    """The curve up to rank ``k``.

    Args:
        rows: ``(N,)`` are evaluated against all of ``points`` ``(B, T, D)``; None stands for all.
        majority: Whether to leave out a thinner minority.
    """
    octaves, total = k.bit_length() - 1, points.shape[1]
    table = summaries(points, run, range(1, k + 1), _by_octave, rows)
    inverse, log_r = table[..., :octaves], table[..., octaves:]

    widths = 2.0 ** torch.arange(octaves, dtype=table.dtype, device=table.device)
    own = inverse @ widths / (k - 1)
    left_out = _thinner(own, _weights(log_r[..., -1]), k) & majority
    weight = _weights(log_r[..., -1].masked_fill(left_out, math.inf))[..., None]
    seen = (weight * inverse).sum(1)
    if not bool((seen[:, -1] > 0).all()):
        raise InputError(
            f"Neighbours {k // 2} to {k} are equally far from every row, as with one-hot codes, so x has "
            "no dimension to measure. Pass continuous columns."
        )
    seen = torch.maximum(seen, _FLOOR * seen[:, -1:])
    shares = weight * (1 - inverse / seen[:, None])
    shares = shares - weight * shares.sum(1, keepdim=True)
    noise = _covariance(shares, weight, widths, table.shape[1] / total, run.window)

    ends = (weight * log_r).sum(1)
    log_radius = (ends[:, 1:] + ends[:, :-1]) / 2
    # The last octave has the middle rank 3 k / 4, and a ball with the share p of the rows has size p^(1/d).
    log_largest = math.log(0.75 * k / others(total, run.window, k)) * seen[:, -2:].mean(-1, keepdim=True)
    size = (log_radius - log_radius[:, -1:] + log_largest).clamp(min=-100).exp()  # no underflow to 0

    level = own.mean(-1, keepdim=True)
    log_volume = (log_r[..., -1] - log_r[..., -1].mean(-1, keepdim=True)) / level
    thinning = torch.cosine_similarity(log_volume, own / level - 1, dim=-1)
    curve = Curve(-seen.log(), noise, size, thinning, k * log_volume.square().mean(-1))
    return Measurement(curve, shares, log_radius, left_out)


def _by_octave(log_r: Tensor) -> Tensor:
    """Estimates of 1 / d from ranks 1 to 2, 2 to 4 and so on, then the log distances at ranks 1, 2, 4, ..."""
    ends = [2**octave for octave in range(log_r.shape[-1].bit_length())]
    j = torch.arange(1, ends[-1], dtype=log_r.dtype, device=log_r.device)
    starts = log_r.new_tensor(ends[:-1])[:, None]
    means = (j / starts * ((starts <= j) & (j < 2 * starts))) @ log_r.diff().T
    return torch.stack([*means, *(log_r[:, end - 1] for end in ends)], -1)


def _weights(log_radius: Tensor) -> Tensor:
    """Weights ``(B, N)`` that favour rows with small balls, whose bias is small.

    On a flat density the ratios inside a ball do not depend on its radius, so this adds no bias of its own.
    The densest rows count alike, lest one tight cluster decide.
    """
    dense = kth_least(log_radius, 1 + log_radius.shape[1] // _EQUAL_SHARE, 1)
    return (_WEIGHT_POWER * (dense - log_radius).clamp(max=0)).softmax(-1)


def _thinner(own: Tensor, weight: Tensor, k: int) -> Tensor:
    """``(B, N)`` bool: the rows that see far fewer dimensions than most, if they would sway the curve.

    Such rows have small balls, and so the largest weights. ``own`` is each row's estimate of ``1 / d``, whose
    relative error is ``1 / sqrt(k)``.
    """
    usual = kth_least(own.detach(), 1 + own.shape[1] // 2, 1)
    thin = own > math.exp(_THINNER / math.sqrt(k)) * usual
    return thin & ((weight * thin * (own / usual - 1)).sum(1, keepdim=True) > _SWAY)


def _covariance(shares: Tensor, weight: Tensor, widths: Tensor, evaluated: float, window: Window) -> Tensor:
    """The covariance ``(B, S, S)`` of log dimensions whose errors are sums of ``shares`` ``(B, N, S)``."""
    seen = shares.mT @ shares
    # Regular or very few rows can show less spread than the exponential law gives, or a singular one.
    law = weight.square().sum(1) / widths
    covariance = seen + (law - seen.diagonal(dim1=1, dim2=2)).maximum(_FLOOR * law).diag_embed()
    # An octave runs from the rank `width` to twice that.
    factor = widths.new_tensor([pair_factor(1.5 * width, evaluated) for width in widths.tolist()])
    factor = factor * variance_inflation(shares.mT, window)
    return covariance * (factor[..., None] * factor[..., None, :]).sqrt()
