"""A sparse sum of curves, steps, classes, products and surfaces, built by forward selection as in MARS.

It is exact for linear links of any strength, and it finds one column among thousands. See Friedman (1991) for
the model, and Chen, Billings and Luo (1989) for the selection by orthogonal least squares.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._progress import paced
from .adam import Adam
from .dictionary import ROUNDING, Dictionary
from .folds import FOLDS, training_masks
from .inputs import softly_clipped, standardised
from .protocol import LEAST_SCALE, Scores, Task, label_scores, number_scores
from .surfaces import SCREENED_ROWS, Surfaces

NAME = "a sparse sum of curves, steps and interactions"

# Budgets of time and memory.
MOST_TERMS = 48
_MOST_OUTPUTS = 12  # more classes choose their terms in so many groups
_TERM_FACTORS, _LINEAR_FACTORS = 12, 36  # of products: the first terms, and columns as they are
_SURFACES, _AFTER_A_SURFACE = 3, 6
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
        chosen, taken: The number of terms ``(M,)``, and of those of each column ``(M, columns)``.
    """

    def __init__(self, task: Task, dictionary: Dictionary, outputs: Tensor, most: int) -> None:
        inputs, masks, laws = task.inputs, training_masks(task.fold).double(), len(task.allowed)
        self.dictionary, self.inflation, self.column = (
            dictionary,
            task.inflation,
            inputs.column[dictionary.place],
        )
        self.weight = masks.repeat(laws, 1)
        self.rows = self.weight.sum(1)
        allowed = task.allowed[:, inputs.table].repeat_interleave(FOLDS, 0)
        self.allowed = allowed.new_zeros(len(allowed), inputs.columns).index_copy_(1, inputs.column, allowed)
        self.each = torch.arange(len(allowed), device=masks.device)
        self.chosen = torch.zeros_like(self.each)
        self.taken = masks.new_zeros(len(allowed), inputs.columns)

        total = dictionary.sums(masks, 2).repeat(laws, 1)
        self.left, self.least = total * allowed[:, dictionary.place], dictionary.rounding * total
        self.residual = outputs * self.weight[:, None]
        self.products = dictionary.sums(self.residual.flatten(0, 1)).view(*outputs.shape[:2], -1)
        self.basis, self.terms = masks.new_empty(len(allowed), most + 1, masks.shape[1]), 0
        self._add(self.rows.rsqrt()[:, None].expand_as(self.weight), self.chosen)

        direct = inputs.direct[-_LINEAR_FACTORS:]
        linear = inputs.clipped[direct] * allowed[:, direct, None]
        spare = linear.new_zeros(len(allowed), _TERM_FACTORS + 1, masks.shape[1])  # the last is never read
        self.factors, self.linear = torch.cat([linear, spare], 1), len(direct)

    @property
    def free(self) -> Tensor:
        """``(M,)`` the residual's degrees of freedom."""
        return self.rows - 1 - self.chosen

    def grow(self, steps: int) -> None:
        """Add up to so many functions and products, while they beat chance."""
        for _ in paced(range(steps), steps / MOST_TERMS / 3):
            at, price = self._best_function()
            function = self.dictionary[at] * (self.left > self.least)[self.each, at, None]
            factors = self.linear + self.chosen.clamp(max=_TERM_FACTORS).double()
            prices = torch.stack([price, (factors.square() / 2).log1p() + 1], 1)
            live, which = self._take(torch.stack([function, self._best_product()], 1), prices)
            self.taken[self.each, self.column[at]] += (live & (which == 0)).double()
            if _finished(live):
                return

    def add_surface(self, surfaces: Surfaces, output: int) -> Tensor:
        """Add the best smooth function of two columns for that ``output``, wherever it beats chance."""
        surface, parameters, pair = surfaces.best(self.residual[:, output], self.allowed)
        price = torch.full_like(surface[:, :1], math.log(len(surfaces.columns) ** 2 / 2) + 1)
        live = self._take(surface[:, None], price, parameters[:, None].clamp(min=1))[0]
        self.taken[self.each[:, None], pair] += live.double()[:, None]
        return live

    def _take(self, rivals: Tensor, prices: Tensor, parameters: Tensor | int = 1) -> tuple[Tensor, Tensor]:
        """Add the best of ``rivals`` ``(M, R, n)``. Returns where it beat chance, and its number."""
        basis, weight = self.basis[:, : self.terms], self.weight[:, None]
        new = rivals - ((rivals * weight) @ basis.mT) @ basis
        left = (new.square() * weight).sum(2, keepdim=True)
        new *= torch.where(left > ROUNDING * rivals.square().sum(2, keepdim=True), left.rsqrt(), 0)
        merit, which = self._merit((new @ self.residual.mT).square().sum(2), prices, parameters).max(1)
        live = merit > 0
        if _finished(live):
            return live, which
        self.factors[self.each, self.linear + self.chosen.clamp(max=_TERM_FACTORS)] = (
            softly_clipped(standardised(rivals[self.each, which])) * live[:, None]
        ).float()
        self._add(new[self.each, which] * live[:, None], self.chosen + 1)
        self.chosen += live
        return live, which

    def _add(self, unit: Tensor, place: Tensor) -> None:
        trained = unit * self.weight
        overlap, coefficient = self.dictionary.sums(trained), self.residual @ trained[..., None]
        self.basis[:, self.terms] = 0
        self.basis[self.each, place] = unit
        self.terms += 1
        self.left.addcmul_(overlap, overlap, value=-1)
        self.products.addcmul_(coefficient, overlap[:, None], value=-1)
        self.residual.addcmul_(coefficient, trained[:, None], value=-1)

    def _merit(self, gain: Tensor, price: Tensor, parameters: Tensor | int = 1) -> Tensor:
        """The chi-square of a ``gain`` in squares, less what chance gives the best of ``exp(price)`` rivals.

        That is the tail bound of Laurent and Massart (2000) for chi-square.
        """
        freedom = max(1, self.residual.shape[1] - 1)
        squares = self.residual.square().sum((1, 2)) + self.free * LEAST_SCALE**2
        ratio = torch.log1p(-(gain / squares[:, None]).clamp(max=1 - 1e-15))
        ratio *= -freedom * (self.free[:, None] - 1) / self.inflation
        chance = freedom - 1 + parameters
        return ratio - chance - 2 * price - 2 * ((chance - 1) * price).sqrt()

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
        count = self.linear + min(self.terms - 1, _TERM_FACTORS)
        if not count:
            return torch.zeros_like(self.weight)
        stride = -(-self.weight.shape[1] // SCREENED_ROWS)
        factors = self.factors[:, :count, ::stride].contiguous()
        residual = self.residual[
            self.each, (self.chosen + 1) % self.residual.shape[1], None, ::stride
        ].float()
        squares = factors.square()
        merit = ((factors * residual) @ factors.mT).square() / (squares @ squares.mT + 1)
        best = merit.flatten(1).argmax(1)
        return (self.factors[self.each, best // count] * self.factors[self.each, best % count]).double()


def fit_additive(task: Task, most: int = MOST_TERMS, targets: Tensor | None = None) -> Fit:
    """With at most ``most`` terms. Other ``targets`` ``(L, FOLDS, n)`` may differ from fold to fold.

    A short fit, of fewer terms than by default, seeks no surfaces.
    """
    laws, size = task.targets.shape
    targets = task.targets[:, None].expand(-1, FOLDS, -1) if targets is None else targets
    most, thorough, fits = min(most, size // 4), most >= MOST_TERMS, []
    for some in torch.arange(laws, device=targets.device).split(
        max(1, _BASIS_VALUES // (FOLDS * size * MOST_TERMS))
    ):
        own = replace(task, allowed=task.allowed[some])
        fits.append(_fitted(own, targets[some].flatten(0, 1)[:, None], most, thorough))
    return Fit(*map(torch.cat, zip(*fits, strict=True)))


def additive(task: Task) -> Iterator[Scores]:
    """The learner."""
    yield fit_additive(task).scores(task)


def _fitted(task: Task, targets: Tensor, most: int, thorough: bool) -> Fit:
    laws, size, outputs = len(task.allowed), targets.shape[2], targets
    if task.classes:
        classes = torch.arange(task.classes, device=targets.device)[:, None]
        outputs = (targets % _MOST_OUTPUTS == classes[:_MOST_OUTPUTS]).double()
        outputs, targets = outputs / (outputs.mean(2, keepdim=True) + 1 / size).sqrt(), targets == classes
    turns = _SURFACES * (thorough and task.inputs.columns > 1)
    dictionary = task.inputs.rough_dictionary if task.classes else task.inputs.dictionary
    selection = Selection(task, dictionary, outputs, most + turns * (1 + _AFTER_A_SURFACE))
    selection.grow(most)
    for turn in range(turns):
        if not _finished(selection.add_surface(task.inputs.surfaces, turn % outputs.shape[1])):
            selection.grow(_AFTER_A_SURFACE)
        elif turn + 2 >= outputs.shape[1]:  # the last class's residual is the sum of the others'
            break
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


def _finished(live: Tensor) -> bool:
    """Whether no regression goes on. A device is not asked: it adds zeros more quickly than it answers."""
    return live.is_cpu and not live.any()
