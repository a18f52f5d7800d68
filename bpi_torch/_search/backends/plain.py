"""Brute force in torch and NumPy that gives the distances of the compiled CPU kernels, to the last bit.

``torch.cdist`` finds the pairs that can matter. Those are measured again as :mod:`..cpu.metric` does it: in
column order, with one rounding for each multiply-add.
"""

from __future__ import annotations

import math
import platform
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._progress import Advance, ignore
from ..protocol import Block
from ..scale.budget import Tile, TileBudget
from .direct import within

_MOST_PAIRS = 2**18  # of one tile, which then stays in a core's cache
_HAS_FMA = platform.machine().lower() not in ("x86_64", "amd64") or (
    torch.backends.cpu.get_cpu_capability().startswith("AVX")
)


def _two_sum(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rounded sum and its error (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _sum_to_odd(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A float64 sum that is made odd if it is inexact, so that a second, coarser rounding is correct."""
    total, error = _two_sum(a, b)
    inexact = error != 0
    towards_zero = total.view(np.int64) - (inexact & ((error < 0) != (total < 0)))
    return (towards_zero | inexact).view(np.float64)


def plus_square(total: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``total + x * x`` with one rounding, by the method of Boldo and Melquiond (2008)."""
    if x.dtype == np.float32:
        return _sum_to_odd(total.astype(np.float64), np.square(x, dtype=np.float64)).astype(np.float32)
    square, spread = x * x, x * (2**27 + 1)
    head = spread - (spread - x)
    tail = x - head
    rounded, error = _two_sum(total, square)
    return rounded + _sum_to_odd(error, ((head * head - square) + 2 * head * tail) + tail * tail)


class PlainIndex(TileBudget):
    """Every query against every point. Of equally distant points, the lower row comes first."""

    name = "small"

    def _height(self) -> int:
        return min(_MOST_PAIRS, self.scratch // 64) // self.reference.shape[1]

    def _table(self, query: Tensor | None, tile: Tile) -> tuple[Tensor, Tensor]:
        """``(n,)`` queries of the flattened batch, and their ``(n, M)`` approximate distances."""
        points, power = (
            self.reference if query is None else query,
            2 if self.norm == "euclidean" else math.inf,
        )
        table = torch.cdist(
            points[tile], self.reference[tile.problems], power, "donot_use_mm_for_euclid_dist"
        )
        if query is None:
            table.diagonal(tile.rows.start, 1, 2).fill_(math.nan)  # sorts last, and is within no radius
        return tile.positions(points.shape[1], points.device), table.flatten(0, 1)

    def _error(self, distances: Tensor) -> Tensor:
        """A bound on the difference between an approximate distance of this size and the exact one."""
        d, real = self.reference.shape[2], torch.finfo(distances.dtype)
        return distances.clamp(0, real.max) * ((d + 8) * real.eps) + 4 * math.sqrt(d * real.tiny)

    def _measure(self, query: Tensor | None, places: Tensor, rows: Tensor) -> Tensor:
        """Euclidean distances from the queries at ``places`` to ``rows`` of their problems."""
        points, reference = (self.reference if query is None else query).numpy(), self.reference.numpy()
        (problems, asking), others = np.divmod(places.numpy(), points.shape[1]), rows.numpy()
        total = np.zeros(rows.shape, points.dtype)
        with np.errstate(under="ignore"):
            for j in range(points.shape[2]):
                x = points[problems, asking, j] - reference[problems, others, j]
                total = plus_square(total, x) if _HAS_FMA and j else total + x * x
        return torch.from_numpy(np.sqrt(total))

    def blocks(self, query: Tensor | None, ranks: Sequence[int], indices: bool) -> Iterator[Block]:
        wanted, k = np.array(ranks) - 1, ranks[-1]
        batch, count, _ = (self.reference if query is None else query).shape
        for places, table in self.tiles(batch, count, self._height, partial(self._table, query)):
            last = torch.from_numpy(np.partition(table.numpy(), k - 1)[:, k - 1 : k])
            width = int((table <= last + 2 * self._error(last)).sum(1).max())
            distances, rows = table.topk(width, largest=False, sorted=False)
            if self.norm == "euclidean":
                distances = self._measure(query, places[:, None], rows)
            order = torch.from_numpy(np.lexsort((rows.numpy(), distances.numpy())).take(wanted, 1))
            yield Block(places, distances.gather(1, order), rows.gather(1, order) if indices else None)

    def count(self, query: Tensor | None, radius: Tensor, strict: bool, advance: Advance = ignore) -> Tensor:
        def work(tile: Tile) -> Tensor:
            places, table = self._table(query, tile)
            reach = radius.take(places).unsqueeze(1)
            if self.norm == "euclidean":
                i, rows = ((table - reach).abs_() <= self._error(reach)).nonzero().unbind(1)
                if len(rows):
                    table[i, rows] = self._measure(query, places[i], rows)
            return within(table, reach, strict).sum(1)

        return self.counts(radius, self._height, work, advance)
