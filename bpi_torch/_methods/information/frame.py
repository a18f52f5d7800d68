"""Coordinates in which dependence is easy to measure: normal scores, with linear dependence taken out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._samples.ranks import ranks
from .parts import Part, joined

_LATTICE = 32.0


def score_table(rows: int, device: torch.device) -> Tensor:
    """The standard normal quantiles of the ranks. They are mirrored, so a decreasing map only flips signs."""
    lower = torch.special.ndtri((torch.arange(rows // 2, dtype=torch.float64, device=device) + 0.5) / rows)
    return torch.cat([lower, lower.new_zeros(rows % 2), -lower.flip(0)])


def normal_scores(parts: Sequence[Part], seed: int) -> list[Part]:
    """``parts`` with each number replaced by the normal quantile of its rank, as float64."""
    numbers = joined(parts).numbers
    if not numbers.shape[2]:
        return list(parts)
    scores = ranks(numbers, seed, score_table(numbers.shape[1], numbers.device))
    blocks = scores.split([part.width for part in parts], 2)
    return [part._replace(numbers=block) for part, block in zip(parts, blocks, strict=True)]


def pooled_scores(p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """The normal scores of two samples' ranks among both. Equal values keep equal scores."""
    lines = torch.cat([p, q], 1).detach().mT.contiguous()
    ordered, order = lines.sort(2)
    table = score_table(lines.shape[2], lines.device)
    ends = (
        table.take(torch.searchsorted(ordered, ordered, right=last) - int(last)) for last in (False, True)
    )
    scores = torch.empty_like(lines, dtype=torch.float64).scatter_(2, order, (next(ends) + next(ends)) / 2).mT
    return scores[:, : p.shape[1]], scores[:, p.shape[1] :]


def normal_cube_mass(points: Tensor, radii: Tensor) -> Tensor:
    """The log standard normal mass of cubes about ``points`` (B, T, d), for each of ``radii`` (B, K, T)."""
    total = torch.zeros_like(radii)
    for centre in points.abs().mT.split(1, 1):
        near, far = torch.special.log_ndtr(radii - centre), torch.special.log_ndtr(-radii - centre)
        total += near + torch.expm1(far - near).neg().log()
    return total


def standardised(numbers: Tensor) -> Tensor:
    """Columns that vary, with mean 0 and variance 1, as float64."""
    numbers = numbers.double()
    if not numbers.shape[2]:
        return numbers
    centred = numbers - numbers.mean(1, keepdim=True)
    centred = centred / centred.detach().abs().amax(1, keepdim=True)  # no square may overflow or vanish
    return centred / centred.square().mean(1, keepdim=True).sqrt()


class Frame(NamedTuple):
    """Variables whitened one by one, after their regression on the condition, and then together."""

    margins: list[Tensor]
    given: Tensor
    joint: Tensor
    """All margins side by side, whitened by the symmetric root, which turns them least."""
    stretch: Tensor
    """``(B,)`` the log-determinant of that last map."""
    normal: Tensor
    """``(B, T)`` the pointwise information of the fitted normal law."""
    spread: Tensor
    """``(B,)`` its variance under that law: for two variables, the sum of squared canonical correlations."""
    overfit: float
    """The mean that ``normal`` has when the variables are independent."""


def whitened(margins: Sequence[Tensor], given: Tensor) -> Frame:
    """The frame of normal scores. A sample with too few rows to fit a covariance is left as it is."""
    batch, rows, conditions = given.shape
    widths = [margin.shape[2] for margin in margins]
    d = sum(widths) + conditions
    none = given.new_zeros(batch, dtype=torch.float64)
    if not can_whiten(rows, d) or not sum(widths):
        stack = torch.cat(list(margins), 2)
        return Frame(list(margins), given, stack, none, none[:, None].expand(-1, rows), none, 0.0)

    # Ranks lie on a lattice. Magnifying a direction further than this would show it to the neighbours.
    floor = min(_LATTICE * rows ** (2 / max(d, 2) - 2), 0.5)
    if conditions:
        given = given @ symmetric_whitener(covariance_of(given), floor)[0]
        margins = [margin - given @ (given.mT @ margin / rows) for margin in margins]
    stack = torch.cat([margin.mT for margin in margins], 1)  # products run quickest along the rows
    covariance = covariance_of(stack.mT)
    within, inside = torch.zeros_like(covariance), torch.zeros_like(covariance[0], dtype=torch.bool)
    start = 0
    for width in filter(None, widths):
        own = slice(start, start + width)
        within[:, own, own] = symmetric_whitener(covariance[:, own, own], floor)[0]
        inside[own, own] = True
        start += width
    # With exact identities on the diagonal, a margin's collinear columns are not magnified a second time.
    identity = torch.eye(start, dtype=stack.dtype, device=stack.device)
    correlation = torch.where(inside, identity, within @ covariance @ within)
    across, stretch = symmetric_whitener(correlation, floor)
    exact, information = symmetric_whitener(correlation, rows**-2.0)
    stack = within.mT @ stack
    quadratic = ((identity - exact @ exact).mT / 2 @ stack).mul_(stack).sum(1)
    normal = quadratic.add_((information - quadratic.mean(1))[:, None])
    freedom = rows - 1 - conditions
    overfit = sum(_log_determinant_bias(freedom, m) for m in widths) - _log_determinant_bias(freedom, start)
    spread = (correlation - identity).square().sum((1, 2)) / 2
    joint = (across.mT @ stack).mT
    return Frame(list(stack.mT.split(widths, 2)), given, joint, stretch, normal, spread, overfit / 2)


def can_whiten(rows: int, d: int) -> bool:
    """Whether so many rows determine a covariance of ``d`` columns well enough to divide by it."""
    return rows >= 2 * d + 4


def symmetric_whitener(covariance: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The symmetric inverse square root with eigenvalues raised to ``floor``, and its log-determinant."""
    values, vectors = torch.linalg.eigh(covariance)
    scales = values.clamp(min=floor).rsqrt()
    return vectors * scales[:, None] @ vectors.mT, scales.log().sum(1)


def covariance_of(centred: Tensor) -> Tensor:
    """``(B, d, d)`` from rows of mean 0."""
    return centred.mT @ centred / centred.shape[1]


def _log_determinant_bias(freedom: int, d: int) -> float:
    """The mean log-determinant of a standard Wishart matrix, less terms that are linear in ``d``."""
    return float(torch.digamma((freedom - torch.arange(d, dtype=torch.float64, device="cpu")) / 2).sum())
