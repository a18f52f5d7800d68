"""The rounded copies of points that the brute-force filter scores, and bounds on their rounding.

On each :class:`Side` of a search, ``panels`` ``(B, P, d, PANEL)`` holds the
points centred, scaled and rounded to float32. For two of them, the *score* is

    offsets[i] + offsets[j] + (-2 times the dot product, or in the max norm the largest difference),

and their scaled reduced distance lies strictly between it and ``score + 2 * (slack[i] + slack[j])``.

A *short* side rounds each point further, to 16-bit multiples of its entry in ``steps``, and keeps two columns
in each word of its panels. x86 multiplies these twice as fast as floats.

A *sieved* side rounds them to bytes, as :mod:`.sieve` describes. The few pairs that pass it are scored by
their squared differences in the input, summed in any order.

An *exact* search leaves float32 points as they are and sums squared differences, so that the score is the
reduced distance itself. That takes up to twice the arithmetic, and spares measuring any pair again.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .emit import Real, copy_columns, fold, primitive
from .jit import helper, kernel
from .metric import ROUNDOFF, reduced
from .sieve import to_bytes
from .simd import VECTOR_BYTES, Memory, Value

VECTORS = 3
PANEL = VECTORS * VECTOR_BYTES // 4
MOST_SHORT_COLUMNS = 2**16

_UNDERFLOW = 2.0**-120
# In steps. Up to MOST_SHORT_COLUMNS, a rounded norm stays under the root of 2**31, so a dot product fits.
_NORM, _COORDINATE = 45_000, 32_760


class Side(NamedTuple):
    """The queries or the candidates of a batch."""

    points: Any  # (B, M, d): the input
    panels: Any
    offsets: Any  # (B, P * PANEL), as are the next two
    slack: Any
    steps: Any  # empty unless the side is short or sieved
    lanes: Any  # empty unless it is sieved


@helper
def short_error(d: int) -> float:
    """The usual distance from a point to its short copy, over its norm."""
    return math.sqrt(d / 12) / _NORM


@primitive
def _transpose(
    points: Memory, first: Value, last: Value, d: Value, centre: Memory, scale: Value, panel: Memory
) -> None:
    """Copy the rows from ``first`` on, repeating the ``last`` at the end."""
    scale, floats = scale.splat(8), panel.by(8).full(0)

    def placed(j: Value, x: Value) -> Value:
        return floats.converted((scale.converted(x) - scale.converted(centre.scalar(j).splat(8))) * scale)

    copy_columns(points, first, last, d, panel.by(PANEL), placed)


@primitive
def _norms(panel: Memory, d: Value, max_norm: Value, out: Memory, first: Value) -> None:
    panel = panel.by(PANEL)
    [(out.by(PANEL) + first)[0]] = reduced(d, max_norm, [panel.full(0)], lambda j: [panel[j]])


@primitive
def _shorten(
    floats: Memory, words: Value, panel: Memory, first: Value, norms: Memory, steps: Memory, lost: Memory
) -> None:
    """Round a panel. ``steps`` comes with the largest coordinates, and ``lost`` gets the squared errors."""
    floats, panel = floats.by(PANEL), panel.by(PANEL)
    norms, steps, lost = (array.by(PANEL) + first for array in (norms, steps, lost))
    zero = floats.full(0)
    steps[0] = step = norms[0].sqrt().over(_NORM).max(steps[0].over(_COORDINATE)).max(zero + _UNDERFLOW**0.5)
    inverse = zero.like(1).over(step)

    def pair(j: Value, state: list[Value]) -> list[Value]:
        [total], halves = state, []
        for column in (j * 2, j * 2 + 1):
            x = floats[column] * inverse
            halves.append(zero.bits().converted(whole := x.rounded()))
            total = total.plus_product(x - whole, x - whole)
        panel[j] = zero.from_bits(halves[0] & 0xFFFF | halves[1] * 2**16)
        return [total]

    [lost[0]] = fold(words, [zero], pair)


@primitive
def _sieve(floats: Memory, side: Side, problem: Value, panel: Value) -> Real:
    _, count, words, _ = side.panels.shape
    first, packed = problem * count * PANEL, side.panels + (problem * count + panel) * words * PANEL
    step, lanes = side.steps.scalar(first), side.lanes + first * words
    return to_bytes(floats.by(PANEL), step, words, packed, lanes, panel * PANEL)


@kernel
def pack(
    side: Side,
    centre: np.ndarray,
    scale: float,
    max_norm: bool,
    exact: bool,
    start: int,
    stop: int,
    spare: np.ndarray,
) -> float:
    """Fill the panels ``[start, stop)`` of the flattened batch. Padding scores infinity.

    A side of integers needs a ``spare`` panel of floats, with a column of zeros after the d others. A sieved
    one comes with its ``steps``, and the result is the farthest that rounding moved a point, in steps.
    """
    points, panels, offsets, slack, steps, lanes = side
    (_, size, d), sieved, blur = points.shape, lanes.size > 0, 0.0
    short = steps.size > 0 and not sieved
    # In units of roundoff times the two squared norms: 2d + 4 for the score's sum (8 if it is of integers),
    # 2d + 4 for the exact sum, d for the norms' own sums, 4 for rounding the points, and a margin. The max
    # norm has no sums.
    error = ROUNDOFF * (16 if max_norm else 3.25 * d + 40 if short else 5.25 * d + 32)
    # Squares underflow in the scores, and in the exact sums too, which are not scaled.
    floor = d * max(_UNDERFLOW, np.finfo(points.dtype).tiny * scale * (1.0 if max_norm else scale))
    usual = short_error(d)
    for position in range(start, stop):
        problem, panel = position // panels.shape[1], position % panels.shape[1]
        packed, first = panels[problem, panel], panel * PANEL
        floats = spare if steps.size else packed
        _transpose(points[problem], first, size - 1, d, centre[problem], scale, floats)
        _norms(floats, d, max_norm, offsets[problem], first)
        if sieved:
            blur = max(blur, _sieve(floats, side, problem, panel))
        elif short:
            _norms(floats, d, True, steps[problem], first)
            _shorten(floats, len(packed), packed, first, offsets[problem], steps[problem], slack[problem])
        for row in range(first, first + PANEL):
            norm = 0.0 if exact else offsets[problem, row]
            margin = 0.0 if exact else error * norm + floor
            if short:
                # An error e in one point moves its score with y by 2 |e| |y| <= |e|² / t + t |y|², for any
                # t. The 2% cover the product of both errors, and the rounding of these sums.
                lost = slack[problem, row] * np.float64(steps[problem, row]) ** 2
                margin += 1.02 * (lost / usual + usual * norm)
            slack[problem, row] = margin
            offsets[problem, row] = (
                np.inf if row >= size else -margin if max_norm or sieved else norm - margin
            )
    return blur
