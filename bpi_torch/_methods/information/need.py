"""How much a sample needs the learners: from 0, if neighbours see all that there is, to 1.

Neighbours suffice where the rows are dense enough for their columns. They also suffice where a normal law
fits the normal scores, since they start from that law. Each test fades in over a range, so that no single row
switches the estimator.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..._density.variance import variance_inflation
from ..._devices import HOST, gathered, in_batches
from ..._learners.inputs import standardised
from ..._memory import row_chunks
from ..._progress import paced
from ..._samples.table import Table, cells, joined
from ..._samples.window import Window
from ..common.allowances import LEAST_ROWS, too_weak
from ..common.batches import mixed, one_problem, ramp, stacked, with_weight
from ..common.moments import kurtosis, skewness
from ..common.outcome import Outcome
from .frame import can_whiten, covariance_of

_LEAST_CELL = 20  # rows for each combination of labels
_ROWS_FOR_TWO, _GROWTH = 400, 40  # rows that resolve two columns, and the factor for each further one
_RANK_BLUR = 30  # over the rows: the variance below which the noise of ranks matters
_ROWS_A_COLUMN = 10  # that a normal law needs
_NEGLIGIBLE = 0.01  # nats
_SIGNIFICANT = 3.0  # standard errors

# Budgets of time.
_MOST_LINKS, _MOST_TESTED = 256, 512
_TESTED_ROWS = 2048
_ORDERS = 12, 3  # of the cosines of a column, and of a residual


def sparsity(whole: Table) -> Tensor:
    """``(B,)``: 1 if the rows that share all labels are at most half of those that resolve the numbers."""
    batch, rows, d = whole.numbers.shape
    needed = max(math.log2(_LEAST_CELL), math.log2(_ROWS_FOR_TWO) + (d - 2) * math.log2(_GROWTH))
    if not whole.discrete:
        return ramp(whole.numbers.new_full((batch,), needed - math.log2(rows), dtype=torch.float64))
    return ramp(needed - cells(whole.labels)[1].double().log2().mean(1))


def sharpness(nats: Tensor, rows: int) -> Tensor:
    """``(B,)``: 1 where a dependence of so many ``nats`` is finer than the ranks of the rows can show."""
    return ramp(2 * (nats - max(math.log(rows / _RANK_BLUR) / 2, 2.0)))


class NormalLaw:
    """The normal law that fits a bounded number of the rows of ``scores`` ``(B, T, d)``."""

    def __init__(self, scores: Tensor) -> None:
        self.scores = scores

    @cached_property
    def _fit(self) -> tuple[Tensor, Tensor]:
        """The standardised rows, and the inverse of their covariance."""
        _, total, d = self.scores.shape
        some = self.scores[:, :: max(1, total // max(_TESTED_ROWS, _ROWS_A_COLUMN * d))]
        some, ridge = standardised(some.mT.double()).mT, 1e-9 * torch.eye(d, device=some.device)
        return some, in_batches(torch.linalg.inv_ex, covariance_of(some) + ridge)[0]

    def tightest_link(self) -> Tensor:
        """``(B,)`` the most nats that a column linearly shares with the rest."""
        return self._fit[1].diagonal(dim1=1, dim2=2).amax(1).log() / 2

    def misfit(self, window: Window) -> Tensor:
        """``(B,)`` from 0 to 1: the evidence against the law.

        Under it, what regression on the other columns leaves of one is independent of each of them. The test
        takes the largest correlation between cosines of the two, and Mardia's (1970) skewness and kurtosis.
        """
        batch, total, d = self.scores.shape
        crowding = math.log2(d * _ROWS_A_COLUMN / total) if d > 3 else 0.0
        if d > _MOST_TESTED:
            crowding = 1
        if crowding >= 1 or not can_whiten(total, d):
            return self.scores.new_full((batch,), max(0, min(crowding, 1)), dtype=torch.float64)
        some, precision = self._fit
        window = window.every(-(-total // some.shape[1]))
        chunks = row_chunks(batch, some[0].numel() * _ORDERS[0] // 4, some.device)
        largest = torch.cat([_largest_z(some[part], precision[part], window) for part in chunks])
        return ramp((largest - _SIGNIFICANT).clamp(min=crowding))


def _cosines(standard: Tensor, orders: int) -> Tensor:
    """``(B, d * orders, n)``: orthonormal functions of standard normal columns ``(B, n, d)``."""
    angles = torch.arange(1, orders + 1, device=standard.device)[:, None] * math.pi
    return (torch.special.ndtr(standard.mT.float())[:, :, None] * angles).cos_().mul_(2**0.5).flatten(1, 2)


def _largest_z(standard: Tensor, precision: Tensor, window: Window) -> Tensor:
    batch, n, d = standard.shape
    left = standard @ precision
    norms = (left * standard).sum(2)
    inflation = variance_inflation(norms, window)
    own = _cosines(standard, _ORDERS[0])
    others = _cosines(left * precision.diagonal(dim1=1, dim2=2).rsqrt()[:, None], _ORDERS[1])
    products = (own @ others.mT).view(batch, d, -1, d, _ORDERS[1]).square_().amax((2, 4))
    products.diagonal(dim1=1, dim2=2).copy_(own.sum(2).square_().view(batch, d, -1).amax(2))
    curved = products.amax((1, 2)) / (n * inflation) - 2 * math.log(d * d * math.prod(_ORDERS)) + 4
    excess, noise = kurtosis(norms, d, inflation)
    skewed, stderr = skewness(standard @ in_batches(torch.linalg.cholesky_ex, precision)[0], inflation)
    return torch.stack([curved.clamp(min=0).sqrt(), excess.abs() / noise, skewed / stderr - 1]).amax(0)


def need_of_information(parts: Sequence[Table], given: Table, window: Window) -> Tensor:
    """``(B,)`` on the host, for normal scores. Two single columns leave nothing to select or to summarise."""
    if sum(each.columns for each in (*parts, given)) <= 2:
        return torch.zeros(len(given.numbers), dtype=torch.float64, device=HOST)
    whole = joined([*parts, given])
    need, law, (_, rows, d) = sparsity(whole), NormalLaw(whole.numbers), whole.numbers.shape
    if not (whole.discrete or whole.period) and need.any():
        need = need * law.misfit(window)
    if 2 <= d <= min(rows // 2, _MOST_TESTED):
        need = need.maximum(sharpness(law.tightest_link(), rows))
    return need.cpu()


def unresolved(counted: Outcome, rows: int, columns: int) -> Tensor:
    """``(B,)`` on the host: 1 where the neighbours' own estimate shows that they fall short.

    The noise may be finer than they can see. Or, beyond a pair, their bias error may exceed their noise.
    """
    assert counted.bounds is not None
    steep = [] if counted.at_least is None else [counted.at_least]
    value, variance, bias_error, bounds, *steep = gathered(
        [counted.value, counted.variance, counted.bias_or_zero, counted.bounds, *steep]
    )
    need = sharpness(value, rows) * bounds[:, 1].isinf()
    if columns > 2:
        usual = (variance + too_weak(torch.full_like(value, rows)) ** 2 + _NEGLIGIBLE**2).sqrt()
        need = need.maximum(ramp(4 * (bias_error / usual - 1.4)))
    return need.maximum(steep[0]) if steep else need


def can_learn(parts: Sequence[Table], given: Table) -> bool:
    """Whether there are rows for the folds, and a target for the learners, which know no laws on circles."""
    links = sum(part.columns for part in parts[1:])
    circles = sum(bool(part.period) for part in parts)
    return given.numbers.shape[1] >= LEAST_ROWS and circles < 2 and (len(parts) == 2 or links <= _MOST_LINKS)


def as_needed(
    need: Tensor, counted: Outcome | None, learned: Callable[[int], Outcome], device: torch.device
) -> Outcome:
    """Each problem's estimate: its ``need`` of the ``learned`` one, and the rest of the ``counted`` one."""
    if counted is not None and not need.any():
        return with_weight(counted, counted, 0.0)
    found = []
    for at, weight in enumerate(paced(need.tolist())):
        own = None if counted is None else one_problem(counted, at)
        with (
            torch.inference_mode(device == HOST),
            torch.no_grad(),
            torch.autocast(device.type, enabled=False),
        ):
            outcome = own if own is not None and not weight else learned(at)
        if own is not None:
            outcome = with_weight(mixed(replace(outcome, diagnostics={}), own, 1 - weight), own, weight)
        found.append(outcome)
    whole = stacked(found)
    return whole if whole.at_least is not None and whole.at_least.any() else replace(whole, at_least=None)
