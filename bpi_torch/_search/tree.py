"""The CPU back end for low or low intrinsic dimension: a k-d tree searched by groups of queries."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .cpu import tree_build, tree_search
from .cpu.index import Search, SpanIndex
from .cpu.ranking import BLOCK
from .cpu.select import PADDING
from .cpu.simd import VECTOR_BYTES
from .cpu.threads import aligned, run, spans
from .cpu.tree_build import DEPTH, LEAF
from .protocol import Norm

_LEAST_LEAVES = 2**8  # the limits of one task of the build
_MOST_LEAVES = 2**14
_PROBES = 8


class TreeIndex(SpanIndex):
    """Median splits down to leaves of 16 points, with a tight box around every node."""

    name = "tree"

    def __init__(self, reference: Tensor, norm: Norm, memory: int) -> None:
        super().__init__(reference, norm, memory)
        self._points = reference.numpy()
        batch, size, d = self._points.shape
        leaves = -(-size // LEAF)
        self._tiles = aligned((batch, leaves, d, LEAF), self._points.dtype)
        self._order = np.empty((batch, leaves * LEAF), np.int32)
        self._boxes = aligned((batch, leaves, d, 4), self._points.dtype)
        self._axes = np.empty((batch, leaves), np.int32)
        self._build()

    def _build(self) -> None:
        batch, leaves, d, _ = self._tiles.shape
        tasks = spans(batch * leaves, _LEAST_LEAVES, _MOST_LEAVES)
        run(lambda span: tree_build.fill(self._points, self._tiles, self._order, *span), tasks)
        share = tasks[0][1]
        tables = self._tiles.reshape(batch, -1), self._order, self._boxes.reshape(batch, -1), self._axes

        def split(task: tuple[tuple[int, int], tuple[int, int, int]]) -> None:
            problems, (a, b, _) = task
            keys = aligned(((b - a) * LEAF + PADDING,), self._points.dtype)
            moves = np.empty((b - a + 3) * LEAF, np.int32)
            stack = np.empty((DEPTH, 3), np.int64)
            tree_build.split(*tables, d, problems, task[1], b - a <= share, keys, moves, stack)

        # Large nodes are split level by level, until there are enough subtrees for all threads.
        step = max(1, share // leaves)
        groups = [(start, min(start + step, batch)) for start in range(0, batch, step)]
        nodes = [(0, leaves, 0)]
        while nodes:
            run(split, ((problems, node) for problems in groups for node in nodes))
            large = [(a, (a + b + 1) // 2, b) for a, b, _ in nodes if b - a > share]
            nodes = [
                child for a, mid, b in large for child in ((a, mid, 4 * d * mid), (mid, b, 4 * d * mid + 2))
            ]

    def _arrange(self, query: Tensor | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The queries, an order that keeps neighbours together, and their leaves (none in a self-search)."""
        if query is None:
            return self._points, self._order, np.empty((0, 0), np.int32)
        points = query.numpy()
        homes, rows = np.empty((2, *points.shape[:2]), np.int32)
        run(
            lambda span: tree_build.locate(points, self._boxes, self._axes, *span, homes),
            spans(homes.size, 2**12, 2**18),
        )
        tree_build.sort_by_home(homes, np.zeros((len(homes), self._axes.shape[1] + 1), np.int32), rows)
        return points, rows, homes

    def _scratch(self, vectors: int, names: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A task's float vectors (the queries, a stack and ``vectors`` more), integer vectors and stack."""
        width = self._points.itemsize
        return (
            aligned((self._points.shape[2] + DEPTH + vectors, VECTOR_BYTES // width), f"f{width}"),
            aligned((names, VECTOR_BYTES // width), f"i{width}"),
            np.empty((4, DEPTH), np.int32),
        )

    def _span_limits(self, k: int) -> tuple[int, int]:
        _, size, d = self._points.shape
        # A rough count of the coordinates that one query reads, if the data fill their space.
        work = d * min(size, (k + 32) * 2 ** min(d, 30))
        return max(64, 2**20 // work), min(2**16, max(256, 2**30 // work))

    def _searcher(self, query: Tensor | None, ranks: np.ndarray) -> Search:
        fixed = self._tiles, self._order, self._boxes, self.norm == "max", *self._arrange(query)
        kept = int(ranks[-1]) + BLOCK

        def search(start: int, stop: int, *results: np.ndarray) -> int:
            return tree_search.nearest(
                *fixed, start, stop, ranks, *results, *self._scratch(2 * BLOCK + kept, kept)
            )

        return search

    def scanned(self, k: int) -> float:
        """How many points a self-search reads for one query, from a few groups spread over the tree."""
        search = self._searcher(None, np.array([k]))
        lanes, size = VECTOR_BYTES // self._points.itemsize, self._points.shape[1]
        places, results = np.empty(lanes, np.int64), self._results(lanes, 1, False)
        starts = [(2 * i + 1) * size // (2 * _PROBES) // lanes * lanes for i in range(_PROBES)]
        return sum(search(start, min(start + lanes, size), places, *results) for start in starts) / _PROBES

    def count(self, query: Tensor | None, radius: Tensor, strict: bool) -> Tensor:
        points, rows, _ = self._arrange(query)
        fixed = (
            self._tiles,
            self._boxes,
            self._points.shape[1],
            self.norm == "max",
            points,
            rows,
            query is None,
        )
        radii = radius.contiguous().numpy()
        counts = np.empty(radii.shape, np.int64)
        run(
            lambda span: tree_search.within(*fixed, *span, radii, strict, counts, *self._scratch(0, 1)),
            spans(counts.size, *self._span_limits(LEAF)),
        )
        return torch.from_numpy(counts)
