"""The CPU back end for high dimension: brute force, with the selection fused into the matrix product."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._progress import Advance, ignore
from .. import subsample
from ..cpu import pairs, sorting
from ..cpu.panels import MOST_SHORT_COLUMNS, PANEL, Arrays, pack, short_error
from ..cpu.ranking import FEW
from ..cpu.results import results
from ..cpu.select import PADDING
from ..cpu.shortlist import Shortlist, finish, room_for, sweep
from ..cpu.simd import QUICK_SHORTS
from ..cpu.threads import aligned, in_turns, run, spans, stream
from ..distances import magnitude
from ..protocol import Block, Index, Norm
from .tree import TreeIndex

_LEAST_WORK = 2**24  # multiply-adds in one task
_MOST_WORK = 2**32
_STRIPS = 16  # a long self-search is cut into at least this many
_LEAST_SHORT_COLUMNS = 32
_MAGNITUDE = 40  # scaled coordinates stay under 2**41: squares fit float32, with most room for small ones

Span = tuple[int, int]
Table = tuple[int, np.ndarray, np.ndarray]
"""The first of some consecutive queries, their distances and their indices."""


class FusedIndex(Index):
    """Scores all pairs in float32, and measures exactly the few that can be neighbours."""

    name = "fused"

    def blocks(self, query: Tensor | None, ranks: Sequence[int], indices: bool) -> Iterator[Block]:
        return _Search(self, query, ranks, indices).blocks()

    def knn(
        self, query: Tensor | None, ranks: Sequence[int], indices: bool, advance: Advance
    ) -> tuple[Tensor, Tensor | None]:
        search = _Search(self, query, ranks, indices)
        shape = (*search.asking[0].shape[:2], len(ranks))
        distances, found = search.whole = results(self.reference, shape[0] * shape[1], len(ranks), indices)
        for part in search.parts():
            advance(len(part[1]))
        named = torch.from_numpy(found.reshape(shape)) if indices else None
        return torch.from_numpy(distances.reshape(shape)), named

    def count(self, query: Tensor | None, radius: Tensor, strict: bool, advance: Advance = ignore) -> Tensor:
        # Where its boxes prune nothing, the tree is a vectorised brute force with the same distances.
        return self._tree.count(query, radius, strict, advance)

    @cached_property
    def _tree(self) -> TreeIndex:
        return TreeIndex(self.reference, self.norm, self.memory)


def scores_exactly(reference: Tensor, k: int, norm: Norm) -> bool:
    """Whether to score by differences, which pays if the points are few, or k is a large part of them."""
    size = reference.shape[1]
    small = reference.numel() * size <= _LEAST_WORK // 4
    return reference.dtype == torch.float32 and (norm == "max" or size <= 20 * k or small)


def may_be_short(d: int, norm: Norm) -> bool:
    """Whether 16-bit integers would score faster than floats."""
    return QUICK_SHORTS and norm == "euclidean" and _LEAST_SHORT_COLUMNS <= d <= MOST_SHORT_COLUMNS


def _blurred(points: np.ndarray, centre: np.ndarray) -> bool:
    """Whether clumps are too tight for short scores. In one, squared distances vary by sqrt(2 / d) or so."""
    d = points.shape[2]
    return subsample.closeness(points, centre) * math.sqrt(2 / d) <= 4 * short_error(d)


def _frame(sides: list[np.ndarray], norm: Norm) -> tuple[np.ndarray, float, bool]:
    """A centre, a scale, and whether the sides are short. The scores' error grows away from the centre."""
    centre, largest = subsample.centre(sides[0]), max(magnitude(torch.from_numpy(points)) for points in sides)
    short = may_be_short(centre.shape[1], norm) and not _blurred(sides[0], centre)
    return centre, 2.0 ** min(_MAGNITUDE - math.frexp(largest)[1], 500), short


def _tournament(n: int) -> list[Span]:
    """All pairs of n strips, in rounds that keep n / 2 threads busy. Then (i, n) finishes each strip i."""
    ring = n - 1 + n % 2  # all but one strip sit in a ring, and that one meets each in turn
    rounds = [
        [(r, ring), *(((r + t) % ring, (r - t) % ring) for t in range(1, ring // 2 + 1))] for r in range(ring)
    ]
    meetings = [(min(pair), max(pair)) for turn in rounds for pair in turn if max(pair) < n]
    return meetings + [(i, n) for i in range(n)]


def _diagonals(n: int) -> list[Span]:
    """The same by anti-diagonals. They start and end on one thread, but finish strips along the way."""
    return [(i, total - i) for total in range(1, 2 * n) for i in range(max(0, total - n), (total + 1) // 2)]


class _Search:
    """One search: both sides packed for the filter, and its division into tasks."""

    def __init__(self, index: FusedIndex, query: Tensor | None, ranks: Sequence[int], indices: bool) -> None:
        self.index, self.max_norm = index, index.norm == "max"
        self.own, self.indices = query is None, indices
        self.ranks, self.k = np.array(ranks, np.int64), int(ranks[-1])
        self.width = room_for(self.k) + PADDING
        self._list_bytes = 8 * self.width + 4 * FEW
        self.whole: tuple[np.ndarray, np.ndarray] | None = None  # if set, results go straight into these
        sides = [points.numpy() for points in (index.reference, query) if points is not None]
        self.exact = scores_exactly(index.reference, self.k, index.norm)
        centre, scale, short = (
            (np.zeros_like(sides[0][:, 0]), 1.0, False) if self.exact else _frame(sides, index.norm)
        )
        self.unit = scale if self.max_norm else scale * scale
        packed = [self._pack(points, centre, scale, short) for points in sides]
        self.offering, self.asking = packed[0], packed[-1]

    def _pack(self, points: np.ndarray, centre: np.ndarray, scale: float, short: bool) -> Arrays:
        batch, size, d = points.shape
        panels = -(-size // PANEL)
        offsets, slack = aligned((2, batch, panels * PANEL), np.float32)
        packed = aligned((batch, panels, -(-d // 2) if short else d, PANEL), np.float32)
        side = points, packed, offsets, slack, np.empty((batch, panels * PANEL * short), np.float32)

        def work(span: Span) -> None:
            spare = np.zeros(((d + 1) * short, PANEL), np.float32)
            pack(side, centre, scale, self.max_norm, self.exact, *span, spare)

        run(work, spans(batch * panels, 2**18 // (d * PANEL), 2**24 // (d * PANEL)))
        return side

    def blocks(self) -> Iterator[Block]:
        for first, distances, found in self.parts():
            rows = torch.from_numpy(np.arange(first, first + len(distances)))
            yield Block(rows, torch.from_numpy(distances), torch.from_numpy(found) if self.indices else None)

    def parts(self) -> Iterator[Table]:
        batch, count, d = self.asking[0].shape
        size, threads = self.offering[0].shape[1], torch.get_num_threads()
        work = size * (d + 16) + 512 * self.k  # of one query
        listed = self.index.memory // (self._list_bytes + 24 * self.k)  # queries that it serves at once
        most = min(_MOST_WORK // work, listed // (4 * threads))
        if count <= most and (batch >= 2 * threads or count * work <= 4 * _LEAST_WORK):
            tasks = spans(batch, _LEAST_WORK // (count * work), most // count)
            yield from stream(lambda problems: self._alone(problems, (0, count)), tasks)
        elif self.own and count * self._list_bytes <= self.index.memory:
            for problem in range(batch):
                yield from self._mirrored(problem)
        else:
            cuts = spans(-(-count // PANEL), _LEAST_WORK // (work * PANEL), most // PANEL)
            pieces = [((b, b + 1), (i * PANEL, min(j * PANEL, count))) for b in range(batch) for i, j in cuts]
            yield from stream(lambda piece: self._alone(*piece), pieces)

    def _alone(self, problems: Span, rows: Span) -> Table:
        """Answer some queries from start to end."""
        size = self.offering[0].shape[1]
        shortlist = self._shortlist(problems[1] - problems[0], rows[1] - rows[0])
        origin = problems[0], rows[0]
        self._sweep(shortlist, origin, rows, (0, size), self.own and rows == (0, size))
        return self._finish(shortlist, origin, rows)

    def _mirrored(self, problem: int) -> Iterator[Table]:
        """A self-search that scores each pair once. A task joins two strips and writes to both."""
        _, size, d = self.offering[0].shape
        short = size * size * (d + 16) <= 2 * _MOST_WORK
        height = -(-size // (2 * torch.get_num_threads() if short else _STRIPS))
        height = -(-min(height, math.isqrt(_MOST_WORK // (d + 16))) // PANEL) * PANEL
        strips = [(start, min(start + height, size)) for start in range(0, size, height)]
        n, shortlist, origin = len(strips), self._shortlist(1, size), (problem, 0)
        # Each strip meets itself first, which gives ordered data good bounds early.
        tasks = [(i, i) for i in range(n)] + (_tournament(n) if short else _diagonals(n))

        def work(task: Span) -> Table | None:
            i, j = task
            if j == n:
                return self._finish(shortlist, origin, strips[i])
            self._sweep(shortlist, origin, strips[i], strips[j], True)
            return None

        parts = in_turns(work, tasks, lambda task: [strip for strip in task if strip < n])
        return (part for part in parts if part is not None)

    def _shortlist(self, problems: int, queries: int) -> Shortlist:
        shape = problems, -(-queries // PANEL) * PANEL
        scores, names = np.empty((*shape, self.width), np.float32), np.empty((*shape, self.width), np.int32)
        bounds, few = np.full(shape, np.inf, np.float32), np.full((*shape, FEW), np.inf, np.float32)
        return bounds, np.zeros(shape, np.int32), scores, names, few

    def _sweep(self, shortlist: Shortlist, origin: Span, rows: Span, columns: Span, mirror: bool) -> None:
        tile, hits = aligned((PANEL, PANEL), np.float32), np.empty((2, 2 * PANEL + 1), np.int64)
        scratch = tile, hits, pairs.room(), np.empty((1, self.width + PADDING), self.asking[0].dtype)
        options = self.own, mirror, self.max_norm, self.exact, self.unit, self.k
        sweep(self.asking, self.offering, shortlist, origin, rows, columns, *options, *scratch)

    def _finish(self, shortlist: Shortlist, origin: Span, rows: Span) -> Table:
        first, count = origin[0] * self.asking[0].shape[1] + rows[0], len(shortlist[0]) * (rows[1] - rows[0])
        if self.whole is None:
            distances, found = results(self.index.reference, count, len(self.ranks), self.indices)
        else:
            distances, found = (array[first : first + count] for array in self.whole)
        lists = sorting.lists(room_for(self.k), distances.dtype)
        options = self.max_norm, self.exact, self.ranks
        finish(
            self.asking,
            self.offering,
            shortlist,
            origin,
            rows,
            *options,
            lists,
            pairs.room(),
            distances,
            found,
        )
        return first, distances, found
