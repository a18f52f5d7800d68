"""Find the columns that hold ties, and work out where a column's ties come from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._devices import Values
from .._parallel import in_groups
from .grids import (
    DOUBLE,
    SINGLE,
    SINGLE_BITS,
    Grid,
    cell_widths,
    fit_grid,
    is_single,
    is_warped_grid,
    readings,
    surprise,
    warped_steps,
)
from .ranks import sort_
from .variable import sampled

SCREENED_ROWS = 4096
ROWS_PER_CELL = 5  # the usual least for a table of counts
ROWS_PER_STRATUM = 20  # the same where the rows of a cell must still find neighbours
FEW_LEVELS = 24
_HARMLESS_COLLISIONS = 1e-5
_SINGLE_COLLISIONS = 2.0**-23  # a function of float32 values ties as often as its argument did
LEAST_ATOM = 8
_ATOM_CONTRAST = 6
_SURPRISE = 12


def screen(blocks: Sequence[Tensor]) -> Tensor:
    """(2, B, d): which columns have any ties among some of their rows, and which have enough to matter."""
    chosen = [sampled(block, SCREENED_ROWS).mT for block in blocks]

    def look(some: slice) -> Tensor:
        return _screen(sort_(torch.cat([each[some] for each in chosen], 1)))

    values = sum(each.shape[1:].numel() for each in chosen)
    found = list(in_groups(look, len(chosen[0]), values, chosen[0].device))
    return torch.cat(found, 1) if found[1:] else found[0]


def _screen(ordered: Tensor) -> Tensor:
    if not ordered.is_cpu:
        return torch.stack(_ties(ordered, _close(ordered)))
    lines = ordered.numpy()
    close = _close(lines)
    suspect = close.any(2)
    found = np.zeros((2, *suspect.shape), dtype=bool)
    if suspect.any():
        found[:, suspect] = _ties(lines[suspect], close[suspect])
    return torch.from_numpy(found)


def _ties(ordered: Values, close: Values) -> tuple[Values, Values]:
    rows = ordered.shape[-1]
    ties = (ordered[..., 1:] == ordered[..., :-1]).sum(-1)
    atom = (ordered[..., LEAST_ATOM:] == ordered[..., :-LEAST_ATOM]).any(-1)
    many = ties > int(2 + _HARMLESS_COLLISIONS * rows * rows / 2)
    return ties > 0, atom | many | (close.sum(-1) > 2 + rows // 10)


def _close(ordered: Values) -> Values:
    """Which gaps of sorted lines are zero, or as tiny as the float noise between equal readings."""
    rows = ordered.shape[-1]
    bulk = ordered[..., -1 - rows // 10] - ordered[..., rows // 10]
    return ordered[..., 1:] - ordered[..., :-1] <= bulk[..., None] * (1e-4 / rows)


def perplexity(counts: Tensor) -> float:
    """The effective number of values with these ``counts``: the exponential of their entropy."""
    return float(torch.special.entr(counts / counts.sum()).sum().exp())


def runs(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each place of the lines (L, n), where its run begins and ends. ``starts`` marks the beginnings."""
    size = starts.shape[1]
    place = np.arange(size)
    first = np.maximum.accumulate(starts * place, axis=1)
    ends = np.where(np.roll(starts, -1, axis=1), place, size)
    return first, np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]


def beyond_chance(twinned: np.ndarray, adjacent: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Whether more rows share their cell than rounding accounts for.

    Under a smooth density a row is at least as likely to find another in one of the two cells beside its own
    as in its own. ``twinned`` and ``adjacent`` count the rows that do; ``expected`` is a second estimate of
    ``twinned``, for when both counts are small.
    """
    pairs, mean = twinned / 2, 1.1 * np.maximum(adjacent, expected) / 2
    return (pairs > mean) & (surprise(pairs, mean) > _SURPRISE)


@dataclass(frozen=True)
class Column:
    """What n rows show of one column in P problems. Arrays are (P, n) in row order, or (P,)."""

    values: np.ndarray
    level: np.ndarray  # the rank of each row's reading among the distinct readings
    count: np.ndarray  # the rows that share the reading
    width: np.ndarray  # of its cell
    atom: np.ndarray  # whether the reading is far more frequent than those around it
    grids: list[Grid]
    warped: np.ndarray  # the cells vary in width, and ``grids`` does not apply
    explained: np.ndarray  # the cells account for the ties, atoms apart
    lone_atom: np.ndarray  # some atom has empty cells on both sides
    collision: np.ndarray  # the chance that two rows share a cell, atoms apart

    @property
    def distinct(self) -> np.ndarray:
        """The number of distinct readings in each problem."""
        return self.level.max(1) + 1

    @property
    def perplexity(self) -> np.ndarray:
        """The effective number of readings in each problem: the exponential of their entropy."""
        return self.count.shape[1] / np.exp(np.log(self.count).mean(1))

    def split(self, problems: int) -> list[Column]:
        """The columns of so many ``problems`` each, which were examined as one."""
        starts = range(0, len(self.values), problems)
        return [Column(*(each[start : start + problems] for each in vars(self).values())) for start in starts]

    def atoms(self, marked: np.ndarray | None = None) -> list[np.ndarray]:
        """For each problem, the distinct values of its atoms, or of the ``marked`` rows."""
        marked = self.atom if marked is None else marked
        return [np.unique(values[own]) for values, own in zip(self.values, marked, strict=True)]

    @property
    def has_few_levels(self) -> np.ndarray:
        """Whether a few readings hold nearly all rows, even when the most frequent one is set aside."""
        rows = self.count.shape[1]
        rare = (self.count == 1).sum(1) <= 1 + (rows - self.count.max(1)) / ROWS_PER_CELL
        return rare & (self.distinct * ROWS_PER_CELL <= rows) & (self.perplexity <= FEW_LEVELS)


def examine(values: np.ndarray, step: float | None, partial: bool, missing: float | None = None) -> Column:
    """Examine one column (P, n), whose ``step`` is given, 0 for none, or None to be detected.

    ``partial`` says that there are more rows, so that a line without ties may have some after all.
    The value that stands for ``missing`` ones is an atom, however rare.
    """
    values = values.astype(np.float64, copy=False)
    order, ordered = np.argsort(values), np.sort(values)
    problems, rows = values.shape
    grids = [Grid(step)] * problems if step else _grids(ordered, step is None, partial)
    noise = np.array([grid.noise for grid in grids])[:, None]
    starts = np.diff(ordered, prepend=-np.inf) > noise
    first, last = runs(starts)
    count = last - first + 1
    level = starts.cumsum(1) - 1
    width = cell_widths(grids, ordered).copy()
    beside = _beside(ordered, width, first, last)

    warped = np.zeros(problems, dtype=bool)
    if step is None:
        tied = count > 1
        uneven = (tied.sum(1) > 1.05 * (beside > 0).sum(1)) & ((tied & starts).sum(1) > 20)
        for line in np.flatnonzero(uneven):
            distinct = readings(ordered[line], grids[line].noise)
            if is_warped_grid(*distinct):
                warped[line] = True
                width[line] = np.maximum(*warped_steps(*distinct))[level[line]]
        if warped.any():
            beside = _beside(ordered, width, first, last)

    atom = _atoms(count, beside, starts) & (not step)
    if missing is not None:
        atom |= ordered == missing
    collision = _collision(ordered, width, atom)
    single = np.array([grid.digits == SINGLE_BITS for grid in grids])
    collision = np.maximum(collision, single * _SINGLE_COLLISIONS)
    twinned, adjacent = ((count > 1) & ~atom).sum(1), ((beside > 0) & ~atom).sum(1)
    explained = ~beyond_chance(twinned, adjacent, -rows * np.expm1(-rows * collision)) | warped | bool(step)

    places = np.empty_like(order)
    np.put_along_axis(places, order, np.arange(order.size).reshape(order.shape), 1)
    lone_atom = (atom & (beside == 0)).any(1)
    level, count = level.astype(np.int32), count.astype(np.int32)
    level, count, width, atom = (lines.take(places) for lines in (level, count, width, atom))
    return Column(values, level, count, width, atom, grids, warped, explained, lone_atom, collision)


def _grids(ordered: np.ndarray, detect: bool, partial: bool) -> list[Grid]:
    grids = [SINGLE if single else DOUBLE for single in is_single(ordered)]
    if not detect:
        return grids
    close = _close(ordered)
    ties, tied_values = close.sum(1), close[:, 0] + (close[:, 1:] & ~close[:, :-1]).sum(1)
    only_atoms = (tied_values <= 2) & (ties >= 2 * LEAST_ATOM) & (close.shape[1] - ties >= 50)
    pending = np.flatnonzero((partial | ((ties > 0) & ~only_atoms)) & (ordered[:, 0] < ordered[:, -1]))
    misses = 0
    while len(pending):
        line, pending = pending[0], pending[1:]
        grids[line] = grid = fit_grid(ordered[line])
        # The problems of a batch mostly share a grid, which is far quicker to confirm than to find.
        if len(pending) and misses < 3:
            alike = grid.describes(ordered[pending])
            for other in pending[alike]:
                grids[other] = grid
            misses += not alike.any()
            pending = pending[~alike]
    return grids


def _beside(ordered: np.ndarray, width: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The number of rows in the fuller of the two cells beside each row's own."""
    lines, reach = torch.from_numpy(ordered), torch.from_numpy(1.45 * width)
    below = first - torch.searchsorted(lines, lines - reach).numpy()
    above = torch.searchsorted(lines, lines + reach, right=True).numpy() - 1 - last
    return np.maximum(np.maximum(below, above), 0)


def _atoms(count: np.ndarray, beside: np.ndarray, starts: np.ndarray) -> np.ndarray:
    rows = count.shape[1]
    distinct = starts.sum(1, keepdims=True)
    atom = (count >= max(LEAST_ATOM, rows / 1000)) & (count > _ATOM_CONTRAST * (beside + 1) + 2)
    # On a grid of a few cells, a steep fall from one to the next is just a narrow density.
    atom &= (distinct > 1) & ((distinct >= 10) | (beside == 0))
    if not atom.any():
        return atom
    # Where every value is frequent, rows were copied; unless the values are so few that they are levels.
    usual = np.exp((starts * np.log(count)).sum(1, keepdims=True) / distinct)
    return atom & ((count > 5 * usual) | (count >= rows / 20))


def _collision(ordered: np.ndarray, width: np.ndarray, atom: np.ndarray) -> np.ndarray:
    """The mean mass of a row's cell, from the density over a window of ranks."""
    rows = ordered.shape[1]
    window = min(rows - 1, max(4, rows // 16))
    span = ordered[:, window:] - ordered[:, :-window]
    cell = np.minimum(width[:, window:], width[:, :-window])
    usable = (span > 0) & ~atom[:, window:] & ~atom[:, :-window]
    return (usable * (cell / (span + cell))).mean(1) * window / rows
