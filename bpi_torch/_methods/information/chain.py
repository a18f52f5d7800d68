"""Shared information from learned conditional laws, by the chain rule.

For the columns y1, y2, ... of the target, ``I(x; y | z)`` is the sum of the mean log ratios of
``q(yj | x, z, earlier y)`` to ``q(yj | z, earlier y)``. Each such pair of laws is a link. For one law,

    estimate = held-out log score + the neighbours' shortfall + half the gap to the training score.

A fit flatters its own rows by as much as it loses on others (Akaike 1973), so the last part undoes that loss.

A short fit, the pilot, decides whether a number is predicted as it is or as its normal scores, and which of
two equally wide variables is the target. The full and the base law may use each other's networks, so they
come out alike if x tells nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..._density.variance import variance_inflation
from ..._devices import constant
from ..._learners.additive import fit_additive
from ..._learners.choice import learners_of
from ..._learners.folds import folds, held_out, training_masks
from ..._learners.inputs import Inputs, canonical_order, standardised
from ..._learners.protocol import Task
from ..._learners.stack import Law, empty, fit_laws
from ..._options import Run
from ..._progress import paced, stage
from ..._samples.periods import of_columns
from ..._samples.ranks import dense_codes, ranks
from ..._samples.table import Table, joined
from .frame import score_table
from .need import sharpness
from .residuals import Estimator, Shortfall, log_spacing_density, missed_by

# Budgets of time.
MOST_LINKS = 6  # with more, only the additive learner runs
_MOST_CLASSES, _CLASSES_A_LINK = 256, 32
_PILOT_TERMS = 12
_MOST_REGRESSED = 4

_KNOTS = 25
_NORMAL_SCORE = -math.log(2 * math.pi * math.e) / 2
_RAW_MARGIN = 0.02  # nats; ranks are the safer frame, since their marginal law is known


class Link(NamedTuple):
    """One column as a target ``(n,)``, and which tables its two laws may use.

    Attributes:
        marginal: The mean log density or log probability of the target under its own law.
        score, gain: The pilot's log score with all those tables, and its lead over the base law's.
        inflation: How many of the pilot's errors are worth an independent one.
    """

    target: Tensor
    classes: int
    allowed: tuple[list[bool], list[bool]]
    marginal: float = 0.0
    score: float = 0.0
    gain: float = 0.0
    inflation: float = 1.0


class Fitted(NamedTuple):
    """A link, and the law and its shortfall with the other variables and without them."""

    link: Link
    full: Law
    base: Law
    shortfalls: tuple[Shortfall, Shortfall]


class Plan(NamedTuple):
    """The links of a chain, and the place of the one variable that is not among their targets."""

    links: list[Link]
    source: int
    inputs: Inputs
    fold: Tensor

    @property
    def fit(self) -> float:
        """The sum of the pilots' scores of all laws, with those of numbers above their marginal laws'."""
        return sum(2 * (each.score - each.marginal * (not each.classes)) - each.gain for each in self.links)


def links_of(table: Table) -> int:
    """The cost of ``table`` as a target. A number counts 1, and so does a label of a few classes."""
    classes = (table.labels[0].amax(0) + 1).tolist() if table.discrete else []
    return table.width + sum(1 + count // _CLASSES_A_LINK for count in classes)


def plan_chain(parts: Sequence[Table], given: Table, run: Run, *, either: bool, rivalled: bool) -> Plan:
    """For one problem, with its widest variable first.

    If ``either`` of two will do, the better predicted is the target. A plan that is ``rivalled`` by another
    estimate must know its fit.
    """
    fold = folds(given.numbers.shape[1], run.window, run.seed, given.numbers.device)
    condition, scored = cache(lambda: Inputs.of([given])), either or rivalled or bool(run.window)
    plans = []
    for first, *targets in (parts, parts[::-1])[: 1 + either]:
        known = given, first
        if given.columns and 0 < first.width <= _MOST_REGRESSED:
            known = _with_regression(given, first, condition(), fold, run.seed)
        plans.append(_plan(known, targets, scored, fold, run))
    source = max(range(len(plans)), key=lambda at: sum(link.gain for link in plans[at][1]))
    return Plan(plans[source][1], source, plans[source][0], fold)


def fit_chain(plan: Plan, neighbours: Estimator, run: Run) -> list[Fitted]:
    """Both laws of each link. Those of one kind are learned as one batch."""
    links, _, inputs, fold = plan
    learners = learners_of(run.learner, cheap=len(links) > MOST_LINKS)
    inflation = sum(link.inflation for link in links) / len(links)

    batches: dict[tuple[int, bool], list[tuple[int, int]]] = {}
    for at, link in enumerate(links):
        for side, allowed in enumerate(link.allowed):
            batches.setdefault((link.classes, _informed(allowed, inputs)), []).append((at, side))
    found: dict[tuple[int, int], tuple[Law, Shortfall]] = {}
    for (classes, informed), laws in batches.items():
        targets = torch.stack([links[at].target for at, _ in laws])
        masks = constant([links[at].allowed[side] for at, side in laws], fold, torch.bool)
        twins = [laws.index((at, 1 - side) if (at, 1 - side) in laws else (at, side)) for at, side in laws]
        paired = None if twins == sorted(twins) else constant(twins, fold)
        task = Task(inputs, targets, classes, masks, fold, inflation, run.seed, paired)
        with stage(0.9 * informed * len(laws) / (2 * len(links) - len(found))):
            fitted = fit_laws(task, learners * informed)
        missed = missed_by(fitted, inputs if informed else None, neighbours, inflation, run)
        found.update(zip(laws, zip(fitted, missed, strict=True), strict=True))
    pairs = ((link, found[at, 0], found[at, 1]) for at, link in enumerate(links))
    return [Fitted(link, full[0], base[0], (full[1], base[1])) for link, full, base in pairs]


def _informed(allowed: Sequence[bool], inputs: Inputs) -> bool:
    """Whether a law that is ``allowed`` these tables has any inputs."""
    return any(map(min, allowed, inputs.present))


def _plan(
    known: tuple[Table, Table], parts: Sequence[Table], scored: bool, fold: Tensor, run: Run
) -> tuple[Inputs, list[Link]]:
    """The inputs and the links, if the condition and the source are ``known`` and ``parts`` are targets.

    The pilot of a label chooses nothing, so it is fitted only if the links must be ``scored``.
    """
    columns = [(owner, *each) for owner, part in enumerate(parts, 2) for each in _columns(part)]
    owners = [0, 1, *(owner for owner, _, _ in columns[:-1])]
    inputs, links = Inputs.of([*known, *(column for _, column, _ in columns[:-1])]), []
    for at, (owner, column, classes) in enumerate(paced(columns, 0.1), 2):
        full = [place < at for place in range(len(owners))]
        allowed = full, [own and each in (0, owner) for own, each in zip(full, owners, strict=True)]
        if not classes:
            links.append(_piloted(column, allowed, inputs, fold, run))
        elif scored:
            links += _pilots(column.labels[0].T, classes, allowed, inputs, fold, run)
        else:
            links.append(Link(column.labels[0, :, 0], classes, allowed))
    return inputs, links


def _columns(table: Table) -> Iterator[tuple[Table, int]]:
    """Each label with its number of classes, and then each number with 0.

    A label of very many classes comes as several digits.
    """
    if table.discrete:
        labels = dense_codes(table.labels[0].T[canonical_order(table.labels[0].T)])[0]
        for codes, last in zip(labels, labels.amax(1).tolist(), strict=True):
            while True:
                yield Table.of((codes % _MOST_CLASSES)[None, :, None]), min(last + 1, _MOST_CLASSES)
                codes, last = codes // _MOST_CLASSES, last // _MOST_CLASSES
                if not last:
                    break
    for at in canonical_order(table.as_recorded[0].T).tolist() if table.width > 1 else range(table.width):
        one = table.map_numbers(lambda numbers, at=at: numbers[..., at : at + 1])  # type: ignore[misc]
        yield one._replace(labels=table.labels[..., :0], period=of_columns(table.period, [at])), 0


def _with_regression(
    given: Table, source: Table, inputs: Inputs, fold: Tensor, seed: int
) -> tuple[Table, Table]:
    """The condition with its ``inputs``' prediction of a narrow ``source``, and that with what is left.

    The source then cannot stand in for a function of the condition that the base law has not learned.
    """
    targets = standardised(source.as_recorded[0].T.double())
    allowed = torch.ones_like(targets[:, :1], dtype=torch.bool)
    # The target takes no part in this, so it needs no cross-fitting, which would only mark the folds.
    fitted = fit_additive(Task(inputs, targets, 0, allowed, fold, 1.0, seed)).location[:, 0].mean(1)
    return joined([given, Table.of(fitted.T[None])]), joined([source, Table.of((targets - fitted).T[None])])


def _piloted(
    column: Table, allowed: tuple[list[bool], list[bool]], inputs: Inputs, fold: Tensor, run: Run
) -> Link:
    """A number is taken as its normal scores, unless it is better predicted as it is."""
    table, raw = score_table(len(fold), fold.device), column.numbers[0].T.double()
    scores = ranks(column.numbers, run.seed, table)[0].T
    ranked, plain = _pilots(standardised(torch.cat([scores, raw])), 0, allowed, inputs, fold, run)
    # Ranks are more even than any sample, so their spacings would overstate their entropy.
    ranked = ranked._replace(marginal=_NORMAL_SCORE)
    if sharpness(torch.tensor(ranked.score - ranked.marginal, device="cpu"), len(fold)):
        [ranked] = _pilots(standardised(_smooth_scores(raw, table)), 0, allowed, inputs, fold, run)
    better = plain.score - plain.marginal > max(ranked.score - ranked.marginal, 0) + _RAW_MARGIN
    return plain if better else ranked


def _smooth_scores(values: Tensor, table: Tensor) -> Tensor:
    """Normal scores that are linear between a few quantiles, and so keep the finest detail of ``values``."""
    size = values.shape[1]
    shares = torch.special.ndtr(torch.linspace(-3, 3, _KNOTS, dtype=table.dtype, device=table.device))
    at = (shares * (size - 1)).round().long().unique()
    knots, scores = values[0].sort().values[at], table[at]
    cell = torch.searchsorted(knots[1:-1].contiguous(), values.contiguous())
    along = (values - knots[cell]) / knots.diff()[cell].clamp(min=1e-300)
    inside = along.clamp(0, 1)
    return scores[cell] + scores.diff()[cell] * (inside + (along - inside).asinh())


def _pilots(
    targets: Tensor,
    classes: int,
    allowed: tuple[list[bool], list[bool]],
    inputs: Inputs,
    fold: Tensor,
    run: Run,
) -> list[Link]:
    """A link for each of ``targets``, with the figures of a short additive fit."""
    laws = 1 + _informed(allowed[1], inputs)  # a base law without inputs needs no fit
    masks = constant(allowed[:laws] * len(targets), fold, torch.bool)
    task = Task(inputs, torch.stack([targets] * laws, 1).flatten(0, 1), classes, masks, fold, 1.0, run.seed)
    fit = fit_additive(task, _PILOT_TERMS)
    if classes:
        errors = scores = held_out(fit.scores(task).log_score, fold)
        marginal = blind = held_out(next(empty(task)).log_score, fold)[::laws]
    else:
        errors, trained = task.targets - held_out(fit.location[:, 0], fold), training_masks(fold).double()
        centred = targets - (targets @ trained.T / trained.sum(1))[:, fold]
        scores, marginal, blind = map(log_spacing_density, (errors, targets, centred))
    full, base = scores[::laws].mean(1), (scores[1::2] if laws == 2 else blind).mean(1)
    inflation = variance_inflation(errors[::laws], run.window)
    figures = torch.stack([marginal.mean(1), full, full - base, inflation], 1)
    return [Link(each, classes, allowed, *own) for each, own in zip(targets, figures.tolist(), strict=True)]
