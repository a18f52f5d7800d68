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

from ..._devices import constant, in_batches, send
from ..._memory import row_chunks
from ..._options import Run
from ..._samples.seeds import permutation
from ..._search.searcher import shortest
from ..common.extrapolation import Extrapolation
from .classical import log_radii
from .curve import Curve

# The budget: so many rows are probed, among so many. More rows would only shrink the balls into the noise.
_PROBES, _REFERENCE = 64, 4096
_LEAST_BALL = 16  # fewer rows show gaps by chance, as does the last quarter of any ball's spectrum
_TINY = torch.finfo(torch.float64).tiny
_ROUNDING = 1e-9  # variances below this share of the largest count as zero
_VOID = 20  # j log(r_(j+1) / r_j) is exponential in a filled ball, and never so many times its mean

_GAP, _GAP_ERROR = 0.9, 0.06  # the log ratio of variances that makes a gap, and the scale of its doubt
_WIDEST = 4.0  # however wide a gap, a curve that is only a little above it shows no noise
_SUREST = 0.999  # keeps the interval from closing
_HIDDEN = 0.25  # the chance that the last axis before a gap is curvature, as on a sphere of many dimensions
_FREE = 0.1  # the prior weight of a dimension that no gap shows, beside a gap's 1
_SHORTFALL = 0.8  # the most that flat rows hide from the smallest balls, over what they hide from the largest


class Spectrum(NamedTuple):
    """What the principal axes of neighbourhoods show of ``B`` samples.

    Attributes:
        gaps: ``(B, M)``: the log ratio of the m-th variance to the next, for m = 1 to M. Three in four
            of the probed rows show so much, in balls of the size that makes it largest.
        lasting: ``(B, M)``: the same at the size that makes it least, of those with at least 2 m rows.
        span: ``(B,)``: the most axes that a ball spans, or the number of columns if they are too many to see.
    """

    gaps: Tensor
    lasting: Tensor
    span: Tensor


def measure_spectrum(points: Tensor, k: int, run: Run) -> Spectrum:
    """The spectrum of ``points`` ``(B, T, D)``, from balls of 16, 32, ... up to ``k`` neighbours."""
    batch, size, columns = points.shape
    rows = permutation(size, run.seed, "spectrum")[:_REFERENCE]
    dependent = run.window.holds(rows[:_PROBES, None], rows)  # as is each row on itself
    spare = int(dependent.sum(1).max())
    balls = [2**power for power in range(min(k, len(rows) - spare).bit_length()) if 2**power >= _LEAST_BALL]
    span = points.new_full((batch,), columns, dtype=torch.float64)
    if not balls:
        return Spectrum(span.new_zeros(batch, 1), span.new_zeros(batch, 1), span)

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
        gaps.append(each.sort(1).values[:, probes // 4])
        spans.append(ranks.amax(1))
    by_ball, seen = torch.cat(gaps), torch.cat(spans)
    fullness = torch.arange(1, axes + 1, device=span.device) / constant(balls, span)[:, None]
    largest = by_ball.masked_fill(fullness > 3 / 4, 0).amax(1)
    least = torch.where(fullness > 1 / 2, largest[:, None], by_ball).amin(1)
    return Spectrum(largest, least, torch.where(seen < k, seen.to(span), span))


def _probe(reference: Tensor, found: Tensor, balls: list[int], axes: int, run: Run) -> tuple[Tensor, Tensor]:
    """The gaps ``(B, P, len(balls), axes)`` and spans ``(B, P)`` around the first P rows of ``reference``.

    ``found`` ``(B, P, k)`` are the rows of their neighbours, nearest first.
    """
    (batch, size, columns), (_, probes, k), device = reference.shape, found.shape, found.device
    own = torch.arange(probes, device=device).expand(batch, -1)[..., None]
    members = (torch.cat([own, found], 2) + size * torch.arange(batch, device=device)[:, None, None]).flatten(
        0, 1
    )
    m = torch.arange(1, axes + 1, dtype=torch.float64, device=device)
    j = torch.arange(_LEAST_BALL // 2, k, device=device)  # nearer rows may be near-copies
    gaps, spans = [], []
    for part in row_chunks(len(members), k * columns, device):
        ball = reference.flatten(0, 1)[members[part]].double()
        offsets = shortest(ball - ball[:, :1], run.search.period)
        offsets = offsets / offsets.detach().abs().amax((1, 2), keepdim=True).clamp(min=_TINY)
        spacings = j * log_radii(offsets.detach()[:, _LEAST_BALL // 2 :].norm(dim=2)).diff()
        by_ball, ranks = [], []
        for count in balls:
            variances = _variances(offsets[:, : count + 1])
            levels = pad(variances, (0, axes))[:, : axes + 1].clamp(min=_ROUNDING).log()
            # A ball that reaches across a void to another cluster is long, but it is no piece of a curve.
            inside = spacings[:, : count - _LEAST_BALL // 2]
            usual = inside.mean(1, keepdim=True).maximum(1 / m)
            filled = inside.amax(1, keepdim=True) < _VOID * usual
            by_ball.append(-levels.diff() * filled)
            ranks.append((variances > _ROUNDING).sum(1))
        gaps.append(torch.stack(by_ball, 1))
        spans.append(torch.stack(ranks).amax(0))
    return torch.cat(gaps).unflatten(0, (batch, probes)), torch.cat(spans).view(batch, probes)


def _variances(balls: Tensor) -> Tensor:
    """The variances along the principal axes of ``balls`` ``(n, k, D)``, falling, over the largest."""
    centred = balls - balls.mean(1, keepdim=True)
    products = centred.mT @ centred if balls.shape[2] < balls.shape[1] else centred @ centred.mT
    variances: Tensor = in_batches(torch.linalg.eigvalsh, products).flip(1)
    return variances / variances[:, :1].clamp(min=_TINY)


def weigh(spectrum: Spectrum, curve: Curve, rows: int, fit: Extrapolation) -> Extrapolation:
    """``fit``, the posterior of ``log d`` from the distances of ``curve`` among ``rows``, given the gaps."""
    gaps, span = spectrum.gaps, spectrum.span[:, None]
    m = torch.arange(1, gaps.shape[1] + 1, dtype=gaps.dtype, device=gaps.device)
    real, noise = _real(gaps), _noise(spectrum, curve, m)
    flat, variance = _plausible(curve, m, rows), (fit.variance + fit.bias_variance)[:, None]

    def posterior(estimate: Tensor) -> tuple[Tensor, Tensor]:
        likelihood = flat * (-(m.log() - estimate).square() / variance / 2).exp() / variance.sqrt()
        at, below = (1 - _HIDDEN) * likelihood, _HIDDEN * pad(likelihood[:, :-1], (1, 0))
        share = (1 - noise) * real / (at + below + _FREE)
        at, below = noise + share * at, share * below
        # The first gap that is borne out decides. If none is, the distances do.
        open_ = pad((1 - at - below).log().cumsum(1), (1, 0)).exp()
        chances = open_ * pad(at, (0, 1), value=1) + pad((open_[:, :-1] * below)[:, 1:], (0, 2))
        levels = torch.cat([m.log().expand_as(gaps), estimate], 1).minimum(span.log())
        mean = (chances * levels).sum(1, keepdim=True)
        return mean[:, 0], ((chances * (levels - mean).square()).sum(1) + chances[:, -1] * variance[:, 0])

    value, total = posterior(fit.value[:, None])
    step = fit.variance.sqrt()
    low, high = (posterior((fit.value + sign * step)[:, None])[0] for sign in (-1, 1))
    slope = (high - low) / (2 * step)
    sampling = (slope.square() * fit.variance).minimum(total)
    gradient = slope[:, None] * fit.gradient
    return fit._replace(value=value, variance=sampling, bias_variance=total - sampling, gradient=gradient)


def _real(gaps: Tensor) -> Tensor:
    """The chance that each of ``gaps`` is more than sampling and edges give."""
    return _SUREST * ((gaps - _GAP) / _GAP_ERROR).sigmoid()


def _noise(spectrum: Spectrum, curve: Curve, m: Tensor) -> Tensor:
    """The chance ``(B, M)`` that what the nearest neighbours see beyond ``m`` ``(M,)`` dimensions is noise.

    The distances then say little. Many further dimensions are noise even behind a modest gap, while one or
    two may be a narrow side of the manifold. Noise is the floor of the spectrum, so axes that stand clear of
    still narrower ones in balls of every size are not noise.
    """
    beyond = 1 - m / curve.log_dimension[:, :2].mean(1, keepdim=True).exp()
    raised = _real(spectrum.lasting) * ((beyond < 0) & (m < spectrum.span[:, None]))
    return _real(spectrum.gaps.clamp(max=_WIDEST) * beyond) * (1 - raised.amax(1, keepdim=True))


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
