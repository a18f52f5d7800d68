"""What a learner is asked, and what it answers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .folds import held_out
from .inputs import Inputs

LEAST_SCALE = 1e-7  # of a target's deviation: finer noise is taken for the rounding of float32
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True)
class Task:
    """``L`` conditional laws, each of one target column given some of the tables of ``inputs``.

    Attributes:
        targets: ``(L, n)`` float64 numbers of variance 1, or int64 codes.
        classes: The number of codes, and 0 for numbers.
        allowed: ``(L, tables)`` bool.
        fold: ``(n,)``.
        inflation: How many dependent rows are worth one independent row.
        twins: ``(L,)`` for each law, another of the same target whose models it may borrow. Two laws then
            come out alike where their further inputs tell nothing.
    """

    inputs: Inputs
    targets: Tensor
    classes: int
    allowed: Tensor
    fold: Tensor
    inflation: float
    seed: int
    twins: Tensor | None = None


class Scores(NamedTuple):
    """One model of each law, fitted without each fold in turn.

    Attributes:
        name: Words for its learner.
        log_score: ``(L, FOLDS, n)`` the log density or log probability of each row's target.
        summary: ``(L, 3, n)`` of a number, by the model that did not see the row: the chance of a smaller
            target, the mean and the mean square. It is empty for a label.
        relevance: ``(L, columns)`` how much the model leans on each column, or None if it cannot tell.
        flexible: Whether it can take any shape, and may therefore have stopped short of the right one.
    """

    name: str
    log_score: Tensor
    summary: Tensor
    relevance: Tensor | None = None
    flexible: bool = False


Learner = Callable[[Task], Iterable[Scores]]
"""It gives one or more models. The stack weighs them, so they need not be good."""


def number_scores(name: str, task: Task, means: Tensor, log_scales: Tensor, log_shares: Tensor) -> Scores:
    """Of mixtures of K normal laws, whose parameters broadcast to ``(L, K, FOLDS, n)``."""
    errors = (task.targets[:, None, None] - means) * (-log_scales).exp()
    log_score = (log_shares - errors.square() / 2 - log_scales).logsumexp(1) - _LOG_ROOT_TWO_PI
    log_shares, means, log_scales, errors = (
        held_out(each.expand_as(errors), task.fold) for each in (log_shares, means, log_scales, errors)
    )
    summary = torch.stack([torch.special.ndtr(errors), means, means.square() + (2 * log_scales).exp()], 1)
    return Scores(name, log_score, (summary * log_shares.exp()[:, None]).sum(2))


def point_scores(name: str, task: Task, means: Tensor) -> Scores:
    """Of normal laws about ``means`` ``(L, 1, FOLDS, n)``, as wide as their held-out errors."""
    errors = task.targets[:, None] - held_out(means, task.fold)
    log_scale = errors.square().mean(2).sqrt().clamp(min=LEAST_SCALE).log()[..., None, None]
    return number_scores(name, task, means, log_scale, torch.zeros_like(log_scale))


def label_scores(name: str, task: Task, logits: Tensor) -> Scores:
    """Of ``logits`` ``(L, classes, FOLDS, n)``."""
    own = logits.gather(1, task.targets[:, None, None].expand(-1, 1, logits.shape[2], -1))[:, 0]
    log_score = (own - logits.logsumexp(1)).double()
    return Scores(name, log_score, log_score[:, :0])
