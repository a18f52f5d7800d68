"""What the outputs of the networks stand for: a mixture of normal laws (Bishop 1994), or a label's logits."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._devices import constant
from .additive import Fit, fit_additive
from .folds import FOLDS
from .protocol import Scores, Task, label_scores, number_scores

NAME = "small networks"
MEMBERS = 2  # one corrects the additive fit, and one starts from nothing

_COMPONENTS = 3
_SPREAD_TERMS = 24  # a budget of time
_SHAPE_GAIN = 0.3  # shares and scales move more slowly than means


class Head(ABC):
    """The targets of all networks, and the law that their outputs stand for.

    ``hints`` ``(n, M, h)`` are further inputs: what the additive learner has found.
    """

    outputs: int
    straight: int
    hints: Tensor

    @abstractmethod
    def pull(self, outputs: Tensor, rows: Tensor) -> Tensor:
        """The gradient of minus the log score in ``outputs`` ``(M, O, rows)``."""

    @abstractmethod
    def scores(self, outputs: Tensor, member: int) -> Scores:
        """From one member's ``outputs`` ``(L, O, FOLDS, n)``."""


class NumberHead(Head):
    """The outputs are a centre, and each component's logit, offset from the centre and log scale."""

    outputs, straight = 1 + 3 * _COMPONENTS, 1

    def __init__(self, task: Task, start: Fit) -> None:
        targets, self.task = task.targets[:, None, None], task
        self.offset = torch.stack([start.location, torch.zeros_like(start.location)])
        self.scale = torch.stack([start.scale, torch.ones_like(start.scale)])
        self.targets = _by_row((targets - self.offset) / self.scale)
        sizes = ((targets - start.location) / start.scale)[:, 0].abs()
        spread = fit_additive(task, _SPREAD_TERMS, sizes).location
        spread = spread / spread.mean(3, keepdim=True).clamp(min=1e-6) - 1
        self.hints = _by_row(torch.cat([self.offset, spread.expand_as(self.offset)], 2).clamp(-4, 4))
        each, apart = [0.0] * _COMPONENTS, torch.linspace(-0.7, 0.7, _COMPONENTS, device="cpu").tolist()
        self.start = constant([0, *each, *apart, *(zero - 0.25 for zero in each)], self.hints)[:, None]
        gains = [1, *(gain for gain in (_SHAPE_GAIN, 1, _SHAPE_GAIN) for _ in each)]
        self.gain = constant(gains, self.hints)[:, None]

    def _mixture(self, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shape = (-1, *[1] * (outputs.ndim - 2))
        parts = torch.addcmul(self.start.view(shape), outputs, self.gain.view(shape))
        centre, logits, offsets, log_scales = parts.split([1, *[_COMPONENTS] * 3], 1)
        return logits, centre + offsets, log_scales.clamp(-12, 12)

    def pull(self, outputs: Tensor, rows: Tensor) -> Tensor:
        logits, means, log_scales = self._mixture(outputs)
        inverse = (-log_scales).exp()
        errors = ((means - at_rows(self.targets, rows)) * inverse).clamp_(-6, 6)
        squares = errors.square()
        owner = (logits - log_scales).sub_(squares, alpha=0.5).softmax(1)
        of_means = errors.mul_(owner).mul_(inverse)
        parts = of_means.sum(1, keepdim=True), logits.softmax(1) - owner, of_means, owner - owner * squares
        return torch.cat(parts, 1).mul_(self.gain)

    def scores(self, outputs: Tensor, member: int) -> Scores:
        logits, means, log_scales = (each.double() for each in self._mixture(outputs))
        offset, scale = self.offset[member], self.scale[member]
        return number_scores(
            NAME, self.task, offset + scale * means, log_scales + scale.log(), logits.log_softmax(1)
        )


class LabelHead(Head):
    """The outputs are added to the logits of the additive fit, or of the classes' shares."""

    def __init__(self, task: Task, start: Fit) -> None:
        self.task, self.outputs, self.straight = task, task.classes, task.classes
        prior = start.location.softmax(1).mean(3, keepdim=True).clamp(min=1e-9).log()
        self.offset = torch.stack([start.location, prior.expand_as(start.location)])
        self.offsets = _by_row(self.offset)
        self.codes = task.targets.repeat_interleave(FOLDS, 0).repeat(MEMBERS, 1).T.contiguous()[..., None]
        odds = self.offsets[..., :1] - self.offsets[..., -1:]
        self.hints = ((odds - odds.mean(0)) / (1 + odds.std(0))).clamp(-4, 4)

    def pull(self, outputs: Tensor, rows: Tensor) -> Tensor:
        chances, codes = at_rows(self.offsets, rows).add_(outputs).softmax(1), at_rows(self.codes, rows)
        return chances.clamp_(min=1e-12).scatter_(1, codes, chances.gather(1, codes) - 1)

    def scores(self, outputs: Tensor, member: int) -> Scores:
        return label_scores(NAME, self.task, outputs + self.offset[member])


def at_rows(values: Tensor, rows: Tensor) -> Tensor:
    """A new contiguous ``(M, O, rows)`` from ``(n, M, O)``. Products with strided factors are slow."""
    return values.index_select(0, rows).permute(1, 2, 0).contiguous()


def _by_row(values: Tensor) -> Tensor:
    """From ``(members, L, O, FOLDS, n)`` to float32 ``(n, M, O)``, from which rows are quick to take."""
    return values.permute(4, 0, 1, 3, 2).flatten(1, 3).float().contiguous()
