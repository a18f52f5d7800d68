"""Shared information as a sum of the entropies of one learned density of all columns.

The density's flow mixes no two variables, so each has a marginal law. A column with far outliers is replaced
by its normal scores.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._density.variance import row_variance
from ..._learners.density.entropies import CrossEntropies, Space, cross_entropies, whole_space
from ..._learners.density.model import Model, learn
from ..._options import Run
from ..._samples.table import Table, cells, joined
from ..common.constants import DensityConstants
from ..common.outcome import Outcome
from ..fitted_density.shortfall import LackOfFit, lack_of_fit, marginal_lack_of_fit, shortfall
from .frame import normal_scores, without_outliers

_ROWS_A_CLASS = 100  # with fewer, the components learn their rows' labels by heart


class Joint(NamedTuple):
    """A ``model`` of ``numbers`` ``(n, d)``, which are those of all ``variables`` side by side."""

    model: Model
    numbers: Tensor
    variables: Sequence[Table]

    def space(self, sign: int, places: Sequence[int]) -> Space:
        """The entropy of the variables at these ``places``."""
        columns = torch.arange(self.numbers.shape[1], device=self.numbers.device).split(
            [each.width for each in self.variables]
        )
        return Space(
            sign,
            torch.cat([columns[at] for at in places]),
            label_codes([self.variables[at] for at in places]),
        )


def label_codes(parts: Sequence[Table]) -> Tensor | None:
    """``(T,)`` one code for each combination of the labels of one problem, from 0 without gaps."""
    labels = joined([part.classes() for part in parts]).labels
    return cells(labels)[0][0].unique(return_inverse=True)[1] if labels.shape[2] else None


def fit_joint(variables: Sequence[Table], run: Run) -> Joint | None:
    """None if the rows are too few for the columns or the classes. The last variable is the condition."""
    whole, codes = joined(variables), label_codes(variables)
    if not whole.width or (codes is not None and int(codes.max()) >= len(codes) // _ROWS_A_CLASS):
        return None
    numbers = without_outliers(whole.numbers, normal_scores([whole], run.seed)[0].numbers)[0]
    model = learn(numbers, codes, [each.width for each in variables], run)
    return None if model is None else Joint(model, numbers, variables)


def evidence_of(joint: Joint, run: Run) -> tuple[CrossEntropies, LackOfFit, list[tuple[int, LackOfFit]]]:
    """The signed sum of the entropies, and the signs of lack of fit in all columns and in each space."""
    model, given = joint.model, len(joint.variables) - 1
    whole, spaces = joint.space(-1, range(given + 1)), [joint.space(1, [at, given]) for at in range(given)]
    if joint.variables[given].columns:
        spaces.append(joint.space(1 - given, [given]))
    signs = lack_of_fit(model, cross_entropies(model, [whole_space(model, whole.codes)]), run)
    margins = [
        (
            sign,
            signs if len(columns) == len(model.scale) else marginal_lack_of_fit(model, columns, signs, run),
        )
        for sign, columns, _ in spaces
        if len(columns) > 1
    ]
    return cross_entropies(model, [whole, *spaces]), signs, margins


def joint_information(joint: Joint, run: Run) -> Outcome:
    """What the model misses of each variable cancels. The rest of its shortfall is hidden information."""
    entropies, signs, margins = evidence_of(joint, run)
    shift, bias_error = hidden_information(entropies.gap.mean()[None], signs, margins, DensityConstants())
    terms = entropies.terms[None] + shift
    return Outcome(None, terms.mean(1), row_variance(terms, run.window) / terms.shape[1], bias_error, terms)


def hidden_information(
    gap: Tensor, signs: LackOfFit, margins: Sequence[tuple[Tensor | int, LackOfFit]], c: DensityConstants
) -> tuple[Tensor, Tensor]:
    """``(B,)`` each: what to add to the model's information, and the bias error of the sum."""
    level, error = shortfall(signs, c)
    hidden = (level - sum(sign * shortfall(each, c)[0] for sign, each in margins)).clamp(min=0).minimum(level)
    errors = torch.stack([c.hidden_error * hidden, c.information_error * error, c.information_gap * gap])
    # Shortfalls of many nats are too rough to subtract from each other.
    return c.information_shift * hidden / (1 + level), torch.linalg.vector_norm(errors, dim=0)
