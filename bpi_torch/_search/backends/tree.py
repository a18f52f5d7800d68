"""The CPU back end for low or low intrinsic dimension: a vectorised k-d tree."""

from __future__ import annotations

from functools import partial
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError
from ..._progress import Advance, ignore
from ..cpu import tree_batch, tree_build, tree_count, tree_few, tree_many
from ..cpu.index import Search, SpanIndex
from ..cpu.ranking import FEW
from ..cpu.results import Span, results
from ..cpu.simd import VECTOR_BYTES
from ..cpu.threads import aligned, run, run_spans, spans
from ..cpu.tree_build import DEPTH, FAN, LEAF, Tree, middle
from ..cpu.tree_measure import Queries, most_read
from ..cpu.tree_packet import PACKET, packet
from ..protocol import MOST_CPU_ROWS, Norm

_LEAST_VALUES, _MOST_LEAVES = 2**15, 2**13  # the limits of one task of the build
_PROBES = 16
_LEAST_QUERIES = 2**11  # of the whole batch: fewer do not repay a probe
_NONE = np.empty(0, np.bool_)


class TreeIndex(SpanIndex):
    """Median splits down to leaves of 32 points, with a tight box around every leaf and node."""

    name = "tree"

    def __init__(self, reference: Tensor, norm: Norm, memory: int) -> None:
        super().__init__(reference, norm, memory)
        points = reference.numpy()
        (batch, size, d), real = points.shape, points.dtype
        leaves = -(-size // LEAF)
        nodes = [-(-leaves // FAN)]
        while nodes[-1] > 1:
            nodes.append(-(-nodes[-1] // FAN))
        levels = [0, *accumulate(nodes[:-1])]
        tiles, boxes = aligned((batch, leaves, d, LEAF), real), aligned((batch, sum(nodes), d, 2 * FAN), real)
        order = np.empty((batch, leaves * LEAF), np.int32)
        self._tree = tree = Tree(tiles, order, boxes, np.array(levels, np.int64), size, d, norm == "max")
        self._splits = np.empty((batch, leaves), np.int32), np.empty((batch, leaves), real)
        tasks = spans(batch * leaves, _LEAST_VALUES // (LEAF * d), _MOST_LEAVES)
        run(lambda span: tree_build.fill(points, tree, *span), tasks)
        self._split(tasks[0][1])
        boxes.fill(np.inf)
        run(lambda span: tree_build.enclose(tiles, 0, leaves, boxes, 0, *span), tasks)
        for first, count, parent in zip(levels, nodes, levels[1:], strict=False):
            tree_build.enclose(boxes, first, count, boxes, parent, 0, batch * count)

    def _split(self, share: int) -> None:
        """Ranges of more than ``share`` leaves are split level by level, so that all threads get work."""
        batch, leaves = self._tree.tiles.shape[:2]

        def split(task: tuple[tuple[int, int], tuple[int, int]]) -> None:
            a, b = task[1]
            moves, stack = np.empty((b - a + 3) * LEAF, np.int32), np.empty(DEPTH, np.int64)
            tree_build.split(self._tree, *self._splits, *task, b - a <= share, moves, stack)

        step = max(1, share // leaves)
        groups = [(start, min(start + step, batch)) for start in range(0, batch, step)]
        ranges = [(0, leaves)]
        while ranges:
            run(split, ((problems, part) for problems in groups for part in ranges))
            large = [(a, middle(a, b), b) for a, b in ranges if b - a > share]
            ranges = [part for a, mid, b in large for part in ((a, mid), (mid, b))]

    def _arrange(self, query: Tensor | None) -> Queries:
        tree = self._tree
        if query is None:
            return Queries(tree.tiles.reshape(-1), tree.order, np.empty((0, 0), np.int32), tree.size)
        if query.shape[1] > MOST_CPU_ROWS:
            raise InputError(
                f"A tree takes at most {MOST_CPU_ROWS} queries, not {query.shape[1]}. Pass them in parts."
            )
        points = query.numpy()
        homes, rows = np.empty((2, *points.shape[:2]), np.int32)
        run(
            lambda span: tree_build.locate(points, *self._splits, *span, homes),
            spans(homes.size, 2**12, 2**18),
        )
        tree_build.sort_by_home(homes, np.zeros((len(homes), tree.tiles.shape[1] + 1), np.int32), rows)
        return Queries(points.reshape(-1), rows, homes, points.shape[1])

    def _span_limits(self, k: int) -> tuple[int, int]:
        _, size, d = self.reference.shape
        # About how many coordinates one query reads, if the data fill their space.
        work = d * min(size, (k + 32) * 2 ** min(d, 30))
        return max(64, 2**20 // work), min(2**16, max(PACKET, 2**30 // work))

    def _alone(self, queries: Queries, span: Span, skip: np.ndarray = _NONE) -> None:
        tree_many.nearest(
            self._tree, queries, span, skip, *tree_many.scratch(self._tree, int(span.ranks[-1]))
        )

    def _in_packets(self, queries: Queries, span: Span) -> None:
        room = packet(self._tree, span.stop - span.start)
        tree_few.nearest(self._tree, queries, span, room, tree_few.scratch(room, int(span.ranks[-1])))

    def _packets_pay(self, queries: int, k: int) -> bool:
        batch, size, d = self.reference.shape
        dense = batch * queries >= _LEAST_QUERIES and queries * LEAF >= 4 * size
        possible = dense and tree_few.pays(k, most_read(size, d, k))
        return k <= FEW or (possible and tree_few.pays(k, self.scanned(k)))

    def _searcher(self, query: Tensor | None, k: int) -> Search:
        queries = self._arrange(query)

        def filtered(span: Span) -> None:
            verified = tree_batch.search(self._tree, span)
            if not verified.all():
                self._alone(queries, span, verified)

        if query is None and k > FEW and tree_batch.pays(self._tree, k):
            return filtered
        return partial(self._in_packets if self._packets_pay(queries.count, k) else self._alone, queries)

    def scanned(self, k: int) -> float:
        """How many points and box edges a self-search reads for one query, judged from a few."""
        tree, queries, ranks = self._tree, self._arrange(None), np.array([k], np.int64)
        outputs = np.empty(1, np.int64), *results(self.reference, 1, 1, False)
        scratch: tuple[object, ...]
        if k > tree_few.MOST:
            nearest, scratch = tree_many.nearest, (_NONE, *tree_many.scratch(tree, k))
        else:
            nearest, scratch = tree_few.nearest, (room := packet(tree, 1), tree_few.scratch(room, k))
        starts = [(2 * i + 1) * tree.size // (2 * _PROBES) for i in range(_PROBES)]
        return (
            sum(nearest(tree, queries, Span(ranks, at, at + 1, *outputs), *scratch) for at in starts)
            / _PROBES
        )

    def count(self, query: Tensor | None, radius: Tensor, strict: bool, advance: Advance = ignore) -> Tensor:
        queries, radii, strict = self._arrange(query), radius.contiguous().numpy(), bool(strict)
        counts = np.empty(radii.shape, np.int64)

        def count(start: int, stop: int) -> None:
            room = packet(self._tree, stop - start)
            state = (
                np.empty(len(room.x), radii.dtype),
                aligned((len(room.x), VECTOR_BYTES // radii.itemsize), f"i{radii.itemsize}"),
            )
            tree_count.within(self._tree, queries, radii, strict, start, stop, counts, room, *state)

        run_spans(count, spans(counts.size, *self._span_limits(LEAF)), advance)
        return torch.from_numpy(counts)
