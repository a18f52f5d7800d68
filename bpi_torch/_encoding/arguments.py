"""The arguments of a measure, unchecked, with their columns sorted into numbers and labels."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from operator import or_
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._errors import InputError, check_choice
from .._samples.convert import as_array, as_tensor, stacked, table_columns
from .._samples.frames import check_indexes
from .._samples.labels import is_categorical, is_labels, is_text
from .._samples.variable import check_distinct, column_number

FEW_CLASSES = 20


class Argument(NamedTuple):
    """The user's data for one variable, unchecked. Either kind of column may be None."""

    numbers: Any
    labels: Any

    @property
    def any(self) -> Any:
        """Some of its columns, which have the index of all."""
        return self.labels if self.numbers is None else self.numbers


def arguments_of(data: Mapping[str, Any], discrete: bool | str | Collection[str]) -> dict[str, Argument]:
    """Sort the columns of each variable that is not None by kind. ``discrete`` names variables or columns."""
    data = {name: value for name, value in data.items() if value is not None or name != "given"}
    if isinstance(discrete, bool):
        discrete = list(data) * discrete
    names = (
        list(discrete) if isinstance(discrete, Collection) and not isinstance(discrete, str) else [discrete]
    )
    tables = {name: table_columns(value) or _object_columns(value) for name, value in data.items()}
    known: set[Any] = {*data, *(label for table in tables.values() for label, _ in table)}
    known |= {
        getattr(value, "name", None) for value in data.values() if hasattr(value, "iloc") and value.ndim < 2
    }
    if not all(isinstance(name, str) and name in known for name in names):
        raise InputError(
            f"discrete={discrete!r} is not usable. Pass True, or name the arguments that hold labels: "
            f"any of {', '.join(map(repr, data))}, or their columns."
        )
    check_indexes(data)
    arguments = {}
    for name, value in data.items():
        if value is None:
            raise InputError(f"{name} is None. Pass its rows.")
        table, columns = tables[name], set(names) - set(data)
        kinds = [label in columns or is_labels(column) for label, column in table]
        if name in names or (
            all(kinds) if table else getattr(value, "name", None) in columns or is_labels(value)
        ):
            arguments[name] = Argument(None, value)
        elif any(kinds):
            picked = (
                dict(pair for pair, kind in zip(table, kinds, strict=True) if kind == want) for want in (0, 1)
            )
            arguments[name] = Argument(*picked)
        else:
            arguments[name] = Argument(value, None)
    return arguments


def target_of(y: Any, discrete: bool | None) -> dict[str, Argument]:
    """The argument ``y``, which by default holds classes if it has only a few whole numbers."""
    check_choice("discrete_target", discrete, (None, True, False))
    if discrete is None and y is not None and not is_labels(y):  # labels need no declaration
        values = as_tensor(y, "y")[0].detach()
        values = values[values.isfinite()]
        discrete = bool((values == values.round()).all()) and len(values.unique()) <= FEW_CLASSES
    return arguments_of({"y": y}, bool(discrete))


def holds_names(x: Any) -> bool:
    """Whether all columns are text or categorical. Booleans and objects also pass for numbers."""
    if (columns := table_columns(x)) is not None:
        return bool(columns) and all(holds_names(column) for _, column in columns)
    return is_categorical(x) or (not isinstance(stacked(x, "x"), Tensor) and is_text(as_array(x, "x")))


def _object_columns(data: Any) -> list[tuple[str, Any]]:
    """The columns of an array of objects ``(T, d)``, which may each hold another kind; otherwise none."""
    is_table = isinstance(data, np.ndarray) and data.dtype.kind == "O" and data.ndim == 2
    return [(str(at), column) for at, column in enumerate(data.T)] if is_table else []


class RawTable(NamedTuple):
    """The user's table, unchecked.

    Attributes:
        data: A frame, or else an array or tensor ``(*batch, T, d)``.
        columns: The names and columns of a frame.
        labels: Which columns hold labels.
    """

    data: Any
    columns: list[tuple[str, Any]] | None
    names: tuple[str, ...] | None
    labels: list[bool]

    @classmethod
    def of(cls, x: Any, discrete: Any, name: str = "x") -> RawTable:
        columns = table_columns(x)
        if columns is not None:
            names = tuple(label for label, _ in columns)
            marks = zip(declared(discrete, names, len(names)), columns, strict=True)
            return cls(x, columns, names, [mark or is_labels(column) for mark, (_, column) in marks])
        x = stacked(x, name)
        x = x if isinstance(x, Tensor) or np.ma.is_masked(x) else as_array(x, name)
        if x.ndim < 2:
            raise InputError(f"{name} has shape {tuple(x.shape)}. Pass a table of shape (T, d).")
        kinds = [is_labels(column) for _, column in _object_columns(x)] or [is_labels(x)] * x.shape[-1]
        return cls(x, None, None, list(map(or_, kinds, declared(discrete, None, x.shape[-1]))))

    @property
    def width(self) -> int:
        return len(self.labels)

    def column(self, place: int) -> Any:
        """One column, as ``(T,)`` or ``(*batch, T, 1)``."""
        return self.data[..., place : place + 1] if self.columns is None else self.columns[place][1]

    def take(self, places: list[int]) -> Any:
        """Some columns as a table. Outside a batch they keep their names, or take their numbers as names."""
        if self.columns is not None:
            check_distinct(self.names, "x")
            return dict(self.columns[at] for at in places)
        if self.data.ndim > 2:
            return self.data[..., places]
        some = self.data[:, places]
        some = some.detach().double() if isinstance(some, Tensor) else some
        return dict(zip(map(str, places), some.T, strict=True))


def declared(discrete: Any, names: Sequence[str] | None, width: int) -> list[bool]:
    """Which columns ``discrete`` names: all or none, by name or number, or by a mask."""
    discrete = discrete.tolist() if hasattr(discrete, "tolist") else discrete
    if isinstance(discrete, bool):
        return [discrete] * width
    items = (
        list(discrete) if isinstance(discrete, Collection) and not isinstance(discrete, str) else [discrete]
    )
    if len(items) == width and all(isinstance(item, bool) for item in items):
        return items
    places = {column_number(item, names, width, "discrete") for item in items}
    return [place in places for place in range(width)]


def column_words(names: Sequence[str] | None, count: int) -> list[str]:
    """How messages speak of each column."""
    return [f"column {repr(names[place]) if names else place}" for place in range(count)]
