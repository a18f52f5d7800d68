"""Small networks that predict a whole law.

All folds of all laws train as one batch, as in TabM (Gorishniy et al. 2025). A group penalty on each column's
weights switches off the columns that do not matter. Each law has two members: one corrects the additive fit,
and one starts from nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, silu

from .._devices import send
from .._progress import paced
from .._samples.seeds import generator
from .adam import Adam
from .additive import fit_additive
from .folds import FOLDS, training_masks
from .heads import MEMBERS, Head, LabelHead, NumberHead, at_rows
from .protocol import Scores, Task

# Budgets of time.
_UNITS = 32
_LEAST_BATCH, _BATCH = 48, 192
_STEPS_A_ROOT_ROW = 13
_STARTING_ROWS, _SCORED_ROWS = 128, 2048

_RATE = 0.03
_PENALTY, _KNEE = 2.0, 0.3  # a group of norm w costs penalty * knee * log(1 + w / knee) over sqrt(rows)
_RAMP = 0.6  # the share of the steps over which the penalty grows, so that interactions can be found first
_MEMORY = 8  # the weights that predict are a mean over about this share of the steps so far, inverted


class Weights(NamedTuple):
    """Of ``M`` networks, each ``(M, outputs, inputs)``. ``first`` ends with rows that go straight out."""

    first: Tensor
    hint: Tensor
    first_bias: Tensor
    second: Tensor
    second_bias: Tensor
    last: Tensor
    last_bias: Tensor


class Networks:
    """``M`` networks of two hidden layers: one for each member, law and fold, in that order."""

    def __init__(self, task: Task, head: Head, draws: torch.Generator) -> None:
        (self.features, places), self.head, self.laws = task.inputs.features, head, len(task.targets)
        self.count, inputs = MEMBERS * self.laws * FOLDS, self.features.shape[1]
        self.shapes = [
            (_UNITS + head.straight, inputs),
            (_UNITS + head.straight, head.hints.shape[2]),
            (_UNITS, 1),
        ]
        self.shapes += [(_UNITS, _UNITS), (_UNITS, 1), (head.outputs, _UNITS), (head.outputs, 1)]
        size = self.count * sum(a * b for a, b in self.shapes)
        self.flat, self.flat_gradient, self.decay = self.features.new_zeros(3, size)
        self.weights, self.gradient = self.split(self.flat), self.split(self.flat_gradient)
        allowed = task.allowed[:, task.inputs.table[places]].repeat_interleave(FOLDS, 0)
        self.allowed = allowed.repeat(MEMBERS, 1).float()[:, None]
        self.trained = training_masks(task.fold).float().repeat(MEMBERS * self.laws, 1).T.contiguous()

        rows, decay = len(self.features) / task.inflation, self.split(self.decay)
        for each in (decay.hint, decay.second, decay.last):
            each.fill_(1 / rows)
        labels = torch.arange(len(task.inputs.numbers), task.inputs.columns, device=places.device)
        self.columns = torch.cat([task.inputs.direct, labels])
        self.groups = (task.inputs.column[places, None] == self.columns).float()
        width = (self.groups.sum(0) / 2).clamp(min=1)  # a label has many weights with which to fit noise
        self.penalty, self.knee = _PENALTY / rows**0.5 * torch.stack([width.sqrt(), width**0]), _KNEE * width
        self._start(draws)

    def _start(self, draws: torch.Generator) -> None:
        """All laws start alike, so that their errors cancel. Units start along random sums of rows."""

        def normal(outputs: int, inputs: int) -> Tensor:
            shape = MEMBERS, 1, FOLDS, outputs, inputs
            drawn = torch.randn(shape, generator=draws, dtype=torch.float32, device="cpu")
            return send(drawn, self.flat.device).expand(-1, self.laws, -1, -1, -1).flatten(0, 2)

        some, w = self.features[:_STARTING_ROWS], self.weights
        directions = normal(_UNITS, _STARTING_ROWS)[..., : len(some)] @ some * self.allowed
        w.first[:, :_UNITS] = 0.7 * normalize(directions, dim=2)
        scales = 0.3, 1, (2 / _UNITS) ** 0.5, 0.5, 0.3 / _UNITS**0.5
        for each, scale in zip(
            (w.hint[:, :_UNITS], w.first_bias, w.second, w.second_bias, w.last), scales, strict=True
        ):
            each.copy_(scale * normal(*each.shape[1:]))

    def split(self, flat: Tensor) -> Weights:
        parts = flat.split([self.count * a * b for a, b in self.shapes])
        return Weights(
            *(part.view(self.count, *shape) for part, shape in zip(parts, self.shapes, strict=True))
        )

    def forward(self, w: Weights, rows: Tensor) -> tuple[Tensor, ...]:
        """The outputs ``(M, O, rows)``, and what led to them."""
        x, hints = self.features.index_select(0, rows), at_rows(self.head.hints, rows)
        linear = (w.first.flatten(0, 1) @ x.T).view(self.count, -1, len(x))
        linear.baddbmm_(w.hint, hints)
        first = linear[:, :_UNITS] + w.first_bias
        hidden = silu(first)
        second = torch.baddbmm(w.second_bias, w.second, hidden)
        top = silu(second)
        outputs = torch.baddbmm(w.last_bias, w.last, top)
        outputs[:, : self.head.straight] += linear[:, _UNITS:]
        return outputs, x, hints, first, hidden, second, top

    def backward(self, rows: Tensor, ramp: float) -> Tensor:
        """The flat gradient of the penalised loss on these rows."""
        w, g = self.weights, self.gradient
        outputs, x, hints, first, hidden, second, top = self.forward(w, rows)
        weight = at_rows(self.trained[..., None], rows).mul_(FOLDS / (FOLDS - 1) / len(rows))
        pull = self.head.pull(outputs, rows).mul_(weight)
        of_second = torch.ops.aten.silu_backward(w.last.mT @ pull, second)
        of_first = torch.ops.aten.silu_backward(w.second.mT @ of_second, first)
        of_linear = torch.cat([of_first, pull[:, : self.head.straight]], 1)
        torch.mm(of_linear.flatten(0, 1), x, out=g.first.flatten(0, 1))
        for error, inputs, into in (
            (pull, top, g.last),
            (of_second, hidden, g.second),
            (of_linear, hints, g.hint),
        ):
            torch.bmm(error, inputs.mT, out=into)
        for error, into in ((pull, g.last_bias), (of_second, g.second_bias), (of_first, g.first_bias)):
            torch.sum(error, 2, keepdim=True, out=into)

        norms = self.norms(w)
        slopes = (self.penalty / (norms * (1 + norms / self.knee))) @ self.groups.T
        g.first[:, :_UNITS].addcmul_(w.first[:, :_UNITS], slopes[:, :1], value=ramp)
        g.first[:, _UNITS:].addcmul_(w.first[:, _UNITS:], slopes[:, 1:])
        g.first.mul_(self.allowed)
        return self.flat_gradient.addcmul_(self.flat, self.decay)

    def norms(self, w: Weights) -> Tensor:
        """``(M, 2, columns)`` of each column's weights into the hidden layer, and straight out."""
        squares = [part.sum(1) for part in w.first.square().tensor_split([_UNITS], 1)]
        return (torch.stack(squares, 1) @ self.groups).add_(1e-8).sqrt_()

    def borrowed(self, w: Weights, twins: Tensor) -> Weights:
        """For each law, the weights of its twin, less those of the inputs that it may not use."""
        taken = Weights(*(each.view(MEMBERS, self.laws, -1)[:, twins].view_as(each) for each in w))
        return taken._replace(first=taken.first * self.allowed)

    def scores(self, w: Weights, task: Task) -> Iterator[Scores]:
        """Of each member."""
        chunks = torch.arange(len(self.features), device=task.fold.device).split(_SCORED_ROWS)
        outputs = torch.cat([self.forward(w, some)[0] for some in chunks], 2)
        relevance = outputs.new_zeros(MEMBERS, self.laws, task.inputs.columns)
        norms = self.norms(w).sum(1) * (self.allowed[:, 0] @ self.groups > 0)
        relevance[..., self.columns] = norms.view(MEMBERS, self.laws, FOLDS, -1).mean(2)
        for member, own in enumerate(outputs.unflatten(0, (MEMBERS, self.laws, FOLDS)).transpose(2, 3)):
            yield self.head.scores(own, member)._replace(
                relevance=relevance[member].nan_to_num(), flexible=True
            )


def networks(task: Task) -> Iterator[Scores]:
    """The learner. It gives the additive fit, and both members after a quarter, half and all of the steps."""
    start = fit_additive(task)
    yield start.scores(task)
    size, device = len(task.fold), task.fold.device
    head, draws = (LabelHead if task.classes else NumberHead)(task, start), generator(task.seed, "networks")
    batch = Networks(task, head, draws)
    steps = round(_STEPS_A_ROOT_ROW * size**0.5)
    adam, average = Adam(batch.flat, _RATE, steps), batch.flat.clone()
    for step, rows in enumerate(paced(_batches(size, steps, task.seed, device).unbind()), 1):
        adam.step(batch.backward(rows, min(1, 0.1 + step / steps / _RAMP)))
        average.lerp_(batch.flat, min(1, _MEMORY / step))
        if step in (steps // 4, steps // 2, steps):
            weights = batch.split(average)
            yield from batch.scores(weights, task)
            if task.twins is not None:
                yield from batch.scores(batch.borrowed(weights, task.twins), task)


def _batches(size: int, steps: int, seed: int, device: torch.device) -> Tensor:
    """``(steps, rows)``, from one random order of the rows after another."""
    length, draws = min(_BATCH, size, max(size // 10, _LEAST_BATCH)), generator(seed, "batches")
    orders = [torch.randperm(size, generator=draws, device="cpu") for _ in range(-(-steps * length // size))]
    return send(torch.cat(orders)[: steps * length].view(steps, length), device)
