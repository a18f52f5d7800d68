"""Shared information from learned conditional laws, by the chain rule.

For the columns y1, y2, ... of the target, ``I(x; y | z)`` is the sum of the mean log ratios of
``q(yj | x, z, earlier y)`` to ``q(yj | z, earlier y)``. Each such pair of laws is a link. For one law,

    estimate = held-out log score + the neighbours' shortfall + half the gap to the score on the training rows.

A fit flatters its own rows by as much as it loses on others (Akaike 1973), so the last part undoes that loss.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._density.variance import variance_inflation
from ..._devices import constant
from ..._learners.additive import fit_additive
from ..._learners.choice import learners_of
from ..._learners.folds import folds, held_out
from ..._learners.inputs import Inputs, canonical_order, standardised
from ..._learners.protocol import Task
from ..._learners.stack import Law, empty, fit_laws
from ..._options import Run
from ..._samples.ranks import ranks
from ..._samples.table import Table, joined
from .frame import score_table
from .residuals import Neighbours, Shortfall, log_spacing_density, shortfall

# Budgets of time.
MOST_LINKS = 6  # with more, only the additive learner runs
_MOST_CLASSES, _CLASSES_A_LINK = 256, 32
_PILOT_TERMS = 12
_MOST_REGRESSED = 4

_RAW_MARGIN = 0.02  # nats; ranks are the safer frame, since their marginal law is known


class Link(NamedTuple):
    """One column as a target ``(n,)``, and which tables its two laws may use.

    ``marginal`` is the mean log density of a number under its own law, and ``gain`` is the pilot's estimate.
    """

    target: Tensor
    classes: int
    allowed: tuple[list[bool], list[bool]]
    marginal: float = 0.0
    gain: float = 0.0
    inflation: float = 1.0


class Fitted(NamedTuple):
    """A link, and the law and its shortfall with the other variables and without them."""

    link: Link
    full: Law
    base: Law
    shortfalls: tuple[Shortfall, Shortfall]


class Chain(NamedTuple):
    """The fitted links, and the place of the one variable that is not among their targets."""

    links: list[Fitted]
    source: int


def links_of(table: Table) -> float:
    """The cost of ``table`` as a target. A number counts 1, and so does a label of a few classes."""
    classes = (table.labels[0].amax(0) + 1).tolist()
    return table.width + sum(1 + count // _CLASSES_A_LINK for count in classes)


def fit_chain(parts: Sequence[Table], given: Table, neighbours: Neighbours, run: Run) -> Chain:
    """For one problem, with its widest variable first. Of two alike, the better predicted is the target."""
    fold = folds(given.numbers.shape[1], run.window, run.seed, given.numbers.device)
    either = len(parts) == 2 and links_of(parts[0]) == links_of(parts[1])
    plans = [_plan(order, given, fold, run) for order in (parts, parts[::-1])[: 1 + either]]
    source = max(range(len(plans)), key=lambda at: sum(link.gain for link in plans[at][1]))
    inputs, links = plans[source]
    learners = learners_of(run.learner, cheap=len(links) > MOST_LINKS)
    inflation = sum(link.inflation for link in links) / len(links)

    present = torch.bincount(inputs.table, minlength=len(links[0].allowed[0])).bool().tolist()
    batches: dict[tuple[int, bool], list[tuple[int, int]]] = {}
    for at, link in enumerate(links):
        for side, allowed in enumerate(link.allowed):
            informed = any(map(min, allowed, present))
            batches.setdefault((link.classes, informed), []).append((at, side))
    found = {}
    for (classes, informed), laws in batches.items():
        targets = torch.stack([links[at].target for at, _ in laws])
        masks = constant([links[at].allowed[side] for at, side in laws], fold, torch.bool)
        task = Task(inputs, targets, classes, masks, fold, inflation, run.seed)
        for key, law in zip(laws, fit_laws(task, learners * informed), strict=True):
            found[key] = law, shortfall(law, inputs if informed else None, neighbours, inflation, run)
    pairs = ((link, found[at, 0], found[at, 1]) for at, link in enumerate(links))
    return Chain([Fitted(link, full[0], base[0], (full[1], base[1])) for link, full, base in pairs], source)


def _plan(parts: Sequence[Table], given: Table, fold: Tensor, run: Run) -> tuple[Inputs, list[Link]]:
    """The inputs and the links, if all ``parts`` but the first are targets."""
    tables, owners = list(_with_regression(given, parts[0], fold, run.seed)), [0, 1]
    for owner, part in enumerate(parts[1:], 2):
        tables += (columns := list(_columns(part)))
        owners += [owner] * len(columns)
    inputs, links = Inputs.of(tables[:-1]), []
    for at in range(2, len(tables)):
        full = [place < at for place in range(len(tables) - 1)]
        base = [own and owner in (0, owners[at]) for own, owner in zip(full, owners, strict=False)]
        links.append(_piloted(tables[at], (full, base), inputs, fold, run))
    return inputs, links


def _columns(table: Table) -> Iterator[Table]:
    """The labels and then the numbers, one by one. A label of very many classes comes as several digits."""
    for column in table.labels[0].T[canonical_order(table.labels[0].T)]:
        codes = column.unique(return_inverse=True)[1]
        while True:
            yield Table.of((codes % _MOST_CLASSES)[None, :, None])
            if not (codes := codes // _MOST_CLASSES).any():
                break
    for at in canonical_order(table.as_recorded[0].T).tolist():
        one = table.map_numbers(lambda numbers, at=at: numbers[..., at : at + 1])  # type: ignore[misc]
        yield one._replace(
            labels=table.labels[..., :0], period=table.period[at : at + 1] * any(table.period[at : at + 1])
        )


def _with_regression(given: Table, source: Table, fold: Tensor, seed: int) -> tuple[Table, Table]:
    """The condition with its prediction of a narrow ``source``, and the source with what that leaves.

    The source then cannot stand in for a function of the condition that the base law has not learned.
    """
    if not (given.width or given.discrete) or not 0 < source.width <= _MOST_REGRESSED:
        return given, source
    targets = standardised(source.as_recorded[0].T.double())
    allowed = torch.ones_like(targets[:, :1], dtype=torch.bool)
    fitted = held_out(
        fit_additive(Task(Inputs.of([given]), targets, 0, allowed, fold, 1.0, seed)).location[:, 0], fold
    )
    return joined([given, Table.of(fitted.T[None])]), joined([source, Table.of((targets - fitted).T[None])])


def _piloted(
    column: Table, allowed: tuple[list[bool], list[bool]], inputs: Inputs, fold: Tensor, run: Run
) -> Link:
    """A short additive fit decides whether a number is taken as it is, or as the normal scores of its ranks."""
    if column.discrete:
        targets, classes = column.labels[0].T, int(column.labels.max()) + 1
    else:
        scores = ranks(column.numbers, run.seed, score_table(len(fold), fold.device))
        targets, classes = standardised(torch.cat([scores[0].T, column.numbers[0].T.double()])), 0
    masks = constant(allowed * len(targets), fold, torch.bool)
    task = Task(inputs, targets.repeat_interleave(2, 0), classes, masks, fold, 1.0, run.seed)
    fit = fit_additive(task, _PILOT_TERMS)
    if classes:
        errors = fits = held_out(fit.scores(task).log_score, fold)
        marginal = held_out(next(empty(task)).log_score, fold).mean(1)
    else:
        errors = task.targets - held_out(fit.location[:, 0], fold)
        fits, marginal = log_spacing_density(errors), log_spacing_density(task.targets).mean(1)
        marginal[:2] = -1.4189385332046727  # ranks are more even than any sample
    gains = (fits.mean(1) - marginal).view(-1, 2)
    raw = int(not classes and gains[1, 0] > gains[0, 0].clamp(min=0) + _RAW_MARGIN)
    inflation = float(variance_inflation(errors[2 * raw], run.window))
    return Link(
        targets[raw],
        classes,
        allowed,
        float(marginal[2 * raw]),
        float(gains[raw, 0] - gains[raw, 1]),
        inflation,
    )
