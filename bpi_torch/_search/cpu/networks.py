"""Sorting networks: fixed pairs of places to put in order, which SIMD lanes do for many lists at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from .simd import Memory, Value

Pairs = list[tuple[int, int]]
"""A network finishes one part of its places before the next, so that its work fits the registers."""


def merging(places: Sequence[int]) -> Pairs:
    """Batcher's odd-even merge of two sorted halves."""
    if len(places) == 2:
        return [(places[0], places[1])]
    return [*merging(places[::2]), *merging(places[1::2]), *zip(places[1:-1:2], places[2::2], strict=True)]


def sorting(places: Sequence[int]) -> Pairs:
    """A merge sort. As in all these networks, the number of places is a power of two."""
    half = len(places) // 2
    return [*sorting(places[:half]), *sorting(places[half:]), *merging(places)] if half else []


def bitonic(places: Sequence[int]) -> Pairs:
    """The sort of values that rise and then fall."""
    if len(places) == 1:
        return []
    return [*bitonic(places[::2]), *bitonic(places[1::2]), *zip(places[::2], places[1::2], strict=True)]


def exchange(keys: Sequence[Memory], pairs: Pairs, read: Callable[[int], Value] | None = None) -> None:
    """Emit a network on vectors in memory. Each is loaded, or ``read``, once and stored once."""
    last, held = {place: step for step, pair in enumerate(pairs) for place in pair}, dict[int, Value]()
    for step, pair in enumerate(pairs):
        a, b = (held[i] if i in held else read(i) if read else keys[i][0] for i in pair)
        for i, key in zip(pair, (a.min(b), a.max(b)), strict=True):
            held[i] = key
            if last[i] == step:
                keys[i][0] = key


def ordered(keys: Sequence[Value]) -> list[Value]:
    """Emit the sort of a few vectors in registers."""
    held = list(keys)
    for i, j in sorting(range(len(held))):
        held[i], held[j] = held[i].min(held[j]), held[i].max(held[j])
    return held
