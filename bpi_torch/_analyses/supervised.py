"""A table with a target, as selection and importance take it."""

from __future__ import annotations

from typing import Any

import torch

from .._encoding.arguments import target_of
from .._errors import InputError
from .._options import Run
from .._samples.labels import is_labels
from .._samples.table import Table
from .._samples.variable import listed
from .condition import Target
from .dataset import Dataset


def read_supervised(
    x: Any, y: Any, discrete: Any, discrete_target: bool | None, method: Any, run: Run
) -> tuple[Dataset, Target]:
    """The columns of ``x`` with ``y`` among the ``more`` variables, and ``y`` as the test takes it."""
    data = Dataset.read(x, discrete, target_of(y, discrete_target), method, run).affordable()
    target, name = data.more["y"], next(iter(data.sample.kinds["y"]), None)
    name = getattr(y, "name", name)
    words = f"The target {name!r}" if isinstance(name, str) else "The target y"
    if target.columns > 1:
        raise InputError(f"y has {target.columns} columns. Pass one target at a time.")
    line = _line(target)
    if bool((line == line[0]).all()):
        raise InputError(
            f"{words} has only one value, so no column can tell of it. Pass a target that varies."
        )
    if not target.width and len(line.unique()) > len(line) / 2:
        raise InputError(
            f"{words} has {len(line.unique()):,} classes in {len(line):,} rows. Pass measurements as "
            "numbers, or merge classes."
        )
    if leaks := [repr(data.names[at]) for at in _copies(data.columns, line)]:
        raise InputError(
            f"{words} is repeated exactly by {'the columns' if leaks[1:] else 'column'} {listed(leaks)} of "
            "x, which would hide all others. Leave out what leaks it."
        )
    return data, Target.of(target, ordered=discrete_target is None and not is_labels(y))


def _line(column: Table) -> torch.Tensor:
    return (column.as_recorded if column.width else column.labels)[0, :, 0].double()


def _copies(columns: list[Table], target: torch.Tensor) -> list[int]:
    """The places of the columns that are the ``target`` on another scale, or its classes by other names."""
    target, order = target.sort()
    steps, lines = target.diff() != 0, torch.stack([_line(each) for each in columns])[:, order]
    changes, values = lines.diff(), int(steps.sum()) + 1
    monotone = (changes >= 0).all(1) | (changes <= 0).all(1)
    alike = ((changes != 0) == steps).all(1) & (monotone | (2 * values <= len(target)))
    return [at for at in alike.nonzero()[:, 0].tolist() if len(lines[at].unique()) == values]
