"""Divergences from a learned density of each sample, and their blend with the neighbour estimate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._options import Run
from ..._samples.table import Table
from ..common.batches import one_problem, stacked
from ..common.bounds import between
from ..common.outcome import Outcome
from ..common.variance import row_variance
from ..learned.allowances import LEARNED, of_divergence
from ..learned.blend import blended, note_weight, with_weight
from ..learned.entropies import cross_entropies, whole_space
from ..learned.folds import bounded_rows, worth_learning
from ..learned.foreign import foreign_density
from ..learned.model import Model, can_learn, learn
from ..learned.normality import looks_normal
from ..learned.shortfall import LackOfFit, lack_of_fit
from .binormal import binormal_scores
from .blind_spot import warn_if_blind, with_blind_spot
from .copula import Copula
from .divergence import copula_divergence, power_mean
from .frame import pooled_scores, tamed
from .mixed_laws import mixed_divergence


class LogRatio(NamedTuple):
    """``log p - log q`` by two models, at the ``n`` rows of p.

    Attributes:
        terms, noise: ``(n,)`` the log ratios, and the variance that fitting gives each.
        excess: The mean bias that was taken out of q's log density.
        variance: What the sample of q adds to the variance of the mean.
    """

    terms: Tensor
    noise: Tensor
    excess: Tensor
    variance: Tensor
    models: tuple[Model, Model]
    signs: tuple[LackOfFit, LackOfFit]


def _bounded(p: Tensor, q: Tensor, run: Run) -> Iterator[tuple[Tensor, Run]]:
    """The rows of each sample that are learned from, and their run."""
    for points, own in ((p, run), (q, replace(run, window=run.q_window))):
        rows = bounded_rows(len(points), run, points.device)
        yield points[rows], own.at(rows)


def log_ratio(p: Tensor, q: Tensor, run: Run) -> LogRatio | None:
    """For samples ``(n, d)`` and ``(m, d)``. None if either density cannot be learned."""
    (p, of_p), (q, of_q) = _bounded(p, q, run)
    p, q = tamed(torch.cat([p, q])[None], torch.cat(pooled_scores(p[None], q[None]), 1))[0].split(
        [len(p), len(q)]
    )
    first, second = learn(p, None, [p.shape[1]], of_p), learn(q, None, [q.shape[1]], of_q)
    if first is None or second is None:
        return None
    own, other = (cross_entropies(model, [whole_space(model)]) for model in (first, second))
    foreign = foreign_density(second, p)
    terms = -own.terms - foreign.log_density - other.overfit / 2
    signs = lack_of_fit(first, own, of_p), lack_of_fit(second, other, of_q)
    noise = (own.gap + 2 * foreign.excess).clamp(min=0)
    return LogRatio(terms, noise, foreign.excess.abs().mean(), foreign.variance, (first, second), signs)


def default_divergence(method: Copula, p: Table, q: Table, order: float, run: Run) -> Outcome:
    """The divergence of order ``1 + order`` between two samples, whose labels have common codes."""
    return mixed_divergence(method, partial(_between_densities, method, order), p, q, order, run)


def _between_densities(method: Copula, order: float, p: Tensor, q: Tensor, run: Run) -> Outcome:
    """For samples ``(B, n, d)`` and ``(B, m, d)``, whose circles count as lines."""
    run = run.periodic(())
    outcome, shape = copula_divergence(method, p, q, order, run), (min(p.shape[1], q.shape[1]), p.shape[2])
    if run.learns and worth_learning(*shape):
        with torch.no_grad(), torch.autocast(p.device.type, enabled=False):
            outcome = stacked(
                [_blended(one_problem(outcome, at), p[at], q[at], order, run) for at in range(len(p))]
            )
    else:
        outcome = with_blind_spot(outcome, *shape)
    warn_if_blind(outcome, *shape, run)
    return replace(outcome, bounds=between(0, math.inf, outcome.value))


def _blended(neighbours: Outcome, p: Tensor, q: Tensor, order: float, run: Run) -> Outcome:
    widened = with_blind_spot(neighbours, min(len(p), len(q)), p.shape[1])
    (some_p, of_p), (some_q, of_q) = _bounded(p, q, run)
    scores = zip(binormal_scores(some_p[None], some_q[None]), (of_p, of_q), strict=True)
    if all(can_learn(*each.shape[1:]) and looks_normal(each[0], own) for each, own in scores):
        return with_weight(neighbours, neighbours, 0.0)
    ratio = log_ratio(p, q, run)
    if ratio is None:
        return with_weight(widened, neighbours, 0.0)
    mean, terms = power_mean((ratio.terms - order * ratio.noise / 2)[None], order)
    value, bias_error = of_divergence(mean, ratio.excess[None], ratio.signs, LEARNED)
    slope = 1 + abs(order)
    variance = slope**2 * (row_variance(terms, of_p.window) / terms.shape[1] + ratio.variance)
    outcome, weight = blended(
        widened, Outcome(None, value, variance, slope**2 * bias_error, terms), ratio.signs[0]
    )
    note_weight(weight, "{} for p, and {} for q".format(*ratio.models), run)
    return with_weight(outcome, neighbours, weight)
