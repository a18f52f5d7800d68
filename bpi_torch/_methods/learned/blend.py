"""One estimate from several, each with its own allowance for bias."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._options import Run
from ..common.bounds import beyond, moved, tightest
from ..common.constants import LearnedConstants
from ..common.extrapolation import Priors, extrapolate
from ..common.outcome import Outcome, is_symmetric
from .allowances import LEARNED
from .shortfall import LackOfFit

_SCALES = (1.0, 4.0, 16.0)  # an allowance may be wrong by such factors
_DOF = 3  # with the tails of a Student law, the heaviest that has a variance
_TINY = torch.finfo(torch.float32).tiny
_NOTED_WEIGHT = 0.05


class Blend(NamedTuple):
    """``(B,)`` each, and the ``weights`` ``(B, C)`` of the candidates."""

    value: Tensor
    bias_error: Tensor
    weights: Tensor


def blend(values: Tensor, bias_errors: Tensor, stderr: Tensor, constants: LearnedConstants) -> Blend:
    """The posterior mean of the truth behind ``values`` ``(B, C)``, whose biases have heavy tails.

    Candidates that agree are weighted by their inverse variances. Of two that cannot both be right, the one
    that claims less gives way. The sampling error ``stderr`` ``(B,)`` is mostly common to all.
    """
    scales = values.new_tensor(list(itertools.product(_SCALES, repeat=values.shape[1])))
    own = (constants.own_noise * stderr).square().clamp(min=_TINY)
    priors = Priors(
        log_weight=-_DOF * scales.log().sum(1)[None],
        covariance=torch.diag_embed((bias_errors[:, None] * scales).square()),
    )
    origin = values[:, :1]
    fit = extrapolate(values - origin, torch.diag_embed(own[:, None].expand_as(values)), priors)
    shared = (fit.weights * bias_errors).sum(1)  # biases of one sign do not average out
    return Blend(origin[:, 0] + fit.value, torch.maximum(fit.bias_variance.sqrt(), shared), fit.weights)


def widened_errors(excess: Tensor, errors: Tensor, signs: LackOfFit, c: LearnedConstants) -> Tensor:
    """The bias ``errors`` ``(B, 2)`` of neighbours and of a model, raised where the two disagree.

    ``excess`` ``(B,)`` is the structure that neighbours see beyond the model, in nats. Neither can allow for
    what it does not see. Neighbours see the less, the farther apart they lie within the components.
    """
    counted, learned = errors.unbind(1)
    unexplained, more = (excess.abs() - 2 * learned).clamp(min=0), excess.clamp(min=0)
    counted = torch.hypot(c.neighbour_error * counted, c.neighbour_discrepancy * signs.distance * unexplained)
    learned = torch.hypot(learned, c.model_discrepancy * more.square() / (more + counted).clamp(min=_TINY))
    return torch.stack([counted, learned], 1)


def blended(
    first: Outcome, second: Outcome, signs: LackOfFit | None = None, structure: int = 1
) -> tuple[Outcome, float]:
    """``first`` with the figures of both, for one problem, and the weight of ``second``.

    A value beyond the bounds of either is at least that far off. With ``signs``, the first is that of
    neighbours and the second that of a model. More structure moves the measure by the sign ``structure``.
    """
    both, bounds = (first, second), tightest(first, second)
    stderrs = torch.stack([each.variance.sqrt() for each in both], 1)
    values = torch.stack([each.value for each in both], 1)
    errors = torch.stack([each.bias_or_zero for each in both], 1).maximum(beyond(values, bounds))
    if signs is not None:
        errors = widened_errors(structure * (first.value - second.value), errors, signs, LEARNED)
    found = blend(values, errors, stderrs.amin(1), LEARNED)
    weight = float(found.weights[0, 1])
    return replace(mixed(first, second, weight), bias_error=found.bias_error, bounds=bounds), weight


def mixed(first: Outcome, second: Outcome, weight: float) -> Outcome:
    """``first``, with its figures moved by ``weight`` of the way to those of ``second``."""
    value, terms = torch.lerp(first.value, second.value, weight), first.terms
    if terms is not None and second.terms is not None and second.terms.shape == terms.shape:
        terms = torch.lerp(terms.double(), second.terms.double(), weight)
    stderr = torch.lerp(first.variance.sqrt(), second.variance.sqrt(), weight)
    bias_error = torch.lerp(first.bias_or_zero, second.bias_or_zero, weight)
    low = None if is_symmetric([first, second]) else torch.lerp(first.low_bias, second.low_bias, weight)
    both = replace(first, variance=stderr.square(), bias_error=bias_error, low_bias_error=low, terms=terms)
    return moved(both, value)


def is_settled(outcome: Outcome) -> bool:
    """Whether the allowance for bias is under the sampling error, so that learning has nothing to gain."""
    return bool((outcome.bias_or_zero.square() <= outcome.variance).all())


def with_weight(outcome: Outcome, neighbours: Outcome, weight: float) -> Outcome:
    """``outcome`` with the diagnostics ``neighbours``, their value alone, and ``learned_weight``."""
    more = {"neighbours": neighbours.value, "learned_weight": torch.full_like(outcome.value, weight)}
    in_nats = (*outcome.in_nats, "neighbours")
    return replace(outcome, diagnostics={**outcome.diagnostics, **more}, in_nats=in_nats)


def note_weight(weight: float, part: str, run: Run) -> None:
    """Say that a learned ``part`` was used, unless it hardly counts."""
    if weight > _NOTED_WEIGHT:
        how = "mainly" if weight > 0.5 else "in part"
        run.note(f"The estimate rests {how} on {part}, learned from the sample.")
