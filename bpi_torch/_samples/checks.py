"""Constant columns and collinear columns, which rule out a density."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._devices import HOST, algebra_device, gathered, in_batches
from .._errors import InputError
from .._memory import row_chunks
from .ranks import kth_least
from .repeats import varying_columns
from .variable import Sample, sampled

_SPARE_ROWS, _LEAST_SPARE, _MOST_VALUES = 512, 32, 2**16  # a few rows prove most columns independent
_ROUNDING_ERRORS = 4
_WEAKEST_RELATION = 1e-3  # a larger relative residual is never called exact, however coarse the format
_GRAM_PRECISION = 1e-5
_FURTHEST = 1e4  # in median deviations; a row beyond counts only as much as one that far out


def check_full_rank(sample: Sample) -> None:
    """Refuse constant columns, and columns that are linear in each other up to the rounding of their type."""
    if (found := degenerate(sample)) is None:
        return
    place = sample.place(found.problem, found.columns)
    if found.constant:
        raise InputError(
            f"There is only one value in {place}. "
            "Data with a constant column have no density. Leave out such columns."
        )
    raise InputError(
        f"The {place} are collinear: one is a linear function of the "
        "others, so the data have no density. Leave out the redundant columns."
    )


class Degenerate(NamedTuple):
    """The columns of one problem that are ``constant``, or else that obey one linear relation."""

    problem: int
    columns: list[int]
    constant: bool


def expect_rank(sample: Sample) -> None:
    """Announce the figure of :func:`degenerate`."""
    sample.overview.expect(_first_look, [sample.source])


def degenerate(sample: Sample) -> Degenerate | None:
    """The first reason why ``sample`` has no full rank, if there is one."""
    look = sample.overview.read(_first_look, [sample.source])
    verdicts = _verdicts(look, sample.shape[1]) if look.is_floating_point() else look
    varies, independent = verdicts[:, 1:], verdicts[:, 0]
    varying = (varies if varies.all() else varying_columns(sample.recorded)).numpy(force=True)
    if not varying.all():
        problem = int(varying.all(1).argmin())
        return Degenerate(problem, np.flatnonzero(~varying[problem]).tolist(), constant=True)
    for problem in np.flatnonzero(~independent.numpy()).tolist():
        if columns := _collinear(sample.recorded[problem]).tolist():
            return Degenerate(problem, columns, constant=False)
    return None


def _first_look(blocks: Sequence[Tensor]) -> Tensor:
    """Some rows of each problem if the host is to judge them, and otherwise their :func:`_verdicts`."""
    [points] = blocks
    spare = min(_SPARE_ROWS, max(_LEAST_SPARE, _MOST_VALUES // points[:, 0].numel()))
    some = sampled(points, points.shape[2] + (spare if len(points) > 1 else _SPARE_ROWS))
    return some if algebra_device(some) == HOST else _verdicts(some, points.shape[1])


def _verdicts(some: Tensor, rows: int) -> Tensor:
    """(B, 1 + d) whether ``some`` of the ``rows`` prove the columns independent, and that each varies."""
    return torch.cat([_clearly_independent(some, rows)[:, None], some[:, 0] != some[:, -1]], 1)


def _clearly_independent(points: Tensor, rows: int) -> Tensor:
    """(B,) whether the correlation matrix of some of the ``rows`` proves the columns linearly independent."""
    batch, _, width = points.shape
    if not 1 < width < rows:  # there is nothing to ask, or no way to tell
        return points.new_ones(batch, dtype=torch.bool)
    gram = torch.cat(
        [_gram(points[some]) for some in row_chunks(batch, 4 * points[0].numel(), points.device)]
    )
    factor, failed = in_batches(torch.linalg.cholesky_ex, gram)
    residual, spread = factor.diagonal(dim1=1, dim2=2), gram.diagonal(dim1=1, dim2=2).sqrt()
    rounding = 100 * torch.finfo(points.dtype).eps * math.sqrt(width)
    # Multiplied out, the limit is the relative rounding error of the coarsest column times this one's spread.
    least = spread.amin(1, keepdim=True)
    return (residual * least > (_GRAM_PRECISION * least + rounding) * spread).all(1) & (failed == 0)


def _gram(points: Tensor) -> Tensor:
    """The products (B, d, d) of the centred columns, each in units of its largest value."""
    lines = points.mT.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
    lines /= lines.abs().amax(2, keepdim=True).clamp_(min=torch.finfo(torch.float64).tiny)
    lines -= lines.mean(2, keepdim=True)
    return lines @ lines.mT


def _collinear(values: Tensor) -> np.ndarray:
    """The columns of ``values`` (T, d) that take part in an exact linear relation.

    A relation holds row by row, so far rows may be scaled down. Otherwise one of them would pass for all.
    """
    rows, width = values.shape
    parts = values.split(max(4 * width, next(row_chunks(rows, 4 * width, values.device)).stop))
    size = torch.stack([part.abs().amax(0) for part in parts]).amax(0).double()
    unit = (size.frexp().exponent - 1).double().exp2()  # a power of two, so that scaling adds no error
    centre = kth_least(parts[0] / unit, -(-len(parts[0]) // 2), 0)
    usual = kth_least((parts[0] / unit - centre).abs(), -(-len(parts[0]) // 2), 0)
    furthest, factor = (_FURTHEST * usual).where(usual > 0, math.inf), centre.new_empty(0, width + 1)
    for part in parts:
        block = torch.nn.functional.pad(part / unit - centre, (1, 0), value=1.0)
        block /= (block[:, 1:].abs() / furthest).amax(1, keepdim=True).clamp_(min=1)
        factor = torch.linalg.qr(torch.cat([factor, block]), mode="r").R
    origin, triangle = (each.numpy() for each in gathered([centre[0], factor]))
    mean = origin + triangle[0, 1:] / triangle[0, 0]
    centred = triangle[1:, 1:] / math.sqrt(rows)
    spread = np.hypot.reduce(centred, axis=0)  # its squares may underflow
    centred /= spread

    weights = _weakest_direction(centred)
    rounding = torch.finfo(values.dtype).eps * np.linalg.norm(weights * np.hypot(mean, spread) / spread)
    limit = _ROUNDING_ERRORS * (rounding + 16 * np.finfo(np.float64).eps * math.sqrt(width))
    residual = np.linalg.norm(centred @ weights)
    exact = residual <= min(limit, _WEAKEST_RELATION)
    return np.flatnonzero(exact & (np.abs(weights) > max(30 * residual, 1e-9)))


def _weakest_direction(triangle: np.ndarray) -> np.ndarray:
    """The unit vector that an upper triangular matrix shrinks most, by inverse iteration."""
    matrix = torch.from_numpy(triangle.copy())
    diagonal = matrix.diagonal()
    diagonal[diagonal.abs() < 1e-16] = 1e-16
    vector = torch.from_numpy(np.cos(np.arange(len(matrix)))[:, None])
    for _ in range(3):
        for factor, upper in ((matrix.T, False), (matrix, True)):
            vector = torch.linalg.solve_triangular(factor, vector, upper=upper)
            vector = vector / vector.norm()
    return vector[:, 0].numpy()
