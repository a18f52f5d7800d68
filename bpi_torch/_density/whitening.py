"""A linear frame in which neighbourhoods are round."""

from __future__ import annotations

import torch
from torch import Tensor

from .._memory import allocate, row_chunks
from .._samples.ranks import kth_least
from .._samples.seeds import generator
from .frames import Frame
from .volumes import log_ball_volume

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
        pairs = max(min(_PAIRS_A_ROW * size, _MOST_PAIRS), min(size, 16 * d))
        draws = generator(seed, "pairs")
        first = torch.arange(pairs, device="cpu") % size
        if size > pairs:
            first = torch.randint(size, (pairs,), generator=draws, device="cpu")
        second = (first + torch.randint(1, size, (pairs,), generator=draws, device="cpu")) % size
        some = points[:, first.to(points.device)].double()
        gaps = some - points[:, second.to(points.device)]
        centre = kth_least(some[:, :255], (min(pairs, 255) + 1) // 2, 1)

        scale = 1 / gaps.abs().mean(1, keepdim=True).clamp(min=torch.finfo(torch.float64).tiny)
        gaps, log_det = gaps * scale, scale.log().sum((1, 2))
        matrix = None
        rounds = _ROUNDS if _CLOSE_SHARE * min(pairs, size) >= _PAIRS_A_COLUMN * d else 0
        for turn in range(1 + rounds if 1 < d <= size / 4 else 0):
            close = gaps
            if turn:
                squares = gaps.square().sum(-1, keepdim=True)
                some_squares = squares[:, :1024]
                limit = kth_least(some_squares, int(_CLOSE_SHARE * some_squares.shape[1]), 1)
                close = gaps / (1 + (squares / limit).square())
            step, log_step = inverse_root(close.mT @ close / pairs)
            gaps, log_det = gaps @ step, log_det + log_step
            matrix = step if matrix is None else matrix @ step

        self._log_det = log_det
        if d == 1:  # scaling one column changes nothing, but its rounding could merge close points
            self.points, self._log_det = points, torch.zeros_like(log_det)
            return
        self.points = allocate(points.shape, points.dtype, points.device, memory)
        for rows in row_chunks(size, batch * d, points.device):
            scaled = (points[:, rows] - centre) * scale
            self.points[:, rows] = scaled if matrix is None else scaled @ matrix

    def log_volume(self, radius: Tensor, rows: Tensor) -> Tensor:
        _, size, d = self.points.shape
        if d > 1:
            radius = torch.where(radius > 0, radius, torch.finfo(radius.dtype).eps)  # merged by rounding
        return log_ball_volume(radius.double(), d) - self._log_det[rows // size].unsqueeze(-1)
