"""Spread tied values uniformly: within their rounding cell, or over the gaps to their neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._memory import row_chunks
from .cleaning import Cleaning
from .columns import cell_widths, count_ties
from .grids import SINGLE_BITS, neighbour_gaps, readings, warped_steps
from .repeats import pattern_keys
from .seeds import derive_seed, scramble, uniform
from .survey import Survey
from .variable import Variable, host_array, listed

_FURTHEST_NUDGE = 64  # float64 spacings; beyond it, separating ties would reshape the density


class Spread(NamedTuple):
    """One variable after spreading. ``values`` is None if nothing moved, and ``columns`` says what did."""

    values: np.ndarray | None = None
    resolution: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    columns: tuple[int, ...] = ()


def spread(found: Survey, moving: np.ndarray, cleaning: Cleaning, *, joint: bool) -> list[Spread]:
    """Spread the columns of the surveyed problems that ``moving`` (P, d) marks, for each variable."""
    results, start = [], 0
    for variable in found.variables:
        width = variable.shape[2]
        own = moving[:, start : start + width]
        results.append(_spread(found, variable, start, own, cleaning, joint) if own.any() else Spread())
        start += width
    return results


def _spread(
    found: Survey, variable: Variable, start: int, moving: np.ndarray, cleaning: Cleaning, joint: bool
) -> Spread:
    batch, rows, width = variable.shape
    columns = {index: found.columns[start + index] for index in np.flatnonzero(moving.any(0)).tolist()}
    in_cells, warped, gaps = (np.zeros_like(moving) for _ in range(3))
    steps, room = np.zeros(moving.shape), np.ones(moving.shape)
    keys = {}
    for index, column in columns.items():
        # A cell far below the gaps would keep copied rows together, at a distance that means nothing.
        crowds = found.copied & (column.collision * rows < 1) & ~found.given[start + index]
        warped[:, index] = moving[:, index] & column.warped
        only_atoms = column.lone_atom & ((column.count == 1) | column.atom).all(1)
        in_cells[:, index] = moving[:, index] & column.explained & ~(column.warped | only_atoms | crowds)
        gaps[:, index] = moving[:, index] & ~column.warped & (~in_cells[:, index] | column.lone_atom)
        steps[:, index] = np.median(column.width, axis=1) * (in_cells | warped)[:, index]
        room[:, index] = (column.width / np.spacing(np.abs(column.values) + column.width)).min(1)
        keys[index] = _keys(found, start + index, cleaning.seed, joint)

    # ``room`` counts the float64 numbers in a cell, of which float32 has one in 2**29.
    bits = (np.log2(room) - 29)[moving]
    single = not joint and variable.values.dtype == np.float32 and (in_cells & ~gaps).all()
    single = single and bits.min() > 10 and width * bits.min() > 2 * np.log2(rows) + 10
    values = host_array(variable.shape, np.float32 if single else np.float64, cleaning.memory)
    cells = {index: np.flatnonzero(in_cells[:, index]) for index in columns if in_cells[:, index].any()}
    for part in row_chunks(rows, batch * min(width, 16)):
        values[:, part] = variable.values[:, part]
        for index, lines in cells.items():
            old = values[found.problems[lines], part, index].astype(np.float64)
            widths = cell_widths([columns[index].grids[line] for line in lines], old)
            values[found.problems[lines], part, index] = old + widths * (
                uniform(keys[index][lines], part) - 0.5
            )
    for line, index in np.argwhere(gaps | warped):
        draws = uniform(keys[index][line : line + 1], slice(0, rows))[0]
        old = variable.values[found.problems[line], :, index].astype(np.float64)
        shifts = _gap_shifts(old, draws, columns[index].grids[line].noise, bool(warped[line, index]))
        chosen = np.isin(old, found.atoms(line, start + index)) if in_cells[line, index] else True
        np.copyto(values[found.problems[line], :, index], old + shifts, where=chosen)

    # Spread values can meet again. That matters in a lone column, and where float64 leaves little room.
    tight = np.log2(room).sum(1) < 2 * np.log2(rows) + 20
    for index in columns:
        if joint or len(columns) == 1 or (tight & (found.repeats > 0)).any():
            again = count_ties(values[..., index], cleaning.memory)[found.problems] > 0
            for line in np.flatnonzero(again & moving[:, index] & (joint | (found.repeats > 0))):
                draws = uniform(keys[index][line : line + 1], slice(0, rows))[0]
                nudge = _separate(values[found.problems[line], :, index], draws)
                if nudge > _FURTHEST_NUDGE and not joint:
                    raise InputError(
                        f"The {rows} values of {variable.place(found.problems[line], [index])} lie too close "
                        "together, for their size, to be told apart in float64. Subtract their offset first."
                    )

    resolution = np.zeros((batch, width))
    resolution[found.problems] = steps
    notes = _notes(found, variable, start, in_cells, warped, gaps)
    return Spread(values, resolution if steps.any() else None, notes, tuple(columns))


def _keys(found: Survey, column: int, seed: int, joint: bool) -> np.ndarray:
    """The keys (P,) of one column's random draws."""
    variable, index = found.locate(column)
    if not joint:
        return np.full(
            len(found.problems), derive_seed(seed, "spread", variable.name, index), dtype=np.uint64
        )
    # Keyed by the column's own pattern, the draws survive swapping the variables and warping the values.
    lines = variable.values[..., index]
    extremes = (lines.argmax(1) * found.rows + lines.argmin(1))[found.problems].astype(np.uint64)
    return scramble(pattern_keys(found.columns[column]) + extremes + np.uint64(derive_seed(seed, "spread")))


def _gap_shifts(line: np.ndarray, draws: np.ndarray, noise: float, warped: bool) -> np.ndarray:
    """Shifts that spread the ties of ``line`` half-way to the neighbouring values or cells."""
    order = np.argsort(line)
    values, counts = readings(line[order], noise)
    below, above = warped_steps(values, counts) if warped else neighbour_gaps(values)
    tied = np.flatnonzero(counts > 1)
    rows, own = order[(counts > 1).repeat(counts)], tied.repeat(counts[tied])
    shifts = np.zeros(len(line))
    shifts[rows] = (draws[rows] * (below[own] + above[own]) - below[own]) / 2
    return shifts


def _separate(line: np.ndarray, draws: np.ndarray) -> int:
    """Move equal values to successive float64 numbers, in place, and return the furthest move in spacings."""
    order = np.argsort(line)
    bits = line[order].view(np.int64)
    places = np.where(bits < 0, -(bits & np.iinfo(np.int64).max), bits)
    tied = np.flatnonzero(np.convolve(np.diff(places) == 0, [True, True]))
    order[tied] = order[tied][np.lexsort([draws[order[tied]], places[tied]])]
    count = np.arange(len(line))
    apart = np.maximum.accumulate(places - count) + count
    line[order] = np.copysign(np.abs(apart).view(np.float64), apart)
    return int((apart - places).max())


def _notes(
    found: Survey, variable: Variable, start: int, in_cells: np.ndarray, warped: np.ndarray, gaps: np.ndarray
) -> tuple[str, ...]:
    def place(mask: np.ndarray) -> str:
        words = variable.place(None, np.flatnonzero(mask.any(0)))
        count, batch = int(mask.any(1).sum()), len(variable.values)
        return words if count == batch else f"{words} ({count} of {batch} problems)"

    notes = []
    if in_cells.any():
        kinds = []
        for index in np.flatnonzero(in_cells.any(0)).tolist():
            grids = {found.columns[start + index].grids[line] for line in np.flatnonzero(in_cells[:, index])}
            words = {
                f"step {grid.step:.4g}"
                if not grid.digits
                else "float precision"
                if grid.digits >= SINGLE_BITS
                else f"{grid.digits} significant {'bits' if grid.base == 2 else 'digits'}"
                for grid in grids
            }
            kinds.append(words.pop() if len(words) == 1 else "various steps")
        steps = kinds[0] if len(set(kinds)) == 1 else listed(kinds)
        notes.append(f"Rounded values in {place(in_cells)} were spread within their cells ({steps}).")
    if warped.any():
        notes.append(f"Rounded values in {place(warped)} were spread within their cells (uneven steps).")
    if gaps.any():
        notes.append(f"Tied values in {place(gaps)} were spread over the gaps to the neighbouring values.")
    return tuple(notes)
