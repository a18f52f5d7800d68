"""The default divergence: the learners tell the samples apart, and neighbours compare their verdicts.

The true log odds that a row came from p hold all that differs between the two laws. So the divergence between
the samples' held-out log odds is a lower bound, in one dimension, and it is exact if the odds are.
It starts from the odds themselves, and neighbours correct that as far as they see beyond their noise.

The gap, over the mean of ``p (1 - p)``, then corrects that figure as it does a chain's. Numbers without ties
also get one density for each sample as a learner.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..._devices import send
from ..._learners.choice import learners_of
from ..._learners.density.classes import class_densities
from ..._learners.folds import bounded_rows, folds
from ..._learners.inputs import Inputs
from ..._learners.protocol import Task
from ..._learners.stack import fit_laws
from ..._options import Run
from ..._samples.seeds import generator
from ..._samples.table import Table
from ..common.allowances import LEAST_ROWS, warn_of_few_rows, with_few_rows, with_many_columns
from ..common.batches import ramp, with_weight
from ..common.bounds import between, moved
from ..common.budget import of_rows, searched_rows
from ..common.constants import ChainConstants
from ..common.outcome import Outcome
from .binormal import binormal_scores
from .conclusion import Signs, allowances, gap, learners_in, note_learners, optimism
from .copula import Copula
from .divergence import copula_divergence
from .frame import pooled_scores, without_outliers
from .learned import inflation_of, may_have_density, most_rows
from .method import refuse_gradients
from .mixed_laws import mixed_divergence
from .need import NormalLaw, as_needed, sparsity
from .tables import real_share

_JITTER = 0.02  # of the log odds; it breaks their ties, and hides a divergence of its square
_SURE = 1e-12
_NEWTON_STEPS = 8


def default_divergence(method: Copula, p: Table, q: Table, order: float, run: Run) -> Outcome:
    """The divergence of order ``1 + order`` between two samples, whose labels have common codes."""
    of_p, of_q = (searched_rows(method, [each.numbers], run) for each in (p, q))
    if of_p is not None:
        p, run = p.at(of_p), replace(run, window=run.window.at(of_p))
    if of_q is not None:
        q, run = q.at(of_q), replace(run, q_window=run.q_window.at(of_q))
    rows = min(p.numbers.shape[1], q.numbers.shape[1])
    learns = run.learns and rows >= LEAST_ROWS
    within = partial(_between_densities, method, order, not learns)
    if learns:
        need = _need(p, q, run).cpu()
        counted = mixed_divergence(method, within, p, q, order, run) if bool((need < 1).any()) else None
        outcome = as_needed(
            need,
            counted,
            lambda at: _learned(method, p.problem(at), q.problem(at), order, run),
            p.numbers.device,
        )
    else:
        outcome = mixed_divergence(method, within, p, q, order, run)
    warn_of_few_rows(rows, run)
    return of_rows(with_few_rows(replace(outcome, bounds=between(0, math.inf, outcome.value)), rows), of_p)


@torch.no_grad()
def _need(p: Table, q: Table, run: Run) -> Tensor:
    """``(B,)``, as for information. Two fitted normal laws also need as many rows as they have parameters."""
    refuse_gradients(Copula(), [p, q])
    if run.learner != "auto" or p.columns - len(p.atoms) < 2:
        return p.numbers.new_full((len(p.numbers),), float(run.learner != "auto"))
    need = sparsity(p).maximum(sparsity(q))
    crowding = math.log2(max(p.width, 1) ** 2 / min(p.numbers.shape[1], q.numbers.shape[1])) + 1
    if p.discrete or crowding >= 1 or not need.any():
        return need
    scores = zip(binormal_scores(p.numbers, q.numbers), (run.window, run.q_window), strict=True)
    misfit = torch.stack([NormalLaw(own).misfit(window) for own, window in scores]).amax(0)
    return need * ramp(misfit.clamp(min=crowding))


def _between_densities(method: Copula, order: float, blind: bool, p: Tensor, q: Tensor, run: Run) -> Outcome:
    """For samples ``(B, n, d)`` and ``(B, m, d)``, whose circles count as lines."""
    outcome = copula_divergence(method, p, q, order, run.periodic(()))
    return with_many_columns(outcome, min(p.shape[1], q.shape[1]), p.shape[2], run) if blind else outcome


def _learned(method: Copula, p: Table, q: Table, order: float, run: Run) -> Outcome:
    """For one problem."""
    device, size = p.numbers.device, p.numbers.shape[1]
    kept = [
        bounded_rows(each.numbers.shape[1], run.seed, device, most_rows(p.columns) // 2) for each in (p, q)
    ]
    p, q = p.at(kept[0]), q.at(kept[1])
    run = replace(run.periodic(()), window=run.window.at(kept[0]), q_window=run.q_window.at(kept[1]))
    sides = list(zip((p, q), (run.window, run.q_window), strict=True))
    fold = torch.cat([folds(each.numbers.shape[1], window, run.seed, device) for each, window in sides])
    inflation = max(inflation_of(*side) for side in sides)
    numbers, labels, recorded = (
        torch.cat(pair, 1)
        for pair in zip(*((each.numbers, each.labels, each.as_recorded) for each in (p, q)), strict=True)
    )
    pooled = Table(numbers, labels, p.period, recorded)
    n, total = len(kept[0]), len(fold)
    second = torch.arange(total, device=device) >= n
    task = Task(Inputs.of([pooled]), second[None].long(), 2, second[None, -1:], fold, inflation, run.seed)
    learners = learners_of(run.learner)
    if may_have_density(p, 1, run):
        numbers = without_outliers(pooled.numbers, torch.cat(pooled_scores(p.numbers, q.numbers), 1))[0]
        learners.append(
            partial(class_densities, numbers, (n, total - n), (run, replace(run, window=run.q_window)))
        )
    [law], [base] = fit_laws(task, learners), fit_laws(task, [])

    own = law.held_out.clamp(math.log(_SURE), -_SURE)
    odds = (own - (-own.expm1()).log()) * (1 - 2 * second)
    jitter = torch.randn(total, generator=generator(run.seed, "odds"), dtype=torch.float64, device="cpu")
    odds = (odds + _JITTER * send(jitter, device))[None, :, None]
    outcome = copula_divergence(method, odds[:, :n], odds[:, n:], order, run, edges=False)
    start, variance = _calibrated(odds.flatten(), n, order)
    shown = real_share((outcome.value - start).abs(), outcome.variance + outcome.bias_or_zero.square(), total)
    variance = (inflation * variance).lerp(outcome.variance, shown)
    outcome = replace(moved(outcome, start.lerp(outcome.value, shown)), variance=variance)

    # An error of variance v in the log odds costs the score v p (1 - p) / 2, and the divergence v alpha / 2.
    scale = (1 + order) / (own.exp() * -own.expm1()).mean().clamp(min=1 / total)
    excess, zero = (gap(law) - gap(base))[None] * scale, torch.zeros_like(outcome.value)
    chance = zero + inflation * (1 + order) * (1 / n + 1 / (total - n))
    signs = Signs(outcome.value, excess, zero, zero, law.lead[None], chance, zero + p.columns)
    below, above = allowances(signs, ChainConstants())
    note_learners(learners_in([law]), outcome, run)
    outcome = with_weight(outcome if n == size else replace(outcome, terms=None), outcome, 1.0)
    return replace(
        moved(outcome, outcome.value + optimism(signs) * isinstance(run.learner, str)),
        variance=outcome.variance + excess.abs() * chance,
        bias_error=outcome.bias_or_zero.hypot(above),
        low_bias_error=outcome.low_bias.hypot(below),
    )


def _calibrated(odds: Tensor, n: int, order: float) -> tuple[Tensor, Tensor]:
    """The divergence and its variance if the true log odds are linear in these, whose first ``n`` are p's.

    All rows then stand for p, each by its chance of being from p (Qin 1998). The prior is no change.
    """
    design = torch.stack([torch.ones_like(odds), odds])
    first = torch.arange(len(odds), device=odds.device) < n
    change, prior = odds.new_zeros(2), torch.eye(2, dtype=odds.dtype, device=odds.device)
    for _ in range(_NEWTON_STEPS):
        chance = (odds + change @ design).sigmoid()
        curvature = design * (chance * (1 - chance)) @ design.T + prior
        step = torch.linalg.solve_ex(curvature, design @ (first.double() - chance) - change).result
        change = change + step / step.norm().clamp(min=1)
    odds = odds + change @ design
    log_ratio, of_p = odds - math.log(n / (len(odds) - n)), logsigmoid(odds).softmax(0)
    level = (of_p.log() + order * log_ratio).logsumexp(0)
    value = level / order if order else of_p @ log_ratio
    # The influences of a row of p, and of a row of q.
    power, of_q = (order * log_ratio - level).exp(), logsigmoid(-odds).softmax(0)
    own = (1 + order) * (power - 1) / order if order else log_ratio - value
    foreign = (power * of_p / of_q.clamp(min=1e-300)).clamp(max=len(odds) - n) - 1
    return value, of_p @ own.square() / n + of_q @ foreign.square() / (len(odds) - n)
