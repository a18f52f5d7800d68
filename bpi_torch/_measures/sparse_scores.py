"""Scores for the columns of a sparse matrix, from the table of each column's levels against the target."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._encoding.arguments import FEW_CLASSES, Argument, declared
from .._errors import InputError
from .._methods.information.tables import Counts, adjusted
from .._options import Run
from .._progress import progress_bar
from .._samples.gaps import without_gaps
from .._samples.intake import of_labels, of_numbers
from .._samples.labels import combined
from .._samples.sparse import Entries, SparseColumns
from .._samples.variable import listed

_ROWS_PER_CELL = 5


def sparse_scores(matrix: SparseColumns, target: Argument, discrete: Any, run: Run) -> Tensor:
    """``(d,)`` in nats. The columns that ``discrete`` names hold labels."""
    classes = _classes(target, matrix.shape[0], run).to(run.cleaning.device or matrix.device)
    totals = classes[classes >= 0].bincount()
    labels = torch.tensor(declared(discrete, None, matrix.shape[1]), device=classes.device)
    scores = []
    with progress_bar(matrix.shape[1], "mutual information", "column", run.search.progress) as advance:
        for entries in matrix.blocks(len(totals), classes.device):
            entries = entries.where((entries.values != 0) & (classes[entries.rows] >= 0))
            if run.cleaning.nan_policy == "category":
                entries = entries._replace(values=entries.values.nan_to_num(*[-math.inf] * 3))
            finite = entries.values.isfinite() | (run.cleaning.nan_policy == "category")
            margins = totals - _class_counts(entries.where(~finite), classes, len(totals))
            if not finite.all():
                _check_gaps(entries.where(~finite), margins.sum(1), run)
            entries = entries.where(finite)
            levels = _levels(entries, labels[entries.span.start : entries.span.stop], len(totals))
            scores.append(_information(entries, levels, classes, margins))
            advance(len(entries.span))
    return torch.cat(scores)


def _classes(target: Argument, rows: int, run: Run) -> Tensor:
    """``(T,)`` codes of the target, and -1 for a row to omit. Numbers are cut at their quantiles."""
    if target.numbers is not None and target.labels is not None:
        raise InputError("y mixes labels and numbers. With a sparse x, pass one column as y.")
    discrete = target.numbers is None
    sample = of_labels(target.labels, "y", run.cleaning) if discrete else of_numbers(target.numbers, "y")
    if run.cleaning.nan_policy == "raise":
        without_gaps([sample], run.cleaning)
    values = (combined(sample.recorded) if discrete else sample.recorded).flatten()
    if sample.batch_shape or len(values) != rows or sample.shape[1] != rows:
        shape = (*sample.batch_shape, *sample.shape[1 : 2 + (sample.shape[2] > 1)])
        raise InputError(f"y has shape {shape} and x has {rows} rows. Pass one value for each.")
    known = values.isfinite()
    if known.sum() < 2:
        raise InputError("y is empty: fewer than 2 of its values are not missing. Pass a target with values.")
    codes = values[known].long()
    if not discrete:
        below = torch.searchsorted(values[known].sort().values, values[known])
        codes = below * max(2, round(len(below) ** 0.25)) // len(below)
    gap = int(codes.max()) + 1 if run.cleaning.nan_policy == "category" else -1
    return codes.new_full((rows,), gap).masked_scatter_(known, codes)


def _check_gaps(gaps: Entries, rows: Tensor, run: Run) -> None:
    if run.cleaning.nan_policy == "raise":
        raise InputError(
            f"x holds NaN or infinity, as in row {int(gaps.rows[0])} of column "
            f"{gaps.span[int(gaps.columns[0])]}. Pass nan_policy='omit' to drop such rows."
        )
    if empty := [str(gaps.span[at]) for at in (rows < 2).nonzero().flatten().tolist()]:
        raise InputError(f"These columns of x are empty: {listed(empty)}. Leave them out.")


def _class_counts(entries: Entries, classes: Tensor, count: int) -> Tensor:
    """``(columns, count)`` how many entries each column has in each class."""
    keys = entries.columns * count + classes[entries.rows]
    return keys.bincount(minlength=len(entries.span) * count).view(-1, count)


def _levels(entries: Entries, labels: Tensor, classes: int) -> Tensor:
    """``(n,)`` codes that no two columns share. All but few whole numbers are cut at quantiles."""
    values, codes = entries.values.unique(return_inverse=True)
    keys, codes, counts = (entries.columns * len(values) + codes).unique(
        return_inverse=True, return_counts=True
    )
    column, value = keys // max(len(values), 1), values[keys % max(len(values), 1)]

    def per_column(columns: Tensor) -> Tensor:
        return columns.bincount(minlength=len(labels))

    sizes = per_column(entries.columns)
    exact = labels | ((per_column(column) <= FEW_CLASSES) & (per_column(column[value != value.round()]) == 0))
    below = counts.cumsum(0) - counts - (sizes.cumsum(0) - sizes)[column]
    bins = (sizes.double() / (_ROWS_PER_CELL * classes)).sqrt().ceil().long()
    level = torch.where(exact[column], below, below * bins[column] // sizes[column] + value.isfinite())
    return (column * (len(codes) + 2) + level).unique_consecutive(return_inverse=True)[1][codes]


def _information(entries: Entries, levels: Tensor, classes: Tensor, margins: Tensor) -> Tensor:
    """The value for each column. ``margins`` ``(columns, classes)`` count all its rows, zeros too."""
    count, rows = margins.shape[1], margins.sum(1)
    cells, joint = (levels * count + classes[entries.rows]).unique(return_counts=True)
    level_sizes = levels.bincount()
    owner = torch.zeros_like(level_sizes).index_put_((levels,), entries.columns)
    zeros = margins - _class_counts(entries, classes, count)
    zero_column, zero_class = zeros.nonzero().unbind(1)

    column = torch.cat([owner[cells // count], zero_column])
    counts = Counts(
        joint=torch.cat([joint, zeros[zero_column, zero_class]]),
        first=torch.cat([level_sizes[cells // count], zeros.sum(1)[zero_column]]),
        second=margins[column, torch.cat([cells % count, zero_class])],
        given=rows[column],
    )
    return adjusted(counts, _mean_over_rows(column, counts.joint, rows), rows.double()).value


def _mean_over_rows(column: Tensor, sizes: Tensor, rows: Tensor) -> Callable[[Tensor], Tensor]:
    def mean(values: Tensor) -> Tensor:
        return values.new_zeros(len(rows)).index_put_((column,), values * sizes, accumulate=True) / rows

    return mean
