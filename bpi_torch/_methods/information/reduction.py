"""Questions about wide variables, asked again of a few functions of each."""

from __future__ import annotations

from typing import NamedTuple

from ..._options import Run
from ..._samples.table import Table
from ..learned.chart import charted
from ..learned.components import Components, principal_components
from ..learned.latents import MOST_RESOLVED, free_components, telling_components
from ..learned.projection import canonical_projection
from .frame import normal_scores
from .question import Question, label_codes

# Budgets of time, in columns.
LEAST_REDUCED = 8  # fewer cost little as they are
MOST_WHOLE = 128  # beyond this, projections come first
_WITHOUT_GAP = 16  # the components that stand for a variable if no gap says how many


class Reduced(NamedTuple):
    """The new question and its description, and the share of a variable's variance that it leaves out."""

    question: Question
    words: str
    rest: float
    has_gap: bool


def components_of(part: Table, run: Run) -> Components | None:
    """None for a variable without numbers."""
    if not part.width:
        return None
    found = principal_components(part.numbers[0], normal_scores([part], run.seed)[0].numbers[0])
    return charted(found, run) if part.width >= LEAST_REDUCED else found


def leading_components(question: Question, sides: list[Components | None], run: Run) -> Reduced | None:
    """The wide variables as their leading components. None if none is reduced.

    A condition loses only what is a function of the rest, since leaving out more can add information.
    """
    variables, cuts = question.variables, []
    for at, (part, side) in enumerate(zip(question.variables, sides, strict=True)):
        if side is None or part.width < LEAST_REDUCED:
            continue
        if at == len(question.parts):
            kept = free_components(side, run) if side.leading else None
        elif side.leading:
            numbers = [each.scores for each in sides if each and each is not side]
            labels = label_codes([each for each in question.variables if each is not part])
            kept = telling_components(side, numbers, labels, run)
        else:
            kept = list(range(min(_WITHOUT_GAP, side.scores.shape[1]))) if part.width > MOST_WHOLE else None
        if kept:
            variables[at] = Table(side.scores[None, :, kept], part.labels)
            cuts.append(
                (f"{len(kept)} of {part.width}", side.rest(side.leading or len(kept)), bool(side.leading))
            )
    if not cuts:
        return None
    words, rests, gaps = zip(*cuts, strict=True)
    return Reduced(
        Question(variables[:-1], variables[-1]),
        f"{' and '.join(words)} principal components",
        max(rests),
        all(gaps),
    )


def canonical_pairs(
    question: Question, sides: list[Components], least: float, run: Run, *, curved: bool
) -> Reduced | None:
    """The canonical projections, unless they promise far less than ``least`` nats."""
    found = canonical_projection(sides, run, curved=curved)
    if found is None or found.information < (least / 2 if curved else least):
        return None
    # A variable that is no wider than its projection loses nothing by staying as it is.
    pairs = zip(question.parts, (found.first, found.second), strict=True)
    parts = [part if part.width <= max(2, new.shape[1]) else Table.of(new[None]) for part, new in pairs]
    changed = sum(new is not old for new, old in zip(parts, question.parts, strict=True))
    given = Table.of(found.fold[None, :, None]) if changed == 2 else question.given
    words = f"canonical projections to {parts[0].width} and {parts[1].width} columns"
    return Reduced(Question(parts, given), words, 1.0, has_gap=False) if changed else None


def may_add(pairs: Reduced | None, leading: Reduced | None) -> bool:
    """Whether canonical ``pairs`` can do better than the ``leading`` components.

    If those hold every latent, only fewer columns can. More would be functions of each other.
    """
    if pairs is None or leading is None:
        return pairs is not None
    complete = leading.has_gap and all(part.width < MOST_RESOLVED for part in leading.question.parts)
    return not complete or pairs.question.width < leading.question.width


def minor_share(side: Components) -> float:
    """The share of the variance beyond the components that a classifier surely resolves."""
    return side.rest(_WITHOUT_GAP)
