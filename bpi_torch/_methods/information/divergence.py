"""Divergences between two samples, from estimates of the density ratio ``p / q`` at the rows of ``p``.

``order`` is Renyi's alpha less 1, so 0 stands for the Kullback-Leibler divergence.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._density.volumes import log_ball_volume, log_typical_mass, trigamma
from ..._devices import in_batches
from ..._errors import DataWarning, InputError, ReliabilityWarning
from ..._options import Run
from ..._samples.table import Table
from ..._samples.window import Window
from ..._search.protocol import Norm
from ..common.constants import DivergenceConstants
from ..common.outcome import Outcome
from ..common.variance import radius_noise, row_variance, variance_inflation
from ..entropy.leave_one_out import LeaveOneOut, others
from .binormal import binormal_scores
from .copula import Copula
from .curve import Curve, Terms, overfit_share, split_variance, typical_radii
from .frame import can_whiten, covariance_of, normal_cube_mass, symmetric_whitener
from .method import refuse_gradients
from .neighbours import default_k, octaves, outcome_of
from .normal_fit import kurtosis_misfit

_MOST_UNEQUAL = 8  # the larger sample searches at most this many times more neighbours
_LEAST_NEARBY = 10
_MOST_BLIND = 0.2
_FLOOR = 1e-6
_SIGNIFICANT = 3.0  # standard errors
_BOX_KURTOSIS = 1.2  # by how much that of a uniform column falls short of a normal one's


class _Mean(NamedTuple):
    """``log(mean(ratio ** order)) / order`` over the last axis, and terms that have it as their mean."""

    value: Tensor
    terms: Tensor


def power_mean(log_ratio: Tensor, order: float) -> _Mean:
    if not order:
        return _Mean(log_ratio.mean(-1), log_ratio)
    level = (order * log_ratio).logsumexp(-1, keepdim=True) - math.log(log_ratio.shape[-1])
    return _Mean(level[..., 0] / order, (level + torch.expm1(order * log_ratio - level)) / order)


def _reference_spread(log_ratio: Tensor, order: float, noise: float) -> Tensor:
    """``m`` times the variance from drawing ``q``: that of ``ratio ** alpha`` under q, over its squared mean.

    ``noise`` is the variance of the error in ``log_ratio`` ``(B, n)``, which would inflate the figure.
    """
    first, second = ((power * log_ratio.detach()).logsumexp(1) for power in (order, 2 * order + 1))
    excess = second - 2 * first + math.log(log_ratio.shape[1]) - noise * (order**2 + 2 * order + 0.5)
    return torch.expm1(excess.clamp(0, 50))


def _reach(q: Tensor, p: Tensor, ranks: Sequence[int], norm: Norm, run: Run) -> Tensor:
    """``(B, K, n)`` distances from ``p`` to its neighbours in ``q``. A row is never its own neighbour."""
    if ranks[-1] >= q.shape[1]:
        raise InputError(
            f"k={ranks[-1]} needs {ranks[-1] + 1} rows, and q has {q.shape[1]}. Lower k or add rows."
        )
    asked = sorted({1, *ranks, *(k + 1 for k in ranks)})
    found = run.search.over(q, norm).knn(p, asked)[0].mT
    shared = found[:, :1] == 0
    if shared.any():
        run.warn(
            DataWarning(
                f"{int(shared.sum())} rows of p are also rows of q. They were not counted as their own "
                "neighbours, but the interval assumes independent samples."
            )
        )
    places = torch.tensor([asked.index(k) for k in ranks], device=found.device)
    return torch.where(shared, found[:, places + 1], found[:, places])


def _log_density(radius: Tensor, d: int, k: int, rows: int, power: float) -> Tensor:
    """The log density whose ``-power``-th power is unbiased."""
    return log_typical_mass(k, rows, power) - log_ball_volume(radius.double(), d)


def distance_divergence(method: LeaveOneOut, p: Tensor, q: Tensor, order: float | None, run: Run) -> Outcome:
    """The ratio of two k-th neighbour densities. ``order=None`` asks for the cross-entropy."""
    (n, d), m, k, power = p.shape[1:], q.shape[1], method.k, order or 0.0
    if k <= abs(power):
        raise InputError(
            f"k={k} is too small for alpha={power + 1:g}. Pass k of at least {int(abs(power)) + 1}."
        )
    among = others(n, run.window, k)
    own = run.search.over(p).knn(None, [k], window=run.window)[0][..., 0]
    log_q = _log_density(_reach(q, p, [k], "euclidean", run)[:, 0], d, k, m, power)
    log_ratio = _log_density(own, d, k, among, -power) - log_q
    value, terms = power_mean(-log_q if order is None else log_ratio, power)
    spread = (row_variance(terms, run.window) - trigamma(k) * (1 if order is None else 2)).clamp(min=0)
    reference = _reference_spread(log_ratio, power, 2 * trigamma(k))
    variance = (spread * (1 + power) ** 2 + radius_noise(k)) / n + (reference + radius_noise(k)) / m
    return Outcome(method, value, variance, terms=terms)


def copula_divergence(method: Copula, p: Tensor, q: Tensor, order: float, run: Run) -> Outcome:
    """Correct the ratio of two normal laws, fitted to the samples' binormal scores, by neighbours.

    Each cube is measured by its mass under the normal law of its own sample, which leaves no bias if that law
    holds. The cubes of the two samples have like sizes if the samples are alike, so that their biases cancel
    then. What remains is extrapolated over k, as for mutual information.
    """
    refuse_gradients(method, [Table.of(p), Table.of(q)])
    k = max(method.k or default_k(min(p.shape[1], q.shape[1])), _least_rank(order))
    curve, terms, log_ratio = divergence_curve(p, q, order, k, run)
    constants = DivergenceConstants()
    outcome = outcome_of(replace(method, k=k), curve, terms, constants.of_curve())
    blind = _blind_share(log_ratio, q.shape[1], order, run) * outcome.value
    unseen = torch.hypot(blind, edge_error(curve, outcome.value, constants))
    return outcome.map_bias(unseen.hypot)


def edge_error(curve: Curve, value: Tensor, constants: DivergenceConstants) -> Tensor:
    """The bias of edges that lie inside the other sample, if the samples differ and no normal laws fit them.

    It falls as the width of the best histogram does, and the columns add their shares as variances. In few
    rows, the test of kurtosis could miss even a box.
    """
    d, rows = curve.d, 2 * curve.rows
    hidden = 8 * (d + 2) / (d * rows) * (_SIGNIFICANT / _BOX_KURTOSIS) ** 2
    misfit = (curve.normal_misfit + hidden).clamp(max=1)
    return constants.edge_size * math.sqrt(d) * rows ** (-1 / (d + 2)) * misfit * value.tanh()


def _least_rank(order: float) -> int:
    """The least k at which the ratio's power has a finite variance."""
    return math.floor(2 * abs(order)) + 1


def divergence_curve(p: Tensor, q: Tensor, order: float, most: int, run: Run) -> tuple[Curve, Terms, Tensor]:
    """The curve up to ``most`` neighbours, its terms, and the log ratio ``(B, n)`` at its middle rank."""
    (n, d), m = p.shape[1:], q.shape[1]
    fewer, ranks = min(n, m), [k for k in octaves(most) if k >= _least_rank(order)]
    own, foreign = ([round(k * min(rows / fewer, _MOST_UNEQUAL)) for k in ranks] for rows in (n, m))
    among = others(n, run.window, own[-1])

    p, q, centre, scale = _principal(*binormal_scores(p, q))
    standard = (p - centre) / scale
    normal = (p.square() - standard.square()).sum(2) / 2 - scale.log().sum(2)
    near = run.search.over(standard, "max").knn(None, own, window=run.window)[0].mT
    far = _reach(q, p, foreign, "max", run)
    masses = [
        log_typical_mass(a, among, -order) - log_typical_mass(b, m, order)
        for a, b in zip(own, foreign, strict=True)
    ]
    log_ratio = normal_cube_mass(p, far) - normal_cube_mass(standard, near)
    log_ratio += normal[:, None] + near.new_tensor(masses)[:, None]
    counted, fitted = power_mean(log_ratio, order), power_mean(normal, order)

    middle = len(ranks) // 2
    smooth = log_ratio[:, middle].clamp(max=math.log(m))
    inflation = variance_inflation(smooth, run.window)
    rows = 1 / (inflation * (1 / n + 1 / m))
    overfit = (1 + order) * d * (d + 3) / (4 * rows) * can_whiten(fewer, d)
    radii = (typical_radii(near) * typical_radii(far)).sqrt()
    from_q = _reference_spread(smooth, order, trigamma(own[middle]) + trigamma(foreign[middle]))
    from_q, slope = inflation * from_q / m, (1 + order) ** 2
    start = max(middle - 1, 0)
    from_p = split_variance(counted.terms[:, start:], ranks[start:], run.window)[0]
    misfit = torch.maximum(_misfit(standard, run.window), _misfit(q, run.q_window))
    curve = Curve(
        ranks=ranks,
        d=d,
        against_labels=False,
        values=counted.value - overfit[:, None] * overfit_share(radii),
        radii=radii,
        normal=fitted.value - overfit,
        normal_variance=slope * row_variance(fitted.terms, run.window) / n + from_q + overfit / rows,
        sampling_variance=slope * from_p / n + from_q,
        # Ranks even out each column's gaps. Where q is sparse, many rows of p share the noise of its few.
        noise_scale=max(1, slope) * (1 - 0.5 / d) * (1 + from_q * rows),
        rows=rows,
        normal_misfit=misfit if can_whiten(fewer, d) else torch.ones_like(misfit),
        norm_dependence=None,
        count_error=torch.zeros_like(rows),
    )
    return curve, Terms(counted.terms, fitted.terms), smooth


def _misfit(white: Tensor, window: Window) -> Tensor:
    """``(B,)`` from 0 to 1. An edge on one side leaves the kurtosis nearly normal, but skews its column."""
    rows, cubes = white.shape[1], white.mT**3
    noise = (6 * variance_inflation(cubes.flatten(0, 1), window).view(len(white), -1) / rows).sqrt()
    skewness = (cubes.mean(2).abs() - _SIGNIFICANT * noise).clamp(0, 1).mean(1)
    return torch.maximum(kurtosis_misfit(white, window), skewness)


def _blind_share(log_ratio: Tensor, m: int, order: float, run: Run) -> Tensor:
    """The share of the divergence that comes from rows near which the ``m`` rows of ``q`` are too few."""
    weights = (order * log_ratio).softmax(1)
    blind = (weights * (log_ratio > math.log(max(m / _LEAST_NEARBY, _LEAST_NEARBY)))).sum(1)
    if bool((blind > _MOST_BLIND).any()):
        run.warn(
            ReliabilityWarning(
                "Much of the divergence comes from rows of p that lie where q has hardly any. The estimate "
                "rests on extrapolation, and the truth may be infinite. Add rows to q, or lower alpha."
            )
        )
    return blind / 2


def _principal(p: Tensor, q: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Both samples on axes that whiten ``q`` and decorrelate ``p``, and the mean and deviations of ``p``."""
    middle = q.mean(1, keepdim=True)
    p, q = p - middle, q - middle
    if not can_whiten(min(p.shape[1], q.shape[1]), p.shape[2]):
        return p, q, torch.zeros_like(middle), torch.ones_like(middle)
    ridge = _FLOOR * torch.eye(p.shape[2], dtype=p.dtype, device=p.device)
    root = symmetric_whitener(covariance_of(q) + ridge, _FLOOR)[0]
    relative = root @ (covariance_of(p - p.mean(1, keepdim=True)) + ridge) @ root
    variances, axes = in_batches(torch.linalg.eigh, relative)
    p, q = p @ root @ axes, q @ root @ axes
    return p, q, p.mean(1, keepdim=True), variances.clamp(min=_FLOOR).sqrt()[:, None]
