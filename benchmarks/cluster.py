"""A sweep on two one-thread workers against one, for a sweep of a minute or more.

The whole time runs from before the workers start until they have ended, and includes writing the folder.
The last columns give the part spent inside ``cluster.run``, which for Dask leaves out starting and closing
the cluster.
"""

from __future__ import annotations

import contextlib
import logging
import math
import statistics
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

import bpi_torch as bpi
from bpi_torch import cluster

from . import _harness as harness
from . import targets

LEAST_SECONDS = 60
LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


def study(replicates: int, size: int) -> cluster.Study:
    data = {"mixture": bpi.densities.BetaUniformMixture(3), "normal": bpi.densities.Normal(5)}
    methods = [None, *bpi.grid(bpi.BPI, k=[8, 16, 32, 64]), *bpi.grid(bpi.LeaveOneOut, k=[1, 4, 16])]
    measures = [cluster.Entropy(methods), cluster.MutualInformation(bpi.KSG(), x=0, y=[1, 2])]
    return cluster.Study(data, measures, sizes=[size // 4, size], replicates=replicates)


@contextlib.contextmanager
def local(workers: int) -> Iterator[dict[str, Any]]:
    yield {"workers": workers, "threads": 1}


def loopback_cluster(workers: int, silence_logs: int = logging.WARNING, **options: Any) -> Any:
    """One-thread workers. In older releases of Dask, those of LocalCluster serve HTTP on every interface."""
    from distributed import Nanny, Scheduler, SpecCluster

    worker = {"cls": Nanny, "options": {"nthreads": 1, "silence_logs": silence_logs, **LOOPBACK, **options}}
    scheduler = {"cls": Scheduler, "options": {"port": 0, **LOOPBACK}}
    return SpecCluster(dict.fromkeys(range(workers), worker), scheduler, silence_logs=silence_logs)


@contextlib.contextmanager
def dask(workers: int) -> Iterator[dict[str, Any]]:
    from distributed import Client

    with loopback_cluster(workers) as pool, Client(pool) as client:
        yield {"executor": client}


def main() -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--seconds", type=float, default=90, help="the work to aim for, on one worker")
    flags.add_argument("--repeats", type=int, default=1, help="runs of which the median is taken")
    flags.add_argument("--only", choices=["local", "dask"], help="one kind of workers")
    args = flags.parse_args()
    torch.set_num_threads(1)
    print(harness.machine(args.device))

    size = 2_000 if args.quick else 20_000
    cluster.run(study(1, size), device=args.device)  # fills numba's cache, which the workers then read
    each = harness.seconds(lambda: cluster.run(study(3, size), device=args.device)) / 3
    work = study(2 if args.quick else math.ceil(args.seconds / each), size)
    print(work)

    def row(place: Any) -> list[object]:
        tables = []
        inside: dict[int, list[float]] = {1: [], 2: []}

        def sweep(workers: int) -> None:
            with tempfile.TemporaryDirectory() as folder, place(workers) as options:
                run = partial(cluster.run, work, folder, device=args.device, **options)
                inside[workers].append(harness.seconds(lambda: tables.append(run())))

        times = harness.medians({"one": lambda: sweep(1), "two": lambda: sweep(2)}, args.repeats)
        gain = times["one"] / times["two"]
        verdict = targets.TWO_WORKERS.verdict(gain) if times["one"] >= LEAST_SECONDS else "too short to judge"
        same = all(table.equals(tables[0]) for table in tables)
        one, two = map(statistics.median, inside.values())
        whole = [place.__name__, times["one"], times["two"], gain, verdict, "yes" if same else "NO"]
        judged = place is dask and times["one"] >= LEAST_SECONDS
        return [*whole, one, two, one / two, targets.TWO_DASK_WORKERS.verdict(one / two) if judged else ""]

    header = ["Workers", "One, s", "Two, s", "Speed-up", "Target", "Same table"]
    header += ["In run: one, s", "Two, s", "Speed-up", "Target"]
    harness.table(header, (row(place) for place in (local, dask) if args.only in (None, place.__name__)))


if __name__ == "__main__":
    main()
