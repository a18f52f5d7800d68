"""The search for a mixture: split every component, run EM, and merge what left-out rows do not support."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._progress import paced
from .margins import MarginalMaps
from .mixture import (
    NEGLIGIBLE,
    NORMAL_DOF,
    Memberships,
    Mixture,
    label_table,
    log_label_probability,
    log_student,
    posterior,
    wishart_biases,
)
from .precision import working

_MOST_COMPONENTS = 48
_STEPS = 6  # of EM, between two changes of the components
_PATIENCE = 2
_DOFS = (*(2 ** (step / 3) for step in range(25)), 512.0, NORMAL_DOF)
_LEAST_MEMBERS = 20
_PRICE = 1.5  # times Akaike's, since the cut between two components was fitted too


class BreakdownError(ArithmeticError):
    """The data leave the range in which single precision can fit them."""


@dataclass(frozen=True)
class Fit:
    """A mixture of ``points`` ``(d, n)``, the images of the columns under ``maps`` and any later layer.

    Attributes:
        freedom: The effective number of parameters in ``maps``.
        score: The mean log density of rows that were left out.
    """

    maps: MarginalMaps
    points: Tensor
    log_jacobian: Tensor
    members: Memberships
    freedom: float = 0.0
    score: float = -math.inf


class Selection:
    """Fits float64 ``columns`` ``(d, n)`` of unit scale, together with labels ``codes`` ``(n,)`` if any."""

    def __init__(
        self,
        identity: MarginalMaps,
        columns: Tensor,
        codes: Tensor | None,
        inflation: float,
        draws: torch.Generator,
    ) -> None:
        self.d, self.n = columns.shape
        self.codes, self.inflation, self.draws = codes, inflation, draws
        self.least = max(_LEAST_MEMBERS, (self.d + 5) * inflation)
        self.identity, self.located = identity, identity.locate(columns)

    def single(self) -> Fit:
        """The best fit of one component."""
        ones = working(self.located[1].new_ones(1, self.n))
        members = Memberships(ones, ones, self.located[1].new_full((1,), NORMAL_DOF))
        plain, normal = (
            self.em(Fit(maps, *maps(*self.located), members, freedom), _STEPS)
            for maps, freedom in (
                (self.identity, 0),
                (self.identity.normalising(), self.identity.weights.numel() / 2),
            )
        )
        return self.mapped(normal if normal.score > plain.score else plain, 3)

    def grown(self, fit: Fit, rounds: int, *, maps: bool) -> Fit:
        """The best fit in so many rounds of splits and merges. They stop when they no longer help."""
        best, failures = fit, 0
        for _ in paced(range(rounds)):
            fit = self.em(self.merged(self.em(self.split(fit), _STEPS)), 2)
            fit = self.mapped(fit, 2) if maps else fit
            gain = fit.score - best.score
            failures = 0 if gain > 10 * self.inflation / self.n else failures + 1
            best = fit if gain > 0 else best
            if failures == _PATIENCE:
                break
        return best

    def em(self, fit: Fit, steps: int) -> Fit:
        """EM in which each row chooses among components that were fitted without it.

        In many columns plain EM sticks, since a component bends towards each of its own rows.
        """
        members = fit.members
        for _ in paced(range(steps), steps / 50):
            counts = members.responsibility.sum(1)
            members = members[counts >= counts.max().clamp(max=self.least)]
            seen = Mixture.fit(fit.points, members).distances(fit.points)
            unseen = seen.left_out(members, self.inflation)
            dof = _best_dof((seen.squares * unseen.squares).sqrt(), members.responsibility, self.d)
            log_joint = replace(unseen, dof=dof).log_joint()
            if self.codes is not None:
                log_joint += log_label_probability(
                    self.codes, members.responsibility, self.codes, self.inflation
                )
            responsibility, log_density = posterior(log_joint)
            if not bool(log_density.isfinite().all()):
                raise BreakdownError
            members = Memberships(
                responsibility, responsibility * replace(seen, dof=dof).student_weights(), dof
            )
        score = float((log_density + fit.log_jacobian).mean()) - fit.freedom * self.inflation / self.n
        return replace(fit, members=members, score=score)

    def mapped(self, fit: Fit, steps: int) -> Fit:
        """``fit`` after Newton steps on its marginal maps, unless they do not pay for their parameters."""
        trial = fit
        for _ in range(steps):
            before = trial.score
            maps, freedom = trial.maps.improved(*self.located, trial.members)
            trial = self.em(Fit(maps, *maps(*self.located), trial.members, freedom), 1)
            if trial.score - before < 10 / self.n:
                break
        if trial.freedom and len(fit.members.dof) > 1:
            plain = self.em(Fit(self.identity, *self.identity(*self.located), trial.members), 2)
            trial = plain if plain.score > trial.score else trial
        return trial if trial.score > fit.score else fit

    def split(self, fit: Fit) -> Fit:
        """Cut each large component in two, across a random direction in which it is long."""
        members = fit.members
        mixture = Mixture.fit(fit.points, members)
        room = _MOST_COMPONENTS - len(members.dof)
        order = mixture.counts.argsort(descending=True)
        count = min(room, int((mixture.counts >= 3 * self.least).sum()))
        cut, whole = order[:count], order[count:]
        scale = fit.points.std(1).double()
        direction = torch.randn(count, self.d, 1, generator=self.draws, dtype=torch.float64, device="cpu").to(
            scale
        )
        for _ in range(4):
            direction = mixture.scatter[cut] / scale / scale[:, None] @ direction
        direction = direction[..., 0] / scale
        side = working(direction) @ fit.points > (direction * mixture.means[cut]).sum(1, keepdim=True)
        parents, rest = members[cut], members[whole]
        share = working(torch.cat([side, ~side])).clamp_(NEGLIGIBLE)
        halves = Memberships(
            torch.cat([rest.responsibility, parents.responsibility.repeat(2, 1) * share]),
            torch.cat([rest.weight, parents.weight.repeat(2, 1) * share]),
            torch.cat([rest.dof, parents.dof.repeat(2)]),
        )
        return replace(fit, members=halves)

    def merged(self, fit: Fit) -> Fit:
        """Join disjoint pairs of components wherever one would predict new rows better than two."""
        members = fit.members
        own, count = members.responsibility, len(members.dof)
        if count < 2:
            return fit
        mixture = Mixture.fit(fit.points, members)
        first, second = torch.triu_indices(count, count, 1, device=own.device)
        counts = mixture.counts[first] + mixture.counts[second]
        share = (mixture.counts[first] / counts)[:, None, None]
        gap = (mixture.means[first] - mixture.means[second])[..., None]
        scatter = (
            torch.lerp(mixture.scatter[second], mixture.scatter[first], share)
            + share * (1 - share) * gap * gap.mT
        )

        def cost(counts: Tensor, scatter: Tensor) -> Tensor:
            log_det = torch.linalg.cholesky_ex(scatter).L.diagonal(dim1=1, dim2=2).log().sum(1)
            return counts * (
                log_det + _PRICE * sum(wishart_biases(counts / self.inflation, self.d)) - counts.log()
            )

        apart = cost(mixture.counts, mixture.scatter)
        gain = apart[first] + apart[second] - cost(counts, scatter)
        likely = (gain > 0).nonzero()[:, 0]
        first, second, gain = first[likely], second[likely], gain[likely]
        gain = gain - _mixing_entropy(own[first], own[second])
        if self.codes is not None:
            table = label_table(self.codes, own, int(self.codes.max()) + 1)
            sizes = table.sum(1, keepdim=True)
            gain = (
                gain
                + _mixing_entropy(table[first], table[second])
                - _mixing_entropy(sizes[first], sizes[second])
            )
        target, free = list(range(count)), set(range(count))
        for worth, a, b in sorted(
            zip(gain.tolist(), first.tolist(), second.tolist(), strict=True), reverse=True
        ):
            if worth > 0 and {a, b} <= free:
                target[b], free = a, free - {a, b}
        if len(free) == count:
            return fit
        kept = sorted(set(target))
        join = own.new_tensor([[each == head for each in target] for head in kept])
        return self.merged(
            replace(fit, members=Memberships(join @ own, join @ members.weight, members.dof[kept]))
        )


def _mixing_entropy(first: Tensor, second: Tensor) -> Tensor:
    """The entropy of the choice between two masses ``(P, n)``, summed with their weights over ``n``."""
    both = first + second
    return (torch.xlogy(first, both / first) + torch.xlogy(second, both / second)).sum(1)


def _best_dof(squares: Tensor, responsibility: Tensor, d: int) -> Tensor:
    """``(K,)`` the degrees of freedom of the largest likelihood, with each row in its likeliest component."""
    owner = responsibility.max(0).indices
    dofs = squares.new_tensor(_DOFS, dtype=torch.float64)
    log_density = log_student(squares.gather(0, owner[None]), dofs[:, None], d)
    total = log_density @ responsibility.T
    total[-1] += 1  # Akaike's price of a parameter, which the normal law does not pay
    return dofs[total.argmax(0)]
