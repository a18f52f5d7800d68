"""Shared information of one problem from the learners: a chain of laws, a joint density, or projections.

Up to 64 numbers, with several targets or without ties, also get one density of all columns. Its share is the
logistic function of its lead over the chain in predicting the targets, plus the log of the ratio of their
squared errors. It stands in for the chain beyond six target columns, where a chain would do without networks,
and where it is far ahead of the pilots.

Beyond six columns a side, pairs of projections are sought too, and those that are functions of earlier ones
are dropped. The rest go through the whole default, and half their own gap is added. If the rows' similarities
in the two variables show far more links than were found, the result is a lower bound.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..._density.variance import variance_inflation
from ..._learners.density.entropies import conditional_score
from ..._learners.folds import folds
from ..._learners.projections import project
from ..._options import Run
from ..._progress import stage
from ..._samples.table import Table, joined
from ..._samples.window import Window
from ..common.allowances import with_many_columns
from ..common.batches import mixed, ramp
from ..common.bounds import moved
from ..common.constants import ChainConstants
from ..common.outcome import Outcome
from .chain import MOST_LINKS, Plan, fit_chain, links_of, plan_chain
from .conclusion import (
    NOTED_WEIGHT,
    UNSETTLED,
    Signs,
    allowances,
    concluded,
    fit_of,
    learners_in,
    note_learners,
    optimism,
    signs_of,
)
from .frame import normal_scores
from .joint import Joint, fit_joint, joint_information
from .residuals import Estimator, log_spacing_density

# Budgets of time.
_MOST_ROWS, _LEAST_ROWS, _MOST_VALUES = 2**15, 2**12, 2**24
_MOST_CHAINED = 16  # links between two variables; wider ones are only projected
_MOST_JOINT = 64  # columns

_DECISIVE = 9.0  # log odds


def most_rows(columns: int) -> int:
    """How many rows of a table the learners see."""
    return min(max(_MOST_VALUES // columns, _LEAST_ROWS), _MOST_ROWS)


def learned_information(
    parts: Sequence[Table], given: Table, neighbours: Estimator, default: Estimator | None, run: Run
) -> Outcome:
    """``neighbours`` estimates the information of normal scores, and ``default`` that of projections.

    Without ``default`` the variables are projections already.
    """
    ranked = sorted(((links_of(part), part) for part in parts), key=lambda each: -each[0])
    parts, links = [part for _, part in ranked], sum(cost for cost, _ in ranked[1:])
    either, whole = len(parts) == 2 and ranked[0][0] == links, joined([*parts, given])
    project_too = default is not None and len(parts) == 2 and links > MOST_LINKS
    joint, found, used = None, None, []
    if may_have_density(whole, links, run):
        with stage(0.4):
            joint = fit_joint([*parts, given], run)
    if joint and links > MOST_LINKS:
        with stage(0.15):
            found, used = _above_chance(joint_information(joint, run)), [str(joint.model)]
    elif links <= _MOST_CHAINED or not project_too:
        with stage(0.5 if project_too else 1):
            plan = plan_chain(parts, given, run, either=either, rivalled=joint is not None)
            found, used = _from_chain(plan, parts[plan.source].columns, joint, neighbours, run)
    if default and project_too:
        projected = _from_projections(parts[0], parts[1], given, found, neighbours, default, run)
        found, used = projected or (found, used)
    assert found is not None
    note_learners(used, found, run)
    return found


def _from_chain(
    plan: Plan, rivals: int, joint: Joint | None, neighbours: Estimator, run: Run
) -> tuple[Outcome, list[str]]:
    """The chain's estimate, moved towards the density's as far as that predicts better, and words for it."""
    density = None
    if joint:
        score = _density_score(joint, plan.source)
        scale = 2 * len(plan.fold) ** 0.5  # log odds for each nat of a lead
        # A density that is well ahead of the pilots, and misses less than its noise, leaves nothing to learn.
        if (score - plan.fit) * scale > _DECISIVE:
            density = _above_chance(joint_information(joint, run))
            if density.bias_or_zero < density.variance.sqrt() / 2:
                return density, [str(joint.model)]
    links = fit_chain(plan, neighbours, run)
    found = concluded(*signs_of(links, rivals), run)
    used = learners_in([each.full for each in links])
    if not joint or (odds := (score - fit_of(links)) * scale) < -_DECISIVE / 2:
        return found, used
    density = density or _above_chance(joint_information(joint, run))
    weight = float((odds + _squared_error(found).log() - _squared_error(density).log()).sigmoid())
    used = used * (weight < 1 - NOTED_WEIGHT) + [str(joint.model)] * (weight > NOTED_WEIGHT)
    both = mixed(found, density, weight)
    # What the chain has proven holds for both, and so does its doubt, unless the density has settled that.
    below = both.low_bias.minimum((both.value - found.value).clamp(min=0) / 2 + found.low_bias)
    doubt = found.at_least if density.bias_or_zero > UNSETTLED else both.at_least
    return replace(both, low_bias_error=below, at_least=doubt), used


def _squared_error(outcome: Outcome) -> Tensor:
    return outcome.variance + outcome.bias_or_zero.square()


def may_have_density(whole: Table, links: int, run: Run) -> bool:
    """Whether a joint density is worth its time: for several targets, or where no ties speak against it."""
    return run.learner == "auto" and 0 < whole.width <= _MOST_JOINT and (links > 1 or whole.recorded is None)


def _above_chance(outcome: Outcome) -> Outcome:
    """A density's information, faded to 0 where it is within its noise: it has no test for a link."""
    real = ramp(outcome.value / (2 * outcome.variance.sqrt()) - 1)
    above = outcome.bias_or_zero.hypot((1 - real) * outcome.value.clamp(min=0) / 2)
    return replace(moved(outcome, real * outcome.value), bias_error=above, low_bias_error=outcome.low_bias)


def _proven(outcome: Outcome) -> float:
    """What the information is at least."""
    return float(outcome.value - 2 * (outcome.variance + outcome.low_bias.square()).sqrt())


def _density_score(joint: Joint, source: int) -> Tensor:
    """How well the density predicts the chain's targets in both laws, on the scale of the chain's fit."""
    given = len(joint.variables) - 1
    targets = [at for at in range(given) if at != source]

    def score(some: list[int], inputs: list[int]) -> Tensor:
        columns, spaces = (
            joint.space(1, some).columns,
            (joint.space(1, [*some, *inputs]), joint.space(1, inputs)),
        )
        marginal = log_spacing_density(joint.numbers.T[columns]).mean(1).sum()
        return conditional_score(joint.model, *spaces, joint.numbers, columns) - marginal

    of_density = score(targets, [source, given]) + sum(score([at], [given]) for at in targets)
    return of_density.nan_to_num(-math.inf)


def _from_projections(
    first: Table,
    second: Table,
    given: Table,
    rival: Outcome | None,
    neighbours: Estimator,
    default: Estimator,
    run: Run,
) -> tuple[Outcome, list[str]] | None:
    """The information of the projections, plus what fitting them has lost, and words for them.

    None if there is a ``rival`` estimate, unless the neighbours alone see more than that in the projections.
    """
    rows, zero = given.numbers.shape[1], given.numbers.new_zeros(1, dtype=torch.float64)
    fold = folds(rows, run.window, run.seed, zero.device)
    inflation = min(inflation_of(each, run.window) for each in (first, second))
    with stage(0.7):
        found = project(first, second, given, fold, inflation, run.seed)
    sides, pairs = [Table.of(side.T[None]) for side in found.sides], found.sides.shape[1]
    if rival is not None:
        *scores, condition = normal_scores([*sides, given], run.seed)
        with stage(0.5, 9 * rows):
            if not pairs or _proven(neighbours(scores, condition, run)) <= float(rival.value):
                return None
    if pairs:
        outcome = default(sides, given, run)
    else:
        outcome = Outcome(None, zero, zero + inflation / rows**2, terms=zero[:, None].expand(-1, rows))
    rivals = zero + first.columns * second.columns
    signs = Signs(outcome.value, zero + found.optimism, zero, zero, zero, zero + inflation / rows, rivals)
    (below, above), lost = allowances(signs, ChainConstants()), optimism(signs)
    outcome = replace(
        moved(outcome, outcome.value + lost),
        bias_error=outcome.bias_or_zero.hypot(above),
        low_bias_error=outcome.low_bias.hypot(below.maximum(lost)),
        diagnostics={**outcome.diagnostics, "projection": outcome.value},
        in_nats=(*outcome.in_nats, "projection"),
    )
    if not found.complete:
        widened = with_many_columns(outcome, rows, first.columns + second.columns, run)
        outcome = replace(outcome, bias_error=widened.bias_error, at_least=zero == 0)
    return outcome, [f"{pairs} pair{'s' * (pairs > 1)} of {found.name} projections"] * bool(pairs)


def inflation_of(table: Table, window: Window) -> float:
    """How many rows of one problem are worth an independent one, in a typical column."""
    return float(
        variance_inflation(torch.cat([table.numbers[0].double(), table.labels[0]], 1).T, window).mean()
    )
