"""Ranks within columns, which no monotone warp of a column changes."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._memory import row_chunks
from .seeds import lots


def ranks(points: Tensor, seed: int | None, table: Tensor | None = None) -> Tensor:
    """The rank, from 0 to T - 1, of each value of ``points`` (B, T, d) in its column, as int64.

    With a ``table`` (T,), its entry for that rank. Columns of the result are contiguous. Ties are broken at
    random, independently in each column, and alike on every device. Without a ``seed`` they stay in the
    order of the rows, which suits columns with few.
    """
    batch, rows, width = points.shape
    lines = points.detach().transpose(1, 2).reshape(batch * width, rows)
    entries = torch.arange(rows, device=lines.device) if table is None else table
    result = entries.new_empty(lines.shape)

    def rank(part: slice) -> None:
        order = _order(lines[part], seed, part.start)
        result[part].scatter_(1, order, entries.expand_as(order))

    parts = list(row_chunks(batch * width, rows, lines.device))
    workers = min(len(parts), torch.get_num_threads())
    if workers > 1 and lines.device.type == "cpu":
        # Inference mode is per thread, and a tensor made in it can only be written in it.
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(torch.inference_mode(torch.is_inference_mode_enabled())(rank), parts))
    else:
        for part in parts:
            rank(part)
    return result.view(batch, width, rows).transpose(1, 2)


def dense_codes(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Each value of ``columns`` ``(d, n)`` as its place among the distinct ones, and their counts."""
    order = argsort(columns.contiguous())
    ordered = columns.gather(1, order)
    places = pad(ordered[:, 1:] != ordered[:, :-1], (1, 0)).cumsum(1)
    counts = torch.zeros_like(places).scatter_add_(1, places, places.new_ones(()).expand_as(places))
    return torch.empty_like(places).scatter_(1, order, places), counts


def midrank_scores(columns: Tensor) -> Tensor:
    """The float64 normal scores of the ranks in ``(d, n)``. Equal values keep equal scores."""
    (codes, counts), size = dense_codes(columns), columns.shape[1]
    lower = torch.special.ndtri(torch.arange(size + 1, dtype=torch.float64, device=codes.device) / (2 * size))
    table = torch.cat([lower[:-1], -lower.flip(0)])  # mirrored, so that a decreasing map only flips signs
    return table.take(counts.cumsum(1).mul_(2).sub_(counts).gather(1, codes))


def sort_(lines: Tensor) -> Tensor:
    """``lines`` sorted along their last axis. On the CPU that is in place, and by NumPy's quicker sort."""
    if not lines.is_cpu:
        return lines.sort().values
    lines.numpy().sort()
    return lines


def argsort(lines: Tensor) -> Tensor:
    """The indices that sort each of ``lines``, with equal values in any order. NumPy's sort is quicker."""
    return torch.from_numpy(lines.numpy().argsort()) if lines.is_cpu else lines.argsort()


def with_order(lines: Tensor) -> tuple[Tensor, Tensor]:
    """Each of ``lines`` (L, T) sorted, and its :func:`argsort`."""
    return (lines.gather(1, order := argsort(lines)), order) if lines.is_cpu else lines.sort()


def least_(lines: Tensor, count: int) -> Tensor:
    """The ``count`` least of each of ``lines``, in order. It may rearrange them."""
    if not lines.is_cpu:
        return lines.topk(count, largest=False).values
    values = lines.numpy()
    values.partition(count - 1)
    return torch.from_numpy(np.sort(values[..., :count]))


def kth_least(values: Tensor, k: int, axis: int) -> Tensor:
    """The k-th least along ``axis``, which is kept. On CUDA, deterministic mode refuses torch's own."""
    if values.device.type == "cpu" and not values.requires_grad:  # NumPy selects several times quicker
        return torch.from_numpy(np.partition(values.numpy(), k - 1, axis).take([k - 1], axis))
    return values.topk(k, axis, largest=False, sorted=False).values.amax(axis, keepdim=True)


def _order(lines: Tensor, seed: int | None, first: int) -> Tensor:
    """The indices that sort each of ``lines``, which are numbered from ``first``.

    Each row draws its own lot, so the order of equal values does not depend on how a sort arranges them.
    """
    count, size = lines.shape
    if not lines.is_cpu:  # to look for ties first would make the host wait
        if seed is None:
            return lines.sort(stable=True).indices
        cells = torch.arange(first * size, (first + count) * size, device=lines.device)
        shuffled = lots(cells, seed, "ranks").view(count, size).argsort()
        return shuffled.gather(1, lines.gather(1, shuffled).sort(stable=True).indices)
    order, unsettled = _rough_order(lines.numpy())
    if unsettled.any():
        follows = np.pad(unsettled, ((0, 0), (1, 0)))
        line, place = np.divmod(np.flatnonzero(follows | np.roll(follows, -1, axis=1)), size)
        rows = drawn = order[line, place]
        if seed is not None:
            drawn = lots(torch.from_numpy((first + line) * size + rows), seed, "ranks").numpy()
        order[line, place] = rows[np.lexsort([drawn, lines.numpy()[line, rows], line])]
    return torch.from_numpy(order)


def _rough_order(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of each line by the leading bits of its values, and which neighbours agree in those bits.

    The row number takes the place of the trailing bits: a plain sort is several times quicker than argsort.
    """
    keys = np.subtract(lines, lines[:, :1], dtype=np.float64, order="C")  # an offset would use up the bits
    keys += 0.0  # -0.0 has other bits than 0.0
    keys = keys.view(np.int64)
    keys ^= (keys >> 63) & np.iinfo(np.int64).max
    trailing = (1 << lines.shape[1].bit_length()) - 1
    keys &= ~trailing
    keys |= np.arange(lines.shape[1])
    keys.sort()
    order = keys & trailing
    keys ^= order
    return order, keys[:, 1:] == keys[:, :-1]
