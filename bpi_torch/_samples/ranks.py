"""Ranks within columns, which no monotone warp of a column changes."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from .._memory import row_chunks
from .seeds import GOLDEN, derive_seed, scramble


def ranks(points: Tensor, seed: int, table: Tensor | None = None) -> Tensor:
    """The rank, from 0 to T - 1, of each value of ``points`` (B, T, d) in its column, as int64.

    With a ``table`` (T,), its entry for that rank. Columns of the result are contiguous. Ties are broken at
    random, independently in each column, and alike on every device.
    """
    batch, rows, width = points.shape
    lines = points.detach().transpose(1, 2).reshape(batch * width, rows)
    entries = torch.arange(rows, device=lines.device) if table is None else table
    result = entries.new_empty(lines.shape)

    def rank(part: slice) -> None:
        order = _order(lines[part], seed, part.start)
        result[part].scatter_(1, order, entries.expand_as(order))

    parts = list(row_chunks(batch * width, rows))
    workers = min(len(parts), torch.get_num_threads())
    if workers > 1 and lines.device.type == "cpu":
        # Inference mode is per thread, and a tensor made in it can only be written in it.
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(torch.inference_mode(torch.is_inference_mode_enabled())(rank), parts))
    else:
        for part in parts:
            rank(part)
    return result.view(batch, width, rows).transpose(1, 2)


def kth_least(values: Tensor, k: int, axis: int) -> Tensor:
    """The k-th least along ``axis``, which is kept. On CUDA, deterministic mode refuses torch's own."""
    if values.device.type == "cpu" and not values.requires_grad:  # NumPy selects several times quicker
        return torch.from_numpy(np.partition(values.numpy(), k - 1, axis).take([k - 1], axis))
    return values.topk(k, axis, largest=False, sorted=False).values.amax(axis, keepdim=True)


def _order(lines: Tensor, seed: int, first: int) -> Tensor:
    """The indices that sort each of ``lines``, with equal values in random order."""
    if lines.device.type == "cpu":
        order, unsettled = map(torch.from_numpy, _rough_order(lines.numpy()))
    else:
        ordered, order = lines.sort(dim=1)
        unsettled = ordered[:, 1:] == ordered[:, :-1]
    if not unsettled.any():
        return order

    follows = np.pad(unsettled.cpu().numpy(), ((0, 0), (1, 0)))
    line, place = np.nonzero(follows | np.roll(follows, -1, axis=1))
    settled = order.cpu().numpy()
    rows = settled[line, place]
    # Each row draws its own lot, so the outcome does not depend on how the sort arranged equal values.
    cells = ((first + line) * lines.shape[1] + rows).astype(np.uint64)
    lots = scramble(cells * GOLDEN + np.uint64(derive_seed(seed, "ranks")))
    settled[line, place] = rows[np.lexsort([lots, lines.cpu().numpy()[line, rows], line])]
    return torch.from_numpy(settled).to(lines.device)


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
