"""Shared information of one problem from the learners: a chain of laws, a joint density, or projections."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch

from ..._density.variance import variance_inflation
from ..._learners.density.entropies import conditional_score
from ..._learners.folds import folds
from ..._learners.projections import project
from ..._options import Run
from ..._samples.table import Table, joined
from ..common.batches import mixed
from ..common.bounds import moved
from ..common.constants import ChainConstants, DensityConstants
from ..common.outcome import Outcome
from .chain import MOST_LINKS, Chain, fit_chain, links_of
from .conclusion import concluded, fit_of, learners_in, note_learners
from .joint import Joint, fit_joint, joint_information
from .residuals import Neighbours, log_spacing_density

# Budgets of time.
MOST_LEARNED = 2**15  # rows
MOST_CHAINED = 16  # links between two variables; wider ones are projected
_MOST_JOINT = 64  # columns

_NOTED_WEIGHT = 0.05

Estimator = Callable[[Sequence[Table], Table, Run], Outcome]


def learned_information(
    parts: Sequence[Table], given: Table, neighbours: Neighbours, default: Estimator, run: Run
) -> Outcome:
    """``neighbours`` estimates the information of normal scores, and ``default`` that of any variables."""
    parts = sorted(parts, key=links_of, reverse=True)
    links, whole = sum(map(links_of, parts[1:])), joined([*parts, given])
    # A density is worth its time for several targets, or where no ties rule it out.
    tried = run.learner == "auto" and whole.width <= _MOST_JOINT and (links > 1 or whole.recorded is None)
    joint = fit_joint([*parts, given], run) if tried else None
    density = joint and joint_information(joint, run, DensityConstants())
    if len(parts) == 2 and links > MOST_CHAINED:
        found, words = _from_projections(*parts, given, default, run)
        weight = float(bool(density and _proven(density) > _proven(found)))
    elif joint and links > MOST_LINKS:
        found, words, weight = density, "", 1.0
    else:
        chain = fit_chain(parts, given, neighbours, run)
        found, words = (
            concluded(chain.links, run, ChainConstants()),
            learners_in([each.full for each in chain.links]),
        )
        weight = _weight_of(joint, chain) if joint else 0.0
    assert found is not None
    used = [words] * (weight < 1 - _NOTED_WEIGHT)
    if joint and density and weight > _NOTED_WEIGHT:
        used, found = [*used, str(joint.model)], mixed(found, density, weight)
    note_learners(used, run)
    return found


def _proven(outcome: Outcome) -> float:
    """What the information is at least, up to sampling error."""
    return float(outcome.value - 2 * outcome.low_bias)


def _weight_of(joint: Joint, chain: Chain) -> float:
    """The share of the density, by how much better than the chain it predicts the chain's targets."""
    every = range(len(joint.variables))
    whole, inputs = joint.space(1, every), joint.space(-1, [chain.source, every[-1]])
    targets = joint.space(1, [at for at in every[:-1] if at != chain.source]).columns
    marginal = log_spacing_density(joint.numbers.T[targets]).mean(1).sum()
    marginal += sum(each.link.marginal for each in chain.links if each.link.classes)
    lead = (
        conditional_score(joint.model, whole, inputs, joint.numbers, targets) - marginal - fit_of(chain.links)
    )
    return float((lead * 2 * len(joint.numbers) ** 0.5).sigmoid().nan_to_num())


def _from_projections(
    first: Table, second: Table, given: Table, default: Estimator, run: Run
) -> tuple[Outcome, str]:
    """The information of the projections is a lower bound. What fitting them has lost is added to it."""
    rows, c = given.numbers.shape[1], ChainConstants()
    fold = folds(rows, run.window, run.seed, given.numbers.device)
    inflation = min(
        float(
            variance_inflation(joined([each, given]).merged().as_recorded[0].T, run.window)
            .mean()
            .nan_to_num(1)
        )
        for each in (first, second)
    )
    found = project(first, second, given, fold, inflation, run.seed)
    if pairs := found.sides.shape[1]:
        outcome = default([Table.of(side.T[None]) for side in found.sides], given, run)
    else:
        zero = given.numbers.new_zeros(1, dtype=torch.float64)
        outcome = Outcome(None, zero, zero + inflation / rows**2, terms=zero[:, None].expand(-1, rows))
    lost = min((found.seen - found.held_out) / 2, found.held_out)
    unseen = c.unseen_pair * inflation * math.log(links_of(first) * links_of(second)) / rows
    print("PROJ", found.name, pairs, round(found.held_out, 3), round(found.seen, 3), float(outcome.value))
    outcome = replace(
        moved(outcome, outcome.value + lost),
        bias_error=outcome.bias_or_zero.hypot(
            c.projection_loss * outcome.value + c.gap_above * 2 * lost + unseen
        ),
        low_bias_error=outcome.low_bias.hypot(torch.full_like(outcome.value, c.gap_below * lost)),
        diagnostics={**outcome.diagnostics, "projection": outcome.value},
        in_nats=(*outcome.in_nats, "projection"),
    )
    return outcome, f"{pairs} pair{'s' * (pairs > 1)} of {found.name} projections" * bool(pairs)
