"""What the command prints. Every line passes through here, so no text from a file can steer the terminal."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .._printable import error_words, interval_label, printable

_LISTED = 12


def complain(kind: str, message: str) -> None:
    if sys.stderr:
        print(f"bpi: {kind}: {printable(message)}", file=sys.stderr)


def print_lines(lines: Iterable[str]) -> None:
    print("\n".join(map(printable, lines)), flush=True)


def print_json(record: Mapping[str, Any]) -> None:
    print(json.dumps(_strict(record), allow_nan=False), flush=True)


def _strict(item: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(item, Mapping):
        return {key: _strict(part) for key, part in item.items()}
    if isinstance(item, list | tuple):
        return [_strict(part) for part in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def with_interval(value: float, interval: Sequence[float]) -> tuple[str, str]:
    """A value and its interval, to the digits that the interval's width supports."""
    low, high = interval
    digits = 1 - math.floor(math.log10(high - low)) if 0 < high - low < math.inf else 4
    spec = f".{max(digits, 2)}f" if digits < 9 else ".9g"
    return f"{value:{spec}}", f"[{low:{spec}}, {high:{spec}}]"


def headline(record: Mapping[str, Any]) -> list[str]:
    """The first lines for the dictionary of an estimate."""
    value, interval = with_interval(record["value"], record["interval"])
    if record.get("at_least"):
        least = f"{with_interval(max(record['interval'][0], 0), record['interval'])[0]} {record['unit']}"
        return [f"{record['measure']}: at least {least}; the sample shows {value}, and more may go unseen"]
    below, above = record.get("bias_sides", [record["bias_error"]] * 2)
    amount = f"{value} {record['unit']}".rstrip()
    errors = f"({error_words(record['stderr'], below, above)})"
    return [f"{record['measure']}: {amount}, {interval_label(record['level'])} {interval} {errors}"]


def listing(names: Sequence[str], between: str = ", ") -> str:
    more = len(names) - _LISTED
    return between.join(names[:_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def aligned(rows: Sequence[Sequence[str]], right: Iterable[int] = ()) -> list[str]:
    """Rows of cells as an indented table. The columns at ``right`` are set flush right."""
    rows, right = [[printable(cell) for cell in row] for row in rows], set(right)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def pad(position: int, cell: str) -> str:
        return (cell.rjust if position in right else cell.ljust)(widths[position])

    return ["  " + "  ".join(pad(*item) for item in enumerate(row)).rstrip() for row in rows]


def pair_table(
    pairs: Iterable[tuple[str, str, float, Sequence[float]]], record: Mapping[str, Any]
) -> list[str]:
    """Two names, a value and an interval in each row."""
    rows = [("", "", record["unit"], interval_label(record["level"]))]
    rows += [(x, y, f"{value:.3f}", f"[{low:.3f}, {high:.3f}]") for x, y, value, (low, high) in pairs]
    return aligned(rows, right=[2])
