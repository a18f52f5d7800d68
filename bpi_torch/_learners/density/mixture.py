"""A mixture of Student laws, and its density at each row with that row left out of the fit.

Points are columns ``(d, n)`` in the working precision, and whatever belongs to a component and a row is
``(K, n)``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._memory import row_chunks

NORMAL_DOF = 1e6  # a Student law of so many degrees of freedom is the normal one
NEGLIGIBLE = 1e-9  # the least responsibility; products of smaller ones would be slow denormals
_RIDGE = 1e-7  # of each variance: the rounding of a float32 scatter matrix


@dataclass(frozen=True)
class Memberships:
    """How each row takes part in the fit of each component.

    Attributes:
        responsibility: ``(K, n)``: the probability that the row came from the component.
        weight: ``(K, n)``: that, times the Student weight, which is small for a row far out in the tails.
        dof: ``(K,)`` degrees of freedom.
    """

    responsibility: Tensor
    weight: Tensor
    dof: Tensor

    def __getitem__(self, components: Tensor) -> Memberships:
        return Memberships(self.responsibility[components], self.weight[components], self.dof[components])


@dataclass(frozen=True)
class Mixture:
    """Components with ``counts`` ``(K,)`` of rows, ``means`` ``(K, d)`` and ``scatter`` ``(K, d, d)``."""

    counts: Tensor
    means: Tensor
    scatter: Tensor
    dof: Tensor

    @classmethod
    def fit(cls, points: Tensor, members: Memberships) -> Mixture:
        """The M step of EM, in the quicker form of Kent, Tyler and Vardi (1994)."""
        share = members.weight / members.weight.sum(1, keepdim=True)
        means = share @ points.T
        blocks = []
        for some in row_chunks(len(means), points.numel(), points.device):
            centred = (points - means[some, :, None]).mul_(share[some, None].sqrt())
            blocks.append(centred @ centred.mT)
        scatter = torch.cat(blocks).double()
        variances = scatter.diagonal(dim1=1, dim2=2)
        variances += _RIDGE * len(points) * (variances + _RIDGE)
        return cls(members.responsibility.sum(1).double(), means.double(), scatter, members.dof)

    def marginal(self, columns: Tensor) -> Mixture:
        """The law of some columns, which is again such a mixture."""
        return replace(self, means=self.means[:, columns], scatter=self.scatter[:, columns][:, :, columns])

    def whiteners(self) -> tuple[Tensor, Tensor]:
        """Matrices ``(K, d, d)`` that take each scatter to the identity, and its log-determinant."""
        root = torch.linalg.cholesky_ex(self.scatter).L
        identity = torch.eye(root.shape[1], dtype=root.dtype, device=root.device)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        return inverse, 2 * root.diagonal(dim1=1, dim2=2).log().sum(1)

    def distances(self, points: Tensor) -> Distances:
        """Where ``points`` lie in each component."""
        inverse, log_det = self.whiteners()
        shift, inverse = (-inverse @ self.means[..., None]).to(points.dtype), inverse.to(points.dtype)
        squares = points.new_empty(len(inverse), points.shape[1])
        for some in row_chunks(len(inverse), points.numel(), points.device):
            white = torch.baddbmm(shift[some], inverse[some], points.expand(len(inverse[some]), -1, -1))
            squares[some] = white.square_().sum(1)
        log_share = (self.counts / self.counts.sum()).log()
        return Distances(squares, (log_share - log_det / 2).to(points.dtype)[:, None], self.dof, len(points))


@dataclass(frozen=True)
class Distances:
    """Squared Mahalanobis distances ``(K, n)`` in ``d`` columns.

    ``log_scale`` is the log of each component's probability over the root of its determinant.
    """

    squares: Tensor
    log_scale: Tensor
    dof: Tensor
    d: int

    def log_joint(self) -> Tensor:
        """``(K, n)``: the log density of the component and the row together."""
        return log_student(self.squares, self.dof[:, None], self.d).add_(self.log_scale)

    def student_weights(self) -> Tensor:
        dof = self.dof[:, None].to(self.squares.dtype)
        return (dof + self.d) / (dof + self.squares)

    def left_out(self, members: Memberships, inflation: float) -> Distances:
        """The same for components fitted without the row itself, by the Sherman-Morrison formula.

        A row of a time series stands for ``inflation`` rows like it, and they all leave together.
        """
        own, weight = members.responsibility, members.weight
        growth = 1 / (1 - (inflation * weight / weight.sum(1, keepdim=True)).clamp_(max=0.5))
        remaining = (1 - (growth - 1) * self.squares).clamp_(min=_RIDGE)  # 1 less the row's leverage
        kept = (1 - inflation * own / own.sum(1, keepdim=True)).clamp_(min=0.5) / (
            1 - inflation / own.shape[1]
        )
        log_scale = self.log_scale + (kept * remaining.rsqrt()).log_() - self.d / 2 * growth.log()
        return replace(self, squares=self.squares * growth / remaining, log_scale=log_scale)


def log_student(squares: Tensor, dof: Tensor, d: int) -> Tensor:
    """The log density of the standard Student law at points of this squared norm."""
    constant = torch.lgamma((dof + d) / 2) - torch.lgamma(dof / 2) - d / 2 * (dof * math.pi).log()
    dof, constant = dof.to(squares.dtype), constant.to(squares.dtype)
    return (squares / dof).log1p_().mul_(-(dof + d) / 2).add_(constant)


def posterior(log_joint: Tensor) -> tuple[Tensor, Tensor]:
    """The responsibilities ``(K, n)`` and the log density ``(n,)``."""
    top = log_joint.amax(0)
    joint = (log_joint - top).clamp_(min=math.log(NEGLIGIBLE)).exp_()
    total = joint.sum(0)
    return joint.div_(total), total.log_().add_(top)


def label_table(codes: Tensor, responsibility: Tensor, classes: int) -> Tensor:
    """``(K, classes)``: the rows of each class in each component."""
    table = responsibility.new_zeros(classes, len(responsibility))
    return table.index_put_((codes,), responsibility.T, accumulate=True).T


def log_label_probability(
    codes: Tensor, responsibility: Tensor, asked: Tensor, left_out: float = 0.0
) -> Tensor:
    """``(K, m)``: the log probability of the labels ``asked`` in components whose rows have ``codes`` (n,).

    If those are the rows asked about, ``left_out`` times each can be taken from the counts. The prior is one
    row of the labels' overall law.
    """
    classes = int(torch.maximum(codes.max(), asked.max())) + 1
    table = label_table(codes, responsibility, classes)
    own = left_out * responsibility if left_out else 0
    prior = table.sum(0).clamp(min=1)[asked] / len(codes)
    return (((table[:, asked] - own).clamp_(min=0) + prior) / (table.sum(1, keepdim=True) - own + 1)).log_()


def wishart_biases(counts: Tensor, d: int) -> tuple[Tensor, Tensor]:
    """By how much a normal law fitted to ``counts`` rows misjudges the entropy, on those rows and on others.

    The first is too low, by the mean log-determinant of a Wishart matrix. The second is too high, since the
    mean of its inverse is too large (Anderson 2003, sections 7.5 and 7.7).
    """
    n = counts.double().clamp(min=d + 3)
    steps = torch.arange(1, d + 1, dtype=n.dtype, device=n.device)
    optimism = (d * (n / 2).log() - ((n[..., None] - steps) / 2).digamma().sum(-1)) / 2
    return optimism, d / 2 * ((n + 1) / (n - d - 2) - 1) - optimism
