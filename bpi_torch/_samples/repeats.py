"""Repeated rows: count them, find them, and judge whether rounding accounts for them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._memory import allocate, row_chunks
from .columns import Column, beyond_chance, runs, sort_and_count
from .seeds import GOLDEN, scramble
from .variable import host_array

_FEW_LEVELS = 20
_HASHED_BYTES = 12


def row_keys(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """A 64-bit hash (B, T) of each row of the blocks (B, T, d) set side by side."""
    keys = np.zeros(blocks[0].shape[:2], dtype=np.uint64)
    for index, block in enumerate(blocks):
        bits = np.add(block, 0, dtype=np.float64).view(np.uint64)  # adding zero turns -0.0 into 0.0
        factors = scramble(np.arange(1, block.shape[2] + 1, dtype=np.uint64) + np.uint64(index << 32))
        keys += scramble(bits) @ (factors | np.uint64(1))
    return keys


def may_repeat(blocks: Sequence[Tensor], memory: int | None) -> Tensor:
    """Whether two rows of some problem share a hash of their first columns, as a bool on their device."""
    (batch, rows, _), device = blocks[0].shape, blocks[0].device
    count = -(-_HASHED_BYTES // blocks[0].element_size())
    leading = [column for block in blocks for column in block[..., :count].unbind(2)][:count]
    keys = allocate((batch, rows), torch.int64, device, memory)
    for part in row_chunks(rows, 2 * batch, device):
        key = keys[:, part].copy_(_bits(leading[0][:, part]))
        for column in leading[1:]:
            # A float64 that was a float32 ends in 29 zeros, which the next column fills.
            bits = _bits(column[:, part])
            key.mul_(int(GOLDEN) - 2**64).add_(
                bits.bitwise_right_shift_(29) if bits.dtype == key.dtype else bits
            )
    if keys.is_cpu:
        return torch.tensor(bool(sort_and_count(keys.numpy()).any()), device="cpu")
    ordered = keys.sort().values
    return (ordered[:, 1:] == ordered[:, :-1]).any()


def _bits(values: Tensor) -> Tensor:
    """A copy as integers, in which -0.0 has become 0.0."""
    return (values + 0).view(torch.int32 if values.dtype == torch.float32 else torch.int64)


def count_repeats(blocks: Sequence[np.ndarray], memory: int | None) -> np.ndarray:
    """How many rows of each problem repeat an earlier one."""
    return sort_and_count(_all_keys(blocks, memory))


def first_rows(blocks: Sequence[np.ndarray], problem: int, memory: int | None) -> np.ndarray:
    """Which rows (T,) of one problem repeat no earlier row."""
    blocks = [block[problem : problem + 1] for block in blocks]
    ordered = _all_keys(blocks, memory)[0]
    ordered.sort()
    seen, first = host_array(ordered.shape, bool, memory), host_array(ordered.shape, bool, memory)
    seen[:] = first[:] = False
    for part in row_chunks(len(ordered), sum(block.shape[2] for block in blocks)):
        keys, rows = np.unique(row_keys([block[:, part] for block in blocks])[0], return_index=True)
        places = np.searchsorted(ordered, keys)
        first[part.start + rows] = ~seen[places]
        seen[places] = True
    return first


def _all_keys(blocks: Sequence[np.ndarray], memory: int | None) -> np.ndarray:
    batch, rows, _ = blocks[0].shape
    keys = host_array((batch, rows), np.uint64, memory)
    for part in row_chunks(rows, 8 * batch * sum(block.shape[2] for block in blocks)):
        keys[:, part] = row_keys([block[:, part] for block in blocks])
    return keys


def pattern_keys(column: Column) -> np.ndarray:
    """A hash (P,) of the order and ties of each line, which no increasing function of the values changes."""
    rows = np.arange(column.level.shape[1], dtype=np.uint64)
    return scramble(column.level.astype(np.uint64) + rows * GOLDEN).sum(1)


class Verdict(NamedTuple):
    """The judgement of the repeated rows of P problems."""

    copied: np.ndarray  # (P,): there are more than cells and atoms account for
    coarse: np.ndarray  # (P, d): the column ties between rows that differ elsewhere


def judge(columns: Sequence[Column], repeats: np.ndarray, rows: int, *, heaped: bool = False) -> Verdict:
    """Judge the ``repeats`` among ``rows`` rows of each problem, by the rows that ``columns`` examined.

    With ``heaped``, a column may favour some values of its grid, as far as rows that differ elsewhere show.
    """
    examined = columns[0].level.shape[1]
    distinct = np.stack([column.distinct for column in columns], axis=1)
    # With the finest column as the last key, rows in adjacent cells follow each other.
    order = np.lexsort([columns[index].level for index in np.argsort(-distinct.sum(0), kind="stable")])

    def change(lines: np.ndarray) -> np.ndarray:
        return np.abs(np.diff(np.take_along_axis(lines, order, 1)))

    differs = np.logical_or.reduce([change(column.level) > 0 for column in columns])
    different = differs.sum(1) + 1
    coarse = distinct <= 0.9 * different[:, None]
    close, touching = differs.copy(), np.zeros_like(differs)
    at_atom, tied_anyway = np.zeros(order.shape, dtype=bool), np.ones(order.shape, dtype=bool)
    collision, determined = np.ones(len(order)), np.zeros(len(order), dtype=bool)
    for index, column in enumerate(columns):
        levels, count = change(column.level), distinct[:, index]
        next_cell = change(column.values) <= 1.45 * np.take_along_axis(column.width, order[:, 1:], 1)
        few = (count <= _FEW_LEVELS) & (examined >= 4 * count)
        levelled = (2 * count <= different) | few
        close &= next_cell | (levels <= 1)
        touching |= (levels > 0) & (next_cell | levelled[:, None])
        at_atom |= column.atom
        tied_anyway &= column.atom | (coarse[:, index] | (count == 1))[:, None]
        chance = np.maximum(column.collision, _tie_rate(column, order, differs) if heaped else 0)
        collision *= np.where(levelled, column.count.mean(1) / examined, chance)
        # If one densely rounded column fixes all the others, its ties are all there is to explain.
        determined |= column.explained & ~coarse[:, index] & (examined >= 4 * count) & ~column.atom.any(1)

    first, last = runs(np.pad(differs, ((0, 0), (1, 0)), constant_values=True))
    beside = np.pad(close & touching, ((0, 0), (1, 1)))
    counted = ~np.take_along_axis(at_atom & tied_anyway, order, 1)
    twinned = (counted & (last > first)).sum(1)
    adjacent = (
        counted & (np.take_along_axis(beside, first, 1) | np.take_along_axis(beside, last + 1, 1))
    ).sum(1)
    expected = -examined * np.expm1(-examined * collision)
    copied = beyond_chance(twinned, adjacent, expected)
    if examined < rows:
        scale = (rows / examined) ** 2
        copied |= counted.all(1) & beyond_chance(2 * repeats, 2 * scale * adjacent, 2 * scale * expected)
    return Verdict(copied & ~determined & (repeats > 0), coarse)


def _tie_rate(column: Column, order: np.ndarray, differs: np.ndarray) -> np.ndarray:
    """(P,) the chance that two different rows tie away from atoms. In ``order``, equal rows are adjacent."""
    counted = np.pad(differs, ((0, 0), (1, 0)), constant_values=True)
    places = np.take_along_axis(column.level, order, 1) + order.shape[1] * np.arange(len(order))[:, None]
    counts = np.bincount(places[counted & ~np.take_along_axis(column.atom, order, 1)], minlength=order.size)
    return np.asarray((counts * (counts - 1)).reshape(order.shape).sum(1) / counted.sum(1) ** 2)
