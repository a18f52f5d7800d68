"""Weights and groups for every estimator at once: the mean of its outcomes on subsamples of the rows.

A few large weights make the subsamples small. Shannon's entropy and mutual information then cap the weights
for subsampling and restore them in the mean of the terms, and the bias error covers what that can miss. Other
measures cap them only if a subsample would have fewer than 64 rows, and then warn.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._density.variance import row_variance
from ..._errors import ReliabilityWarning
from ..._memory import row_chunks
from ..._options import Run
from ..._samples.rows import Rows
from ..._samples.seeds import permutation
from ..._samples.thinning import FEWEST_ROWS, Thinning
from .batches import mapped
from .outcome import Outcome, is_symmetric

_PROBED_ROWS, _PROBED_PROBLEMS, _PROBED_COLUMNS = 2048, 8, 8  # the budget of the search for clumps
_CHUNKS = 16  # of elementwise work, to a batch of subsamples; a budget of memory


def averaged(
    estimate: Callable[[Tensor, Run], Sequence[Outcome]],
    points: Tensor,
    run: Run,
    *,
    linear: bool = False,
    batched: bool = False,
) -> list[Outcome]:
    """The outcomes for ``run.rows``, from ``estimate(rows, run)``, which knows only of a window.

    Args:
        points: ``(B, T, d)`` the continuous columns.
        linear: Whether a row's term is also its influence on the value, as with Shannon's measures.
        batched: Whether ``rows`` may hold several subsamples, to be estimated as :func:`taken` sets them out.
    """
    plan = thinning(points, run, corrected=linear)
    drawn = plan.draw(plan.count, run.seed)
    found: list[Sequence[Outcome]] = []
    if batched and not run.window and len(drawn) > 1:
        values = len(points) * plan.size * max(1, points.shape[2])
        batches = [drawn[some] for some in row_chunks(len(drawn), values // _CHUNKS, points.device)]
        for rows, own in zip(batches, runs_of(batches, run), strict=True):
            outcomes = estimate(rows, own)
            found += [[_of_subsample(each, at, len(rows)) for each in outcomes] for at in range(len(rows))]
    else:
        found += map(estimate, drawn, runs_of(drawn, run))
    means = [combined(outcomes, drawn, run) for outcomes in zip(*found, strict=True)]
    return [uncapped(mean, plan, run) if linear else widened(mean, plan) for mean in means]


def taken(points: Tensor, rows: Tensor) -> Tensor:
    """``(B * S, n, d)``: the subsamples ``rows`` ``(S, n)``, or the one ``(n,)``, of each problem."""
    return points[:, rows].flatten(0, -3)


def _of_subsample(outcome: Outcome, at: int, count: int) -> Outcome:
    return mapped(outcome, lambda figure: figure[at::count] if len(figure) > 1 else figure)


def runs_of(drawn: Iterable[Tensor], run: Run) -> Iterator[Run]:
    """The run of each subsample. The first speaks for all in notes and warnings."""
    for number, rows in enumerate(drawn):
        own = replace(run, rows=Rows(), window=run.window.at(rows))
        yield replace(own, notes=[], warnings=[]) if number else own


def thinning(points: Tensor, run: Run, *, corrected: bool = False) -> Thinning:
    """The subsamples for the run's weights, made sparser while the rows of a group lie in clumps.

    To leave out a row's own group is not enough for clumps, such as repeated measurements: the other groups
    still arrive a clump at a time, and the k-th neighbour is too far. The bias is about half the share of the
    rows whose nearest neighbour is of their own group, so that share must fall to the order of the
    standard error.
    """
    size, window = points.shape[1], run.window
    plan = Thinning.of(run.rows, size, points.device, corrected=corrected)
    if plan.starved:
        worth = run.rows.totals.effective
        run.warn(
            ReliabilityWarning(
                f"A few weights dominate: the rows are worth {worth:.0f} of equal weight. The largest were "
                f"cut by {plan.truncated:.1%} of the total, and the interval was widened. Add rows, or "
                "sample nearer to the weighted law."
            )
        )
    if run.rows.groups is None or not window or not points.shape[2]:
        return plan
    tolerance = math.sqrt(float(window.sizes(size, points.device).add(1).double().mean()) / size)
    whole = plan.size
    while (largest := float(run.rows.of_groups(plan.probabilities).max())) > 1 + 1e-6:
        sparser = plan.sparser(min(2, largest))
        if sparser.size < FEWEST_ROWS or _clumping(points, plan.draw(1, run.seed)[0], run) <= tolerance:
            break
        plan = sparser
    if plan.size < whole:
        run.note(f"Rows of one group lie close together, so they were taken {plan.size:,} at a time.")
    return plan


def _clumping(points: Tensor, rows: Tensor, run: Run) -> float:
    """The share of ``rows`` that depend on their nearest neighbour, in all columns or in the worst one."""
    window, some = run.window.at(rows), points.detach()[:: -(-len(points) // _PROBED_PROBLEMS)]
    some = some[:, rows].double()
    some = some / some.std(1, keepdim=True).clamp(min=torch.finfo(some.dtype).tiny)
    lines = some[..., :: -(-some.shape[2] // _PROBED_COLUMNS)].mT.flatten(0, 1)[..., None]
    probes = permutation(len(rows), run.seed, "clumps", device=points.device)[:_PROBED_ROWS]
    search, shares = replace(run.search, backend="auto", progress=False, used=[], period=()), []
    for space in (some, lines):
        nearest = search.over(space).knn(space[:, probes], [2], indices=True)[1]
        assert nearest is not None
        shares.append(float(window.holds(probes, nearest[..., 0]).double().mean(1).max()))
    return max(shares)


def combined(outcomes: Sequence[Outcome], drawn: Tensor, run: Run) -> Outcome:
    """The mean of the outcomes of the subsamples ``drawn``. Its terms are of all rows, times their weights.

    Subsamples share rows, so their mean keeps a share of the variance of one. The terms show that share,
    once each row's are added up. So does the spread between the subsamples, which is the part that the mean
    sheds; it also knows of errors that no term shows. The larger of the two counts.
    """
    count, size = len(outcomes), run.rows.size or len(drawn[0])
    if not is_symmetric(outcomes):
        outcomes = [replace(each, low_bias_error=each.low_bias) for each in outcomes]
    figures = [vars(replace(each, terms=None, rows=None, boundary=None)) for each in outcomes]
    mean = Outcome(**_mean(figures))
    kept: Tensor | float
    if all(each.terms is not None for each in outcomes):
        shares = _shares(outcomes, drawn, size)
        together = shares.mean(0)
        alone = row_variance(shares.flatten(0, 1), run.window).view(count, -1).mean(0)
        kept = (row_variance(together, run.window) / alone).nan_to_num(1.0).clamp(1 / count, 1)
        mean = replace(mean, terms=mean.value[:, None] + together)
    else:
        kept = 1.0 if run.window else _overlap(drawn, size)
    shed = torch.stack([each.value.detach() for each in outcomes]).var(0, correction=0)
    return replace(mean, variance=torch.maximum(mean.variance * kept, mean.variance - shed))


def uncapped(outcome: Outcome, plan: Thinning, run: Run) -> Outcome:
    """The mean of the terms under the true weights, which undoes a cap to first order."""
    if plan.residual is None or outcome.terms is None:
        return widened(outcome, plan)
    residual, shares = (each.to(outcome.terms) for each in (plan.residual, plan.shares))
    capped = outcome.terms - outcome.value[:, None]
    shift = (capped * residual).mean(1)
    centred = capped * residual - shift[:, None] * shares * len(shares)
    growth = (row_variance(centred, run.window) / row_variance(capped, run.window)).nan_to_num(1.0)
    return replace(
        outcome.map_bias(lambda error: (error.square() + plan.divergence**2).sqrt()),
        value=outcome.value + shift,
        variance=outcome.variance * growth.clamp(min=1),
        terms=(outcome.value + shift)[:, None] + centred,
    )


def widened(outcome: Outcome, plan: Thinning) -> Outcome:
    """``outcome`` with the bias of a cap, whose rows are taken to lie two deviations from the mean."""
    if plan.residual is None:
        return outcome
    deviation = (plan.totals.effective * outcome.variance.detach()).sqrt()
    return outcome.map_bias((2 * plan.truncated * deviation).hypot)


def _shares(outcomes: Sequence[Outcome], drawn: Tensor, size: int) -> Tensor:
    """``(S, B, size)`` the centred terms of each subsample, scaled as if all rows had had one."""
    terms = [each.terms for each in outcomes if each.terms is not None]
    shares = terms[0].new_zeros(len(terms), size, len(terms[0]))
    for at, (own, outcome, rows) in enumerate(zip(terms, outcomes, drawn, strict=True)):
        rows = rows if outcome.rows is None else rows[outcome.rows]
        centred = (own - own.mean(1, keepdim=True)) * (size / len(rows))
        shares[at].index_put_((rows,), centred.T, accumulate=True)
    return shares.mT


def _overlap(drawn: Tensor, size: int) -> Tensor:
    """The share of its rows that a subsample has in common with another, or with itself."""
    rows = drawn.flatten()
    uses = rows.new_zeros(size).index_add_(0, rows, torch.ones_like(rows))
    return uses.square().sum() / (len(drawn) * len(rows))


def _mean(figures: Sequence[Any]) -> Any:
    """The mean of tensors of numbers, and of each entry of mappings. Of anything else, the first."""
    first = figures[0]
    if isinstance(first, dict):
        return {name: _mean([each.get(name) for each in figures]) for name in first}
    if not isinstance(first, Tensor) or not first.is_floating_point():
        return first
    return torch.stack([each for each in figures if each is not None and each.shape == first.shape]).mean(0)
