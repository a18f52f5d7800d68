"""Two samples of the same columns, made comparable: one order of columns, one batch shape, common atoms.

Atoms and shared levels are compared by their probabilities, and other values by their densities. Learners see
the values as they were given, in the coarser of the two float types. A sample with one column of numbers, in
which a typical value occurs 4 times or more, is taken for a list such as of prices, and keeps all rows.

:class:`LeaveOneOut` reads only text as categories, judges repeated and shared rows by the numbers alone, and
refuses every constant or linear relation that holds in one sample only or among columns with atoms.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._devices import send
from .categories import check_widths
from .checks import check_full_rank, degenerate
from .cleaning import Cleaning
from .columns import FEW_LEVELS, LEAST_ATOM, ROWS_PER_CELL, ROWS_PER_STRATUM, SCREENED_ROWS, perplexity
from .gaps import filled
from .intake import aligned, checked, of_numbers
from .kinds import ATOMS, DISCRETE, Need
from .ranks import sort_
from .repeats import count_ties, varying_columns
from .sample import untied
from .seeds import generator
from .variable import Sample, kinds_of, sampled

_COMMON_LEVELS = 0.9  # share of each sample's rows; with fewer, the two were rounded differently
_RARE_LEVEL = 0.01  # share of the rows
_MET = 0.75  # of the rows that tie in their own sample; a grid of half the step would give 0.5
_STRAY = 0.05  # share of the rows


def prepare_pair(p: Sequence[Sample], q: Sequence[Sample], cleaning: Cleaning, need: Need) -> list[Sample]:
    """One checked sample from the numbers and categories of each side, with one batch shape, type and device.

    For ``Need.RATIO``, their ``atoms`` have common codes, and the levels of discrete columns count as atoms.
    Each atom is spread over a cell that both share, so that the ratio of the densities there is that of its
    probabilities. Their rank is left to :func:`without_redundant`.
    """
    order = []
    if p[0].classes is None:
        check_widths(p[0].shape[2], q[0].shape[2])
        order, names, others = list(range(p[0].shape[2])), p[0].columns, q[0].columns
        if names and others and set(names) == set(others):
            order = [others.index(name) for name in names]
        if cleaning.nan_policy == "category":
            first, second = filled([p[0], q[0].select(order)])
            p, q, order = [first, *p[1:]], [second, *q[1:]], sorted(order)
    first, second = (_side(each, cleaning, need) for each in (p, q))
    first, second = aligned([first, second if order == sorted(order) else second.select(order)], cleaning)
    if first.points.dtype != second.points.dtype:
        first, second = (each.moved(each.points.double()) for each in (first, second))
    if cleaning.tabular and order:
        first, second = _with_common_ties(*_with_constant_atoms(first, second), cleaning)
    if need is Need.RATIO and (levels := _discrete_columns(first, second, cleaning)):
        first, second = (
            _with_atoms(each, dict.fromkeys(levels, each.points.new_ones(each.shape[:2])), DISCRETE)
            for each in (first, second)
        )
    return (
        _with_common_atoms(first, second, cleaning.seed) if first.atoms or second.atoms else [first, second]
    )


def _side(samples: Sequence[Sample], cleaning: Cleaning, need: Need) -> Sample:
    """The numbers, which may have no columns, with the categories as their ``labels``."""
    first, *categories = checked(samples, cleaning)
    if first.classes is not None:
        return replace(first, points=first.recorded[..., :0], original=None, classes=None)
    if need is Need.DENSITY:
        check_full_rank(first)
    first = replace(first, labels=categories[0].labels if categories else None)
    # A classical method judges rows by their numbers alone.
    first = untied([first, *categories] if cleaning.tabular else [first], cleaning, need)[0]
    return replace(first, kinds=kinds_of([first, *categories]))


def _with_atoms(sample: Sample, marks: dict[int, Tensor], kind: str) -> Sample:
    """With the rows ``marks`` (B, T) of some columns at atoms."""
    atoms = {at: own.long() for at, own in marks.items()}
    return replace(sample, atoms={**sample.atoms, **atoms}).with_kind(kind, marks)


def _with_constant_atoms(first: Sample, second: Sample) -> tuple[Sample, Sample]:
    """Both samples with an atom for each constant column, unless the other's column has no ties with it.

    A constant that both share is left to :func:`without_redundant`, if any column remains.
    """
    if not any((each.recorded[:, 0] == each.recorded[:, -1]).any() for each in (first, second)):
        return first, second
    pooled = _pooled(first.recorded, second.recorded)
    differs = varying_columns(pooled)
    wanted = differs.any(0) | ~differs.any()

    def with_atoms(own: Sample, rows: Tensor, others: Tensor) -> Sample:
        constant, marks = ~varying_columns(rows), {}
        for at in (constant.any(0) & wanted).nonzero().flatten().tolist():
            ties = count_ties(torch.cat([rows[:, :1, at], others[..., at]], 1))
            if (found := constant[:, at] & (ties > 0)).any():
                marks[at] = _at_atoms(own, at) | found[:, None]
        return _with_atoms(own, marks, ATOMS)

    p, q = pooled.tensor_split([first.shape[1]], 1)
    return with_atoms(first, p, q), with_atoms(second, q, p)


def _with_common_ties(first: Sample, second: Sample, cleaning: Cleaning) -> tuple[Sample, Sample]:
    """Read the columns that were recorded alike as those of one sample, so that no reading tells p from q.

    Each sample alone would find cells, gaps and atoms of its own. Only unlike rounding calls for those.
    """
    tied = tuple(sorted({*first.spread, *second.spread, *first.atoms, *second.atoms}))
    if not tied:
        return first, second
    pooled, n = _pooled(first.recorded, second.recorded), first.points.shape[1]
    points = torch.cat([first.points, second.points], 1).detach().double()
    marks = {at: torch.cat([_at_atoms(first, at), _at_atoms(second, at)], 1) for at in tied}
    steps = cleaning.steps([pooled.shape[2]])
    alike = [
        at
        for at in tied
        if steps[at] is None and not (marks[at][:, :n].all() or marks[at][:, n:].all())
        if all(_recorded_alike(*each, n) for each in zip(pooled[..., at], marks[at], strict=True))
    ]
    if alike:
        spreading = replace(cleaning, ties="spread", resolution="auto", device=None)
        columns = pooled[..., alike].view(*first.batch_shape, -1, len(alike))
        [both] = untied([of_numbers(columns, "p and q")], spreading, Need.RATIO)
        points[..., alike] = both.points.double()
        marks |= {at: _at_atoms(both, place) for place, at in enumerate(alike)}
    # A few rows that tie within one sample would get a label that gives their sample away.
    marks = {at: own if own.all() else own & _is_frequent(pooled[..., at]) for at, own in marks.items()}
    first, second = (
        replace(
            sample.moved(points[:, side]),
            original=pooled[:, side],
            atoms={at: own[:, side].long() for at, own in marks.items() if own.any()},
            spread=tied,
        )
        for sample, side in ((first, slice(n)), (second, slice(n, None)))
    )
    return first, second


def _recorded_alike(line: Tensor, at_atoms: Tensor, n: int) -> bool:
    """Whether rows of p, the first ``n``, and of q find their value in the other sample as in their own."""
    free = ~torch.isin(line, line[at_atoms])
    sides = [line[side][free[side]] for side in (slice(n), slice(n, None))]
    if not (size := min(map(len, sides))):
        return True
    p, q = (side[torch.arange(size, device=side.device) * len(side) // size] for side in sides)
    return all(
        torch.isin(own, other).sum() >= _MET * _is_frequent(own[None], 2).sum() - _STRAY * size
        for own, other in ((p, q), (q, p))
    )


def _is_frequent(lines: Tensor, least: int = LEAST_ATOM) -> Tensor:
    """Which values of ``lines`` (B, T) occur ``least`` times in their line."""
    lines = lines.contiguous()
    ordered = sort_(lines.clone())
    return torch.searchsorted(ordered, lines, right=True) - torch.searchsorted(ordered, lines) >= least


def _discrete_columns(first: Sample, second: Sample, cleaning: Cleaning) -> list[int]:
    """The columns in which both samples take the same few values, if the rows fill the table of them all."""
    rows, width = min(first.points.shape[1], second.points.shape[1]), first.points.shape[2]
    if not all(each.resolution is not None or each.atoms for each in (first, second)):
        return []
    found, cells = [], 1.0
    for column in (column for column, step in enumerate(cleaning.steps([width])) if step is None):
        p, q = (each.recorded[..., column].float() for each in (first, second))
        levels, counts = torch.cat([p, q], 1).unique(return_counts=True)
        if len(levels) * ROWS_PER_CELL > rows:
            continue
        common = min(float(torch.isin(own, other).double().mean()) for own, other in ((p, q), (q, p)))
        alike = common >= _COMMON_LEVELS or (
            cleaning.tabular and common > 0 and _are_codes(first, second, column)
        )
        if alike and perplexity(counts) <= FEW_LEVELS:
            found.append(column)
            cells *= perplexity(counts)
    return found if cells * ROWS_PER_STRATUM <= rows else []


def _are_codes(first: Sample, second: Sample, column: int) -> bool:
    """Whether a column has one step in both samples, and none of the rare levels that a tail would have."""
    if first.resolution is None or second.resolution is None:
        return False
    if not torch.allclose(first.resolution[:, column], second.resolution[:, column], rtol=1e-3, atol=0):
        return False
    counts = (each.recorded[..., column].unique(return_counts=True)[1] for each in (first, second))
    return all(each.min() >= max(LEAST_ATOM, _RARE_LEVEL * float(each.sum())) for each in counts)


def _with_common_atoms(first: Sample, second: Sample, seed: int) -> list[Sample]:
    samples, rows, codes = (first, second), first.shape[1], {}
    points = torch.cat([sample.points.detach() for sample in samples], 1).double()
    draws = torch.rand(points.shape[1], generator=generator(seed, "atoms"), dtype=torch.float64, device="cpu")
    for column in sorted({*first.atoms, *second.atoms}):
        recorded = _pooled(first.recorded[..., column], second.recorded[..., column])
        marked = torch.cat([_at_atoms(sample, column) for sample in samples], 1)
        draws = draws[torch.randperm(len(draws), generator=generator(seed, "atoms", column), device="cpu")]
        codes[column], own = torch.zeros_like(recorded, dtype=torch.int64), send(draws, points.device)
        for line, marks, code, spread in zip(
            recorded, marked, codes[column], points[..., column], strict=True
        ):
            if len(atoms := line[marks].unique()):
                code.copy_((torch.searchsorted(atoms, line) + 1) * torch.isin(line, atoms))
                spread.copy_(_opened(spread, line, atoms, code, own))
    return [
        replace(
            sample.moved(points[:, side]),
            atoms={column: code[:, side] for column, code in codes.items()},
            spread=tuple({*sample.spread, *codes}),
        )
        for sample, side in ((first, slice(rows)), (second, slice(rows, None)))
    ]


def _pooled(p: Tensor, q: Tensor) -> Tensor:
    """The rows of both, in the coarser type, so that a change of precision parts no ties."""
    coarser = min((p.dtype, q.dtype), key=lambda dtype: dtype.itemsize)
    return torch.cat([each.to(coarser) for each in (p, q)], 1)


def _at_atoms(sample: Sample, column: int) -> Tensor:
    if column in sample.atoms:
        return sample.atoms[column] > 0
    return sample.points.new_zeros(sample.shape[:2], dtype=torch.bool)


def _opened(spread: Tensor, recorded: Tensor, atoms: Tensor, code: Tensor, draws: Tensor) -> Tensor:
    """A column with a cell inserted at each of the sorted ``atoms``, as wide as makes its density typical."""
    widths = code.bincount(minlength=len(atoms) + 1) * (
        5 * (spread - spread.median()).abs().mean() / len(spread)
    )
    widths[0] = 0
    inserted = widths.cumsum(0)[torch.searchsorted(atoms, recorded)]
    return torch.where(code > 0, recorded + widths[code] * draws, spread) + inserted


def level_columns(p: Sample, q: Sample) -> list[int]:
    """The columns in which every row of both samples lies at an atom."""
    return [column for column in p.atoms if p.atoms[column].all() and q.atoms[column].all()]


def without_redundant(p: Sample, q: Sample, cleaning: Cleaning) -> tuple[Sample, Sample]:
    """Both samples without the columns that are the same constant, or linear function of others, in both.

    Such columns change no divergence. Any other lack of rank is refused. In a table, columns of few values
    stay, and only a lack of rank that outlasts the spreading of ties is refused.
    """
    levels = level_columns(p, q)
    every = [column for column in range(p.points.shape[2]) if column not in levels]

    def chosen(sample: Sample, columns: list[int], *, spread: bool = False) -> Sample:
        values = sample.points.detach().to(sample.recorded.dtype) if spread else sample.recorded
        if len(columns) == sample.shape[2]:
            return Sample(sample.name, values, sample.batch_shape, sample.columns)
        names = sample.columns or tuple(map(str, range(sample.shape[2])))
        return Sample(sample.name, values, sample.batch_shape, names).select(columns)

    if not every or not any(degenerate(chosen(each, every)) for each in (p, q)):
        return p, q
    pooled, staying = _pooled(p.recorded, q.recorded), set(p.atoms)
    if cleaning.tabular:
        lines = sampled(pooled[:1], SCREENED_ROWS)[0].T
        few = lines.shape[1] - count_ties(lines) <= min(FEW_LEVELS, lines.shape[1] / ROWS_PER_CELL)
        staying |= set(few.nonzero()[:, 0].tolist())
    kept, *others = (_free_columns(rows, every, staying) for rows in pooled)
    if any(other != kept for other in others) or not (kept or levels or p.labels is not None):
        kept = every
    for sample in (p, q) if kept else ():
        check_full_rank(chosen(sample, kept, spread=cleaning.tabular))
    if kept == every:
        return p, q
    place = replace(p, name="p and q").place(None, sorted({*every} - {*kept}))
    p = p.noting(f"Left out {place}, as constant or linear in the other columns.")
    return p.select(sorted(kept + levels)), q.select(sorted(kept + levels))


def _free_columns(rows: Tensor, columns: list[int], staying: Collection[int]) -> list[int]:
    """The ``columns`` of ``rows`` ``(T, d)`` that fix the rest, and those that are ``staying`` and vary."""
    stayed: list[int] = []
    while columns and (found := degenerate(Sample("", rows[None, :, columns], ()))):
        involved = [columns[at] for at in found.columns]
        spare = involved if found.constant else [at for at in involved if at not in staying][-1:]
        if not spare:
            spare = involved[-1:]
            stayed += spare
        columns = [column for column in columns if column not in spare]
    return sorted(columns + stayed)
