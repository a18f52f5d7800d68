"""The options that every measure takes, and the state of one call."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypedDict

import torch
from torch import Tensor

from ._errors import (
    BPIWarning,
    DependenceWarning,
    InputError,
    ReliabilityWarning,
    check_choice,
    check_integer,
)
from ._learner_option import checked_learner
from ._samples.circles import with_periods
from ._samples.cleaning import Cleaning
from ._samples.order import correlation_length, is_sorted, middle_rows
from ._samples.overview import Overview
from ._samples.periods import Period
from ._samples.rows import Rows, Totals
from ._samples.sample import Sample
from ._samples.window import INDEPENDENT, Window
from ._search.searcher import Search, parse_devices

NATS_PER_UNIT = {"nats": 1.0, "bits": math.log(2)}
_FEW_GROUPS = 8


class Options(TypedDict, total=False):
    """Keyword options of every measure.

    Attributes:
        seed: Fixes splits and the spreading of rounded values. Default 0; no global generator is touched.
        unit: ``"nats"`` (default) or ``"bits"``, which a measure without a unit refuses.
        nan_policy: For NaN and infinity: ``"raise"`` (default), ``"omit"`` to drop their rows, or
            ``"category"`` to count "missing" as a value, which information and divergences can.
        resolution: The step to which values were rounded: ``"auto"`` (default), None, a number, or one for
            each column.
        ties: For repeated values that no rounding explains: ``"auto"`` (default), ``"drop"`` or ``"spread"``.
        window: For time series. Rows at most this far apart are not neighbours, and the standard error
            allows for their dependence. ``"auto"`` measures it, and 0 declares the rows independent.
            By default, or with None, rows are taken as independent, and a result with an interval warns if
            they do not look so. The conditional :func:`independence_test` uses ``"auto"`` in both cases, and
            :func:`transfer_entropy` does by default.
        weights: One weight for each row, of any positive scale. The measure is that of the weighted law.
        period: For angles: a number, one entry (or None) for each continuous column, or a dict by name.
        groups: One label for each row, such as its trial or subject. Rows of different groups are
            independent. Without a ``window``, all rows of a group count as dependent.
        learner: What the default entropy, information and divergences may learn of the sample: ``"auto"``
            (default), ``"none"`` or None for neighbours alone, ``"additive"``, ``"network"``, or a
            scikit-learn estimator. Other methods and measures learn nothing, and ignore it.
        device: Where to compute; by default where the data are. Several devices share the queries. Results
            return to the device of the data.
        backend: The search back end, ``"auto"`` by default. It never changes the answer.
        memory: A budget for tiles and indexes, in bytes or as in ``"2GiB"``.
        progress: True, False, or None (default) for a bar on long work in a terminal.
    """

    seed: int
    unit: Literal["nats", "bits"]
    nan_policy: Literal["raise", "omit", "category"]
    resolution: str | float | Sequence[str | float | None] | None
    ties: Literal["auto", "drop", "spread"]
    window: int | Literal["auto"] | None
    weights: Any
    period: float | Sequence[float | None] | Mapping[str, float] | None
    groups: Any
    learner: Any
    device: str | torch.device | Sequence[str | torch.device] | None
    backend: str
    memory: int | str | None
    progress: bool | None


@dataclass
class Run:
    """One call of a measure: its checked options, and the notes and warnings gathered on the way."""

    cleaning: Cleaning
    search: Search
    unit: str = "nats"
    asked_window: int | str | None = None
    asked_period: Any = None
    rows: Rows = field(default_factory=Rows)
    """The weights and groups: of the input, and after :meth:`examine_rows` of the sample."""
    learner: Any = "auto"
    """``"auto"``, ``"none"``, ``"additive"``, ``"network"``, or the user's estimator."""
    window: Window = INDEPENDENT
    """The Theiler window in force, set by :meth:`examine_rows`."""
    q_window: Window = INDEPENDENT
    """That of the second sample of a divergence."""
    stride: int = 1
    """The rows of the input to one row of the samples, if a series was thinned."""
    notes: list[str] = field(default_factory=list)
    warnings: list[BPIWarning] = field(default_factory=list)

    @classmethod
    def from_options(cls, options: Mapping[str, Any], *, window: int | str | None = None) -> Run:
        """``window`` is the measure's own, for a call that gives neither a window nor groups."""
        unknown = sorted(set(options) - set(Options.__annotations__))
        if unknown:
            hint = " Parameters of the estimator go in method=, as in method=bpi.BPI(k=8)."
            raise TypeError(
                f"Unknown option {unknown[0]!r}. The options are {', '.join(Options.__annotations__)}."
                + hint * (unknown[0] in ("k", "m", "n"))
            )
        if options.get("window") is not None or options.get("groups") is not None:
            window = options.get("window")
        unit = options.get("unit", "nats")
        check_choice("unit", unit, NATS_PER_UNIT)
        check_choice("progress", options.get("progress"), (None, True, False))
        if window not in (None, "auto"):
            window = check_integer("window", window, 0)
        devices = parse_devices(options.get("device"))
        names = ("seed", "nan_policy", "resolution", "ties", "memory")
        given = {name: options[name] for name in names if name in options}
        grouped = options.get("groups") is not None and window != 0
        cleaning = Cleaning(
            **given, device=devices[0] if devices else None, series=bool(window), grouped=grouped
        )
        search = Search(options.get("backend", "auto"), cleaning.memory, devices, options.get("progress"))
        policy = "omit" if cleaning.nan_policy == "omit" else "raise"  # a weight or a group is no category
        rows = Rows.of(options.get("weights"), options.get("groups"), policy)
        learner = checked_learner(options.get("learner", "auto"))
        return cls(cleaning, search, unit, window, options.get("period"), rows, learner)

    @property
    def seed(self) -> int:
        return self.cleaning.seed

    @property
    def learns(self) -> bool:
        """Whether the defaults may learn anything of the sample."""
        return not (isinstance(self.learner, str) and self.learner == "none")

    def refuse(self, what: str, **remedies: str) -> None:
        """Raise if any of the named options was given, since it means nothing to ``what``."""
        given = {"weights": self.rows.weights, "groups": self.rows.groups, "period": self.asked_period}
        for name, remedy in remedies.items():
            if given[name] is not None:
                raise InputError(f"The option {name} does not apply to {what}. {remedy}")

    def at(self, rows: Tensor) -> Run:
        """The run of some of the ``rows`` ``(n,)``, with the same notes and warnings."""
        some = self.rows.at(rows).settled() if self.rows else self.rows
        return replace(self, rows=some, window=self.window.at(rows))

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, warning: BPIWarning) -> None:
        """Keep a warning. It is emitted when the result is made."""
        if str(warning) not in map(str, self.warnings):
            self.warnings.append(warning)

    def absorb(self, *samples: Sample) -> None:
        """Take over what the samples layer did and warned of."""
        for sample in samples:
            self.stride = sample.stride
            for text in sample.notes:
                self.note(text)
            for warning in sample.warnings:
                self.warn(warning)

    def expect_order(self, sample: Sample, *blocks: Tensor) -> None:
        """Announce what :meth:`examine_rows` will read."""
        if self.rows.groups is None and not isinstance(self.asked_window, int):
            sample.overview.expect(middle_rows, blocks or [sample.points])

    def examine_rows(self, sample: Sample, *blocks: Tensor) -> None:
        """Settle :attr:`rows` and :attr:`window` for a sample. ``blocks`` hold all its variables."""
        blocks = blocks or (sample.points,)
        size, device = blocks[0].shape[1], blocks[0].device
        if self.rows:
            self.rows = self.rows.of_sample(sample)
        if self.rows.weights is not None:
            self.note(f"The weights leave an effective sample size of {self.rows.totals.effective:,.0f}.")
        if self.rows.groups is None:
            self.window = self.rows.window(self._lag(blocks, sample.overview), size, device)
        elif self.asked_window is None:
            self.window = self.rows.window(None, size, device)
            self._count_groups(self.rows.groups, self.rows.weights)
        else:
            order = self.rows.order(size, device)
            lag = self._lag([block.detach()[:, order] for block in blocks], Overview())
            self.window = self.rows.window(lag, size, device)

    def periodic(self, period: Period) -> Run:
        """The run of points whose columns have this ``period``, with the same notes and warnings."""
        return self if period == self.search.period else replace(self, search=self.search.periodic(period))

    def with_periods(self, samples: Mapping[str, Sample]) -> dict[str, Sample]:
        """The named ``samples`` of the examined rows, with their periods and their circles cut open."""
        if self.asked_period is None:
            return dict(samples)
        return with_periods(samples, self.asked_period, self.rows.weights)

    def _lag(self, blocks: Sequence[Tensor], overview: Overview) -> int:
        """How far apart rows depend on each other. If no window was given, that is 0 or a warning."""
        if isinstance(self.asked_window, int):
            lag, size = -(-self.asked_window // self.stride), blocks[0].shape[1]
            if 8 * lag > size:
                raise InputError(
                    f"window={self.asked_window} is too long for {size * self.stride} rows. "
                    f"Pass at most {size // 8 * self.stride}, or add rows."
                )
            return lag
        lag = correlation_length(*blocks, overview=overview)
        if not lag or is_sorted(*blocks):
            return 0
        if self.asked_window == "auto":
            self.note(f"Rows up to {lag * self.stride} apart were treated as dependent.")
            return lag
        self.warn(
            DependenceWarning(
                f"Rows are correlated over about {lag} places, and the interval assumes independent "
                "rows. For a time series pass window='auto'; if the order means nothing, window=0."
            )
        )
        return 0

    def _count_groups(self, groups: Tensor, weights: Tensor | None) -> None:
        totals = self.rows.of_groups(torch.ones_like(groups).double() if weights is None else weights)
        _, worth, count, _ = Totals.of(totals)
        remedy = "If rows of a group depend only on those near in time, pass window='auto'."
        if count < 2:
            raise InputError(f"All rows are of one group, and the standard error comes from groups. {remedy}")
        self.note(f"The rows within each of the {count:,} groups were treated as dependent.")
        if worth < _FEW_GROUPS:
            self.warn(
                ReliabilityWarning(
                    f"The standard error rests on the equal of {worth:.1f} groups, and is rough. {remedy}"
                )
            )
