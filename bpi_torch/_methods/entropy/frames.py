"""From the frames' curves to one estimate: each is extrapolated, and weighted by its expected error.

The frames' disagreement joins the bias error, with allowances for structure below the nearest neighbour and,
for Renyi orders below 1, for unseen tails.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._density.variance import ball_noise, spacing_noise
from ..._devices import send
from ..common.constants import EntropyConstants
from ..common.extrapolation import extrapolate
from .curves import Curve
from .priors import bias_priors, unresolved_variance
from .reliability import filled_dimension, manifold_bias, peak_bias

_CONSTANTS = EntropyConstants()
_BREAKDOWN = 5  # a frame that is more of its own errors than this from the blend says no more about it


class Weighted(NamedTuple):
    """The estimate and the dimension ``(B,)``, the frames' parts ``(B, F)``, and the first curve's errors."""

    value: Tensor
    stderr: Tensor
    bias_error: Tensor
    curve_stderr: Tensor
    frame_values: Tensor
    frame_weights: Tensor
    dimension: Tensor


def weighted_frames(frames: Sequence[Curve], constants: EntropyConstants = _CONSTANTS) -> Weighted:
    """Weight the frames by their inverse expected squared errors. Their disagreement counts as bias."""
    linear = frames[0]
    fits = [_extrapolated(curve, linear.size, constants) for curve in frames]
    values, sampling, noises, biases = (torch.stack(part, 1) for part in list(zip(*fits, strict=True))[:4])
    errors = noises + biases
    weights = (-errors.log()).softmax(1)
    value = (weights * values).sum(1)
    disagreement = torch.minimum((values - value[:, None]).square(), _BREAKDOWN**2 * errors)
    dimension = filled_dimension(frames)
    thin = manifold_bias(dimension, linear.ranks, linear.size, linear.d)
    unsupported = (thin + peak_bias(linear.ranks, linear.size, linear.d)) * linear.slope_size
    # The frames see the same neighbours, so their noise is added as if perfectly correlated.
    variance = (weights * sampling).sum(1) + (weights * noises.sqrt()).sum(1).square()
    bias_variance = (weights * (biases + disagreement)).sum(1) + unsupported.square()
    return Weighted(
        value,
        variance.sqrt(),
        bias_variance.sqrt(),
        fits[0].curve_variance.sqrt(),
        values,
        weights,
        dimension,
    )


class _FrameFit(NamedTuple):
    value: Tensor
    shared_variance: Tensor
    """From sampling, which all frames have in common."""
    own_variance: Tensor
    """From the radii, and from taking only a part of the rows."""
    bias_variance: Tensor
    curve_variance: Tensor


def _extrapolated(curve: Curve, rows: int, constants: EntropyConstants) -> _FrameFit:
    """The fit runs in units of ``slope_rms``, in which all problems of a batch have the same covariances."""
    noise = ball_noise(curve.ranks, curve.d, curve.power)
    if curve.copula_misfit is not None:  # the normal scores of one column need no balls
        noise = (curve.d > 1) * noise + curve.d * spacing_noise(curve.ranks)
    noise, scale, origin = send(noise, curve.values.device) / curve.size, curve.slope_rms, curve.values[:, 0]
    fit = extrapolate((curve.values - origin[:, None]) / scale[:, None], noise, bias_priors(curve, constants))
    shared = curve.sampling_variance * (curve.size / rows)
    return _FrameFit(
        origin + scale * fit.value,
        shared,
        scale.square() * fit.variance + (curve.sampling_variance - shared),
        scale.square() * fit.bias_variance + unresolved_variance(curve, constants),
        curve.sampling_variance[:, None] + scale[:, None].square() * noise.diagonal(),
    )
