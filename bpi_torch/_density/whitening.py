"""A linear frame in which neighbourhoods are round."""

from __future__ import annotations

import torch
from torch import Tensor

from .._memory import allocate, row_chunks
from .._samples.ranks import kth_least
from .._samples.seeds import generator
from .frames import Frame
from .volumes import log_ball_volume, log_unit_ball, sum_of_logs

_MOST_PAIRS = 2**14
_PAIRS_A_ROW = 4
_CLOSE_SHARE = 0.2
_PAIRS_A_COLUMN = 20  # close pairs needed for a usable scatter matrix
_ROUNDS = 5
_RIDGE = 1e-13


def inverse_root(scatter: Tensor) -> tuple[Tensor, Tensor]:
    """``W`` with ``W^T S W = I`` for scatter matrices ``(B, d, d)``, and ``log det W``.

    ``W`` is triangular, so it is exact for columns of any scales, but it turns the axes. That suits Euclidean
    balls. Cubes need the symmetric root, which keeps each axis near its column.
    """
    scale = scatter.diagonal(dim1=1, dim2=2).rsqrt()
    identity = torch.eye(scatter.shape[-1], dtype=scatter.dtype, device=scatter.device)
    root = torch.linalg.cholesky_ex(scatter * scale.unsqueeze(1) * scale.unsqueeze(2) + _RIDGE * identity).L
    matrix = scale.unsqueeze(2) * torch.linalg.solve_triangular(root.mT, identity, upper=True)
    return matrix, matrix.diagonal(dim1=1, dim2=2).log().sum(-1)


class Whitened(Frame):
    """The data under the linear map that makes the differences of close pairs isotropic.

    The plain covariance would do for one cloud with light tails, but it flattens separate clusters into
    discs, and a few outliers decide it. With too few rows for a matrix, only the columns are scaled.
    """

    def __init__(self, points: Tensor, seed: int, memory: int | None) -> None:
        batch, size, d = points.shape
        if d == 1:  # scaling one column changes nothing, but its rounding could merge close points
            self.points, self._log_det = points, points.new_zeros(batch, dtype=torch.float64)
            return
        pairs = max(min(_PAIRS_A_ROW * size, _MOST_PAIRS), min(size, 16 * d))
        draws = generator(seed, "pairs")
        first = torch.arange(pairs, device="cpu") % size
        if size > pairs:
            first = torch.randint(size, (pairs,), generator=draws, device="cpu")
        second = (first + torch.randint(1, size, (pairs,), generator=draws, device="cpu")) % size
        first, second = first.to(points.device), second.to(points.device)
        fits = [_fit(points[some], first, second) for some in row_chunks(batch, pairs * d, points.device)]
        centre, scale, matrix, self._log_det = map(torch.cat, zip(*fits, strict=True))

        self.points = allocate(points.shape, points.dtype, points.device, memory)
        for rows in row_chunks(size, batch * d, points.device):
            scaled = _columns(points[:, rows]).sub_(centre).mul_(scale)
            self.points[:, rows] = (matrix @ scaled if _has_matrix(size, d) else scaled).mT

    def log_volume(self, radius: Tensor, rows: Tensor) -> Tensor:
        _, size, d = self.points.shape
        log_det = self._log_det if len(self._log_det) == 1 else self._log_det.take(rows // size)
        return log_ball_volume(self._positive(radius), d).sub_(log_det.unsqueeze(-1))

    def total_log_volume(self, radius: Tensor) -> Tensor:
        """``(B, R)`` sums of :meth:`log_volume` over ``radius`` ``(B, n, R)``, with few logarithms."""
        d = self.points.shape[2]
        constant = radius.shape[1] * (log_unit_ball(d) - self._log_det)
        return d * sum_of_logs(self._positive(radius), 1) + constant.unsqueeze(1)

    def _positive(self, radius: Tensor) -> Tensor:
        """float64 radii, of which none is 0 merely because the map's rounding merged two points."""
        if self.points.shape[2] > 1 and not radius.amin() > 0:
            radius = torch.where(radius > 0, radius, torch.finfo(radius.dtype).eps)
        return radius.double()


def _has_matrix(size: int, d: int) -> bool:
    return d <= size / 4


def _columns(points: Tensor) -> Tensor:
    """A float64 copy ``(B, d, n)``. With few columns, sums and products run far quicker along the rows."""
    return points.mT.to(torch.float64, memory_format=torch.contiguous_format, copy=True)


def _fit(points: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The map ``matrix @ ((x - centre) * scale)`` for these pairs of rows, and its log-determinant."""
    batch, size, d = points.shape
    pairs = len(first)
    if size > pairs:
        gaps, others = (_columns(points.index_select(1, rows)) for rows in (first, second))
    else:
        columns = _columns(points)
        gaps, others = (columns.gather(2, rows.expand(batch, d, -1)) for rows in (first, second))
    centre = kth_least(gaps[..., :255], (min(pairs, 255) + 1) // 2, 2)
    gaps -= others
    scale = 1 / torch.abs(gaps, out=others).mean(2, keepdim=True).clamp(min=torch.finfo(torch.float64).tiny)
    gaps *= scale
    log_det = scale.log().sum((1, 2))

    matrix = torch.eye(d, dtype=gaps.dtype, device=gaps.device).expand(batch, -1, -1)
    rounds = _ROUNDS if _CLOSE_SHARE * min(pairs, size) >= _PAIRS_A_COLUMN * d else 0
    step, close = matrix, gaps
    for turn in range(1 + rounds if _has_matrix(size, d) else 0):
        if turn:
            gaps, others = torch.bmm(step.mT, gaps, out=others), gaps
            squares = torch.mul(gaps, gaps, out=others).sum(1, keepdim=True)
            some = squares[..., :1024]
            limit = kth_least(some, int(_CLOSE_SHARE * some.shape[2]), 2)
            close = torch.div(gaps, squares.div_(limit).square_().add_(1), out=others)
        step, log_step = inverse_root(close @ close.mT / pairs)
        matrix, log_det = step.mT @ matrix, log_det + log_step
    return centre, scale, matrix, log_det
