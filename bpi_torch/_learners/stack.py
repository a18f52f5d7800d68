"""The mixture of several models that predicts held-out rows best (Smyth and Wolpert 1999)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .folds import FOLDS, held_out, seen, training_masks
from .protocol import Learner, Scores, Task, label_scores, number_scores

_STEPS = 60
_EMPTY_SCALES = (1.0, 4.0, 32.0)  # the wide laws keep one wild row from deciding a score


class Law(NamedTuple):
    """A stack of models of one law.

    Attributes:
        held_out, seen: ``(n,)`` each row's log score by the model that did not see it, and by the others.
        summary, relevance: As in :class:`Scores`.
        weights: The share of each learner, by its name.
        lead: By how much the stack's held-out score exceeds that of every model that is not flexible.
    """

    held_out: Tensor
    seen: Tensor
    summary: Tensor
    relevance: Tensor
    weights: dict[str, Tensor]
    lead: Tensor


def empty(task: Task) -> Iterator[Scores]:
    """The learner that ignores its inputs."""
    laws, size = task.targets.shape
    if task.classes:
        indicators = task.targets[:, None] == torch.arange(task.classes, device=task.fold.device)[:, None]
        counts = indicators.double() @ training_masks(task.fold).double().T + 0.5
        yield label_scores("", task, counts.log().float()[..., None].expand(-1, -1, -1, size))
        return
    zero = task.targets.new_zeros(laws, 1, FOLDS, 1)
    for scale in _EMPTY_SCALES:
        yield number_scores("", task, zero, (zero + scale).log(), zero)


def stack_weights(log_scores: Tensor) -> Tensor:
    """``(L, J)`` for the held-out ``log_scores`` ``(L, J, n)`` of J models, by EM with doubled steps."""
    likelihood = (log_scores - log_scores.amax(1, keepdim=True)).clamp(min=-100).exp()
    weights = torch.full_like(likelihood[..., 0], 1 / likelihood.shape[1])
    for step in range(_STEPS):
        growth = (likelihood @ (weights[:, None] @ likelihood).reciprocal().mT)[..., 0] / likelihood.shape[2]
        weights = weights * growth * (growth.clamp(0.5, 2) if step % 3 < 2 else 1)
        weights = (weights / weights.sum(1, keepdim=True)).clamp(min=1e-12)
    return weights


def fit_laws(task: Task, learners: Sequence[Learner]) -> list[Law]:
    """Each law of the ``task`` as the stack of these ``learners`` and the empty one."""
    models = [model for learner in (empty, *learners) for model in learner(task)]
    log_scores = torch.stack([each.log_score for each in models], 1).nan_to_num(-1e30)
    weights = stack_weights(held_out(log_scores, task.fold))
    log_score = (log_scores + weights.log()[..., None, None]).logsumexp(1)
    summary = (torch.stack([each.summary for each in models], 1).nan_to_num() * weights[..., None, None]).sum(
        1
    )
    relevance = weights.new_zeros(len(weights), task.inputs.columns)
    totals: dict[str, Tensor] = {}
    for model, weight in zip(models, weights.T, strict=True):
        totals[model.name] = totals.get(model.name, 0) + weight
        if model.relevance is not None:
            relevance += weight[:, None] * model.relevance
    shares = [{name: total[at] for name, total in totals.items()} for at in range(len(weights))]
    plain = [held_out(each.log_score, task.fold).nan_to_num(-1e30) for each in models if not each.flexible]
    unseen = held_out(log_score, task.fold)
    lead = unseen.mean(1) - torch.stack(plain).mean(2).amax(0)
    figures = unseen, seen(log_score, task.fold), summary, relevance, shares, lead
    return [Law(*each) for each in zip(*figures, strict=True)]
