"""The thread pool that runs the kernels, and the memory they work in."""

from __future__ import annotations

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import torch

from ..._progress import Advance, ignore

Task = TypeVar("Task")
Result = TypeVar("Result")

_TASKS_PER_THREAD = 4
_CACHE_LINE = 64


@lru_cache(maxsize=1)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by the process too, because a forked child inherits the pool but none of its threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="bpi-torch")


def in_turns(
    work: Callable[[Task], Result], tasks: Sequence[Task], writes: Callable[[Task], Iterable[int]]
) -> Iterator[Result]:
    """Yield the result of each task in order, while the threads run a bounded number of tasks ahead.

    Tasks that name the same thing in ``writes`` run one after the other, in their order.
    """
    threads = torch.get_num_threads()
    if threads == 1 or len(tasks) == 1:
        yield from map(work, tasks)
        return

    def after(earlier: list[Future[Result]], task: Task) -> Result:
        while earlier:
            earlier.pop().result()  # the pool starts tasks in order, so this one is under way
        return work(task)

    pool = _pool(threads, os.getpid())
    running: deque[Future[Result]] = deque()
    latest: dict[int, Future[Result]] = {}
    try:
        for task in tasks:
            keys = list(writes(task))
            earlier = [latest[key] for key in keys if key in latest]
            running.append(pool.submit(copy_context().run, after, earlier, task))
            latest.update(dict.fromkeys(keys, running[-1]))
            if len(running) > _TASKS_PER_THREAD * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()


def run(
    work: Callable[[Task], Result],
    tasks: Iterable[Task],
    receive: Callable[[Result], object] = ignore,
) -> None:
    """Do all tasks in any order. The caller's thread works too, and it alone calls ``receive`` on results."""
    waiting, results = deque(tasks), deque[Result]()

    def drain(receiving: bool) -> None:
        try:
            while True:
                try:
                    task = waiting.popleft()
                except IndexError:
                    return
                results.append(work(task))
                while receiving and results:
                    receive(results.popleft())
        finally:
            waiting.clear()  # after a failure or Ctrl-C, the others stop too

    threads = torch.get_num_threads()
    helpers = range(min(threads, len(waiting)) - 1)
    others = [_pool(threads, os.getpid()).submit(copy_context().run, drain, False) for _ in helpers]
    drain(True)
    for other in others:
        if not other.cancel():
            other.result()
    for result in results:
        receive(result)


def run_spans(work: Callable[[int, int], object], tasks: Iterable[tuple[int, int]], advance: Advance) -> None:
    """Do ``work(start, stop)`` for all spans, and report the length of each that is done."""

    def length(span: tuple[int, int]) -> int:
        work(*span)
        return span[1] - span[0]

    run(length, tasks, advance)


def stream(work: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
    """Yield the result of each task in order. They are done a few at a time, while the caller waits.

    The caller's torch operations use all cores too, and stall at every barrier if they have to share one.
    """
    step = _TASKS_PER_THREAD * torch.get_num_threads()
    for start in range(0, len(tasks), step):
        some, done = range(start, min(start + step, len(tasks))), dict[int, Result]()
        run(lambda at: {at: work(tasks[at])}, some, done.update)
        yield from map(done.pop, some)


def spans(total: int, least: int, most: int) -> list[tuple[int, int]]:
    """Cut ``range(total)`` into tasks of at most ``most`` items. Under ``least``, a thread does not pay."""
    threads = torch.get_num_threads()
    share = total if threads == 1 else -(-total // (_TASKS_PER_THREAD * threads))
    step = max(1, min(most, max(least, share)))
    return [(start, min(start + step, total)) for start in range(0, total, step)]


def aligned(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """An uninitialised array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % _CACHE_LINE)
