"""Random variations on the development cases of ``benchmarks/lifelike``, made of the same parts."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from ..lifelike import maps, tasks
from ..lifelike.case import Case, Task
from ..lifelike.laws import floored, flow
from ..lifelike.mixture import Mixture
from ..lifelike.sources import fitted, shuffled, student, white
from ..lifelike.tables import cancer, digit_pixels, digits, wine

Recipe = Callable[[Generator, int], Task]


def _any(rng: Generator, options: Sequence[Any]) -> Any:
    return options[rng.integers(len(options))]


def _mixture(rng: Generator, columns: int) -> Mixture:
    table = _any(rng, [digits, digit_pixels] + [cancer] * (columns <= 30) + [wine] * (columns <= 13))
    most = {wine: 4, cancer: 6}.get(table, 14)
    law = shuffled(fitted(table, columns, int(rng.integers(1, most)), _any(rng, [0.01, 0.05])))
    return student(law, rng.uniform(3, 8)) if rng.random() < 0.2 else law


def _forms(rng: Generator, columns: int) -> list[maps.Form]:
    bends = [
        maps.bowed(rng.uniform(0.1, 0.5)),
        maps.waved(rng.uniform(0.2, 0.8)),
        maps.stepped(rng.uniform(0.3, 1)),
    ]
    margins = [
        maps.skewed(rng.uniform(0.2, 0.6)),
        maps.long_tailed(rng.uniform(0.3, 0.7)),
        maps.saturated(0.6),
    ]
    count = _any(rng, [0, 1, 1, 2]) * (columns > 1)
    return [_any(rng, bends) for _ in range(count)] + [_any(rng, margins)] * (rng.random() < 0.5)


def density(rng: Generator, columns: int) -> Task:
    laws = (
        *[lambda: _mixture(rng, columns)] * 4,
        lambda: white(columns),
        lambda: floored(_mixture(rng, columns), int(rng.integers(2, 6)), 0.2),
        lambda: flow(
            digits if columns > 16 else cancer, columns, int(rng.integers(1, 5)), int(rng.integers(1, 4))
        ),
    )
    return tasks.entropy(_any(rng, laws)(), *_forms(rng, columns))


def dependence(rng: Generator, columns: int) -> Task:
    kind = rng.random()
    if kind < 0.1:
        return tasks.total_correlation(_mixture(rng, columns), maps.skewed(0.3))
    first = _any(rng, [1, columns // 3, columns // 2, columns // 2])
    second = (columns - first) // (2 if kind < 0.3 else 1)
    sides = (_forms(rng, width) for width in (first, second, columns - first - second))
    return tasks.split(_mixture(rng, columns), (first, second), *sides)


def variations(recipe: Recipe, count: int, columns: Sequence[int]) -> Iterator[tuple[str, Case]]:
    """Named cases. A greater ``count`` begins with the same ones."""
    for number in range(count):
        rng = np.random.default_rng([number, *recipe.__name__.encode()])
        width, rows = _any(rng, columns), _any(rng, [600, 2000, 5000, 5000, 5000])
        yield f"{recipe.__name__} {number}", Case(width, partial(recipe, rng, width), rows)
