"""A progress bar on stderr that appears only once work has lasted a while.

A measure decides its steps as it goes, so the bar of a whole call has no total in advance. Each stage takes a
share of what is left of the stage around it. Outside such a call, stages do nothing.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

_DELAY_SECONDS = 2.0
_MOST_SHARE = 0.8  # of what is left of a stage, for one search: more may follow than were foreseen

Advance = Callable[[int], None]
Item = TypeVar("Item")


def ignore(_: object) -> None:
    """Stands in where no one follows the work."""


def watched() -> bool:
    """Whether a person is likely to see stderr: it is a terminal or a notebook."""
    return bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules


@dataclass
class _Call:
    """In percent of a whole call: what is done, where its stage ends, and what a searched row adds."""

    draw: Advance
    done: float = 0.0
    end: float = 100.0
    row: float = 0.0

    def reach(self, percent: float) -> None:
        before, self.done = self.done, max(self.done, min(percent, self.end))
        self.draw(round(self.done) - round(before))


_call: ContextVar[_Call | None] = ContextVar("call", default=None)


@contextmanager
def whole_call(label: str, show: bool | None) -> Iterator[None]:
    """One bar for all the stages inside, which also takes the place of the bars of their searches."""
    if _call.get() or not (watched() if show is None else show):
        yield
        return
    with progress_bar(100, label, "%", show) as draw, _inside(_Call(draw)):
        yield


def unseen() -> AbstractContextManager[None]:
    """Work that leaves the bar of the whole call alone, as that of another thread must."""
    return _inside(None)


@contextmanager
def _inside(call: _Call | None) -> Iterator[None]:
    token = _call.set(call)
    try:
        yield
    finally:
        _call.reset(token)


@contextmanager
def stage(share: float, searched: int = 0) -> Iterator[None]:
    """Work that is about this ``share`` of what is left, and in which so many rows are ``searched``."""
    if (call := _call.get()) is None:
        yield
        return
    outer, length = (call.end, call.row), share * (call.end - call.done)
    call.end, call.row = call.done + length, length / searched if searched else 0.0
    try:
        yield
        call.reach(call.end)
    finally:
        call.end, call.row = outer


def paced(items: Sequence[Item], share: float = 1.0) -> Iterator[Item]:
    """The ``items`` as equal parts of a :func:`stage`. A loop that ends early leaves its rest undone."""
    with stage(share):
        for done, item in enumerate(items):
            with stage(1 / (len(items) - done)):
                yield item


@contextmanager
def progress_bar(total: int, label: str, unit: str, show: bool | None) -> Iterator[Advance]:
    """Yield a function that adds finished work to a bar.

    ``show=True`` draws at once and ``False`` never; ``None`` draws after two seconds, in a terminal or a
    notebook. tqdm is imported when the bar is first drawn, which keeps short calls quick.
    """
    if call := _call.get():
        row = min(call.row, _MOST_SHARE * (call.end - call.done) / max(total, 1))
        yield lambda amount: call.reach(call.done + amount * row)
        return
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
