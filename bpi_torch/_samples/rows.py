"""The model of a row: its weight, its group, and whether it counts at all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._devices import constant, send
from .._errors import InputError
from .convert import as_tensor
from .frames import check_indexes
from .labels import encode
from .repeats import firsts
from .sample import Sample
from .window import Window

_GAP = 8  # lags from one group to the next, which no block of a variance or of a fold spans
_EQUAL = 1e-6  # weights that differ by less were equal before they were rounded


class Totals(NamedTuple):
    """All that the host needs to know of some weights."""

    sum: float
    effective: float
    """Kish's effective sample size."""
    positive: int
    least: float

    @classmethod
    def of(cls, weights: Tensor) -> Totals:
        figures = weights.sum(), weights @ weights, (weights > 0).sum().double(), weights.min()
        total, squares, positive, least = torch.stack(figures).tolist()
        return cls(total, total**2 / squares if squares else 0.0, int(positive), least)


@dataclass(frozen=True, eq=False)
class Rows:
    """What the user said of the rows. It is false if they all count alike and have no groups.

    Attributes:
        weights: ``(T,)`` float64. A row of weight 0 is left out, and so a missing weight or group becomes 0.
        groups: ``(T,)`` int64 codes in order of first appearance, so that the labels do not matter.
            Both lie where the user had them, until they join the data's device.
        given: The two options as the user passed them, with any index.
    """

    weights: Tensor | None = None
    groups: Tensor | None = None
    given: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, weights: Any, groups: Any, nan_policy: str) -> Rows:
        """The checked options."""
        given, options = {}, {"weights": weights, "groups": groups}
        if weights is not None:
            given["weights"] = _column(as_tensor(weights, "weights")[0], "weights", "number")
        if groups is not None:
            given["groups"] = _column(encode(groups, "groups")[0], "groups", "label")
        if len({len(values) for values in given.values()}) > 1:
            found = " and ".join(f"{len(values)} {name}" for name, values in given.items())
            raise InputError(f"There are {found}. Pass one of each for each row.")
        weights, groups = given.get("weights"), given.get("groups")
        for name, values in given.items():
            missing = ~values.isfinite()
            absent, negative = torch.stack([missing.sum(), (values < 0).sum()]).tolist()
            if absent and nan_policy == "raise":
                raise InputError(
                    f"{name} holds {absent} missing or infinite values, the first in row "
                    f"{int(missing.nonzero()[0])}. Pass nan_policy='omit' to drop such rows."
                )
            if absent:
                weights = torch.ones_like(values) if weights is None else weights.to(values.device)
                weights = weights.masked_fill(missing, 0)
            if negative and name == "weights" and weights is not None and (weights < 0).any():
                raise InputError(
                    f"weights holds {int((weights < 0).sum())} negative values, the first in row "
                    f"{int((weights < 0).nonzero()[0])}. Pass weights of at least 0; for log weights, "
                    "exp(w - max(w))."
                )
        return cls(weights, None if groups is None else _by_appearance(groups.nan_to_num(-1)), options)

    def __bool__(self) -> bool:
        return self.weights is not None or self.groups is not None

    @property
    def size(self) -> int:
        """The number of rows, or 0 if nothing was said of them."""
        return max(0 if values is None else len(values) for values in (self.weights, self.groups))

    @cached_property
    def totals(self) -> Totals:
        assert self.weights is not None
        return Totals.of(self.weights)

    def check_indexes(self, data: Mapping[str, Any]) -> None:
        """Refuse ``data`` whose indexes disagree with each other, or with those of the weights and groups."""
        check_indexes({**data, **self.given})

    def check_length(self, size: int) -> None:
        """Refuse options that do not belong to ``size`` rows."""
        for name, values in (("weights", self.weights), ("groups", self.groups)):
            if values is not None and len(values) != size:
                raise InputError(
                    f"{name} has {len(values)} entries, and the data have {size} rows. Pass one for each row."
                )

    def of_sample(self, sample: Sample) -> Rows:
        """The :meth:`settled` weights and groups of the rows that ``sample`` has kept."""
        self.check_length(sample.given_rows)
        if sample.kept is not None and sample.kept.ndim > 1:
            raise InputError(
                "The problems of this batch lose different repeated rows, so they cannot share weights or "
                "groups. Pass them one at a time."
            )
        rows = self.to(sample.points.device)
        return (rows if sample.kept is None else rows.at(sample.kept)).settled()

    def to(self, device: torch.device) -> Rows:
        """The same on ``device``."""
        weights, groups = (
            None if each is None else send(each, device) for each in (self.weights, self.groups)
        )
        return Rows(weights, groups)

    def at(self, rows: Tensor) -> Rows:
        """The same for some of the ``rows``, on their device."""
        own = self.to(rows.device)
        return Rows(
            None if own.weights is None else own.weights[rows],
            None if own.groups is None else _by_appearance(own.groups[rows]),
        )

    def settled(self) -> Rows:
        """The same with a largest weight of 1, or without weights if they are all equal."""
        if self.weights is None:
            return self
        weights = self.weights / self.weights.max()
        rows = Rows(weights.masked_fill_(weights > 1 - _EQUAL, 1), self.groups)
        if rows.totals.positive < 2:
            raise InputError("Fewer than 2 rows have a positive weight. Check weights for underflow.")
        return Rows(None, self.groups) if rows.totals.least == 1 else rows

    def order(self, size: int, device: torch.device) -> Tensor:
        """The numbers of the rows, group after group, and in their own order within each."""
        if self.groups is None:
            return torch.arange(size, device=device)
        return send(self.groups, device).argsort(stable=True)

    def of_groups(self, values: Tensor) -> Tensor:
        """The sum of ``values`` ``(T,)`` in each group, followed by zeros."""
        assert self.groups is not None
        return torch.zeros_like(values).index_put_((self.groups,), values, accumulate=True)

    def window(self, lag: int | None, size: int, device: torch.device) -> Window:
        """Rows of a group that are at most ``lag`` apart depend on each other; with None, all of them do."""
        if lag is None:
            return Window(0, self.groups)
        if not lag or not self:
            return Window(lag)
        times = self.order(size, device).argsort()
        return Window(lag, times if self.groups is None else times + self.groups * _GAP * lag)

    def histories(self, delays: int | Sequence[int], size: int, device: torch.device) -> Tensor:
        """``(n, delays)``: for each row with enough before it in its group, the rows at these delays.

        A number stands for the delays from 0 up to it.
        """
        self.check_length(size)
        delays = range(delays + 1) if isinstance(delays, int) else delays
        order, length = self.order(size, device), max(delays)
        places = torch.arange(length, size, device=device)
        if self.groups is not None:
            groups = send(self.groups, device)[order]
            places = places[groups[places] == groups[places - length]]
        if len(places) < 2:
            raise InputError(
                f"A delay of {length} needs groups of more than {length} rows. Pass shorter delays."
            )
        return order[places[:, None] - constant(delays, places)]


def of_sides(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options ``weights`` and ``groups`` of each of two samples. One that is no pair is that of p."""
    of_p, of_q = {}, {}
    for name in ("weights", "groups"):
        given: Any = options.get(name)
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        of_p[name], of_q[name] = given if is_pair else (given, None)
    return of_p, of_q


def _column(values: Tensor, name: str, kind: str) -> Tensor:
    if values.requires_grad and torch.is_grad_enabled():
        raise InputError(f"{name} requires a gradient, and no measure has one in it. Pass {name}.detach().")
    if not values.ndim or values.numel() != len(values):
        raise InputError(
            f"{name} has shape {tuple(values.shape)}. Pass one {kind} for each row, as (T,). The "
            "problems of a batch share them."
        )
    return values.detach().double().flatten()


def _by_appearance(labels: Tensor) -> Tensor:
    [first] = firsts(labels[None])
    return (first == torch.arange(len(first), device=first.device)).cumsum(0)[first] - 1
