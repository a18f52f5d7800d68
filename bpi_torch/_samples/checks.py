"""Checks that need no sorting: missing values, constant columns and collinear columns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._devices import algebra_device, gathered, in_batches
from .._errors import InputError
from .._memory import row_chunks
from .variable import Variable, host_array, sampled

_SPARE_ROWS = 512
_ROUNDING_ERRORS = 4
_WEAKEST_RELATION = 1e-3  # a larger relative residual is never called exact, however coarse the format
_GRAM_PRECISION = 1e-5


def finite_rows(variables: Sequence[Variable], nan_policy: str, memory: int | None) -> np.ndarray | None:
    """The numbers of the rows without NaN or infinity in any variable; None if that is all of them."""
    # A sum is not finite if one of its terms is not. It needs no temporary array, but it can overflow.
    sums = gathered([variable.points.sum() for variable in variables])
    suspects = (variable for variable, total in zip(variables, sums, strict=True) if not math.isfinite(total))
    faulty = [variable for variable in suspects if not _is_finite(variable.values)]
    if not faulty:
        return None
    if nan_policy == "raise":
        raise _not_finite(faulty[0])
    batch, rows, _ = faulty[0].shape
    kept, count = host_array((rows,), np.int64, memory), 0
    for part in row_chunks(rows, batch * sum(variable.shape[2] for variable in faulty)):
        good = np.logical_and.reduce([np.isfinite(variable.values[:, part]).all(2) for variable in faulty])
        if (good != good[0]).any():
            row = int((good != good[0]).any(0).argmax())
            raise InputError(
                f"Omitting rows would make the batch ragged: row {part.start + row} is missing in "
                f"{faulty[0].item(int(good[:, row].argmin()))} but not in "
                f"{faulty[0].item(int(good[:, row].argmax()))}. Pass the problems one at a time."
            )
        numbers = np.flatnonzero(good[0]) + part.start
        kept[count : count + len(numbers)] = numbers
        count += len(numbers)
    return kept[:count]


def _is_finite(values: np.ndarray) -> bool:
    batch, rows, width = values.shape
    return all(np.isfinite(values[:, part]).all() for part in row_chunks(rows, batch * width))


def _not_finite(variable: Variable) -> InputError:
    batch, rows, width = variable.shape
    nans = infinities = 0
    where = ""
    for part in row_chunks(rows, batch * width):
        values = variable.values[:, part]
        nans += int(np.isnan(values).sum())
        infinities += int(np.isinf(values).sum())
        if not where and nans + infinities:
            problem, row, column = np.unravel_index(np.isfinite(values).argmin(), values.shape)
            where = f"row {part.start + row} of {variable.place(int(problem), [int(column)])}"
    counts = {"missing" if variable.discrete else "NaN": nans, "infinite": infinities}
    found = " and ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    return InputError(
        f"{variable.name} holds {found} value{'s' * (nans + infinities > 1)}, the first in {where}. "
        "Pass nan_policy='omit' to drop such rows."
    )


def varying_columns(values: np.ndarray) -> np.ndarray:
    """Which columns (B, d) hold more than one value."""
    batch, rows, width = values.shape
    varying = values[:, 0] != values[:, -1]
    for part in row_chunks(rows, batch * width):
        if varying.all():
            break
        varying |= (values[:, part] != values[:, :1]).any(1)
    return varying


def check_full_rank(variable: Variable) -> None:
    """Refuse constant columns, and columns that are linear in each other up to the rounding of their type."""
    if (found := degenerate(variable)) is None:
        return
    place = variable.place(found.problem, found.columns)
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


def degenerate(variable: Variable) -> Degenerate | None:
    """The first reason why ``variable`` has no full rank, if there is one."""
    some = sampled(variable.points, variable.shape[2] + _SPARE_ROWS)
    [some] = gathered([some], algebra_device(some))
    varies, independent = gathered([some[:, 0] != some[:, -1], _surely_independent(some, variable.shape[1])])
    varying = varies.numpy() if varies.all() else varying_columns(variable.values)
    if not varying.all():
        problem = int(varying.all(1).argmin())
        return Degenerate(problem, np.flatnonzero(~varying[problem]).tolist(), constant=True)
    for problem in np.flatnonzero(~independent.numpy()).tolist():
        if columns := _collinear(variable.values[problem]).tolist():
            return Degenerate(problem, columns, constant=False)
    return None


def _surely_independent(points: Tensor, rows: int) -> Tensor:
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


def _collinear(values: np.ndarray) -> np.ndarray:
    """The columns of ``values`` (T, d) that take part in an exact linear relation."""
    rows, width = values.shape
    step = max(4 * width, 2**16 // width)
    parts = [values[start : start + step] for start in range(0, rows, step)]
    size = np.max([np.abs(part).max(0) for part in parts], axis=0).astype(np.float64)
    unit = np.ldexp(0.5, np.frexp(size)[1])  # a power of two, so that scaling adds no error
    origin = np.median(parts[0] / unit, axis=0)
    triangle = np.empty((0, width + 1))
    for part in parts:
        block = np.column_stack([np.ones(len(part)), part / unit - origin])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"))
    mean = origin + triangle[0, 1:] / triangle[0, 0]
    centred = triangle[1:, 1:] / math.sqrt(rows)
    spread = np.linalg.norm(centred, axis=0)
    centred /= spread

    weights = _weakest_direction(centred)
    rounding = np.finfo(values.dtype).eps * np.linalg.norm(weights * np.hypot(mean, spread) / spread)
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
