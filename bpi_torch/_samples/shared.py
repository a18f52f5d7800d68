"""Rows that two samples share, when rounding is so coarse that distances cannot tell which they are.

Under smooth densities a row finds as many rows of the other sample in the next cell as in its own. Each
shared row adds one in its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .grids import Grid, fit_grid
from .repeats import row_keys
from .seeds import numpy_generator
from .variable import some_rows

_FITTED_ROWS = 2**14
_STANDARD_ERRORS = 5


def partners(
    p: np.ndarray, q: np.ndarray, labels: np.ndarray, coarser: Sequence[int], seed: int
) -> np.ndarray | None:
    """For the rows of ``p`` (n, d) and then of ``q``: their own number, or that of the row of p they repeat.

    Within a cell any row may stand for a shared one. None if there is no excess of rows that share a cell.

    Args:
        labels: (n + m,) uint64 keys. Rows with different ones lie in different cells.
        coarser: For each column, 0 if it is rounded more coarsely in p, and 1 if in q.
    """
    lines = [
        np.sort((p, q)[side][some_rows(len((p, q)[side]), _FITTED_ROWS), at])
        for at, side in enumerate(coarser)
    ]
    grids = [fit_grid(line.astype(np.float64)) for line in lines]
    origins = [
        0.0 if grid.digits else float(line[len(line) // 2]) for grid, line in zip(grids, lines, strict=True)
    ]
    finest = int(np.argmax([np.count_nonzero(np.diff(line)) for line in lines]))
    (own_p, next_p), (own_q, next_q) = (
        [keys + own for keys in _cells(rows - np.array(origins), grids, finest)]
        for rows, own in zip((p, q), np.split(labels, [len(p)]), strict=True)
    )

    same = _pairs(own_p, own_q)
    excess = same - (_pairs(next_p, own_q) + _pairs(own_p, next_q)) / 2
    # Densities that are not smooth give an excess within each sample too, which bounds that between them.
    rough = [
        max(_pairs(own, own) - len(own) - _pairs(near, own), 0)
        for own, near in ((own_p, next_p), (own_q, next_q))
    ]
    shared = excess - math.sqrt(rough[0] * rough[1])
    stderr = math.sqrt(1.5 * same)
    if shared <= _STANDARD_ERRORS * stderr:
        return None
    _, of_p, of_q = np.intersect1d(
        _numbered(own_p), _numbered(own_q), assume_unique=True, return_indices=True
    )
    chosen = numpy_generator(seed, "partners").random(len(of_p)) * len(of_p) < excess + stderr
    first = np.arange(len(p) + len(q))
    first[len(p) + of_q[chosen]] = of_p[chosen]
    return first


def _cells(rows: np.ndarray, grids: Sequence[Grid], column: int) -> tuple[np.ndarray, np.ndarray]:
    """Keys (T,) of each row's cell, and of the next one along ``column``."""

    def rounded(line: np.ndarray, grid: Grid) -> np.ndarray:
        widths = grid.widths(line)
        return np.asarray(np.rint(line / widths) * widths)

    cells = np.stack([rounded(line, grid) for line, grid in zip(rows.T, grids, strict=True)], 1)
    own = row_keys([cells[None]])[0]
    cells[:, column] = rounded(cells[:, column] + grids[column].widths(cells[:, column]), grids[column])
    return own, row_keys([cells[None]])[0]


def _pairs(first: np.ndarray, second: np.ndarray) -> int:
    """The number of pairs of equal keys."""
    ordered = np.sort(second)
    return int((ordered.searchsorted(first, side="right") - ordered.searchsorted(first)).sum())


def _numbered(keys: np.ndarray) -> np.ndarray:
    """Distinct keys: each is raised by the number of equal ones before it."""
    order = keys.argsort(kind="stable")
    ordered, result = keys[order], np.empty_like(keys)
    result[order] = ordered + (np.arange(len(keys)) - ordered.searchsorted(ordered)).astype(np.uint64)
    return result
