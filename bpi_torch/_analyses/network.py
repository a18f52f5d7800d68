"""Which series drives which, and at what delay: a search among all pasts for each target in turn."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch

from .._encoding.arguments import RawTable
from .._encoding.delays import warn_of_holes
from .._errors import InputError, check_integer, check_number
from .._options import Options, Run
from .._samples.rows import Rows
from .condition import Target
from .conditional_test import ConditionalTest
from .dataset import LEAST_ROWS, Dataset
from .features import blocks_of
from .findings import Amounts, Columns, largest_first, rate_words
from .stepwise import stepwise

if TYPE_CHECKING:
    from typing_extensions import Unpack

_OWN_PAST_RATE = 0.5  # a needless delay of the target costs little, and a missing one makes a false edge
_MOST_CANDIDATES = 2**13  # a budget of time and memory


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TransferNetwork(Amounts):
    """The result of :func:`transfer_network`, with one row for each edge.

    A row's ``value`` is the transfer entropy of its edge, given the target's past and its other sources.

    Attributes:
        edges: ``(source, target, lag)`` by the names of the series, or by their places if they have none.
        names: Those of all series.
    """

    edges: list[tuple[Any, Any, int]]
    names: list[Any]

    def _table(self, level: float) -> Columns:
        ends = {key: [edge[at] for edge in self.edges] for at, key in enumerate(("source", "target", "lag"))}
        return {**ends, **self._amounts(level)}

    def _answers(self) -> dict[str, Any]:
        return {"edges": list(map(list, self.edges))}

    def _shown(self, level: float) -> Columns:
        return largest_first(self._table(level))

    def _headline(self, level: float) -> list[str]:
        edges = f"{len(self.edges)} edge{'s' * (len(self.edges) != 1)}"
        return [
            f"{edges} among {len(self.names):,} series, at an error rate of {rate_words(self.error_rate)}"
        ]


@torch.no_grad()
def transfer_network(
    x: Any,
    *,
    max_lag: int = 1,
    error_rate: float = 0.05,
    discrete: bool | str | int | Collection[str | int] = False,
    method: Any = None,
    **options: Unpack[Options],
) -> TransferNetwork:
    """Find the delayed values of each series that tell of another beyond its own past and its other sources.

    A series' own past is never an edge, and links within one time step are not sought. See
    :func:`select_features` for the other arguments.

    Args:
        x: A frame or an array ``(T, d)`` with one column a series, and rows at equal steps of time.
        max_lag: The longest delay, of a source and of the target's own past.
        error_rate: The chance of any false edge in the whole network.
        options: See :class:`Options`. ``groups`` names each row's trial, and no delay crosses from one trial
            to another. ``window`` is 0, since what the past leaves of a series has no memory.
    """
    rate, lags = check_number("error_rate", error_rate, 0, 1), check_integer("max_lag", max_lag)
    run = Run.from_options({"learner": "additive", **options, "window": options.get("window") or 0})
    table, rows = RawTable.of(x, discrete), run.rows
    _check_size(table, lags)
    data = _delayed(Dataset.read(x, discrete, {}, method, run), x, rows, lags).affordable()
    count, pasts = len(data.names), range(len(data.columns))
    edges, outcomes, log_pvalues = [], [], []
    with data.at_work("network", count, "series") as advance:
        blocks = list(blocks_of(data.columns))
        for at, present in enumerate(data.more.values()):
            target = Target.of(present, ordered=not table.labels[at])
            test = ConditionalTest(data.columns, target, data.run, blocks)
            own = list(stepwise(test, pasts[at * lags : (at + 1) * lags], _OWN_PAST_RATE))
            found = stepwise(test, [each for each in pasts if each not in own], rate / count, given=own)
            for one in sorted(each for each in found if each // lags != at):
                given = [data.columns[each] for each in (*own, *found) if each != one]
                outcomes.append(data.information(data.columns[one], present, given))
                edges.append((data.names[one // lags], data.names[at], one % lags + 1))
                log_pvalues.append(found[one])
            advance(1)
    return TransferNetwork(
        edges=edges,
        names=data.names,
        error_rate=rate,
        _estimate=data.estimate("transfer entropy", outcomes),
        _pvalue=torch.tensor(log_pvalues, dtype=torch.float64, device=data.home).exp(),
    )


def _check_size(table: RawTable, lags: int) -> None:
    if table.width < 2:
        raise InputError("x has only one column. Pass a table (T, d) with one column for each series.")
    steps = len(table.columns[0][1]) if table.columns else table.data.shape[-2]
    if steps < (needed := lags + max(LEAST_ROWS, lags)):
        raise InputError(
            f"The series are too short for max_lag={lags}: they have {steps:,} rows, and {needed:,} are "
            "needed. Lower max_lag, or add rows."
        )
    if table.width * lags > _MOST_CANDIDATES:
        raise InputError(
            f"{table.width:,} series with max_lag={lags} make {table.width * lags:,} sources for each "
            f"target, and the limit is {_MOST_CANDIDATES:,}. Lower max_lag, or pass fewer series."
        )


def _delayed(data: Dataset, x: Any, rows: Rows, lags: int) -> Dataset:
    """Each series at each delay as the columns, and their present values as the ``more`` variables.

    ``rows`` are those of the input ``x``. A time is used only if none of its history was left out.
    """
    size, device, kept = data.sample.given_rows, data.sample.points.device, data.sample.kept
    places = torch.arange(data.size, device=device)
    if kept is not None:
        places = places.new_full((size,), -1).index_put((kept,), places)
    histories = rows.histories(lags, size, device)
    warn_of_holes({"x": x}, histories[:, 0], histories[:, 1], data.run)
    spans = places[histories]
    spans = spans[(spans >= 0).all(1)]
    if len(spans) < LEAST_ROWS:
        raise InputError(
            f"The series are too short for max_lag={lags}: only {len(spans)} rows have so many unbroken rows "
            f"before them, and {LEAST_ROWS} are needed. Lower max_lag, or add rows."
        )
    now, *before = spans.T
    return replace(
        data,
        columns=[series.at(times) for series in data.columns for times in before],
        more={str(at): series.at(now) for at, series in enumerate(data.columns)},
        run=data.run.at(now),
    )
