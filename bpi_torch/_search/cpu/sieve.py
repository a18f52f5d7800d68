"""A filter on bytes, which x86 multiplies twice as fast again as 16-bit integers.

Coordinates are clipped to ``LARGEST`` steps from the centre, which moves no two points apart, and rounded to
whole steps, which moves none by more than a known distance. Half the squared distance of two such points is
summed modulo 2**16. That can only make a pair look nearer, so no pair within a bound is lost.

A side keeps two columns in each 16-bit word, and one last word for a point's own share of that sum. In
``lanes`` ``(B, blocks, words, BLOCK)`` the bytes are raised by ``LARGEST``: one factor must be unsigned.
In ``panels`` they are signed, and each word comes twice, to be broadcast.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .emit import fold
from .simd import SHORT, VECTOR_BYTES, Memory, Value

LARGEST = 90  # the sum of two products must fit 16 bits
BLOCK = VECTOR_BYTES  # queries in two vectors of words

_ROWS = 6  # with two vectors, they fill 16 registers
_SIGN = 2**15  # added to both sides, it makes a signed comparison unsigned
_SAMPLE = 256  # rows
_DEVIATIONS = 2.5  # of the widest column are not clipped
_NORM = 180  # a usual point's, in steps: the usual sum is then half of 2**16


def grid(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres ``(B, d)`` and steps ``(B,)`` at which few coordinates are clipped and few sums wrap."""
    sample = np.sort(points[:, :: -(-points.shape[1] // _SAMPLE)], axis=1).astype(np.float64)
    low, high = sample[:, sample.shape[1] // 20], sample[:, -1 - sample.shape[1] // 20]
    deviations = (high - low) / 3.3  # if the columns were normal
    steps = np.maximum(_DEVIATIONS * deviations.max(1) / LARGEST, np.hypot.reduce(deviations, 1) / _NORM)
    return (low + (high - low) / 2).astype(points.dtype), steps


def to_bytes(floats: Memory, step: Value, words: Value, panel: Memory, lanes: Memory, first: Value) -> Value:
    """Round a panel of floats from point ``first`` on. Returns the farthest that one moved, in steps."""
    width = floats.lanes
    zero, inverse = floats.by(8).full(0), step.like(1).over(step)

    def run(number: Value, state: list[Value]) -> list[Value]:
        at = first + number * 8
        column = lanes + (at.over(BLOCK) * words * BLOCK + (at & BLOCK - 1))

        def store(j: Value, unsigned: Value, signed: Value) -> None:
            (column + j * BLOCK)[0] = unsigned.cast(SHORT)
            (panel + (j * width + number * 8))[0] = zero.from_bits((signed & 0xFFFF) * 0x10001)

        def pair(j: Value, sums: list[Value]) -> list[Value]:
            (lost, norm, total), both = sums, []
            for place in (j * 2, j * 2 + 1):
                x = (floats.by(8) + place * width)[number] * inverse
                x = x.max(zero - LARGEST).min(zero + LARGEST)
                both.append(whole := zero.bits().converted(x.rounded()))
                lost = lost.plus_product(x - x.rounded(), x - x.rounded())
                norm, total = norm + whole * whole, total + whole
            store(j, both[0] + LARGEST | both[1] + LARGEST << 8, both[0] & 0xFF | both[1] << 8)
            return [lost, norm, total]

        lost, norm, total = fold(words - 1, [zero, zero.bits(), zero.bits()], pair)
        half = norm + 1 >> 1
        store(words - 1, half + _SIGN, half + total * LARGEST)
        return [state[0].max(lost)]

    return fold(first.like(width // 8), [zero], run)[0].reduce(Value.max).sqrt()


def limit(bounds: Value, step: Value, blur: Value) -> Value:
    """The greatest sum of a pair within ``bounds``, if rounding adds at most ``blur`` steps to it."""
    reach = bounds.max(bounds.like(0)).sqrt() * step.like(1).over(step) + blur
    half = (reach * reach * 0.501 + 2).min(bounds.like(2**16 - 1))
    return bounds.bits().converted(half) - _SIGN


def sift(
    block: Memory,
    panels: Memory,
    rows: Value,
    words: Value,
    limits: Value,
    row_limits: Memory,
    note: Callable[[Value, Value, Value], Value],
) -> Value:
    """Emit ``count = note(count, row, bits)`` for some rows of ``panels``, and return the count.

    The bits are the queries of ``block`` whose sums with the row exceed neither's limit.
    """
    block, width = block.by(BLOCK // 2), panels.lanes
    halves = [limits.pick(range(start, start + BLOCK // 2)) for start in (0, BLOCK // 2)]

    def broadcast(word: Value) -> Value:
        return limits.pick(range(BLOCK // 2)).from_bits(word.splat(BLOCK // 4))

    def part(number: Value, state: list[Value]) -> list[Value]:
        row = number * _ROWS
        points = panels + (row.over(width) * (words - 1) * width + row)

        def combined(j: Value, how: Callable[[Value, Value], Value]) -> list[Value]:
            vectors = [block[j * 2 + v] for v in range(2)]
            scalars = [broadcast((points + j * width).scalar(i)) for i in range(_ROWS)]
            return [how(vector, scalar) for scalar in scalars for vector in vectors]

        def step(j: Value, totals: list[Value]) -> list[Value]:
            return [a - b for a, b in zip(totals, combined(j, Value.byte_products), strict=True)]

        sums, [count] = fold(words - 1, combined(words - 1, Value.__add__), step), state
        for i in range(_ROWS):
            own = broadcast(row_limits.scalar(row + i))
            low, high = (half.max(own) < total for half, total in zip(halves, sums[2 * i :], strict=False))
            count = note(count, row + i, low.pick(range(BLOCK), high).mask() ^ rows.like(2**BLOCK - 1))
        return [count]

    return fold(rows.over(_ROWS), [rows.like(0)], part)[0]
