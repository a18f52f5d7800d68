"""The CPU back end for high dimension: brute force, with the selection fused into the matrix product."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .cpu.filter import PANEL, Arrays, pack, sweep
from .cpu.select import PADDING
from .cpu.threads import aligned, run, spans, stream
from .protocol import Block, Index
from .tree import TreeIndex

_LEAST_WORK = 2**24  # multiply-adds in one task
_MOST_WORK = 2**32
_STRIPS = 16  # a self-search is cut into at least this many strips, if they are worth a task each
_CENTRE_ROWS = 15
_MAGNITUDE = 40  # scaled coordinates stay under 2**41: squares fit float32, with most room for small ones

Span = tuple[int, int]


class FusedIndex(Index):
    """Scores all pairs in float32, and measures exactly the few that can be neighbours."""

    name = "fused"

    def blocks(self, query: Tensor | None, ranks: Sequence[int], indices: bool) -> Iterator[Block]:
        return _Search(self, query, ranks, indices).blocks()

    def count(self, query: Tensor | None, radius: Tensor, strict: bool) -> Tensor:
        # Where its boxes prune nothing, the tree is a vectorised brute force with the same distances.
        return self._tree.count(query, radius, strict)

    @cached_property
    def _tree(self) -> TreeIndex:
        return TreeIndex(self.reference, self.norm, self.memory)


class _Search:
    """One search: both sides packed for the filter, and its division into tasks."""

    def __init__(self, index: FusedIndex, query: Tensor | None, ranks: Sequence[int], indices: bool) -> None:
        self.memory, self.max_norm = index.memory, index.norm == "max"
        self.own, self.indices = query is None, indices
        self.columns, self.k = np.array(ranks) - 1, int(ranks[-1])
        self.room = 2 * self.k + 8
        sides = [points.numpy() for points in (index.reference, query) if points is not None]
        # The filter's error grows with the distance from the centre. A median keeps that small for most.
        sample = np.sort(sides[0][:, :: -(-sides[0].shape[1] // _CENTRE_ROWS)], axis=1)
        centre = sample[:, sample.shape[1] // 2].copy()
        largest = max(max(float(points.max()), -float(points.min())) for points in sides)
        scale = 2.0 ** min(_MAGNITUDE - math.frexp(largest)[1], 500)
        self.unit = scale if self.max_norm else scale * scale
        packed = [self._pack(points, centre, scale) for points in sides]
        self.offering, self.asking = packed[0], packed[-1]

    def _pack(self, points: np.ndarray, centre: np.ndarray, scale: float) -> Arrays:
        batch, size, d = points.shape
        panels = -(-size // PANEL)
        offsets, slack = aligned((2, batch, panels * PANEL), np.float32)
        side = points, aligned((batch, panels, d, PANEL), np.float32), offsets, slack
        tasks = spans(batch * panels, 2**17 // (d * PANEL), 2**24 // (d * PANEL))
        run(lambda span: pack(side, centre, scale, self.max_norm, *span), tasks)
        return side

    def blocks(self) -> Iterator[Block]:
        batch, count, d = self.asking[0].shape
        size, threads = self.offering[0].shape[1], torch.get_num_threads()
        work = size * (d + 16) + 512 * self.k  # of one query
        listed = self.memory // (8 * self.room + 24 * self.k)  # how many queries the memory serves at once
        most = min(_MOST_WORK // work, listed // (4 * threads))
        if count <= most and (batch >= 2 * threads or count * work <= 4 * _LEAST_WORK):
            tasks = spans(batch, _LEAST_WORK // (count * work), most // count)
            yield from stream(lambda problems: self._alone(problems, (0, count)), tasks)
        elif self.own and count * 8 * self.room <= self.memory:
            for problem in range(batch):
                yield from self._mirrored(problem)
        else:
            cuts = spans(-(-count // PANEL), _LEAST_WORK // (work * PANEL), most // PANEL)
            pieces = [((b, b + 1), (i * PANEL, min(j * PANEL, count))) for b in range(batch) for i, j in cuts]
            yield from stream(lambda piece: self._alone(*piece), pieces)

    def _alone(self, problems: Span, rows: Span) -> Block:
        """Answer some queries from start to end."""
        size = self.offering[0].shape[1]
        shortlist = self._shortlist(problems[1] - problems[0], rows[1] - rows[0])
        mirror = self.own and rows == (0, size)
        return self._finish(shortlist, (problems[0], rows[0]), rows, (0, size), mirror)

    def _mirrored(self, problem: int) -> Iterator[Block]:
        """A self-search that scores each pair once. A task joins two strips and writes to both."""
        _, size, d = self.offering[0].shape
        height = min(max(size // _STRIPS, math.isqrt(_LEAST_WORK // d)), math.isqrt(_MOST_WORK // (d + 16)))
        height = -(-height // PANEL) * PANEL
        strips = [(start, min(start + height, size)) for start in range(0, size, height)]
        n, shortlist, origin = len(strips), self._shortlist(1, size), (problem, 0)
        # Each strip meets itself first, which gives ordered data good bounds early. The pairs on an
        # anti-diagonal share no strip, so they run side by side. The pair (i, n) finishes strip i.
        tasks = [(i, i) for i in range(n)]
        tasks += [
            (i, total - i) for total in range(1, 2 * n) for i in range(max(0, total - n), (total + 1) // 2)
        ]

        def work(task: Span) -> Block | None:
            i, j = task
            if j == n:
                return self._finish(shortlist, origin, strips[i], (0, 0), True)
            self._sweep(shortlist, origin, strips[i], strips[j], True, 0)
            return None

        results = stream(work, tasks, lambda task: [strip for strip in task if strip < n])
        return (block for block in results if block is not None)

    def _shortlist(self, problems: int, queries: int) -> Arrays:
        shape = problems, -(-queries // PANEL) * PANEL
        scores, names = np.empty((*shape, self.room), np.float32), np.empty((*shape, self.room), np.int32)
        return np.full(shape, np.inf, np.float32), np.zeros(shape, np.int32), scores, names

    def _sweep(
        self, shortlist: Arrays, origin: Span, rows: Span, columns: Span, mirror: bool, results: int
    ) -> np.ndarray:
        real = self.asking[0].dtype
        distances = np.empty((len(shortlist[0]), rows[1] - rows[0], results), real)
        tile, hits = aligned((PANEL, PANEL), np.float32), np.empty((2, 2 * PANEL + 1), np.int64)
        work = np.empty((2, self.room + PADDING), real)
        options = self.own, mirror, self.max_norm, self.unit, self.k
        sweep(
            self.asking,
            self.offering,
            shortlist,
            origin,
            rows,
            columns,
            *options,
            tile,
            hits,
            work,
            distances,
        )
        return distances

    def _finish(self, shortlist: Arrays, origin: Span, rows: Span, columns: Span, mirror: bool) -> Block:
        """Offer the last ``columns`` to the queries in ``rows``, and put their neighbours in order."""
        distances = self._sweep(shortlist, origin, rows, columns, mirror, self.k).reshape(-1, self.k)
        first = origin[0] * self.asking[0].shape[1] + rows[0]
        places = torch.from_numpy(np.arange(first, first + len(distances)))
        if not self.indices:
            distances.sort(axis=1)
            return Block(places, torch.from_numpy(distances.take(self.columns, 1)), None)
        order = distances.argsort(axis=1).take(self.columns, 1) + self.k * np.arange(len(distances))[:, None]
        names = shortlist[3][:, rows[0] - origin[1] : rows[1] - origin[1], : self.k].astype(np.int64)
        return Block(places, torch.from_numpy(distances.take(order)), torch.from_numpy(names.take(order)))
