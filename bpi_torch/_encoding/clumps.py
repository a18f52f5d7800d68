"""Find clumps: a few rows that lie far closer to each other than any smooth density would put them.

Around a row, the volumes out to successive neighbours are the arrivals of a Poisson process. So in any
dimension the terms ``j * log(r[j + 1] / r[j])`` are independent exponentials of one mean. The gap around a
clump is a term far above the later ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._devices import HOST, Values, library, send
from .._memory import row_chunks
from .._samples.grids import surprise
from .._samples.overview import beside, spaced_rows
from .._samples.ranks import least_, sort_
from .._samples.repeats import firsts, row_keys
from .._samples.variable import Sample, sources
from .._search.searcher import Search

_NEIGHBOURS = 32  # the gap is sought among the nearer two thirds
LARGEST_CLUMP = 2 * _NEIGHBOURS // 3 + 1
_LEAST_GAP, _PLAIN_GAP = 4, 1000  # ratios of distances; below the second, few clumps are taken for clusters
_SURPRISE = 12
_FALSE_DISCOVERIES = 0.05
# Budgets of time and memory.
_PROBES, _CLOSEST_PROBES, _PILOT_ROWS = 24, 8, 256
_SLAB_SHARE, _LEAST_SLAB, _MOST_SLAB = 64, 2**9, 2**14
_HOST_PRODUCTS = 2**20  # so few multiplications take less time than a trip to the device
_PRODUCT_PRECISION, _FURTHEST = 1e-7, 1e6  # in extents of the pilot rows, for distances from a matrix product


def expect_clumps(samples: Sequence[Sample]) -> None:
    """Announce the figures with which :func:`may_clump` begins."""
    samples[0].overview.expect(spaced_rows, sources(samples), _PILOT_ROWS)
    if samples[0].shape[1] <= _LEAST_SLAB:
        samples[0].overview.expect(spaced_rows, sources(samples), _LEAST_SLAB)


def may_clump(sides: Sequence[Sequence[Sample]], steps: np.ndarray) -> bool:
    """A quick test of a few rows of one or two ``sides``, which were rounded to ``steps`` ``(d,)``.

    Rows spaced evenly through each sample show clumps that are common. The rows that are closest to the next
    in the order of a column show clumps that are rare but tight.
    """
    if sum(side[0].shape[1] for side in sides) < _NEIGHBOURS:
        return False
    smallest = min(sides, key=lambda side: side[0].shape[1])
    pilot = smallest[0].overview.read(spaced_rows, sources(smallest), _PILOT_ROWS).numpy()
    pilot = np.sort(pilot.T).astype(np.float64)
    column = int((pilot[:, 1:] != pilot[:, :-1]).sum(1).argmax())
    slabs, extent = _slabs(sides, column, pilot[column]), pilot[:, -1] - pilot[:, 0]
    extent[extent == 0] = np.inf
    lines = np.array(np.concatenate(slabs).T, dtype=np.float64, order="C")
    lines -= pilot[:, pilot.shape[1] // 2, None]
    lines /= extent[:, None]
    np.clip(lines, -_FURTHEST, _FURTHEST, out=lines)
    rows = lines.shape[1]
    if rows < _NEIGHBOURS:
        return False
    order = lines[column].argsort()
    ordered = lines.take(order, 1)
    to_next = np.square(ordered[:, 1:] - ordered[:, :-1]).sum(0)
    closest = to_next.argpartition(_CLOSEST_PROBES)[:_CLOSEST_PROBES]
    count, start, spaced = _PROBES * max(1, rows // _LEAST_SLAB // 2) // len(slabs), 0, []
    for slab in slabs:
        spaced.append(np.arange(start, start + len(slab), -(-len(slab) // count) or 1))
        start += len(slab)
    probes = np.concatenate([order[closest], *spaced])

    device = smallest[0].points.device if lines.size * len(probes) > _HOST_PRODUCTS else HOST
    squares = np.maximum(_least_squares(lines, probes, device), _PRODUCT_PRECISION**2)
    exact = to_next[closest]
    np.minimum(squares[:_CLOSEST_PROBES, 1], exact, out=squares[:_CLOSEST_PROBES, 1], where=exact > 0)
    pvalues = _gaps(np.sqrt(squares), _scaled_steps(steps, pilot, extent))[2]
    pvalues[:_CLOSEST_PROBES] *= rows / len(probes)  # they were picked from all rows
    return _is_significant(np.sort(pvalues), 1)


def clumps(samples: Sequence[Tensor], steps: np.ndarray, memory: int | None) -> Tensor:
    """For each row of the ``samples`` ``(T, d)``, one after the other, the first row of its clump.

    Rows that are equal within one sample stay alone: they were put down to rounding or atoms.
    """
    groups = [firsts(row_keys([each[None]]))[0] for each in samples]
    single = torch.cat([each.bincount()[each] == 1 for each in groups]).nonzero()[:, 0]
    rows = torch.cat(list(samples))
    first = torch.arange(len(rows), device=rows.device)
    if len(single) >= _NEIGHBOURS and (found := _clumps(rows[single].double(), steps, memory)) is not None:
        first[single] = single[found]
    return first


def _clumps(rows: Tensor, steps: np.ndarray, memory: int | None) -> Tensor | None:
    """None if chance explains the gaps."""
    ordered, numbers = (
        sort_(rows.T.clone(memory_format=torch.contiguous_format)),
        torch.arange(len(rows), device=rows.device),
    )
    low, middle, high = (_quantile(ordered, share) for share in (0.25, 0.5, 0.75))
    scale = torch.where(high > low, high - low, ordered[:, -1] - ordered[:, 0])
    scale = scale.where(scale > 0, torch.inf)
    scaled = _scaled_steps(send(steps, rows.device), ordered, scale)
    # Heavy tails would leave their few rows in lines along the axes, with wide gaps.
    searcher = Search(memory=memory, progress=False).over(((rows - middle) / scale).asinh()[None])
    radii, indices = searcher.knn(searcher.reference, _ranks(len(rows)), indices=True)
    assert indices is not None
    distances, neighbours = radii[0], indices[0]
    if not _is_significant(sort_(_gaps(distances, scaled, 0.5)[2]), 2):
        return None
    radius, ratio, pvalues = _gaps(distances, scaled)
    # The step-up rule of Benjamini and Hochberg.
    ranked = sort_(pvalues.clone())
    found = pvalues <= ranked.where(ranked * len(rows) <= _FALSE_DISCOVERIES * (numbers + 1.0), 0.0).max()
    # A small cluster has a gap around it too, but its rows are no closer together than rows are elsewhere.
    spacing = _median(torch.where(found, radius * ratio, distances[:, 1]))
    if not len(inside := radius[found]) or _LEAST_GAP * _median(inside) > spacing:
        return None
    # Where two clumps touch there is no gap, but their members are as close as those of the others.
    usual = 2 * _median(inside * (inside > scaled[0]))
    reach = (radius * found).maximum(usual * (distances[:, -1] > _LEAST_GAP * usual))
    first = _components(neighbours.where(distances <= reach[:, None], numbers[:, None]))
    many = (first == numbers).sum() >= 2 * _NEIGHBOURS
    return first if many or _median(ratio[found]) >= _PLAIN_GAP else None


def _quantile(ordered: Tensor, share: float) -> Tensor:
    place = share * (ordered.shape[-1] - 1)
    return ordered[..., math.floor(place)].lerp(ordered[..., math.ceil(place)], place % 1)


def _median(values: Tensor) -> Tensor:
    return _quantile(sort_(values.clone()), 0.5)


def _ranks(rows: int) -> range:
    """Those of the neighbours to find. The first is the row itself, or one equal to it."""
    return range(1, min(_NEIGHBOURS, rows // 4) + 2)


def _least_squares(lines: np.ndarray, probes: np.ndarray, device: torch.device) -> np.ndarray:
    """The squared distances of the rows ``probes`` of ``lines`` ``(d, n)`` to their neighbours."""
    norms, count = np.square(lines).sum(0), len(_ranks(lines.shape[1]))
    parts = (lines, norms, -2 * lines.take(probes, 1).T)
    columns, offsets, chosen = (send(each, device) for each in parts)
    least = [
        least_(torch.addmm(offsets, chosen[some], columns), count)
        for some in row_chunks(len(probes), len(norms), device)
    ]
    return np.asarray((torch.cat(least) if least[1:] else least[0]).numpy(force=True) + norms[probes, None])


def _slabs(sides: Sequence[Sequence[Sample]], column: int, pilot: np.ndarray) -> list[np.ndarray]:
    """The rows in a thin slice across a column, by its sorted ``pilot`` values. It keeps clumps whole."""
    rows = sum(side[0].shape[1] for side in sides)
    wanted = min(max(rows // _SLAB_SHARE, _LEAST_SLAB), _MOST_SLAB)
    if rows <= wanted:
        return [side[0].overview.read(spaced_rows, sources(side), wanted).numpy() for side in sides]
    ends = (len(pilot) - 1) / 2 * (1 + np.array([-wanted, wanted]) / rows)
    low, high = np.interp(ends, np.arange(len(pilot)), pilot).tolist()
    slabs = [side[0].overview.read(_slab, sources(side), column, low, high, 2 * wanted) for side in sides]
    return [slab[~np.isnan(slab[:, 0])] for slab in map(Tensor.numpy, slabs)]


def _slab(blocks: Sequence[Tensor], column: int, low: float, high: float, most: int) -> Tensor:
    """The first rows whose ``column`` lies in a range. A device fills up to ``most`` with rows of NaN."""
    for block in blocks:
        if column < block.shape[2]:
            break
        column -= block.shape[2]
    line = block[0, :, column]
    if line.is_cpu:
        parts = ((part.start, line.numpy()[part]) for part in row_chunks(len(line), 1))
        inside = np.concatenate(
            [start + np.flatnonzero((own >= low) & (own <= high)) for start, own in parts]
        )
        return beside([torch.from_numpy(block[0].numpy()[inside[:most]]) for block in blocks])
    counts = ((line >= low) & (line <= high)).cumsum(0)
    places = torch.searchsorted(counts, torch.arange(1, most + 1, device=line.device))
    found = beside([block[0, places.clamp(max=len(line) - 1)] for block in blocks])
    return found.masked_fill_(places[:, None] == len(line), math.nan)


def _scaled_steps(steps: Values, ordered: Values, scale: Values) -> Values:
    """The sorted steps of the varying columns, in units of ``scale``. Ties in ``ordered`` show a step too."""
    xp = library(ordered)
    gaps = xp.diff(ordered)
    tied = gaps == 0
    if tied.any():
        steps = xp.maximum(
            steps, xp.where(tied.any(1) & ~tied.all(1), xp.amin(xp.where(tied, math.inf, gaps), 1), 0)
        )
    scaled = (steps / scale)[xp.isfinite(scale)]
    return (scaled[scaled.argsort()] if len(scaled) else xp.ones_like(steps[:1])).clip(min=2.0**-52)


def _gaps(distances: Values, steps: Values, share: float = 1.0) -> tuple[Values, Values, Values]:
    """The most surprising gap around each row, if at its scale the data fill a ``share`` of their dimension.

    Returns:
        The distance to the last neighbour before it, the ratio of the distances around it, and its p-value.
    """
    xp = library(distances)
    radii = xp.maximum(distances[:, 1:], steps[0])  # below the finest step, rounding makes rows equal
    tested, ranks = 2 * radii.shape[1] // 3, xp.ones_like(radii[0, 1:]).cumsum(0)
    terms = ranks * xp.diff(xp.log(radii))
    sums, terms, ranks = terms.cumsum(1), terms[:, :tested], ranks[:tested]
    count = sums.shape[1] - ranks
    # The mean of the later terms is one over the dimension, to which a column adds nothing below its step.
    filled = xp.ones_like(terms) * xp.searchsorted(steps, radii[:, :tested] + 0, side="right")
    mean = xp.maximum((sums[:, -1:] - sums[:, :tested]) / count, 1 / filled)
    mean = xp.minimum(mean / share, mean.clip(min=1))
    terms = terms * (terms >= ranks * math.log(_LEAST_GAP))
    pvalues = ranks**2 * xp.exp(
        -count * xp.log1p(terms / (count * mean))
    )  # F ratios, one for each rank tried
    best = pvalues.argmin(1)
    rows = xp.ones_like(best).cumsum(0) - 1
    return radii[rows, best], radii[rows, best + 1] / radii[rows, best], pvalues[rows, best]


def _is_significant(ordered: Values, shared_by: int) -> bool:
    """Whether small sorted p-values are far too many, if each gap is seen from ``shared_by`` rows."""
    expected, count = (
        ordered * len(ordered) / shared_by,
        library(ordered).ones_like(ordered).cumsum(0) / shared_by,
    )
    return bool(((count > 3 * expected) & (surprise(count, expected) > _SURPRISE * shared_by / 2)).any())


def _components(links: Tensor) -> Tensor:
    """The least row that each row is connected to, by ``links`` ``(T, K)`` to other rows."""
    first = torch.arange(len(links), device=links.device)
    while True:
        least = first.minimum(first[links].amin(1))
        least = least.scatter_reduce(0, links.flatten(), least[:, None].expand_as(links).flatten(), "amin")
        if least.equal(first):
            return first
        first = least[least]
