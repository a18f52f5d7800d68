"""The columns of two samples in common terms: one code for each category, and one unit of time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from .columns import LEAST_ATOM
from .convert import as_array, as_tensor, device_of, stacked, table_columns
from .frames import in_one_unit
from .intake import of_codes, of_numbers
from .labels import Classes, declared_type, factorise, is_labels, is_text, label_columns
from .variable import Sample, check_distinct, listed

_TIMES = {"M": "dates", "m": "durations"}


def of_both(p: Any, q: Any, *, only_text: bool, gaps: bool) -> list[list[Sample]]:
    """For each of the two, the unchecked samples of its numbers and of its categories, if it has any.

    The columns of two tables are paired by name, and any others by place. With ``only_text``, booleans and
    categories of numbers count as numbers. With ``gaps``, "missing" is a category.
    """
    data, tables = {"p": p, "q": q}, [table_columns(each) for each in (p, q)]
    check_names(*([key for key, _ in table or ()] for table in tables))
    parts = [part for name, table in zip(data, tables, strict=True) for part in table or [(name, data[name])]]
    if not any(_holds_times(part) or _holds_categories(part, key, only_text) for key, part in parts):
        return [[of_numbers(each, name)] for name, each in data.items()]
    of_p, of_q = (_columns(each, name) for name, each in data.items())
    check_widths(len(of_p), len(of_q))
    of_q = {key: of_q[key] for key in of_p} if set(of_p) == set(of_q) else of_q
    pairs = dict(zip(of_p, zip(of_p.values(), of_q.values(), strict=True), strict=True))
    keys = [
        key for key, pair in pairs.items() if any(_holds_categories(each, key, only_text) for each in pair)
    ]
    classes = Classes(tuple(keys) if tables[0] or len(keys) < len(pairs) else None, [])
    coded = [factorise(end_to_end(*pairs[key], key), gaps=gaps) for key in keys]
    codes = [_parted(both, *pairs[key]) for key, (both, _) in zip(keys, coded, strict=True)]
    classes = classes._replace(names=[names for _, names in coded])
    numbers = {key: _common_numbers(*pair, key) for key, pair in pairs.items() if key not in keys}

    def samples(side: int, name: str) -> Iterator[Sample]:
        if len({len(pair[side]) for pair in pairs.values()}) > 1:
            raise InputError(f"{name} is ragged: its columns differ in length. Pass columns of equal length.")
        if numbers:
            yield of_numbers({key: pair[side] for key, pair in numbers.items()}, name)
        if codes:
            yield of_codes(
                torch.stack([each[side].to(device_of(data[name])) for each in codes], -1), classes, name
            )

    return [list(samples(*each)) for each in enumerate(data)]


def check_names(of_p: Sequence[str], of_q: Sequence[str]) -> None:
    """Refuse two tables of different columns. Those without names, and single ones, are paired by place."""
    if not (of_p and of_q) or max(len(of_p), len(of_q)) < 2 or set(of_p) == set(of_q):
        return
    only = {"p": set(of_p) - set(of_q), "q": set(of_q) - set(of_p)}
    found = [f"only {name} has {listed(sorted(map(repr, own)))}" for name, own in only.items() if own]
    raise InputError(
        f"The columns differ: {', and '.join(found)}. Pass the same columns, or arrays to pair them by place."
    )


def _holds_times(data: Any) -> bool:
    return declared_type(data).startswith(("date", "timedelta", "timestamp", "duration"))


def _common_numbers(p: Any, q: Any, key: str) -> tuple[Any, Any]:
    """One column of each sample. Times become counts of one unit, from one origin."""
    if not (_holds_times(p) or _holds_times(q)):
        return p, q
    return _parted(as_tensor(end_to_end(p, q, key), "p and q")[0], p, q)


def end_to_end(p: Any, q: Any, key: str) -> np.ndarray | Tensor:
    """The column ``key`` of p and then of q, as one line of their values as they are.

    Times come in the finer of their two units. A sample that has only gaps has no say in the type.
    """
    first, second = (label_columns({key: column}, name)[0] for name, column in (("p", p), ("q", q)))
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.cat([first.flatten(), second.flatten().to(first.device)])
    arrays = [as_array(each, key).ravel() for each in (first, second)]
    filled = list(filter(has_values, arrays))
    kinds = ["text" if is_text(each) else _TIMES.get(each.dtype.kind, "numbers") for each in filled]
    if len(set(kinds)) > 1:
        raise InputError(
            f"Column {key!r} holds {kinds[0]} in p and {kinds[1]} in q. Give the column one type in both."
        )
    if kinds and kinds[0] in _TIMES.values():
        first, second = (
            each if has_values(each) else np.full(len(each), "NaT", filled[0].dtype) for each in arrays
        )
        return in_one_unit(first, second, f"column {key!r}")
    return np.concatenate(arrays, dtype=None if arrays[0].dtype.kind == arrays[1].dtype.kind else object)


def has_values(line: np.ndarray | Tensor) -> bool:
    """Whether it holds anything but gaps."""
    return bool(factorise(line[:1])[1] or factorise(line)[1])


def _parted(both: Tensor, p: Any, q: Any) -> tuple[Tensor, Tensor]:
    """The line ``both`` in the shapes of the columns ``p`` and ``q``."""
    first, second = (np.shape(stacked(each, "p and q")) for each in (p, q))
    return both[: math.prod(first)].view(first), both[math.prod(first) :].view(second)


def check_widths(of_p: int, of_q: int) -> None:
    """Refuse two samples with different numbers of columns."""
    if of_p != of_q:
        raise InputError(f"p has {of_p} columns and q has {of_q}. Pass the same columns of both.")


def _holds_categories(data: Any, name: str, only_text: bool) -> bool:
    if isinstance(stacked(data, name), Tensor):
        return not only_text and is_labels(data)
    return is_text(as_array(data, name)) if only_text else is_labels(data)


def _columns(data: Any, name: str) -> dict[str, Any]:
    """The columns ``(*batch, T)`` by their names, or else by their numbers."""
    table = table_columns(data)
    if table is None:
        return {str(at): column for at, column in enumerate(label_columns(data, name))}
    check_distinct([key for key, _ in table], name)
    return dict(table)


def unseen(codes: Tensor, n: int) -> Tensor:
    """Which rows ``(T,)`` have a code that is frequent in p, the first ``n`` rows, and absent from the rest.

    Under equal laws, q would have had as many rows there as make an atom.
    """
    of_p, of_q = (side.bincount(minlength=int(codes.max()) + 1) for side in codes.tensor_split([n]))
    return ((of_q == 0) & (of_p >= LEAST_ATOM * max(1, n / (len(codes) - n))))[codes]
