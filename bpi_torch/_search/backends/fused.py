"""The CPU back end for high dimension: brute force, with the selection fused into the matrix product."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._progress import Advance, ignore
from .. import subsample
from ..cpu import pairs, sorting
from ..cpu.filter import TALL, Rules, tile
from ..cpu.panels import MOST_SHORT_COLUMNS, PANEL, Side, pack, short_error
from ..cpu.ranking import FEW
from ..cpu.results import results, tensors
from ..cpu.select import PADDING
from ..cpu.shortlist import Shortlist, finish, room_for, sweep
from ..cpu.sieve import BLOCK, grid
from ..cpu.simd import QUICK_SHORTS
from ..cpu.threads import aligned, in_turns, run, spans, stream
from ..distances import magnitude
from ..protocol import Block, Index, Norm
from .tree import TreeIndex

_LEAST_WORK = 2**24  # multiply-adds in one task
_MOST_WORK = 2**32
_STRIPS = 16  # a long self-search is cut into at least this many
_LEAST_SHORT_COLUMNS = 32
_SIEVED_COLUMNS = range(9, 1025)
_LEAST_SIEVED_QUERIES = 1024
_PAIRS_A_PASS = 28  # a pair that passes the sieve costs what the sieve saves on this many
_PROBES = 64
_MOST_IN_ORDER = 32  # up to this k, a query's bound falls with each candidate
_LEAST_GUESSED = 2**15  # neighbours in all: fewer do not repay a guess
_MISSES = 1e-3  # the share of guesses that may be too low
_MAGNITUDE = 40  # scaled coordinates stay under 2**41: squares fit float32, with most room for small ones
_NO_LANES = np.empty((0, 0, 0, 0), np.int16)

Span = tuple[int, int]
Table = tuple[int, np.ndarray, np.ndarray]
"""The first of some consecutive queries, their distances and their indices."""


class FusedIndex(Index):
    """Scores all pairs in float32, and measures exactly the few that can be neighbours."""

    name = "fused"

    def blocks(self, query: Tensor | None, ranks: Sequence[int], indices: bool) -> Iterator[Block]:
        for first, distances, found in _Search(self, query, ranks, indices).parts():
            rows = torch.from_numpy(np.arange(first, first + len(distances)))
            yield Block(rows, *tensors(distances, found, indices, -1))

    def knn(
        self, query: Tensor | None, ranks: Sequence[int], indices: bool, advance: Advance
    ) -> tuple[Tensor, Tensor | None]:
        search = _Search(self, query, ranks, indices)
        batch, count, _ = search.asking.points.shape
        search.whole = results(self.reference, batch * count, len(ranks), indices)
        for part in search.parts():
            advance(len(part[1]))
        return tensors(*search.whole, indices, batch, count)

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


def may_be_sieved(reference: Tensor, queries: int, k: int, norm: Norm, own: bool) -> bool:
    """Whether bytes would be the fastest filter, on data that let the fewest pairs pass it."""
    _, size, d = reference.shape
    large = queries >= _LEAST_SIEVED_QUERIES and size / (1 + own) >= _PAIRS_A_PASS * (60 + 4 * k)
    return QUICK_SHORTS and norm == "euclidean" and d in _SIEVED_COLUMNS and large


def _pilot(size: int, d: int, k: int, sieved: bool) -> tuple[int, int]:
    """How many rows to search first, and the rank among them that is rarely nearer than the k-th of all.

    That neighbour's distance is a guess for the bound, which spares most of the early candidates.
    """
    count = min(size // 16, 12 * size // k, k * (3000 if sieved else 600) // (d + 16))
    mean, rank = k * count / size, 1
    term = chance = math.exp(-mean)  # that a Poisson count of nearer rows stays under the rank
    while chance < 1 - _MISSES:
        term, rank = term * mean / rank, rank + 1
        chance += term
    return (count, rank) if k > FEW and count >= 2 * rank else (0, 0)


class _Frame(NamedTuple):
    """How points are rounded. The scores' error grows away from the centre."""

    centre: np.ndarray
    scale: float
    short: bool = False
    steps: np.ndarray | None = None  # of the sieve


def _in_order(k: int) -> int:
    """The length of a query's row of least bounds."""
    return -(-k // FEW) * FEW if k <= _MOST_IN_ORDER else 0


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
        self._list_bytes = 8 * (room_for(self.k) + PADDING) + 4 * _in_order(self.k) + 12
        self.whole: tuple[np.ndarray, np.ndarray] | None = None  # if set, results go straight into these
        sides = [points.numpy() for points in (index.reference, query) if points is not None]
        self.exact = scores_exactly(index.reference, self.k, index.norm)
        if self.exact:
            self._pack_all(sides, _Frame(np.zeros_like(sides[0][:, 0]), 1.0))
            return
        largest = max(magnitude(torch.from_numpy(points)) for points in sides)
        scale = 2.0 ** min(_MAGNITUDE - math.frexp(largest)[1], 500)
        if may_be_sieved(index.reference, sides[-1].shape[1], self.k, index.norm, self.own):
            centre, steps = grid(sides[0])
            frame = _Frame(centre, scale, steps=np.maximum(steps * scale, 2.0**-60))
            self._pack_all(sides, frame)
            if self._sieve_pays(frame):
                return
            del self.offering, self.asking
        centre = subsample.centre(sides[0])
        short = may_be_short(centre.shape[1], index.norm) and not _blurred(sides[0], centre)
        self._pack_all(sides, _Frame(centre, scale, short))

    def _pack_all(self, sides: list[np.ndarray], frame: _Frame) -> None:
        self.sieved, self.moved = frame.steps is not None, 0.0
        self.stride = TALL if self.sieved else PANEL  # tasks start on its multiples
        self.unit = frame.scale if self.max_norm else frame.scale * frame.scale
        packed = [self._pack(points, frame) for points in sides]
        self.offering, self.asking = packed[0], packed[-1]
        count, self.rank = _pilot(sides[0].shape[1], sides[0].shape[2], self.k, self.sieved)
        pays = count and sides[-1][..., 0].size * self.k >= _LEAST_GUESSED
        self.sample = self._pack(subsample.scattered(sides[0], count), frame) if pays else None

    def _pack(self, points: np.ndarray, frame: _Frame) -> Side:
        (batch, size, d), whole = points.shape, frame.short or self.sieved
        padded = -(-size // self.stride) * self.stride
        panels, words = padded // PANEL, -(-d // 2) + self.sieved if whole else d
        offsets, slack = aligned((2, batch, padded), np.float32)
        steps = np.empty((batch, padded * whole), np.float32)
        if frame.steps is not None:
            steps[:] = frame.steps[:, None]
        lanes = aligned((batch, padded // BLOCK, words, BLOCK), np.int16) if self.sieved else _NO_LANES
        side = Side(points, aligned((batch, panels, words, PANEL), np.float32), offsets, slack, steps, lanes)

        def work(span: Span) -> float:
            spare = np.zeros(((d + 1) * whole, PANEL), np.float32)
            return pack(side, frame.centre, frame.scale, self.max_norm, self.exact, *span, spare)

        moved = [self.moved]
        run(work, spans(batch * panels, 2**18 // (d * PANEL), 2**24 // (d * PANEL)), moved.append)
        self.moved = max(moved)
        return side

    def _sieve_pays(self, frame: _Frame) -> bool:
        """Judged by how many pairs pass it for a few of the queries."""
        probes, (batch, size, _) = (
            self._pack(subsample.scattered(self.asking.points, _PROBES), frame),
            self.offering.points.shape,
        )
        shortlist, rows = self._shortlist(batch, _PROBES, self.k + self.own), (0, _PROBES)
        budget = np.array([batch * _PROBES * size // ((1 + self.own) * _PAIRS_A_PASS)])
        self._guess(probes, shortlist, (0, 0), rows, budget)
        options = (
            self._rules(False, False),
            self.k + self.own,
            *self._scratch(self.k + self.own, PANEL, budget),
        )
        sweep(probes, self.offering, shortlist, (0, 0), rows, (0, size), *options)
        return bool(budget[0] >= 0)

    def parts(self) -> Iterator[Table]:
        batch, count, d = self.asking.points.shape
        size, threads = self.offering.points.shape[1], torch.get_num_threads()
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
            cuts = spans(-(-count // self.stride), _LEAST_WORK // (work * self.stride), most // self.stride)
            pieces = [
                ((b, b + 1), (i * self.stride, min(j * self.stride, count)))
                for b in range(batch)
                for i, j in cuts
            ]
            yield from stream(lambda piece: self._alone(*piece), pieces)

    def _alone(self, problems: Span, rows: Span) -> Table:
        """Answer some queries from start to end."""
        size = self.offering.points.shape[1]
        shortlist = self._shortlist(problems[1] - problems[0], rows[1] - rows[0], self.k)
        origin = problems[0], rows[0]
        self._guess(self.asking, shortlist, origin, rows)
        self._sweep(shortlist, origin, rows, (0, size), self.own and rows == (0, size))
        return self._finish(shortlist, origin, rows)

    def _mirrored(self, problem: int) -> Iterator[Table]:
        """A self-search that scores each pair once. A task joins two strips and writes to both."""
        _, size, d = self.offering.points.shape
        short = size * size * (d + 16) <= 2 * _MOST_WORK
        height = -(-size // (2 * torch.get_num_threads() if short else _STRIPS))
        height = -(-min(height, math.isqrt(_MOST_WORK // (d + 16))) // self.stride) * self.stride
        strips = [(start, min(start + height, size)) for start in range(0, size, height)]
        n, shortlist, origin = len(strips), self._shortlist(1, size, self.k), (problem, 0)
        # Each strip meets itself first, which gives ordered data good bounds early.
        tasks = [(i, i) for i in range(n)] + (_tournament(n) if short else _diagonals(n))

        def work(task: Span) -> Table | None:
            i, j = task
            if j == n:
                return self._finish(shortlist, origin, strips[i])
            if i == j:
                self._guess(self.asking, shortlist, origin, strips[i])
            self._sweep(shortlist, origin, strips[i], strips[j], True)
            return None

        parts = in_turns(work, tasks, lambda task: [strip for strip in task if strip < n])
        return (part for part in parts if part is not None)

    def _shortlist(self, problems: int, queries: int, k: int) -> Shortlist:
        shape, width = (problems, -(-queries // self.stride) * self.stride), room_for(k) + PADDING
        scores, names = np.empty((*shape, width), np.float32), np.empty((*shape, width), np.int32)
        guesses, bounds = np.full((2, *shape), np.inf, np.float32)
        bounds[:, queries:] = -np.inf
        few = aligned((*shape, _in_order(k)), np.float32)
        few.fill(np.inf)
        return Shortlist(guesses, bounds, np.zeros(shape, np.int32), scores, names, few)

    def _rules(self, own: bool, mirror: bool) -> Rules:
        blur = 2.002 * self.moved + 1e-3 * math.sqrt(self.asking.points.shape[2])  # floats round too
        return Rules(own, mirror, self.max_norm, self.exact, self.unit, blur)

    def _scratch(self, k: int, rows: int, budget: np.ndarray | None = None) -> tuple[object, ...]:
        work = np.empty((1, room_for(k) + 2 * PADDING), self.asking.points.dtype)
        budget = np.array([2**62]) if budget is None else budget
        return tile(rows, BLOCK if self.sieved else PANEL), budget, pairs.room(), work

    def _guess(
        self, asking: Side, shortlist: Shortlist, origin: Span, rows: Span, budget: np.ndarray | None = None
    ) -> None:
        """Set the first bounds of ``rows``. Any rows of the sample will do, so the sieve may lose some."""
        if self.sample is None:
            return
        count, columns = rows[1] - rows[0], (0, self.sample.points.shape[1])
        pilot, rules = self._shortlist(len(shortlist.sizes), count, self.rank), self._rules(False, False)
        options = rules._replace(blur=0.0), self.rank, *self._scratch(self.rank, PANEL, budget)
        sweep(asking, self.sample, pilot, (origin[0], rows[0]), rows, columns, *options)
        here = np.s_[:, rows[0] - origin[1] : rows[1] - origin[1]]
        above = pilot.few[:, :count, self.rank - 1] * (1 + 2**-20) + 2**-120  # so that its ties count
        shortlist.guesses[here] = shortlist.bounds[here] = above

    def _sweep(self, shortlist: Shortlist, origin: Span, rows: Span, columns: Span, mirror: bool) -> None:
        height = PANEL if rows == columns else self.stride  # bounds fall fastest at the start
        options = self._rules(self.own, mirror), self.k, *self._scratch(self.k, height)
        sweep(self.asking, self.offering, shortlist, origin, rows, columns, *options)

    def _finish(self, shortlist: Shortlist, origin: Span, rows: Span) -> Table:
        first, count = (
            origin[0] * self.asking.points.shape[1] + rows[0],
            len(shortlist.sizes) * (rows[1] - rows[0]),
        )
        if self.whole is None:
            distances, found = results(self.index.reference, count, len(self.ranks), self.indices)
        else:
            distances, found = (array[first : first + count] for array in self.whole)
        lists = sorting.lists(room_for(self.k), distances.dtype)
        options = self._rules(self.own, False), self.ranks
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
