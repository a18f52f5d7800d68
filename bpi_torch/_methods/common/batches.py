"""Outcomes taken apart into single problems, and put together again."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._devices import gathered
from ..._options import Run
from ..._parallel import in_groups
from ..._progress import progress_bar, unseen
from .bounds import moved, tightest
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


def on_device(outcome: Outcome, device: torch.device) -> Outcome:
    """``outcome`` with the figures that are elsewhere sent to ``device`` together."""
    figures = [*outcome.diagnostics.values(), *(getattr(outcome, name) for name in _BATCHED)]
    tensors = [each for each in figures if isinstance(each, Tensor)]
    arrived = dict(zip(map(id, tensors), gathered(tensors, device), strict=True))
    return mapped(outcome, lambda figure: arrived[id(figure)])


def by_groups(estimate: Callable[[slice, Run], Sequence[Outcome]], points: Tensor, run: Run) -> list[Outcome]:
    """The outcomes for ``points`` ``(B, T, d)``, from those that ``estimate`` gives for a slice of them."""
    batch, rows, _ = points.shape
    quiet = replace(run, search=replace(run.search, progress=False))

    def work(problems: slice) -> Sequence[Outcome]:
        if problems == slice(0, batch):
            return estimate(problems, run)
        with unseen():
            return estimate(problems, quiet)

    found = []
    with progress_bar(batch * rows, "estimate", "row", run.search.progress) as advance:
        for outcomes in in_groups(work, batch, rows, points.device):
            found.append(outcomes)
            if (problems := len(outcomes[0].value)) < batch:
                advance(problems * rows)
    return list(map(_concatenated, zip(*found, strict=True)))


def _concatenated(outcomes: Sequence[Outcome]) -> Outcome:
    """One batch from the outcomes of its groups, which all have the same figures."""

    def joined(figures: Sequence[Any]) -> Any:
        return torch.cat(list(figures)) if isinstance(figures[0], Tensor) else figures[0]

    first = outcomes[0]
    if len(outcomes) == 1:
        return first
    diagnostics = {name: joined([each.diagnostics[name] for each in outcomes]) for name in first.diagnostics}
    batched = {name: joined([getattr(each, name) for each in outcomes]) for name in _BATCHED}
    return replace(first, diagnostics=diagnostics, **batched)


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


def ramp(excess: Tensor) -> Tensor:
    """A weight that is 0 up to an ``excess`` of 0, and 1 from 1 on."""
    return excess.nan_to_num(1.0).clamp(0, 1)


def mixed(first: Outcome, second: Outcome, weight: float) -> Outcome:
    """``first`` of one problem, with its figures moved by ``weight`` of the way to those of ``second``."""
    value, terms = torch.lerp(first.value, second.value, weight), first.terms
    if terms is not None and second.terms is not None and second.terms.shape == terms.shape:
        terms = torch.lerp(terms.double(), second.terms.double(), weight)
    blend = replace(
        first,
        variance=torch.lerp(first.variance.sqrt(), second.variance.sqrt(), weight).square(),
        bias_error=torch.lerp(first.bias_or_zero, second.bias_or_zero, weight),
        low_bias_error=None
        if is_symmetric([first, second])
        else first.low_bias.lerp(second.low_bias, weight),
        terms=terms,
        at_least=(second if weight > 0.5 else first).at_least,
    )
    return moved(blend, value)


def with_weight(outcome: Outcome, neighbours: Outcome, weight: float) -> Outcome:
    """``outcome`` with the method and diagnostics of ``neighbours``, their value and ``learned_weight``."""
    more = {"neighbours": neighbours.value, "learned_weight": torch.full_like(outcome.value, weight)}
    return replace(
        outcome,
        method=neighbours.method,
        diagnostics={**neighbours.diagnostics, **outcome.diagnostics, **more},
        in_nats=(*neighbours.in_nats, *outcome.in_nats, "neighbours"),
    )
