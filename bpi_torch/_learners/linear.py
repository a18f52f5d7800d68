"""A linear model of all inputs, for links that are spread thinly over many columns.

Gradient descent that stops early shrinks as a ridge does (Ali, Kolter and Tibshirani 2019), so one run gives
models of every strength.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .folds import FOLDS, training_masks
from .protocol import Scores, Task, label_scores, point_scores

NAME = "a linear model of all columns"

_STOPS = (1, 3, 8, 20, 50)  # steps of Nesterov's method; the ridge falls as their square
_POWER_STEPS = 8


def linear(task: Task) -> Iterator[Scores]:
    """The learner."""
    inputs, laws = task.inputs, len(task.targets)
    # The classes of a label share one scale, at which each counts as a number does on average.
    indicators = inputs.indicators * inputs.classes.float().sqrt()[:, None]
    features = torch.cat([inputs.clipped, indicators])
    features -= features.mean(1, keepdim=True)
    allowed, trained = task.allowed[:, None, None, inputs.table], training_masks(task.fold).float()
    targets = task.targets[:, None, None]
    if task.classes:
        targets = targets == torch.arange(task.classes, device=targets.device)[:, None, None]
    targets = targets.float()
    start = ((targets * trained).sum(3, keepdim=True) + 0.5 * bool(task.classes)) / trained.sum(1)[:, None]
    curvature = 2 * start.amax(1, keepdim=True).clamp(max=0.25) if task.classes else 1
    start, rate = start.log() if task.classes else start, 1 / (curvature * _largest_eigenvalue(features))

    slopes = ahead = features.new_zeros(laws, targets.shape[1], FOLDS, len(features))
    for step in range(1, _STOPS[-1] + 1):
        predicted = start + ahead @ features
        errors = (predicted.softmax(1) if task.classes else predicted).sub_(targets).mul_(trained)
        before, slopes = slopes, ahead - rate * allowed * (errors @ features.T)
        ahead = slopes + (step - 1) / (step + 2) * (slopes - before)
        if step in _STOPS:
            yield _scores(task, start + slopes @ features)


def _largest_eigenvalue(features: Tensor) -> Tensor:
    """Of the Gram matrix, by the power method."""
    vector = features.square().sum(1) + features[:, 0]
    for _ in range(_POWER_STEPS):
        vector = features @ (torch.nn.functional.normalize(vector, dim=0) @ features)
    return vector.norm().clamp(min=1)


def _scores(task: Task, predicted: Tensor) -> Scores:
    return (
        label_scores(NAME, task, predicted) if task.classes else point_scores(NAME, task, predicted.double())
    )
