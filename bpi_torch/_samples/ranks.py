"""Ranks within columns, which no monotone warp of a column changes."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from .._memory import row_chunks
from .seeds import numpy_generator


def ranks(points: Tensor, seed: int) -> Tensor:
    """The rank, from 0 to T - 1, of each value of ``points`` (B, T, d) in its column, as int64.

    Ties are broken at random, independently in each column, and alike on every device.
    """
    batch, rows, width = points.shape
    lines = points.detach().transpose(1, 2).reshape(batch * width, rows)
    result = torch.empty(lines.shape, dtype=torch.int64, device=lines.device)
    positions = torch.arange(rows, device=lines.device)

    def rank(part: slice) -> None:
        order = _order(lines[part], seed, part.start)
        result[part].scatter_(1, order, positions.expand_as(order))

    parts = list(row_chunks(batch * width, rows))
    workers = min(len(parts), torch.get_num_threads())
    if workers > 1 and lines.device.type == "cpu":
        # Inference mode is per thread, and a tensor made in it can only be written in it.
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(torch.inference_mode(torch.is_inference_mode_enabled())(rank), parts))
    else:
        for part in parts:
            rank(part)
    return result.view(batch, width, rows).transpose(1, 2).contiguous()


def _order(lines: Tensor, seed: int, first: int) -> Tensor:
    """The indices that sort each of ``lines``, with equal values in random order."""
    if lines.device.type == "cpu":
        lines = lines.contiguous()
        order = torch.from_numpy(np.argsort(lines.numpy(), axis=1))
        ordered = lines.gather(1, order)
    else:
        ordered, order = lines.sort(dim=1)
    tied = ordered[:, 1:] == ordered[:, :-1]
    if not tied.any():
        return order

    follows = np.pad(tied.cpu().numpy(), ((0, 0), (1, 0))).ravel()
    places = np.flatnonzero(follows | np.roll(follows, -1))
    flat = order.cpu().numpy().ravel()
    members = flat[places]
    # Each row draws its own lot, so the outcome does not depend on how the sort arranged equal values.
    rows = lines.shape[1]
    lots = numpy_generator(seed, "ranks", first).permutation(flat.size)[places - places % rows + members]
    flat[places] = members[np.argsort(np.cumsum(~follows[places]) * flat.size + lots)]
    return torch.from_numpy(flat).view(lines.shape).to(lines.device)
