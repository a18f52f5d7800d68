"""The columns from which laws are predicted, as numbers on a common scale and indicators of classes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._devices import constant
from .._samples.ranks import dense_codes, midrank_scores, sort_
from .._samples.table import Table
from .density.precision import working
from .dictionary import Dictionary
from .surfaces import Surfaces

# Budgets of time.
_MOST_CLASSES = 256  # of one label; rarer classes are not told apart
_MOST_DIRECT = 96  # numbers of one table that reach the network as they are
_COMPONENTS = 64  # principal components that stand for a wider table

_CLIP = 4.0  # standard deviations
_WILD = 1000  # ranges of the bulk
_SIGNED_ROWS = 64
_TINY = torch.finfo(torch.float64).tiny


def standardised(columns: Tensor) -> Tensor:
    """``(..., n)`` with mean 0 and variance 1 along the rows. Constant columns become 0."""
    centred = columns - columns[..., :1]
    centred -= centred.mean(-1, keepdim=True)
    centred /= centred.amax(-1, keepdim=True).maximum(-centred.amin(-1, keepdim=True)).clamp(min=_TINY)
    norms = torch.linalg.vector_norm(centred, dim=-1, keepdim=True)
    return centred.div_((norms / columns.shape[-1] ** 0.5).clamp(min=_TINY))


def softly_clipped(standard: Tensor) -> Tensor:
    """Standardised values, with those beyond a few deviations drawn in."""
    return (standard / _CLIP).square_().square_().add_(1).rsqrt_().sqrt_().mul_(standard)


def canonical_order(columns: Tensor) -> Tensor:
    """An order of ``columns`` ``(d, n)`` that depends on their first rows, not on how they were listed."""
    head = midrank_scores(columns[:, :_SIGNED_ROWS]).abs()
    return (head * torch.arange(1, head.shape[1] + 1, device=head.device).sqrt()).sum(1).argsort(stable=True)


def numbers_of(table: Table) -> Tensor:
    """``(d, n)`` float64: one problem's numbers as they were recorded, and the cosine and sine of angles."""
    numbers = table.as_recorded[0].T.double()
    if table.period:
        angles = [at for at, length in enumerate(table.period) if length]
        lines = [at for at, length in enumerate(table.period) if not length]
        turns = table.numbers[0].T[angles].double()  # cut open, so that no seam of the user's counts
        turns = (turns - turns.mean(1, keepdim=True)) * constant(
            [2 * math.pi / table.period[at] for at in angles], turns
        )[:, None]
        numbers = torch.cat([numbers[lines], turns.cos(), turns.sin()])
    return _without_wild_values(numbers[canonical_order(numbers)])


def _without_wild_values(numbers: Tensor) -> Tensor:
    """Far outliers are drawn in, or centring would round all other values of their column to one."""
    ordered, tail = sort_(numbers.clone()), numbers.shape[1] // 50 + 1
    low, high = ordered[:, tail, None], ordered[:, -1 - tail, None]
    reach = torch.where(high > low, _WILD * (high - low), math.inf)
    return numbers.clamp(low - reach, high + reach)


def indicators_of(table: Table) -> list[Tensor]:
    """For each label of one problem, ``(c, n)`` bool: its most frequent classes, but for lone rows."""
    if not table.discrete:
        return []
    labels = table.labels[0].T
    codes, counts = dense_codes(labels[canonical_order(labels)])
    frequent, sizes = (
        counts.argsort(descending=True, stable=True),
        (counts > 1).sum(1).clamp(1, _MOST_CLASSES),
    )
    return [codes[at] == frequent[at, :size, None] for at, size in enumerate(sizes.tolist())]


def balanced(numbers: Tensor) -> Tensor:
    """``(d, n)`` centred and of equal range, so that nearly constant ones, as dark pixels, count little."""
    clipped = softly_clipped(standardised(numbers))
    clipped /= (clipped.amax(1) - clipped.amin(1)).clamp(min=_TINY)[:, None]
    return clipped.sub_(clipped.mean(1, keepdim=True))


def principal_components(columns: Tensor, most: int) -> Tensor:
    """``(q, n)`` of centred ``columns`` ``(d, n)``, largest first, in memory near that of the columns."""
    if len(columns) <= columns.shape[1]:
        found = torch.linalg.eigh(columns @ columns.T).eigenvectors[:, -most:].T @ columns
    else:
        variances, axes = torch.linalg.eigh(columns.T @ columns)
        found = (axes[:, -most:] * variances[-most:].clamp(min=0).sqrt()).T
    return (found * found[:, :1].sign()).flip(0)


@dataclass(frozen=True)
class Inputs:
    """The columns of several tables of ``n`` rows. A law may use only some of the tables.

    Attributes:
        numbers: ``(d, n)`` float64, standardised. A wide table adds its principal components.
        indicators: ``(c, n)`` bool, one for each class of each label.
        direct: The places of the numbers that reach the network.
        column: ``(d + c,)`` a number for the column from which each came.
        table: ``(d + c,)`` the place of its table.
        sizes: How many indicators each label has.
        present: Whether each table has any columns.
    """

    numbers: Tensor
    indicators: Tensor
    direct: Tensor
    column: Tensor
    table: Tensor
    sizes: list[int]
    present: list[bool]

    @classmethod
    def of(cls, tables: Sequence[Table]) -> Inputs:
        blocks, direct, table_of = [], list[int](), list[int]()
        for place, table in enumerate(tables):
            own, first = standardised(numbers_of(table)), 0
            if len(own) > _MOST_DIRECT:
                components, first = principal_components(working(balanced(own)), _COMPONENTS), len(own)
                own = torch.cat([own, components / components[: _COMPONENTS // 8].std().clamp(min=_TINY)])
            blocks.append(own)
            direct += range(len(table_of) + first, len(table_of) + len(own))
            table_of += [place] * len(own)
        numbers, column_of = torch.cat(blocks), list(range(len(table_of)))
        indicators, sizes = [numbers[:0].bool()], list[int]()
        for place, table in enumerate(tables):
            for own in indicators_of(table):
                column_of += [len(numbers) + len(sizes)] * len(own)
                table_of += [place] * len(own)
                indicators.append(own)
                sizes.append(len(own))
        shown, column, owner = (
            constant(each, numbers, torch.int64) for each in (direct, column_of, table_of)
        )
        present = [each.columns > 0 for each in tables]
        return cls(numbers, torch.cat(indicators), shown, column, owner, sizes, present)

    @property
    def columns(self) -> int:
        """How many numbers and labels there are."""
        return len(self.numbers) + len(self.sizes)

    @property
    def classes(self) -> Tensor:
        """``(c,)``: how many indicators the label of each has."""
        return constant([size for size in self.sizes for _ in range(size)], self.column)

    @cached_property
    def scores(self) -> Tensor:
        """``(d, n)`` the normal scores of the numbers."""
        return standardised(midrank_scores(self.numbers))

    @cached_property
    def features(self) -> tuple[Tensor, Tensor]:
        """``(n, P)`` float32 for the network, and the place ``(P,)`` of each among numbers and indicators.

        A number comes twice, as it is and as its normal score, since a law may be simple in either.
        """
        numbers, indicators = self.numbers[self.direct], self.indicators.float()
        both = torch.cat(
            [softly_clipped(numbers), self.scores[self.direct] * numbers.square().mean(1)[:, None].sqrt()]
        )
        found = torch.cat([both.float() / 2**0.5, indicators - indicators.mean(1, keepdim=True)])
        classes = torch.arange(len(self.numbers), len(self.column), device=found.device)
        return found.T.contiguous(), torch.cat([self.direct, self.direct, classes])

    @cached_property
    def clipped(self) -> Tensor:
        """``(d, n)`` float32: the numbers, softly clipped."""
        return softly_clipped(self.numbers.float())

    @cached_property
    def dictionary(self) -> Dictionary:
        """The functions of which the additive learner builds a number, however finely it follows them."""
        curves = self.numbers, self.scores, softly_clipped(self.numbers).square_()
        return Dictionary(self.numbers, curves, self.indicators, self.classes)

    @cached_property
    def rough_dictionary(self) -> Dictionary:
        """The same in float32, which is quicker and does for a label."""
        curves = self.numbers.float(), self.scores, self.clipped.square()
        return Dictionary(self.numbers, curves, self.indicators, self.classes)

    @cached_property
    def surfaces(self) -> Surfaces:
        """The functions of pairs of columns, for the same learner."""
        return Surfaces(self.scores, self.indicators.split(self.sizes) if self.sizes else ())
