"""The normal law that fits the normal scores: its information, and the coordinates in which it is white."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._density.variance import variance_inflation
from ..._devices import algebra_device, gathered, in_batches
from ..._samples.table import Table, cells
from ..._samples.window import Window
from .frame import (
    can_whiten,
    covariance_of,
    least_rows,
    least_variance,
    symmetric_whitener,
    symmetric_whiteners,
)

_LEAST_WITHIN = 0.6  # two halves of one normal keep 1 - 2 / pi = 0.36 of the variance; this is well clear
_ROWS_PER_SLOPE = 30  # smaller classes of a condition keep the slopes common to all
_MOST_CLASS_SLOPES = 4  # a budget of memory
_CHECKED_ROWS = 2**16  # a budget of time


class NormalFit(NamedTuple):
    """The estimate that is right if the fitted law holds."""

    terms: Tensor
    """``(B, T)`` the pointwise information."""
    variance: Tensor
    """``(B,)`` theirs under that law: for two variables, the sum of the squared canonical correlations."""
    overfit: Tensor
    """``(B,)`` the mean of ``terms`` when the variables are independent."""


class Whitening(NamedTuple):
    """Variables whitened one by one, after their regression on the condition, and then together."""

    margins: list[Tensor]
    given: Tensor
    joint: Tensor
    """All margins side by side, whitened by the symmetric root, which turns them least."""
    log_det: Tensor
    """``(B,)`` of that last map."""


def fit_normal(parts: Sequence[Table], condition: Table, skipped: Tensor) -> tuple[NormalFit, Whitening]:
    """Problems that are ``skipped`` ``(B,)``, or too short for a covariance, get independent columns.

    Each class of the condition has a mean of its own, and a large one has its own slopes too. Taking them out
    changes no information within the class.
    """
    *margins, given = (part.numbers for part in (*parts, condition))
    batch, rows, conditions = given.shape
    widths = [margin.shape[2] for margin in margins]
    d = sum(widths) + conditions
    if not can_whiten(rows, d) or not sum(widths):
        none = given.new_zeros(batch, dtype=torch.float64)
        unchanged = Whitening(list(margins), given, torch.cat(list(margins), 2), none)
        return NormalFit(none[:, None].expand(-1, rows), none, none), unchanged

    left = given.new_full((batch,), rows - 1, dtype=torch.float64)
    if condition.discrete:
        centred, left = within_classes(torch.cat([*margins, given], 2), condition.labels)
        *margins, given = centred.split([*widths, conditions], 2)
        skipped = skipped | (left < least_rows(d) - 1)

    def identity(width: int) -> Tensor:
        return torch.eye(width, dtype=torch.float64, device=given.device)

    def covariance(points: Tensor) -> Tensor:
        return torch.where(skipped[:, None, None], identity(points.shape[2]), covariance_of(points))

    floor = least_variance(rows, d)
    if conditions:
        given = given @ symmetric_whitener(covariance(given), floor)[0]
        margins = [
            margin - given @ (given.mT @ margin * ~skipped[:, None, None] / rows) for margin in margins
        ]
    if condition.discrete and 0 < conditions <= _MOST_CLASS_SLOPES:
        residuals, slopes = _less_class_slopes(torch.cat(margins, 2), given, condition.labels, ~skipped)
        margins, left = list(residuals.split(widths, 2)), left - (slopes - conditions).clamp(min=0)
    stack = torch.cat([margin.mT for margin in margins], 1)  # products run quickest along the rows
    whole, left, skipped = gathered([covariance(stack.mT), left, skipped], algebra_device(stack))
    law = _normal_law(whole, widths, floor, rows)
    overfit = (~skipped).double() * _overfit(left.clamp(min=d + 1) - conditions, widths)
    within, across, log_det, form, information, variance, overfit = gathered([*law, overfit], stack.device)
    stack = within @ stack
    quadratic = (form @ stack).mul_(stack).sum(1)
    fit = NormalFit(quadratic.add_((information - quadratic.mean(1))[:, None]), variance, overfit)
    return fit, Whitening(list(stack.mT.split(widths, 2)), given, (across @ stack).mT, log_det)


def _normal_law(covariance: Tensor, widths: Sequence[int], floor: float, rows: int) -> tuple[Tensor, ...]:
    """What the ``covariance`` ``(B, d, d)`` of variables of these ``widths`` implies.

    These are the map that whitens each variable, the one that then whitens all with its log-determinant, the
    quadratic form of the pointwise information, and the mean and the variance of that information.
    """
    one = torch.eye(sum(widths), dtype=covariance.dtype, device=covariance.device)
    within, inside = torch.zeros_like(covariance), torch.zeros_like(one, dtype=torch.bool)
    start = 0
    for width in filter(None, widths):
        own = slice(start, start + width)
        within[:, own, own] = symmetric_whitener(covariance[:, own, own], floor)[0]
        inside[own, own] = True
        start += width
    # With exact identities on the diagonal, a margin's collinear columns are not magnified a second time.
    correlation = torch.where(inside, one, within @ covariance @ within)
    (across, log_det), (exact, information) = symmetric_whiteners(correlation, [floor, rows**-2.0])
    variance = (correlation - one).square().sum((1, 2)) / 2
    return within.mT, across.mT, log_det, (one - exact @ exact).mT / 2, information, variance


def _overfit(freedom: Tensor, widths: Sequence[int]) -> Tensor:
    """``(B,)`` the mean information of a normal law that was fitted to independent variables."""
    # The mean log-determinant of a Wishart matrix of m columns is the sum of the first m of these.
    digammas = ((freedom[:, None] - torch.arange(sum(widths), device=freedom.device)) / 2).digamma()
    return (sum(digammas[:, :m].sum(1) for m in widths) - digammas.sum(1)) / 2


def within_classes(points: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """``points`` ``(B, T, d)`` less the means of their classes, and the degrees of freedom ``(B,)`` left."""
    codes, sizes = cells(labels)
    classes = int(codes.max()) + 1 if codes.is_cpu else codes.numel()  # to ask a device would make it wait
    sums = points.new_zeros(classes, points.shape[2]).index_put_((codes,), points, accumulate=True)
    return points - sums[codes] / sizes[..., None], (1 - sizes.double().reciprocal()).sum(1)


def _less_class_slopes(
    points: Tensor, given: Tensor, labels: Tensor, chosen: Tensor
) -> tuple[Tensor, Tensor]:
    """``points`` less their regression on the white ``given`` in each large class of the ``chosen`` problems.

    Both are centred in each class. The second result is the number ``(B,)`` of slopes fitted to a column.
    """
    codes, sizes = cells(labels)
    width = given.shape[2]
    large = (sizes >= _ROWS_PER_SLOPE * width) & chosen[:, None]
    products = given[..., None] * torch.cat([given, points], 2)[..., None, :]
    sums = products.new_zeros(int(codes.max()) + 1, *products.shape[2:])
    sums.index_put_((codes,), products, accumulate=True)
    ridge = torch.eye(width, dtype=sums.dtype, device=sums.device)  # the weight of one row
    slopes = in_batches(torch.linalg.solve, sums[..., :width] + ridge, sums[..., width:])
    fitted = (given[..., None] * slopes[codes]).sum(2)
    return points - fitted * large[..., None], width * (large / sizes.double()).sum(1)


def fit_class_means(scores: Tensor, labels: Tensor, given: Tensor) -> NormalFit:
    """For ``scores`` ``(B, T)``, white within the classes of ``given``, whose mean depends on ``labels``."""
    rows = scores.shape[1]
    residuals, freedom = within_classes(scores[..., None], torch.cat([labels, given], 2))
    residuals, before = residuals[..., 0], (1 - cells(given)[1].double().reciprocal()).sum(1)
    within = residuals.square().mean(1).clamp(min=1 / rows)
    overfit = ((before.clamp(min=1) / 2).digamma() - (freedom.clamp(min=1) / 2).digamma()) / 2
    quadratic = (scores.square() - residuals.square() / within[:, None]) / 2
    terms = quadratic - (quadratic.mean(1) + within.log() / 2)[:, None]
    # Separate classes cut normal scores into pieces that are far from normal, and the counts need no help.
    fits = within > _LEAST_WITHIN
    return NormalFit(terms * fits[:, None], ((1 - within) * within).clamp(min=0), overfit.clamp(min=0) * fits)


def kurtosis_misfit(white: Tensor, window: Window) -> Tensor:
    """``(B,)`` from 0 to 1: how far ``white`` ``(B, T, d)`` is from normal, beyond three standard errors.

    It is the relative error of the variance of the squared norms, which is Mardia's kurtosis.
    """
    _, rows, d = white.shape
    norms, independent = _squared_norms(white, [d], window)
    kurtosis = norms[:, 0].square().mean(1) / (2 * d * max(1 - d / rows, 1 / rows))
    return ((kurtosis - 1).abs() - 3 * ((2 + 12 / d) / independent) ** 0.5).clamp(0, 1)


def norm_dependence(white: Tensor, widths: Sequence[int], window: Window) -> Tensor:
    """``(B,)`` the z-score of the correlations between the squared norms of variables of these ``widths``."""
    norms, independent = _squared_norms(white, list(filter(None, widths)), window)
    count = norms.shape[1]
    summed = (torch.nn.functional.normalize(norms, dim=2).sum(1).square().sum(1) - count) / 2
    return summed * (independent / math.comb(count, 2)) ** 0.5


def _squared_norms(white: Tensor, widths: list[int], window: Window) -> tuple[Tensor, Tensor | int]:
    """Centred squared norms ``(B, V, n)`` of some rows, and how many independent rows they are worth."""
    stride = -(-white.shape[1] // _CHECKED_ROWS)
    norms = torch.stack([block.sum(1) for block in white[:, ::stride].mT.square().split(widths, 1)], 1)
    norms -= norms.mean(2, keepdim=True)
    if not window:
        return norms, norms.shape[2]
    return norms, norms.shape[2] / variance_inflation(norms, window.every(stride)).amax(1)
