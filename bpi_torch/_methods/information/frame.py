"""Changes of coordinates that keep all information: normal scores, scaling and whitening."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._devices import constant, in_batches
from ..._samples.circles import closed
from ..._samples.periods import standard_turns
from ..._samples.ranks import midrank_scores, ranks
from ..._samples.table import Table, cells, joined

_WILD_RANGE = 40  # interquartile ranges; a normal column spans about 6, and a log-normal one about 30
_LATTICE = 32.0
_LEAST_RANKED = 100  # rows; the ranks of fewer hide several percent of a normal law's information
_FURTHEST_TAIL = 30  # standard deviations; the normal tail underflows float64 at 38


def score_table(rows: int, device: torch.device) -> Tensor:
    """The standard normal quantiles of the ranks. They are mirrored, so a decreasing map only flips signs."""
    lower = torch.special.ndtri((torch.arange(rows // 2, dtype=torch.float64, device=device) + 0.5) / rows)
    return torch.cat([lower, lower.new_zeros(rows % 2), -lower.flip(0)])


def normal_scores(parts: Sequence[Table], seed: int | None = None) -> list[Table]:
    """``parts`` with each number replaced by the normal quantile of its rank, as float64.

    Angles that go all the way round keep their circles: no seam could be put where it does no harm. Columns
    with many ties need a ``seed`` to break them.
    """
    numbers = joined(parts).numbers
    if not numbers.shape[2]:
        return list(parts)
    scores = ranks(numbers, seed, score_table(numbers.shape[1], numbers.device))
    blocks = scores.split([part.width for part in parts], 2)
    lines = (part._replace(period=closed(part.numbers, part.period)) for part in parts)
    return [rescaled(part, block) for part, block in zip(lines, blocks, strict=True)]


def rescaled(part: Table, numbers: Tensor) -> Table:
    """``part`` with these ``numbers`` of variance 1, except that its circles only change their size."""
    if not part.period:
        return part.with_numbers(numbers)
    factors, period = standard_turns(part.period)
    scale, angles = constant(factors, numbers), part.numbers.double()
    return Table(
        torch.where(scale > 0, (angles - angles.mean(1, keepdim=True)) * scale, numbers), part.labels, period
    )


def without_outliers(numbers: Tensor, scores: Tensor) -> Tensor:
    """``numbers`` ``(B, T, d)``, with the normal ``scores`` of each column that has far outliers.

    The others stay, because ranks would close the gaps between clusters and so distort their shapes.
    """
    ordered, quarter = numbers.double().sort(1).values, numbers.shape[1] // 4
    wild = ordered[:, -1] - ordered[:, 0] > _WILD_RANGE * (ordered[:, -1 - quarter] - ordered[:, quarter])
    return torch.where(wild[:, None], scores, numbers.double())


def scores_within(part: Table, labels: Tensor) -> Table:
    """Normal scores ranked anew within each class of ``labels``, unless it is too small for that."""
    if not part.width or part.period:  # angles keep their circles
        return part
    codes, sizes = (each[..., None] for each in cells(labels))
    order = part.numbers.argsort(1)
    grouped, places = codes.take_along_dim(order, 1).sort(dim=1, stable=True)
    first = torch.searchsorted(*[grouped.mT.contiguous()] * 2).mT
    rank = torch.arange(codes.shape[1], device=codes.device)[:, None] - first
    rank = torch.empty_like(rank).scatter_(1, order.gather(1, places), rank)
    scores = torch.special.ndtri((rank.double() + 0.5) / sizes)
    return part.with_numbers(torch.where(sizes >= _LEAST_RANKED, scores, part.numbers))


def pooled_scores(p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """The normal scores of two samples' ranks among both. Equal values keep equal scores."""
    lines = torch.cat([p, q], 1).detach().mT
    scores = midrank_scores(lines.flatten(0, 1)).view(lines.shape).mT
    return scores[:, : p.shape[1]], scores[:, p.shape[1] :]


def normal_cube_mass(points: Tensor, radii: Tensor, counted: Tensor | None = None) -> Tensor:
    """The log standard normal mass of cubes about ``points`` (B, T, d), for each of ``radii`` (B, K, T).

    ``counted`` ``(B, d)`` says which columns count; by default all.
    """
    total, centres = torch.zeros_like(radii), points.abs().mT
    representable, reach = centres.is_cpu and bool(centres.amax() < _FURTHEST_TAIL), radii / math.sqrt(2)
    for column, centre in enumerate(centres.split(1, 1)):
        if representable:  # many times quicker, but to ask a device would make the host wait
            middle = centre / math.sqrt(2)
            side = (middle - reach).erfc_().sub_((middle + reach).erfc_()).div_(2).log_()
        else:
            near, far = torch.special.log_ndtr(radii - centre), torch.special.log_ndtr(-radii - centre)
            side = near + torch.expm1(far - near).neg().log()
        total += side if counted is None else side * counted[:, column, None, None]
    return total


def standardised(numbers: Tensor) -> Tensor:
    """Columns that vary, with mean 0 and variance 1, as float64."""
    numbers = numbers.double()
    if not numbers.shape[2]:
        return numbers
    centred = numbers - numbers.mean(1, keepdim=True)
    centred = centred / centred.detach().abs().amax(1, keepdim=True)  # no square may overflow or vanish
    return centred / centred.square().mean(1, keepdim=True).sqrt()


def least_variance(rows: int, d: int) -> float:
    """Ranks lie on a lattice. Magnifying a direction of less variance would show it to the neighbours."""
    return min(_LATTICE * rows ** (2 / max(d, 2) - 2), 0.5)


def least_rows(d: int) -> int:
    """How many rows determine a covariance of ``d`` columns well enough to divide by it."""
    return 2 * d + 4


def can_whiten(rows: int, d: int) -> bool:
    """Whether there are :func:`least_rows`."""
    return rows >= least_rows(d)


def symmetric_whitener(covariance: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The symmetric inverse square root with eigenvalues raised to ``floor``, and its log-determinant."""
    return symmetric_whiteners(covariance, [floor])[0]


def symmetric_whiteners(covariance: Tensor, floors: Sequence[float]) -> list[tuple[Tensor, Tensor]]:
    """:func:`symmetric_whitener` for each of the ``floors``."""
    if covariance.shape[1] == 1:
        roots = [covariance.clamp(min=floor).rsqrt() for floor in floors]
        return [(root, root.log().flatten()) for root in roots]
    values, vectors = in_batches(torch.linalg.eigh, covariance)
    scales = [values.clamp(min=floor).rsqrt() for floor in floors]
    return [(vectors * each[:, None] @ vectors.mT, each.log().sum(1)) for each in scales]


def covariance_of(centred: Tensor) -> Tensor:
    """``(B, d, d)`` from rows of mean 0."""
    return centred.mT @ centred / centred.shape[1]
