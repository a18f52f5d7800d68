"""Read the dimension at scale zero from the dimensions seen at several scales.

With ``u`` the size of a ball relative to the data, ``log(seen / d)`` is a sum of four effects:

* edges, in ``u``;
* curvature of the manifold or the density, in ``u^2``, ``u^4`` and ``u^6``;
* noise off the manifold, in ``u^-2`` and nearby powers;
* a break: the largest balls reach another fold, or the smallest hold near-copies.

The terms cannot all be fitted freely: in ten dimensions the radii span a factor of two. So each effect has
a few normal priors, from "absent" to "strong". Every combination is solved by generalised least squares, and
the answers are averaged by how well each explains the curve. The priors are scale-free. They are centred on
what cubes (edges) and spheres (curvature) show in any dimension, and were widened on simulated tori,
paraboloids, normal and Beta densities and noisy versions of them.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

# Prior probability, then the mean and standard deviation of each coefficient.
_EDGES = ((0.8, 0.23, 0.09), (0.2, 0.4, 0.4))
_CURVATURES = (  # of u^2, and of the higher powers
    (0.35, 0.0, 0.05, 0.0, 0.1),
    (0.35, 0.15, 0.1, 0.4, 0.3),
    (0.15, 0.1, 0.2, 1.5, 1.0),
    (0.12, -0.3, 0.4, 0.0, 1.5),
    (0.03, 0.0, 2.0, 0.0, 15.0),
)
_NOISES = ((0.88, 0.0), (0.05, 0.05), (0.05, 0.2), (0.02, 0.8))  # the excess at the smallest scale
_FOLD_CHANCE, _COPIES_CHANCE = 0.05, 0.003


class Fit(NamedTuple):
    """The posterior mean and variance ``(B,)`` of ``log d``, and the mean's gradient in the curve."""

    mean: Tensor
    variance: Tensor
    gradient: Tensor


class _Prior(NamedTuple):
    """A normal law of the bias at S scales: its probability ``(B,)``, mean and covariance."""

    chance: Tensor
    mean: Tensor
    covariance: Tensor


def extrapolate(curve: Tensor, noise: Tensor, u: Tensor, edge_chance: Tensor) -> Fit:
    """Fit log dimensions ``curve`` ``(B, S)`` with covariance ``noise`` ``(B, S, S)`` at rising sizes ``u``.

    ``edge_chance`` ``(B,)`` is the prior probability that the data have edges.
    """
    chance, mean, covariance = noise.new_ones(len(u), 1), torch.zeros_like(u)[:, None], noise[:, None]
    for effect in _effects(u, edge_chance):
        chances, means, covariances = (torch.stack(part, 1)[:, None] for part in zip(*effect, strict=True))
        chance = (chance[:, :, None] * chances).flatten(1, 2)
        mean = (mean[:, :, None] + means).flatten(1, 2)
        covariance = (covariance[:, :, None] + covariances).flatten(1, 2)

    rest = curve[:, None] - mean
    root = torch.linalg.cholesky(covariance)
    of_ones, of_rest = torch.cholesky_solve(torch.stack([torch.ones_like(rest), rest], -1), root).unbind(-1)
    precision = of_ones.sum(-1)
    level = of_rest.sum(-1) / precision
    pull = of_rest - level[..., None] * of_ones
    misfit = (pull * (rest - level[..., None])).sum(-1)
    log_volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1) + precision.log() / 2
    weight = (chance.log() - misfit / 2 - log_volume).softmax(-1)
    centre = (weight * level).sum(-1)
    gap = level - centre[:, None]
    # The second part is the shift of weight between the priors as the curve moves.
    gradient = (weight[..., None] * (of_ones / precision[..., None] - gap[..., None] * pull)).sum(1)
    return Fit(centre, (weight * (1 / precision + gap.square())).sum(-1), gradient)


def _effects(u: Tensor, edge_chance: Tensor) -> list[list[_Prior]]:
    def prior(chance: float | Tensor, mean: Tensor, *shapes: Tensor) -> _Prior:
        stacked = torch.stack([zero, *shapes], -1)
        return _Prior(chance * torch.ones_like(edge_chance), mean, stacked @ stacked.mT)

    def loose(chance: float, spread: Tensor, *shapes: Tensor) -> _Prior:
        return prior(chance, zero, *shapes, *spread.diag().expand(len(u), -1, -1).unbind(-1))

    zero, v, scales = torch.zeros_like(u), u[:, :1] / u, u.shape[1]
    place = torch.arange(scales, dtype=u.dtype, device=u.device)
    edges = [prior(edge_chance * p, -a * u, sd * u) for p, a, sd in _EDGES]
    curvatures = [
        prior(p, -b * u**2 - c * u**4, b_sd * u**2, c_sd * u**4, c_sd * u**6)
        for p, b, b_sd, c, c_sd in _CURVATURES
    ]
    noises = [prior(p, n * v**2, 0.3 * n * v, 0.6 * n * v**2, 0.5 * n * v**4) for p, n in _NOISES]
    folds = [
        loose(_FOLD_CHANCE, (place >= first) * 0.05 * 3 ** (place - first))
        for first in range(max(2, scales - 4), scales)
    ]
    # Copies also shift the ranks of all farther neighbours, by a share that halves with each octave.
    copies = [
        loose(_COPIES_CHANCE, (place < end) * place.new_tensor(2), zero + 2 ** (end - 1 - place))
        for end in range(1, min(4, scales - 1))
    ]
    return [[prior(1 - edge_chance, zero), *edges], curvatures, noises, [prior(1, zero), *folds, *copies]]
