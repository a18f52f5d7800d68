"""Shared information between labels alone, from their table of counts.

Each log count is replaced by its digamma (Grassberger 2003), whose bias falls exponentially with the count
that a cell expects. In a sparse table much bias remains. Under independence it is known exactly, and it is
taken out as in the adjusted mutual information of Vinh, Epps and Bailey (2010).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._density.variance import row_variance, variance_inflation
from ..._options import Run
from ..._samples.table import Table, cells, joined, numbered
from ..common.outcome import Outcome

_FILLED, _MOST_COMPANIONS = 16, 64  # a cell that expects so many rows has no bias, and none has so many more
_SPARSE = 0.1  # the share of the most information that chance fakes, from which noise is shrunk to 0
_SIGNIFICANT = 2.0  # standard errors
_TRACE = 0.01
_REACH = 1.7  # bias errors to the end of the possible range, which a 95% interval then just passes


class Counts(NamedTuple):
    """For each row or cell of a table, the int64 numbers of rows that share its labels, itself included."""

    joint: Tensor
    first: Tensor
    second: Tensor
    given: Tensor
    """All four counts are among the rows of the same class of the condition."""


class Adjusted(NamedTuple):
    """The information in B tables. Tensors are ``(B,)``, except ``terms``, which are like the counts.

    Attributes:
        terms: The pointwise information, less what chance gives.
        gain: The factor by which the noise of their mean reaches ``value``.
        null_variance: The variance of their mean under independence.
    """

    value: Tensor
    bias_error: Tensor
    terms: Tensor
    gain: Tensor
    null_variance: Tensor


def tabulated(method: Any, parts: Sequence[Table], given: Table, run: Run) -> Outcome:
    """By the chain rule, the sum of what each variable shares with those before it."""
    rows = given.labels.shape[1]

    def sizes(*group: Table) -> Tensor:
        return cells(joined([*group, given]).labels)[1]

    links, before, condition = [], sizes(parts[0]), sizes()
    for place in range(1, len(parts)):
        counts = Counts(sizes(*parts[: place + 1]), before, sizes(parts[place]), condition)
        links.append(adjusted(counts, lambda values: values.mean(1), rows))
        before = counts.joint
    value, bias_error, null_variance, terms = (
        torch.stack(each).sum(0)
        for each in zip(
            *((e.value, e.bias_error, e.null_variance * e.gain**2, e.terms * e.gain[:, None]) for e in links),
            strict=True,
        )
    )
    # Near independence the terms hardly vary, and the estimate is chi-square. Dependent rows enlarge it.
    inflation = variance_inflation(terms, run.window)
    value = value - (inflation - 1) * rows * null_variance
    variance = row_variance(terms, run.window) / rows + null_variance * inflation**2
    return Outcome(method, value, variance, bias_error, terms + (value - terms.mean(1))[:, None])


def adjusted(counts: Counts, mean: Callable[[Tensor], Tensor], rows: int | Tensor) -> Adjusted:
    """The information of two labels given a third. ``mean`` averages over the ``rows`` of each table.

    The excess over chance is scaled so that a label which the other determines shares its whole entropy.
    That is right if a label is a noisy copy of the other. Dependence that is spread thinly over all cells
    shows less in a sparse table, and ``bias_error`` reaches to the most that it could come to.
    """
    joint, first, second, given = (count.double().digamma() for count in counts)
    others = (counts.given - 1).clamp(min=1).double()
    shares = (counts.first - 1) / others, (counts.second - 1) / others
    expected = shares[0] * shares[1] * others
    bias = _chance(counts, expected < _FILLED)
    terms = joint - first - second + given - bias
    excess, chance = mean(terms), mean(bias)
    ceiling = torch.minimum(mean(given - first), mean(given - second))
    sparsity = (chance / ceiling.clamp(min=1e-12)).clamp(0, 1)

    # A cell adds 1/2 to the variance of the sum if it is filled, and twice its squared expectation if rare.
    of_cell = -torch.expm1(-4 * expected.square()) / 2
    null_variance = mean((1 - shares[0]) * (1 - shares[1]) * of_cell / expected.clamp(min=1e-100)) / rows
    real = real_share(excess, null_variance, rows)
    gain = real / (1 - sparsity * (real > _TRACE)).clamp(min=1e-12) + (1 - real) * (
        1 - sparsity / _SPARSE
    ).clamp(min=0)
    value = torch.minimum(gain * excess, ceiling)

    # Weak dependence is half the chi-square divergence, and no dependence exceeds the log of 1 + that.
    sensitivity = mean(1 - (1 - expected) * (-expected).exp()).clamp(min=1e-12)
    diffuse = (2 * (excess.clamp(min=0) + null_variance.sqrt() + 1 / rows) / sensitivity).log1p()
    highest = torch.minimum(diffuse, excess + chance)
    # The scaling overstates it if rare classes tell less than common ones. A lone row cannot show that.
    unseen = mean(bias * (expected == 0)) / chance.clamp(min=1e-12)
    overstated = (value - excess) * torch.maximum(unseen, 1 - value / ceiling.clamp(min=1e-12))
    bias_error = torch.maximum(highest - value, overstated).clamp(min=0) / _REACH
    return Adjusted(value, bias_error, terms, gain.clamp(min=1), null_variance)


def real_share(excess: Tensor, null_variance: Tensor, rows: int | Tensor) -> Tensor:
    """How much of an ``excess`` over chance to believe: Breiman's garrote, with a trace that keeps the order.

    Two rows that meet by chance add about ``2 / rows``, and Bernstein's inequality allows for such steps.
    """
    noise = null_variance + 2 * excess.abs() / rows + 1e-20
    return (1 - _SIGNIFICANT**2 * noise / excess.clamp(min=1e-20).square()).clamp(min=_TRACE)


def _chance(counts: Counts, rare: Tensor) -> Tensor:
    """The mean digamma term under independence, where the other rows of a cell are hypergeometric."""
    bias = torch.zeros_like(rare, dtype=torch.float64)
    if not rare.any():
        return bias
    margins = torch.stack([count[rare] - 1 for count in counts[1:]], 1)
    kind = numbered(margins)
    distinct = margins.new_zeros(int(kind.max()) + 1, 3).index_put_((kind,), margins)
    first, second, given = distinct.double().split(1, 1)
    shared = torch.arange(_MOST_COMPANIONS, dtype=torch.float64, device=rare.device)
    table = torch.stack(torch.broadcast_tensors(shared, first - shared, second - shared))
    table = torch.cat([table, given - table.sum(0, keepdim=True)])
    chances = (-(table.clamp(min=0) + 1).lgamma().sum(0)).masked_fill((table < 0).any(0), -torch.inf)
    first, second, given = (distinct.double() + 1).digamma().unbind(1)
    bias[rare] = (chances.softmax(1) @ (shared + 1).digamma() - first - second + given)[kind]
    return bias
