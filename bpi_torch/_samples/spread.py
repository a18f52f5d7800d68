"""Spread tied values uniformly: within their rounding cell, or over the gaps to their neighbours."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._devices import constant, send
from .._errors import InputError
from .._memory import allocate, row_chunks
from .cleaning import Cleaning
from .columns import Column
from .grids import SINGLE_BITS, Grid, cell_widths, warped_steps
from .repeats import Readings, tied_columns, value_codes
from .seeds import GOLDEN, derive_seed, scramble, uniform
from .survey import Survey
from .variable import Sample, listed

_FURTHEST_NUDGE = 64  # float64 spacings; beyond it, separating ties would reshape the density


class Lines(NamedTuple):
    """Some columns of some problems of one sample."""

    places: tuple[Tensor, Tensor]  # their problems and columns, on the device
    surveyed: tuple[np.ndarray, np.ndarray]  # their surveyed problems and columns
    grids: list[Grid]


def spread(found: Survey, moving: np.ndarray, cleaning: Cleaning, *, joint: bool) -> list[Sample]:
    """The surveyed samples, in which the columns that ``moving`` (P, d) marks are spread."""
    return [
        _spread(found, sample, span, moving[:, span], cleaning, joint) if moving[:, span].any() else sample
        for sample, span in zip(found.samples, found.spans, strict=True)
    ]


def _spread(
    found: Survey, sample: Sample, span: range, moving: np.ndarray, cleaning: Cleaning, joint: bool
) -> Sample:
    (batch, rows, width), recorded, device = sample.shape, sample.recorded, sample.points.device
    columns = {at: found.columns[span[at]] for at in np.flatnonzero(moving.any(0)).tolist()}
    in_cells, warped, gaps = (np.zeros_like(moving) for _ in range(3))
    steps, room = np.zeros((batch, width)), np.ones(moving.shape)
    for at, column in columns.items():
        middle = [(column.width.shape[1] - 1) // 2, column.width.shape[1] // 2]  # np.median is slow on ties
        # A cell far below the gaps would keep copied rows together, at a distance that means nothing.
        crowds = found.copied & (column.collision * rows < 1) & (not found.steps[span[at]])
        warped[:, at] = moving[:, at] & column.warped
        only_atoms = column.lone_atom & ((column.count == 1) | column.atom).all(1)
        in_cells[:, at] = moving[:, at] & column.explained & ~(column.warped | only_atoms | crowds)
        gaps[:, at] = moving[:, at] & ~column.warped & (~in_cells[:, at] | column.lone_atom)
        steps[found.problems, at] = np.sort(column.width)[:, middle].mean(1) * (in_cells | warped)[:, at]
        room[:, at] = (column.width / np.spacing(np.abs(column.values) + column.width)).min(1)

    def lines(marks: np.ndarray) -> Iterator[Lines]:
        every = np.argwhere(marks)
        for line, at in (every[some].T for some in row_chunks(len(every), rows, device)):
            problems, own = send(np.stack([found.problems[line], at]), device)
            grids = [columns[column].grids[each] for each, column in zip(line, at, strict=True)]
            yield Lines((problems, own), (line, at), grids)

    # ``room`` counts the float64 numbers in a cell, of which float32 has one in 2**29.
    bits = (np.log2(room) - 29)[moving]
    single = not joint and recorded.dtype == torch.float32 and (in_cells & ~gaps).all()
    single = single and bits.min() > 10 and width * bits.min() > 2 * np.log2(rows) + 10
    values = allocate(sample.shape, torch.float32 if single else torch.float64, device, cleaning.memory)
    old, new = recorded.mT, values.copy_(recorded).mT
    keys = _keys(found, sample, columns, cleaning.seed, joint)
    for places, _, grids in lines(in_cells):
        for part in row_chunks(rows, len(grids), device):
            before = old[..., part][places].double()
            shifts = uniform(keys[places], part).sub_(0.5).mul_(cell_widths(grids, before))
            new[..., part][places] = shifts.add_(before).to(values.dtype)
    for places, surveyed, grids in lines(gaps | warped):
        before = old[places].double()
        after = before + _gap_shifts(before, uniform(keys[places], slice(0, rows)), grids, warped[surveyed])
        if in_cells[surveyed].any():  # there, only the atoms leave their cells
            atoms = [
                np.unique(columns[at].values[line, columns[at].atom[line]]) for line, at in np.c_[surveyed]
            ]
            stays = constant(in_cells[surveyed], before, torch.bool)[:, None] & (
                value_codes(before, atoms) == 0
            )
            after = new[places].where(stays, after)
        new[places] = after

    # Spread values can meet again. That matters in a lone column, and where float64 leaves little room.
    repeated, tight = found.repeats > 0, np.log2(room).sum(1) < 2 * np.log2(rows) + 20
    again = np.full_like(moving, joint and not values.is_cpu)  # to look for ties first would add a wait
    if not again.any() and (joint or (repeated & (tight | (len(columns) == 1))).any()):
        again = tied_columns([values], [at in columns for at in range(width)], cleaning.memory).numpy(
            force=True
        )[found.problems]
    for places, (surveyed_lines, own), _ in lines(again & moving & (joint | repeated[:, None])):
        new[places], nudges = _separated(new[places], uniform(keys[places], slice(0, rows)))
        if not joint and nudges.max() > _FURTHEST_NUDGE:
            problem = found.problems[surveyed_lines[worst := int(nudges.argmax())]]
            raise InputError(
                f"The {rows} values of {sample.place(problem, [own[worst]])} lie too close "
                "together, for their size, to be told apart in float64. Subtract their offset first."
            )
    resolution = torch.from_numpy(steps) if steps.any() else None
    sample = replace(sample.moved(values), resolution=resolution, spread=tuple(columns))
    return sample.noting(*_notes(sample, columns, in_cells, warped, gaps))


def _keys(found: Survey, sample: Sample, columns: dict[int, Column], seed: int, joint: bool) -> Tensor:
    """The keys (B, d) of the random draws for the ``columns``."""
    keys, recorded = np.zeros(sample.shape[::2], dtype=np.int64), sample.recorded
    if not joint:
        keys[:, list(columns)] = [derive_seed(seed, "spread", sample.name, at) for at in columns]
        return send(keys, recorded.device)
    # Keyed by the order and ties of its own column, a draw survives swapping variables and warping values.
    for at, column in columns.items():
        pattern = scramble(column.level + np.arange(column.level.shape[1]) * GOLDEN).sum(1)
        keys[found.problems, at] = pattern + derive_seed(seed, "spread")
    places, result = (
        constant(list(columns), recorded, torch.int64),
        send(keys, recorded.device),
    )
    lines = recorded.mT.index_select(1, places)
    return scramble(result.index_add_(1, places, lines.argmax(2) * found.rows + lines.argmin(2)))


def _gap_shifts(lines: Tensor, draws: Tensor, grids: list[Grid], warped: np.ndarray) -> Tensor:
    """Shifts that spread the ties of ``lines`` (L, T) half-way to the neighbouring values or cells."""
    readings = Readings.of(lines, [grid.noise for grid in grids])
    above = readings.values.roll(-1, 1) - readings.values
    below = above.roll(1, 1)
    # The ends mirror their inner gap.
    below, above = (
        own.where((own > 0) & own.isfinite(), other) for own, other in ((below, above), (above, below))
    )
    for line in np.flatnonzero(warped).tolist():
        size = int(readings.level[line].max()) + 1
        steps = warped_steps(*(each[line, :size].numpy(force=True) for each in readings[1:]))
        below[line, :size], above[line, :size] = send(np.stack(steps), lines.device)
    below, above, counts = map(readings.by_row, (below, above, readings.counts))
    return ((draws * (below + above) - below) / 2).where(counts > 1, 0.0)


def _separated(lines: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
    """``lines`` with equal values moved to successive floats, and each one's furthest move in spacings."""
    integers = torch.int64 if lines.dtype == torch.float64 else torch.int32
    shuffled = draws.argsort()
    signed = lines.abs().view(integers) * lines.sign().long()
    places, order = signed.gather(1, shuffled).sort(stable=True)
    count = torch.arange(lines.shape[1], device=lines.device)
    apart = (places - count).cummax(1).values + count
    values = apart.abs().to(integers).view(lines.dtype).copysign(apart.to(lines.dtype))
    return lines.scatter(1, shuffled.gather(1, order), values), (apart - places).amax(1)


def _notes(
    sample: Sample, columns: dict[int, Column], in_cells: np.ndarray, warped: np.ndarray, gaps: np.ndarray
) -> Iterator[str]:
    def place(mask: np.ndarray) -> str:
        words = sample.place(None, np.flatnonzero(mask.any(0)))
        count, batch = int(mask.any(1).sum()), sample.shape[0]
        return words if count == batch else f"{words} ({count} of {batch} problems)"

    if in_cells.any():
        kinds = []
        for at in np.flatnonzero(in_cells.any(0)).tolist():
            words = {_grid_words(columns[at].grids[line]) for line in np.flatnonzero(in_cells[:, at])}
            kinds.append(words.pop() if len(words) == 1 else "various steps")
        steps = kinds[0] if len(set(kinds)) == 1 else listed(kinds)
        yield f"Rounded values in {place(in_cells)} were spread within their cells ({steps})."
    if warped.any():
        yield f"Rounded values in {place(warped)} were spread within their cells (uneven steps)."
    if gaps.any():
        yield f"Tied values in {place(gaps)} were spread over the gaps to the neighbouring values."


def _grid_words(grid: Grid) -> str:
    if not grid.digits:
        return f"step {grid.step:.4g}"
    if grid.digits >= SINGLE_BITS:
        return "float precision"
    return f"{grid.digits} significant {'bits' if grid.base == 2 else 'digits'}"
