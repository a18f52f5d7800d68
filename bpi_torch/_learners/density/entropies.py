"""Signed sums of the entropies of some columns, from one learned density.

A model's cross-entropy is too low on the rows that it was fitted to, and too high on others by about as much
(Akaike 1973). The entropy of the best model of its kind lies between the two.

For a normal law of n rows both amounts are known (Anderson 2003, chapter 7):

    optimism = (d log(n / 2) - sum over i of digamma((n - i) / 2)) / 2,
    optimism + excess = d ((n + 1) / (n - d - 2) - 1) / 2.

Each row's term is its value with the row in the fit, moved towards its value without it by the share
``optimism / (optimism + excess)``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .mixture import log_label_probability, posterior, wishart_biases
from .model import Model, Stage, unseen_log_density


class Space(NamedTuple):
    """Some columns of the model and some labels ``(n,)``, whose joint entropy counts ``sign`` times."""

    sign: int
    columns: Tensor
    codes: Tensor | None = None


class CrossEntropies(NamedTuple):
    """A signed sum of minus log densities, row by row.

    Attributes:
        terms: ``(n,)`` midway between the fit with the row and the fit without it.
        gap: ``(n,)`` from the first of these to the second, which is the variance of the fitted log density.
        held_out: At the rows that took no part in training, under the model of those that did.
        flow_gain: By how much the flow lowered the mean of that.
        overfit: By how much the maps and the flow favour the training rows.
    """

    terms: Tensor
    gap: Tensor
    held_out: Tensor
    flow_gain: Tensor
    overfit: Tensor


def whole_space(model: Model, codes: Tensor | None = None) -> Space:
    """All columns of the model."""
    return Space(1, torch.arange(len(model.scale), device=model.scale.device), codes)


def cross_entropies(model: Model, spaces: Sequence[Space]) -> CrossEntropies:
    """Each column must count equally often, so that the Jacobians either cancel or count whole."""
    training, inflation = model.training, model.inflation
    count = sum(space.sign * len(space.columns) for space in spaces) // len(model.scale)

    def unseen(stage: Stage) -> Tensor:
        parts = (
            sign * unseen_log_density(stage, training, columns, codes, inflation)
            for sign, columns, codes in spaces
        )
        return -sum(parts, count * stage.log_jacobian)

    parts = torch.stack([space.sign * _between(model, space) for space in spaces]).sum(0)
    straightened = unseen(model.straightened)
    gain = unseen(model.plain) - straightened if model.flow else torch.zeros_like(straightened)
    overfit = (
        gain[training].mean() - gain[~training].mean() + count * model.freedom * inflation / training.sum()
    )
    terms = parts[0] - count * model.final.log_jacobian + overfit * (training.double() - 0.5)
    return CrossEntropies(terms, parts[1], straightened[~training], gain[~training].mean(), overfit)


def conditional_score(model: Model, whole: Space, inputs: Space, numbers: Tensor, targets: Tensor) -> Tensor:
    """The mean log density of the columns ``targets`` of ``numbers`` given ``inputs``, free of overfit."""
    known = len(inputs.columns) or inputs.codes is not None
    terms = _between(model, whole)[0] - (_between(model, inputs)[0] if known else 0)
    maps = model.freedom * model.inflation * len(targets) / numbers.numel()
    return (model.log_jacobian(numbers, targets) - terms).mean() - maps / 2


def _between(model: Model, space: Space) -> Tensor:
    """``(2, n)``: the terms and the gap of the mixture alone. Wishart's law says where between they lie."""
    members, (_, columns, codes) = model.final.members, space
    distances = model.mixture.marginal(columns).distances(model.final.points[columns])
    seen, unseen = distances.log_joint(), distances.left_out(members, model.inflation).log_joint()
    if codes is not None:
        seen += log_label_probability(codes, members.responsibility, codes)
        unseen += log_label_probability(codes, members.responsibility, codes, model.inflation)
    inside, outside = (-posterior(each)[1].double() for each in (seen, unseen))
    counts = model.mixture.counts
    optimism, excess = wishart_biases(counts / model.inflation, max(len(columns), 1))
    part = counts @ optimism / (counts @ (optimism + excess))
    return torch.stack([torch.lerp(inside, outside, part), outside - inside])


def held_out_bound(model: Model, found: CrossEntropies, side: int) -> Tensor:
    """The mean that the held-out terms would have on all rows, two standard errors towards ``side``."""
    excess = found.held_out - found.terms[~model.training]
    stderr = (excess.var() * model.inflation / len(excess)).sqrt()
    return found.terms.mean() + excess.mean() + side * 2 * stderr
