"""Running on a Dask client.

The study travels as a worker plugin. The scheduler keeps that and hands it once to every worker, present or
future. Scattered data would be lost with the workers that hold it, and would draw all tasks towards them.
"""

from __future__ import annotations

import contextlib
import ctypes
import math
import os
import platform
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError, Future, InvalidStateError
from typing import Any

from distributed import Client, KilledWorker, WorkerPlugin, get_worker
from distributed.comm import CommClosedError

from ._executors import LEAST_PENDING, PENDING_PER_THREAD, Pool
from ._study import Study, Task
from ._work import Result, compute

_RECOUNT_SECONDS = 5.0
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_NANNY_THRESHOLDS = 2**16, 2**17
_FREE_THRESHOLDS = 2**26, 2**25  # the most to which glibc raises them by itself


class _Holder(WorkerPlugin):
    def __init__(self, study: Study) -> None:
        self.study = study

    def setup(self, worker: Any) -> None:
        _set_thresholds(worker, *_FREE_THRESHOLDS)

    def teardown(self, worker: Any) -> None:
        _set_thresholds(worker, *_NANNY_THRESHOLDS)


def _set_thresholds(worker: Any, trim: int, mmap: int) -> None:
    """Set how much freed memory glibc keeps, unless the user has chosen.

    A nanny starts its worker with a low limit, under which every array of 128 KiB is mapped afresh and its
    pages are faulted in one by one.
    """
    asked = os.environ.get("MALLOC_TRIM_THRESHOLD_"), os.environ.get("MALLOC_MMAP_THRESHOLD_")
    if worker.nanny and asked == (str(_NANNY_THRESHOLDS[0]), None) and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, trim)
        mallopt(_M_MMAP_THRESHOLD, mmap)


@contextlib.contextmanager
def on_dask(client: Client, name: str, study: Study, placement: Mapping[str, Any]) -> Iterator[Pool]:
    """A run that resumes under the same ``name`` replaces the plugin that a killed driver left behind."""
    threads, counted = 0, -math.inf

    def capacity() -> int:
        nonlocal threads, counted
        if time.monotonic() > counted + _RECOUNT_SECONDS:
            threads, counted = sum(client.nthreads().values()), time.monotonic()
        return max(LEAST_PENDING, PENDING_PER_THREAD * threads)

    def submit(task: Task) -> Future[list[Result]]:
        return _relayed(client, client.submit(bpi_task, name, task, placement, pure=False))

    try:
        client.register_plugin(_Holder(study), name=name)
        yield Pool(submit, capacity, (KilledWorker,))
    finally:
        # A worker or the scheduler may be gone. That must not hide the results, or the error that says so.
        with contextlib.suppress(Exception):
            if client.status == "running":
                client.unregister_worker_plugin(name)


def _relayed(client: Any, remote: Any) -> Future[Any]:
    """A standard future for one of Dask's.

    Those of ``Client.get_executor`` never end if the task is done but fetching its result fails, as it does
    when the scheduler is lost, or when the worker dies and the repeated task is given up.
    """
    local: Future[Any] = Future()

    async def relay() -> None:
        with contextlib.suppress(InvalidStateError):  # the driver has cancelled it meanwhile
            try:
                result = await client.gather(remote, asynchronous=True)
            except BaseException as error:
                gone = remote.cancelled() or isinstance(error, CommClosedError)
                local.set_exception(CancelledError() if gone else error)
            else:
                local.set_result(result)

    local.add_done_callback(lambda _: remote.release())  # which also withdraws a task that has not started
    client.loop.add_callback(relay)
    return local


def bpi_task(name: str, task: Task, placement: Mapping[str, Any]) -> list[Result]:
    """Named for Dask's dashboard, which shows tasks by their function."""
    holder = get_worker().plugins[name]
    assert isinstance(holder, _Holder)
    return compute(holder.study, task, placement)
