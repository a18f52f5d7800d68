"""Divergences between laws with atoms and categories, by the chain rule.

A stratum is one combination of these. The log ratio at a row is that of its stratum's probabilities, plus
that of the densities of its other columns within the stratum.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._density.variance import row_variance, variance_inflation
from ..._errors import ReliabilityWarning
from ..._options import Run
from ..._samples.categories import unseen
from ..._samples.columns import LEAST_ATOM, ROWS_PER_STRATUM, perplexity
from ..._samples.periods import of_columns
from ..._samples.seeds import generator
from ..._samples.table import Table, numbered
from ..common.batches import stacked
from ..common.outcome import Outcome
from .copula import Copula
from .divergence import power_mean

_LEAST_ROWS = 30  # of each sample in a stratum, to compare densities; smaller strata are pooled
_MOST_SEARCHED = 32  # strata; a budget of time
_BLURRED = 0.5  # the share of the pool's divergence that the steps between its strata may hide
_MOST_RARE = 0.2  # share of the rows

Estimator = Callable[[Tensor, Tensor, Run], Outcome]


def mixed_divergence(method: Any, within: Estimator, p: Table, q: Table, order: float, run: Run) -> Outcome:
    """The divergence of order ``1 + order`` between samples whose labels have common codes.

    ``within`` is ``method``'s divergence between densities.
    """
    if not p.discrete:
        return within(p.numbers, q.numbers, run)
    points, codes = _as_atoms(p, q, run.seed)
    n, count = p.numbers.shape[1], points.shape[2] - p.width
    run = run.periodic(p.period and p.period + (0.0,) * count)
    problems = zip(points, codes, strict=True)
    return stacked([_one_problem(method, within, *each, n, count, order, run) for each in problems])


def _as_atoms(p: Table, q: Table, seed: int) -> tuple[Tensor, Tensor]:
    """The points ``(B, n + m, d)`` of both samples, and the codes of their atoms, with 0 for none.

    Categories follow the numbers, as columns in which every row is at an atom that is spread over its cell.
    """
    numbers, labels = torch.cat([p.numbers, q.numbers], 1), torch.cat([p.labels, q.labels], 1)
    codes, categories = torch.zeros_like(numbers, dtype=torch.int64), labels[..., len(p.atoms) :]
    for at, column in enumerate(p.atoms):
        codes[..., column] = labels[..., at]
    stream = generator(seed, "categories")
    draws = torch.rand(categories.shape[1:], generator=stream, dtype=torch.float64, device="cpu")
    return torch.cat([numbers, categories + draws.to(labels.device)], 2), torch.cat(
        [codes, categories + 1], 2
    )


def _strata(codes: Tensor, n: int, least: int, categories: int, lacking: Tensor) -> tuple[Tensor, Tensor]:
    """The stratum ``(T,)`` of each row, and which columns ``(S, d)`` vary in each. The last is the pool."""
    stratum = numbered(codes)
    count = int(stratum.max()) + 1
    free = codes.new_zeros(count, codes.shape[1], dtype=torch.bool).index_put_((stratum,), codes == 0)
    sizes = torch.minimum(*(torch.bincount(side, minlength=count) for side in (stratum[:n], stratum[n:])))
    searched = sizes * free.any(1)
    apart = (searched >= least) & (searched.argsort(descending=True, stable=True).argsort() < _MOST_SEARCHED)
    # Where combinations of categories are too many to count, their columns still show how the laws differ.
    sparse = categories > 1 and perplexity(stratum.bincount()) * ROWS_PER_STRATUM > min(n, len(codes) - n)
    apart |= ~free.any(1) & (sizes >= least * sparse)
    apart[stratum[lacking]] = True
    place = torch.where(apart, apart.cumsum(0) - 1, apart.sum())
    pooled = free[~apart].any(0) | (codes[~apart[stratum]].diff(dim=0) != 0).any(0)
    return place[stratum], torch.cat([free[apart], pooled[None]])


def _one_problem(
    method: Any, within: Estimator, points: Tensor, codes: Tensor, n: int, count: int, order: float, run: Run
) -> Outcome:
    """For rows ``(n + m, d)``, whose last ``count`` columns are categories."""
    lacking = torch.zeros_like(codes[:, 0], dtype=torch.bool)
    for column in codes[:, codes.shape[1] - count :].unbind(1):
        lacking |= unseen(column, n)
    # Rows of a category that q lacks have no densities to compare, and make one stratum.
    codes = torch.where(lacking[:, None], codes.amax(0) + 1, codes)
    least = max(_LEAST_ROWS, 4 * (method.k or 0))
    stratum, free = _strata(codes, n, least, count, lacking)
    m = len(stratum) - n
    of_p, of_q = (torch.bincount(side, minlength=len(free)).double() for side in (stratum[:n], stratum[n:]))
    # Digammas make the logarithms of counts unbiased. A row of p is itself one of those in its stratum.
    totals = of_p.new_tensor([n, m + 1]).digamma()
    log_ratio = of_p.clamp(min=1).digamma() - (of_q + 1).digamma() - totals[0] + totals[1]
    if count and order:  # the noise of small counts would raise the mean of their powers
        log_ratio -= order / 2 * (of_p.clamp(min=1).polygamma(1) + (of_q + 1).polygamma(1))
    if order < 0 and not lacking[:n].all():  # they add nothing to the overlap of the two laws
        log_ratio[stratum[lacking]] = math.inf
    variance, scatter = torch.zeros_like(of_p), of_p.new_zeros(n)
    biases = of_p.new_zeros(2, len(free))  # above and below
    if count:
        biases += _sparse_error(of_p, of_q, ~free.any(1), run)
    for at in (free.any(1) & (of_p > 0)).nonzero().flatten().tolist():
        inside, rows = stratum == at, int(min(of_p[at], of_q[at]))
        if rows < least // 3:
            biases[:, at] = 1  # nothing is known of the densities there
            continue
        p, q = (points[side][inside[side]][None, :, free[at]] for side in (slice(n), slice(n, None)))
        own = replace(
            run.periodic(of_columns(run.search.period, free[at].nonzero().flatten().tolist())),
            window=run.window.at(inside[:n].nonzero().flatten()),
            q_window=run.q_window.at(inside[n:].nonzero().flatten()),
        )
        outcome = within(p, q, own)
        method, log_ratio[at] = outcome.method, log_ratio[at] + outcome.value[0]
        variance[at], biases[:, at] = outcome.variance[0], torch.cat([outcome.bias_or_zero, outcome.low_bias])
        if isinstance(method, Copula) and (codes[inside].diff(dim=0) != 0).any():
            biases[:, at] = biases[:, at].hypot(_BLURRED * outcome.value[0])
        if outcome.terms is not None and outcome.terms.shape[1] == p.shape[1]:
            scatter[inside[:n]] = outcome.terms[0] - outcome.value

    value, terms = power_mean(log_ratio[stratum[:n]][None], order)
    weights = (of_p.log() + order * log_ratio.detach()).softmax(0)
    inflation = variance_inflation(terms, run.window)
    from_p = (1 + order) ** 2 * row_variance(terms, run.window) / n
    from_q = inflation * ((weights.square() / of_q.clamp(min=1)).sum() - 1 / m).clamp(min=0)
    # Between equal laws both vanish, and the counts' part is chi-square.
    chance = ((of_p > 0).sum() - 1) / 2 * ((1 + order) * inflation * (1 / n + 1 / m)) ** 2
    return Outcome(
        method,
        value,
        from_p + from_q + chance + weights.square() @ variance,
        (weights @ biases[0])[None],
        terms + scatter * (weights * n / of_p.clamp(min=1))[stratum[:n]],
        low_bias_error=(weights @ biases[1])[None],
    )


def _sparse_error(of_p: Tensor, of_q: Tensor, counted: Tensor, run: Run) -> Tensor:
    """``(S,)`` the bias error of the ``counted`` strata in which a row of p has no fellow in p, or none in q.

    There a count says only that the probability is below one row's, which differs between unequal samples.
    """
    rare = counted & ((of_p == 1) | ((of_q == 0) & (of_p < LEAST_ATOM)))
    n, m = of_p.sum(), of_q.sum()
    if (of_p * rare).sum() > _MOST_RARE * n:
        run.warn(
            ReliabilityWarning(
                "Many rows of p are of categories too rare to compare, and the estimate may be far from the "
                "truth. Merge rare categories, or add rows."
            )
        )
    return rare * (1 + (n / m).log().abs()) / 2
