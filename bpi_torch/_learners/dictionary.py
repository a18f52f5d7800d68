"""The functions of single columns among which the additive learner chooses: curves, steps and classes."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._devices import send

# Budgets of time and memory.
_MOST_VALUES = 2**23  # in all curves
_MOST_STEPPED = 2**21  # values of all numbers
_MOST_STEPS = 2**13

_OCTAVES = (3, 7, 15, 31)  # the sigmoids of a column, from wide to narrow
ROUNDING, _STEP_ROUNDING = 1e-11, 1e-4
_CELLS = 256  # between the steps of a column


class Dictionary:
    """``Q`` functions of the ``n`` rows. Steps are never written out: sums over sorted rows stand for them.

    Attributes:
        place: ``(Q,)`` of each function's input, among the numbers and then the indicators.
        log_rivals: ``(Q,)`` the log of how many functions of its column are as simple as it is.
        rounding: ``(Q,)`` the share of its squares below which what other functions leave of it is noise.
    """

    def __init__(
        self, numbers: Tensor, simple: Sequence[Tensor], indicators: Tensor, classes: Tensor
    ) -> None:
        """``simple`` are curves of the ``numbers`` ``(d, n)``. ``classes`` is as in the inputs."""
        (d, n), device = numbers.shape, numbers.device
        ordered, order = numbers.sort(1)
        kinds = [torch.stack([numbers, *simple], 1)]
        kinds += [
            _sigmoids(numbers, ordered, count) for count in _OCTAVES if 2 * count * d * n <= _MOST_VALUES
        ]
        curves = torch.cat(kinds, 1)
        self._written = torch.cat([curves.flatten(0, 1), indicators])

        cells = min(_CELLS, n // 4, _MOST_STEPS // max(d, 1)) if 0 < d * n <= _MOST_STEPPED else 0
        self._numbers, self._order, self._cells = numbers, order.flatten(), cells
        cuts = ordered[:, torch.arange(cells, device=device) * n // max(cells, 1)].contiguous()
        starts = torch.searchsorted(ordered.contiguous(), cuts)
        self._cuts, self._starts = (
            cuts.flatten(),
            (starts + n * torch.arange(d, device=device)[:, None]).flatten(),
        )

        places = torch.arange(d + len(indicators), device=device)
        self.place = torch.cat(
            [places[:d].repeat_interleave(curves.shape[1]), places[d:], places[:d].repeat_interleave(cells)]
        )
        ranks = torch.arange(1, curves.shape[1] + 1, device=device).repeat(d)
        self.rounding = torch.full_like(self.place, ROUNDING, dtype=torch.float64)
        self.rounding[len(self._written) :] = _STEP_ROUNDING
        self.log_rivals = torch.cat([ranks, classes, places.new_full((d * cells,), cells)]).double().log()

    def sums(self, values: Tensor, power: int = 1) -> Tensor:
        """``(m, Q)``: the sums of ``values`` ``(m, n)`` times each function to that ``power``."""
        written = values @ (self._written if power == 1 else self._written**power).T
        if not self._cells:
            return written
        # In float32 this is many times quicker.
        cells = embedding_bag(self._order, values.T.float().contiguous(), self._starts, mode="sum").double()
        cells = cells.view(-1, self._cells, len(values))
        return torch.cat([written, (cells.cumsum(1) - cells).flatten(0, 1).T], 1)

    def __getitem__(self, at: Tensor) -> Tensor:
        """The functions ``(m, n)`` with these numbers."""
        count = len(self._written)
        written = self._written[at.clamp(max=count - 1)]
        if not self._cells:
            return written
        step = (at - count).clamp(min=0)
        below = self._numbers[step // self._cells] < self._cuts[step, None]
        return torch.where((at < count)[:, None], written, below)


def _sigmoids(numbers: Tensor, ordered: Tensor, count: int) -> Tensor:
    """``(d, count, n)``, centred at quantiles. Each is as wide as the way from one neighbour to the other."""
    n = numbers.shape[1]
    shares = torch.special.ndtr(torch.linspace(-3, 3, count + 2, dtype=torch.float64, device="cpu"))
    knots = ordered[:, send((shares * n).long().clamp(max=n - 1), ordered.device), None]
    return (
        (numbers[:, None] - knots[:, 1:-1]).mul_(1.5 / (knots[:, 2:] - knots[:, :-2]).clamp(min=1e-9)).tanh_()
    )
