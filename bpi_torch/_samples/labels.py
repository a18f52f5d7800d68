"""Class labels of any type to integer codes."""

from __future__ import annotations

import math
from collections.abc import Iterable
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from .convert import as_array, device_of, is_missing, stacked, table_columns
from .table import numbered

_FEW_CLASSES = 1024  # so many names come from a device without a wait for their number


def is_labels(data: Any) -> bool:
    """Whether ``data`` holds text, categories, booleans or other objects; for a table, in every column."""
    if isinstance(data := stacked(data, "data"), Tensor):
        return data.dtype == torch.bool
    table = table_columns(data)
    if table is not None:
        return bool(table) and all(is_labels(column) for _, column in table)
    if is_categorical(data) or declared_type(data).startswith("bool"):
        return True
    array = as_array(data, "data")
    if array.dtype.kind == "O":  # as from a mixed frame, or a list of numbers of which one is missing
        return not all(map(_is_number, array.flat))
    return array.dtype.kind in "bSUT"


def declared_type(column: Any) -> str:
    """The name of a column's type in NumPy, torch, pandas, polars or Arrow."""
    return str(getattr(column, "dtype", getattr(column, "type", ""))).lower()


def is_categorical(column: Any) -> bool:
    return declared_type(column).startswith(("categor", "enum", "dictionary"))


def is_text(array: np.ndarray | Tensor) -> bool:
    if isinstance(array, Tensor):
        return False
    if array.dtype.kind == "O":
        return any(isinstance(value, str | bytes) for value in array.flat)
    return array.dtype.kind in "SUT"


def _is_number(value: Any) -> bool:
    return (isinstance(value, Number) and not isinstance(value, bool)) or is_missing(value)


class Classes(NamedTuple):
    """What the codes of some columns of labels stand for.

    Attributes:
        columns: The names of the columns, if they have any.
        names: For each column, the label of each of its codes.
    """

    columns: tuple[str, ...] | None
    names: list[list[str]]

    def place(self, column: int, argument: str) -> str:
        """How messages speak of one column of an ``argument``."""
        if self.columns:
            return f"column {self.columns[column]!r} of {argument}"
        return f"column {column} of {argument}" if len(self.names) > 1 else argument


def with_classes(data: Any, name: str, *, gaps: bool = False) -> tuple[Tensor, Classes]:
    """Codes (*batch, T, c) of the labels (T,) or (*batch, T, c), and what they stand for.

    Codes follow the sorted labels. They are float64 with NaN for a missing label, so that they pass through
    the same checks as numbers. With ``gaps``, the missing labels of a column are one more class.
    """
    each, names = zip(*(factorise(column, gaps=gaps) for column in label_columns(data, name)), strict=True)
    columns = tuple(label for label, _ in table_columns(data) or ()) or None
    return torch.stack([codes.to(device_of(data)) for codes in each], -1), Classes(columns, list(names))


def encode(data: Any, name: str) -> tuple[Tensor, Classes]:
    """As :func:`with_classes`, but one code (*batch, T, 1) for each combination of the columns."""
    codes, classes = with_classes(data, name)
    return combined(codes), classes


def combined(codes: Tensor) -> Tensor:
    """The number (..., 1) of each combination of float ``codes`` (..., c), and NaN where one is missing."""
    if codes.shape[-1] == 1:
        return codes
    keys = numbered(codes.nan_to_num(0).long().reshape(-1, codes.shape[-1]))
    return keys.view(*codes.shape[:-1], 1) + 0 * codes.sum(-1, keepdim=True)


def label_columns(data: Any, name: str) -> list[np.ndarray | Tensor]:
    """Each column (*batch, T) of a table or an array, with its values as they are."""
    table = table_columns(data)
    if table is not None:
        columns = [_labels(column, name) for _, column in table]
    else:
        array = _labels(data, name)
        columns = [array] if array.ndim < 2 else [array[..., at] for at in range(array.shape[-1])]
    if not columns or 0 in columns[0].shape or not columns[0].ndim:
        raise InputError(f"{name} holds no rows. Pass one label for each row.")
    if any(column.shape != columns[0].shape for column in columns):
        raise InputError(f"{name} is ragged: its columns differ in length. Pass columns of equal length.")
    return columns


def _labels(data: Any, name: str) -> np.ndarray | Tensor:
    if isinstance(data := stacked(data, name), Tensor):
        data = data.detach().double() if data.is_floating_point() else data
        if not data.is_cpu:
            return data
    if np.ma.is_masked(data):
        return np.where(data.mask, np.array(None), data.data)
    array = as_array(data, name)
    # NumPy would spell a NaN among strings as the label "nan".
    return (
        np.array(data, dtype=object) if isinstance(data, list | tuple) and array.dtype.kind == "U" else array
    )


def factorise(column: np.ndarray | Tensor, *, gaps: bool = False) -> tuple[Tensor, list[str]]:
    """The codes of one column, in its shape and on its device, and their names."""
    codes, labels = _sorted_tensor(column) if isinstance(column, Tensor) else _sorted_array(column)
    names = list(map(str, labels))
    if gaps and codes.isnan().any():
        return codes.nan_to_num(len(names)), [*names, "missing"]
    return codes, names


def _sorted_tensor(column: Tensor) -> tuple[Tensor, Iterable[Any]]:
    values = column.to(torch.promote_types(column.dtype, torch.uint8)).flatten()  # no device sorts bools
    ordered, order = values.sort()
    known = ordered == ordered
    begins = torch.cat([known[:1], (ordered[1:] != ordered[:-1]) & known[1:]])
    places = begins.cumsum(0)
    firsts = torch.searchsorted(places, torch.arange(1, _FEW_CLASSES + 1, device=places.device))
    labels = np.unique(ordered[firsts.clamp_(max=len(places) - 1)].to(column.dtype).numpy(force=True))
    if len(labels) == _FEW_CLASSES:
        labels = ordered[begins].numpy(force=True)
    codes = (places - 1).double().where(known, math.nan)
    return torch.empty_like(codes).scatter_(0, order, codes).view(column.shape), labels[labels == labels]


def _sorted_array(column: np.ndarray) -> tuple[Tensor, Iterable[Any]]:
    if column.dtype.kind != "O":
        present, codes = column == column, np.full(column.shape, np.nan)
        values, codes[present] = np.unique(column[present], return_inverse=True)
        return torch.from_numpy(codes), values
    items = column.ravel().tolist()
    labels = [label for label in dict.fromkeys(items) if not is_missing(label)]
    try:
        labels = sorted(labels)
    except TypeError:
        labels = sorted(labels, key=repr)
    code = {label: index for index, label in enumerate(labels)}
    found = np.fromiter((code.get(item, np.nan) for item in items), np.float64, len(items))
    return torch.from_numpy(found.reshape(column.shape)), labels
