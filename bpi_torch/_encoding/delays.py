"""The arguments of a transfer entropy: series side by side at their delays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import DataWarning, InputError, check_integer
from .._limits import check_delayed
from .._options import Run
from .._samples.convert import as_tensor
from .._samples.frames import count_holes
from .._samples.labels import with_classes
from .._samples.periods import periods
from .arguments import Argument


def delayed_arguments(
    arguments: Mapping[str, Argument], lags: Any, history: Any, run: Run
) -> tuple[dict[str, Argument], Tensor]:
    """The source's past, the target's present and the condition, and the time ``(n,)`` of each of their rows.

    The run's weights, groups and period become those of these rows and columns.
    """
    given = {name: own.any for name, own in arguments.items()}
    run.rows.check_indexes(given)
    series, columns = {}, {}
    for name, argument in arguments.items():
        series[name], columns[name] = _as_series(argument, name)
    kinds = {name: kind for name, both in series.items() for kind in both if kind is not None}
    size = kinds["target"].shape[-2]
    delays, memory = _delays("lags", lags), _delays("history", history)
    start = max(delays[-1], memory[-1])
    if any(kind.shape[-2] != size for kind in kinds.values()) or size < start + 2:
        found = ", ".join(f"{name} has {kind.shape[-2]}" for name, kind in kinds.items())
        raise InputError(
            f"A delay of {start} needs series of one length, at least {start + 2} rows: {found}."
        )
    widths = {
        name: sum(kind.numel() for kind in both if kind is not None) // size for name, both in series.items()
    }
    check_delayed(size - start, len(delays) * widths.pop("source") + len(memory) * sum(widths.values()))
    used = sorted({0, 1, *delays, *memory})
    earlier = dict(zip(used, run.rows.histories(used, size, kinds["target"].device).T, strict=True))
    warn_of_holes(given, earlier[0], earlier[1], run)
    plan: dict[str, tuple[list[str], Sequence[int]]] = {
        "source": (["source"], delays),
        "target": (["target"], [0]),
        "given": ([name for name in ("target", "given") if name in series], memory),
    }
    run.rows = run.rows.at(earlier[0])
    if run.asked_period is not None:
        counts = [0 if own.numbers is None else own.numbers.shape[-1] for own in series.values()]
        parts = periods(run.asked_period, counts, list(columns.values()))
        own = {name: each or (0.0,) * count for name, each, count in zip(series, parts, counts, strict=True)}
        sides = [name for names, steps in plan.values() for _ in steps for name in names]
        run.asked_period = [length or None for name in sides for length in own[name]]
    return {
        role: _delayed([series[name] for name in names], [earlier[at] for at in steps])
        for role, (names, steps) in plan.items()
    }, earlier[0].contiguous()


def warn_of_holes(data: Mapping[str, Any], later: Tensor, earlier: Tensor, run: Run) -> None:
    """Warn if the rows ``later`` follow the rows ``earlier`` at uneven steps of a time index."""
    if holes := count_holes(data, later, earlier):
        remedy = "Fill them with NaN, as asfreq does, and pass nan_policy='omit'."
        run.warn(DataWarning(f"The time index has {holes:,} holes, and delays count rows. {remedy}"))


def _delays(name: str, value: Any) -> Sequence[int]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, Sequence) or not value:
        return range(1, check_integer(name, value) + 1)
    return sorted({check_integer(name, delay) for delay in value})


def _as_series(argument: Argument, name: str) -> tuple[Argument, Sequence[str] | None]:
    """Tensors ``(*batch, T, d)`` in which missing values keep their place, and the names of the numbers."""
    values, names = (None, None) if argument.numbers is None else as_tensor(argument.numbers, name)
    labels = None if argument.labels is None else with_classes(argument.labels, name)[0]
    return Argument(
        values.reshape(-1, 1) if values is not None and values.ndim < 2 else values, labels
    ), names


def _delayed(series: Sequence[Argument], rows: Sequence[Tensor]) -> Argument:
    """The ``series`` side by side, at each of these choices of ``rows``."""

    def stacked(kind: Sequence[Tensor | None]) -> Tensor | None:
        present = [values for values in kind if values is not None]
        if not present:
            return None
        try:
            shape = torch.broadcast_shapes(*(values.shape[:-1] for values in present))
        except RuntimeError as error:
            raise InputError("The batch shapes of target and given differ. Pass matching axes.") from error
        both = torch.cat([values.to(present[0].device).expand(*shape, -1) for values in present], -1)
        return torch.cat([both.index_select(-2, each.to(both.device)) for each in rows], -1)

    return Argument(*map(stacked, zip(*series, strict=True)))
