"""Two samples of the same columns, made comparable: one order of columns, one batch shape, common atoms."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .categories import Split, check_widths
from .checks import check_full_rank, degenerate
from .cleaning import Cleaning
from .columns import FEW_LEVELS, LEAST_ATOM, ROWS_PER_CELL, ROWS_PER_STRATUM, perplexity
from .kinds import Kind
from .sample import Need, Sample, prepare, prepare_joint
from .seeds import generator
from .variable import Variable

_COMMON_LEVELS = 0.9  # share of each sample's rows; with fewer, the two were rounded differently
_RARE_LEVEL = 0.01  # share of the rows


def prepare_pair(p: Any, q: Any, cleaning: Cleaning, need: Need, *, classical: bool) -> tuple[Sample, Sample]:
    """Check the numbers of both, and give their points one batch shape, type and device.

    For ``Need.RATIO``, their ``atoms`` have common codes, and the levels of discrete columns count as atoms.
    Each atom is spread over a cell that both share, so that the ratio of the densities there is that of its
    probabilities. Their rank is left to :func:`without_redundant`.

    Args:
        classical: Whether a column is discrete only if both samples have nearly the same levels.
    """
    first, second = (
        prepare(data, cleaning, name=name, need=need, full_rank=need is not Need.RATIO)
        for name, data in (("p", p), ("q", q))
    )
    check_widths(first.points.shape[2], second.points.shape[2])
    if first.columns and second.columns and set(first.columns) == set(second.columns):
        second = second.select([second.columns.index(name) for name in first.columns])
    first, second = _aligned(first, second)
    if need is Need.RATIO and (discrete := _discrete_columns(first, second, cleaning, classical)):
        first, second = (_with_levels(each, discrete) for each in (first, second))
    if first.atoms or second.atoms:
        return _with_common_atoms(first, second, cleaning.seed)
    return first, second


def bare_pair(p: Split, q: Split, cleaning: Cleaning) -> tuple[Sample, Sample]:
    """The same for samples of categories alone, whose points have no columns."""

    def bare(split: Split) -> Sample:
        sample = prepare_joint({split.name: split.codes}, cleaning, discrete=[split.name])[split.name]
        points = sample.points[..., :0].double()
        return replace(sample, points=points, recorded=points, classes=None, kinds={})

    return _aligned(bare(p), bare(q))


def _aligned(first: Sample, second: Sample) -> tuple[Sample, Sample]:
    try:
        shape = tuple(torch.broadcast_shapes(first.batch_shape, second.batch_shape))
    except RuntimeError as error:
        raise InputError(
            f"The batch shapes do not broadcast: p has {first.batch_shape}, q has {second.batch_shape}. "
            "Pass matching leading axes."
        ) from error
    dtype = torch.promote_types(first.points.dtype, second.points.dtype)
    first, second = (_broadcast(each, shape, first.points.device, dtype) for each in (first, second))
    return first, second


def _broadcast(sample: Sample, shape: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> Sample:
    def expanded(values: Tensor) -> Tensor:
        rest = values.shape[1:]
        return (
            values.reshape(*sample.batch_shape, *rest).expand(*shape, *rest).reshape(math.prod(shape), *rest)
        )

    return replace(
        sample,
        points=expanded(sample.points.to(device, dtype)),
        recorded=expanded(sample.recorded),
        batch_shape=shape,
        kept=sample.kept if sample.kept is None or sample.kept.ndim == 1 else expanded(sample.kept),
        resolution=None if sample.resolution is None else expanded(sample.resolution),
        atoms={column: expanded(codes) for column, codes in sample.atoms.items()},
    )


def _discrete_columns(first: Sample, second: Sample, cleaning: Cleaning, classical: bool) -> list[int]:
    """The columns in which both samples take the same few values, if the rows fill the table of them all."""
    rows, width = min(first.points.shape[1], second.points.shape[1]), first.points.shape[2]
    if not all(each.resolution is not None or each.atoms for each in (first, second)):
        return []
    found, cells = [], 1.0
    for column in (column for column, step in enumerate(cleaning.steps([width])) if step is None):
        p, q = (each.recorded[..., column].cpu().float() for each in (first, second))
        levels, counts = torch.cat([p, q], 1).unique(return_counts=True)
        if len(levels) * ROWS_PER_CELL > rows:
            continue
        common = min(float(torch.isin(own, other).double().mean()) for own, other in ((p, q), (q, p)))
        alike = common >= _COMMON_LEVELS or (
            not classical and common > 0 and _are_codes(first, second, column)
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
    counts = (each.recorded[..., column].cpu().unique(return_counts=True)[1] for each in (first, second))
    return all(each.min() >= max(LEAST_ATOM, _RARE_LEVEL * float(each.sum())) for each in counts)


def _with_levels(sample: Sample, columns: list[int]) -> Sample:
    everywhere = torch.ones_like(sample.recorded[..., 0], dtype=torch.int64, device="cpu")
    [(name, kinds)] = sample.kinds.items()
    names: Sequence[str | int] = sample.columns or range(len(kinds))
    kinds = kinds | {names[column]: str(Kind.DISCRETE) for column in columns}
    return replace(sample, atoms={**sample.atoms, **dict.fromkeys(columns, everywhere)}, kinds={name: kinds})


def _with_common_atoms(first: Sample, second: Sample, seed: int) -> tuple[Sample, Sample]:
    samples, rows = (first, second), first.points.shape[1]
    points = torch.cat([sample.points for sample in samples], 1).double()
    spread = points.detach().cpu()
    moved, codes = spread.clone(), {}
    draws = torch.rand(points.shape[1], generator=generator(seed, "atoms"), dtype=torch.float64, device="cpu")
    for column in sorted({*first.atoms, *second.atoms}):
        recorded = _pooled(first.recorded[..., column], second.recorded[..., column])
        marked = torch.cat([_at_atoms(sample, column) for sample in samples], 1)
        draws = draws[torch.randperm(len(draws), generator=generator(seed, "atoms", column), device="cpu")]
        codes[column] = torch.zeros_like(recorded, dtype=torch.int64)
        for problem, (line, marks) in enumerate(zip(recorded, marked, strict=True)):
            if marks.any():
                atoms = line[marks].unique()
                codes[column][problem] = code = (torch.searchsorted(atoms, line) + 1) * torch.isin(
                    line, atoms
                )
                moved[problem, :, column] = _opened(spread[problem, :, column], line, atoms, code, draws)
    points = moved.to(points.device) + (points - points.detach())
    first, second = (
        replace(
            sample,
            points=points[:, side],
            atoms={column: code[:, side] for column, code in codes.items()},
            spread=tuple({*sample.spread, *codes}),
        )
        for sample, side in ((first, slice(rows)), (second, slice(rows, None)))
    )
    return first, second


def _pooled(p: Tensor, q: Tensor) -> Tensor:
    """The rows of both on the host, in the coarser type, so that a change of precision parts no ties."""
    coarser = min((p.dtype, q.dtype), key=lambda dtype: dtype.itemsize)
    return torch.cat([each.to("cpu", coarser) for each in (p, q)], 1)


def _at_atoms(sample: Sample, column: int) -> Tensor:
    if column in sample.atoms:
        return sample.atoms[column] > 0
    return torch.zeros_like(sample.recorded[..., column], dtype=torch.bool, device="cpu")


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


def without_redundant(p: Sample, q: Sample) -> tuple[Sample, Sample]:
    """Both samples without the columns that are the same constant, or linear function of others, in both.

    Such columns change no divergence. Any other lack of rank is refused.
    """
    levels = level_columns(p, q)
    every = [column for column in range(p.points.shape[2]) if column not in levels]

    def variable(sample: Sample, name: str, columns: list[int]) -> Variable:
        names = sample.columns or tuple(map(str, range(sample.points.shape[2])))
        if len(columns) == len(names):
            return Variable(name, sample.recorded, sample.batch_shape, sample.columns)
        return Variable(
            name, sample.recorded[..., columns], sample.batch_shape, tuple(names[c] for c in columns)
        )

    if not every or not any(degenerate(variable(each, "", every)) for each in (p, q)):
        return p, q
    pooled = _pooled(p.recorded, q.recorded)
    kept, *others = (_free_columns(rows, every, p.atoms) for rows in pooled)
    if any(other != kept for other in others) or not (kept or levels or p.labels is not None):
        kept = every
    for name, sample in {"p": p, "q": q}.items() if kept else ():
        check_full_rank(variable(sample, name, kept))
    place = variable(p, "p and q", list(range(p.points.shape[2]))).place(None, sorted({*every} - {*kept}))
    p = replace(p, notes=(*p.notes, f"Left out {place}, as constant or linear in the other columns."))
    return p.select(sorted(kept + levels)), q.select(sorted(kept + levels))


def _free_columns(rows: Tensor, columns: list[int], with_atoms: Collection[int]) -> list[int]:
    """The ``columns`` of ``rows`` ``(T, d)`` that fix the rest. Those with atoms mark strata, and stay."""
    while columns and (found := degenerate(Variable("", rows[None, :, columns], ()))):
        involved = [columns[at] for at in found.columns]
        spare = involved if found.constant else [at for at in involved if at not in with_atoms][-1:]
        if not spare:
            break
        columns = [column for column in columns if column not in spare]
    return columns
