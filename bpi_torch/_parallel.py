"""Many small problems on the CPU, in groups that run side by side, each on one thread.

Their operators are too short to share among threads, and torch's idle threads would spin on the cores that
the compiled kernels need.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import lru_cache
from itertools import pairwise
from typing import TypeVar

import torch

Result = TypeVar("Result")

_GROUP_ROWS = 2**17  # a budget of memory
# The same on a device, for small problems and for large ones, whose rows have fewer neighbours.
_DEVICE_GROUP_ROWS, _DEVICE_PROBLEMS = (2**20, 2**25), 4
_LEAST_GROUP_ROWS = 2**14  # with fewer, threads mostly wait for the interpreter


def in_groups(
    work: Callable[[slice], Result], problems: int, rows: int, device: torch.device
) -> Iterator[Result]:
    """The results of ``work``, in order, for slices that cover ``problems`` of so many ``rows`` each."""
    on_cpu = device.type == "cpu"
    least, most = (_GROUP_ROWS, _GROUP_ROWS) if on_cpu else _DEVICE_GROUP_ROWS
    count = -(-problems // max(1, min(max(least, _DEVICE_PROBLEMS * rows), most) // rows))
    threads = torch.get_num_threads()
    enough = problems >= 2 * threads and problems * rows >= _LEAST_GROUP_ROWS * threads
    pool = _pool(threads, os.getpid()) if on_cpu and threads > 1 and enough and rows <= _GROUP_ROWS else None
    if pool:
        count = min(problems, -(-count // threads) * threads)
    groups = [slice(*ends) for ends in pairwise(problems * at // count for at in range(count + 1))]
    if not pool:
        return map(work, groups)
    context, inference, tracked = copy_context(), torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def as_the_caller(group: slice) -> Result:
        with torch.inference_mode(inference), torch.set_grad_enabled(tracked):
            return context.copy().run(work, group)

    return pool.map(as_the_caller, groups)


@lru_cache(maxsize=1)
def _pool(threads: int, process: int) -> ThreadPoolExecutor | None:
    """Workers in which torch uses one thread. Only under OpenMP is that a setting of each thread.

    It is keyed by the process too, because a forked child inherits the pool but none of its threads.
    """
    if "parallel backend: OpenMP" not in torch.__config__.parallel_info():
        return None
    pool, all_started = ThreadPoolExecutor(threads, "bpi-torch-group"), threading.Barrier(threads)

    def keep_to_one_thread(_: int) -> None:
        torch.get_num_threads()  # a thread's first use of torch would undo its setting
        all_started.wait()
        torch.set_num_threads(1)

    list(pool.map(keep_to_one_thread, range(threads)))
    torch.set_num_threads(threads)  # the last setting is also that of threads to come
    return pool
