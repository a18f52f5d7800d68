"""CUDA twins of the two steps that would take torch most launches. Neither makes the host wait.

Each takes the torch function that defines it. That is what it must match before its first use on a device,
and what runs where it cannot serve.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._search import choice
from ..._search.cuda import driver, trust
from ..._search.cuda.programs import WARP, Program
from ..._search.verification import normal
from ..constants import JUDGED_PAIRS, RIDGE, SERIES_TOLERANCE, close_rank

_MOST_COLUMNS = 5  # the sums of more would not fit the registers
_BALLS = Program(
    "normal_balls.cu", ("REAL=double", "LEAF=16", f"TOLERANCE={SERIES_TOLERANCE[torch.float64]}")
)
_CLOSE_PAIRS = {
    d: Program("close_pairs.cu", (*_BALLS.macros[:2], f"COLUMNS={d}", f"JUDGED={JUDGED_PAIRS}", f"{RIDGE=}"))
    for d in range(2, _MOST_COLUMNS + 1)
}
PROGRAMS = _BALLS, *_CLOSE_PAIRS.values()

Twin = Callable[..., Tensor]


def normal_balls(plain: Twin, radius: Tensor, squares: Tensor, d: int) -> Tensor:
    """For ``radius`` ``(R, N)`` and ``squares`` ``(N,)``."""

    def example() -> tuple[Any, ...]:
        radii, centres = normal(1, 50, 4)[0].T.double().abs().mul(5).split([3, 1])
        return radii, centres[0].square(), 3

    return _chosen(_BALLS, _normal_balls, plain, example, radius.device)(radius, squares, d)


def close_pair_maps(plain: Twin, gaps: Tensor, rounds: int) -> Tensor:
    """For float64 ``gaps`` ``(B, d, n)``, which may be overwritten."""
    d = gaps.shape[1]

    def example() -> tuple[Any, ...]:
        return normal(3, JUDGED_PAIRS + 70, d).double().pow(3).cumsum(2).mT.contiguous(), 2

    return _chosen(_CLOSE_PAIRS.get(d), _close_pair_maps, plain, example, gaps.device)(gaps, rounds)


def _chosen(
    program: Program | None,
    compiled: Twin,
    plain: Twin,
    example: Callable[[], tuple[Any, ...]],
    device: torch.device,
) -> Twin:
    def check() -> None:
        found = compiled(*(each.to(device) if isinstance(each, Tensor) else each for each in example()))
        if not torch.allclose(found.cpu(), plain(*example()), rtol=1e-4, atol=1e-6):
            raise ArithmeticError(f"wrong results from {program}")

    serves = program and choice.cuda_problem(device) is None and trust.passes(device, program, check)
    return compiled if serves else plain


def _normal_balls(radius: Tensor, squares: Tensor, d: int) -> Tensor:
    radii, centres = (each.double().contiguous() for each in (radius, squares))
    logs, count = torch.empty_like(radii), radii.numel()
    arguments = radii, centres, logs, count, len(centres), d
    driver.launcher(radii.device).launch(_BALLS, "normal_balls", -(-count // WARP), *arguments)
    return logs.to(radius.dtype)


def _close_pair_maps(gaps: Tensor, rounds: int) -> Tensor:
    batch, d, pairs = gaps.shape
    maps, room = gaps.new_empty(batch, d, d), 16 * d * d + 4 * JUDGED_PAIRS
    arguments = gaps.contiguous(), maps, pairs, rounds, close_rank(pairs)
    driver.launcher(gaps.device).launch(_CLOSE_PAIRS[d], "close_pairs", batch, *arguments, shared=room)
    return maps
