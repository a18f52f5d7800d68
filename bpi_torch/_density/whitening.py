"""A linear frame in which neighbourhoods are round."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._devices import in_batches, send
from .._errors import InputError
from .._memory import allocate, row_chunks
from .._samples.ranks import kth_least
from .._samples.seeds import generator
from .._search.searcher import magnitude
from . import cpu
from .constants import CLOSE_SHARE, JUDGED_PAIRS, RIDGE, close_rank
from .frames import Frame, UnresolvedError
from .volumes import log_ball_volume, log_unit_ball

_MOST_PAIRS = 2**14
_PAIRS_A_ROW = 4
_PAIRS_A_COLUMN = 20  # close pairs needed for a usable scatter matrix
_ROUNDS = 5
_MOST_STRETCH = 100
_LEAST_SINGLE_ROWS = 2**14  # of the whole batch: below this, a search gains little by single precision
_LEAST_SHARE = 2**-18  # of a row's size: 32 steps of float32, which its second neighbour must be away
_RANGE = 1e8  # to either side of 1: the sizes whose differences float32 can square side by side
_CHANCE_ROWS = 2  # so many may fall short of that


def inverse_root(scatter: Tensor) -> tuple[Tensor, Tensor]:
    """``W`` with ``W^T S W = I`` for scatter matrices ``(B, d, d)``, and ``log det W``.

    ``W`` is triangular, so it is exact for columns of any scales, but it turns the axes. That suits Euclidean
    balls. Cubes need the symmetric root, which keeps each axis near its column.
    """
    identity = torch.eye(scatter.shape[-1], dtype=scatter.dtype, device=scatter.device)
    matrix = _inverse_root(scatter, identity)
    return matrix, matrix.diagonal(0, 1, 2).log().sum(1)


def _inverse_root(scatter: Tensor, identity: Tensor) -> Tensor:
    root, _ = in_batches(torch.linalg.cholesky_ex, torch.addcmul(scatter, scatter, identity, value=RIDGE))
    return in_batches(torch.linalg.solve_triangular, root.mT, identity, upper=True)


class Whitened(Frame):
    """The data under the linear map that makes the differences of close pairs isotropic.

    The plain covariance would do for one cloud with light tails, but it flattens separate clusters into
    discs, and a few outliers decide it. With too few rows for a matrix, only the columns are scaled.

    A large float64 sample or batch is searched in single precision, unless it must be ``exact``.
    """

    def __init__(self, points: Tensor, seed: int, memory: int | None, *, exact: bool = True) -> None:
        batch, size, d = points.shape
        self._safe_radius = 0.0  # above it, single precision resolves a distance at any row
        if d == 1:  # scaling one column changes nothing, but its rounding could merge close points
            self.points, self._log_det = points, points.new_zeros(batch, dtype=torch.float64)
            return
        pairs = max(min(_PAIRS_A_ROW * size, _MOST_PAIRS), min(size, 16 * d))
        draws = generator(seed, "pairs")
        first = torch.arange(pairs, device="cpu") % size
        if size > pairs:
            first = torch.randint(size, (pairs,), generator=draws, device="cpu")
        second = (first + torch.randint(1, size, (pairs,), generator=draws, device="cpu")) % size
        centre, scale, matrix = _fit(points, first, second)
        stretches = (
            scale[..., 0] if matrix is None else torch.cat([scale[..., 0], matrix.diagonal(0, 1, 2)], 1)
        )
        self._log_det = stretches.log().sum(1)

        narrowed = points.dtype == torch.float64 and batch * size >= _LEAST_SINGLE_ROWS and not exact
        self.points = allocate(
            points.shape, torch.float32 if narrowed else points.dtype, points.device, memory
        )
        for rows in row_chunks(size, batch * d, points.device):
            columns = points[:, rows].mT
            scaled = torch.sub(columns, centre, out=centre.new_empty(columns.shape)).mul_(scale)
            self.points[:, rows] = (scaled if matrix is None else matrix @ scaled).mT
        self.reach = magnitude(self.points)
        if math.isnan(self.reach):
            row = int(points.abs().amax((0, 2)).argmax())
            raise InputError(
                f"A value of {magnitude(points):.3g}, near row {row}, lies too far from the others for the "
                "squares of their distances to be compared. If it marks a missing value, replace it by NaN."
            )
        if narrowed:
            self._safe_radius = _LEAST_SHARE * d * max(self.reach, 1.0)
            if not self._safe_radius < _RANGE:
                raise UnresolvedError

    def check_resolution(self, radii: Tensor, rows: Tensor) -> None:
        second = radii[..., 1]
        if not self._safe_radius or (second.is_cpu and second.numpy().min() >= self._safe_radius):
            return
        sizes = self.at(rows).abs_().sum(-1).clamp_(min=1 / _RANGE)
        if (second < sizes.mul_(_LEAST_SHARE)).sum() > _CHANCE_ROWS:
            raise UnresolvedError

    def log_volume(self, radius: Tensor, rows: Tensor) -> Tensor:
        _, size, d = self.points.shape
        log_det = self._log_det if len(self._log_det) == 1 else self._log_det.take(rows // size)
        return log_ball_volume(self._positive(radius).double(), d).sub_(log_det.unsqueeze(-1))

    def summed(self, radius: Tensor, rows: Tensor, chosen: slice) -> tuple[Tensor, Tensor]:
        """The logarithms of the radii, and their cascaded sum, keep their precision."""
        d, logs = self.points.shape[2], self._positive(radius).log_()
        offset = (log_unit_ball(d) - self._log_det).view(-1, 1, 1)
        sums = torch.add(offset[..., 0] * logs.shape[1], logs.sum(1), alpha=d)
        return sums, torch.add(offset, logs[..., chosen], alpha=d)

    def _positive(self, radius: Tensor) -> Tensor:
        """Radii of which none is 0 merely because the map's rounding merged two points."""
        if self.points.shape[2] == 1 or (radius.is_cpu and radius[..., 0].numpy().min() > 0):
            return radius
        return torch.threshold(radius, 0, torch.finfo(radius.dtype).eps)


def _columns(points: Tensor) -> Tensor:
    """A float64 copy ``(B, d, n)``. With few columns, sums and products run far quicker along the rows."""
    return points.mT.to(torch.float64, memory_format=torch.contiguous_format, copy=True)


def _fit(points: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """The map ``matrix @ ((x - centre) * scale)`` for these pairs of rows. Too few rows get no matrix."""
    (batch, size, d), pairs = points.shape, len(first)
    has_matrix = d <= size / 4
    rounds = _ROUNDS if CLOSE_SHARE * min(pairs, size) >= _PAIRS_A_COLUMN * d else 0
    rows = send(torch.stack([first, second]), points.device)
    some = _columns(points.index_select(1, rows[0, :255]))
    centre = kth_least(some, (some.shape[2] + 1) // 2, 2)
    if has_matrix and cpu.pays(points):
        from .cpu import close_pairs

        return centre, *close_pairs.fit(points, first, second, rounds)

    scales, matrices = [], []
    for part in row_chunks(batch, pairs * d, points.device):
        firsts, gaps = _columns(points[part].index_select(1, rows.flatten())).chunk(2, 2)
        gaps = gaps - firsts
        scales.append(gaps.abs().mean(2, keepdim=True).clamp_(min=torch.finfo(gaps.dtype).tiny).reciprocal_())
        if has_matrix:
            matrices.append(_matrix(gaps.mul_(scales[-1]), rounds))
    return centre, _joined(scales), _joined(matrices) if has_matrix else None


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts) if parts[1:] else parts[0]


def _matrix(gaps: Tensor, rounds: int) -> Tensor:
    if gaps.is_cpu:
        return _by_rounds(gaps, rounds)
    from .cuda import close_pair_maps

    return close_pair_maps(_by_rounds, gaps, rounds)


def _by_rounds(gaps: Tensor, rounds: int) -> Tensor:
    identity = torch.eye(gaps.shape[1], dtype=gaps.dtype, device=gaps.device)
    matrix = _whitener(gaps, identity)
    if not rounds:
        return matrix
    white = matrix @ gaps
    # Single precision is twice as quick, and will do unless the map magnifies its rounding.
    further = _close_pair_map(white.float(), identity.float(), rounds).double() if white.is_cpu else None
    if further is None or not _stretch(further) < _MOST_STRETCH:
        further = _close_pair_map(white, identity, rounds)
    return further @ matrix


def _whitener(gaps: Tensor, identity: Tensor) -> Tensor:
    """The lower triangular map that makes ``gaps`` ``(B, d, n)`` isotropic."""
    scatter = torch.baddbmm(identity, gaps, gaps.mT, beta=0, alpha=1 / gaps.shape[2])
    return _inverse_root(scatter, identity).mT


def _close_pair_map(gaps: Tensor, identity: Tensor, rounds: int) -> Tensor:
    """The same for the short ones, found in rounds, since what is short depends on it. It overwrites them."""
    spare, matrix = torch.empty_like(gaps), identity
    for turn in range(rounds):
        squares = torch.mul(gaps, gaps, out=spare).sum(1, keepdim=True)
        some = squares[..., :JUDGED_PAIRS]
        squares /= kth_least(some, close_rank(some.shape[2]), 2)
        step = _whitener(
            torch.div(gaps, torch.addcmul(identity[0, 0], squares, squares, out=squares), out=spare), identity
        )
        matrix = torch.bmm(step, matrix) if turn else step
        if turn < rounds - 1:
            gaps, spare = torch.bmm(step, gaps, out=spare), gaps
    return matrix


def _stretch(triangles: Tensor) -> float:
    """Roughly the largest condition number of some triangular matrices."""
    return float((triangles.abs().amax((1, 2)) / triangles.diagonal(dim1=1, dim2=2).amin(1)).amax())
