"""The search for two columns that matter only together, in whatever smooth way.

Each column is expanded in a few orthonormal functions. One matrix product then gives the coefficients of a
residual on all products of two of them, and the pair with the most chi-square wins.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

# Budgets of time.
_MOST_ORDER, _LEAST_ORDER = 5, 2
_MOST_FUNCTIONS = 640
SCREENED_ROWS = 4096
_BAND = 64

_ROWS_A_COEFFICIENT = 16
_RARE = 0.003  # the variance below which a function is that of a few rows, or of rounding


class Surfaces:
    """The functions ``(columns, order, n)`` of the ``columns`` that are searched."""

    def __init__(self, scores: Tensor, indicators: Sequence[Tensor]) -> None:
        """For the normal ``scores`` ``(d, n)`` of numbers and the ``indicators`` of each label.

        Of too many columns the last are searched, since a wide table ends with its principal components.
        """
        count, size = len(scores) + len(indicators), scores.shape[1]
        order = min(_MOST_ORDER, _MOST_FUNCTIONS // max(count, 1), math.isqrt(size // _ROWS_A_COEFFICIENT))
        order = max(order, _LEAST_ORDER)
        first = max(count - _MOST_FUNCTIONS // order, 0)
        angles = torch.arange(1, order + 1, device=scores.device)[:, None] * math.pi
        cosines = (torch.special.ndtr(scores[first:].float())[:, None] * angles).cos_()
        classes = [
            pad(each[:order].float(), (0, 0, 0, order - len(each[:order])))[None] for each in indicators
        ]
        functions = torch.cat([cosines, *classes])[first - count :]
        self.columns = torch.arange(first, count, device=scores.device)
        self.functions, self.freedom = _orthonormal(functions)
        self.rows = slice(None, None, -(-size // SCREENED_ROWS))
        self.flat = self.functions[..., self.rows].flatten(0, 1).contiguous()
        # Products of related columns are larger than others, and so is their noise.
        squares = self.flat.square()
        self.noise = (squares @ squares.T / squares.shape[1]).clamp_(min=1)

    def best(self, residual: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The surface of each ``residual`` ``(M, n)``, how many parameters it has, and its two columns.

        ``allowed`` ``(M, all columns)`` says which columns each may use.
        """
        (count, order, _), flat, noise = self.functions.shape, self.flat, self.noise
        left = residual[:, self.rows].float()
        left = left / left.norm(dim=1, keepdim=True).clamp(min=1e-30)
        sums = flat.new_zeros(len(left), *noise.shape)
        for start in range(0, len(flat), _BAND):  # only the upper triangle is read
            band = slice(start, start + _BAND)
            sums[:, band, start:] = (flat[band] * left[:, None]) @ flat[start:].T
        blocks = (sums.square() / noise).view(-1, count, order, count, order).sum((2, 4))
        freedom, usable = self.freedom[:, None] * self.freedom, allowed[:, self.columns]
        merit = (blocks - freedom - 4 * freedom.sqrt()).masked_fill_(
            ~(usable[..., None] & usable[:, None] & (freedom > 0)).triu(1), -math.inf
        )
        most, at = merit.flatten(1).max(1)
        each, first, second = torch.arange(len(at), device=at.device), at // count, at % count
        slopes = (sums / noise).view(-1, count, order, count, order)[each, first, :, second]
        surface = (self.functions[first] * (slopes @ self.functions[second])).sum(1) * most.isfinite()[
            :, None
        ]
        return surface.double(), freedom[first, second], self.columns[torch.stack([first, second], 1)]


def _orthonormal(functions: Tensor) -> tuple[Tensor, Tensor]:
    """By Gram and Schmidt, with zeros for functions that add nothing, and how many each column keeps."""
    functions = functions - functions.mean(2, keepdim=True)
    for at, own in enumerate(functions.unbind(1)):
        variance = own.square().mean(1, keepdim=True)
        own *= torch.where(variance > _RARE, variance.rsqrt(), 0)
        later = functions[:, at + 1 :]
        later -= later @ own[..., None] / own.shape[1] * own[:, None]
    return functions, (functions != 0).any(2).sum(1).float()
