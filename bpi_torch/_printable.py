"""Text for the terminal, pictures and tables. Text from a file stays harmless wherever it is shown."""

from __future__ import annotations

import math


def interval_label(level: float) -> str:
    return f"{100 * level:.10g}% interval"


def printable(text: str) -> str:
    """``text`` with control characters spelled out, so that it cannot steer a terminal or break a line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def spreadsheet_text(text: str) -> str:
    """``text`` for a CSV cell, marked with an apostrophe if a spreadsheet would run it as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def estimate_words(unit: str, *figures: float) -> str:
    """A value with its 95% interval and its errors, in as many digits as these allow."""
    value, low, high, stderr, below, above, one_sided = figures
    width = high - low
    digits = 2 - math.floor(math.log10(width)) if 0 < width < math.inf else 4
    spec = f".{max(digits, 0)}f" if -6 < digits < 9 else ".6g"
    if one_sided:
        return (
            f"at least {max(low, 0):{spec}} {unit}; the sample shows {value:{spec}}, and more may go unseen"
        )
    interval = f"95% interval [{low:{spec}}, {high:{spec}}] ({error_words(stderr, below, above)})"
    return f"{value:{spec}} {unit}".rstrip() + f", {interval}"


def error_words(stderr: float, below: float, above: float) -> str:
    """The standard error, and the bias errors of the two sides if there are any."""
    low, high = f"{below:.2g}", f"{above:.2g}"
    bias = high if low == high else f"{low} below, {high} above"
    return f"stderr {stderr:.2g}" + (f", bias error {bias}" if below or above else "")
