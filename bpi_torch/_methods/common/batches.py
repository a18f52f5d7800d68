"""Outcomes taken apart into single problems, and put together again."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .bounds import tightest
from .outcome import Outcome, is_symmetric

_BATCHED = ("value", "variance", "bias_error", "low_bias_error", "terms", "bounds", "at_least")


def one_problem(outcome: Outcome, at: int) -> Outcome:
    """Problem number ``at``, as a batch of one."""
    return mapped(outcome, lambda figure: figure[at : at + 1])


def mapped(outcome: Outcome, change: Callable[[Tensor], Tensor]) -> Outcome:
    """``outcome`` with a ``change`` to each of its tensors that has the batch as its first axis."""

    def own(figure: Any) -> Any:
        return change(figure) if isinstance(figure, Tensor) else figure

    diagnostics = {name: own(figure) for name, figure in outcome.diagnostics.items()}
    return replace(
        outcome, diagnostics=diagnostics, **{name: own(getattr(outcome, name)) for name in _BATCHED}
    )


def stacked(outcomes: Sequence[Outcome]) -> Outcome:
    """One batch. A diagnostic that a problem lacks is NaN there, and terms are kept if all have them."""
    diagnostics = {name: figure for each in outcomes for name, figure in each.diagnostics.items()}
    for name, like in diagnostics.items():
        if isinstance(like, Tensor):
            missing = torch.full_like(like, math.nan, dtype=torch.float64)
            diagnostics[name] = torch.cat([each.diagnostics.get(name, missing) for each in outcomes])
    terms = [each.terms for each in outcomes if each.terms is not None]
    return replace(
        outcomes[0],
        value=torch.cat([each.value for each in outcomes]),
        variance=torch.cat([each.variance for each in outcomes]),
        bias_error=torch.cat([each.bias_or_zero for each in outcomes]),
        low_bias_error=None if is_symmetric(outcomes) else torch.cat([each.low_bias for each in outcomes]),
        terms=torch.cat(terms) if len(terms) == len(outcomes) else None,
        diagnostics=diagnostics,
        in_nats=tuple({name: None for each in outcomes for name in each.in_nats}),
        bounds=torch.cat([tightest(each) for each in outcomes]),
        at_least=torch.cat(
            [each.value.isnan() if each.at_least is None else each.at_least for each in outcomes]
        ),
    )
