"""A first pass that settles most queries of a self-search in small trees, and leaves the rest to the walk.

A query that walks alone waits for each of its steps. Here queries share SIMD lanes: see :mod:`.tree_rough`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import uintp

from . import tree_deal, tree_rough
from .jit import kernel
from .ranking import FEW
from .results import expect
from .threads import aligned
from .tree_build import LEAF
from .tree_deal import Table, deal, rank
from .tree_packet import visit
from .tree_rough import WIDTH, Rough, confirm, roughen, take

_LEAST_ROWS = 2**14  # of the whole batch: fewer do not repay the compilation


def pays(points: np.ndarray, k: int) -> bool:
    """Longer problems leave fewer bits to their keys. Float32 gains less, since its walk is the quicker."""
    batch, size, d = points.shape
    if batch * size < _LEAST_ROWS:
        return False
    if points.dtype == np.float64:
        return size <= 2048 and k <= 128
    return size <= 1024 and k <= 64 and (d <= 5 or k > FEW)


def room(tiles: np.ndarray, k: int) -> tuple[Any, ...]:
    """The scratch space of :func:`settle`. A query keeps its own key, k others and the next."""
    (leaves, d), real = tiles.shape[1:3], tiles.dtype
    slots = WIDTH if k + 2 <= WIDTH else -(-(k + 2) // LEAF) * LEAF
    rows, targets = np.empty((2, WIDTH), np.int64)
    return tree_rough.room(leaves, d, slots), tree_deal.room(leaves), rows, targets, aligned((d, WIDTH), real)


@kernel
def settle(
    points: np.ndarray,
    tiles: np.ndarray,
    order: np.ndarray,
    boxes: np.ndarray,
    max_norm: bool,
    start: int,
    stop: int,
    ranks: np.ndarray,
    places: np.ndarray,
    distances: np.ndarray,
    indices: np.ndarray,
    settled: np.ndarray,
    rough: Rough,
    table: Table,
    rows: np.ndarray,
    targets: np.ndarray,
    exact: np.ndarray,
) -> None:
    """Search as for :data:`.index.Search`, and mark in ``settled`` which queries of the span are done."""
    (_, size, d), k, few, tail = points.shape, ranks[-1], len(rough.ranked) == WIDTH, LEAF - 1
    while tail < size - 1:
        tail += tail + 1
    for problem in range(start // size, (stop - 1) // size + 1):
        base, labels, done = problem * size, order[problem], 0
        begin, end = max(start - base, 0), min(stop - base, size)
        scale, floor = roughen(tiles[problem], boxes[problem], rough)
        if few:
            deal(rough, table, labels, max_norm, tail, k, begin, end)
        for first in range(begin, end, WIDTH):
            for lane in range(WIDTH):
                rough.hand[lane] = at = min(first + lane, end - 1)
                rows[lane] = labels[uintp(at)]
                target = base + (at - start if places.size else rows[lane])
                targets[lane] = target * ranks.size
                expect(distances, indices, target)
            take(rough.rows, d, rough.hand, 0, rough.x)
            take(points[problem], d, rows, 0, exact)
            if few:
                rank(table.keys, rough.hand, rough.ranked)
            else:
                visit(rough, labels, max_norm, tail, k, first // LEAF)
            sure = confirm(
                points[problem], d, max_norm, scale, floor, tail, rough.x, rough.ranked, targets, exact,
                ranks, ranks.size, distances, indices.size > 0, indices,
            )  # fmt: skip
            for lane in range(min(WIDTH, end - first)):
                place = uintp(base + first + lane - start)
                settled[place] = sure >> lane & 1
                done += sure >> lane & 1
                if places.size:
                    places[place] = base + rows[lane]
        if 2 * done < end - begin:
            return  # the data are full of ties
