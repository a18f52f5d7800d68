"""The columns that a job works on: reading them, choosing their rows, and measuring what they share."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._encoding.arguments import Argument
from .._encoding.variables import read_columns
from .._errors import InputError
from .._estimate import Estimate
from .._learners.folds import bounded_rows
from .._measures.information import chosen_method, shared_information
from .._measures.report import home_of, report
from .._methods.common.outcome import Outcome
from .._methods.common.subsamples import thinning
from .._methods.information.method import InformationMethod
from .._options import Run
from .._progress import Advance, progress_bar
from .._samples.rows import Rows
from .._samples.sample import Sample
from .._samples.table import Table, joined

LEAST_ROWS = 20

# Budgets of time and memory.
_FEWEST_KEPT, _MOST_KEPT, _MOST_VALUES = 2**12, 2**15, 2**22


@dataclass(frozen=True)
class Dataset:
    """Checked columns of one problem, and any ``more`` variables of the same rows.

    Attributes:
        names: Of the columns, as the user's table has them, or else their places.
        home: The device to which results return.
    """

    columns: list[Table]
    more: dict[str, Table]
    names: list[Any]
    sample: Sample
    run: Run
    method: InformationMethod
    home: torch.device

    @classmethod
    def read(
        cls, x: Any, discrete: Any, more: Mapping[str, Argument], method: Any, run: Run, name: str = "x"
    ) -> Dataset:
        chosen = chosen_method(method)
        columns, others, sample = read_columns(
            x, discrete, run, name, more, method=chosen, pairwise=False, searched=False
        )
        if sample.batch_shape:
            raise InputError(
                f"{name} is a batch of shape {sample.batch_shape}. Pass one table (T, d) at a time."
            )
        names = list(x.columns if hasattr(x, "iloc") else sample.columns or range(len(columns)))
        return cls(columns, others, names, sample, run, chosen, home_of(x))

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.columns[0].numbers.shape[1]

    def at(self, rows: Tensor) -> Dataset:
        """Some of the rows."""
        columns, more = (
            [each.at(rows) for each in self.columns],
            {k: v.at(rows) for k, v in self.more.items()},
        )
        return replace(self, columns=columns, more=more, run=self.run.at(rows))

    def affordable(self, sides: Tensor | None = None) -> Dataset:
        """A sample of the weighted law within the budget, of which two ``sides`` ``(n,)`` get half each."""
        data, run, device = self, self.run, self.columns[0].numbers.device
        rows = torch.arange(self.size, device=device)
        if run.rows.weights is not None:
            rows = thinning(joined(self.columns).numbers, run).draw(1, run.seed)[0].to(device)
        most = min(max(_MOST_VALUES // len(self.columns), _FEWEST_KEPT), _MOST_KEPT)
        parts = [rows] if sides is None else [rows[sides[rows] == side] for side in (0, 1)]
        rows = torch.cat([some_of(part, most // len(parts), run) for part in parts])
        if len(rows) < LEAST_ROWS:
            raise InputError(f"Only {len(rows)} rows can be used, and {LEAST_ROWS} are needed. Add rows.")
        if len(rows) < self.size:
            run.note(f"The result comes from {len(rows):,} of the {self.size:,} rows.")
            data = self.at(rows)
        return replace(data, run=replace(data.run, rows=Rows()))

    @contextmanager
    def at_work(self, label: str, total: int = 0, unit: str = "step") -> Iterator[Advance]:
        """Show progress, without a ``total`` as a count, and keep autocast from rounding the tests."""
        with (
            progress_bar(total, label, unit, self.run.search.progress) as advance,
            torch.autocast(self.columns[0].numbers.device.type, enabled=False),
        ):
            yield advance

    def information(self, x: Table, y: Table, given: Sequence[Table]) -> Outcome:
        """``I(x; y | given)`` by the method. Its warnings join the run's."""
        quiet = replace(self.run, search=replace(self.run.search, progress=False), notes=[])
        condition = joined(given) if given else x.nothing()
        return shared_information([x, y], condition, ["a column", "the target"], self.method, quiet)

    def estimate(self, measure: str, outcomes: Sequence[Outcome], *, single: bool = False) -> Estimate:
        """The estimate with an entry for each of the ``outcomes``, or of a ``single`` one."""
        none = self.columns[0].numbers.new_zeros(0, 7, dtype=torch.float64)
        value, variance, above, below, at_least, *ends = torch.cat([none, *map(_figures, outcomes)]).T
        outcome = Outcome(self.method, value, variance, above, low_bias_error=below)
        outcome = replace(outcome, at_least=at_least > 0, bounds=torch.stack(ends, 1))
        shape = () if single else (len(value),)
        found = report(measure, outcome, self.sample, self.run, home=self.home, shape=shape)
        return replace(found, sample_size=self.size)


def _figures(outcome: Outcome) -> Tensor:
    """``(1, 7)`` all that is kept of an outcome: its value, its errors, its flag and its bounds."""
    zero = torch.zeros_like(outcome.value)
    ends = (zero - math.inf, zero + math.inf) if outcome.bounds is None else outcome.bounds.T
    errors = outcome.variance, outcome.bias_or_zero, outcome.low_bias
    return torch.stack(
        [outcome.value, *errors, zero if outcome.at_least is None else outcome.at_least, *ends], 1
    )


def some_of(rows: Tensor, most: int, run: Run) -> Tensor:
    """At most ``most`` of the ``rows``: the last of a series, or else a random choice."""
    return rows[-most:] if run.window.lag else rows[bounded_rows(len(rows), run.seed, rows.device, most)]
