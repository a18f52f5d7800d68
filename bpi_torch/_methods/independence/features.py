"""Functions of one variable, in bands from smooth to fine, as in Neyman's smooth tests."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._samples.seeds import generator, permutation
from ..._samples.table import Table, cells
from ..information.frame import normal_scores

_BAND_SIZE = 32  # the most features in a band that could have more: a budget of time
_FINEST_LEVEL = 4


class Coordinates(NamedTuple):
    """One variable of one problem, as float64."""

    scores: Tensor
    """``(T, d)`` the normal scores of its numbers."""
    classes: Tensor
    """``(T, m)`` the contrasts of its labels."""

    @classmethod
    def of(cls, part: Table, seed: int) -> Coordinates:
        return cls(scores_of(part.numbers[0], seed), contrasts(part.labels[0], seed))

    @property
    def linear(self) -> Tensor:
        """``(T, d + m)`` both side by side."""
        return torch.cat([self.scores, self.classes], 1)


class Features(NamedTuple):
    """F functions of the rows, in G bands that may overlap."""

    values: Tensor
    """``(T, F)`` float64."""
    bands: Tensor
    """``(F, G)`` 1 where a feature belongs to a band, and 0 elsewhere."""
    levels: Tensor
    """``(G,)`` 0 for linear functions, 1 for quadratic ones, and L for cosines of up to 2^L half-waves."""

    @classmethod
    def band(cls, values: Tensor, level: int) -> Features:
        return cls(values, values.new_ones(values.shape[1], 1), values.new_full((1,), level))

    def select(self, wanted: Tensor) -> Features:
        """The bands that ``wanted`` ``(G,)`` marks."""
        used = self.bands[:, wanted].any(1)
        return Features(self.values[:, used], self.bands[used][:, wanted], self.levels[wanted])

    def up_to(self, level: int) -> Features:
        """The bands that are no finer than ``level``."""
        return self.select(self.levels <= level)

    def times(self, other: Features) -> Features:
        """All products of a feature of each. Their levels add up."""
        values = (self.values[:, :, None] * other.values[:, None]).flatten(1)
        bands = torch.kron(self.bands.contiguous(), other.bands.contiguous())
        return Features(values, bands, (self.levels[:, None] + other.levels).flatten())


def beside(groups: Sequence[Features]) -> Features:
    """The bands of all ``groups``."""
    values, bands, levels = zip(*groups, strict=True)
    return Features(torch.cat(values, 1), torch.block_diag(*bands), torch.cat(levels))


def scores_of(numbers: Tensor, seed: int) -> Tensor:
    """The normal scores of the ranks of ``numbers`` ``(T, d)``."""
    return normal_scores([Table.of(numbers[None])], seed)[0].numbers[0].double()


def class_codes(labels: Tensor) -> Tensor:
    """``(T,)`` one code for each combination of ``labels`` ``(T, c)``, from 0 without gaps."""
    return cells(labels[None])[0][0].unique(return_inverse=True)[1]


def contrasts(labels: Tensor, seed: int) -> Tensor:
    """Centred indicators ``(T, m)`` of the classes. Many classes get a few random scores each instead."""
    codes = class_codes(labels)
    count = int(codes.max()) + 1
    if count <= _BAND_SIZE:
        table = torch.eye(count, dtype=torch.float64, device="cpu")[:, int(count <= 2) :]
    else:
        stream = generator(seed, "contrasts")
        table = torch.randn(count, _BAND_SIZE, generator=stream, dtype=torch.float64, device="cpu")
        table /= math.sqrt(_BAND_SIZE)
    values = table.to(labels.device)[codes]
    return values - values.mean(0)


def cosines(scores: Tensor, count: int) -> Tensor:
    """``(T, d, count)`` cosines of 1 to ``count`` half-waves over the ranks behind normal ``scores``."""
    waves = torch.arange(1, count + 1, dtype=scores.dtype, device=scores.device)
    return (math.pi * torch.special.ndtr(scores)[..., None] * waves).cos()


def products(scores: Tensor, classes: Tensor, seed: int) -> Tensor:
    """``(T, m)`` products of two scores, or of a score and a contrast: a random choice if they are many."""
    linear = torch.cat([scores, classes], 1)
    pairs = torch.triu_indices(scores.shape[1], linear.shape[1], 1, device=scores.device)
    first, second = pairs[:, permutation(pairs.shape[1], seed, "products", device=scores.device)[:_BAND_SIZE]]
    return linear[:, first] * linear[:, second]


def features_of(variable: Coordinates, seed: int) -> Features:
    """All bands of one variable. Those of labels are linear."""
    scores, classes = variable
    found = [Features.band(variable.linear, 0)]
    width = scores.shape[1]
    if width:
        found.append(Features.band(torch.cat([scores.square() - 1, products(scores, classes, seed)], 1), 1))
    fine = [level for level in range(2, _FINEST_LEVEL + 1) if 0 < width * 2**level <= _BAND_SIZE]
    if fine:
        levels, count = scores.new_tensor(fine), 2 ** fine[-1]
        bands = torch.arange(count, device=scores.device).repeat(width)[:, None] < 2**levels
        found.append(Features(cosines(scores, count).flatten(1), bands.to(scores.dtype), levels))
    features = beside(found)
    return features.select(features.bands.any(0))
