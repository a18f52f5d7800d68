"""From the laws of a chain to an estimate: its terms, its variance, and its allowances for bias."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._density.variance import row_variance
from ..._learners.stack import Law
from ..._options import Run
from ..common.allowances import too_weak
from ..common.constants import ChainConstants
from ..common.outcome import Outcome
from .chain import Fitted
from .need import sharpness

NOTED_WEIGHT = 0.1
UNSETTLED = 0.3  # nats of gap and shortfall, from which more rows would plainly show more
_UNSETTLED_IF_SHARP = 0.1


class Signs(NamedTuple):
    """What shows how far learned estimates may be off. All are in nats, with one entry for each link.

    Attributes:
        gain: The held-out estimate, with the neighbours' correction.
        excess: By how much the gap of the full law exceeds that of the base law.
        missed: The same for the dependence that neighbours find in their residuals.
        shared: The gap of the base law, and the dependence in its residuals.
        lead: What only the networks have found of the full law.
        chance: One over the number of independent rows.
        rivals: Among how many columns, or pairs of columns, a link has to be found.
    """

    gain: Tensor
    excess: Tensor
    missed: Tensor
    shared: Tensor
    lead: Tensor
    chance: Tensor
    rivals: Tensor


def gap(law: Law) -> Tensor:
    """By how much the law scores its own rows higher than others."""
    return (law.seen - law.held_out).mean()


def optimism(signs: Signs) -> Tensor:
    """Half the excess gap, but no more than the held-out gain: noise alone must not pass for a link."""
    return (signs.excess / 2).clamp(-signs.gain.abs(), signs.gain.abs())


def allowances(signs: Signs, c: ChainConstants) -> tuple[Tensor, Tensor]:
    """The bias errors below and above. The base law's errors cancel as far as the full law shares them."""
    gain, misfit = signs.gain.abs(), signs.excess.abs() + signs.missed.abs()
    common = (c.shared * signs.shared).minimum(gain)
    below = common + c.below * misfit.minimum(2 * gain)
    above = common + c.above * misfit + c.intricacy * gain * signs.lead.clamp(min=0) * signs.chance.sqrt()
    unseen = too_weak(1 / signs.chance, signs.rivals)
    return below.sum(-1), above.sum(-1).hypot(unseen.mean(-1))


def signs_of(links: Sequence[Fitted], rivals: int) -> tuple[Tensor, Signs]:
    """The held-out terms ``(links, n)`` and their signs."""
    terms, figures = [], []
    for link, full, base, shortfalls in links:
        terms.append(own := full.held_out + shortfalls[0].terms - base.held_out - shortfalls[1].terms)
        seen = [each.dependence for each in shortfalls]
        gaps = gap(full) - gap(base), seen[0] - seen[1], gap(base).abs() + seen[1]
        known = (own.new_full((), each) for each in (link.inflation / len(own), rivals))
        figures.append((own.mean(), *gaps, full.lead, *known))
    return torch.stack(terms), Signs(*map(torch.stack, zip(*figures, strict=True)))


def concluded(terms: Tensor, signs: Signs, run: Run) -> Outcome:
    """The sum over the links.

    The user's own estimator may have learned its rows by heart, so its gap only widens the interval.
    """
    rows, ours = terms.shape[1], isinstance(run.learner, str)
    total = (terms.sum(0) + optimism(signs).sum() * ours)[None]
    below, above = allowances(signs, ChainConstants())
    limit = torch.where(sharpness(signs.gain, rows) < 1, UNSETTLED, _UNSETTLED_IF_SHARP)
    unsettled = (signs.excess * ours + signs.missed > limit) & (signs.gain > UNSETTLED)
    return Outcome(
        None,
        total.mean(1),
        row_variance(total, run.window) / rows + (signs.excess.abs() * signs.chance).sum(),
        above[None],
        total,
        at_least=unsettled.any()[None],
        low_bias_error=below[None],
    )


def fit_of(links: Sequence[Fitted]) -> Tensor:
    """The sum of the estimates of all laws, with those of numbers taken above their marginal laws'."""
    laws = (
        (each.link, *pair)
        for each in links
        for pair in zip((each.full, each.base), each.shortfalls, strict=True)
    )
    scores = [
        (law.held_out + missed.terms).mean() + gap(law) / 2 - link.marginal * (not link.classes)
        for link, law, missed in laws
    ]
    return torch.stack(scores).sum()


def learners_in(laws: Sequence[Law]) -> list[str]:
    """Words for the learners that count in these ``laws``, the weightiest first."""
    totals: dict[str, Tensor] = {}
    for law in laws:
        for name, weight in law.weights.items():
            totals[name] = totals.get(name, 0) + weight / len(laws)
    weights = dict(zip(totals, torch.stack(list(totals.values())).tolist(), strict=True))
    ranked = sorted(weights, key=weights.__getitem__, reverse=True)
    return [name for name in ranked if name and weights[name] > NOTED_WEIGHT]


def note_learners(used: Sequence[str], outcome: Outcome, run: Run) -> None:
    """Say what was learned."""
    if used and outcome.value > 2 * outcome.variance.sqrt():
        run.note(f"Learned from part of the rows at a time, and judged on the others: {'; '.join(used)}.")
    else:
        run.note("Learners were tried, and found no link that held on other rows.")
