"""The limit at radius 0 of estimates made with cubes of several sizes, as a posterior mean.

A cube of half-width ``r`` blurs detail, and sees about ``1 / (1 + (r / scale) ** power)`` of what a normal
law misses. The amount, the scale and the power are unknown, and are averaged over. One hypothesis is that
nothing is missed: where the curve is within its noise, the result is therefore close to 0.

The priors and the allowances for misfit were fitted on the development tasks of the benchmarks.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._density.volumes import sum_of_logs

_SCALES = {0.4: 0.05, 0.56: 0.2, 0.8: 0.5, 1.13: 0.2, 1.6: 0.05}  # in standard deviations: prior weight
_POWERS = {1: 0.06, 2: 0.52, 4: 0.42}  # edges blur in proportion to r, smooth densities later
_AMOUNTS = {0.003: 0.33, 0.01: 0.23, 0.03: 0.16, 0.1: 0.11, 0.3: 0.08, 1.0: 0.05, 3.0: 0.04}  # nats, RMS
_ODDS_OF_NOTHING = 4.0
_MISFIT_OF_HEIGHT = 0.17
_MISFIT_OF_FALL = 0.22
_MISFIT_CORRELATION = 0.78  # between ranks an octave apart
_UNRESOLVED = 0.22
_RADII_SAMPLED = 2**14


class Limit(NamedTuple):
    """The limit is ``(weights * curve).sum(1)``."""

    weights: Tensor
    """``(B, K)``."""
    noise: Tensor
    """``(B,)`` the variance that the curve's noise gives it."""
    bias_error: Tensor
    """``(B,)`` the doubt that remains beside that noise."""


def typical_radii(radii: Tensor) -> Tensor:
    """``(B, K)`` geometric means of the half-widths ``(B, K, T)``."""
    rows = radii.shape[2]
    some = radii[..., :: -(-rows // _RADII_SAMPLED)].to(torch.float64, copy=True).clamp_(min=1 / rows)
    return (sum_of_logs(some, 2) / some.shape[2]).exp()


def unseen_share(radii: Tensor) -> Tensor:
    """How much of the gain from fitting a covariance to the sample survives the counts in such cubes.

    Small cubes see that the sample is whiter than chance would make it, and take the gain back. A cube
    shrinks a normal variable's mean by about ``(1 + r^2 / 6)^-2``, and a product of two by that squared.
    """
    return (1 - (1 + radii.square() / 6) ** -4).square()


def count_noise(ranks: Sequence[int], rows: int, d: int, spread: Tensor) -> Tensor:
    """``(B, K, K)`` the covariance of counted estimates about the normal one, as simulated on normal data.

    The first part is the noise of the radii. The second varies slowly with k, and grows with the variance
    ``spread`` ``(B,)`` of the pointwise information and with the dimension.
    """
    k = spread.new_tensor(ranks)
    radii = (1.75 * k**-1.17).sqrt()
    slow = (0.04 * spread[:, None] + d / (25 * k)).sqrt()
    return (_correlated(radii, 0.6, ranks) + _correlated(slow, 0.85, ranks)) / rows


def limit(curve: Tensor, radii: Tensor, ranks: Sequence[int], noise: Tensor) -> Limit:
    """Extrapolate ``curve`` ``(B, K)``, which was measured at ``radii`` with the covariance ``noise``."""
    # No shape fits exactly, least of all at large cubes and where the curve has already moved far.
    deviation, near = noise.diagonal(dim1=1, dim2=2).sqrt(), min(1, len(ranks) - 1)
    height = (curve.abs() - deviation).clamp(min=0).amax(1, keepdim=True)
    fall = ((curve - curve[:, near, None]).abs() - deviation[:, near, None]).clamp(min=0).cummax(1).values
    misfit = _MISFIT_OF_HEIGHT * height * radii + _MISFIT_OF_FALL * fall
    precision = torch.linalg.inv(noise + _correlated(misfit, _MISFIT_CORRELATION, ranks))

    hypotheses = [(s, p, a * b) for s, a in _SCALES.items() for p, b in _POWERS.items()]
    scale, power, prior = curve.new_tensor(hypotheses).T[..., None]
    amount, amount_prior = curve.new_tensor(list(_AMOUNTS.items())).T
    shapes = 1 / (1 + (radii[:, None] / scale) ** power)  # (B, H, K)
    filters = shapes @ precision
    variance = 1 / (amount**-2 + (filters * shapes).sum(2, keepdim=True))  # (B, H, A)
    mean = variance * (filters @ curve[..., None])
    log_odds = (mean.square() / variance + (variance / amount**2).log()) / 2
    log_odds = log_odds + (prior * amount_prior / _ODDS_OF_NOTHING).log()
    total = torch.nn.functional.softplus(log_odds.logsumexp((1, 2), keepdim=True), threshold=40)
    posterior = (log_odds - total).exp()

    weights = ((posterior * variance).sum(2, keepdim=True) * filters).sum(1)
    value = (weights * curve).sum(1)
    doubt = (posterior * (variance + mean.square())).sum((1, 2)) - value.square()
    passed = torch.einsum("bk,bkl,bl->b", weights, noise, weights)
    unresolved = _UNRESOLVED * value * radii[:, 0] / (1 + 4 * radii[:, 0])
    return Limit(weights, passed, ((doubt - passed).clamp(min=0) + unresolved.square()).sqrt())


def _correlated(deviation: Tensor, per_octave: float, ranks: Sequence[int]) -> Tensor:
    octave = deviation.new_tensor(ranks).log2()
    return deviation[..., None] * deviation[..., None, :] * per_octave ** (octave[:, None] - octave).abs()
