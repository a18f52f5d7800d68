"""Two samples as one table, with a label that tells them apart."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._encoding.arguments import Argument, RawTable
from .._errors import InputError
from .._options import Options, Run
from .._samples.categories import check_names, check_widths, end_to_end, has_values
from .._samples.convert import as_array, as_tensor, device_of, table_columns
from .._samples.labels import encode, is_labels
from .._samples.rows import Rows, of_sides
from .._samples.table import Table
from .._samples.variable import check_distinct
from .._samples.window import Window
from .dataset import LEAST_ROWS, Dataset

SIDE, _NAME = "the sample", "p and q"


def read_pooled(
    p: Any, q: Any, discrete: Any, method: Any, options: Options
) -> tuple[Dataset, dict[int, Table]]:
    """The rows of both with the variable :data:`SIDE`, and a label of the gaps of each column with any."""
    tables = [_table(sample, discrete, name) for name, sample in (("p", p), ("q", q))]
    sizes = [len(each.columns[0][1]) if each.columns else len(each.data) for each in tables]
    pooled = _pooled(*tables)
    asked, rows = options.get("window"), _rows(options, {"p": p, "q": q}, sizes)
    # A difference between the samples would pass for a memory of the pooled rows.
    apart = rows.groups is None and asked in (None, "auto")
    own = {"weights": rows.weights, "groups": rows.groups, "window": 0 if apart else asked}
    run = Run.from_options({"nan_policy": "category", **options, **own})
    run.cleaning = replace(run.cleaning, device=run.cleaning.device or device_of(p))
    side = Argument(None, np.repeat([False, True], sizes))
    data = Dataset.read(pooled.data, pooled.labels, {SIDE: side}, method, run, _NAME)
    data = replace(data, names=_names(p, tables), home=device_of(p))
    sides = data.more[SIDE].labels[0, :, 0]
    for name, count in zip("pq", sides.bincount(minlength=2).tolist(), strict=True):
        if count < LEAST_ROWS // 2:
            raise InputError(f"{name} has {count} usable rows, and {LEAST_ROWS // 2} are needed. Add rows.")
    if apart:
        run.window = run.rows.window(
            max(_lag(data, sides == side, asked) for side in (0, 1)), data.size, sides.device
        )
    gaps = {str(at): Table.of(marks[None, :, None].long()) for at, marks in _gaps(pooled, data).items()}
    data = replace(data, more={**data.more, **gaps}).affordable(sides)
    return data, {int(key): data.more[key] for key in gaps}


def _table(sample: Any, discrete: Any, name: str) -> RawTable:
    if sample is None:
        raise InputError(f"{name} is None. Pass its rows.")
    if table_columns(sample) is None:
        values = sample if isinstance(sample, Tensor) or np.ma.is_masked(sample) else as_array(sample, name)
        if values.ndim > 2:
            raise InputError(f"{name} has shape {tuple(values.shape)}. Pass one table (T, d) at a time.")
        if values.ndim == 1:
            discrete, title = is_labels(sample) or discrete, getattr(sample, "name", None)
            sample = {title: sample} if isinstance(title, str) else values[:, None]
    table = RawTable.of(sample, discrete, name)
    check_distinct(table.names, name)
    if not table.width:
        raise InputError(f"{name} is empty: it has no columns. Pass at least one.")
    return table


def _names(p: Any, tables: list[RawTable]) -> list[Any]:
    own = p.columns if hasattr(p, "iloc") and p.ndim == 2 else tables[0].names or tables[1].names
    return list(range(tables[0].width) if own is None else own)


def _pooled(p: RawTable, q: RawTable) -> RawTable:
    """The rows of ``p``, and then those of ``q``."""
    check_names(p.names or (), q.names or ())
    check_widths(p.width, q.width)
    places = list(map(q.names.index, p.names)) if p.names and q.names and p.width > 1 else range(q.width)
    if all(map(_is_matrix, (p, q))):
        first, second = (as_tensor(each.data, name)[0] for name, each in (("p", p), ("q", q)))
        return p._replace(data=torch.cat([first, second.to(first.device)]))
    data, labels = {}, []
    for at, name in enumerate(p.names or q.names or map(str, places)):
        size, both = len(p.column(at)), end_to_end(p.column(at), q.column(places[at]), name)
        sides = (p.labels[at], both[:size]), (q.labels[places[at]], both[size:])
        labels.append(any(label and has_values(values) for label, values in sides))
        data[name] = both if labels[-1] else as_tensor(both, f"Column {name!r}")[0]
    return RawTable(data, list(data.items()), tuple(data), labels)


def _is_matrix(table: RawTable) -> bool:
    """Whether it is a tensor, or an array of plain numbers."""
    data: Any = table.data
    return not table.names and (torch.is_tensor(data) or data.dtype.kind in "biuf")


def _rows(options: Options, data: dict[str, Any], sizes: list[int]) -> Rows:
    """The weights and the groups of the pooled rows."""
    policy, device = "omit" if options.get("nan_policy") == "omit" else "raise", device_of(data["p"])
    sides = [Rows.of(**own, nan_policy=policy) for own in of_sides(options)]
    weights, groups = [], []
    for rows, name, size, start in zip(sides, data, sizes, (0, sizes[0]), strict=True):
        rows.check_indexes({name: data[name]})
        rows.check_length(size)
        own, numbers = rows.to(device).settled(), torch.arange(size, device=device)
        weights.append(torch.ones_like(numbers, dtype=torch.float64) if own.weights is None else own.weights)
        groups.append(start + (numbers if own.groups is None else own.groups))
    return Rows(
        torch.cat(weights) if any(rows.weights is not None for rows in sides) else None,
        torch.cat(groups) if any(rows.groups is not None for rows in sides) else None,
    )


def _lag(data: Dataset, rows: Tensor, asked: Any) -> int:
    """How far apart the ``rows`` of one sample depend on each other. Without a window that is a warning."""
    own = replace(data.run, asked_window=asked, rows=Rows(), window=Window())
    lines = [each.numbers if each.width else each.labels for each in data.columns]
    own.examine_rows(data.sample, torch.cat([each[:, rows].double() for each in lines], 2))
    return own.window.lag


def _gaps(pooled: RawTable, data: Dataset) -> dict[int, Tensor]:
    """For each column that has gaps among the rows that were kept, where they are."""
    columns = (pooled.column(at) for at in range(pooled.width))
    lines = [
        (encode(column, _NAME) if label else as_tensor(column, _NAME))[0].flatten()
        for column, label in zip(columns, pooled.labels, strict=True)
    ]
    marks = ~torch.stack([line.isfinite() for line in lines]).to(data.columns[0].numbers.device)
    marks = marks if data.sample.kept is None else marks[:, data.sample.kept]
    return {at: marks[at] for at in marks.any(1).nonzero()[:, 0].tolist()}
