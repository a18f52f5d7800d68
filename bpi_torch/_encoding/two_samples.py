"""The two samples of a divergence, each with its own weights and groups."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._errors import InputError, ReliabilityWarning
from .._options import Options, Run
from .._samples.categories import of_both, unseen
from .._samples.circles import cut_open, on_circles
from .._samples.columns import LEAST_ATOM
from .._samples.gaps import drifting_gaps
from .._samples.labels import Classes
from .._samples.pair import level_columns, prepare_pair, without_redundant
from .._samples.periods import Period, periods, without
from .._samples.rows import of_sides
from .._samples.sample import Need, Sample
from .._samples.table import Table
from .._samples.window import Window
from .classes import check_classes
from .near_copies import independent_pair

_FALSE_ALARMS = 0.01  # at most, of calls with equal laws


class Side(NamedTuple):
    """One sample, and the run that knows its rows. The runs of both share their notes and warnings."""

    sample: Sample
    run: Run


def read_pair(p: Any, q: Any, order: float | None, options: Options, *, classical: bool) -> tuple[Side, Side]:
    """Both samples, of which the first has the kinds of both.

    Args:
        order: Renyi's alpha less 1, or None for the cross-entropy.
        classical: Whether the method takes booleans, and categories of numbers, as numbers.
    """
    run, other = _runs(options)
    run.rows.check_indexes({"p": p})
    other.rows.check_indexes({"q": q})
    need = Need.DENSITY if order is None else Need.RATIO
    run.cleaning = replace(run.cleaning, tabular=need is Need.RATIO and not classical)
    if need is Need.DENSITY:
        run.cleaning.refuse_category()
    of_p, of_q = of_both(p, q, only_text=classical, gaps=run.cleaning.nan_policy == "category")
    if (classes := of_p[-1].classes) is not None and need is Need.DENSITY:
        raise InputError(
            f"The cross-entropy needs a density, and the categories in {classes.place(0, 'p and q')} have "
            "none. Leave them out, convert them to numbers, or use kl_divergence, which takes them."
        )
    first, second = prepare_pair(of_p, of_q, run.cleaning, need)
    if first.shape[2]:
        first, second = independent_pair(first, second, run)
    for sample, own in ((first, run), (second, other)):
        own.absorb(sample)
        own.examine_rows(sample, all_columns(sample))
    for doubt in drifting_gaps([first.omitted, second.omitted], [first.given_rows, second.given_rows]):
        run.warn(doubt)
    if not (run.rows or other.rows):  # two plain series share the longer window
        lag = min(max(run.window.lag, other.window.lag), first.points.shape[1] // 8)
        run.window = other.window = Window(lag)
    run.q_window = other.window
    [period] = periods(run.asked_period, [first.shape[2]], [first.columns])
    # A column with atoms has had cells inserted for them, and no longer fits its period.
    if period := without(period, first.atoms):
        first, second = _with_period(Side(first, run), Side(second, other), period)
    first = replace(first, kinds=first.kinds | second.kinds)
    if order is not None:
        _remark_on_atoms(first, second, classes, order, run)
        first, second = without_redundant(first, second, run.cleaning)
        for text in first.notes:
            run.note(text)
    return Side(first, run.periodic(first.period)), Side(second, other.periodic(first.period))


def all_columns(sample: Sample) -> Tensor:
    if sample.labels is None:
        return sample.points
    return torch.cat([sample.points, sample.labels.to(sample.points.dtype)], 2)


def _remark_on_atoms(p: Sample, q: Sample, classes: Classes | None, order: float, run: Run) -> None:
    """Say how atoms and categories are compared, and warn of those that q lacks."""
    if p.atoms or classes:
        run.note(
            "Atoms and levels were compared by their probabilities, and any other values by their densities."
        )
    if classes is not None:
        check_classes(p, classes, run, beside_numbers=False)
    if not (found := next(_unseen_values(p, q, classes), None)):
        return
    if order < 0:
        run.note(f"{found}, and never occurs in q.")
    else:
        run.warn(
            ReliabilityWarning(
                f"{found}, and never occurs in q. If q cannot take it, the divergence is infinite from "
                "alpha=1 on. Leave out those rows, or lower alpha."
            )
        )


def _unseen_values(p: Sample, q: Sample, classes: Classes | None) -> Iterator[str]:
    """Words for a value of each column that p often takes, and q never.

    The more values there are, the more rows it takes, since one of them may fall to p alone by chance.
    """
    columns = [*p.atoms.values(), *(() if p.labels is None else p.labels.unbind(2))]
    values = sum(int((codes[0].bincount() >= LEAST_ATOM / 2).sum()) for codes in columns)
    enough = math.log(max(values, 1) / _FALSE_ALARMS) / math.log1p(q.points.shape[1] / p.points.shape[1])

    def first_rows(of_p: Tensor, of_q: Tensor, least: int) -> Iterator[tuple[int, int]]:
        for problem, line in enumerate(torch.cat([of_p, of_q], 1)):
            lacking = unseen(line, of_p.shape[1]) & (line >= least) & (line.bincount()[line] >= enough)
            for row in lacking.nonzero()[:1, 0].tolist():
                yield problem, row

    for column, codes in p.atoms.items():
        name = repr(p.columns[column]) if p.columns else column
        for at in first_rows(codes, q.atoms[column], 1):
            value = float(p.recorded[at][column]) + 0
            words = "'missing'" if value == p.missing.get(column) else f"{value:g}"
            yield f"The value {words} is an atom of column {name} of p"
    if classes is not None and p.labels is not None and q.labels is not None:
        for column, names in enumerate(classes.names):
            for at in first_rows(p.labels[..., column], q.labels[..., column], 0):
                yield f"{names[int(p.labels[at][column])]!r} is a category of {classes.place(column, 'p')}"


def tables(p: Sample, q: Sample, *, classical: bool) -> tuple[Table, Table]:
    """What a method receives. Levels are labels alone, but a ``classical`` method keeps their numbers too."""
    levels = [] if classical else level_columns(p, q)
    columns = [column for column in range(p.points.shape[2]) if column not in levels]
    marked = [column for column in p.atoms if column not in levels]

    def table(sample: Sample) -> Table:
        own = sample.numbers(columns if levels else None)
        codes = [*(sample.atoms[at] for at in marked), *(sample.atoms[at] - 1 for at in levels)]
        blocks = [own.labels, *(each[..., None] for each in codes)]
        labels = torch.cat(blocks if sample.labels is None else [*blocks, sample.labels], 2)
        return own._replace(labels=labels, atoms=tuple(map(columns.index, marked)))

    return table(p), table(q)


def _runs(options: Options) -> tuple[Run, Run]:
    of_p, of_q = of_sides(options)
    run, other = (Run.from_options({**options, **own}) for own in (of_p, of_q))
    for name, own in of_p.items():
        if own is not None and own is options.get(name):
            run.note(f"The {name} are those of p. For both samples, pass a pair.")
    if other.cleaning.grouped:
        run.cleaning = other.cleaning
    return run, replace(run, rows=other.rows)


def _with_period(p: Side, q: Side, period: Period) -> tuple[Sample, Sample]:
    """Both samples cut open at one place, where their two laws together are sparsest."""
    sizes = [sample.points.shape[1] for sample, _ in (p, q)]
    weights = [
        sample.points.new_ones(size, dtype=torch.float64) if run.rows.weights is None else run.rows.weights
        for size, (sample, run) in zip(sizes, (p, q), strict=True)
    ]
    shares = torch.cat([each / each.sum() for each in weights])
    both = cut_open(torch.cat([p.sample.points, q.sample.points], 1), period, shares)
    of_p, of_q = both.split(sizes, 1)
    return on_circles(p.sample, of_p.clone(), period), on_circles(q.sample, of_q.clone(), period)
