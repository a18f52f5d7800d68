"""Tables of scores, and their summary against the targets."""

from __future__ import annotations

import statistics
from collections.abc import Iterable, Sequence

from .. import targets
from .._harness import geometric_mean, table
from .scoring import Score

_HEADER = ("Case", "Truth", "Bias", "RMSE", "Peer", "Peer's best", "Gain", "Coverage", "Width", "Seconds")


def each(scores: Iterable[Score]) -> list[Score]:
    """Print the scores as they come, and return them."""
    found: list[Score] = []

    def row(one: Score) -> Sequence[object]:
        found.append(one)
        errors = f"{one.truth:.3f}", f"{one.bias:+.3f}", f"{one.rmse:.3f}", f"{one.peer:.3f}"
        return one.name, *errors, one.setting, one.gain, f"{one.coverage:.0%}", one.width, one.seconds

    table(_HEADER, map(row, scores))
    return found


def _figures(scores: Sequence[Score]) -> dict[str, float]:
    return {
        "Cases": len(scores),
        "Gain, geometric mean": geometric_mean(one.gain for one in scores),
        "Gain, median": statistics.median(one.gain for one in scores),
        "Gain, worst": min(one.gain for one in scores),
        "Gain over plain k = 4, geometric mean": geometric_mean(one.plain_gain for one in scores),
        "Coverage, pooled": statistics.fmean(one.coverage for one in scores),
        "Coverage, worst": min(one.coverage for one in scores),
        "Width over 3.92 RMSE, geometric mean": geometric_mean(one.width for one in scores),
    }


def summary(part: str, scores: Sequence[Score]) -> None:
    """The targets apply at T = 5000, and for entropy up to 32 columns. The other cases stand beside."""
    title = "T = 5000, 4 to 32 columns" if part == "entropy" else "T = 5000"
    aimed = [one for one in scores if one.rows == 5000 and (part != "entropy" or one.columns <= 32)]
    groups = {title: aimed, "Other sizes": [one for one in scores if one not in aimed]}
    if all(groups.values()):
        groups["All"] = list(scores)
    columns = {name: _figures(group) for name, group in groups.items() if group}
    goals = targets.LIFELIKE.get(part, {}) if aimed else {}

    def row(figure: str) -> Sequence[object]:
        goal = goals[figure].verdict(columns[title][figure]) if figure in goals else ""
        return figure, *(column[figure] for column in columns.values()), goal

    table(["Figure", *columns, "Target, first column"], map(row, _figures(scores)))
