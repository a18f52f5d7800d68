"""What frames say beyond their values: the labels of their rows, and the units of their times."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from .._errors import InputError


def check_indexes(data: Mapping[str, Any]) -> None:
    """Refuse pandas objects, also within dicts, whose indexes hold the same labels in another order."""
    indexed = list(_indexes(data))
    for name, index in indexed[1:]:
        first, known = indexed[0]
        if len(index) == len(known) and not index.equals(known) and set(index) == set(known):
            raise InputError(
                f"The indexes of {first} and {name} hold the same labels in another order, and rows are "
                "paired by position. Use reindex to pair them by label, or else reset_index(drop=True)."
            )


def _indexes(data: Mapping[str, Any], owner: str | None = None) -> Iterator[tuple[str, Any]]:
    for key, value in data.items():
        if hasattr(value, "iloc"):
            yield key if owner is None else f"column {key!r} of {owner}", value.index
        elif isinstance(value, dict):
            yield from _indexes(value, key)


def count_holes(data: Mapping[str, Any], later: Tensor, earlier: Tensor) -> int:
    """How many rows ``later`` follow the rows ``earlier`` by more than the usual step of a time index."""
    for _, index in _indexes(data):
        if hasattr(index, "asi8") and index.asi8 is not None and not (index.dtype.kind == "M" and index.freq):
            steps = index.asi8[later.numpy(force=True)] - index.asi8[earlier.numpy(force=True)]
            return int((np.abs(steps) > 1.5 * np.median(np.abs(steps))).sum())
    return 0


def in_one_unit(p: np.ndarray, q: np.ndarray, place: str) -> np.ndarray:
    """The dates or durations of two samples, one after the other, in the finer of their units."""
    pooled = np.concatenate([p.ravel(), q.ravel()])
    for own, converted in zip((p, q), np.split(pooled, [p.size]), strict=True):
        if not np.array_equal(converted.astype(own.dtype), own.ravel(), equal_nan=True):
            raise InputError(
                f"The times in {place} do not fit the type {pooled.dtype}. Give both a coarser unit."
            )
    return pooled
