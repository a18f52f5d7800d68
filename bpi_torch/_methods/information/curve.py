"""The estimate of shared information as a function of the number of neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._density.variance import row_variance, variance_inflation
from ..._density.volumes import sum_of_logs, trigamma
from ..._samples.table import Table, joined
from ..._samples.window import Window
from ..._search.searcher import Search
from .counting import Space, counted_terms
from .frame import can_whiten
from .normal_fit import Whitening, fit_class_means, fit_normal, kurtosis_misfit, norm_dependence
from .thinness import filled_dimension

_RADII_SAMPLED = 2**14  # a budget of time


class Curve(NamedTuple):
    """Estimates at K ranks, beside that of the fitted normal law. Tensors are ``(B,)`` unless stated.

    Attributes:
        ranks: The values of k.
        d: The number of continuous columns.
        against_labels: Whether one of the variables has labels alone.
        values: ``(B, K)``.
        radii: ``(B, K)`` the typical half-width of the cubes, in standard deviations.
        normal: The estimate that is right if the normal scores are jointly normal.
        normal_variance: Its variance in that case.
        sampling_variance: The variance that ``values`` would have if the densities were known.
        noise_scale: The variance of a mean of counts' logarithms, in units of that of one Poisson count.
        rows: The number of rows.
        normal_misfit: From 0, if the normal law fits the scores, to 1, if it clearly fails or there is none.
        norm_dependence: A z-score of dependence that the normal law leaves. None if there is none to take.
        count_error: By how many rows the counts may be off in the mean.
        thin: Whether a variable lies on a curved manifold. None if that was not examined.
        circles: Whether some columns are circles, to which no normal law was fitted.
    """

    ranks: Sequence[int]
    d: int
    against_labels: bool
    values: Tensor
    radii: Tensor
    normal: Tensor
    normal_variance: Tensor
    sampling_variance: Tensor
    noise_scale: Tensor
    rows: Tensor
    normal_misfit: Tensor
    norm_dependence: Tensor | None
    count_error: Tensor
    thin: Tensor | None = None
    circles: bool = False


class Terms(NamedTuple):
    """The pointwise information behind a curve's ``values`` ``(B, K, T)`` and ``normal`` ``(B, T)``."""

    counted: Tensor
    normal: Tensor


def information_curve(
    parts: Sequence[Table], given: Table, ranks: Sequence[int], search: Search, window: Window
) -> tuple[Curve, Terms, Tensor]:
    """The curve of ``sum H(part | given) - H(parts | given)``, for variables of normal scores and labels.

    Each space is counted in its own white coordinates. Under independence these coincide, and the bias of
    the joint space cancels against that of the margins whatever their shape. Under a normal law every space
    holds a standard normal, and the biases cancel again. If a variable is thin, nothing is whitened: the
    joint cube is then the product of the marginal ones, which is right in whatever dimension they fill.
    Nor are circles, which no map that mixes columns would keep closed.

    The last result is the dimension ``(B, len(parts))`` that each variable fills, with the condition.
    """
    search = search.within(1.0)
    filled = [filled_dimension(joined([part, given]).numbers, search, window) for part in parts]
    dimension, thin = (torch.stack(each, 1) for each in zip(*filled, strict=True))
    circles = any(part.period for part in (*parts, given))
    thin = thin.any(1) | circles
    fit, white = fit_normal(parts, given, thin)
    rows, d = given.numbers.shape[1], given.width + sum(part.width for part in parts)
    turned = not circles and can_whiten(rows, d) and sum(part.width > 0 for part in parts) > 1
    joint, spaces = _spaces(parts, given, white, turned)
    if window:  # the rows inside it must be taken from real counts
        spaces = [space._replace(scores=False) for space in spaces]
    terms, radii = counted_terms(joint, spaces, ranks, search, window, ~thin, balanced=True)
    radii = typical_radii(radii)

    inflation, misfit, dependence = torch.ones_like(fit.overfit), torch.ones_like(fit.overfit), None
    if turned:
        inflation = variance_inflation(white.joint[..., 0] * white.joint[..., -1], window)
        misfit = kurtosis_misfit(white.joint, window)
        dependence = norm_dependence(white.joint, [part.width for part in parts], window)
    values = terms.mean(2).double() + white.log_det[:, None]
    values = values - (fit.overfit * inflation)[:, None] * overfit_share(radii)
    if d == 1 and not circles and len(parts) == 2 and not given.width:
        numeric, labelled = sorted(parts, key=lambda part: -part.width)
        if not numeric.discrete:
            fit = fit_class_means(white.joint[..., 0], labelled.labels, given.labels)
    sampling, noise = split_variance(terms, ranks, window)
    overfit = fit.overfit * inflation
    curve = Curve(
        ranks=ranks,
        d=d,
        against_labels=not all(part.width for part in parts),
        values=values,
        radii=radii,
        normal=fit.terms.mean(1) - overfit,
        normal_variance=(fit.variance * variance_inflation(fit.terms, window) + overfit * inflation) / rows,
        sampling_variance=sampling / rows,
        noise_scale=noise,
        rows=torch.full_like(noise, rows),
        normal_misfit=misfit.masked_fill(thin, 1),
        norm_dependence=dependence,
        # If a variable follows the condition, the k-th neighbour lies on a face of several spaces at once.
        count_error=thin.double() * (given.width > 0) / 2,
        thin=thin,
        circles=circles,
    )
    return curve, Terms(terms, fit.terms), dimension


def _spaces(
    parts: Sequence[Table], given: Table, white: Whitening, turned: bool
) -> tuple[Table, list[Space]]:
    """The joint space and the marginal ones. ``turned`` says whether whitening has turned them apart."""
    labels = joined([part.classes() for part in (*parts, given)]).labels
    # Next to labels, counts are small, and single precision would tie the two sides of an interval.
    dtype = torch.float64 if labels.shape[2] else torch.float32
    given = given.with_numbers(white.given.to(dtype))
    period = joined([part.map(lambda points: points[:, :0]) for part in parts]).period
    joint = joined([Table.of(white.joint.to(dtype), period), given])._replace(labels=labels)
    spaces = [Space(given, len(parts) - 1, exact=False)]
    for part, margin in zip(parts, white.margins, strict=True):
        space = joined([part.with_numbers(margin.to(dtype)), given])
        # The k-th neighbour lies on one of this part's faces, and slips inside in half of such cases.
        slack = part.width / (2 * joint.width) if turned else 0.0
        spaces.append(
            Space(space, -1, slack, turned and space.width == 1 and not joint.discrete, exact=False)
        )
    return joint, spaces


def split_variance(terms: Tensor, ranks: Sequence[int], window: Window) -> tuple[Tensor, Tensor]:
    """The variance ``(B,)`` of the pointwise information, and the noise of counts over that of Poisson's.

    Large cubes flatten the pointwise information, so both come from ``terms`` ``(B, K, T)`` at the two least
    ranks. Their difference is noise alone, of variance ``trigamma(k1) - trigamma(k2)`` for Poisson counts.
    """
    if len(ranks) < 2:
        noise = terms.new_ones(len(terms), dtype=torch.float64)
    else:
        noise = row_variance(terms[:, 0] - terms[:, 1]).double() / (trigamma(ranks[0]) - trigamma(ranks[1]))
        noise = noise.clamp(min=1e-9)  # a label that the condition determines leaves none at all
    pilot = min(1, len(ranks) - 1)
    return (row_variance(terms[:, pilot], window) - noise * trigamma(ranks[pilot])).clamp(min=0), noise


def typical_radii(radii: Tensor) -> Tensor:
    """``(B, K)`` geometric means of the half-widths ``(B, K, T)``."""
    rows = radii.shape[2]
    some = radii[..., :: -(-rows // _RADII_SAMPLED)].to(torch.float64, copy=True).clamp_(min=1 / rows)
    return (sum_of_logs(some, 2) / some.shape[2]).exp()


def overfit_share(radii: Tensor) -> Tensor:
    """How much of the gain from fitting a covariance to the sample survives the counts in such cubes.

    Small cubes see that the sample is whiter than chance would make it, and take the gain back. A cube
    shrinks a normal variable's mean by about ``(1 + r^2 / 6)^-2``, and a product of two by that squared.
    """
    return (1 - (1 + radii.square() / 6) ** -4).square()
