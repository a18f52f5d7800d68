"""A study: the tasks that it consists of, their seeds, and the settings by which a folder knows it."""

from __future__ import annotations

import copy
import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._errors import InputError, check_integer
from .._samples.seeds import derive_seed
from ._data import Source, as_list
from ._measures import Entropy, Measure

Sizes = int | str | Sequence[int | str] | None

_SEEDS = 2**32  # the most that scikit-learn and NumPy's older generator take
_MOST_TASKS = 10**6


@dataclass(frozen=True)
class Task:
    """The configurations of one measure on one sample. ``number`` tells it from the others of its run.

    ``methods`` holds the places of the configurations to compute, or None for all.
    """

    number: int
    data: str
    size: int
    measure: int
    replicate: int
    seed: int
    methods: tuple[int, ...] | None = None


class Study:
    """Every measure on every replicate of every size of every data set.

    Args:
        data: Data sets by name. Each is rows ``(T,)`` or ``(T, d)`` in any form that the measures take, a
            density of :mod:`bpi_torch.densities`, or a function ``sampler(size, seed=seed)``.
        measures: One or more of this module's measures, such as :class:`Entropy`.
            By default the entropy by the default method.
        sizes: Numbers of rows, for all data sets or by name. A sampler draws that many, and fixed rows give
            a random subset. ``"all"``, the default, takes all of the fixed rows.
        replicates: How many samples to take of each size.
        seed: With the data set's name, the size and the replicate, it fixes each sample and its splits.
    """

    def __init__(
        self,
        data: Mapping[str, Any],
        measures: Measure | Iterable[Measure] | None = None,
        *,
        sizes: Sizes | Mapping[str, Sizes] = "all",
        replicates: int = 1,
        seed: int = 0,
    ) -> None:
        if not isinstance(data, Mapping) or not data:
            raise InputError("data must map names to data sets, as in {'normal': bpi.densities.Normal(3)}.")
        self._replicates, self._seed = check_integer("replicates", replicates), check_integer("seed", seed, 0)
        self._measures: list[Measure] = [Entropy()] if measures is None else as_list(measures)
        if not self._measures or not all(isinstance(each, Measure) for each in self._measures):
            raise InputError(
                f"measures={measures!r:.80} is not usable. Pass one or more of cluster.Entropy(methods), "
                "cluster.MutualInformation(methods, x=..., y=...) and cluster.IntrinsicDimension(methods)."
            )
        by_name = sizes if isinstance(sizes, Mapping) else dict.fromkeys(data, sizes)
        for argument, names in [("sizes", by_name), *(("truth", each._truth) for each in self._measures)]:
            for name in (name for name in names if name not in data):
                raise InputError(f"{argument} names {name!r}, but the data sets are {list(data)}.")
        self._sources = {name: Source(name, each, by_name.get(name)) for name, each in data.items()}
        self._measures = [each._bound(list(self._sources.values())) for each in self._measures]
        self._check()

    def __len__(self) -> int:
        """The number of tasks."""
        samples = sum(len(source.sizes) for source in self._sources.values())
        return samples * len(self._measures) * self._replicates

    def __repr__(self) -> str:
        cells = sum(len(measure._cells()) for measure in self._measures)
        rows = len(self) // len(self._measures) * cells
        return f"Study of {', '.join(self._sources)}: {rows:,} estimates in {len(self):,} tasks"

    def _only(self, name: str) -> Study:
        """This study without its other data sets."""
        part = copy.copy(self)
        part._sources = {name: self._sources[name]}
        return part

    def _check(self) -> None:
        if len(self) > _MOST_TASKS:
            raise InputError(
                f"The study has {len(self):,} tasks, and each is a file. Split it into studies of at most "
                f"{_MOST_TASKS:,}, with different seeds."
            )
        for source, measure in itertools.product(self._sources.values(), self._measures):
            try:
                measure._arguments(source.head)
            except InputError as error:
                raise InputError(f"data[{source.name!r}], {measure._names[0]}: {error}") from None
        labels = Counter(
            (measure._names[name], configuration(measure._methods[method]))
            for measure in self._measures
            for name, method in measure._cells()
        )
        (name, method), count = labels.most_common(1)[0]
        if count > 1:
            raise InputError(
                f"The {name} by {method} is asked for {count} times, and the table could not tell them "
                "apart. Remove the repeats, give functions different names, or make separate studies."
            )


def configuration(method: Any) -> str:
    """The table's label for a method."""
    return "default" if method is None else repr(method)


def tasks_of(study: Study) -> list[Task]:
    """All tasks. Replicates are adjacent, so that dealing them out gives shards of equal work."""
    tasks: list[Task] = []
    for name, source in study._sources.items():
        for size, measure in itertools.product(source.sizes, range(len(study._measures))):
            # Counting on from a hashed start, no two replicates can meet on one seed.
            start = derive_seed(study._seed, "study", name, size)
            for replicate in range(study._replicates):
                tasks.append(Task(len(tasks), name, size, measure, replicate, (start + replicate) % _SEEDS))
    return tasks


def settings_of(study: Study, *, stored: bool = True) -> dict[str, Any]:
    """All that decides the study's table, in JSON's types. Only ``stored`` ones need a digest of the data."""
    sources = list(study._sources.values())
    return {
        "seed": study._seed,
        "replicates": study._replicates,
        "data": [each.settings() if stored else {"name": each.name, "sizes": each.sizes} for each in sources],
        "measures": [measure._settings(sources) for measure in study._measures],
    }
