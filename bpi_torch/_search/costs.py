"""The costs of the CPU back ends, which decide between them.

Costs are for one problem, in nanoseconds of one AVX2 core, and only their ratios matter. They are
fitted by ``python -m benchmarks.search_costs``. Nothing is timed here, so the same data always get the same
back end. The compiled back ends are imported late, since small searches do without numba.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from . import subsample
from .protocol import Norm

# Each weighs the terms that the function of its name returns.
BUILD = (9.6e4, 0.88, 0.18, 0.22)
WALK = (49.0, 0.093, 0.048, 0.011, 4.0, 0.4, 0.01, 1.2)
FUSED = (1.9e5, 2.1, 0.18, 0.023, 0.015, 0.024, 440.0, 14.0, 0.24, 0.015, 21.0)

SMALL_SECONDS = 0.75  # a search that takes no longer without kernels never waits for a compiler

_CACHE_BYTES = 2**25  # a tree of this size is read from main memory
_CLOSE = 1.15  # a probe that cannot gain more than this is not worth its own cost
_HOPELESS = 0.72  # few data let a tree read its least, so that case has to promise more
_CLUMPS = 1.3  # brute force takes about this much longer on clumps, whose scores are hard to tell apart
_MOST_SIEVED_COLUMNS = 128  # beyond, the sieve seldom pays
_MOST_THINNING = 8
_LEAST_PROBE_ROWS = 256


def _words(reference: Tensor) -> float:
    """The 4-byte words of one point."""
    return reference.shape[2] * reference.element_size() / 4


def build(reference: Tensor) -> tuple[float, ...]:
    batch, size, d = reference.shape
    moves = size * math.log2(size / 16 + 1)
    return 1 / batch, moves, moves * _words(reference), moves * d


def walk(reference: Tensor, k: int, read: float) -> tuple[float, ...]:
    """For one query that reads ``read`` points and box edges."""
    from .cpu import tree_few

    size, words = reference.shape[1], _words(reference)
    alone, far = not tree_few.pays(k, read), min(1, 4 * size * words / _CACHE_BYTES)
    return (
        1,
        read,
        read * words,
        read * words * far,
        k,
        read * alone,
        read * words * alone,
        k * k * (not alone),
    )


def fused(
    reference: Tensor, queries: int, k: int, norm: Norm, own: bool, clumps: bool = False
) -> tuple[float, ...]:
    from .backends.fused import may_be_short, may_be_sieved, scores_exactly

    batch, size, d = reference.shape
    pairs = size * queries / (2 if own else 1)  # a self-search scores each pair once
    exact = scores_exactly(reference, k, norm)
    sieved = (
        not (exact or clumps)
        and d <= _MOST_SIEVED_COLUMNS
        and may_be_sieved(reference, queries, k, norm, own)
    )
    short = not (exact or sieved) and may_be_short(d, norm)
    products = pairs * d * (2 if norm == "max" else 1)
    listed = queries * k * math.log(1.3 * size / k)
    measured = queries * k * _words(reference) * (not exact)
    return (
        1 / batch,
        d * (size + queries),
        pairs * (not sieved),
        products * (not (exact or short or sieved)),
        products * short,
        products * exact,
        queries,
        listed,
        measured,
        products * sieved,
        listed * sieved,
    )


def _total(weights: Sequence[float], terms: Sequence[float]) -> float:
    return sum(weight * term for weight, term in zip(weights, terms, strict=True))


def clumped(reference: Tensor) -> bool:
    """Whether points of many columns lie in clumps."""
    points = reference.detach()[:1].numpy()
    return points.shape[2] >= 12 and subsample.closeness(points, subsample.centre(points)) < 0.05


def expected_seconds(reference: Tensor, queries: int, k: int, norm: Norm, own: bool) -> float:
    """Of one thread for the whole batch, from the shape and dtype alone: the data fill their columns."""
    from .cpu.tree_measure import most_read

    batch, size, d = reference.shape
    walking = queries * _total(WALK, walk(reference, k, most_read(size, d, k)))
    brute = _total(FUSED, fused(reference, queries, k, norm, own))
    return 1e-9 * batch * min(_total(BUILD, build(reference)) + walking, brute)


def tree_wins(reference: Tensor, queries: int, k: int, norm: Norm, own: bool) -> bool:
    """Where the shape leaves a doubt, a small tree shows how well the data let it prune."""
    from .backends.tree import TreeIndex
    from .cpu.tree_measure import most_read

    _, size, d = reference.shape
    clumps = clumped(reference)
    brute = _total(FUSED, fused(reference, queries, k, norm, own, clumps))
    building = _total(BUILD, build(reference))

    def ratio(read: float) -> float:
        return (building + queries * _total(WALK, walk(reference, k, read))) / brute

    def read(step: int) -> float:
        sample = reference.detach()[:1, ::step].contiguous()
        return TreeIndex(sample, norm, 0).scanned(min(-(-k // step), sample.shape[1] - 1))

    # A query reads least if the data lie on a surface, and most if they fill all their columns.
    least, most = min(size, 192.0 + 2 * k), most_read(size, d, k)
    if ratio(most) > _CLOSE and ratio(least) < _CLUMPS and clumps:
        return ratio(read(1)) < _CLUMPS  # in a thinned sample, the leaves would straddle the clumps
    for step in (min(_MOST_THINNING, max(1, size // _LEAST_PROBE_ROWS)), 1):
        if ratio(most) < _CLOSE or ratio(least) > _HOPELESS:
            break
        found = read(step)
        # In the whole sample it reads no less than in a thinned one, and no larger a share. If it read all
        # of the thinned one, it is taken to read all.
        least, most = max(least, found * step if found * step >= size else found), min(most, found * step)
        if step == 1 or building > (_CLOSE - 1) * brute / 2:
            break
    return ratio(math.sqrt(least * most)) < 1


def plain_seconds(reference: Tensor, queries: int, k: int, norm: Norm) -> float:
    """About how long the whole batch takes in torch and NumPy."""
    batch, size, d = reference.shape
    if d == 1:
        return 1e-9 * batch * (100 * size + queries * (600 + 30 * min(k, 16) * k.bit_length()))
    measuring = 30 * d * (norm == "euclidean")
    return 1e-9 * batch * queries * (size * (10 + d) + k * (100 + measuring))


def choose_cpu(reference: Tensor, queries: int, k: int, norm: Norm, own: bool) -> str:
    """The back end for a search on the CPU."""
    if reference.shape[2] == 1:
        return "sorted"
    if plain_seconds(reference, queries, k, norm) <= SMALL_SECONDS:
        return "small"
    return choose_kernels(reference, queries, k, norm, own)


def choose_kernels(reference: Tensor, queries: int, k: int, norm: Norm, own: bool) -> str:
    """The compiled back end that is expected to be fastest for several columns."""
    return "tree" if tree_wins(reference, queries, k, norm, own) else "fused"
