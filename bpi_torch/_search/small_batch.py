"""Exact neighbours among the few points of a training batch on the CPU, with nothing to compile.

One matrix product scores all pairs. Where a score lies further from those beside it than rounding can move
them, its rank is certain; the few other pairs are ranked by coordinate differences. The bookkeeping is
NumPy's, whose calls are cheaper than torch's and whose ``argmin`` is vectorised.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .backends.dense import product_dtype
from .backends.refine import score_error

_MOST_PASSES = 64  # up to here, a pass of argmin for each neighbour is faster than one topk
_PAIRS_A_ROW = 12  # beyond this many doubtful pairs, a product in float64 costs less than their differences
_DIFFERENCE_VALUES = 2**16  # taken at once, so that they stay in the cache
_LEAST_HALVED_COLUMNS = 192  # from here on, a quarter of a product costs more than its mirror image


def squared_norms(rows: np.ndarray) -> np.ndarray:
    """Along the last axis. ``vecdot``, of NumPy 2, is the quicker unless the rows are short."""
    if rows.shape[-1] >= 16 and hasattr(np, "vecdot"):
        return np.vecdot(rows, rows)
    return np.einsum("...d,...d->...", rows, rows)


def nearest(reference: Tensor, query: Tensor | None, ranks: Sequence[int]) -> np.ndarray | None:
    """``(len(ranks), B * N)`` rows of ``(B, M, d)``. None if a value is not finite, or too large to square.

    It holds all ``B * N * M`` scores at once.
    """
    with np.errstate(all="ignore"):
        return _nearest(reference, query, ranks)


def on_a_line(points: Tensor, k: int) -> np.ndarray:
    """``(1, B * M)`` rows: each one's k-th neighbour among finite ``(B, M, 1)``, by k passes over them.

    A point and its k neighbours are a run of the sorted values, and the farthest is one of the run's ends.
    """
    lines = points.numpy()[..., 0]
    (batch, m), order = lines.shape, lines.argsort(1)
    starts = np.arange(batch)[:, None]
    padded = np.full((batch, m + 2 * k), math.inf, lines.dtype)
    padded[:, :k], padded[:, k:-k] = -math.inf, lines.take(order + m * starts)
    own, shifts = padded[:, k:-k], np.zeros((batch, m), np.int32)
    for j in range(k):  # the run moves on while the point that it gains is nearer than the one that it loses
        shifts += own - padded[:, j : j + m] > padded[:, j + k + 1 : j + k + 1 + m] - own
    first = np.arange(m) + shifts
    ends = first + (m + 2 * k) * starts
    leftward = (shifts == 0) | ((shifts < k) & (own - padded.take(ends) >= padded.take(ends + k) - own))
    found = np.empty(batch * m, np.int64)
    found[order + m * starts] = order.take(first - k * leftward + m * starts)
    return found[None]


def _nearest(reference: Tensor, query: Tensor | None, ranks: Sequence[int]) -> np.ndarray | None:
    theirs = reference.numpy()
    ours = theirs if query is None else query.numpy()
    scores, squares, reach = _scores(theirs, ours, product_dtype(reference) == torch.float64)
    limits, d, first, k = np.finfo(scores.dtype), theirs.shape[-1], ranks[0], ranks[-1]
    if not reach < math.sqrt(limits.max) / 4:
        return None
    least, found = _least(scores, min(k + 1, scores.shape[1]))
    around = least[max(0, first - 2) :]
    gaps = around[1] - around[0] if len(around) == 2 else np.diff(around, axis=0).min(0, initial=math.inf)
    margin = score_error(d, float(limits.eps), 2 * reach)
    doubtful = (gaps < margin).nonzero()[0]
    if len(doubtful) * _PAIRS_A_ROW > len(gaps):
        # An outlier may have set the reach. No rounding brings into play a point that lies beyond twice
        # the sum of the query's norm and radius.
        sizes, radii = np.sqrt(squares), np.sqrt(np.abs(least[k - 1] + squares))
        margins = score_error(d, float(limits.eps), sizes + np.minimum(reach, 2 * (sizes + radii)))
        doubtful = (gaps < margins).nonzero()[0]
        margin = margins[doubtful, None]
    if len(doubtful):
        # Scores more than the margin below the first rank's, or above the last's, are on the right side.
        block, ends, columns = scores[doubtful], least.T[doubtful, :k], found.T[doubtful, :k]
        before = ends < ends[:, first - 1, None] - margin
        block[np.arange(len(block))[:, None], columns] = np.where(before, math.inf, ends)
        unsure = block <= ends[:, -1:] + margin
        affordable = _PAIRS_A_ROW * len(scores) + (k - first) * len(doubtful)
        if np.count_nonzero(unsure) > affordable:
            # No product tells copies apart, but a row that has found k of its own needs no more.
            apart = _squared(theirs, ours, doubtful.repeat(k), columns.ravel()).reshape(-1, k).any(1)
            doubtful, before, unsure = doubtful[apart], before[apart], unsure[apart]
            if scores.dtype != np.float64 and np.count_nonzero(unsure) > affordable:
                return _nearest(reference.double(), None if query is None else query.double(), ranks)
        rows, columns = np.divmod(unsure.ravel().nonzero()[0], scores.shape[1])
        ranked = columns[np.lexsort((_squared(theirs, ours, doubtful[rows], columns), rows))]
        starts = rows.searchsorted(np.arange(len(doubtful))) - before.sum(1)
        found[first - 1 : k, doubtful] = ranked[starts + np.arange(first - 1, k)[:, None]]
    return found[first - 1 : k] if len(ranks) == k - first + 1 else found[np.subtract(ranks, 1)]


def _scores(theirs: np.ndarray, ours: np.ndarray, double: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """``(B * N, M)`` values of |y|^2 - 2 x.y, ``(B * N,)`` values of |x|^2, and the largest norm of all."""
    own = ours is theirs
    if double:
        theirs = theirs.astype(np.float64, copy=False)
        ours = theirs if own else ours.astype(np.float64, copy=False)
    # Rounding grows with the norms. If two rows point the same way, the batch is probably far from zero.
    one = ours[0, 0]
    if 2 * one.dot(theirs[0, -1]) > one.dot(one):
        centre = ours.mean(1, keepdims=True)
        theirs = theirs - centre
        ours = theirs if own else ours - centre
    their_squares = squared_norms(theirs)
    squares = their_squares if own else squared_norms(ours)
    (batch, m, d), scores = theirs.shape, np.empty((*squares.shape, theirs.shape[1]), theirs.dtype)
    half = m // 2 if own and d >= _LEAST_HALVED_COLUMNS else 0
    if half:
        _minus_twice(ours[:, :half], theirs, scores[:, :half])
        _minus_twice(ours[:, half:], theirs[:, half:], scores[:, half:, half:])
        scores[:, half:, :half] = scores[:, :half, half:].swapaxes(1, 2)
        scores += their_squares[:, None]
    else:
        _minus_twice(ours, theirs, scores, their_squares[:, None])
    if own:
        scores.reshape(batch, -1)[:, :: m + 1] = math.inf
    largest = squares.max() if own else np.maximum(squares.max(), their_squares.max())
    return scores.reshape(-1, m), squares.ravel(), math.sqrt(largest)


def _minus_twice(
    left: np.ndarray, right: np.ndarray, out: np.ndarray, bias: np.ndarray | None = None
) -> None:
    """Set ``out`` to any ``bias`` less twice the products of the rows. Autocast leaves such calls alone."""
    target, multiply = torch.from_numpy(out), torch.baddbmm
    sides = torch.from_numpy(left), torch.from_numpy(right.swapaxes(1, 2))
    if bias is None:
        multiply(target, *sides, beta=0, alpha=-2, out=target)
    else:
        multiply(torch.from_numpy(bias), *sides, alpha=-2, out=target)


def _least(scores: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """``(count, n)`` least of ``(n, m)`` scores, ascending, and their columns. It may overwrite those."""
    if count > _MOST_PASSES:
        values, columns = torch.from_numpy(scores).topk(count, largest=False)
        return values.numpy().T, columns.numpy().T
    least, found = np.empty((count, len(scores)), scores.dtype), np.empty((count, len(scores)), np.intp)
    flat, starts = scores.reshape(-1), np.arange(0, scores.size, scores.shape[1])
    for rank in range(count):
        places = scores.argmin(1, out=found[rank]) + starts
        least[rank] = flat[places]
        if rank < count - 1:
            flat[places] = math.inf
    return least, found


def _squared(reference: np.ndarray, points: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Squared distances by differences to ``columns`` of ``(B, M, d)`` from ``rows`` of all ``(B, N, d)``."""
    problems, rows = np.divmod(rows, points.shape[1])
    squares = np.empty(len(rows), points.dtype)
    step = max(1, _DIFFERENCE_VALUES // points.shape[-1])
    for start in range(0, len(rows), step):
        part = slice(start, start + step)
        gaps = points[problems[part], rows[part]]
        gaps -= reference[problems[part], columns[part]]
        squares[part] = squared_norms(gaps)
    return squares
