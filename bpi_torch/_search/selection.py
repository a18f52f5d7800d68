"""Neighbours for a training step: one opaque operator that gives exact indices, and never waits for a device.

The back ends propose candidates by a matrix product, verify them, and search again where that fails. So they
read values on the host, which is free on the CPU and would drain the queue of any other device.

Without reading, the steps depend on shapes alone, and must suffice for the worst data. No product does:
|x|^2 - 2 x.y + |y|^2 is off by a share of the norms, and clusters within clusters put any number of points
inside that error, whatever the centre and the precision. So there every distance comes from differences.
Each difference is rounded by a share of itself, and a sum of squares cannot cancel. With unit roundoff u, a
distance is therefore within a factor 1 + (d / 2 + 2) u of the truth, which is the rounding of the distance
that the loss itself then takes. Nothing is a matrix product, so TF32 and autocast have no say. Squares that
underflow belong to distances far below the least ``eps`` of a loss.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._progress import ignore
from . import choice, costs, small_batch
from .backends.bisection import TorchLineIndex
from .backends.sorted import SortedIndex
from .cpu import cache
from .distances import length, magnitude
from .exact import Search
from .protocol import Index
from .scale.budget import at_ranks

_SCRATCH = 2**28
_SMALL_PAIRS, _SMALL_ROWS = 2**18, 2**15  # up to these pairs, or rows on a line, the CPU never compiles
_MOST_TREE_COLUMNS = 8  # beyond these no tree prunes, so one product keeps up with the kernels for longer
_KERNEL_WORK = 2**21  # from so many passes over a pair on, compiled kernels are faster than the product
_COLUMNS_A_PASS = 16  # the product of this many costs as much as one pass of argmin
_MOST_LINE_PASSES = 64  # beyond this rank, bisection is faster
_VALUES_A_PAIR = 5  # a distance, and room to select among distances; a tile then fits any GPU's grid
_LEAST_KERNEL_PAIRS = 2**18  # fewer do not fill a GPU, and are not worth compiling for
_MOST_BROADCAST = 32  # cdist gives each pair a block of GPU threads, which so few columns leave idle
_NAME = "bpi_torch::select_neighbours"


def select(
    reference: Tensor, query: Tensor | None, filled: Tensor | None, ranks: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """The neighbours at these ranks of Euclidean distance, and which problems hold NaN or infinity.

    Args:
        reference: ``(*batch, M, d)``, or ``(M, d)`` for all problems of the query.
        query: ``(*batch, N, d)``. None searches the reference against itself, without self.
        filled: A 0-d tensor: how many leading rows of the reference count.

    Returns:
        ``(len(ranks), problems * N)`` rows of ``reference.flatten(0, -2)``, and ``(*batch, 1)`` values: 1 for
        a finite problem, else NaN. With NaN, or too few rows filled, indices are merely in range.
    """
    query = None if query is None else query.detach()
    return torch.ops.bpi_torch.select_neighbours.default(reference.detach(), query, filled, list(ranks))


def select_on_cpu(
    reference: Tensor, query: Tensor | None, filled: Tensor | None, ranks: Sequence[int]
) -> tuple[Tensor, bool]:
    """``(len(ranks), B * N)`` rows of ``(B, M, d)`` on the CPU, and whether all is finite."""
    if filled is not None:
        reference = reference[:, : max(int(filled), ranks[-1])]
    batch, m, d = reference.shape
    rows = batch * (m if query is None else query.shape[1])
    small = d > 1 and rows * m <= _SMALL_PAIRS * (1 if d <= _MOST_TREE_COLUMNS else 8)
    heavy = rows * m * (ranks[-1] + 1 + d / _COLUMNS_A_PASS) > _KERNEL_WORK
    if small and heavy and (quick := _by_kernels_at_hand(reference, query, ranks)) is not None:
        return quick, True
    if small and (found := small_batch.nearest(reference, query, ranks)) is not None:
        return torch.from_numpy(found).contiguous(), True
    ends = [magnitude(points) for points in (reference, query) if points is not None]
    if not all(map(math.isfinite, ends)):
        return select_on_cpu(*_finite(reference, query), None, ranks)[0], False
    if small and reference.dtype != torch.float64:  # whose squares overflow
        return select_on_cpu(reference.double(), None if query is None else query.double(), None, ranks)
    if d == 1 and rows <= _SMALL_ROWS and 2 * max(ends) < torch.finfo(reference.dtype).max:
        return _on_a_short_line(reference, query, ranks), True
    return _by_rank(Search(progress=False).over(reference).knn(query, ranks, indices=True)[1]), True


def without_waiting(
    reference: Tensor,
    query: Tensor | None,
    filled: Tensor | None,
    ranks: Sequence[int],
    scratch: int = _SCRATCH,
) -> Tensor:
    """``(len(ranks), B * N)`` rows of ``(B, M, d)`` by steps that depend on shapes alone."""
    batch, m, d = reference.shape
    if d == 1 and filled is None:
        return _searched(TorchLineIndex, *_finite(reference, query), ranks, scratch)
    points = reference if query is None else query
    empty = None if filled is None else torch.arange(m, device=reference.device) >= filled
    measure, temporaries = _all_pairs(reference, batch * points.shape[1] * m)
    values = _VALUES_A_PAIR + temporaries
    step = max(1, scratch // (batch * m * values * reference.element_size()))
    parts = []
    for start in range(0, points.shape[1], step):
        distances = measure(points[:, start : start + step])
        distances.clamp_max_(torch.finfo(distances.dtype).max)  # an overflow still precedes what is left out
        if empty is not None:
            distances.masked_fill_(empty, math.inf)
        if query is None:
            distances.diagonal(start, 1, 2).fill_(math.inf)
        if ranks[-1] == 1:
            parts.append(distances.argmin(-1, keepdim=True))
        else:
            parts.append(at_ranks(distances.topk(ranks[-1], largest=False).indices, ranks))
        del distances  # before the next tile is made
    return _by_rank(parts[0] if len(parts) == 1 else torch.cat(parts, 1))


def _all_pairs(reference: Tensor, count: int) -> tuple[Callable[[Tensor], Tensor], int]:
    """A function from queries to ``(B, n, M)`` distances or their squares, and its temporaries for a pair."""
    if count >= _LEAST_KERNEL_PAIRS and choice.cuda_problem(reference.device) is None:
        from .cuda import pairs

        if pairs.ready(reference.device, reference.dtype):
            return pairs.AllPairs(reference), 0
    if (d := reference.shape[-1]) <= _MOST_BROADCAST:
        return lambda query: length(query.unsqueeze(2) - reference.unsqueeze(1), "euclidean"), d
    return lambda query: torch.cdist(query, reference, compute_mode="donot_use_mm_for_euclid_dist"), 0


def _on_a_short_line(reference: Tensor, query: Tensor | None, ranks: Sequence[int]) -> Tensor:
    """Without waiting for a compiler."""
    if query is None and len(ranks) == 1 and ranks[0] <= _MOST_LINE_PASSES:
        return torch.from_numpy(small_batch.on_a_line(reference, ranks[0]))
    found = cache.if_compiled(lambda: _searched(SortedIndex, reference, query, ranks, _SCRATCH))
    return _searched(TorchLineIndex, reference, query, ranks, _SCRATCH) if found is None else found


def _by_kernels_at_hand(reference: Tensor, query: Tensor | None, ranks: Sequence[int]) -> Tensor | None:
    """None if the CPU's kernels would have to be compiled, or if a value is not finite."""
    sides = [points for points in (reference, query) if points is not None]
    if not (cache.in_memory or cache.filled()) or not all(math.isfinite(magnitude(each)) for each in sides):
        return None
    name = costs.choose_kernels(reference, sides[-1].shape[1], ranks[-1], "euclidean", query is None)
    search = Search(name, progress=False)
    return cache.if_compiled(lambda: _by_rank(search.over(reference).knn(query, ranks, indices=True)[1]))


def _searched(
    kind: type[Index], reference: Tensor, query: Tensor | None, ranks: Sequence[int], scratch: int
) -> Tensor:
    index = kind(reference.contiguous(), "euclidean", scratch)
    return _by_rank(index.knn(None if query is None else query.contiguous(), ranks, True, ignore)[1])


def _finite(reference: Tensor, query: Tensor | None) -> tuple[Tensor, Tensor | None]:
    return reference.nan_to_num(0, 0, 0), None if query is None else query.nan_to_num(0, 0, 0)


def _by_rank(found: Tensor | None) -> Tensor:
    assert found is not None
    return found.flatten(0, 1).T.contiguous()


def _as_problems(reference: Tensor, query: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Both as ``(B, rows, d)``. Problems that share a reference become one."""
    reference = reference.unsqueeze(0) if reference.ndim == 2 else reference.flatten(0, -3)
    return reference, None if query is None else query.reshape(len(reference), -1, query.shape[-1])


def _flattened(found: Tensor, reference: Tensor) -> Tensor:
    """Rows of each problem of the reference, as rows of all."""
    problems, rows = math.prod(reference.shape[:-2]), reference.shape[-2]
    if problems == 1:
        return found
    starts = torch.arange(0, problems * rows, rows, device=found.device).unsqueeze(1)
    return (found.view(len(found), problems, -1) + starts).flatten(1)


def _soundness(reference: Tensor, query: Tensor | None) -> Tensor:
    total = reference.sum((-2, -1)) if query is None else reference.sum((-2, -1)) + query.sum((-2, -1))
    return total.mul_(0).add_(1).unsqueeze(-1)


def on_cpu(
    reference: Tensor, query: Tensor | None, filled: Tensor | None, ranks: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """:func:`select` for the CPU."""
    found, finite = select_on_cpu(*_as_problems(reference, query), filled, ranks)
    points = reference if query is None else query
    sound = points.new_ones(*points.shape[:-2], 1) if finite else _soundness(reference, query)
    return _flattened(found, reference), sound


def on_device(
    reference: Tensor, query: Tensor | None, filled: Tensor | None, ranks: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """:func:`select` for every other device."""
    found = without_waiting(*_as_problems(reference, query), filled, ranks)
    return _flattened(found, reference), _soundness(reference, query)


def _shapes_only(
    reference: Tensor, query: Tensor | None, filled: Tensor | None, ranks: Sequence[int]
) -> tuple[Tensor, Tensor]:
    points = reference if query is None else query
    found = points.new_empty(len(ranks), math.prod(points.shape[:-1]), dtype=torch.int64)
    return found, points.new_empty(*points.shape[:-2], 1)


# torch.library.custom_op would import the compiler on the first call, which takes seconds.
torch.library.define(
    _NAME, "(Tensor reference, Tensor? query, Tensor? filled, int[] ranks) -> (Tensor, Tensor)"
)
torch.library.impl(_NAME, "cpu", on_cpu)
torch.library.impl(_NAME, "default", on_device)
torch.library.register_fake(_NAME, _shapes_only)
