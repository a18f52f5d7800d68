"""Monotone maps of the columns, fitted together with a mixture so that its components become elliptical.

A map is linear between knots at quantiles of its column, and its log slope is a cubic spline. It can undo
skewness, tails and edges, while the identity is among its members: normal scores would distort clusters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .mixture import Memberships, Mixture
from .precision import working

_CELLS = 128  # fine enough that the kinks stay under a thousandth of a standard deviation
_SPLINES = 9
_ROUGHNESS = 1.0
_CURVATURE_ROWS = 4096  # a Newton step needs its curvature only roughly
_HALVINGS = 4


@dataclass(frozen=True)
class MarginalMaps:
    """``knots`` ``(d, G + 1)``, splines ``basis`` ``(d, G, S)`` in their cells, and ``weights`` (d, S)."""

    knots: Tensor
    basis: Tensor
    weights: Tensor

    @classmethod
    def identity(cls, columns: Tensor) -> MarginalMaps:
        """Maps that leave float64 ``columns`` ``(d, n)`` as they are."""
        d, n = columns.shape
        reach = -torch.special.ndtri(columns.new_tensor(0.5 / n))
        scores = torch.linspace(-1, 1, _CELLS + 1, dtype=columns.dtype, device=columns.device)
        place = (torch.special.ndtr(scores * reach) * n - 0.5).clamp(0, n - 1)
        ordered, below = columns.sort(1).values, place.long().clamp(max=n - 2)
        knots = torch.lerp(ordered[:, below], ordered[:, below + 1], place - below)
        # Splines follow ranks, which resolve edges and tails, as much as values, which span gaps.
        along = (scores + 1) / 4 + (knots - knots[:, :1]) / (2 * (knots[:, -1:] - knots[:, :1]))
        along = (along[:, 1:] + along[:, :-1]) / 2 * (_SPLINES - 3)
        gap = (along[..., None] - torch.arange(-1, _SPLINES - 1, device=columns.device)).abs()
        basis = ((2 - gap).clamp(min=0) ** 3 - 4 * (1 - gap).clamp(min=0) ** 3) / 6
        return cls(knots, basis, columns.new_zeros(d, _SPLINES))

    def normalising(self) -> MarginalMaps:
        """The maps that come nearest to making each column normal, by least squares on the log slopes."""
        log_slope = -self.knots.diff(dim=1).clamp(min=torch.finfo(torch.float32).tiny).log()
        log_slope = (log_slope - log_slope[:, _CELLS // 2, None])[..., None]
        normal = self.basis.mT @ self.basis + _penalty(self.basis) / _CELLS
        return replace(self, weights=torch.linalg.solve(normal, self.basis.mT @ log_slope)[..., 0])

    def locate(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The cell ``(d, n)`` of each value, and its distance from the cell's start. The end cells go on."""
        cell = torch.searchsorted(self.knots[:, 1:-1].contiguous(), columns.contiguous())
        return cell, columns - self.knots.gather(1, cell)

    def __call__(self, cell: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        """The images ``(d, n)`` of located values, and the log Jacobian ``(n,)``."""
        log_slope = (self.basis @ self.weights[..., None])[..., 0]
        slope = log_slope.exp()
        mapped = self._integral(slope[..., None])[..., 0].gather(1, cell) + slope.gather(1, cell) * offset
        return working(mapped), log_slope.gather(1, cell).sum(0)

    def _integral(self, slopes: Tensor) -> Tensor:
        """``(d, G, c)`` integrals of ``slopes`` from the median to the start of each cell."""
        rises = slopes * self.knots.diff(dim=1)[..., None]
        total = rises.cumsum(1) - rises
        return total - total[:, _CELLS // 2, None]

    def improved(self, cell: Tensor, offset: Tensor, members: Memberships) -> tuple[MarginalMaps, float]:
        """A Gauss-Newton step on the likelihood in which the components' means and scatters follow the maps.

        Also returns the effective number of parameters: the trace of the smoother.
        """
        (d, n), points = cell.shape, self(cell, offset)[0]
        mixture = Mixture.fit(points, members)
        inverse = mixture.whiteners()[0]
        precision = inverse.mT @ inverse

        slopes = (self.basis @ self.weights[..., None]).exp() * self.basis
        flat = (cell + _CELLS * torch.arange(d, device=cell.device)[:, None]).T.flatten()
        start, rate, splines = (
            working(table).flatten(0, 1).index_select(0, flat).view(n, d, -1)
            for table in (self._integral(slopes), slopes, self.basis)
        )
        change = start.addcmul_(rate, working(offset.T)[..., None])  # of the images, with each weight

        pull = torch.zeros_like(points)
        scale = members.responsibility.sum(1) / members.weight.sum(1)
        for at, matrix in enumerate(working(precision)):
            pull.addcmul_(
                matrix @ (points - working(mixture.means[at, :, None])), members.weight[at] * scale[at]
            )
        gradient = ((change * pull.T[..., None]).sum(0) - splines.sum(0)).double().flatten()
        curvature = _curvature(points.T, change, splines, members, precision)

        penalty = torch.block_diag(*[_penalty(gradient)] * d)
        root = torch.linalg.cholesky_ex(curvature + penalty).L
        step = torch.cholesky_solve((gradient + penalty @ self.weights.flatten())[:, None], root).view(d, -1)
        freedom = float(len(penalty) - (torch.cholesky_inverse(root) * penalty).sum())
        before = self._loss(cell, offset, members)
        step = step / step.abs().amax().div(2).clamp(min=1)
        for halving in range(_HALVINGS):
            trial = replace(self, weights=self.weights - step / 2**halving)
            if trial._loss(cell, offset, members) < before:
                return trial, freedom
        return self, freedom

    def _loss(self, cell: Tensor, offset: Tensor, members: Memberships) -> float:
        points, log_jacobian = self(cell, offset)
        mixture = Mixture.fit(points, members)
        roughness = (self.weights @ _penalty(self.weights) * self.weights).sum()
        return float((mixture.counts @ mixture.whiteners()[1] + roughness) / 2 - log_jacobian.sum())


def _penalty(like: Tensor) -> Tensor:
    """The prior precision of one map's weights: on their second differences, and weakly on their size."""
    identity = torch.eye(_SPLINES, dtype=like.dtype, device=like.device)
    second = identity.diff(n=2, dim=0)
    return _ROUGHNESS * (second.T @ second + identity / 100)


def _curvature(
    points: Tensor, change: Tensor, splines: Tensor, members: Memberships, precision: Tensor
) -> Tensor:
    """``(d S, d S)``: in each component, what is left of ``change`` ``(n, d, S)`` beyond an affine map.

    The affine part costs nothing, since the component's mean and scatter take it up.
    """
    n, d, count = change.shape
    stride = -(-n // max(_CURVATURE_ROWS, 8 * d * len(precision)))
    owner = members.responsibility[:, ::stride].argmax(0)
    total = precision.new_zeros(d, count, d, count)
    for at, matrix in enumerate(precision):
        rows = (owner == at).nonzero()[:, 0] * stride
        root = members.weight[at, rows, None].sqrt()
        affine = torch.linalg.qr(torch.cat([root, root * points[rows]], 1)).Q
        rest = change[rows].flatten(1) * root
        rest -= affine @ (affine.T @ rest)
        total += (rest.T @ rest).view_as(total) * matrix[:, None, :, None]
        varying = (splines[rows] - splines[rows].mean(0)).transpose(0, 1)
        total.diagonal(dim1=0, dim2=2).add_((varying.mT @ varying).permute(1, 2, 0))
    return stride * total.view(d * count, -1)
