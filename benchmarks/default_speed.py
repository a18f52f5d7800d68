"""Time and memory of the default entropy and mutual information of a million rows in 32 columns.

Mutual information is between the two halves of the columns. Each call has a process of its own, whose peak
memory includes the data and torch. Kernels that are not cached yet are compiled within the time, so run
``bpi compile`` first.
"""

from __future__ import annotations

import resource
import sys
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise, product
from multiprocessing import get_context
from unittest import mock

import numpy as np

import bpi_torch as bpi

from . import targets
from ._harness import machine, parser, table

COLUMNS = 32


def sample(rows: int, clustered: bool) -> np.ndarray:
    """Correlated normal rows, or eight clusters that are each thin in their own directions."""
    rng, d = np.random.default_rng(0), COLUMNS
    x = rng.standard_normal((rows, d))
    if not clustered:
        return x @ np.linalg.cholesky(0.5 + 0.5 * np.eye(d)).T
    member = rng.integers(8, size=rows)
    for at in range(8):
        axes = np.linalg.qr(rng.standard_normal((d, d)))[0] * np.geomspace(1, 0.2, d)
        x[member == at] = x[member == at] @ axes.T + 1.5 * rng.standard_normal(d)
    return x


def measured(measure: str, clustered: bool, rows: int, device: str) -> Sequence[object]:
    warnings.simplefilter("ignore", bpi.BPIWarning)
    data = [part.copy() for part in np.split(sample(rows, clustered), 1 if measure == "entropy" else 2, 1)]
    with mock.patch("tqdm.tqdm") as bar:
        moves = [time.perf_counter()]
        bar.return_value.update = lambda amount: amount and moves.append(time.perf_counter())
        estimate = getattr(bpi, measure)(*data, device=device, progress=True)
        low, high = map(float, estimate.interval())
        moves.append(time.perf_counter())
    seconds, pause = moves[-1] - moves[0], max(later - earlier for earlier, later in pairwise(moves))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)
    return (
        f"{measure.replace('_', ' ')}, {'clustered' if clustered else 'normal'}",
        f"{low:.3f} to {high:.3f}",
        *(seconds, targets.LARGE_WIDE_SECONDS.verdict(seconds)),
        *(peak, targets.LARGE_WIDE_GIB.verdict(peak)),
        pause,
    )


def in_own_process(*work: object) -> Sequence[object]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measured, *work).result()


def main() -> None:
    args = parser(__doc__).parse_args()
    rows, run = (400, measured) if args.quick else (10**6, in_own_process)
    print(machine(args.device))
    cases = product(("entropy", "mutual_information"), (False, True))
    header = "95% interval", "Seconds", "Target", "Peak, GiB", "Target", "Longest pause of the bar, s"
    table((f"{rows:,} x {COLUMNS}", *header), (run(*case, rows, args.device) for case in cases))


if __name__ == "__main__":
    main()
