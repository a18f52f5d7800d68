"""Kernels of the brute-force search: keeping the candidates that score well, and finishing their queries."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import uintp

from .filter import MIRRORED, TALL, Rules, Tile, list_offers
from .jit import helper, inlined, kernel
from .pairs import measure
from .panels import Side
from .ranking import keep, least_of, lower_few
from .sorting import LANES, Lists, report, sort

_CACHE_VALUES = 2**16  # the queries that stay in a core's cache while the candidates stream past


class Shortlist(NamedTuple):
    """What some queries of some problems have found."""

    guesses: Any  # the first bounds, which may be too low
    bounds: Any  # on the k-th scaled reduced distance, if the guess is one
    sizes: Any
    scores: Any  # (..., room): of the candidates that scored under the bound
    names: Any
    few: Any  # (..., k rounded up to FEW): the least bounds on single candidates. Empty if k is large


@helper
def room_for(k: int) -> int:
    """How many candidates fill a query's list."""
    return 2 * k + 16


@inlined
def _drop_beaten(
    own_slack: float,
    slack: np.ndarray,
    least: int,
    most: int,
    bound: float,
    size: int,
    scores: np.ndarray,
    names: np.ndarray,
    uppers: np.ndarray,
) -> tuple[float, int]:
    """Lower the bound to one on ``least`` to ``most`` candidates, unless that is 0, and drop those beyond it.

    Returns the new bound and size.
    """
    if least:
        for i in range(size):
            margin = own_slack + slack[uintp(names[i])]
            uppers[i] = scores[i] + (margin + margin)
        bound = min(bound, least_of(uppers, size, least, most))
    kept = 0
    for i in range(size):
        value = scores[i]
        scores[uintp(kept)], names[uintp(kept)] = value, names[i]
        kept += value < bound
    return bound, kept


@helper
def _make_room(
    query: np.ndarray,
    own_slack: float,
    points: np.ndarray,
    slack: np.ndarray,
    rules: Rules,
    k: int,
    in_order: bool,
    bound: float,
    sizes: np.ndarray,
    scores: np.ndarray,
    lists: np.ndarray,
    waiting: np.ndarray,
    work: np.ndarray,
) -> tuple[float, int]:
    """Shorten a full list of inexact scores. If they cannot tell the candidates apart, distances do.

    ``query``, ``sizes`` and ``lists`` have one row.
    """
    found, names, room, unit = work[0], lists[0], np.int64(sizes[0]), rules.unit
    bound, size = _drop_beaten(
        own_slack, slack, 0 if in_order else k, k + k // 8 + 1, bound, room, scores, names, found
    )
    if 2 * size <= k + room:
        return bound, size
    sizes[0] = size
    measure(query, points, rules.max_norm, lists, sizes, waiting, work)
    last = least_of(found, size, k, k)
    size = keep(found, names, size, last, k, k)
    for i in range(size):
        scores[i] = found[i] * unit - (own_slack + slack[uintp(names[i])])
    # Nothing beats k duplicates, though the scores of further ones would pass a bound of zero.
    return (min(bound, last * unit) if last > 0 else -np.inf), size


@kernel
def sweep(
    asking: Side,
    offering: Side,
    shortlist: Shortlist,
    origin: tuple[int, int],
    rows: tuple[int, int],
    columns: tuple[int, int],
    rules: Rules,
    k: int,
    tile: Tile,
    budget: np.ndarray,
    waiting: np.ndarray,
    work: np.ndarray,
) -> None:
    """Offer the candidates in the range ``columns`` to the queries in ``rows``. Both start on a tile.

    The shortlist covers the problems and queries from ``origin`` on. It stays unfinished if more pairs pass
    the sieve than the ``budget`` allows.
    """
    (height, width), base, room = tile.scores.shape, origin[1], room_for(k)
    cached = max(1, _CACHE_VALUES // (asking.panels.shape[2] * TALL)) * TALL
    for item in range(len(shortlist.sizes)):
        problem = origin[0] + item
        query, query_slack = asking.points[problem], asking.slack[problem]
        points, slack = offering.points[problem], offering.slack[problem]
        bounds, sizes, few = shortlist.bounds[item], shortlist.sizes[item], shortlist.few[item]
        scores, names = shortlist.scores[item], shortlist.names[item]
        for start in range(rows[0], rows[1], cached):
            stop = min(start + cached, rows[1])
            for first in range(columns[0], columns[1], height):
                if budget[0] < 0:
                    return
                for at in range(start, min(stop, first + height) if rules.mirror else stop, width):
                    count = list_offers(
                        asking, offering, rules, problem, at, first, bounds, base, tile, budget
                    )
                    for offer in range(count):
                        code = tile.offers[offer]
                        lane, row = code & 0xFF, code >> 8 & 0xFF
                        swap = (at + lane ^ first + row) & -np.int64(code >= MIRRORED)
                        i, name = at + lane ^ swap, first + row ^ swap
                        slot, value = uintp(i - base), tile.scores[uintp(row), uintp(lane)]
                        size = sizes[slot]
                        scores[slot, uintp(size)], names[slot, uintp(size)] = value, name
                        sizes[slot] = size + (value < bounds[slot])
                        if few.size:
                            margin = query_slack[uintp(i)] + slack[uintp(name)]
                            lower_few(few, i - base, value + (margin + margin))
                            bounds[slot] = min(bounds[slot], few[slot, uintp(k - 1)])
                        if sizes[slot] < room:
                            continue
                        if rules.exact:
                            listed, most = scores[slot], k + k // 8
                            bounds[slot] = least_of(listed, room, k, most)
                            sizes[slot] = keep(listed, names[slot], room, bounds[slot], k, most)
                        else:
                            one = slice(i - base, i - base + 1)
                            bounds[slot], sizes[slot] = _make_room(
                                query[i : i + 1], query_slack[i], points, slack, rules, k, few.size > 0,
                                bounds[slot], sizes[one], scores[slot], names[one], waiting, work,
                            )  # fmt: skip


@helper
def _measure_all(
    query: np.ndarray,
    points: np.ndarray,
    hidden: int,
    max_norm: bool,
    k: int,
    sizes: np.ndarray,
    names: np.ndarray,
    waiting: np.ndarray,
    values: np.ndarray,
) -> int:
    """List the k nearest points of a query whose guess was too low. Its arrays have one row."""
    size = 0
    for name in range(len(points)):
        names[0, size] = name
        size += name != hidden
        if size == room_for(k) or name + 1 == len(points):
            sizes[0] = size
            measure(query, points, max_norm, names, sizes, waiting, values)
            size = keep(values[0], names[0], size, least_of(values[0], size, k, k), k, k)
    return size


@kernel
def finish(
    asking: Side,
    offering: Side,
    shortlist: Shortlist,
    origin: tuple[int, int],
    rows: tuple[int, int],
    rules: Rules,
    ranks: np.ndarray,
    lists: Lists,
    waiting: np.ndarray,
    distances: np.ndarray,
    indices: np.ndarray,
) -> None:
    """Measure and sort what is left on the shortlists of ``rows``, into consecutive rows of the results."""
    values, labels, _, lengths, targets = lists
    k, height, max_norm, exact = ranks[-1], rows[1] - rows[0], rules.max_norm, rules.exact
    for item in range(len(shortlist.sizes)):
        problem = origin[0] + item
        query, points, guesses = asking.points[problem], offering.points[problem], shortlist.guesses[item]
        bounds, sizes = shortlist.bounds[item], shortlist.sizes[item]
        scores, names = shortlist.scores[item], shortlist.names[item]
        for first in range(rows[0], rows[1], LANES):
            lanes = min(LANES, rows[1] - first)
            for lane in range(lanes):
                i = first + lane
                slot, size = uintp(i - origin[1]), np.int64(sizes[uintp(i - origin[1])])
                if exact:
                    for j in range(size):
                        values[lane, j] = scores[slot, j]
                elif size > k:
                    size = _drop_beaten(
                        asking.slack[problem, i], offering.slack[problem], 0 if shortlist.few.size else k,
                        k + k // 64, bounds[slot], size, scores[slot], names[slot], values[lane],
                    )[1]  # fmt: skip
                for j in range(size):
                    labels[lane, j] = names[slot, j]
                lengths[lane] = sizes[slot] = size
                targets[lane] = item * height + i - rows[0]
            counts = sizes[first - origin[1] :][:lanes]
            if not exact:
                measure(query[first:], points, max_norm, labels, counts, waiting, values)
            for lane in range(lanes):
                i, under = first + lane, 0
                guess = guesses[i - origin[1]]
                if guess == np.inf:
                    continue
                for j in range(lengths[lane]):
                    under += values[uintp(lane), uintp(j)] * rules.unit <= guess
                if under < k:
                    one = slice(lane, lane + 1)
                    lengths[lane] = _measure_all(
                        query[i : i + 1], points, i if rules.own else -1, max_norm, k,
                        counts[one], labels[one], waiting, values[one],
                    )  # fmt: skip
            sort(lists, lanes, k)
            report(lists, lanes, ranks, max_norm, distances, indices)
