"""Estimates along one axis, with their bands."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._errors import InputError
from .._estimate import Estimate, Uncertain
from .._sweep import Sweep
from ._canvas import array, axes, check_result, interval_label, log_axis, mark_truth, quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LEGEND_ENTRIES = 12


def against_k(
    result: Estimate | Sweep, *, level: float = 0.95, truth: float | None = None, ax: Axes | None = None
) -> Axes:
    """The estimate as a function of the number of neighbours k, with its band.

    For an :class:`Estimate` of a default method, the curve is the one that the method combined, and a level
    band marks the result. For a :class:`Sweep`, there is one curve for each setting of the other parameters.
    """
    if isinstance(result, Sweep):
        check_result("result", result, Sweep, 1)
        ax = _sweep_against_k(result, level, ax)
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
    estimates = list(estimates)
    if not estimates:
        raise InputError("estimates is empty. Pass one Estimate for each sample size.")
    for place, estimate in enumerate(estimates):
        check_result(f"estimates[{place}]", estimate, Estimate)
    first = estimates[0]
    if len({(estimate.measure, estimate.unit) for estimate in estimates}) > 1:
        raise InputError("estimates differ in measure or unit. Pass estimates of one quantity.")
    sizes = [estimate.sample_size for estimate in estimates]
    figures = np.array([[array(part) for part in (e.value, *e.interval(level))] for e in estimates])
    ax = axes(ax)
    _band(ax, sizes, *figures.T, label or f"{type(first.method).__name__}, {interval_label(level)}")
    log_axis(ax, sizes)
    ax.set(xlabel="rows T", ylabel=quantity(first.measure, first.unit))
    mark_truth(ax, truth)
    ax.legend(fontsize="small")
    return ax


def _band(ax: Axes, x: Any, value: np.ndarray, low: np.ndarray, high: np.ndarray, label: str) -> None:
    order = np.argsort(x, kind="stable")
    x = np.asarray(x)[order]
    (line,) = ax.plot(x, value[order], marker="o", markersize=3, label=label)
    if x[0] == x[-1]:  # a band without width would not show
        ax.vlines(x, low, high, color=line.get_color())
    else:
        ax.fill_between(x, low[order], high[order], color=line.get_color(), alpha=0.2, linewidth=0)


def _curve_against_k(estimate: Estimate, level: float, ax: Axes | None) -> Axes:
    if "curve" not in estimate.diagnostics:
        raise InputError(
            f"{estimate.method!r} keeps no curve over k. Pass an estimate of the default method, "
            "or a bpi.sweep over k."
        )
    k, value, stderr = (
        torch.as_tensor(estimate.diagnostics[name]) for name in ("k", "curve", "curve_stderr")
    )
    curve = Uncertain(value=value, stderr=stderr, bias_error=torch.zeros_like(stderr))
    ends = [array(end) for end in curve.interval(level)]
    ax = axes(ax)
    _band(ax, array(k), array(value), *ends, "one k at a time, with sampling error")
    low, high = (float(end.detach()) for end in estimate.interval(level))
    (line,) = ax.plot([], [], label=f"estimate, {interval_label(level)}")
    ax.axhline(float(estimate), color=line.get_color())
    ax.axhspan(low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    log_axis(ax, array(k))
    ax.set_ylabel(quantity(estimate.measure, estimate.unit))
    return ax


def _sweep_against_k(sweep: Sweep, level: float, ax: Axes | None) -> Axes:
    ranks = np.array([getattr(method, "k", None) for method in sweep.methods])
    if ranks.dtype.kind != "i":
        raise InputError("Not every method of this sweep has one k. Sweep a method such as bpi.BPI over k.")
    settings = [
        {"measure": measure, "method": type(method).__name__, **vars(method), "k": None}
        for measure, method in zip(sweep.measures, sweep.methods, strict=True)
    ]
    curves: dict[str, list[int]] = {}
    for place, label in enumerate(_differences(settings)):
        curves.setdefault(label or f"{settings[0]['method']}, {interval_label(level)}", []).append(place)
    figures = [array(part) for part in (sweep.value, *sweep.interval(level))]
    ax = axes(ax)
    for label, places in curves.items():
        value, low, high = (figure[places] for figure in figures)
        _band(ax, ranks[places], value, low, high, label)
    log_axis(ax, ranks)
    ax.set_ylabel(quantity(sweep.measures[0] if len(set(sweep.measures)) == 1 else "estimate", sweep.unit))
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
