"""Pictures of how columns depend on each other."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._errors import InputError
from .._estimate import Estimate
from .._measures.structure_tree import ChowLiuTree
from .._printable import interval_label
from ._canvas import array, axes, check_result, literal, quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PRINTED, _MOST_NAMED = 10, 30
_DOUBTFUL = 0.05


def mutual_information_matrix(
    result: Estimate, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """The result of :func:`bpi_torch.mutual_information_matrix`, with a blank diagonal.

    Values are printed for up to 10 columns, and ``names``, by default the columns' own, for up to 30.
    """
    check_result("result", result, Estimate, 2)
    values = array(result.value)
    d = len(values)
    if values.shape != (d, d):
        raise InputError(
            f"result has shape {values.shape}. Pass the result of bpi.mutual_information_matrix."
        )
    labels = _labels(names or result.columns, d)
    shown = np.ma.masked_array(values, np.eye(d, dtype=bool))
    top = max(float(shown.max()), 0.1)  # a lower top would show mere noise in full colour
    ax = axes(ax)
    image = ax.imshow(shown, cmap="Blues", vmin=0, vmax=top)
    ax.set_facecolor("0.85")
    ax.figure.colorbar(image, ax=ax, label=quantity(result.measure, result.unit))
    if d <= _MOST_NAMED:
        size = "medium" if d <= _MOST_PRINTED else "x-small"
        ax.set_xticks(range(d), labels, rotation=45, ha="right", rotation_mode="anchor", fontsize=size)
        ax.set_yticks(range(d), labels, fontsize=size)
    else:
        ax.set(xlabel="column", ylabel="column")
    for (row, column), value in np.ndenumerate(values) if d <= _MOST_PRINTED else ():
        if row != column:
            text, colour = f"{round(value, 2) + 0:.2f}", "white" if value > 0.6 * top else "black"
            ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=min(10, 64 / d))
    return ax


def chow_liu_tree(
    result: ChowLiuTree, *, names: Sequence[str] | None = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The result of :func:`bpi_torch.chow_liu_tree` as an outline: one column a line, so no names overlap.

    Beside each is the mutual information with the column that it hangs from, which also sets the edge's
    width. An edge is dashed if another pair could take its place with a probability above 5%.
    """
    check_result("result", result, ChowLiuTree, 1)
    d = len(result.edges) + 1
    labels = _labels(names or result.columns, d)
    places = {column: place for place, column in enumerate(result.columns or range(d))}
    edges = [(places[a], places[b]) for a, b in result.edges]
    points = _outline(edges)
    values, (lows, highs) = array(result.value), map(array, result.interval(level))
    doubtful = array(result.wrong_choice) > _DOUBTFUL
    ax = axes(ax)
    size = min(10, 72 * ax.bbox.height / ax.figure.dpi / (1.7 * d))
    for edge, value, low, high, doubt in zip(edges, values, lows, highs, doubtful, strict=True):
        (left, top), (right, row) = sorted(points[list(edge)].tolist())
        width = (1 + 4 * max(value, 0) / max(values.max(), 0.1)) * size / 10
        ax.plot([left, left], [top, row], color="0.6", linewidth=1, zorder=1)
        style = {"dashes": (4 / width, 3 / width)} if doubt else {"solid_capstyle": "butt"}
        ax.plot([left, right], [row, row], color="C0", linewidth=width, **style)
        ax.axhspan(row - 0.5, row + 0.5, color="0.96" if row % 2 else "none", linewidth=0, zorder=0)
        text = f"{value:.2f}  [{low:.2f}, {high:.2f}]"
        ax.text(0.99, row, text, transform=ax.get_yaxis_transform(), ha="right", va="center", fontsize=size)
    ax.plot(*points.T, "o", color="0.25", markersize=0.6 * size)
    for point, label in zip(points, labels, strict=True):
        ax.annotate(label, point, (0.7 * size, 0), textcoords="offset points", va="center", fontsize=size)
    title = f"{quantity(result.matrix.measure, result.unit)}, {interval_label(level)}"
    ax.set_title(title + "; dashed: in doubt" * bool(doubtful.any()), fontsize="medium", loc="right")
    span = 2.6 * max(3, points[:, 0].max())
    ax.set(xlim=(-0.02 * span, span), ylim=(d - 0.5, -0.5))
    ax.set_axis_off()
    return ax


def _outline(edges: Sequence[tuple[int, int]]) -> np.ndarray:
    """The depth and the line of each node, starting from the one with the most neighbours."""
    neighbours: list[list[int]] = [[] for _ in range(len(edges) + 1)]
    for a, b in edges:
        neighbours[a].append(b)
        neighbours[b].append(a)
    placed: dict[int, tuple[int, int]] = {}
    waiting = [(max(range(len(neighbours)), key=lambda node: len(neighbours[node])), 0)]
    while waiting:
        node, depth = waiting.pop()
        placed[node] = depth, len(placed)
        waiting += [(other, depth + 1) for other in reversed(neighbours[node]) if other not in placed]
    return np.array([placed[node] for node in range(len(neighbours))])


def _labels(names: Sequence[str] | None, count: int) -> list[str]:
    if names is not None and len(names) != count:
        raise InputError(f"names has {len(names)} entries. Pass one for each of the {count} columns.")
    return [literal(name) for name in names or range(count)]
