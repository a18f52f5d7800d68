"""What is believed about the bias of an entropy curve before the curve is seen.

The bias of ``log f`` is a series in the ball's radius ``u = (k / T)^(1/d)``, with normal coefficients. The
priors come in a ladder of sizes and in two shapes:

- With *edges* the series starts with a positive first power, and is followed to k = 0.
- A *smooth* density starts with the second power, and is followed only to k = 1. Below that, the curve would
  be decided by tails that the sample does not resolve.

The less ``log f`` varies, the likelier are edges.
"""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from ..._devices import constant
from ..common.constants import EntropyConstants
from ..common.extrapolation import Priors
from .curves import Curve

# Budgets of time.
_POWERS = 5
_LOG_SIZES = range(-7, 4)


def bias_priors(curve: Curve, constants: EntropyConstants) -> Priors:
    """Priors on a grid of shapes and sizes, for the curve in units of its ``slope_rms``."""
    sizes = constant(_LOG_SIZES, curve.values).exp()
    mean, covariance = _shapes(curve, constants)
    direction = (curve.slope_mean / curve.slope_size).view(-1, 1, 1, 1)
    return Priors(
        log_weight=_log_weights(curve, sizes, constants),
        mean=direction * (mean[:, None] * sizes[:, None]),
        covariance=(covariance[:, None] * sizes[:, None, None].square())[None],
    )


def _shapes(curve: Curve, constants: EntropyConstants) -> tuple[Tensor, Tensor]:
    """The mean ``(2, R)`` and covariance ``(2, R, R)`` of a bias of size 1, with edges and without."""
    new, d = partial(constant, like=curve.values), curve.d
    k = new([1.0, *(k + curve.power for k in curve.ranks)])
    exponents = new([*(power / d for power in range(1, _POWERS + 1)), 1.0])[:, None]
    # The mass of a ball is Gamma(k) / T, so these are the means of u, u^2, ... and of the mass itself.
    moments = ((k + exponents).lgamma() - k.lgamma()).exp() / curve.size**exponents
    first, higher, mass = moments[0], moments[1:-1], moments[-1]
    kernel = (-((k.log()[:, None] - k.log()) / constants.roughness_length).square() / 2).exp()
    tails = constants.mass_term**2 * mass.outer(mass)

    damped = higher * constants.edge_decay ** new(range(1, _POWERS))[:, None]
    edges = first.outer(first) * (constants.edge_spread**2 + constants.edge_roughness**2 * kernel)
    edges = (edges + damped.T @ damped + tails)[1:, 1:]

    leading = higher[0] if d > 1 else first
    smooth = higher.T @ higher + tails + leading.outer(leading) * constants.smooth_roughness**2 * kernel
    smooth = smooth[1:, 1:] - smooth[:1, 1:] - smooth[1:, :1] + smooth[0, 0]  # of the change from k = 1
    return torch.stack([first[1:], torch.zeros_like(first[1:])]), torch.stack([edges, smooth])


def _log_weights(curve: Curve, sizes: Tensor, constants: EntropyConstants) -> Tensor:
    """``(B, 2, S)`` log prior probabilities of the shapes and sizes.

    Where ``log f`` hardly varies, the density must end in edges. The normal scores have no bias under a
    Gaussian copula, so theirs is taken to grow with the copula's misfit. Neither figure is taken for
    exactly 0: each is raised by the order of its own error.
    """
    d, size = curve.d, curve.size
    if curve.copula_misfit is None:
        median, odds = constants.linear_size * torch.ones_like(curve.varentropy), constants.linear_odds
    else:
        median, odds = constants.scores_size * (curve.copula_misfit + d / size), constants.scores_odds
    median = median * curve.slope_size / curve.slope_rms
    medians = torch.stack([median, median * constants.smooth_size], 1)
    log_odds = (odds * (curve.varentropy / d + size**-0.5) ** constants.odds_power).log()
    of_shape = torch.stack([torch.zeros_like(log_odds), log_odds], 1)
    return of_shape[..., None] - ((sizes / medians[..., None]).log() / constants.size_spread).square() / 2


def unresolved_variance(curve: Curve, constants: EntropyConstants) -> Tensor:
    """``(B,)`` the squared bias that no curve can show, since it lies below the resolution of the sample."""
    size, d, misfit, varentropy = curve.size, curve.d, curve.copula_misfit, curve.varentropy
    exposure = 1.0 if misfit is None else misfit / (misfit + constants.half_misfit)
    radius = (curve.ranks[0] / size) ** (1 / d)  # of the least ball, as a share of the cloud's

    curvature = varentropy * (constants.curvature * radius**2) ** 2
    undetected = varentropy * (d > 1) * constants.undetected**2 / size
    nonlocal_balls = (constants.nonlocal_size * d * radius**constants.nonlocal_power) ** 2
    # Functionals that grow as the density falls, such as Renyi's below order 1, live in the unseen tails.
    tails = constants.joint_tails * size ** (-1 / max(d, 3)) * exposure + constants.marginal_tails / size**0.5
    tails = tails * varentropy + constants.tail_leverage * curve.leverage * varentropy.clamp(max=2)
    tails = (curve.tail_power.clamp(0, 1) * tails).square()
    # Rows that depend on each other show fewer sides of their law than their number suggests.
    second_order = ((d + curve.hidden / 2) / size) ** 2

    of_log_f = (curvature + undetected + nonlocal_balls) * exposure**2 + tails + second_order
    return of_log_f * curve.slope_size.square()
