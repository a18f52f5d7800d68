"""What the condition does to two variables: the regression that takes it out, and the rows to rely on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._options import Run
from ..._samples.table import Table
from ..information.frame import standardised, tamed
from .basis import learned_basis
from .features import Coordinates, class_codes, cosines, features_of
from .ridge import Ridge
from .strata import Strata

_STRATUM = 16  # the most rows; a stratum of m rows gives up 1 / m of the evidence
_NEIGHBOURS = 8
_INDICES, _LINK_COSINES = 4, 12  # budgets of time


class Conditioning(NamedTuple):
    """A regression on the condition, and a weight ``(T,)`` that is low where it is likely to be wrong."""

    ridge: Ridge
    weights: Tensor


def conditioning(
    sides: Sequence[Coordinates], condition: Table, given: Coordinates, run: Run
) -> Conditioning:
    """For the variables ``sides``. ``given`` are the coordinates of ``condition``."""
    points, width, classes = given.linear, condition.width, Strata(class_codes(condition.labels[0]))
    weights = points.new_ones(len(points))
    if not width:
        return Conditioning(Ridge(points[:, :0], classes), weights)
    targets = torch.cat([features_of(side, run.seed).up_to(1).values for side in sides], 1)
    basis = learned_basis(points, width, targets, classes, run.seed)
    values, mapped = basis(points), points @ basis.metric
    ranks = range(1, min(_NEIGHBOURS + 1, len(points)))
    distances, near = run.search.over(mapped[None]).knn(None, ranks, indices=True)
    assert near is not None

    # Ranks distort a sum of columns in a way that few rows cannot learn, so the values themselves take part.
    own = standardised(tamed(condition.numbers, given.scores[None]))[0]
    free = torch.cat([given.scores, own], 1)
    pilot, blocks = Ridge(values, classes, free), [values]
    for side in sides:
        linear = classes.centred(side.linear)
        fitted = linear - pilot.fit(linear).residuals
        blocks.append(_link_curves(fitted[:, :_INDICES]) * values.var(0).sum().sqrt())
        weights = weights / _roughness(fitted, linear - fitted, near[0], distances[0])
        if side.scores.shape[1]:
            spread = linear[near[0], : side.scores.shape[1]].var(1).sum(1)
            weights = weights / (spread / spread.mean().clamp(min=1e-100)).clamp(min=1)
    return Conditioning(Ridge(torch.cat(blocks, 1), classes.split(mapped, _STRATUM), free), weights)


def _link_curves(indices: Tensor) -> Tensor:
    """Functions of the fitted ``indices`` ``(T, F)``, to follow a curved link, of total variance 1."""
    indices = indices / indices.std(0).clamp(min=1e-6)
    waves = torch.arange(1, _LINK_COSINES + 1, device=indices.device)
    curves = torch.cat([indices, (cosines(indices, _LINK_COSINES) / waves).flatten(1)], 1)
    return curves / curves.var(0).sum().sqrt().clamp(min=1e-6)


def _roughness(fitted: Tensor, residuals: Tensor, near: Tensor, distances: Tensor) -> Tensor:
    """``(T,)`` from 1: how much the regression changes among a row's neighbours, in units of the noise.

    Where rows are sparse the fit is flat for want of data, so the typical slope stands in for its own.
    """
    seen = fitted[near].var(1).sum(1) / residuals.var(0).sum().clamp(min=1e-100)
    reach = distances.square().mean(1)
    unseen = seen.median() * reach / reach.median().clamp(min=1e-100)
    return 1 + (seen + unseen) / (1 + 2 * seen.median())
