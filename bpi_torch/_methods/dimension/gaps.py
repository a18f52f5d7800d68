"""Gaps in the spectra of neighbourhoods, and the whole dimensions that they point to.

A piece of a manifold of dimension m is wide along m principal axes, and along the others only as wide as its
curvature and its noise. So the variances drop after the m-th. That shows where distances fail: in many
dimensions, and under noise. But a folded manifold or a fractal can span more axes than it fills, so the
distances must agree. And a narrow side of the data leaves a gap too, so what lies behind it must be examined.

The balls lie around 64 rows of a random sample of at most 4096. One that reaches across a void to another
cluster shows no gap. The axes after the m-th are the gap's *floor*, which is *even* if their widths agree to
about 15%. The gaps are taken from the lowest m up, and the first that the distances bear out decides:

- If they show about m dimensions, it is m. Where they cannot tell m from m - 1 the interval holds both, as
  the last axis may be curvature.
- If they show more, it is m and the rest is noise, provided that the floor has six or more even axes, or lies
  behind a gap that is the wider the more uneven it is. If the curve dips below m and rises again, it is
  nearer m - 1, as the last axis may cross folds.
- Otherwise, as on a fractal or a tightly curled manifold, the next gap is tried. After the last, the
  distances decide alone.

For noise as wide as those balls there is a wide ball too. It counts only with an even floor of six or more
axes, and not for m = 1. Each step has a probability, and the value is the mean of the outcomes on the log
scale.
"""

from __future__ import annotations

import math
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._devices import constant, in_batches, send
from ..._memory import row_chunks
from ..._options import Run
from ..._samples.ranks import kth_least
from ..._samples.seeds import permutation
from ..._search.searcher import shortest
from ..common.extrapolation import Extrapolation
from .classical import log_radii
from .curve import Curve

# The budget: so many rows are probed, among so many. More rows would only shrink the balls into the noise.
_PROBES, _REFERENCE = 64, 4096
_WIDE = 3  # the wide ball samples one part in so many of the rows
_LEAST_BALL = 16  # fewer rows show gaps by chance, as does the last quarter of any ball's spectrum
_TINY = torch.finfo(torch.float64).tiny
_ROUNDING = 1e-9  # variances below this share of the largest count as zero
_VOID = 20  # j log(r_(j+1) / r_j) is exponential in a filled ball, and never so many times its mean

_GAP, _GAP_ERROR = 0.9, 0.06  # the log ratio of variances that makes a gap, and the scale of its doubt
_WIDEST = 4.0  # however wide a gap, a curve that is only a little above it shows no noise
_SUREST = 0.999  # keeps the logarithms of chances finite
_EVEN = 0.1  # the most unevenness of a floor of noise: deviations that differ by about 15%
_DIP = 2  # the standard errors by which both ends of a rise in the curve must clear it
_TAIL = 0.025  # the chance of a truth beyond either end
Z = NormalDist().inv_cdf(1 - _TAIL)
_HIDDEN = 0.25  # the chance that the last axis before a gap is curvature, as on a sphere of many dimensions
_FREE = 0.1  # the prior weight of a dimension that no gap shows, beside a gap's 1
_SHORTFALL = 0.8  # the most that flat rows hide from the smallest balls, over what they hide from the largest


class Spectrum(NamedTuple):
    """What the principal axes of balls of ``S`` sizes show of ``B`` samples, for m = 1 to ``M``.

    The floor behind m is all axes after the m-th.

    Attributes:
        gaps: ``(B, S, M)``: the log ratio of the m-th variance to the next. Three in four of the probed rows
            show so much. It is 0 where the ball has too few rows to tell.
        unevenness: ``(B, S, M)``: the relative variance of the floor's variances, beyond that of sampling.
        wide: ``(S, 1)`` bool: which is the wide ball.
        span: ``(B,)``: the most axes that an ordinary ball spans, or ``columns`` if too many to see.
        columns: ``(B,)``: the number of columns that vary.
    """

    gaps: Tensor
    unevenness: Tensor
    wide: Tensor
    span: Tensor
    columns: Tensor


class Verdict(NamedTuple):
    """The posterior of ``log d``. Tensors are ``(B,)``.

    Attributes:
        value: Its mean.
        slope: The change of ``value`` with the estimate of the distances.
        low: The lower end of its 95% interval.
        high: The upper end.
    """

    value: Tensor
    slope: Tensor
    low: Tensor
    high: Tensor


def measure_spectrum(points: Tensor, k: int, run: Run) -> Spectrum:
    """The spectrum of ``points`` ``(B, T, D)``, from balls of 16, 32, ... up to ``k`` neighbours.

    If a third of the rows are more than that, a wide ball follows: ``k`` of them, evenly spaced in rank.
    """
    batch, size, width = points.shape
    rows = send(permutation(size, run.seed, "spectrum")[:_REFERENCE], points.device)
    dependent = run.window.holds(rows[:_PROBES, None], rows)  # as is each row on itself
    spare = int(dependent.sum(1).max())
    balls = [2**power for power in range(min(k, len(rows) - spare).bit_length()) if 2**power >= _LEAST_BALL]
    columns = (points.detach().amax(1) > points.detach().amin(1)).sum(1).double()
    if not balls:
        nothing = columns.new_zeros(batch, 1, 1)
        return Spectrum(nothing, nothing, nothing[0].bool(), columns, columns)

    k, axes = balls[-1], min(width, 3 * balls[-1] // 4)
    reach = max(k, (len(rows) - spare) // _WIDE)
    reference = points[:, rows]
    probes, fixed = len(dependent), reference.detach()
    search = replace(run.search, backend="auto", progress=False, used=[])
    spaced = torch.arange(1, k + 1, device=points.device) * reach // k - 1
    parts = []
    for some in row_chunks(batch, probes * (reach + spare), points.device):
        ranks = range(1, reach + spare + 1)
        found = search.over(fixed[some]).knn(fixed[some, :probes], ranks, indices=True)[1]
        assert found is not None
        barred = dependent.expand(len(found), -1, -1).gather(2, found)
        found = found.gather(2, barred.long().argsort(dim=2, stable=True))
        kinds = [(found[..., :k], balls), (found[..., spaced], [k])][: 1 + (reach > k)]
        each = [_probe(reference[some], members, counts, axes, run) for members, counts in kinds]
        gaps, squares, spans = (torch.cat(figures, 2) for figures in zip(*each, strict=True))
        parts.append((kth_least(gaps, 1 + probes // 4, 1), kth_least(squares, 1 + probes // 2, 1), spans))
    gaps, squares, spans = (torch.cat(figures) for figures in zip(*parts, strict=True))

    m = torch.arange(1, axes + 1, device=columns.device)
    counts = constant(balls + [k] * (reach > k), columns)[:, None]
    seen = spans[..., : len(balls)].amax((1, 2))
    span = torch.where(seen < k, seen.to(columns), columns)
    # John's statistic of sphericity, less its mean for p equal axes in n rows, which is (p + 1) / n.
    floor = span[:, None, None] - m
    unevenness = (floor * squares[:, 0] - 1 - (floor + 1) / (counts - m).clamp(min=1)).clamp(min=0)
    wide = torch.arange(len(counts), device=columns.device)[:, None] == len(balls)
    return Spectrum(gaps[:, 0].masked_fill(m / counts > 3 / 4, 0), unevenness, wide, span, columns)


def _probe(reference: Tensor, found: Tensor, balls: list[int], axes: int, run: Run) -> tuple[Tensor, ...]:
    """The spectra of S ``balls`` around the first P rows of ``reference``.

    ``found`` ``(B, P, k)`` are the rows of their neighbours, nearest first.

    Returns:
        The gaps ``(B, P, S, axes)``; for each floor, the sum of its axes' squared shares; and the spans
        ``(B, P, S)``.
    """
    (batch, size, columns), (_, probes, k), device = reference.shape, found.shape, found.device
    own = torch.arange(probes, device=device).expand(batch, -1)[..., None]
    members = (torch.cat([own, found], 2) + size * torch.arange(batch, device=device)[:, None, None]).flatten(
        0, 1
    )
    m = torch.arange(1, axes + 1, dtype=torch.float64, device=device)
    j = torch.arange(_LEAST_BALL // 2, k, device=device)  # nearer rows may be near-copies
    parts = []
    for part in row_chunks(len(members), k * columns, device):
        ball = reference.flatten(0, 1)[members[part]].double()
        offsets = shortest(ball - ball[:, :1], run.search.period)
        offsets = offsets / offsets.detach().abs().amax((1, 2), keepdim=True).clamp(min=_TINY)
        spacings = j * log_radii(offsets.detach()[:, _LEAST_BALL // 2 :].norm(dim=2)).diff()
        by_ball = []
        for count in balls:
            variances = _variances(offsets[:, : count + 1])
            levels = pad(variances, (0, axes))[:, : axes + 1].clamp(min=_ROUNDING).log()
            # A ball that reaches across a void to another cluster is long, but it is no piece of a curve.
            inside = spacings[:, : count - _LEAST_BALL // 2]
            usual = inside.mean(1, keepdim=True).maximum(1 / m)
            filled = inside.amax(1, keepdim=True) < _VOID * usual
            kept = pad(variances.detach(), (0, axes)).clamp(min=0).flip(1)
            first, second = (kept.pow(power).cumsum(1).flip(1)[:, 1 : axes + 1] for power in (1, 2))
            squares = torch.where(first > _ROUNDING, second / first.square(), 1)
            by_ball.append((-levels.diff() * filled, squares, (variances > _ROUNDING).sum(1)))
        parts.append([torch.stack(figures, 1) for figures in zip(*by_ball, strict=True)])
    return tuple(torch.cat(figures).unflatten(0, (batch, probes)) for figures in zip(*parts, strict=True))


def _variances(balls: Tensor) -> Tensor:
    """The variances along the principal axes of ``balls`` ``(n, k, D)``, falling, over the largest."""
    centred = balls - balls.mean(1, keepdim=True)
    products = centred.mT @ centred if balls.shape[2] < balls.shape[1] else centred @ centred.mT
    variances: Tensor = in_batches(torch.linalg.eigvalsh, products).flip(1)
    return variances / variances[:, :1].clamp(min=_TINY)


def weigh(spectrum: Spectrum, curve: Curve, rows: int, fit: Extrapolation) -> Verdict:
    """``fit``, the posterior of ``log d`` from the distances of ``curve`` among ``rows``, given the gaps."""
    gaps, most = spectrum.gaps.masked_fill(spectrum.wide, 0).amax(1), spectrum.span[:, None].log()
    m = torch.arange(1, gaps.shape[1] + 1, dtype=gaps.dtype, device=gaps.device)
    real, noise = _real(gaps), _noise(spectrum, curve, m)
    folds = noise * (1 - _HIDDEN) * (_folded(curve, m) & (m > 1))
    flat, variance = _plausible(curve, m, rows), (fit.variance + fit.bias_variance)[:, None]

    def posterior(estimate: Tensor) -> tuple[Tensor, Tensor]:
        """The chances and levels ``(B, M + 1)`` of each m, and then of ``estimate``."""
        likelihood = flat * (-(m.log() - estimate).square() / variance / 2).exp() / variance.sqrt()
        at, below = (1 - _HIDDEN) * likelihood, _HIDDEN * pad(likelihood[:, :-1], (1, 0))
        share = (1 - noise) * real / (at + below + _FREE)
        at, below = noise - folds + share * at, folds + share * below
        # The first gap that is borne out decides. If none is, the distances do.
        open_ = pad((1 - at - below).log().cumsum(1), (1, 0)).exp()
        chances = open_ * pad(at, (0, 1), value=1) + pad((open_[:, :-1] * below)[:, 1:], (0, 2))
        return chances, torch.cat([m.log().expand_as(gaps), estimate], 1).minimum(most)

    step = fit.variance.sqrt()
    outcomes = [posterior((fit.value + sign * step)[:, None]) for sign in (-1, 0, 1)]
    before, value, after = ((chances * levels).sum(1) for chances, levels in outcomes)

    # The interval holds each outcome that has a chance, with as much of its own spread as that leaves.
    chances, levels = (each.detach() for each in outcomes[1])
    deviation = pad(variance.detach().sqrt(), (len(m), 0))
    spread = -deviation * torch.special.ndtri((_TAIL / chances).clamp(max=0.5))
    low = (levels - spread).masked_fill(chances < _TAIL, math.inf).amin(1)
    # Every sample has a gap where its axes end. Unless it fills them evenly, the distances may be right too.
    bounded = (chances * (levels == most)).sum(1) > _TAIL
    free = levels[:, -1] - Z * deviation[:, -1]
    low = torch.where(bounded & (spectrum.unevenness[:, -1, 0] > _EVEN), low.minimum(free), low)
    high = (levels + spread).masked_fill(chances < _TAIL, -math.inf)
    doubt, farthest = _narrow_sides(spectrum, curve, m, levels.exp())
    high = high.maximum(farthest.log().masked_fill(chances * doubt < _TAIL, -math.inf)).minimum(most).amax(1)
    slope = (after - before) / (2 * step)
    return Verdict(value, slope, low.minimum(value).detach(), high.maximum(value).detach())


def _real(gaps: Tensor) -> Tensor:
    """The chance that each of ``gaps`` is more than sampling and edges give."""
    return _SUREST * ((gaps - _GAP) / _GAP_ERROR).sigmoid()


def _noise(spectrum: Spectrum, curve: Curve, m: Tensor) -> Tensor:
    """The chance ``(B, M)`` that what the nearest neighbours see beyond ``m`` ``(M,)`` dimensions is noise.

    The distances then say little. Noise makes an even floor of many axes, and behind a gap that is enough.
    Any other floor may be narrow sides, so it needs the wider a gap, the fewer further dimensions the
    neighbours see and the more uneven it is. The wide ball shows the shape of the whole sample, where that
    proves nothing, and where any common factor or heavy tail makes one long axis.
    """
    gaps, unevenness, floor = spectrum.gaps, spectrum.unevenness, spectrum.span[:, None, None] - m
    beyond = 1 - m / curve.log_dimension[:, :2].mean(1).exp()[:, None, None]
    white = (unevenness < _EVEN) & (0.5**floor < _TAIL) & (beyond > 0)
    clear = torch.where(white, gaps, gaps.clamp(max=_WIDEST) * beyond - unevenness.log1p())
    return _real(clear.masked_fill(spectrum.wide & ~(white & (m > 1)), 0).amax(1))


def _folded(curve: Curve, m: Tensor) -> Tensor:
    """``(B, M)`` bool: whether ``curve`` dips below ``m`` ``(M,)`` and rises again, as at the next fold."""
    margin = _DIP * curve.noise.diagonal(dim1=1, dim2=2).sqrt()
    upper, later = curve.log_dimension + margin, (curve.log_dimension - margin).flip(1).cummax(1)[0].flip(1)
    return upper.masked_fill(upper >= later, math.inf).amin(1, keepdim=True) < m.log()


def _narrow_sides(spectrum: Spectrum, curve: Curve, m: Tensor, outcomes: Tensor) -> tuple[Tensor, Tensor]:
    """The chance that ``outcomes`` ``(B, M + 1)`` leave out dimensions, and how many there may then be.

    Curvature closes a gap as the ball grows. If it widens instead, the floor is noise or narrow sides. Each
    axis of an even floor halves the chance that they are sides, or less behind a gap that is barely one.
    What the nearest neighbours see beyond an outcome in doubt, or beyond the estimate of the distances, may
    be real, and finer scales may show as much again.
    """
    gaps, unevenness, floor = spectrum.gaps, spectrum.unevenness, spectrum.span[:, None] - m
    closing = gaps[:, -1] < gaps[:, -2:][:, 0]
    clarity = (gaps / _GAP - 1).clamp(0, 1).masked_fill(spectrum.wide | (unevenness > _EVEN), 0).amax(1)
    everywhere = (spectrum.span == spectrum.columns)[:, None]  # noise spares no direction
    doubt = 0.5 ** (clarity * floor * everywhere) * ~closing
    nearest = (curve.log_dimension[:, :1] - curve.noise[:, :1, 0].sqrt()).exp()
    sides = pad((floor / (1 + unevenness[:, -1])).ceil(), (0, 1))
    return pad(doubt, (0, 1), value=1), outcomes + sides.maximum(2 * (nearest - outcomes))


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
