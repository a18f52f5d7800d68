"""Subsamples in which each row appears in proportion to its weight, and never twice.

To keep a row with a probability in proportion to its weight is rejection sampling. What remains is an
ordinary sample of the weighted law, whether or not the weights are a function of the columns, and any
estimator can take it. Several subsamples together win back the rows that one leaves out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._devices import send
from .._errors import InputError
from .ranks import sort_
from .rows import Rows, Totals
from .seeds import numpy_generator

_PASSES, _MOST_SUBSAMPLES = 2, 16  # a budget of time: together they hold the effective rows twice
FEWEST_ROWS = 4  # that all default methods take
_LEAST_ROWS = 64  # weights that would leave fewer are capped
_BIAS = 0.5  # over the root of the rows: the order of the bias error of a default method


def _best_cap(weights: Tensor, least: int, most: int) -> float:
    """The cap on the weights, for subsamples of ``least`` to ``most`` rows, that leaves the least bias.

    One part of the bias falls with the rows of a subsample. The other is the divergence of the weights from
    the capped ones, which bounds what a correction to first order misses.
    """
    ordered = weights.sort(descending=True).values[:most]
    cut, total = torch.arange(most, device=weights.device), weights.sum()
    above, logs = (pad(each.cumsum(0)[:-1], (1, 0)) for each in (ordered, ordered * ordered.log()))
    # If the j largest are cut to the cap, the others must make up the remaining rows.
    highest = ((total - above[:least]) / (least - cut[:least])).min().clamp(max=1)
    sizes = cut + (total - above) / ordered
    divergences = (logs - above * ordered.log()) / total + (sizes * ordered / total).log()
    errors = torch.where(sizes <= most, divergences**2 + _BIAS**2 / sizes, math.inf)
    return float(highest.minimum(ordered.take(errors.argmin())))


@dataclass(frozen=True, eq=False)
class Thinning:
    """The probability ``(T,)`` with which a subsample holds each of ``rows``.

    Attributes:
        residual: ``(T,)`` if the largest weights were capped: each row's true share over its share here.
        starved: Whether weights had to be capped to leave a usable number of rows.
    """

    rows: Rows
    probabilities: Tensor
    residual: Tensor | None = None
    starved: bool = False

    @classmethod
    def of(cls, rows: Rows, size: int, device: torch.device, *, corrected: bool = False) -> Thinning:
        """The largest subsamples that the weights allow, or larger ones if the cap will be ``corrected``."""
        if rows.weights is None:
            return cls(rows, torch.ones(size, dtype=torch.float64, device=device))
        weights, (total, worth, *_) = rows.weights, rows.totals
        if worth < FEWEST_ROWS:
            raise InputError(
                f"The weights leave an effective sample size of only {worth:.1f}. Add rows, or sample nearer "
                "to the weighted law."
            )
        half = max(FEWEST_ROWS, math.floor(worth / 2))
        least = min(_LEAST_ROWS, half)
        most = half if corrected else least
        if total >= most or (cap := _best_cap(weights, least, most)) == 1:
            return cls(rows, weights)
        capped = (weights / cap).clamp(max=1)
        residual = weights.clamp(min=cap) * (capped.sum() / total)
        return cls(rows, capped, residual, starved=bool(total < least and capped.sum() < least + 1))

    @cached_property
    def shares(self) -> Tensor:
        """``(T,)`` the true weights, with a sum of 1."""
        return self.probabilities / self.probabilities.sum() * (1 if self.residual is None else self.residual)

    @cached_property
    def truncated(self) -> float:
        """The share of the total weight that the cap cut off."""
        return 0.0 if self.residual is None else float(1 - self.residual.min())

    @cached_property
    def divergence(self) -> float:
        """That of the true weights from the capped ones, in nats."""
        return 0.0 if self.residual is None else float(self.shares @ self.residual.log())

    @cached_property
    def totals(self) -> Totals:
        """Of the probabilities."""
        return self.rows.totals if self.probabilities is self.rows.weights else Totals.of(self.probabilities)

    @property
    def size(self) -> int:
        """The rows in one subsample."""
        return math.floor(self.totals.sum + 1e-6)

    @property
    def count(self) -> int:
        """How many subsamples are worth their time."""
        if self.size == self.totals.positive:
            return 1
        return min(_MOST_SUBSAMPLES, math.ceil(_PASSES * self.totals.effective / self.size))

    def sparser(self, factor: float) -> Thinning:
        """The same law from so many times fewer rows."""
        return replace(self, probabilities=self.probabilities / factor)

    def draw(self, count: int, seed: int, purpose: str = "rows") -> Tensor:
        """Row numbers ``(count, size)`` of subsamples, each in the order of :meth:`Rows.order`.

        The sampling is systematic, so each group gets its share of every subsample, and each row its share of
        them all, to within one.
        """
        groups, device, positive = self.rows.groups, self.probabilities.device, self.totals.positive
        order = None if groups is None else self.rows.order(len(groups), device)
        chances = self.probabilities if order is None else self.probabilities[order]
        draws = numpy_generator(seed, "thinning", purpose)

        def shuffled(length: int) -> Tensor:
            return send(draws.permutation(length), device)

        places = torch.arange(positive, device=device) if self.size == positive else shuffled(positive)
        if positive < len(chances):
            places = (chances == 0).byte().argsort(stable=True)[places]
        if self.size < positive:
            if groups is not None and order is not None:
                places = places[shuffled(int(groups.max()) + 1)[groups[order[places]]].argsort(stable=True)]
            ends = chances[places].cumsum(0)
            turns = send((np.arange(count)[:, None] + draws.random()) / count, device)
            marks = (torch.arange(self.size, device=device) + turns).mul_(ends[-1] / self.size)
            places = sort_(places[torch.searchsorted(ends[:-1], marks, right=True)])
        return (places if order is None else order[places]).expand(count, -1)
