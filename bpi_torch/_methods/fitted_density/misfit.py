"""What neighbours see of the divergence of the data from a mixture.

Let each row draw its component from its responsibilities. The divergence of the data from the mixture is then
exactly the mean divergence of each component's rows from that component. In a component's own coordinates
these rows should be standard normal, and a ball's probability under that law should match its count.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._density.gaussian import log_normal_density, log_normal_volume
from ..._density.volumes import log_typical_mass
from ..._density.whitening import inverse_root
from ..._learners.density.mixture import NORMAL_DOF, Mixture, log_student, wishart_biases
from ..._options import Run
from ..._progress import paced
from ..._samples.seeds import generator
from ..common.moments import kurtosis, skewness

RANKS = (1, 2, 4, 8, 16)
_MOST_MEMBERS = 2**13  # of one component; a search in many columns costs their square
_GRID = 4096


class Misfit(NamedTuple):
    """What shows of the divergence.

    Attributes:
        curve, correlation: ``(R,)`` the part seen at each rank, and the correlation with that neighbour.
        skewness: The part that third moments show, beyond their standard error.
        flatness: The same for fourth moments that fall short of the normal law's, as they do at edges.
    """

    curve: Tensor
    correlation: Tensor
    skewness: Tensor
    flatness: Tensor


def misfit(points: Tensor, mixture: Mixture, responsibility: Tensor, inflation: float, run: Run) -> Misfit:
    """For ``points`` ``(d, n)``. Components with few rows count as right."""
    d, n = points.shape
    draws = generator(run.seed, "components")
    lots = torch.rand(n, generator=draws, dtype=torch.float32, device="cpu").to(points.device)
    owner = (responsibility.cumsum(0)[:-1] < lots).sum(0)
    inverse = mixture.whiteners()[0]
    curve, correlation, counted = *mixture.means.new_zeros(2, len(RANKS)), 0
    skewed, flat, noise = *mixture.means.new_zeros(2), 0.0
    for at in paced(range(len(inverse)), 0.6):
        rows = (owner == at).nonzero()[:, 0]
        count, rows = len(rows), rows[:: -(-len(rows) // _MOST_MEMBERS) or 1]
        window = run.window.at(rows)
        if len(rows) - window.widest <= max(RANKS[-1], 2 * d):
            continue
        white = _normalised(inverse[at] @ (points[:, rows] - mixture.means[at, :, None]), mixture.dof[at])
        white -= white.mean(1, keepdim=True)
        white = white.T @ inverse_root((white @ white.T / len(rows))[None])[0][0]
        radii = run.search.over(white.float()[None]).knn(None, RANKS, window=window)[0][0].double()
        radii, squares = radii.clamp(min=torch.finfo(torch.float32).eps), white.square().sum(1)
        log_mass = log_normal_volume(radii, squares, d) + log_normal_density(squares, d)[:, None]
        typical = radii.new_tensor([log_typical_mass(k, window.outside(len(rows))) for k in RANKS])
        rho = (1 - radii.square() / (2 * d)).clamp(min=0).mean(0)
        # Whitened rows are more regular than chance would make them, and balls see a part of that.
        regularity = wishart_biases(rho.new_tensor(len(rows)), d)[0] * (1 - (1 - rho.square()).square())
        curve += count * (typical - log_mass.mean(0) + regularity)
        correlation += count * rho
        counted += count
        third, stderr = skewness(white[None], inflation)
        skewed, noise = skewed + count * third[0], math.hypot(noise, count * stderr)
        excess, spread = kurtosis(squares, d, inflation)
        flat = flat + count * (excess + spread).clamp(max=0).square() / (16 * d * (d + 2))
    return Misfit(curve / n, correlation / max(counted, 1), (skewed - noise).clamp(min=0) / n, flat / n)


def _normalised(white: Tensor, dof: Tensor) -> Tensor:
    """Standard Student columns ``(d, n)``, each moved along its ray to the same normal quantile."""
    d, log_squares = len(white), white.square().sum(0).log()
    grid = torch.linspace(-25, 25, _GRID, dtype=white.dtype, device=white.device)
    log_density = (
        log_student(grid.exp(), torch.stack([dof, dof.new_tensor(NORMAL_DOF)])[:, None], d) + d / 2 * grid
    )
    below, above = log_density.logcumsumexp(1), log_density.flip(1).logcumsumexp(1).flip(1)
    student, normal = below - above  # the log odds of the squared norm
    moved = _interpolate(_interpolate(log_squares, grid, student), normal, grid)
    return white * ((moved - log_squares) / 2).exp()


def _interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    cell = torch.searchsorted(knots[1:-1].contiguous(), x)
    return torch.lerp(
        values[cell], values[cell + 1], ((x - knots[cell]) / (knots[cell + 1] - knots[cell])).clamp(0, 1)
    )
