"""Ridge regression within strata, with a penalty of its own for each target."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .strata import Strata

_SIGNAL_RATIOS = (-1.0, 9.0, 21)  # a grid of decimal logarithms, for the whole basis
_FREE = 100.0  # the prior size of a free column's term over that of the basis, so that no penalty reaches it
_MOST_SPENT = 0.5  # of the degrees of freedom
_LEAST_LEFT = 0.1  # of a row's noise; with less, its residual is mostly that of other rows


class Fit(NamedTuple):
    """Ridge regressions of F targets, along the E principal directions of the basis."""

    projections: Tensor
    """``(E, F)`` of the targets."""
    ratio: Tensor
    """``(F,)`` the prior variance of the coefficients over that of the noise."""
    shrinkage: Tensor
    """``(E, F)`` the share of each projection that is fitted."""
    residuals: Tensor
    """``(T, F)``."""

    @property
    def left(self) -> Tensor:
        """``(E, F)`` the share of the noise's variance along each direction that stays in the residuals."""
        return (1 - self.shrinkage).square()


class Ridge:
    """Regressions on ``basis`` ``(T, m)``, beside a mean for each stratum and some ``free`` columns."""

    def __init__(self, basis: Tensor, strata: Strata, free: Tensor | None = None) -> None:
        self._unit = strata.centred(basis).square().sum().clamp(min=1e-100)
        if free is not None:
            basis = torch.cat([basis, free * _FREE * (self._unit / len(free)).sqrt()], 1)
        self.strata, self.basis = strata, strata.centred(basis)
        spectrum, directions = torch.linalg.eigh(self.basis.mT @ self.basis)
        kept = spectrum > 1e-14 * basis.square().sum()
        self.spectrum, self.directions = spectrum[kept], directions[:, kept]

    def fit(self, targets: Tensor, undersmoothing: float = 1.0) -> Fit:
        """Each target gets the penalty of the greatest marginal likelihood, over ``undersmoothing``."""
        targets, roots = self.strata.centred(targets), self.spectrum.sqrt()[:, None]
        projections = self.directions.mT @ (self.basis.mT @ targets) / roots
        grid = torch.logspace(*_SIGNAL_RATIOS, dtype=targets.dtype, device=targets.device)
        grid = grid / self._unit
        signal = grid[:, None] * self.spectrum
        unexplained = targets.square().sum(0) - (signal / (1 + signal)) @ projections.square()
        deviance = self.strata.freedom * unexplained.clamp(min=1e-100).log() + signal.log1p().sum(1)[:, None]
        # A fit that spends most of the rows leaves residuals whose variance cannot be judged.
        affordable = (signal / (1 + signal)).sum(1) <= _MOST_SPENT * self.strata.freedom
        most = grid[(affordable.sum() - 1).clamp(min=0)]
        ratio = (grid[deviance.argmin(0)] * undersmoothing).clamp(max=most)
        shrinkage = 1 - 1 / (1 + self.spectrum[:, None] * ratio)
        fitted = self.basis @ (self.directions @ (shrinkage * projections / roots))
        return Fit(projections, ratio, shrinkage, targets - fitted)

    def residuals(self, targets: Tensor, like: Fit) -> Tensor:
        """The residuals of other ``targets`` under the penalties of ``like``."""
        targets = self.strata.centred(targets)
        slopes = self.directions.mT @ (self.basis.mT @ targets) / self.spectrum[:, None]
        return targets - self.basis @ (self.directions @ (like.shrinkage * slopes))

    def coefficients(self, fit: Fit) -> Tensor:
        """``(m, F)`` of the basis."""
        return self.directions @ (fit.shrinkage * fit.projections / self.spectrum.sqrt()[:, None])

    def studentised(self, fit: Fit) -> Tensor:
        """``(T, F)`` the residuals, each over the share of its row's noise that the fit leaves in it."""
        leverage = (self.basis @ self.directions).square() @ ((1 - fit.left) / self.spectrum[:, None])
        within = 1 - 1 / self.strata.sizes[self.strata.codes, None].to(leverage.dtype)
        return fit.residuals / (within - leverage).clamp(min=_LEAST_LEFT).sqrt()

    def overlap(self, a: Tensor, b: Tensor) -> Tensor:
        """``(F1, F2)`` the variance of a sum of products of residuals, over what it is after a shuffle.

        It exceeds 1 because both residuals are confined to the directions that the fits leave. ``a`` and
        ``b`` ``(E, F)`` say how far, as :attr:`Fit.left` does.
        """
        freedom = self.strata.freedom
        untouched = max(freedom - len(a), 0)
        apart = (untouched + a.sum(0))[:, None] * (untouched + b.sum(0))
        return (freedom * (untouched + a.mT @ b) / apart.clamp(min=1e-100)).clamp(min=1)
