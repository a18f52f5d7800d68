"""Estimates along one axis, with their bands."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._errors import InputError
from .._estimate import Estimate, Uncertain
from .._measures.dimension_monitor import DimensionTrack
from .._printable import interval_label
from ._canvas import array, axes, check_result, legend_above, log_axis, mark_truth, quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LEGEND_ENTRIES = 12


def against_k(
    result: Estimate | Iterable[Estimate],
    *,
    level: float = 0.95,
    truth: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The estimate as a function of the number of neighbours k, with its band.

    For an :class:`Estimate` of a default method, the curve is the one that the method combined, and a level
    band marks the result. For a :class:`Sweep` or a list of estimates, there is one curve for each setting of
    the other parameters.
    """
    if isinstance(result, Iterable):
        ax = _several_against_k(_listed("result", result), level, ax)
    else:
        check_result("result", result, Estimate)
        ax = _curve_against_k(result, level, ax)
    ax.set_xlabel("neighbours k")
    mark_truth(ax, truth)
    if len(ax.get_legend_handles_labels()[1]) <= _MOST_LEGEND_ENTRIES:
        ax.legend(fontsize="small")
    return ax


def convergence(
    estimates: Iterable[Estimate],
    *,
    level: float = 0.95,
    truth: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Estimates from samples of different sizes T, with their band. Call again on ``ax`` to add a method."""
    estimates = _listed("estimates", estimates)
    first = estimates[0]
    if len({(estimate.measure, estimate.unit) for estimate in estimates}) > 1:
        raise InputError("estimates differ in measure or unit. Pass estimates of one quantity.")
    sizes = [estimate.sample_size for estimate in estimates]
    figures = _figures(estimates, level)
    ax = axes(ax)
    _band(ax, sizes, figures, label or f"{type(first.method).__name__}, {interval_label(level)}")
    log_axis(ax, sizes)
    ax.set(xlabel="rows T", ylabel=quantity(first.measure, first.unit))
    mark_truth(ax, truth)
    ax.legend(fontsize="small")
    return ax


def dimension_monitor(result: DimensionTrack, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The result of :func:`bpi_torch.dimension_monitor`: each window at its middle row, and the alarms."""
    check_result("result", result, DimensionTrack, 1)
    rows = array(result.start + result.stop - 1) / 2
    low, high = map(array, result.interval(level))
    ax = axes(ax)
    (line,) = ax.plot(rows, array(result.value), linewidth=1, label=f"each window, {interval_label(level)}")
    ax.fill_between(rows, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.axhline(result.threshold, color="C3", linestyle="--", linewidth=1, label="threshold")
    for place, (start, stop) in enumerate(result.episodes):
        ax.axvspan(start, stop, color="C3", alpha=0.15, linewidth=0, label=None if place else "alarm")
    ax.set(xlabel="row", ylabel="intrinsic dimension")
    ax.margins(x=0)
    legend_above(ax)
    return ax


def _band(ax: Axes, x: Any, figures: Iterable[np.ndarray], label: str) -> None:
    value, low, high = figures
    order = np.argsort(x, kind="stable")
    x = np.asarray(x)[order]
    (line,) = ax.plot(x, value[order], marker="o", markersize=3, label=label)
    if x[0] == x[-1]:  # a band without width would not show
        ax.vlines(x, low, high, color=line.get_color())
    else:
        ax.fill_between(x, low[order], high[order], color=line.get_color(), alpha=0.2, linewidth=0)


def _listed(name: str, estimates: Iterable[Estimate]) -> list[Estimate]:
    listed = list(estimates) if isinstance(estimates, Iterable) else []
    if not listed:
        raise InputError(f"{name} holds no estimates. Pass a list of them.")
    for place, estimate in enumerate(listed):
        check_result(f"{name}[{place}]", estimate, Estimate)
    return listed


def _figures(estimates: Sequence[Estimate], level: float) -> np.ndarray:
    """The values, the lower ends and the upper ends, as three rows."""
    return np.array([[array(part) for part in (e.value, *e.interval(level))] for e in estimates]).T


def has_curve(estimate: Estimate) -> bool:
    return "curve" in estimate.diagnostics


def _curve_against_k(estimate: Estimate, level: float, ax: Axes | None) -> Axes:
    if not has_curve(estimate):
        raise InputError(
            f"{estimate.method!r} keeps no curve over k. Pass an estimate of the default method, "
            "or a bpi.sweep over k."
        )
    found = estimate.diagnostics
    low, high = (float(end.detach()) for end in estimate.interval(level))
    ax = axes(ax)
    k, value, stderr = array(found["k"]), found["curve"], found["curve_stderr"]
    ends = Uncertain(value=value, stderr=stderr, bias_error=torch.zeros_like(stderr)).interval(level)
    _band(ax, k, map(array, (value, *ends)), "one k at a time, with sampling error")
    (line,) = ax.plot([], [], label=f"estimate, {interval_label(level)}")
    ax.axhline(float(estimate), color=line.get_color())
    ax.axhspan(low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    log_axis(ax, k)
    ax.set_ylabel(quantity(estimate.measure, estimate.unit))
    return ax


def _several_against_k(estimates: Sequence[Estimate], level: float, ax: Axes | None) -> Axes:
    ranks = np.array([getattr(estimate.method, "k", None) for estimate in estimates])
    if ranks.dtype.kind != "i":
        raise InputError("Not every method in result has one k. Vary k in a method such as bpi.BPI.")
    settings = [
        {"measure": e.measure, "method": type(e.method).__name__, **vars(e.method), "k": None}
        for e in estimates
    ]
    curves: dict[str, list[int]] = {}
    for place, label in enumerate(_differences(settings)):
        curves.setdefault(label or f"{settings[0]['method']}, {interval_label(level)}", []).append(place)
    figures = _figures(estimates, level)
    ax = axes(ax)
    for label, places in curves.items():
        _band(ax, ranks[places], figures[:, places], label)
    log_axis(ax, ranks)
    quantities = {quantity(estimate.measure, estimate.unit) for estimate in estimates}
    ax.set_ylabel(quantities.pop() if len(quantities) == 1 else "estimate")
    return ax


def _differences(settings: Sequence[dict[str, Any]]) -> list[str]:
    """For each setting, the parts in which it differs from some other."""
    seen: dict[str, set[str]] = {}
    for setting in settings:
        for name, value in setting.items():
            seen.setdefault(name, set()).add(str(value))
    return [
        ", ".join(
            str(value) if name in ("measure", "method") else f"{name}={value}"
            for name, value in setting.items()
            if len(seen[name]) > 1
        )
        for setting in settings
    ]
