"""Labels for the values that hold much of a column: the levels of a discrete column, and heavy atoms.

Spreading such values keeps their information, but leaves a density with steps, which neighbours blur. Labels
keep neighbours apart, and are used as far as the rows fill the table of their combinations.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._memory import allocate
from .columns import ROWS_PER_CELL, ROWS_PER_STRATUM
from .kinds import DISCRETE
from .repeats import Readings, row_keys, ties_
from .survey import Survey
from .variable import Sample

_WIDE = 8  # columns of numbers; among so many, the order of levels counts more than their steps
_UNORDERED = 3  # effective levels; the order of so few tells next to nothing
_ROWS_PER_LEVEL = 80  # with fewer, neighbours span several levels and gain by their order
_MOST_LABELLED = 2  # columns with atoms outside the condition; more strata add more bias than they remove
_LABELLED_ATOMS = 0.05  # share of the rows


class Inference(NamedTuple):
    """Where to look for labels among numbers.

    Attributes:
        variables: The names of the variables in which to look.
        condition: The one of them that is conditioned on. Blurring its levels would leave a false dependence.
        pairwise: Whether columns will be taken two at a time, and not all together.
        ranked: Whether the method sees only ranks, and so needs no help with a few chance ties.
    """

    variables: Collection[str] = ()
    condition: str | None = None
    pairwise: bool = False
    ranked: bool = False


NUMBERS = Inference()
"""Every column of numbers stays one."""


def with_levels(found: Survey, inference: Inference, memory: int | None) -> list[Sample]:
    """The surveyed samples, with codes for the columns to read as labels. Empty if there are none."""
    candidates = [
        index
        for index, column in found.columns.items()
        if _may_label(found, index, inference) and found.tied[:, index].any()
        if len(found.problems) == found.samples[0].shape[0] and column.has_few_levels.all()
    ]
    if inference.pairwise:
        chosen = [index for index in candidates if _fills_square(found, index)]
    else:
        chosen = _filling_table(found, _outside_wide_variables(found, candidates), inference.condition)
    owned = [sorted(index for index in chosen if index in span) for span in found.spans]
    return [
        _coded(sample, found, own, memory) if own else sample
        for sample, own in zip(found.samples, owned, strict=True)
        if chosen
    ]


def atom_labels(found: Survey, inference: Inference) -> dict[int, Tensor]:
    """The codes (B, T) of the heavy atoms in each column that has some, and is to keep them apart."""
    narrow = (
        span
        for sample, span in zip(found.samples, found.spans, strict=True)
        if inference.pairwise or len(span) - len(sample.codes) < _WIDE
    )
    columns = [index for span in narrow for index in span if _may_label(found, index, inference)]
    codes = found.atom_codes(columns, max(_LABELLED_ATOMS, ROWS_PER_STRATUM / found.rows))
    if inference.pairwise:
        return codes
    for sample, span in zip(found.samples, found.spans, strict=True):
        if sample.name != inference.condition and len(codes.keys() & span) > _MOST_LABELLED:
            codes = {index: own for index, own in codes.items() if index not in span}
    labels = [sample.recorded[..., at] for sample in found.samples for at in sample.codes]
    return codes if codes and _is_filled([*labels, *codes.values()], ROWS_PER_STRATUM) else {}


def _may_label(found: Survey, index: int, inference: Inference) -> bool:
    return found.places[index][0].name in inference.variables and found.steps[index] is None


def _fills_square(found: Survey, index: int) -> bool:
    most = min(found.rows / _ROWS_PER_LEVEL, (found.rows / ROWS_PER_STRATUM) ** 0.5)
    return bool(found.columns[index].perplexity.max() <= max(_UNORDERED, most))


def _outside_wide_variables(found: Survey, candidates: Sequence[int]) -> list[int]:
    """The pixels of an image stay numbers, while the indicators of a few classes do not."""
    kept = []
    for span in found.spans:
        own, width = [index for index in candidates if index in span], len(span)
        levels = (found.columns[index].level for index in own)
        if own and (width < _WIDE or (width - len(own) < _WIDE and _is_filled(levels))):
            kept += own
    return kept


def _filling_table(found: Survey, candidates: Sequence[int], condition: str | None) -> list[int]:
    """The coarsest ``candidates`` whose table with the declared labels is filled.

    A column that would gain nothing as a number only has to fill the table of its own variable.
    """
    owners = [sample for sample, _ in found.places]
    declared = [index for index in found.columns if owners[index].classes is not None]
    levels = {index: found.columns[index].perplexity.max() for index in candidates}
    chosen: list[int] = []
    for index in sorted(candidates, key=lambda index: (owners[index].name != condition, levels[index])):
        if levels[index] <= _UNORDERED or owners[index].name == condition:
            others, least = [other for other in chosen if owners[other] is owners[index]], ROWS_PER_CELL
        elif levels[index] * _ROWS_PER_LEVEL <= found.rows:
            others, least = declared + chosen, ROWS_PER_STRATUM
        else:
            continue
        if _is_filled((found.columns[each].level for each in (*others, index)), least):
            chosen.append(index)
    return chosen


def _is_filled(columns: Iterable[Tensor | np.ndarray], least: int = ROWS_PER_CELL) -> bool:
    """Whether the combinations of codes (B, T) that occur have ``least`` rows each, on average."""
    tensors = (torch.from_numpy(codes) if isinstance(codes, np.ndarray) else codes for codes in columns)
    keys = row_keys([codes[..., None] for codes in tensors])
    return int(keys.shape[1] - ties_(keys).min()) * least <= keys.shape[1]


def _coded(sample: Sample, found: Survey, columns: Sequence[int], memory: int | None) -> Sample:
    values = allocate(sample.shape, sample.points.dtype, sample.points.device, memory).copy_(sample.recorded)
    places = tuple(found.places[index][1] for index in columns)
    for index, at in zip(columns, places, strict=True):
        values[..., at] = _level_codes(values[..., at], [grid.noise for grid in found.columns[index].grids])
    place = sample.place(None, places)
    note = f"The few distinct values in {place} were read as labels. To keep numbers, pass their resolution."
    return replace(sample.moved(values), original=None, coded=places).with_kind(DISCRETE, places).noting(note)


def _level_codes(lines: Tensor, noise: Sequence[float]) -> Tensor:
    """Codes from 0. Adjacent rare levels, as in a tail of counts, share one: alone they tell nothing."""
    readings = Readings.of(lines, noise)
    rare = readings.counts < min(ROWS_PER_CELL, lines.shape[1] / 100)
    rows = readings.counts * rare
    begins = ~rare[:, 1:] | ~rare[:, :-1] | (((rows.cumsum(1) - rows) // ROWS_PER_CELL).diff() > 0)
    return readings.by_row(torch.nn.functional.pad(begins.cumsum(1), (1, 0)))
