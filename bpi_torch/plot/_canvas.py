"""What the pictures share: their axes, their labels, and tensors as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._errors import InputError, require
from .._printable import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_NAME = 28


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot", "bpi.plot").subplots(layout="constrained")[1]


def array(values: Any) -> np.ndarray:
    return torch.as_tensor(values).detach().cpu().numpy()


def literal(name: object) -> str:
    """A name from the data as a label: short, and with no dollar signs for matplotlib to typeset."""
    text = printable(str(name))
    if len(text) > _LONGEST_NAME:  # similar names tend to differ at the end
        text = f"{text[: _LONGEST_NAME - 9]}\N{HORIZONTAL ELLIPSIS}{text[-8:]}"
    return text.replace("$", r"\$")


def quantity(measure: str, unit: str) -> str:
    return measure.replace("$", r"\$") + f" ({unit})" * bool(unit)


def check_result(name: str, result: Any, kind: type, ndim: int = 0) -> None:
    """Refuse anything but a result of class ``kind`` for one sample, whose value has ``ndim`` axes."""
    if not isinstance(result, kind):
        raise InputError(f"{name} is a {type(result).__name__}. Pass a result of class {kind.__name__}.")
    shape = tuple(result.value.shape)  # type: ignore[attr-defined]
    if len(shape) != ndim:
        raise InputError(f"{name} is a batch, of shape {shape}. Pass the result for one sample.")


def log_axis(ax: Axes, values: Sequence[float] | np.ndarray) -> None:
    """An x axis for counts: logarithmic if they span a wide range, and labelled in plain numbers."""
    from matplotlib import ticker

    span = max(values) / max(1, min(values))
    if span < 8:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(8, integer=True))
    else:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if span < 500 else (1,)))
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))


def mark_truth(ax: Axes, truth: float | None) -> None:
    if truth is not None:
        ax.axhline(float(truth), color="black", linestyle="--", linewidth=1, label="truth")


def legend_above(ax: Axes, markerscale: float = 1) -> None:
    """For pictures that have no empty corner."""
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, markerscale=markerscale)
