"""The correction of the normal law's information by a curve of counted estimates.

The curve, less the normal estimate, is ``amount * shape(r / scale) + misfit + noise``: a cube of half-width
``r`` blurs detail, and sees only a share of the amount that the normal law misses. The radii are measured, so
they grow with k at the rate of the dimension that the data fill. The scale, the shape and the size of the
amount are averaged over. One hypothesis is that nothing is missed, which shrinks a curve of noise to 0.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._density.variance import ball_noise
from ..._devices import constant, send
from ..common.constants import InformationConstants
from ..common.extrapolation import Priors, extrapolate
from .curve import Curve

# The grid of the priors: a budget of time.
_SCALE_QUANTILES = (-2.0, -1.0, 0.0, 1.0, 2.0)  # of the log scale, in standard deviations
_AMOUNTS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # root mean squares, in nats


class Corrected(NamedTuple):
    """The estimate and its errors ``(B,)``, and the weights and the variances ``(B, K)`` of the curve."""

    value: Tensor
    variance: Tensor
    bias_variance: Tensor
    weights: Tensor
    curve_variance: Tensor


def corrected(curve: Curve, constants: InformationConstants) -> Corrected:
    """The normal estimate, plus the posterior mean of what it misses."""
    noise = send(ball_noise(curve.ranks, curve.d), curve.values.device)
    counting = noise * (constants.count_noise * curve.noise_scale / curve.rows)[:, None, None]
    noise = counting + constants.shared_noise * curve.normal_variance[:, None, None]
    excess, deviation = curve.values - curve.normal[:, None], noise.diagonal(dim1=1, dim2=2).sqrt()

    shapes, of_shape = _shapes(curve, constants)
    amounts = constant(_AMOUNTS, excess)
    priors = Priors(
        log_weight=of_shape[..., None] + _log_amount_weights(curve, amounts, constants)[:, None, None],
        covariance=_misfit_covariance(curve, excess, deviation, constants)[:, None, None, None],
        shape=shapes[:, :, :, None],
        level_variance=amounts.square(),
    )
    fit = extrapolate(excess, noise, priors)

    # Detail finer than the least cube: a share of what was found, and what wide cubes may have missed whole.
    radius = curve.radii[:, 0]
    finer = constants.unresolved * fit.value * radius**constants.unresolved_power
    missed = constants.nonlocal_size * curve.normal_misfit * radius**4
    # Cubes that span the bends of a manifold overstate, which no shape allows for. The curve then rises.
    # It falls if they overstate the margins more, as can happen given a condition.
    away = curve.values * fit.value.sign()[:, None] if curve.circles else curve.values
    rise = (away - away.cummin(1).values).amax(1)
    bends = 0 if curve.thin is None else curve.thin * torch.minimum(rise, fit.value.abs())
    sampling = torch.maximum(curve.sampling_variance * fit.weights.sum(1).clamp(0, 1), curve.normal_variance)
    return Corrected(
        value=curve.normal + fit.value,
        variance=sampling + fit.variance,
        bias_variance=fit.bias_variance + finer.square() + missed.square() + bends**2,
        weights=fit.weights,
        curve_variance=sampling[:, None] + counting.diagonal(dim1=1, dim2=2),
    )


def _shapes(curve: Curve, constants: InformationConstants) -> tuple[Tensor, Tensor]:
    """The share ``(B, S, 3, K)`` that each cube sees, by scale and kind, and their log weights ``(S, 3)``.

    Edges blur in proportion to the radius, smooth densities to its square, and narrow ridges later still.
    Cubes that straddle a ridge first overstate it.
    """
    quantiles = constant(_SCALE_QUANTILES, curve.radii)
    median = constants.scale * curve.d**constants.scale_power
    median = median * (constants.label_scale if curve.against_labels else 1)
    x = curve.radii[:, None] / (median * (constants.scale_spread * quantiles).exp())[:, None]
    overshoot = 1 + constants.overshoot / curve.d * x
    shapes = [1 / (1 + x), overshoot / (1 + x**2), overshoot / (1 + x**4)]
    odds = (constants.edge_odds, 1.0, constants.ridge_odds)
    of_kind = torch.stack([each * torch.ones_like(quantiles) for each in odds], 1).log()
    return torch.stack(shapes, 2), of_kind - quantiles[:, None].square() / 2


def _log_amount_weights(curve: Curve, amounts: Tensor, constants: InformationConstants) -> Tensor:
    """``(B, A)``: a power law beside an atom at 0, times the likelihood of ``norm_dependence``."""
    positive = (-constants.amount_decay * amounts[1:].log()).log_softmax(0)
    prior = torch.cat([(constants.normal_odds * torch.ones_like(amounts[:1])).log(), positive])
    if curve.circles:  # no normal law has caught weak dependence, so none may be shrunk away
        prior = prior.masked_fill(amounts < amounts[-1], -torch.inf)
    if curve.norm_dependence is None:
        return prior.expand(len(curve.values), -1)
    variance = 1 + constants.norm_share * curve.rows[:, None] * amounts
    return prior - (curve.norm_dependence[:, None].square() / variance + variance.log()) / 2


def _misfit_covariance(
    curve: Curve, excess: Tensor, deviation: Tensor, constants: InformationConstants
) -> Tensor:
    """``(B, K, K)``: no shape fits exactly, least of all in large cubes and where the curve has moved far."""
    height = (excess.abs() - deviation).clamp(min=0).amax(1, keepdim=True)
    fall = ((excess - excess[:, :1]).abs() - deviation[:, :1]).clamp(min=0).cummax(1).values
    misfit = height * (constants.height_misfit + constants.radius_misfit * curve.radii)
    misfit = misfit + constants.fall_misfit * fall
    k = constant(curve.ranks, excess)
    kernel = (-(k[:, None] / k).log2().abs() / constants.misfit_octaves).exp()
    ties = curve.count_error[:, None] / k
    return misfit[:, :, None] * misfit[:, None] * kernel + ties[:, :, None] * ties[:, None]
