"""A residual flow of one layer that straightens curved clouds, fitted together with a mixture.

It maps ``u`` to ``u + tanh(u W + b) V``, as in the Sylvester flows of van den Berg et al. (2018). The
identity plus a bounded map is one to one if its Jacobian keeps its sign, and a penalty holds that near 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._memory import row_chunks
from ..adam import Adam
from .mixture import Memberships, Mixture
from .precision import working

_UNITS = 64
_BLOCK = 32  # rows of one component that are multiplied together
_RATE = 0.03
_RIDGE, _LASSO = 5.0, 2.0


@dataclass(frozen=True)
class ResidualFlow:
    """``inner`` ``(d, h)``, ``offset`` ``(h,)`` and ``outer`` ``(h, d)``."""

    inner: Tensor
    offset: Tensor
    outer: Tensor

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The images of ``points`` ``(d, n)``, and the log Jacobian ``(n,)``, which is NaN where it folds."""
        d, hidden = len(points), torch.addmm(self.offset, points.T, self.inner).tanh_()
        units = (self.inner.T[:, :, None] * self.outer[:, None]).flatten(1)
        identity = torch.eye(d, dtype=points.dtype, device=points.device).flatten()
        log_jacobian = points.new_empty(len(hidden))
        for rows in row_chunks(len(hidden), d * d, points.device):
            jacobian = torch.addmm(identity, 1 - hidden[rows].square(), units).view(-1, d, d)
            log_jacobian[rows] = torch.logdet(jacobian)
        return torch.addmm(points, self.outer.T, hidden.T), log_jacobian


class FlowTraining:
    """Adam on the likelihood in which the components' means and scatters follow.

    Each hidden unit stays inside one of the blocks of columns ``widths``, so that a block's image depends on
    that block alone. Gradients are written out, which is quicker than autograd and works in any mode.
    """

    def __init__(
        self, points: Tensor, members: Memberships, widths: Sequence[int], draws: torch.Generator
    ) -> None:
        self.centre, self.scale = points.mean(1), points.std(1)
        self.standard = (points.T - self.centre) / self.scale
        block = torch.tensor([at for at, width in enumerate(widths) for _ in range(width)], device="cpu")
        curved = block[torch.tensor(widths, device="cpu")[block] > 1]
        served = curved[torch.arange(_UNITS, device="cpu") * len(curved) // _UNITS]
        self.mask = (served[:, None] == block).to(points)

        # Steps are measured in the components' mean metric, in which thin directions count as much as long.
        mixture = Mixture.fit(self.standard.T, members)
        inverse = mixture.whiteners()[0]
        precision = torch.einsum("k,kji,kjl->il", mixture.counts / mixture.counts.sum(), inverse, inverse)
        root = torch.linalg.cholesky_ex(precision * (block[:, None] == block).to(precision)).L
        self.metric = working(torch.linalg.inv_ex(root).inverse)

        start = torch.randn(_UNITS, len(block) + 1, generator=draws, dtype=torch.float32, device="cpu")
        start = start.to(points)
        inner = start[:, 1:] * self.mask / self.mask.sum(1, keepdim=True).sqrt()
        self.weights = torch.cat([inner, torch.zeros_like(inner), start[:, :1] / 2**0.5], 1)
        self.adam = Adam(self.weights, _RATE, forgetting=(0.1, 0.01))

    def flow(self) -> ResidualFlow:
        """The layer so far, in the units of the points."""
        inner, outer, offset = self._parts()
        inner = inner / self.scale
        return ResidualFlow(inner.T, offset[:, 0] - inner @ self.centre, outer @ self.metric * self.scale)

    def train(self, members: Memberships, steps: int) -> None:
        rows, weight, owner = _blocks(members)
        points = self.standard[rows]
        for _ in range(steps):
            self.adam.step(self._gradient(points, weight, owner, len(members.dof)))

    def _parts(self) -> tuple[Tensor, ...]:
        return self.weights.split(self.mask.shape[1], 1)

    def _gradient(self, points: Tensor, weight: Tensor, owner: Tensor, components: int) -> Tensor:
        """Of the penalised negative log-likelihood, for ``points`` in blocks that have one ``owner`` each."""

        owned = working(owner == torch.arange(components, device=owner.device)[:, None])

        def totals(of_blocks: Tensor) -> Tensor:
            return torch.tensordot(owned, of_blocks, 1)

        (inner, free, offset), d = self._parts(), points.shape[1]
        outer, real = free @ self.metric, (weight > 0).to(weight)
        hidden = torch.addmm(offset.T, points, inner.T).tanh_()
        images = torch.addmm(points, hidden, outer).view(len(owner), _BLOCK, d)
        images -= (totals(weight.mT @ images) / totals(weight.sum(1, keepdim=True)))[owner]
        weighted = images * weight
        scatter = totals(weighted.mT @ images)
        scatter.diagonal(dim1=1, dim2=2).mul_(1 + 1e-5).add_(1e-6)
        precision = torch.linalg.inv_ex(scatter).inverse * totals(real.sum(1, keepdim=True))
        pull = (weighted @ precision[owner]).view(-1, d)

        # With H = diag(slope) V W, log det(I + H) is at least tr H - |H|^2 while H is small.
        slope = (1 - hidden.square()).mul_(real.view(-1, 1))
        loop, total = outer @ inner.T, slope.sum(0)
        size = torch.linalg.vector_norm(slope, dim=0)
        of_loop = 2 * size[:, None] * size * loop - total.diag()
        of_input = torch.addmm(hidden * (2 * loop.diagonal()), pull, outer.T).mul_(slope)
        of_inner = of_input.T @ points + of_loop.T @ outer
        of_free = (hidden.T @ pull + of_loop @ inner) @ self.metric.T
        penalised = (
            (gradient + 2 * _RIDGE * value + _LASSO * value.sign()) * self.mask
            for gradient, value in ((of_inner, inner), (of_free, free))
        )
        return torch.cat([*penalised, of_input.sum(0)[:, None]], 1)


def _blocks(members: Memberships) -> tuple[Tensor, Tensor, Tensor]:
    """The rows in blocks by likeliest component, their weights (0 for padding), and the blocks' owners."""
    likeliest, owner = members.responsibility.max(0)
    weight = members.weight.gather(0, owner[None])[0] / likeliest
    owner, order = owner.sort(stable=True)
    counts = torch.bincount(owner, minlength=len(members.dof))
    padding = -counts % _BLOCK
    places = torch.arange(len(owner), device=owner.device) + (padding.cumsum(0) - padding)[owner]
    owners = torch.repeat_interleave((counts + padding) // _BLOCK)
    rows = order.new_zeros(len(owners) * _BLOCK).index_copy_(0, places, order)
    weights = weight.new_zeros(len(rows)).index_copy_(0, places, weight[order])
    return rows, weights.view(-1, _BLOCK, 1), owners
