"""Shared information from neighbours and a learned density of all the columns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import torch

from ..._options import Run
from ..._samples.table import joined
from ..common.bounds import between
from ..common.outcome import Outcome
from ..common.variance import row_variance
from ..learned.allowances import LEARNED, of_information
from ..learned.blend import blended, is_settled, with_weight
from ..learned.entropies import CrossEntropies, cross_entropies, held_out_bound, whole_space
from ..learned.folds import LEAST_COLUMNS
from ..learned.model import Model, can_learn, learn
from ..learned.normality import looks_normal
from ..learned.shortfall import LackOfFit, lack_of_fit, marginal_lack_of_fit
from .blind_spot import with_blind_spot
from .frame import normal_scores, tamed
from .question import Question, ceiling, label_codes

if TYPE_CHECKING:
    from .copula import Copula

ROWS_A_CLASS = 10  # with fewer, no table of labels can be learned
_SIGNIFICANT = 2.5  # errors


class Answer(NamedTuple):
    """An outcome for one problem, and the weight and the description of each learned part in it."""

    outcome: Outcome
    used: Sequence[tuple[float, str]] = ()


class Fitted(NamedTuple):
    """A model of a question's variables, the sum of its entropies, and what it misses of all and of each."""

    model: Model
    entropies: CrossEntropies
    signs: LackOfFit
    margins: list[tuple[int, LackOfFit]]


def counted(method: Copula, question: Question, run: Run) -> Outcome:
    """The neighbour estimate, with the bounds that hold for any sample."""
    *parts, given = normal_scores(question.variables, run.seed)
    outcome = method._information(parts, given, run)
    return replace(outcome, bounds=between(0, ceiling(parts), outcome.value))


def fitted(question: Question, run: Run) -> Fitted | None:
    """None if no density can be learned."""
    question, run = question.bounded(run)
    codes = label_codes(question.variables)
    if codes is not None and int(codes.max()) >= len(codes) // ROWS_A_CLASS:
        return None
    widths = [part.width for part in question.variables]
    whole = joined(question.variables)
    model = learn(tamed(whole.numbers, normal_scores([whole], run.seed)[0].numbers)[0], codes, widths, run)
    if model is None:
        return None
    signs = lack_of_fit(model, cross_entropies(model, [whole_space(model, codes)]), run)
    spaces = question.spaces()
    margins = [
        (sign, marginal_lack_of_fit(model, columns, signs, run))
        for sign, columns, _ in spaces
        if 1 < len(columns) < question.width
    ]
    return Fitted(model, cross_entropies(model, spaces), signs, margins)


def is_gaussian_copula(question: Question, run: Run) -> bool:
    """If so, the normal law of the scores is right in any dimension. The test sees only ranks."""
    some, run = question.bounded(run)
    whole = joined(some.variables)
    if whole.discrete or not can_learn(question.rows, question.width):
        return False
    return looks_normal(normal_scores([whole], run.seed)[0].numbers[0], run)


def answered(method: Copula, question: Question, run: Run) -> Answer:
    """The neighbour estimate, blended with that of a learned density if there is anything to gain."""
    neighbours = counted(method, question, run)
    widened = with_blind_spot(neighbours, question.rows, question.width)
    if is_gaussian_copula(question, run):
        return Answer(with_weight(neighbours, neighbours, 0.0))
    resolved = question.width < LEAST_COLUMNS and is_settled(neighbours)
    fit = None if resolved else fitted(question, run)
    if fit is None:
        return Answer(with_weight(widened, neighbours, 0.0))
    learned = _from_model(fit, question, run)
    if not (is_positive(learned) or is_positive(replace(neighbours, bias_error=None))):
        # Under independence neighbours have no bias, and less noise. The model only says how much may hide.
        hidden = torch.hypot(learned.bias_or_zero, (learned.value - neighbours.value) / 2)
        return Answer(with_weight(replace(neighbours, bias_error=hidden), neighbours, 0.0))
    outcome, weight = blended(widened, learned, fit.signs)
    return Answer(with_weight(outcome, neighbours, weight), [(weight, str(fit.model))])


def _from_model(fit: Fitted, question: Question, run: Run) -> Outcome:
    terms, gap = fit.entropies.terms[None], fit.entropies.gap.mean()[None]
    value, bias_error = of_information(terms.mean(1), gap, fit.signs, fit.margins, LEARNED)
    # Against labels the model is a classifier, and none knows more than there is to know.
    least = held_out_bound(fit.model, fit.entropies, -1) if question.is_classification else 0
    variance = row_variance(terms, question.bounded(run)[1].window) / terms.shape[1]
    return Outcome(None, value, variance, bias_error, terms, bounds=between(least, math.inf, value))


def is_positive(outcome: Outcome) -> bool:
    """Whether the value of one problem is significantly above 0."""
    return bool(outcome.value > _SIGNIFICANT * (outcome.variance + outcome.bias_or_zero.square()).sqrt())
