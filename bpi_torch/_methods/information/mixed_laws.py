"""Divergences between laws with atoms, by the chain rule.

A stratum is one combination of atoms. The log ratio at a row is that of its stratum's probabilities, plus
that of the densities of its other columns within the stratum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._options import Run
from ..._samples.periods import of_columns
from ..._samples.sample import Sample
from ..._samples.table import cells
from ..common.outcome import Outcome
from ..common.variance import row_variance, variance_inflation
from .copula import Copula
from .divergence import power_mean

_LEAST_ROWS = 30  # of each sample in a stratum, to compare densities; smaller strata are pooled
_MOST_SEARCHED = 32  # strata; a budget of time
_BLURRED = 0.5  # the share of the pool's divergence that the steps between its strata may hide

Estimator = Callable[[Tensor, Tensor, Run], Outcome]


def mixed_divergence(method: Any, within: Estimator, p: Sample, q: Sample, order: float, run: Run) -> Outcome:
    """The divergence of order ``1 + order`` between samples with common ``atoms``.

    ``within`` is ``method``'s divergence between densities.
    """
    points, n = torch.cat([p.points, q.points], 1), p.points.shape[1]
    codes = torch.zeros_like(points, dtype=torch.int64)
    for column, own in p.atoms.items():
        codes[..., column] = torch.cat([own, q.atoms[column]], 1).to(codes.device)
    found = [_one_problem(method, within, *each, n, order, run) for each in zip(points, codes, strict=True)]
    value, variance, bias_error, terms = (
        torch.cat([getattr(each, name) for each in found])
        for name in ("value", "variance", "bias_error", "terms")
    )
    return Outcome(found[0].method, value, variance, bias_error, terms)


def _strata(codes: Tensor, n: int, least: int) -> tuple[Tensor, Tensor]:
    """The stratum ``(T,)`` of each row, and which columns ``(S, d)`` vary in each. The last is the pool."""
    stratum = cells(codes[None])[0][0].unique(return_inverse=True)[1]
    count = int(stratum.max()) + 1
    free = codes.new_zeros(count, codes.shape[1], dtype=torch.bool).index_put_((stratum,), codes == 0)
    sizes = torch.minimum(*(torch.bincount(side, minlength=count) for side in (stratum[:n], stratum[n:])))
    searched = sizes * free.any(1)
    apart = ~free.any(1) | (
        (searched >= least) & (searched.argsort(descending=True, stable=True).argsort() < _MOST_SEARCHED)
    )
    place = torch.where(apart, apart.cumsum(0) - 1, apart.sum())
    pooled = free[~apart].any(0) | (codes[~apart[stratum]].diff(dim=0) != 0).any(0)
    return place[stratum], torch.cat([free[apart], pooled[None]])


def _one_problem(
    method: Any, within: Estimator, points: Tensor, codes: Tensor, n: int, order: float, run: Run
) -> Outcome:
    least = max(_LEAST_ROWS, 4 * (method.k or 0))
    stratum, free = _strata(codes, n, least)
    m = len(stratum) - n
    of_p, of_q = (torch.bincount(side, minlength=len(free)).double() for side in (stratum[:n], stratum[n:]))
    # Digammas make the logarithms of counts unbiased. A row of p is itself one of those in its stratum.
    totals = of_p.new_tensor([n, m + 1]).digamma()
    log_ratio = of_p.clamp(min=1).digamma() - (of_q + 1).digamma() - totals[0] + totals[1]
    variance, bias_error, scatter = torch.zeros_like(of_p), torch.zeros_like(of_p), of_p.new_zeros(n)
    for at in (free.any(1) & (of_p > 0)).nonzero().flatten().tolist():
        inside, rows = stratum == at, int(min(of_p[at], of_q[at]))
        if rows < least // 3:
            bias_error[at] = 1  # nothing is known of the densities there
            continue
        p, q = (points[side][inside[side]][None, :, free[at]] for side in (slice(n), slice(n, None)))
        own = replace(
            run.periodic(of_columns(run.search.period, free[at].nonzero().flatten().tolist())),
            window=run.window.at(inside[:n].nonzero().flatten()),
            q_window=run.q_window.at(inside[n:].nonzero().flatten()),
        )
        outcome = within(p, q, own)
        method, log_ratio[at] = outcome.method, log_ratio[at] + outcome.value[0]
        variance[at], bias_error[at] = outcome.variance[0], outcome.bias_or_zero[0]
        if isinstance(method, Copula) and (codes[inside].diff(dim=0) != 0).any():
            bias_error[at] = bias_error[at].hypot(_BLURRED * outcome.value[0])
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
        (weights @ bias_error)[None],
        terms + scatter * (weights * n / of_p.clamp(min=1))[stratum[:n]],
    )
