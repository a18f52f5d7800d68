"""Time, peak memory and error of the default entropy on large float32 samples, each in its own process."""

from __future__ import annotations

import math
import multiprocessing
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import bpi_torch as bpi

from . import targets
from ._harness import machine, medians, parser, table

TRUTH = 1.5 * math.log(2 * math.pi * math.e)
PIECE = 1_000_000


def write(path: Path, size: int) -> None:
    rng = np.random.default_rng(size)
    with path.open("wb") as file:
        for start in range(0, size, PIECE):
            rng.standard_normal((min(PIECE, size - start), 3), dtype=np.float32).tofile(file)


def measure(path: Path, mapped: bool, repeats: int, device: str) -> tuple[float, float, float, float]:
    """Seconds, the process's peak GiB (mapped pages and torch included), the error and the stated error."""
    x = (np.memmap(path, np.float32, "r") if mapped else np.fromfile(path, np.float32)).reshape(-1, 3)
    bpi.entropy(x[:20_000], device=device)
    found = []
    time = medians({"call": lambda: found.append(bpi.entropy(x, device=device))}, repeats)["call"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return time, peak, float(found[0]) - TRUTH, float(found[0].error)


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--mapped", action="store_true", help="also 1e8 rows from a memory-mapped file")
    args = flags.parse_args()
    base = 10_000 if args.quick else 1_000_000
    cases = [(base, False, 3), (10 * base, False, 3), *[(100 * base, True, 1)] * args.mapped]
    results = []

    def row(size: int, mapped: bool, repeats: int) -> tuple[object, ...]:
        spawn = multiprocessing.get_context("spawn")
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as process:
            path = Path(folder, "sample")
            write(path, size)
            results.append(process.submit(measure, path, mapped, repeats, args.device).result())
        return f"{size:,}" + ", memory-mapped" * mapped, *results[-1]

    print(machine(args.device))
    table(
        ["Rows of 3 columns", "Seconds", "Peak GiB", "Error", "Stated error"], (row(*case) for case in cases)
    )
    judged = [("Time, 1e7 over 1e6", results[1][0] / results[0][0], targets.GROWTH)]
    for (rows, target), result in zip(targets.PEAK_GIB_BY_ROWS.items(), results[1:], strict=False):
        judged.append((f"Peak GiB, {rows:,} rows", result[1], target))
    table(
        ["Figure", "Measured", "Target"], ((name, value, goal.verdict(value)) for name, value, goal in judged)
    )


if __name__ == "__main__":
    main()
