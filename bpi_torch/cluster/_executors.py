"""The places where tasks can run, behind one interface. Scheduling is left to them."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import torch

from .._errors import require
from ._study import Study, Task
from ._work import Result, compute

PENDING_PER_THREAD = 4
LEAST_PENDING = 64

_study: Study  # in a local worker process


@dataclass(frozen=True)
class Pool:
    """Somewhere to run tasks.

    Attributes:
        capacity: How many tasks should be submitted and unfinished at this moment.
        fatal_tasks: Errors which mean that a task killed its worker, while the pool lives on.
    """

    submit: Callable[[Task], Future[list[Result]]]
    capacity: Callable[[], int]
    fatal_tasks: tuple[type[Exception], ...] = ()


def is_dask_client(executor: Any) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


def in_process(study: Study, placement: Mapping[str, Any]) -> Pool:
    def submit(task: Task) -> Future[list[Result]]:
        future: Future[list[Result]] = Future()
        future.set_result(compute(study, task, placement))
        return future

    return Pool(submit, lambda: 1)


def on_executor(executor: Executor, study: Study, placement: Mapping[str, Any]) -> Pool:
    """The interface has no way to keep data on a worker, so each task takes its own data set along."""
    parts = {name: study._only(name) for name in study._sources}
    capacity = max(LEAST_PENDING, PENDING_PER_THREAD * (os.cpu_count() or 1))
    return Pool(lambda task: executor.submit(compute, parts[task.data], task, placement), lambda: capacity)


@contextlib.contextmanager
def on_processes(workers: int, threads: int, study: Study, placement: Mapping[str, Any]) -> Iterator[Pool]:
    """Fresh processes, since a fork is not safe once CUDA or OpenMP has started.

    The study reaches them through a file: as an argument, it would make each wait for the one before to
    import torch. They end when ``lifeline`` closes, which also happens if this process is killed.
    """
    cloudpickle = require("cloudpickle", "cluster", "workers=")
    context = multiprocessing.get_context("spawn")
    watched, lifeline = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory(prefix="bpi-") as directory, watched, lifeline:
        path = Path(directory, "study.pickle")
        with path.open("wb") as file:
            cloudpickle.dump(study, file)
        executor = ProcessPoolExecutor(workers, context, _start_worker, (path, threads, watched))

        def submit(task: Task) -> Future[list[Result]]:
            with _interrupts_held():
                return executor.submit(_compute_here, task, placement)

        try:
            yield Pool(submit, lambda: PENDING_PER_THREAD * workers)
        except BrokenProcessPool as error:
            raise ChildProcessError(
                "A worker process died. If memory ran out, run again with fewer workers; finished tasks in "
                'the folder are kept. A script must call run under `if __name__ == "__main__":`.'
            ) from error
        finally:
            lifeline.close()
            executor.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Put off Ctrl-C. Processes started meanwhile never see it, not even while they import."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(path: Path, threads: int, watched: Connection) -> None:
    def end_with_driver() -> None:
        with contextlib.suppress(EOFError, OSError):
            watched.recv_bytes()
        with contextlib.suppress(OSError):
            path.unlink()
            path.parent.rmdir()
        os._exit(0)

    global _study
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(threads)
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:  # gone if the run is already over
        _study = pickle.load(file)
    threading.Thread(target=end_with_driver, daemon=True).start()


def _compute_here(task: Task, placement: Mapping[str, Any]) -> list[Result]:
    return compute(_study, task, placement)
