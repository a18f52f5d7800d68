"""A learner of which sample a row came from, by Bayes' rule from one density for each sample."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._options import Run
from ..folds import training_masks
from ..protocol import Scores, Task, label_scores
from .entropies import cross_entropies, whole_space
from .model import learn

NAME = "a mixture of Student laws for each sample"


def class_densities(
    numbers: Tensor, sizes: Sequence[int], runs: Sequence[Run], task: Task
) -> Iterator[Scores]:
    """``numbers`` ``(n, d)`` hold the samples in the order of their codes. Rows are left out one by one."""
    logits, trained = [], training_masks(task.fold)
    for code, (own, run) in enumerate(zip(numbers.split(list(sizes)), runs, strict=True)):
        if (model := learn(own, None, [own.shape[1]], run)) is None:
            return
        found, start = cross_entropies(model, [whole_space(model)]), sum(sizes[:code])
        rows = slice(start, start + len(own))
        log_density = model.log_density(numbers).double().repeat(len(trained), 1)
        log_density[:, rows] = (trained[:, rows].double() - 0.5) * (found.gap + found.overfit) - found.terms
        logits.append(log_density + math.log(len(own)))
    yield label_scores(NAME, task, torch.stack(logits)[None])
