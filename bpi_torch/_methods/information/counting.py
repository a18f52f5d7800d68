"""Pointwise information from neighbour counts, after Kraskov, Stögbauer and Grassberger.

A cube around each row reaches its k-th neighbour in the joint space. Cubes of the same size in the
marginal spaces are then counted. The combinations of the labels are one more coordinate, on which they lie so
far apart that no cube holds two of them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ..._density.volumes import digamma
from ..._devices import constant
from ..._memory import row_chunks
from ..._samples.periods import Period
from ..._samples.table import Table, cells
from ..._samples.window import INDEPENDENT, Window
from ..._search.searcher import Search, Searcher, shortest
from .thinned_counts import LEAST_COLUMNS, LEAST_ROWS, thinned_log_counts

Gap = Tensor | float
"""How far apart the classes are set."""


class Space(NamedTuple):
    """A marginal space, whose log count enters the terms with the factor ``weight``."""

    part: Table
    weight: int = -1
    slack: float = 0.0
    """The expected excess of the count when this space's cubes are turned against the joint ones."""
    scores: bool = False
    """The space is one column of multiples of normal scores, whose counts need no search."""
    exact: bool = True
    """Every row must be counted, however large the counts."""


def counted_terms(
    joint: Table,
    spaces: Sequence[Space],
    ranks: Sequence[int],
    search: Search,
    window: Window,
    turned: Tensor | None = None,
    *,
    balanced: bool = False,
) -> tuple[Tensor, Tensor]:
    """``digamma(k) + sum(weight * digamma(count + 1))`` and the cubes' half-widths, both (B, K, T).

    ``turned`` ``(B,)`` says in which problems the searched counts have their slack; by default in all.
    ``balanced`` keeps each class's share of the rows, of which a window may take more than of the others.
    """
    batch, rows, _ = joint.numbers.shape
    gap = _label_gap([joint, *(space.part for space in spaces)]) if joint.discrete or window else math.inf
    radii = _searcher(joint, gap, search).knn(None, ranks, window=window)[0].mT.contiguous()
    terms = constant(ranks, radii).digamma()[:, None].repeat(batch, 1, rows)
    if joint.discrete:
        # A row whose class has no k-th neighbour takes the whole class as its cube.
        short, radii = radii >= gap, radii.clamp(max=gap / 2)
        whole = _counts(joint.classes(), radii, gap, search, window)
        terms = torch.where(short, _digamma(whole, 1, terms.dtype), terms)
    boost = _class_boost(joint, whole, window) if balanced and window and joint.discrete else None
    if boost is not None:
        terms += boost.log()
    for space in spaces:
        if not (space.part.columns or window):  # every cube holds all other rows
            terms.add_(digamma(rows) * space.weight)
        elif space.scores:
            _add_score_counts(terms, space, radii)
        elif (logs := _thinned(space, joint, radii, search, window, turned)) is not None:
            terms.add_(logs, alpha=space.weight)
        else:
            counts = _counts(space.part, radii, gap, search, window)
            logs = _digamma(counts, 1 - space.slack, terms.dtype)
            if space.slack and turned is not None and not (turned.is_cpu and turned.all()):
                logs = torch.where(turned[:, None, None], logs, _digamma(counts, 1, terms.dtype))
            if space.slack and joint.discrete:  # no neighbour lies on the face of a whole class's cube
                logs = torch.where(short, _digamma(counts, 1, terms.dtype), logs)
            if boost is not None:
                own = counts if space.part.width else whole  # the counted rows of the row's own class
                if space.part.width and space.part.labels.shape != joint.labels.shape:
                    own = _counts(space.part._replace(labels=joint.labels), radii, gap, search, window)
                logs = logs + (1 + (boost - 1) * torch.where(counts > 0, own / counts, 1)).log()
            terms.add_(logs, alpha=space.weight)
    if joint.discrete:
        for rank in range(1, len(ranks)):
            terms[:, rank] = torch.where(short[:, rank], terms[:, rank - 1], terms[:, rank])
            radii[:, rank] = torch.where(short[:, rank], radii[:, rank - 1], radii[:, rank])
    return terms, radii


def _class_boost(joint: Table, outside: Tensor, window: Window) -> Tensor:
    """``(B, 1, T)`` the weight that gives the rows of a row's class ``outside`` its window their full share.

    Labels that come in long runs, or a few trials for each, would otherwise look rarer than they are.
    """
    rows = outside.shape[2]
    members = cells(joint.labels)[1][:, None].double()
    strangers = rows - 1 - window.sizes(rows, outside.device) - outside
    boost = (members - 1) / outside * strangers / (rows - members)
    return torch.where((outside > 0) & (strangers > 0), boost, 1)


def _thinned(
    space: Space, joint: Table, radii: Tensor, search: Search, window: Window, turned: Tensor | None
) -> Tensor | None:
    """The space's log counts from a share of the rows, where that is allowed, quicker and harmless."""
    part = space.part
    if space.exact or window or joint.discrete or part.period:
        return None
    if part.width < LEAST_COLUMNS or radii.shape[2] < LEAST_ROWS:
        return None
    slack = radii.new_ones(1) if turned is None else turned.to(radii.dtype)[:, None, None]
    return thinned_log_counts(part.numbers, radii, space.slack * slack, search.periodic(()))


def _digamma(counts: Tensor, shift: float, dtype: torch.dtype) -> Tensor:
    """``digamma(counts + shift)``. The CPU takes it from a table where the counts repeat."""
    if not counts.is_cpu or (most := int(counts.amax())) >= counts.numel():
        return (counts.to(dtype) + shift).digamma_()
    table = (torch.arange(most + 1, device=counts.device).to(dtype) + shift).digamma_()
    return table.index_select(0, counts.flatten()).view(counts.shape)


def _label_gap(parts: Sequence[Table]) -> Tensor:
    """A power of two above twice any distance between numbers."""
    sizes = [torch.linalg.vector_norm(part.numbers, math.inf) for part in parts if part.width]
    largest = torch.stack(sizes).amax() if sizes else parts[0].numbers.new_zeros(())
    bound = 4 * largest + 1
    return bound / bound.frexp().mantissa


def _embedded(part: Table, gap: Gap) -> Tensor:
    if not part.discrete:
        return part.numbers
    return torch.cat([part.numbers, part.merged().labels.to(part.numbers.dtype) * gap], 2)


def _period(part: Table) -> Period:
    """Of the :func:`_embedded` columns."""
    return part.period and part.period + (0.0,) * part.discrete


def _searcher(part: Table, gap: Gap, search: Search) -> Searcher:
    return search.periodic(_period(part)).over(_embedded(part, gap), "max")


def _counts(part: Table, radii: Tensor, gap: Gap, search: Search, window: Window) -> Tensor:
    """How many rows beyond the window lie strictly inside each cube. It broadcasts to ``radii``."""
    batch, _, rows = radii.shape
    if part.width:
        searcher = _searcher(part, gap, search)
        counts = torch.stack([searcher.count(None, radius, strict=True) for radius in radii.unbind(1)], 1)
    elif part.discrete:
        counts, radii = cells(part.labels)[1][:, None] - 1, radii[:, :1]
    else:
        return rows - 1 - window.sizes(rows, radii.device)
    if window.times is not None and not window.lag:  # to the rows of its own, a group is one more label
        groups = window.times.to(radii.device)[:, None].expand(batch, -1, -1)
        own = part._replace(labels=torch.cat([part.labels, groups], 2))
        return counts - _counts(own, radii, gap, search, INDEPENDENT)
    points, places = _embedded(part, gap), torch.arange(rows if window else 0, device=radii.device)
    for lag in range(1, min(window.lag, rows - 1) + 1):
        apart = shortest(points[:, lag:] - points[:, :-lag], _period(part)).abs_().amax(2)[:, None]
        if window.times is not None:
            apart.masked_fill_(~window.holds(places[lag:], places[:-lag]), math.inf)
        counts[..., lag:] -= (apart < radii[..., lag:]).long()
        counts[..., :-lag] -= (apart < radii[..., :-lag]).long()
    return counts


def _add_score_counts(terms: Tensor, space: Space, radii: Tensor) -> None:
    """Normal scores fill an interval in proportion to its normal probability."""
    batch, ranks, rows = radii.shape
    scores = space.part.numbers.mT
    lowest = NormalDist().inv_cdf(0.5 / rows)
    unit = lowest / math.sqrt(2) / scores.amin(2, keepdim=True)
    for some, part in product(
        row_chunks(batch, ranks * rows, radii.device), row_chunks(rows, ranks, radii.device)
    ):
        centre, reach = scores[some, :, part] * unit[some], radii[some, :, part] * unit[some]
        mass = (centre + reach).erf_().sub_(torch.sub(centre, reach, out=reach).erf_())
        # log(n - 1/2) is digamma(n) to within 1/(24 n^2), and many times faster.
        logs = mass.mul_(rows / 2).sub_(0.5 + space.slack).clamp_(min=0.5).log_()
        terms[some, :, part].add_(logs, alpha=space.weight)
