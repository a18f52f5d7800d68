"""Gaps in the spectra of neighbourhoods, and the whole dimensions that they point to.

A piece of a manifold of dimension m is wide along m principal axes, and along the others only as wide as its
curvature and its noise. So the variances drop after the m-th. That shows where distances fail: in many
dimensions, and under noise. But a folded manifold or a fractal can span more axes than it fills, so the
distances must agree.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._devices import in_batches, send
from ..._memory import row_chunks
from ..._options import Run
from ..._samples.seeds import permutation
from ..._search.searcher import shortest
from .classical import log_radii
from .curve import Curve

# The budget: so many rows are probed, among so many. More rows would only shrink the balls into the noise.
_PROBES, _REFERENCE = 64, 4096
_LEAST_BALL = 16  # fewer rows show gaps by chance, as does the last quarter of any ball's spectrum
_ROUNDING = 1e-9  # variances below this share of the largest count as zero
_VOID = 20  # m j log(r_(j+1) / r_j) is standard exponential in a ball that is filled

_GAP, _GAP_ERROR = 1.0, 0.06  # the log ratio of variances that makes a gap, and the scale of its doubt
_WIDEST = 4.0  # however wide a gap, a curve that is only a little above it shows no noise
_SUREST = 0.999  # keeps the interval from closing
_HIDDEN = 0.25  # the chance that the last axis before a gap is curvature, as on a sphere of many dimensions
_FREE = 0.1  # the prior weight of a dimension that no gap shows, beside a gap's 1
_SHORTFALL = 0.8  # see _plausible


class Spectrum(NamedTuple):
    """What the principal axes of neighbourhoods show of ``B`` samples.

    Attributes:
        gaps: ``(B, M)``: the log ratio of the m-th variance to the next, for m = 1 to M. It is the median
            over the probed rows, at the size of ball that makes it largest.
        span: ``(B,)``: the most axes that a ball spans, or the number of columns if they are too many to see.
    """

    gaps: Tensor
    span: Tensor


class Verdict(NamedTuple):
    """The mean and variance ``(B,)`` of ``log d``, and the slope of that mean in the distances' estimate."""

    value: Tensor
    variance: Tensor
    slope: Tensor


def measure_spectrum(points: Tensor, k: int, run: Run) -> Spectrum:
    """The spectrum of ``points`` ``(B, T, D)``, from balls of 16, 32, ... up to ``k`` neighbours."""
    batch, size, columns = points.shape
    rows = permutation(size, run.seed, "spectrum")[:_REFERENCE]
    dependent = run.window.holds(rows[:_PROBES, None], rows)  # as is each row on itself
    spare = int(dependent.sum(1).max())
    balls = [2**power for power in range(min(k, len(rows) - spare).bit_length()) if 2**power >= _LEAST_BALL]
    span = points.new_full((batch,), columns, dtype=torch.float64)
    if not balls:
        return Spectrum(span.new_zeros(batch, 1), span)

    k, axes = balls[-1], min(columns, 3 * balls[-1] // 4)
    reference, dependent = points[:, send(rows, points.device)], send(dependent, points.device)
    probes, fixed = len(dependent), reference.detach()
    search = replace(run.search, backend="auto", progress=False, used=[])
    gaps, spans = [], []
    for some in row_chunks(batch, probes * (k + spare), points.device):
        found = search.over(fixed[some]).knn(fixed[some, :probes], range(1, k + spare + 1), indices=True)[1]
        assert found is not None
        barred = dependent.expand(len(found), -1, -1).gather(2, found)
        found = found.gather(2, barred.long().argsort(dim=2, stable=True)[..., :k])
        each, ranks = _probe(reference[some], found, balls, axes, run)
        gaps.append(each.sort(1).values[:, probes // 2].amax(1))
        spans.append(ranks.amax(1))
    seen = torch.cat(spans)
    return Spectrum(torch.cat(gaps), torch.where(seen < k, seen.to(span), span))


def _probe(reference: Tensor, found: Tensor, balls: list[int], axes: int, run: Run) -> tuple[Tensor, Tensor]:
    """The gaps ``(B, P, len(balls), axes)`` and spans ``(B, P)`` around the first P rows of ``reference``.

    ``found`` ``(B, P, k)`` are the rows of their neighbours, nearest first.
    """
    (batch, size, columns), (_, probes, k), device = reference.shape, found.shape, found.device
    own = torch.arange(probes, device=device).expand(batch, -1)[..., None]
    members = (torch.cat([own, found], 2) + size * torch.arange(batch, device=device)[:, None, None]).flatten(
        0, 1
    )
    m = torch.arange(1, axes + 1, device=device)
    j = torch.arange(_LEAST_BALL // 2, k, device=device)  # nearer rows may be near-copies
    gaps, spans = [], []
    for part in row_chunks(len(members), k * columns, device):
        ball = reference.flatten(0, 1)[members[part]].double()
        offsets = shortest(ball - ball[:, :1], run.search.period)
        offsets = offsets / offsets.detach().abs().amax((1, 2), keepdim=True)
        spacings = j * log_radii(offsets.detach()[:, _LEAST_BALL // 2 :].norm(dim=2)).diff()
        by_ball, ranks = [], []
        for count in balls:
            variances = _variances(offsets[:, : count + 1])
            levels = pad(variances, (0, axes))[:, : axes + 1].clamp(min=_ROUNDING).log()
            # A ball that reaches across a void to another cluster is long, but it is no piece of a curve.
            filled = m * spacings[:, : count - _LEAST_BALL // 2].amax(1, keepdim=True) < _VOID
            by_ball.append(-levels.diff() * (filled & (4 * m <= 3 * count)))
            ranks.append((variances > _ROUNDING).sum(1))
        gaps.append(torch.stack(by_ball, 1))
        spans.append(torch.stack(ranks).amax(0))
    return torch.cat(gaps).unflatten(0, (batch, probes)), torch.cat(spans).view(batch, probes)


def _variances(balls: Tensor) -> Tensor:
    """The variances along the principal axes of ``balls`` ``(n, k, D)``, falling, over the largest."""
    centred = balls - balls.mean(1, keepdim=True)
    products = centred.mT @ centred if balls.shape[2] < balls.shape[1] else centred @ centred.mT
    variances: Tensor = in_batches(torch.linalg.eigvalsh, products).flip(1)
    return variances / variances[:, :1].clamp(min=torch.finfo(variances.dtype).tiny)


def weigh(spectrum: Spectrum, curve: Curve, rows: int, estimate: Tensor, variance: Tensor) -> Verdict:
    """The posterior of ``log d``, given the ``estimate`` ``(B,)`` and ``variance`` from distances alone.

    ``rows`` is the number among which the neighbours of ``curve`` were found.
    """
    gaps, most = spectrum.gaps, spectrum.span.log()
    m = torch.arange(1, gaps.shape[1] + 1, dtype=gaps.dtype, device=gaps.device)

    # Without noise, the dimension is at the first gap or at none, as the distances find likelier.
    first = _first(gaps)[0]
    prior = (1 - _HIDDEN) * first + _HIDDEN * pad(first[:, 1:], (0, 1))
    pull = (m.log() - estimate[:, None]) / variance[:, None]
    likelihood = (-pull.square() * variance[:, None] / 2).exp() / variance.sqrt()[:, None]
    odds = prior * likelihood * _plausible(curve, m, rows) * (m <= spectrum.span[:, None])
    odds = pad(odds, (0, 1), value=_FREE)
    clean = odds / odds.sum(1, keepdim=True)

    # Dimensions that the nearest neighbours see beyond a gap are noise, and the distances then say little.
    # Many of them are noise even behind a modest gap; one or two may be a narrow side of the manifold.
    beyond = 1 - m / curve.log_dimension[:, :2].mean(1, keepdim=True).exp()
    noisy, quiet = _first(gaps.clamp(max=_WIDEST) * beyond)
    chances = quiet[:, None] * clean + pad(noisy, (0, 1))

    levels = torch.cat([m.log().expand_as(gaps), estimate[:, None]], 1).minimum(most[:, None])
    value = (chances * levels).sum(1)
    spread = (chances * (levels - value[:, None]).square()).sum(1) + chances[:, -1] * variance
    deviations = levels - (clean * levels).sum(1, keepdim=True)
    slope = quiet * ((clean * deviations)[:, :-1].mul(pull).sum(1) + clean[:, -1] * (estimate < most))
    return Verdict(value, spread, slope)


def _first(gaps: Tensor) -> tuple[Tensor, Tensor]:
    """The chances ``(B, M)`` that each of ``gaps`` is the first real one, and that ``(B,)`` of none."""
    real = _SUREST * ((gaps - _GAP) / _GAP_ERROR).sigmoid()
    none_yet = pad((-real).log1p().cumsum(1), (1, 0)).exp()
    return real * none_yet[:, :-1], none_yet[:, -1]


def _plausible(curve: Curve, m: Tensor, rows: int) -> Tensor:
    """The chance ``(B, M)`` that rows which fill ``m`` ``(M,)`` flat dimensions show as few as ``curve``.

    A sphere gives the yardstick: a cap of angle t holds about the share ``sin(t)^m`` of it, and so shows the
    dimension ``2 m cos(t) / (1 + cos(t))``. Edges and narrow sides make a curve fall short of that, but less
    so in the smallest balls than in the largest. A curled manifold that only spans m axes does the opposite.
    """
    octave = torch.arange(curve.size.shape[1], dtype=m.dtype, device=m.device)
    cosine = (-(2 / m[:, None] * (math.log(1.5 / rows) + math.log(2) * octave)).expm1()).sqrt()
    shortfall = (2 * m[:, None] * cosine / (1 + cosine)).log() - curve.log_dimension[:, None]
    excess = shortfall[..., :2].mean(2) - _SHORTFALL * shortfall[..., -1].clamp(min=0)
    error = curve.noise[:, :2, :2].mean((1, 2)).sqrt()
    return (excess / error[:, None] / math.sqrt(2)).erfc() / 2
