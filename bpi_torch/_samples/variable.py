"""One argument of a measure on its way through the checks, and the words for its parts in messages."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._devices import send
from .._errors import BPIWarning, InputError
from .._memory import DEFAULT_BUDGET, allocate, row_chunks
from .kinds import Kinds, marked
from .labels import Classes
from .overview import Overview
from .periods import Period, of_columns
from .seeds import numpy_generator
from .table import Table

_MOST_LISTED = 6


@dataclass(frozen=True)
class Sample:
    """The rows of one argument, and what was done to them. All its tensors are on one device.

    Attributes:
        points: (B, T, d), float32 or float64; for labels, int64 codes (B, T, 1) of the combinations of their
            columns. They may share memory with the input, so never write to them.
        batch_shape: The leading axes of the input, which were flattened to B.
        columns: The names of the columns, if the input had any.
        kinds: How the columns were read. A measure's first sample has those of all its variables.
        classes: What the codes stand for, if the argument was passed as labels.
        labels: (B, T, c) int64 codes of each column of labels, or of a divergence's categories.
        coded: The columns of numbers that were read as labels. They hold the codes of their levels.
        missing: For the columns whose gaps count as a value, the number in ``recorded`` that stands for them.
        atoms: For columns whose atoms the measure must keep apart, (B, T) int64 codes: 0 for a row at none.
        original: See :attr:`recorded`. None if no value was moved.
        spread: The columns in which ``points`` were spread, and so differ from ``recorded``.
        resolution: (B, d) float64, the median width of the cells within which each column was spread, and 0
            for other columns. None if there are only such. Unlike the rows, it lies on the host.
        period: Of the columns, once ``circles.with_periods`` has read it.
        kept: The input's numbers of the T rows, or None if all were kept. It is (T,), or (B, T) when the
            problems of a batch lose different repeated rows.
        given_rows: How many rows the input had.
        omitted: How many were left out for their gaps.
        repeats: How many were left out as repeated.
        stride: The rows of the input to one of ``points``, if a series was thinned.
        notes: Sentences on what was done.
        warnings: Concerns about the data, for the caller to emit.
        overview: What the checks have read of these rows. Samples of the same rows use that of the first.
    """

    name: str
    points: Tensor
    batch_shape: tuple[int, ...] = ()
    columns: tuple[str, ...] | None = None
    kinds: Kinds = field(default_factory=dict)
    classes: Classes | None = None
    labels: Tensor | None = None
    coded: tuple[int, ...] = ()
    missing: Mapping[int, float] = field(default_factory=dict)
    atoms: Mapping[int, Tensor] = field(default_factory=dict)
    original: Tensor | None = None
    spread: tuple[int, ...] = ()
    resolution: Tensor | None = None
    period: Period = ()
    kept: Tensor | None = None
    given_rows: int = 0
    omitted: int = 0
    repeats: int = 0
    stride: int = 1
    notes: tuple[str, ...] = ()
    warnings: tuple[BPIWarning, ...] = ()
    overview: Overview = field(default_factory=Overview, repr=False)

    @property
    def shape(self) -> torch.Size:
        return self.points.shape

    @property
    def recorded(self) -> Tensor:
        """(B, T, d) floats without a gradient: the rows before any value was spread or cut open."""
        return self.source.detach() if self.source.requires_grad else self.source

    @property
    def source(self) -> Tensor:
        """:attr:`recorded` with any gradient, and the same object each time, as an overview needs it."""
        return self.points if self.original is None else self.original

    @property
    def codes(self) -> tuple[int, ...]:
        """The columns of ``points`` that hold codes."""
        return self.coded if self.classes is None else (0,)

    def item(self, problem: int) -> str:
        """The name of one problem of the batch, as in ``x[2, 0]``."""
        if not self.batch_shape:
            return self.name
        return f"{self.name}[{', '.join(map(str, np.unravel_index(problem, self.batch_shape)))}]"

    def place(self, problem: int | None, columns: Sequence[int] | np.ndarray) -> str:
        """Words for some columns of one problem, or of all, as in ``columns 'a', 'b' of x``."""
        item = self.name if problem is None else self.item(problem)
        if self.shape[2] == 1 and self.columns is None:
            return item
        labels = [repr(self.columns[index]) if self.columns else str(index) for index in columns]
        return f"column{'s' * (len(labels) > 1)} {listed(labels)} of {item}"

    def numbers(self, columns: Sequence[int] | None = None) -> Table:
        """All the columns of numbers, or some, as a table without labels."""
        places = range(self.points.shape[2]) if columns is None else columns

        def chosen(values: Tensor) -> Tensor:
            if columns is None:
                return values
            return values[..., places[0], None] if len(places) == 1 else values[..., list(places)]

        table = Table.of(chosen(self.points), of_columns(self.period, places))
        if set(self.spread).isdisjoint(places):
            return table
        return table._replace(recorded=chosen(self.recorded).to(self.points))

    def noting(self, *notes: str) -> Sample:
        return replace(self, notes=(*self.notes, *notes))

    def warning(self, *warnings: BPIWarning) -> Sample:
        return replace(self, warnings=(*self.warnings, *warnings))

    def with_kind(self, kind: str, columns: Collection[int]) -> Sample:
        return replace(self, kinds=marked(self.kinds, self.name, kind, columns)) if columns else self

    def moved(self, values: Tensor) -> Sample:
        """With other ``values`` for the points, which keep their gradient and their record."""
        if self.points.requires_grad and torch.is_grad_enabled():
            values = values.detach() + (self.points - self.points.detach())
        return replace(self, points=values, original=self.recorded)

    def map(self, change: Callable[[Tensor], Tensor]) -> Sample:
        """The same change to every tensor (B, T, ...)."""
        labels, original = (None if each is None else change(each) for each in (self.labels, self.original))
        atoms = {column: change(codes) for column, codes in self.atoms.items()}
        points = change(self.points)
        return replace(
            self, points=points, labels=labels, original=original, atoms=atoms, overview=Overview()
        )

    def take(self, kept: Tensor | np.ndarray, memory: int | None = None) -> Sample:
        """The rows ``kept``, given for all problems (T',) or for each (B, T')."""
        places = send(kept, self.points.device)
        problems = torch.arange(len(self.points), device=places.device)[:, None]

        def taken(values: Tensor) -> Tensor:
            if values.requires_grad or not values.is_cpu or values.nbytes <= (memory or DEFAULT_BUDGET):
                return values[problems, places]
            shape = (len(values), places.shape[-1], *values.shape[2:])
            result = allocate(shape, values.dtype, values.device, memory)
            for part in row_chunks(shape[1], values[:, 0].numel()):
                result[:, part] = values[problems, places[..., part]]
            return result

        if self.kept is None:
            return replace(self.map(taken), kept=places)
        return replace(self.map(taken), kept=self.kept[places] if self.kept.ndim == 1 else taken(self.kept))

    def broadcast(self, shape: tuple[int, ...]) -> Sample:
        """With another batch ``shape``."""

        def expanded(values: Tensor) -> Tensor:
            rest = values.shape[1:]
            return (
                values.reshape(*self.batch_shape, *rest)
                .expand(*shape, *rest)
                .reshape(math.prod(shape), *rest)
            )

        if shape == self.batch_shape:
            return self
        return replace(
            self.map(expanded),
            batch_shape=shape,
            kept=self.kept if self.kept is None or self.kept.ndim == 1 else expanded(self.kept),
            resolution=None if self.resolution is None else expanded(self.resolution),
        )

    def select(self, columns: list[int]) -> Sample:
        """These ``columns`` of the points, in this order."""
        places = {column: at for at, column in enumerate(columns)}
        return replace(
            self,
            points=self.points[..., columns],
            original=None if self.original is None else self.original[..., columns],
            columns=self.columns and tuple(self.columns[column] for column in columns),
            resolution=None if self.resolution is None else self.resolution[:, columns],
            atoms={at: self.atoms[column] for column, at in places.items() if column in self.atoms},
            missing={at: self.missing[column] for column, at in places.items() if column in self.missing},
            period=of_columns(self.period, columns),
            spread=tuple(at for column, at in places.items() if column in self.spread),
        )


def sources(samples: Sequence[Sample]) -> list[Tensor]:
    """The blocks of the recorded rows, for an overview."""
    return [sample.source for sample in samples]


def names_of(samples: Sequence[Sample]) -> str:
    """How messages speak of some variables together."""
    return " and ".join(dict.fromkeys(sample.name for sample in samples))


def kinds_of(samples: Sequence[Sample]) -> Kinds:
    """The kinds of all. Samples of one name are one variable, whose columns are numbered throughout."""
    kinds: Kinds = {}
    for sample in samples:
        known = kinds.setdefault(sample.name, {})
        start = len(known)
        known |= {
            at + start if isinstance(at, int) else at: kind for at, kind in sample.kinds[sample.name].items()
        }
    return kinds


@lru_cache(maxsize=32)
def some_rows(rows: int, most: int) -> slice | np.ndarray:
    """All the rows, or a fixed random choice of about ``most``: a stride would miss neighbouring copies."""
    if rows <= most:
        return slice(None)
    drawn = np.sort(numpy_generator(0, "some rows").integers(rows, size=most))
    drawn = drawn[np.diff(drawn, prepend=-1) > 0]
    drawn.flags.writeable = False
    return drawn


def sampled(points: Tensor, most: int) -> Tensor:
    """:func:`some_rows` of ``points`` (B, T, d)."""
    rows = some_rows(points.shape[1], most)
    return (
        points
        if isinstance(rows, slice)
        else points.index_select(1, send(torch.tensor(rows, device="cpu"), points.device))
    )


def column_number(column: Any, names: Sequence[str] | None, width: int, argument: str) -> int:
    """The place of a column that ``argument`` gives by name or by number. Negative numbers count back."""
    if isinstance(column, str) and names and column in names:
        return names.index(column)
    if (
        isinstance(column, numbers.Integral)
        and not isinstance(column, bool)
        and -width <= int(column) < width
    ):
        return int(column) % width
    named = f", or one of {listed(list(map(repr, names)))}" if names else ""
    raise InputError(
        f"{argument} holds {column!r}, which is not a column. Pass a number from 0 to {width - 1}{named}."
    )


def check_distinct(names: Sequence[str] | None, argument: str) -> None:
    """Refuse a table in which a name could mean two columns."""
    if names and len(set(names)) < len(names):
        raise InputError(f"The column names of {argument} repeat: {listed(names)}. Make them distinct.")


def listed(words: Sequence[str]) -> str:
    """The first few of ``words``, and the number of the others."""
    rest = len(words) - _MOST_LISTED
    return ", ".join(words[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")
