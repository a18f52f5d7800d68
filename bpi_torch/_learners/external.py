"""The user's own estimator, in the manner of scikit-learn, as a learner."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from .._errors import InputError
from .folds import training_masks
from .protocol import Scores, Task, label_scores, point_scores

_BINS = 10  # into which a number is cut for a classifier


def external(estimator: Any, task: Task) -> Iterator[Scores]:
    """A copy of ``estimator`` is fitted to each fold, on the host. It sees numbers and indicators of classes.

    A number gets a normal law about its prediction, whose shape the neighbours correct later.
    """
    inputs, name = task.inputs, f"your {type(estimator).__name__}"
    columns = torch.cat([inputs.numbers, inputs.indicators]).T.numpy(force=True)
    masks, found = training_masks(task.fold).numpy(force=True), []
    for y, allowed in zip(
        task.targets.numpy(force=True), task.allowed[:, inputs.table].numpy(force=True), strict=True
    ):
        try:
            found.append(
                [_predicted(estimator, columns[:, allowed], y, mask, task.classes) for mask in masks]
            )
        except (ValueError, TypeError) as error:
            raise InputError(
                f"learner={estimator!r} failed on a fold: {error} Pass another, or leave it out."
            ) from error
    predicted = torch.from_numpy(np.array(found)).to(task.fold.device).permute(0, 3, 1, 2)
    if task.classes:
        yield label_scores(name, task, predicted.clamp(min=1 / len(columns)).log())
    else:
        yield point_scores(name, task, predicted)


def _predicted(estimator: Any, x: np.ndarray, y: np.ndarray, trained: np.ndarray, classes: int) -> np.ndarray:
    """``(n, outputs)``: a number's mean or the classes' chances, by a regressor or by a classifier."""

    def fitted(target: np.ndarray) -> Any:
        own = copy.deepcopy(estimator)
        own.fit(x[trained], target[trained])
        return own

    if not hasattr(estimator, "predict_proba"):
        targets = [(y == code).astype(float) for code in range(classes)] or [y]
        return np.column_stack([fitted(each).predict(x) for each in targets]).astype(float)
    codes = y if classes else y.argsort().argsort() * _BINS // len(y)
    present = np.unique(codes[trained])
    chances = np.zeros((len(y), classes or _BINS))
    chances[:, present] = fitted(codes).predict_proba(x) if len(present) > 1 else 1
    if classes:
        return chances
    return chances[:, present] @ np.array([[y[trained & (codes == code)].mean()] for code in present])
