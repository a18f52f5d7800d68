"""Text for the terminal, pictures and tables. Text from a file stays harmless wherever it is shown."""

from __future__ import annotations


def interval_label(level: float) -> str:
    return f"{100 * level:.10g}% interval"


def printable(text: str) -> str:
    """``text`` with control characters spelled out, so that it cannot steer a terminal or break a line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def spreadsheet_text(text: str) -> str:
    """``text`` for a CSV cell, marked with an apostrophe if a spreadsheet would run it as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def error_words(stderr: float, below: float, above: float) -> str:
    """The standard error, and the bias errors of the two sides if there are any."""
    low, high = f"{below:.2g}", f"{above:.2g}"
    bias = high if low == high else f"{low} below, {high} above"
    return f"stderr {stderr:.2g}" + (f", bias error {bias}" if below or above else "")
