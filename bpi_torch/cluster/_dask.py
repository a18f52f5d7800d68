"""Running on a Dask client.

The study travels as a worker plugin. The scheduler keeps that and hands it once to every worker, present or
future. Scattered data would be lost with the workers that hold it, and would draw all tasks towards them.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator, Mapping
from typing import Any

from distributed import Client, KilledWorker, WorkerPlugin, get_worker

from ._executors import LEAST_PENDING, PENDING_PER_THREAD, Pool
from ._study import Study, Task
from ._work import Result, compute

_RECOUNT_SECONDS = 5.0


class _Holder(WorkerPlugin):
    def __init__(self, study: Study) -> None:
        self.study = study


@contextlib.contextmanager
def on_dask(client: Client, name: str, study: Study, placement: Mapping[str, Any]) -> Iterator[Pool]:
    """A run that resumes under the same ``name`` replaces the plugin that a killed driver left behind."""
    threads, counted = 0, -math.inf

    def capacity() -> int:
        nonlocal threads, counted
        if time.monotonic() > counted + _RECOUNT_SECONDS:
            threads, counted = sum(client.nthreads().values()), time.monotonic()
        return max(LEAST_PENDING, PENDING_PER_THREAD * threads)

    executor = client.get_executor(pure=False)
    try:
        client.register_plugin(_Holder(study), name=name)
        yield Pool(lambda task: executor.submit(bpi_task, name, task, placement), capacity, (KilledWorker,))
    finally:
        # A worker or the scheduler may be gone. That must not hide the results, or the error that says so.
        with contextlib.suppress(Exception):
            if client.status == "running":
                client.unregister_worker_plugin(name)


def bpi_task(name: str, task: Task, placement: Mapping[str, Any]) -> list[Result]:
    """Named for Dask's dashboard, which shows tasks by their function."""
    holder = get_worker().plugins[name]
    assert isinstance(holder, _Holder)
    return compute(holder.study, task, placement)
