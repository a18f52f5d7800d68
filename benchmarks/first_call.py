"""What a first call costs, in new processes whose kernel cache is empty."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from . import _harness as harness
from . import targets

_ROOT = Path(__file__).parents[1]
_README = "-m", "bpi_torch", "entropy", "examples/data/nuclei.csv", "--window", "auto"
_TWO_CALLS = """
import time, numpy, torch, bpi_torch
x = numpy.random.default_rng(0).standard_normal(({rows}, 3))
for _ in range(2):
    start = time.perf_counter()
    bpi_torch.entropy(x)
    print(time.perf_counter() - start)
"""


def _cold(root: Path, *arguments: str) -> str:
    """The output of Python, run on the package in ``root``."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"NUMBA_CACHE_DIR": empty, "TMPDIR": empty, "PYTHONPATH": str(root)}
        command = [sys.executable, *arguments]
        return subprocess.run(
            command, cwd=root, env=environment, check=True, capture_output=True
        ).stdout.decode()


def _rows(root: Path, rows: int, repeats: int) -> Iterator[Sequence[object]]:
    calls = {"command": _README, "imports": ("-c", "import torch, pandas")}
    _cold(root, "-c", "import torch, pandas")  # reads them from the disk
    times = harness.medians({name: partial(_cold, root, *call) for name, call in calls.items()}, repeats)
    ratio = times["command"] / times["imports"]
    target = f"{ratio:.2f} times; {targets.FIRST_COMMAND.verdict(ratio)}"
    yield (
        root.name,
        "README's first command",
        times["command"],
        "import torch, pandas",
        times["imports"],
        target,
    )
    runs = [map(float, _cold(root, "-c", _TWO_CALLS.format(rows=rows)).split()) for _ in range(repeats)]
    first, second = map(statistics.median, zip(*runs, strict=True))
    target = f"+{first - second:.1f} s; {targets.COMPILING_SECONDS.verdict(first - second)}"
    yield root.name, f"First entropy of {rows:,} x 3", first, "the second", second, target


def main() -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--against", type=Path, help="another checkout, to time once in the same way")
    args = flags.parse_args()
    print(harness.machine())
    rows = 100_000 if args.quick else 1_000_000
    roots = [(_ROOT, 1 if args.quick else 3), *([(args.against.resolve(), 1)] if args.against else [])]
    header = "Checkout", "Work", "Time", "Compared with", "Its time", "Result"
    harness.table(header, (row for root, repeats in roots for row in _rows(root, rows, repeats)))


if __name__ == "__main__":
    main()
