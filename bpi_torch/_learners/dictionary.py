"""The functions of single columns among which the additive learner chooses: curves, steps and classes."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._devices import send
from .._samples.ranks import argsort

# Budgets of time and memory.
_MOST_VALUES = 2**23  # in all curves
_MOST_STEPPED = 2**21  # values of all numbers
_MOST_STEPS = 2**13

_OCTAVES = (3, 7, 15, 31)  # the sigmoids of a column, from wide to narrow
ROUNDING, _SINGLE_ROUNDING = 1e-11, 1e-4  # of sums in float64 and in float32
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
        """``simple`` are curves of the ``numbers`` ``(d, n)``, and the first sets the precision of all.

        ``classes`` is as in the inputs.
        """
        (d, n), device = numbers.shape, numbers.device
        octaves = [count for count in _OCTAVES if 2 * count * d * n <= _MOST_VALUES]
        cells = min(_CELLS, n // 4, _MOST_STEPS // max(d, 1)) if 0 < d * n <= _MOST_STEPPED else 0
        order = argsort(numbers if octaves or cells else numbers[:, :0])
        ordered, kinds = numbers.gather(1, order), len(simple) + sum(octaves)
        self._written = simple[0].new_empty(d * kinds + len(indicators), n)
        self._written[d * kinds :] = indicators
        blocks = self._written[: d * kinds].view(d, kinds, n).split([1] * len(simple) + octaves, 1)
        for block, curve in zip(blocks, simple, strict=False):
            block[:, 0] = curve
        for block in blocks[len(simple) :]:
            _write_sigmoids(block, numbers, ordered)

        self._numbers, self._order, self._cells = numbers, order.flatten(), cells
        cuts = ordered[:, torch.arange(cells, device=device) * n // max(cells, 1)].contiguous()
        starts = torch.searchsorted(ordered.contiguous(), cuts)
        self._cuts, self._starts = (
            cuts.flatten(),
            (starts + n * torch.arange(d, device=device)[:, None]).flatten(),
        )

        places = torch.arange(d + len(indicators), device=device)
        self.place = torch.cat(
            [places[:d].repeat_interleave(kinds), places[d:], places[:d].repeat_interleave(cells)]
        )
        ranks = torch.arange(1, kinds + 1, device=device).repeat(d)
        self.rounding = torch.full_like(self.place, ROUNDING, dtype=torch.float64)
        self.rounding[len(self._written) * (self._written.dtype == torch.float64) :] = _SINGLE_ROUNDING
        self.log_rivals = torch.cat([ranks, classes, places.new_full((d * cells,), cells)]).double().log()

    def sums(self, values: Tensor, power: int = 1) -> Tensor:
        """``(m, Q)``: the sums of ``values`` ``(m, n)`` times each function to that ``power``."""
        functions = self._written if power == 1 else self._written**power
        written = (values.to(functions.dtype) @ functions.T).double()
        if not self._cells:
            return written
        # In float32 this is many times quicker.
        cells = embedding_bag(self._order, values.T.float().contiguous(), self._starts, mode="sum").double()
        cells = cells.view(-1, self._cells, len(values))
        return torch.cat([written, (cells.cumsum(1) - cells).flatten(0, 1).T], 1)

    def __getitem__(self, at: Tensor) -> Tensor:
        """The functions ``(m, n)`` with these numbers."""
        count = len(self._written)
        written = self._written[at.clamp(max=count - 1)].double()
        if not self._cells:
            return written
        step = (at - count).clamp(min=0)
        below = self._numbers[step // self._cells] < self._cuts[step, None]
        return torch.where((at < count)[:, None], written, below)


def _write_sigmoids(block: Tensor, numbers: Tensor, ordered: Tensor) -> None:
    """``(d, count, n)``, centred at quantiles. Each is as wide as the way from one neighbour to the other."""
    _, count, n = block.shape
    shares = torch.special.ndtr(torch.linspace(-3, 3, count + 2, dtype=torch.float64, device="cpu"))
    knots = ordered[:, send((shares * n).long().clamp(max=n - 1), ordered.device), None]
    torch.sub(numbers[:, None], knots[:, 1:-1], out=block)
    block.mul_(3 / (knots[:, 2:] - knots[:, :-2]).clamp(min=1e-9)).sigmoid_().mul_(2).sub_(
        1
    )  # tanh is slower
