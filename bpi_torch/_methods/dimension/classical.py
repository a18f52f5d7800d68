"""What the dimension estimators share, and the three classic ones."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._density.dimension import inverse_dimension
from ..._density.variance import row_variance
from ..._errors import InputError, check_integer
from ..._memory import allocate, row_chunks
from ..._options import Run
from ..._samples.seeds import permutation
from ..._samples.window import INDEPENDENT, Window
from ..common.outcome import Outcome
from ..entropy.leave_one_out import others

_COSTA_PARTS = (1, 2, 3, 4)  # the budget of subsamples: each entry costs one search of all rows


class DimensionMethod(ABC):
    """A frozen recipe for estimating intrinsic dimension."""

    @abstractmethod
    def _estimate(self, points: Tensor, run: Run) -> Outcome:
        """The dimension of each problem of ``points`` ``(B, T, D)``, whose rows are distinct."""


def log_radii(distances: Tensor) -> Tensor:
    """Float64 logarithms. Distinct rows can still be so close that their distance underflows."""
    return distances.clamp(min=torch.finfo(distances.dtype).tiny).double().log()


def summaries(
    points: Tensor,
    run: Run,
    ranks: Sequence[int],
    summarise: Callable[[Tensor], Tensor],
    rows: Tensor | None = None,
) -> Tensor:
    """``(B, N, c)``: what ``summarise`` makes of each row's log distances ``(n, len(ranks))`` to the others.

    ``rows`` ``(N,)`` limits the rows that are summarised, not those that serve as neighbours.
    """
    batch, size, _ = points.shape
    others(size, run.window, ranks[-1])
    searcher = run.search.over(points)
    if rows is None:
        blocks = searcher.blocks(None, ranks, window=run.window)
    else:
        size = len(rows)
        blocks = searcher.blocks(points[:, rows], [rank + 1 for rank in ranks])  # each row finds itself first
    width = summarise(points.new_ones(1, len(ranks), dtype=torch.float64)).shape[-1]
    table = allocate((batch * size, width), torch.float64, points.device, run.search.memory)
    for block in blocks:
        for part in row_chunks(len(block.rows), len(ranks), points.device):
            table.index_copy_(0, block.rows[part], summarise(log_radii(block.distances[part])))
    return table.view(batch, size, width)


def pair_factor(k: float, share: float = 1.0) -> float:
    """How far the variance of a mean of ratios of distances up to rank k exceeds that of independent terms.

    A distance enters the terms of both its ends if both are evaluated, as ``share`` of the rows are. That
    doubles the variance at large k. At small k many neighbours are not mutual. The 0.75 was measured on
    spheres, and the tests repeat that.
    """
    return 1 + share * (1 - 0.75 / math.sqrt(k))


def reciprocal(method: DimensionMethod, inverse: Tensor, factor: float, window: Window) -> Outcome:
    """The dimension from each row's estimate ``(B, N)`` of its inverse, with terms by the delta method."""
    value = inverse.mean(-1, keepdim=True).reciprocal()
    terms = value * (2 - value * inverse)
    variance = factor * row_variance(terms, window) / terms.shape[-1]
    return Outcome(method, value.squeeze(-1), variance, terms=terms)


@dataclass(frozen=True, kw_only=True)
class LevinaBickel(DimensionMethod):
    """Levina and Bickel's maximum-likelihood dimension, pooled over rows as MacKay and Ghahramani advise.

    ``1 / d`` is the mean of ``log(r_k / r_j)`` over all rows and j < k. The interval makes no allowance for
    the bias from edges and curvature.

    References:
        - Levina and Bickel (2004), "Maximum likelihood estimation of intrinsic dimension", NIPS 17.
        - MacKay and Ghahramani (2005), https://www.inference.org.uk/mackay/dimension/.
    """

    k: int = 20

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", check_integer("k", self.k, 2))

    def _inverses(self, points: Tensor, run: Run) -> Tensor:
        """``(B, T)``: each row's own estimate of ``1 / d``."""
        ranks = range(1, self.k + 1)
        return summaries(points, run, ranks, lambda log_r: inverse_dimension(log_r)[:, None])[..., 0]

    def _estimate(self, points: Tensor, run: Run) -> Outcome:
        return reciprocal(self, self._inverses(points, run), pair_factor(self.k), run.window)


@dataclass(frozen=True, kw_only=True)
class Farahmand(DimensionMethod):
    """Farahmand, Szepesvari and Audibert's dimension: the mean over rows of ``log 2 / log(r_k / r_(k/2))``.

    Each row's figure is capped at the number of columns, and k is even. The interval makes no allowance for
    bias, which includes about ``d / k`` from taking reciprocals before the mean.

    References:
        - Farahmand, Szepesvári and Audibert (2007), doi:10.1145/1273496.1273530.
    """

    k: int = 20

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", check_integer("k", self.k, 2))
        if self.k % 2:
            raise InputError(f"k={self.k} is odd, and this method needs neighbour k / 2. Pass an even k.")

    def _estimate(self, points: Tensor, run: Run) -> Outcome:
        growth = summaries(points, run, [self.k // 2, self.k], torch.diff)[..., 0]
        terms = math.log(2) / growth.clamp(min=math.log(2) / points.shape[2])
        variance = pair_factor(self.k / 2) * row_variance(terms, run.window) / terms.shape[-1]
        return Outcome(self, terms.mean(-1), variance, terms=terms)


@dataclass(frozen=True, kw_only=True)
class Costa(DimensionMethod):
    """Costa and Hero's dimension, from the length of the k-NN graph: its mean edge goes as ``T ** (-1 / d)``.

    The slope is fitted to the whole sample and to its random halves, thirds and quarters. The interval makes
    no allowance for bias.

    References:
        - Costa and Hero (2004), doi:10.1109/TSP.2004.831130.
        - Costa, Girotra and Hero (2005), doi:10.1109/SSP.2005.1628631.
    """

    k: int = 5

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", check_integer("k", self.k))

    def _estimate(self, points: Tensor, run: Run) -> Outcome:
        if run.window:
            raise InputError(
                "Random subsamples cannot honour window= or groups=. Pass another method than Costa."
            )
        batch, size, width = points.shape
        unit = math.lcm(*_COSTA_PARTS)
        least = unit * math.ceil(_COSTA_PARTS[-1] * (self.k + 1) / unit)
        if size < least:
            raise InputError(f"{self!r} needs {least} rows, and there are {size}. Lower k or add rows.")
        rows = permutation(size, run.seed, "costa", device=points.device)[: size - size % unit]
        shuffled = points[:, rows]
        levels = torch.tensor(_COSTA_PARTS, dtype=torch.float64, device="cpu").log()
        levels = levels - levels.mean()
        inverse = points.new_zeros((), dtype=torch.float64)
        for parts, weight in zip(_COSTA_PARTS, (levels / levels.square().sum()).tolist(), strict=True):
            subsamples = shuffled.reshape(batch * parts, -1, width)
            edges = summaries(subsamples, run, range(1, self.k + 1), lambda r: r.exp().mean(-1, keepdim=True))
            edges = edges.view(batch, -1)
            length = edges.mean(-1, keepdim=True)
            inverse = inverse + weight * (length.log() + edges / length - 1)
        return replace(reciprocal(self, inverse, pair_factor(self.k), INDEPENDENT), rows=rows)
