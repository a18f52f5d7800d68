"""The frame of normal scores, which splits a density into its margins and its copula.

Margins come from spacings of the sorted columns, whose edges and tails do no harm. The copula is measured
against the Gaussian one that fits it best: a ball counts with its probability under that Gaussian in place of
its volume, so a Gaussian copula has no bias at any k and in any dimension.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._samples.ranks import ranks as column_ranks
from .._samples.seeds import generator
from .frames import Frame
from .gaussian import log_normal_density, log_normal_volume
from .volumes import log_typical_mass
from .whitening import inverse_root

_TAPER = 4  # a spacing reaches at most this fraction of the way to the end of the column


class Margins:
    """The product of the marginal densities of ``points`` ``(B, T, d)``, from spacings at each rank."""

    def __init__(self, points: Tensor, ranks: Sequence[int], seed: int) -> None:
        size = points.shape[1]
        self.places = column_ranks(points, seed)
        place = torch.arange(size, device=points.device).unsqueeze(1)
        reach = (torch.minimum(place, size - 1 - place) // _TAPER).clamp(min=ranks[0])
        reach = torch.minimum(reach, torch.as_tensor(ranks, device=points.device))
        low, high = (place - reach).clamp(min=0), (place + reach).clamp(max=size - 1)
        self._gaps, self._most = high - low, min(2 * ranks[-1], size - 1)
        self._least = ranks[0]
        ordered = torch.empty_like(points).scatter_(1, self.places, points).double()
        self._log_spacing = ordered.new_zeros(())
        for column, places in zip(ordered.unbind(2), self.places.unbind(2), strict=True):
            column = column.contiguous()
            spacing = column.index_select(1, high.flatten()) - column.index_select(1, low.flatten())
            if not bool(spacing.all()):  # equal values in one column of rows that differ elsewhere
                least = spacing.masked_fill(spacing == 0, torch.inf).amin(1, keepdim=True)
                spacing = torch.maximum(spacing, least)
            starts = torch.arange(0, places.numel(), size, device=points.device).unsqueeze(1)
            own = spacing.log_().view(-1, len(ranks)).index_select(0, (places + starts).flatten())
            self._log_spacing = own.add_(self._log_spacing)

    def log_density(self, power: float) -> Tensor:
        """``(B * T, R)`` log densities whose ``-power``-th powers are unbiased where the margins are flat."""
        size = self.places.shape[1]
        masses = [log_typical_mass(max(gaps, self._least), size, power) for gaps in range(self._most + 1)]
        by_place = self._log_spacing.new_tensor(masses)[self._gaps]
        total = -self._log_spacing
        for places in self.places.unbind(2):
            total += by_place.index_select(0, places.flatten())
        return total


class Scores(Frame):
    """Whitened normal scores of columns with the ranks ``places`` ``(B, T, d)``. Volumes are the copula's.

    The scores are sorted normal draws. Evenly spaced ones would keep close pairs apart in every column,
    which biases the nearest neighbours in low dimension.

    Attributes:
        entropy: ``(B,)``, the entropy of the fitted Gaussian copula.
    """

    def __init__(self, places: Tensor, seed: int) -> None:
        batch, size, d = places.shape
        draws = torch.randn(d, size, generator=generator(seed, "scores"), dtype=torch.float64, device="cpu")
        draws.numpy().sort()
        scores = draws.to(places.device).T.expand(batch, -1, -1).gather(1, places)
        matrix, log_det = inverse_root(scores.mT @ scores / size)
        white = scores @ matrix
        self.points = white.float()
        self._squares = torch.linalg.vecdot(white, white).flatten()
        self._log_scale = (
            log_normal_density(torch.linalg.vecdot(scores, scores), d) - log_det[:, None]
        ).flatten()
        self._overfit = d * (d + 1) / (4 * size)  # by this much a fitted covariance flatters its own sample
        fitted = self._log_scale - log_normal_density(self._squares, d)
        self.entropy = fitted.view(batch, size).mean(1) + self._overfit

    def log_volume(self, radius: Tensor, rows: Tensor) -> Tensor:
        d = self.points.shape[-1]
        radius = radius.clamp(min=torch.finfo(radius.dtype).eps).double()
        volume = log_normal_volume(radius, self._squares[rows].unsqueeze(-1), d)
        # Small balls see through the fitted covariance; those as wide as the cloud inherit its overfit.
        unseen = 1 - (1 - radius.square() / (2 * d)).clamp_(min=0).square_()
        return volume + self._log_scale[rows].unsqueeze(-1) + self._overfit * unseen.square_()
