"""A progress bar on stderr that appears only once work has lasted a while."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_DELAY_SECONDS = 2.0

Advance = Callable[[int], None]


def ignore(_: object) -> None:
    """Stands in where no one follows the work."""


def watched() -> bool:
    """Whether a person is likely to see stderr: it is a terminal or a notebook."""
    return bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules


@contextmanager
def progress_bar(total: int, label: str, unit: str, show: bool | None) -> Iterator[Advance]:
    """Yield a function that adds finished work to a bar.

    ``show=True`` draws at once and ``False`` never; ``None`` draws after two seconds, in a terminal or a
    notebook. tqdm is imported when the bar is first drawn, which keeps short calls quick.
    """
    if show is None and not watched():
        show = False
    due = time.monotonic() + (0 if show else _DELAY_SECONDS)
    done = 0
    bar: Any = None

    def advance(amount: int) -> None:
        nonlocal bar, done
        done += amount
        if bar is not None:
            bar.update(amount)
        elif show is not False and time.monotonic() >= due:
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, desc=label, unit=unit, unit_scale=total > 9999, leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
