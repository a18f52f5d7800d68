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


def measure_curve(points: Tensor, k: int, rows: Tensor | None, run: Run) -> tuple[Curve, Tensor, Tensor]:
    """The curve up to rank ``k``, each row's share ``(B, N, S)`` in its error, and its log radii ``(B, S)``.

    ``rows`` ``(N,)`` are evaluated against all of ``points`` ``(B, T, D)``; None stands for all.
    """
    octaves, total = k.bit_length() - 1, points.shape[1]
    table = summaries(points, run, range(1, k + 1), _by_octave, rows)
    inverse, log_r = table[..., :octaves], table[..., octaves:]

    weight = _weights(log_r[..., -1])[..., None]
    seen = (weight * inverse).sum(1)
    if not bool((seen[:, -1] > 0).all()):
        raise InputError(
            f"Neighbours {k // 2} to {k} are equally far from every row, as with one-hot codes, so x has "
            "no dimension to measure. Pass continuous columns."
        )
    seen = torch.maximum(seen, _FLOOR * seen[:, -1:])
    shares = weight * (1 - inverse / seen[:, None])
    shares = shares - weight * shares.sum(1, keepdim=True)
    widths = 2.0 ** torch.arange(octaves, dtype=seen.dtype, device=seen.device)
    noise = _covariance(shares, weight, widths, table.shape[1] / total, run.window)

    ends = (weight * log_r).sum(1)
    log_radius = (ends[:, 1:] + ends[:, :-1]) / 2
    # The last octave has the middle rank 3 k / 4, and a ball with the share p of the rows has size p^(1/d).
    log_largest = math.log(0.75 * k / others(total, run.window, k)) * seen[:, -2:].mean(-1, keepdim=True)
    size = (log_radius - log_radius[:, -1:] + log_largest).clamp(min=-100).exp()  # no underflow to 0

    own = inverse @ widths / (k - 1)
    level = own.mean(-1, keepdim=True)
    log_volume = (log_r[..., -1] - log_r[..., -1].mean(-1, keepdim=True)) / level
    thinning = torch.cosine_similarity(log_volume, own / level - 1, dim=-1)
    return Curve(-seen.log(), noise, size, thinning, k * log_volume.square().mean(-1)), shares, log_radius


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
