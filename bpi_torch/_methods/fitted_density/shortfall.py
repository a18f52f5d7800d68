"""The divergence of the data from their learned density, which is by how much it overstates the entropy.

Neighbours see only a part of that divergence, the less the farther apart they lie. So the level is
extrapolated from their curve, under a prior that expects more wherever the fit showed signs of lack of fit.

Neighbours whose correlation is ``rho`` see about ``rho^4`` of it, which is the shape of the fit over k.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._density.variance import ball_noise
from ..._learners.density.entropies import CrossEntropies
from ..._learners.density.model import Model
from ..._options import Run
from ..common.constants import DensityConstants
from ..common.extrapolation import Priors, extrapolate
from .misfit import RANKS, misfit

_SCALES = (0.25, 1.0, 4.0, 16.0, 64.0)  # of the level's prior, which they give heavy tails


class LackOfFit(NamedTuple):
    """Signs that ``B`` models miss something. Tensors are ``(B,)`` unless stated.

    Attributes:
        curve, correlation, skewness, flatness: See :class:`Misfit`. The first two are ``(B, R)``.
        noise: ``(B, R, R)`` the covariance of the curve.
        overlap: The entropy of a row's component. Components overlap where they tile a curved cloud.
        flow_gain: What the flow straightened. It leaves some of that undone.
        leak: By how much the held-out rows fare worse than leaving rows out one by one predicts.
        gap: Between the fit with a row and without it.
    """

    curve: Tensor
    correlation: Tensor
    skewness: Tensor
    flatness: Tensor
    noise: Tensor
    overlap: Tensor
    flow_gain: Tensor
    leak: Tensor
    gap: Tensor

    @property
    def distance(self) -> Tensor:
        """To the nearest row of the same component, squared, as a share of that to any row of it."""
        return 1 - self.correlation[:, 0]


def lack_of_fit(model: Model, whole: CrossEntropies, run: Run) -> LackOfFit:
    """For one model, whose cross-entropies in all its columns are ``whole``."""
    (d, rows), responsibility = model.final.points.shape, model.final.members.responsibility
    seen = misfit(model.final.points, model.mixture, responsibility, model.inflation, run)
    noise = ball_noise(RANKS, d).to(seen.curve) * model.inflation / rows
    overlap = -torch.xlogy(responsibility, responsibility).sum(0).mean().double()
    gap = whole.gap.mean()
    expected = gap * (rows / model.training.sum() - 0.5)  # fewer rows make a worse fit
    leak = (whole.held_out - whole.terms[~model.training]).mean() - expected - whole.overfit / 2
    signs = (each.clamp(min=0) for each in (overlap, whole.flow_gain, leak, gap))
    return LackOfFit(*(each[None] for each in (*seen, noise, *signs)))


def marginal_lack_of_fit(model: Model, columns: Tensor, whole: LackOfFit, run: Run) -> LackOfFit:
    """For some ``columns``, in the same components. They bear their share of the signs of the ``whole``."""
    final, share = model.final, len(columns) / len(model.scale)
    seen = misfit(
        final.points[columns],
        model.mixture.marginal(columns),
        final.members.responsibility,
        model.inflation,
        run,
    )
    signs = (share * each for each in (whole.overlap, whole.flow_gain, whole.leak, whole.gap))
    return LackOfFit._make([*(each[None] for each in seen), whole.noise, *signs])


def shortfall(signs: LackOfFit, constants: DensityConstants) -> tuple[Tensor, Tensor]:
    """The divergence ``(B,)`` in nats, and its error."""
    c, new, distance = constants, signs.curve.new_tensor, signs.distance
    expected = distance * (c.overlap * signs.overlap + c.flow_gain * signs.flow_gain) + c.leak * signs.leak
    expected = expected + c.skewness * signs.skewness + c.flatness * signs.flatness
    spread = c.relative_spread * expected + c.gap_spread * signs.gap + c.least_spread * distance
    shape = signs.correlation.clamp(min=1e-3)[:, None] ** c.attenuation
    priors = Priors(
        log_weight=-c.tail_decay * new(_SCALES).log().abs()[None],
        mean=expected[:, None, None] * shape,
        covariance=(c.offset * distance).square()[:, None, None, None],
        shape=shape,
        level_variance=(spread[:, None] * new(_SCALES)).square(),
    )
    fit = extrapolate(signs.curve, signs.noise, priors)
    level = (expected + fit.value).clamp(min=0)
    return level, (fit.variance + fit.bias_variance + (c.relative_error * level).square()).sqrt()
