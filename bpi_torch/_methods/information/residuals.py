"""What a learned law of a number misses, as neighbours see it in the law's residuals.

The residual of a row is the chance that the law gives to a smaller target. Under the true law it is uniform,
and independent of the inputs. The divergence of the truth from the learned law is therefore exactly

    KL(residual || uniform) + I(residual; inputs).

The first part is measured by spacings. The second is measured on a few summaries of the inputs, where
neighbours are at their best, and is a lower bound.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._learners.inputs import Inputs
from ..._learners.stack import Law
from ..._options import Run
from ..._samples.order import correlation_length
from ..._samples.table import Table
from ..._samples.window import Window
from ..common.outcome import Outcome
from .frame import normal_scores

_SPACING, _SMOOTH_SPACING = 4, 32  # rows to either side: for the value, and for its shares
_SIGNIFICANT = 2.0  # standard errors
_SUMMARISED = 3  # columns

Estimator = Callable[[Sequence[Table], Table, Run], Outcome]


class Shortfall(NamedTuple):
    """``terms`` ``(n,)`` have the divergence as their mean, and ``dependence`` is its second part."""

    terms: Tensor
    dependence: Tensor


def log_spacing_density(values: Tensor, reach: int = _SPACING) -> Tensor:
    """The log density at each of ``values`` ``(..., n)``, unbiased where it is flat (Vasicek 1976)."""
    size = values.shape[-1]
    ordered, order = values.sort(-1)
    place = torch.arange(size, device=values.device)
    low, high = (place - reach).clamp(min=0), (place + reach).clamp(max=size - 1)
    gaps = (ordered[..., high] - ordered[..., low]).clamp(min=1e-16)
    found = (high - low).double().digamma() - torch.full_like(gaps, size + 1).digamma() - gaps.log()
    return torch.empty_like(found).scatter_(-1, order, found)


def missed_by(
    laws: Sequence[Law], inputs: Inputs | None, neighbours: Estimator, inflation: float, run: Run
) -> list[Shortfall]:
    """For laws of one kind of target. ``inputs`` is None if they have none."""
    zero = laws[0].held_out.new_zeros(())
    found = [Shortfall(zero.expand_as(law.held_out), zero) for law in laws]
    if not len(laws[0].summary):
        return found
    for window, asked in _questions(laws, inputs, run.window) if inputs else ():
        residuals = torch.stack([laws[at].summary[:1] for at, _ in asked])
        summaries = torch.stack([summary for _, summary in asked])
        parts = normal_scores([Table.of(residuals.mT), Table.of(summaries.mT)], run.seed)
        outcome = neighbours(parts, parts[0].nothing(), replace(run, window=window))
        assert outcome.terms is not None
        for (at, _), terms, value in zip(asked, outcome.terms, outcome.value, strict=True):
            most = found[at]
            found[at] = Shortfall(
                terms.where(value > most.dependence, most.terms), value.maximum(most.dependence)
            )
    uneven = _non_uniformity(torch.stack([law.summary[0] for law in laws]), inflation)
    return [each._replace(terms=own + each.terms) for each, own in zip(found, uneven, strict=True)]


def _questions(
    laws: Sequence[Law], inputs: Inputs, window: Window
) -> list[tuple[Window, list[tuple[int, Tensor]]]]:
    """The laws' places and summaries ``(m, n)``, in batches of one window and width.

    A law has two summaries: its mean and variance, and the columns on which it leans most.
    """
    d, series = len(inputs.numbers), window.lag and window.times is None
    relevance, leading = torch.stack([law.relevance[:d] for law in laws]).topk(min(d, _SUMMARISED))
    batches: dict[tuple[int, int], list[tuple[int, Tensor]]] = {}
    for at, width in enumerate((relevance > relevance[:, :1] / 10).sum(1).tolist()):
        residual, mean, mean_square = laws[at].summary
        # A law's residuals forget far sooner than its series.
        lag = min(window.lag, correlation_length(residual[None, :, None])) if series else window.lag
        for summary in (
            torch.stack([mean, mean_square - mean.square()]),
            inputs.numbers[leading[at, :width]],
        ):
            batches.setdefault((lag, len(summary)), []).append((at, summary))
    return [(Window(lag, window.times), asked) for (lag, width), asked in batches.items() if width]


def _non_uniformity(residuals: Tensor, inflation: float) -> Tensor:
    """``(L, n)`` terms of the divergence from the uniform law, which is dropped as far as it is noise."""
    value = log_spacing_density(residuals, _SPACING).mean(1, keepdim=True)
    noise = inflation / (6 * _SPACING * residuals.shape[1])
    real = (1 - _SIGNIFICANT**2 * noise / value.clamp(min=1e-12).square()).clamp(min=0)
    shares = log_spacing_density(residuals, _SMOOTH_SPACING)
    return real * (shares - shares.mean(1, keepdim=True) + value)
