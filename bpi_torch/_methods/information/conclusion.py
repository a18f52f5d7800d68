"""From the laws of a chain to an estimate: its terms, its variance and the allowance for bias on each side."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._density.variance import row_variance
from ..._learners.stack import Law
from ..._options import Run
from ..common.constants import ChainConstants
from ..common.outcome import Outcome
from .chain import Fitted

_NOTED_WEIGHT = 0.1
DEBUG = []


def gap(law: Law) -> Tensor:
    """By how much the law scores its own rows higher than others."""
    return (law.seen - law.held_out).mean()


def optimism(gain: Tensor, excess: Tensor, run: Run) -> Tensor:
    """Half the ``excess`` gap, but no more than the held-out ``gain``: noise alone must not pass for a link.

    The user's own estimator may have learned its rows by heart, so its gap only widens the interval.
    """
    return (excess / 2).clamp(-gain.abs(), gain.abs()) * isinstance(run.learner, str)


def concluded(links: Sequence[Fitted], run: Run, c: ChainConstants) -> Outcome:
    """The sum over the ``links``. Their sampling errors add row by row, and their allowances as they are."""
    terms, noise, sides, steep = zip(*(_of_link(each, run, c) for each in links), strict=True)
    total, (below, above) = torch.stack(terms).sum(0)[None], torch.stack(sides).sum(0)[:, None]
    rows = total.shape[1]
    return Outcome(
        None,
        total.mean(1),
        row_variance(total, run.window) / rows + sum(noise),
        above.hypot(torch.full_like(above, c.unseen * links[0].link.inflation / rows)),
        total,
        at_least=torch.stack(steep).any(0)[None],
        low_bias_error=below,
    )


def _of_link(fitted: Fitted, run: Run, c: ChainConstants) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The terms, the variance that they do not show, the allowances below and above, and ``at_least``."""
    _, full, base, shortfalls = fitted
    terms = full.held_out + shortfalls[0].terms - base.held_out - shortfalls[1].terms
    gain, excess, zero = terms.mean(), gap(full) - gap(base), terms.new_zeros(())
    added = optimism(gain, excess, run)
    seen = [zero if each.dependence is None else each.dependence.value[0].clamp(min=0) for each in shortfalls]
    DEBUG.append(
        [float(v) for v in (gain, gap(full), gap(base), *seen, shortfalls[0].terms.mean() - seen[0])]
    )
    shared = gap(base).clamp(min=0) + seen[1]
    above = (
        c.gap_above * excess.abs()
        + c.missed * (seen[0] - seen[1]).abs()
        + c.shared * shared.minimum(gain.abs())
    )
    below = (
        c.gap_below * added.abs()
        + c.shared * shared.minimum(gain.abs() + added.abs())
        + c.missed_below * seen[0].minimum(gain.abs())
    )
    left = shortfalls[0].dependence
    steep = zero.bool() if left is None or left.at_least is None else left.at_least[0]
    if left is not None:
        above = above + steep * left.bias_or_zero[0]
    noise = excess.abs() * fitted.link.inflation / len(terms)
    return terms + added, noise, torch.stack([below, above]), steep


def fit_of(links: Sequence[Fitted]) -> float:
    """The held-out log score of the targets given all inputs, above that of their marginal laws."""
    return sum(float(each.full.held_out.mean()) - each.link.marginal for each in links)


def learners_in(laws: Sequence[Law]) -> str:
    """Words for the learners that count in these ``laws``."""
    weights: dict[str, float] = {}
    for law in laws:
        for name, weight in law.weights.items():
            weights[name] = weights.get(name, 0) + weight / len(laws)
    names = [
        name
        for name in sorted(weights, key=weights.__getitem__, reverse=True)
        if name and weights[name] > _NOTED_WEIGHT
    ]
    return ", with ".join(names)


def note_learners(used: Sequence[str], run: Run) -> None:
    """Say what was learned. The words of unused learners are empty."""
    if words := "; ".join(filter(None, used)):
        run.note(f"Learned on four fifths of the rows at a time, and judged on the rest: {words}.")
    else:
        run.note("Learners were tried, and found nothing that held on other rows.")
