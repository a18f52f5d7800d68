"""Warnings about labels that are probably not meant as classes, or whose classes are too rare."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from .._errors import DataWarning
from .._options import Run
from .._samples.columns import FEW_LEVELS, ROWS_PER_CELL
from .._samples.labels import Classes
from .._samples.table import cells
from .._samples.variable import Sample, listed

_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d(e[-+]?\d+)?\s*", re.IGNORECASE)
_DATE = re.compile(r"\s*\d{1,4}\.\d\d?\.\d{2,4}\s*")
_STRAY = " \t.,;:!?*'\"`"
_MOST_SPELLED, _LEAST_LETTERS = 1000, 2  # words of a text, and single letters, differ by case on purpose
_CODE = re.compile(r"-?\d+(\.0)?")


def expect_classes(sample: Sample, classes: Classes) -> None:
    """Announce the figure of :func:`check_classes`."""
    assert sample.labels is not None
    sample.overview.expect(_lone_rows, [sample.labels], max(map(len, classes.names)))


def check_classes(sample: Sample, classes: Classes, run: Run, *, beside_numbers: bool) -> None:
    """Give at most one warning for each column of the labels of a ``sample``.

    A rare class is a fault only ``beside_numbers``.
    """
    assert sample.labels is not None
    lone = sample.overview.read(_lone_rows, [sample.labels], max(map(len, classes.names))).numpy()
    for at, names in enumerate(classes.names):
        if text := _fault(classes.place(at, sample.name), lone[at], sample.shape, names, beside_numbers):
            run.warn(DataWarning(text))


def _lone_rows(blocks: Sequence[Tensor], classes: int) -> Tensor:
    """``(c, classes)`` in how many problems each class of each column has exactly one member."""
    lines = blocks[0].permute(2, 0, 1)
    lone = cells(lines.flatten(0, 1)[..., None])[1] == 1
    return lines.new_zeros(len(lines), classes).scatter_add_(
        1, lines.flatten(1), lone.view(len(lines), -1).long()
    )


def _fault(
    name: str, lone: np.ndarray, shape: Sequence[int], classes: Sequence[str], beside_numbers: bool
) -> str | None:
    batch, rows, _ = shape
    if spellings := _alike(classes):
        return (
            f"Some classes of {name} differ only in case or stray marks, and count apart: "
            f"{listed(spellings)}. If they are one class, spell them alike."
        )
    if len(classes) > max(FEW_LEVELS, rows / ROWS_PER_CELL) and (example := _misread_number(classes)):
        return (
            f"The values of {name} look like measurements, such as {example!r}, but were read as "
            f"{len(classes):,} classes. Convert them to numbers, minding stray words and decimal commas."
        )
    if len(classes) > max(FEW_LEVELS, rows / ROWS_PER_CELL) and all(map(_DATE.fullmatch, classes)):
        return (
            f"The values of {name} look like dates, such as {classes[0]!r}, and were read as "
            f"{len(classes):,} classes. Convert them to dates, or leave them out."
        )
    if len(classes) >= rows > FEW_LEVELS and lone.sum() == batch * rows:
        return (
            f"Every row of {name} is a class of its own, so no information can show. If it is an identifier "
            "or a date, leave it out."
        )
    if beside_numbers and (alone := np.flatnonzero(lone).tolist()):
        return (
            f"Classes of {name} with only one member: {listed([repr(classes[code]) for code in alone])}. "
            "Such a row has no neighbour in its class and adds no information. Merge rare classes, or pass "
            "measurements as numbers."
        )
    return None


def _alike(classes: Sequence[str]) -> list[str]:
    """Words for each set of names that agree but for their case and the marks at their ends."""
    sets: dict[str, list[str]] = {}
    for each in classes if len(classes) <= _MOST_SPELLED else ():
        if sum(map(str.isalpha, each)) >= _LEAST_LETTERS:
            sets.setdefault(each.strip(_STRAY).casefold(), []).append(repr(each))
    return [" and ".join(each) for each in sets.values() if each[1:]]


def _misread_number(classes: Sequence[str]) -> str | None:
    """One of the names, if most are numbers and yet they are not all plain codes."""
    numbers = [each for each in classes if _NUMBER.fullmatch(each) and not _DATE.fullmatch(each)]
    if 2 * len(numbers) <= len(classes) or all(map(_CODE.fullmatch, classes)):
        return None
    return numbers[len(numbers) // 2]
