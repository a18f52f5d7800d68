"""Frames: coordinates in which to search, and the volume that a ball there has in the data's own units."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._samples.convert import as_tensor
from .._samples.periods import Period, standard_turns
from .._search.protocol import Norm
from .volumes import log_ball_volume, log_clipped_cube_volume


class UnresolvedError(Exception):
    """A frame saved time by single precision, and the data turn out to need double."""


class Frame(ABC):
    """``points`` ``(B, T, d)`` to search under ``norm``. A known ``reach`` bounds their coordinates."""

    points: Tensor
    norm: Norm = "euclidean"
    reach: float | None = None

    @abstractmethod
    def log_volume(self, radius: Tensor, rows: Tensor) -> Tensor:
        """The log volumes of balls ``(..., R)`` about the points ``rows`` ``(...)`` of the flat batch."""

    def summed(self, radius: Tensor, rows: Tensor, chosen: slice) -> tuple[Tensor, Tensor]:
        """The :meth:`log_volume` of balls ``(B, n, R)``: sums ``(B, R)``, and all at the ``chosen`` ranks.

        It may overwrite ``radius``.
        """
        # With each rank contiguous, what belongs to a row broadcasts and sums in whole vectors.
        log_volume = self.log_volume(radius.movedim(2, 0).contiguous().movedim(0, 2), rows)
        return log_volume.movedim(2, 0).sum(2, dtype=torch.float64).T, log_volume[..., chosen]

    def check_resolution(self, radii: Tensor, rows: Tensor) -> None:  # noqa: B027
        """Raise :class:`UnresolvedError` if ``points`` are too coarse for ``radii`` ``(B, n, R)``."""

    def at(self, rows: Tensor) -> Tensor:
        """The points ``rows`` of the flattened batch."""
        return self.points.flatten(0, 1)[rows]

    def flat_rows(self, rows: Tensor) -> Tensor:
        """``(B, n)`` places in the flattened batch of the same ``rows`` ``(n,)`` of every problem."""
        batch, size, _ = self.points.shape
        return torch.arange(0, batch * size, size, device=rows.device).unsqueeze(1) + rows


class Plain(Frame):
    """The data as they are."""

    def __init__(self, points: Tensor) -> None:
        self.points = points

    def log_volume(self, radius: Tensor, rows: Tensor) -> Tensor:
        return log_ball_volume(radius.double(), self.points.shape[-1])


class Torus(Frame):
    """Columns of one scale, of which some are circles. A map that mixed them would not keep those closed."""

    def __init__(self, points: Tensor, period: Period) -> None:
        centred = points - points.mean(1, keepdim=True)
        turns, self.period = standard_turns(period)
        circles = centred.new_tensor(turns)
        scale = torch.where(circles > 0, circles, 1 / centred.abs().mean(1, keepdim=True))
        self.points, self._log_det = centred * scale, scale.log().sum((1, 2))

    def log_volume(self, radius: Tensor, rows: Tensor) -> Tensor:
        _, size, d = self.points.shape
        return log_ball_volume(radius.double(), d) - self._log_det.take(rows // size).unsqueeze(-1)


class Boxed(Frame):
    """A known box as the unit cube. Balls of the max norm are used, whose part inside it is exact."""

    norm: Norm = "max"

    def __init__(self, points: Tensor, support: Any, slack: Tensor | None) -> None:
        """``slack`` ``(B, d)`` is the width of the cells in which rounded values were spread, if any."""
        low, high = _corners(support, points)
        unit = (points.double() - low) / (high - low)
        margin = 1e-6 + (0 if slack is None else slack.to(low.device).unsqueeze(1) / (high - low))
        outside = ((unit < -margin) | (unit > 1 + margin)).any(-1)
        if bool(outside.any()):
            raise InputError(
                f"{int(outside.sum())} rows lie outside support={support!r}, the first at row "
                f"{int(outside.nonzero()[0, 1])}. Widen the box, or leave support out."
            )
        self.points = torch.where(unit > 1, 2 - unit, unit.abs())  # what was spread over a face folds back
        self._log_size = (high - low).log().sum()

    def part(self, index: slice | tuple[slice, Tensor]) -> Boxed:
        """The same box around some problems of the batch, or some of their rows."""
        some = copy.copy(self)
        some.points = self.points[index]
        return some

    def log_volume(self, radius: Tensor, rows: Tensor) -> Tensor:
        return log_clipped_cube_volume(radius, self.at(rows)) + self._log_size


def _corners(support: Any, points: Tensor) -> tuple[Tensor, Tensor]:
    d = points.shape[-1]
    try:
        low, high = (
            as_tensor([end] if isinstance(end, int | float) else end, "support")[0]
            .to(points.device, torch.float64)
            .expand(d)
            for end in support
        )
        usable = bool(((high - low).isfinite() & (low < high)).all())
    except (TypeError, ValueError, RuntimeError):
        usable = False
    if not usable:
        raise InputError(
            f"support={support!r} is not a box. Pass (low, high), each one finite number or {d} of them, "
            "with low below high."
        )
    return low, high
