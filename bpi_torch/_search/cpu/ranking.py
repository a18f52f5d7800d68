"""The k least distances of each lane, kept sorted by networks of min and max instructions.

``best`` holds blocks of ``BLOCK`` vectors, ascending in every lane, and ``names`` the reference row of each
entry. Candidates wait in ``pending`` and ``pending_names`` (one for all lanes) until they fill a block.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .jit import helper
from .simd import Memory, Value, either, primitive

BLOCK = 8

# Batcher's odd-even merge sort of 8 values, and the network that sorts 8 values that rise and then fall.
_SORT = (
    *((0, 1), (2, 3), (0, 2), (1, 3), (1, 2), (4, 5), (6, 7), (4, 6), (5, 7), (5, 6)),
    *((0, 4), (2, 6), (2, 4), (1, 5), (3, 7), (3, 5), (1, 2), (3, 4), (5, 6)),
)
_BITONIC = tuple((i, i + step) for step in (4, 2, 1) for i in range(BLOCK) if not i & step)

Entry = list[Value]  # a distance, then its name if names are kept


def _ordered(a: Entry, b: Entry) -> tuple[Entry, Entry]:
    if len(a) == 1:
        return [a[0].min(b[0])], [a[0].max(b[0])]
    swap = b[0] < a[0]
    # Exchanging by exclusive or takes only the cheapest vector instructions.
    change = swap.where(a[1] ^ b[1], 0)
    return [a[0].min(b[0]), a[1] ^ change], [a[0].max(b[0]), b[1] ^ change]


def _apply(network: Iterable[tuple[int, int]], entries: Iterable[Entry]) -> list[Entry]:
    block = list(entries)
    for i, j in network:
        block[i], block[j] = _ordered(block[i], block[j])
    return block


def _load(arrays: list[Memory], block: Value, i: int) -> Entry:
    return [array[block * BLOCK + i] for array in arrays]


def _store(arrays: list[Memory], block: Value, entries: list[Entry]) -> None:
    for i, entry in enumerate(entries):
        for array, value in zip(arrays, entry, strict=True):
            array[block * BLOCK + i] = value


@primitive
def _admit(
    best: Memory,
    names: Memory,
    named: Value,
    block: Value,
    occupied: Value,
    pending: Memory,
    pending_names: Memory,
    first: Value,
) -> None:
    """Sort a block of candidates into ``block``. If that is ``occupied``, the lesser half of both stays."""

    def body(keep_names: bool) -> None:
        arrays = [best, names][: 1 + keep_names]
        new = [[pending[first + i], names.full(pending_names.scalar(first + i))] for i in range(BLOCK)]
        new = _apply(_SORT, (entry[: len(arrays)] for entry in new))

        def place(merge: bool) -> None:
            lesser = (_ordered(_load(arrays, block, i), new[-1 - i])[0] for i in range(BLOCK))
            _store(arrays, block, _apply(_BITONIC, lesser) if merge else new)

        either(occupied, place)

    either(named, body)


@primitive
def _merge(best: Memory, names: Memory, named: Value, block: Value) -> None:
    """Merge ``block`` with the one before it."""

    def body(keep_names: bool) -> None:
        arrays = [best, names][: 1 + keep_names]
        pairs = [
            _ordered(_load(arrays, block, i - BLOCK), _load(arrays, block, BLOCK - 1 - i))
            for i in range(BLOCK)
        ]
        _store(arrays, block, _apply(_BITONIC, (greater for _, greater in pairs)))
        _store(arrays, block - 1, _apply(_BITONIC, (lesser for lesser, _ in pairs)))

    either(named, body)


@primitive
def any_less(a: Memory, i: Value, b: Memory, j: Value) -> Value:
    """Whether vector i of ``a`` is less than vector j of ``b`` in some lane."""
    return (a[i] < b[j]).any()


@primitive
def set_infinite(vectors: Memory, i: Value) -> None:
    vectors[i] = vectors.full(np.inf)


@helper
def absorb(
    best: np.ndarray,
    names: np.ndarray,
    named: bool,
    filled: int,
    blocks: int,
    pending: np.ndarray,
    pending_names: np.ndarray,
    first: int,
) -> int:
    """Take in the block of candidates from ``first`` on. Returns how many ``blocks`` are now filled."""
    block = min(filled, blocks - 1)
    _admit(best, names, named, block, filled == blocks, pending, pending_names, first)
    # The search meets near points first, so most newcomers settle near the end.
    while block and any_less(best, block * BLOCK, best, block * BLOCK - 1):
        _merge(best, names, named, block)
        block -= 1
    return min(filled + 1, blocks)
