"""Marginal densities from the spacings of sorted columns, whose edges and tails do no harm."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor

from .._devices import constant, send
from .._memory import row_chunks
from .._samples.ranks import ranks as column_ranks
from . import cpu
from .volumes import log_typical_mass, sum_of_logs

_TAPER = 4  # a spacing reaches at most this fraction of the way to the end of the column


class Margins:
    """The product of the marginal densities of ``points`` ``(B, T, d)``, from spacings at each rank.

    Only at the ``chosen`` ranks is it kept row by row.

    Attributes:
        places: ``(B, T, d)`` the ranks of the values in their columns.
        mean_log_density: ``(B, R)`` at all ranks.
    """

    def __init__(self, points: Tensor, ranks: Sequence[int], seed: int, chosen: slice = slice(None)) -> None:
        _, size, d = points.shape
        self.places, self._ranks, self._chosen = column_ranks(points, seed), tuple(ranks), chosen
        sums, self._log_spacings = _log_spacings(points, self.places.mT, self._ranks, chosen)
        masses = _log_masses(size, self._ranks, 0.0)
        means = (masses.sum(1) + (size - masses.shape[1]) * masses[:, masses.shape[1] // 2]) / size
        self.mean_log_density = torch.sub(constant(d * means, sums), sums.T, alpha=1 / size)

    def log_density(self, power: float, used: slice = slice(None)) -> Tensor:
        """``(B * T, r)`` log densities whose ``-power``-th powers are unbiased where the margins are flat.

        ``used`` limits them to some of the chosen ranks.
        """
        size, places = self.places.shape[1], self.places.mT
        masses = _log_masses(size, self._ranks, power)[self._chosen][used]
        if more := size - masses.shape[1]:  # rows in the middle of a column are all alike
            middle = masses.shape[1] // 2
            places = places - (places - middle).clamp_(0, more)
        found = torch.stack([each.take(places).sum(1) for each in constant(masses, self._log_spacings)], 2)
        return found.sub_(self._log_spacings[used].permute(1, 2, 0)).flatten(0, 1)


def _log_spacings(
    points: Tensor, places: Tensor, ranks: tuple[int, ...], chosen: slice
) -> tuple[Tensor, Tensor]:
    """Their sums ``(R, B)``, and ``(r, B, T)`` each row's at the ``chosen`` ranks."""
    batch, size, d = points.shape
    if cpu.pays(points):
        from .cpu.spacings import log_spacings

        return log_spacings(points, places, _ends(size, ranks), range(len(ranks))[chosen])
    ordered = points.new_empty(places.shape).scatter_(2, places, points.mT).double()
    sums, by_row = ordered.new_zeros(len(ranks), batch), ordered.new_zeros(len(ranks[chosen]), batch, size)
    values = len(ranks) * size
    for some, columns in product(
        row_chunks(batch, d * values, points.device), row_chunks(d, values, points.device)
    ):
        spacings = _spacings(ordered[some, columns], ranks)
        sums[:, some].add_(sum_of_logs(spacings.flatten(2), 2))
        kept = spacings[chosen].log_()
        by_row[:, some].add_(kept.gather(3, places[some, columns].expand_as(kept)).sum(2))
    return sums, by_row


def _spacings(ordered: Tensor, ranks: tuple[int, ...]) -> Tensor:
    """``(R, B, c, T)`` positive spacings around the values of sorted columns ``(B, c, T)``.

    Near the ends all ranks share one tapered spacing, so each rank writes only its own middle.
    """
    size = ordered.shape[2]
    ends = _ends(_shortened(size, ranks), ranks)[:, -1]
    middle = ends.shape[1] // 2
    moved = send(ends + (np.arange(ends.shape[1]) > middle) * (size - ends.shape[1]), ordered.device)
    low, high = ordered.gather(2, moved.flatten().expand(*ordered.shape[:2], -1)).chunk(2, 2)
    tapered, spacings = high - low, ordered.new_empty(len(ranks), *ordered.shape)
    spacings[..., : middle + 1] = tapered[..., : middle + 1]
    spacings[..., size - tapered.shape[2] + middle + 1 :] = tapered[..., middle + 1 :]
    for k, spacing in zip(ranks, spacings, strict=True):
        if (length := size - 2 * _TAPER * k) > 0:
            above, below = (ordered.narrow(2, _TAPER * k + shift, length) for shift in (k, -k))
            torch.sub(above, below, out=spacing.narrow(2, _TAPER * k, length))
    if ordered.is_cpu and spacings[0].numpy().min() > 0:
        return spacings
    # Values tie in rows that differ elsewhere.
    return spacings.clamp_(min=torch.threshold(spacings[0], 0, torch.inf).amin(2, keepdim=True))


def _shortened(size: int, ranks: tuple[int, ...]) -> int:
    """The length of a column that has all the tapered spacings, and one from the middle."""
    return min(size, 2 * _TAPER * ranks[-1] + 1)


@functools.lru_cache(maxsize=8)
def _ends(size: int, ranks: tuple[int, ...]) -> np.ndarray:
    """``(2, R, T)`` the places between which spacings lie. They taper down to the first rank."""
    place = np.arange(size)
    reach = (np.minimum(place, place[::-1]) // _TAPER).clip(ranks[0], np.array(ranks)[:, None])
    return np.stack([place - reach, place + reach]).clip(0, size - 1)


@functools.lru_cache(maxsize=64)
def _log_masses(size: int, ranks: tuple[int, ...], power: float) -> np.ndarray:
    """``(R, n)`` the typical log probabilities of the spacings in a :func:`_shortened` column."""
    low, high = _ends(_shortened(size, ranks), ranks)
    counts = range((high - low).max() + 1)
    return np.array([log_typical_mass(max(count, ranks[0]), size, power) for count in counts])[high - low]
