"""The result of every measure."""

from __future__ import annotations

import html
import inspect
import math
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from ._errors import BPIWarning, InputError, check_choice, check_number
from ._printable import estimate_words
from ._result_table import shown, table_of

FORMAT_VERSION = 1
_SHOWN_PROBLEMS = 6
_INFORMATIONS = ("mutual information", "transfer entropy", "total correlation")
NEVER_NEGATIVE = ("intrinsic dimension", "local dimension")  # how the names of such measures start


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Uncertain:
    """Values with their two kinds of error.

    Attributes:
        value: The estimate, as a float64 tensor on the data's device.
        stderr: Its standard deviation from one sample to the next.
        bias_error: The probable size of the bias that remains. It is 0 for methods that make no allowance
            for bias, whose intervals are centred on the estimator's mean rather than on the truth.
            If the two sides differ, it is the larger.
        bias_sides: With a last axis of 2, the bias errors for a truth below and above the value. None if both
            are ``bias_error``.
        unit: ``"nats"``, ``"bits"``, or empty.
        backend: The search back ends that ran.
        sample_size: The number of rows used.
        columns: The names of the input's columns, if it had any.
        kinds: For each argument, how each column was read, by its name or else its number: ``"continuous"``,
            ``"rounded"``, ``"atoms"``, ``"periodic"`` or ``"discrete"``.
        notes: What was done to the data.
        warnings: Concerns about the result. They were also emitted.
    """

    value: Tensor
    stderr: Tensor
    bias_error: Tensor
    bias_sides: Tensor | None = None
    unit: str = ""
    backend: str = ""
    sample_size: int = 0
    columns: tuple[str, ...] | None = None
    kinds: Mapping[str, Mapping[str | int, str]] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[BPIWarning, ...] = ()

    @property
    def error(self) -> Tensor:
        """Both errors in one, ``hypot(stderr, bias_error)``, which scales the interval's longer side."""
        return torch.hypot(self.stderr, self.bias_error)

    def _biases(self) -> tuple[Tensor, ...]:
        """The bias errors below and above the value."""
        return (self.bias_error,) * 2 if self.bias_sides is None else self.bias_sides.unbind(-1)

    def _errors(self) -> tuple[Tensor, ...]:
        """``error`` below and above the value."""
        return tuple(map(self.stderr.hypot, self._biases()))

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The two ends of a normal confidence interval, ``value -/+ z * error`` with each side's error."""
        z, (below, above) = _quantile(level), self._errors()
        return self.value - z * below, self.value + z * above

    def pvalue(self, null: float | Tensor = 0.0, *, alternative: str = "two-sided") -> Tensor:
        """The p-value of a true value of ``null``, against ``"two-sided"``, ``"less"`` or ``"greater"``."""
        check_choice("alternative", alternative, ("two-sided", "less", "greater"))
        z = self._z(null) / math.sqrt(2)
        if alternative == "two-sided":
            return torch.erfc(z.abs())
        return torch.erfc(z if alternative == "greater" else -z) / 2

    def _z(self, null: float | Tensor) -> Tensor:
        """The quantile at which the interval reaches ``null``, positive if that lies below the value."""
        gap, (below, above) = self.value.detach() - null, self._errors()
        return torch.where(gap == 0, 0.0, gap / torch.where(gap > 0, below, above))

    def to_dict(self, *, level: float = 0.95) -> dict[str, Any]:
        """The result in plain types, ready for JSON. Per-point arrays and diagnostics are left out."""
        return {
            "format_version": FORMAT_VERSION,
            **self._figures(level),
            "level": level,
            "unit": self.unit,
            **self._particulars(level),
            "backend": self.backend,
            "sample_size": self.sample_size,
            "columns": plain(self.columns),
            "kinds": plain(self.kinds),
            "notes": list(self.notes),
            "warnings": [str(each) for each in self.warnings],
        }

    def _figures(self, level: float) -> dict[str, Any]:
        interval = torch.stack(self.interval(level), -1)
        sides = {} if self.bias_sides is None else self._members("bias_sides")
        return {**self._members("value", "stderr", "bias_error"), **sides, "interval": interval.tolist()}

    def _particulars(self, level: float) -> dict[str, Any]:
        """What a subclass adds to :meth:`to_dict`."""
        return {}

    def _members(self, *names: str) -> dict[str, Any]:
        return {name: plain(getattr(self, name)) for name in names}

    def _remarks(self) -> list[str]:
        return [f"  note: {text}" for text in self.notes] + [f"  warning: {text}" for text in self.warnings]

    def _repr_html_(self) -> str:
        return f"<pre style='white-space: pre-wrap'>{html.escape(repr(self))}</pre>"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Measured(Uncertain):
    """Values of one measure by one method.

    Attributes:
        measure: What was estimated.
        method: The method, with the parameters that were chosen from the data filled in.
    """

    measure: str
    method: Any

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The two ends of ``value -/+ z * error`` with each side's error. A dimension's stops at 0."""
        low, high = super().interval(level)
        return low.clamp(min=0) if self.measure.startswith(NEVER_NEGATIVE) else low, high

    def _particulars(self, level: float) -> dict[str, Any]:
        return {"measure": self.measure, "method": repr(self.method)}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate(Measured):
    """An estimate with its uncertainty, and what ran. Tensors have the input's batch shape.

    It always has ``value``, ``stderr``, ``bias_error``, ``notes`` and ``warnings``. ``print(result)``
    shows them with the interval, and ``float(result)`` is the value of a single problem.

    Attributes:
        terms: ``(*batch, N)``: each evaluated row's share, with ``value`` as their mean. None where the
            method has none, above two million rows, and where learners saw only a part of the rows.
        rows: ``(N,)``: the input's row number of each term. None if the terms are all rows in order.
        boundary: ``(*batch, N)`` bool: which terms belong to boundary points. None without a boundary step.
        bounds: ``(*batch, 2)``: what the truth is known to lie between, up to sampling error, such as 0 and
            the entropy of a label. An unknown end is infinite, and None means that nothing is known.
        at_least: ``(*batch,)`` bool, or None for none: where the sample shows only a part of the
            information. The truth is then at least the interval's lower end, and its upper end is a guess.
        column_axes: How many of the last axes run over the ``columns``: 1 for scores, and 2 for a matrix.
        diagnostics: Figures particular to the method. The default methods give the estimate at each of
            the ranks ``k`` as ``curve`` ``(*batch, K)``, with its ``curve_stderr``. Matrices, models, the
            cross-entropy and labels alone have no curve.
    """

    terms: Tensor | None = None
    rows: Tensor | None = None
    boundary: Tensor | None = None
    bounds: Tensor | None = None
    at_least: Tensor | None = None
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    column_axes: int = 0

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The two ends of ``value -/+ z * error``. Beyond ``bounds``, only the sampling error counts."""
        low, high = super().interval(level)
        if self.bounds is None:
            return low, high
        least, most = self.bounds.unbind(-1)
        noise = _quantile(level) * self.stderr
        return low.maximum(least.minimum(self.value) - noise), high.minimum(most.maximum(self.value) + noise)

    def _z(self, null: float | Tensor) -> Tensor:
        z, value = super()._z(null), self.value.detach()
        if self.bounds is None:
            return z
        least, most = self.bounds.unbind(-1)
        beyond = (least.minimum(value) - null).clamp(min=0) + (most.maximum(value) - null).clamp(max=0)
        return torch.where(beyond.abs() > z.abs() * self.stderr, beyond / self.stderr, z)

    def strength(self, level: float = 0.95) -> tuple[Tensor, Tensor, Tensor]:
        """An information on a scale from 0 to 1, and the two ends of its interval.

        It is ``sqrt(1 - exp(-2 I))``, which is the correlation of a normal pair (Linfoot 1957). For a label
        it is divided by its value at the label's entropy, so that a label that is known for sure has 1.
        """
        if not self.measure.endswith(_INFORMATIONS):
            raise InputError(f"The {self.measure} is no shared information, and has no strength. Use .value.")
        factor = -2 * math.log(2) if self.unit == "bits" else -2
        most = 1 if self.bounds is None else -(factor * self.bounds[..., 1]).expm1()
        value, low, high = (
            (-(factor * each.detach()).expm1() / most).nan_to_num(0).clamp(0, 1).sqrt()
            for each in (self.value, *self.interval(level))
        )
        return value, low, high

    def to_frame(self, *, level: float = 0.95) -> Any:
        """A pandas table with one row for each value, named by its columns. A matrix lists each pair once.

        It has ``value``, ``low``, ``high``, ``stderr``, ``bias_error`` and ``at_least``, and the ``strength``
        of an information.
        """
        low, high = self.interval(level)
        figures = {"value": self.value, "low": low, "high": high}
        if self.measure.endswith(_INFORMATIONS):
            figures["strength"] = self.strength(level)[0]
        marks = self.value.isnan() if self.at_least is None else self.at_least
        figures |= {"stderr": self.stderr, "bias_error": self.bias_error, "at_least": marks}
        return table_of(figures, self.columns, self.column_axes)

    def _repr_html_(self) -> str:
        if not self.column_axes:
            return super()._repr_html_()
        title, *rest = map(html.escape, [self._title(), *self._footer()])
        return f"<p>{title}</p>{shown(self.to_frame(), html=True)}<p>{'<br>'.join(rest)}</p>"

    def _title(self) -> str:
        return f"{self.measure} in {self.unit}, shape {tuple(self.value.shape)}, with 95% intervals:"

    def _footer(self) -> list[str]:
        search = f", {self.backend} search" if self.backend else ""
        return [f"  {self.method!r}, {self.sample_size:,} rows{search}", *self._remarks()]

    def _particulars(self, level: float) -> dict[str, Any]:
        one_sided = self.at_least is not None and bool(self.at_least.any())
        return {**super()._particulars(level), **(self._members("at_least") if one_sided else {})}

    def __float__(self) -> float:
        if self.value.numel() != 1:
            raise InputError(f"This estimate has shape {tuple(self.value.shape)}. Use its .value tensor.")
        return float(self.value.detach())

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else str(self)

    def __repr__(self) -> str:
        if self.column_axes:
            return "\n".join([self._title(), shown(self.to_frame()), *self._footer()])
        one_sided = torch.zeros_like(self.value) if self.at_least is None else self.at_least
        parts = (self.value, *self.interval(), self.stderr, *self._biases(), one_sided)
        table = torch.stack(parts, -1).reshape(-1, len(parts))[:_SHOWN_PROBLEMS].tolist()
        lines = [estimate_words(self.unit, *row) for row in table]
        if self.value.ndim == 0:
            lines = [f"{self.measure}: {lines[0]}"]
        else:
            lines = [f"{self.measure}, shape {tuple(self.value.shape)}:", *(f"  {line}" for line in lines)]
            lines += ["  ..."] * (self.value.numel() > _SHOWN_PROBLEMS)
        return "\n".join([*lines, *self._footer()])


def _quantile(level: float) -> float:
    return -NormalDist().inv_cdf((1 - check_number("level", level, 0, 1)) / 2)


def plain(value: Any) -> Any:
    """Tensors and tuples as lists, and keys as text, as JSON would return them."""
    if isinstance(value, Mapping):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, tuple | list):
        return [plain(part) for part in value]
    return value.tolist() if isinstance(value, Tensor) else value


def emit(concerns: Iterable[BPIWarning]) -> None:
    """Issue warnings at the first line on the stack that is outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, level = frame.f_back, level + 1
    for each in concerns:
        warnings.warn(each, stacklevel=level)
