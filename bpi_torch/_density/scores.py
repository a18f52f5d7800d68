"""The frame of normal scores, in which a density's copula is left when its margins are taken out.

The copula is measured against the Gaussian one that fits it best: a ball counts with its probability under
that Gaussian in place of its volume, so a Gaussian copula has no bias at any k and in any dimension.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._devices import send
from .._samples.ranks import sort_
from .._samples.seeds import generator
from . import cpu
from .constants import SERIES_TOLERANCE
from .frames import Frame
from .gaussian import MOST_SINGLE_SQUARE, log_normal_density, log_normal_volume, mean_log_determinant
from .volumes import log_unit_ball
from .whitening import inverse_root


def _canonical_places(places: Tensor) -> Tensor:
    """``(B, d)`` places of the columns in an order that does not depend on how columns or rows were given."""
    lines = places.mT.double()
    return (lines.square() @ lines.sum(1).unsqueeze(2))[..., 0].argsort(dim=1, stable=True).argsort(1)


class Scores(Frame):
    """Whitened normal scores of columns with the ranks ``places`` ``(B, T, d)``. Volumes are the copula's.

    The scores are sorted normal draws. Evenly spaced ones would keep close pairs apart in every column,
    which biases the nearest neighbours in low dimension. Columns get their draws in a canonical order, so
    that exchanging them changes nothing.

    Attributes:
        entropy: ``(B,)``, the entropy of the fitted Gaussian copula.
    """

    def __init__(self, places: Tensor, seed: int) -> None:
        _, size, d = places.shape
        draws = torch.randn(d, size, generator=generator(seed, "scores"), dtype=torch.float64, device="cpu")
        scores = sort_(send(draws, places.device))[_canonical_places(places)].gather(2, places.mT)
        scatter = torch.baddbmm(scores[:, :1, :1], scores, scores.mT, beta=0, alpha=1 / size)
        matrix, log_det = inverse_root(scatter)
        white = matrix.mT @ scores
        self.points = white.mT.to(torch.float32, memory_format=torch.contiguous_format)
        self.reach = math.sqrt(size)  # no white row has more than the whole variance of a column
        self._squares = white.square_().sum(1).flatten()
        origin = log_normal_density(0.0, d) - log_det
        self._log_scale = torch.sub(origin[:, None], scores.square_().sum(1), alpha=0.5).flatten()
        # By this much a fitted covariance flatters its own sample: about d (d + 1) / (4 T).
        self._overfit = (d * math.log(size / 2) - mean_log_determinant(size, d)) / 2
        fitted = torch.add(self._log_scale, self._squares, alpha=0.5).view(-1, size).mean(1)
        self.entropy = fitted + (self._overfit - log_normal_density(0.0, d))
        # The radii have no more digits either. To ask a device would make the host wait.
        if places.is_cpu and float(self._squares.amax()) < MOST_SINGLE_SQUARE:
            self._squares, self._log_scale = self._squares.float(), self._log_scale.float()

    def summed(self, radius: Tensor, rows: Tensor, chosen: slice) -> tuple[Tensor, Tensor]:
        if cpu.pays(self.points) and self._squares.dtype == radius.dtype:
            from .cpu import normal_balls

            d, real = self.points.shape[-1], radius.dtype
            law = normal_balls.Law(d, self._overfit, SERIES_TOLERANCE[real], torch.finfo(real).eps)
            offsets = self._log_scale.take(rows).add_(log_unit_ball(d))
            sums, kept = normal_balls.summed(radius, self._squares.take(rows), offsets, law, chosen)
            if sums.isfinite().all():
                return sums, kept
        return super().summed(radius, rows, chosen)

    def log_volume(self, radius: Tensor, rows: Tensor) -> Tensor:
        d = self.points.shape[-1]
        radius = radius.clamp(min=torch.finfo(radius.dtype).eps).to(self._squares.dtype)
        volume = log_normal_volume(radius, self._squares.take(rows), d)
        # Small balls see through the fitted covariance; those as wide as the cloud inherit its overfit.
        # They keep the share (1 - (1 - r^2 / 2d)^2)^2 of it.
        square = radius.square_().clamp_(max=2 * d)
        root = square.mul_(square - 4 * d)
        return volume.add_(self._log_scale.take(rows).unsqueeze(-1)).addcmul_(
            root, root, value=self._overfit / (2 * d) ** 4
        )
