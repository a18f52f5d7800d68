"""A sparse sum of curves, steps, classes and their products, built by forward selection as in MARS.

It is exact for linear links of any strength, and it finds one column among thousands. See Friedman (1991) for
the model, and Chen, Billings and Luo (1989) for the selection by orthogonal least squares.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .adam import Adam
from .dictionary import ROUNDING, Dictionary
from .folds import FOLDS, training_masks
from .inputs import softly_clipped, standardised
from .protocol import LEAST_SCALE, Scores, Task, label_scores, number_scores

NAME = "a sparse sum of curves, steps and their products"

# Budgets of time and memory.
MOST_TERMS = 48
_MOST_OUTPUTS = 12  # more classes choose their terms in so many groups
_TERM_FACTORS, _LINEAR_FACTORS = 12, 36  # of products: the first terms, and columns as they are
_PRODUCT_ROWS = 4096  # on which products are screened
_BASIS_VALUES = 2**24
_STEPS, _RATE = 80, 0.15  # of the logistic fit


class Fit(NamedTuple):
    """``location`` ``(L, O, FOLDS, n)`` is a number's mean, or a label's logits.

    ``scale`` ``(L, 1, FOLDS, 1)`` is that of the residuals. ``relevance`` ``(L, columns)`` counts the terms.
    """

    location: Tensor
    scale: Tensor
    relevance: Tensor

    def scores(self, task: Task) -> Scores:
        if task.classes:
            found = label_scores(NAME, task, self.location)
        else:
            found = number_scores(NAME, task, self.location, self.scale.log(), torch.zeros_like(self.scale))
        return found._replace(relevance=self.relevance)


class Selection:
    """Forward selection in ``M`` regressions at once, one for each law and fold.

    Attributes:
        basis: ``(M, terms, n)``, orthonormal on each regression's training rows. Finished ones get zeros.
        residual: ``(M, O, n)`` on the training rows, and 0 on the others.
        products, left: Of each function of the dictionary: its product with the residual, and the sum of
            its squares that the basis leaves.
        taken: ``(M, columns)`` the number of terms of each column.
    """

    def __init__(self, task: Task, dictionary: Dictionary, outputs: Tensor, most: int) -> None:
        inputs, masks, laws = task.inputs, training_masks(task.fold).double(), len(task.allowed)
        self.dictionary, self.inflation, self.column = (
            dictionary,
            task.inflation,
            inputs.column[dictionary.place],
        )
        self.weight = masks.repeat(laws, 1)
        self.free = self.weight.sum(1) - 1
        allowed = task.allowed[:, inputs.table].repeat_interleave(FOLDS, 0)
        self.each = torch.arange(len(allowed), device=masks.device)
        self.taken = masks.new_zeros(len(allowed), inputs.columns)

        total = dictionary.sums(masks, 2).repeat(laws, 1)
        self.left, self.least = total * allowed[:, dictionary.place], dictionary.rounding * total
        self.residual = outputs * self.weight[:, None]
        self.products = dictionary.sums(self.residual.flatten(0, 1)).view(*outputs.shape[:2], -1)
        self.basis, self.terms = masks.new_empty(len(allowed), most + 1, masks.shape[1]), 0
        self._add((self.free + 1).rsqrt()[:, None].expand_as(self.weight))

        direct = inputs.direct[-_LINEAR_FACTORS:]
        linear = softly_clipped(inputs.numbers[direct]).float() * allowed[:, direct, None]
        self.factors = torch.cat([linear, linear.new_zeros(len(allowed), _TERM_FACTORS, masks.shape[1])], 1)
        self.filled = len(direct)

    def step(self) -> bool:
        """Add to each regression its best function or product, if that beats chance. False if none does."""
        at, price = self._best_function()
        function = self.dictionary[at] * (self.left > self.least)[self.each, at, None]
        rivals = torch.stack([function, self._best_product()], 1)
        prices = torch.stack([price, torch.full_like(price, 1 + self.filled**2 / 2).log() + 1], 1)

        basis, weight = self.basis[:, : self.terms], self.weight[:, None]
        new = rivals - ((rivals * weight) @ basis.mT) @ basis
        left = (new.square() * weight).sum(2, keepdim=True)
        new *= torch.where(left > ROUNDING * rivals.square().sum(2, keepdim=True), left.rsqrt(), 0)
        merit, which = self._merit((new @ self.residual.mT).square().sum(2), prices).max(1)
        live = merit > 0
        if not live.any():
            return False
        self.taken[self.each, self.column[at]] += (live & (which == 0)).double()
        self.free -= live.double()
        if self.filled < self.factors.shape[1]:
            self.factors[:, self.filled] = (
                softly_clipped(standardised(rivals[self.each, which])) * live[:, None]
            )
            self.filled += 1
        self._add(new[self.each, which] * live[:, None])
        return True

    def _add(self, unit: Tensor) -> None:
        trained = unit * self.weight
        overlap, coefficient = self.dictionary.sums(trained), self.residual @ trained[..., None]
        self.basis[:, self.terms] = unit
        self.terms += 1
        self.left.addcmul_(overlap, overlap, value=-1)
        self.products.addcmul_(coefficient, overlap[:, None], value=-1)
        self.residual.addcmul_(coefficient, trained[:, None], value=-1)

    def _merit(self, gain: Tensor, price: Tensor) -> Tensor:
        """The chi-square of a ``gain`` in squares, less what chance gives the best of ``exp(price)`` rivals.

        That is the tail bound of Laurent and Massart (2000) for chi-square.
        """
        freedom = max(1, self.residual.shape[1] - 1)
        squares = self.residual.square().sum((1, 2)) + self.free * LEAST_SCALE**2
        ratio = torch.log1p(-(gain / squares[:, None]).clamp(max=1 - 1e-15))
        ratio *= -freedom * (self.free[:, None] - 1) / self.inflation
        return ratio - freedom - 2 * price - 2 * ((freedom - 1) * price).sqrt()

    def _best_function(self) -> tuple[Tensor, Tensor]:
        """Its number and its price. A new column has all others as rivals, and a used one gets cheaper."""
        unused = self.taken == 0
        entry = unused * (self.taken.shape[1] / (1 + (~unused).sum(1, keepdim=True))).log()
        price = (self.dictionary.log_rivals - self.taken.log1p()[:, self.column]).clamp_(min=0)
        price += (1 + entry)[:, self.column]
        gain = (self.products.square().sum(1) / self.left).masked_fill_(self.left <= self.least, 0)
        at = self._merit(gain, price).argmax(1)
        return at, price[self.each, at]

    def _best_product(self) -> Tensor:
        """``(M, n)``: the product of two factors that is most correlated with the residual."""
        if not self.filled:
            return torch.zeros_like(self.weight)
        stride = -(-self.weight.shape[1] // _PRODUCT_ROWS)
        factors = self.factors[:, : self.filled, ::stride].contiguous()
        residual = self.residual[:, self.terms % self.residual.shape[1], None, ::stride].float()
        squares = factors.square()
        best = (
            (((factors * residual) @ factors.mT).square() / (squares @ squares.mT + 1)).flatten(1).argmax(1)
        )
        return (
            self.factors[self.each, best // self.filled] * self.factors[self.each, best % self.filled]
        ).double()


def fit_additive(task: Task, most: int = MOST_TERMS, targets: Tensor | None = None) -> Fit:
    """With at most ``most`` terms. Other ``targets`` ``(L, FOLDS, n)`` may differ from fold to fold."""
    laws, size = task.targets.shape
    targets = task.targets[:, None].expand(-1, FOLDS, -1) if targets is None else targets
    most, fits = min(most, size // 4), []
    for some in torch.arange(laws, device=targets.device).split(
        max(1, _BASIS_VALUES // (FOLDS * size * MOST_TERMS))
    ):
        fits.append(
            _fitted(replace(task, allowed=task.allowed[some]), targets[some].flatten(0, 1)[:, None], most)
        )
    return Fit(*map(torch.cat, zip(*fits, strict=True)))


def additive(task: Task) -> Iterator[Scores]:
    """The learner."""
    yield fit_additive(task).scores(task)


def _fitted(task: Task, targets: Tensor, most: int) -> Fit:
    laws, size, outputs = len(task.allowed), targets.shape[2], targets
    if task.classes:
        classes = torch.arange(task.classes, device=targets.device)[:, None]
        outputs = (targets % _MOST_OUTPUTS == classes[:_MOST_OUTPUTS]).double()
        outputs, targets = outputs / (outputs.mean(2, keepdim=True) + 1 / size).sqrt(), targets == classes
    selection = Selection(task, task.inputs.dictionary, outputs, most)
    while selection.terms <= most and selection.step():
        pass
    basis, weight = selection.basis[:, : selection.terms], selection.weight[:, None]
    location = _logistic(basis, targets, weight) if task.classes else ((targets * weight) @ basis.mT) @ basis
    scale = (
        (selection.residual.square().sum((1, 2)) / selection.free.clamp(min=1)).sqrt().clamp(min=LEAST_SCALE)
    )
    return Fit(
        location.view(laws, FOLDS, -1, size).transpose(1, 2),
        scale.view(laws, 1, FOLDS, 1),
        selection.taken.view(laws, FOLDS, -1).mean(1).sqrt(),
    )


def _logistic(basis: Tensor, targets: Tensor, weight: Tensor) -> Tensor:
    """The logits of multinomial regression on an orthonormal ``basis``, with standard normal slopes."""
    basis, targets, weight = (basis * basis.shape[2] ** 0.5).float(), targets.float(), weight.float()
    prior = ((targets * weight).sum(2, keepdim=True) + 0.5).log()
    slopes = basis.new_zeros(*targets.shape[:2], basis.shape[1])
    adam = Adam(slopes, _RATE, _STEPS)
    for _ in range(_STEPS * (basis.shape[1] > 1)):
        errors = torch.baddbmm(prior, slopes, basis).softmax(1).sub_(targets).mul_(weight)
        adam.step(torch.baddbmm(slopes, errors, basis.mT))
    return torch.baddbmm(prior, slopes, basis)
