"""Time and memory of reading a table, at two sizes ten times apart, beside pandas.

Target: both grow in proportion to the rows. Each read runs in a new process, so that its peak is its own.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from . import _harness

MOST_GROWTH = 13  # for ten times the rows

FORMS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "plain.csv": lambda frame, path: frame.to_csv(path, index=False),
    "plain.csv.gz": lambda frame, path: frame.to_csv(
        path, index=False, compression={"method": "gzip", "compresslevel": 1}
    ),
    "gaps.csv": lambda frame, path: frame.mask(frame > 2.5).to_csv(path, index=False),
    "labelled.csv": lambda frame, path: frame.assign(kind=np.where(frame.a > 0, "up", "down")).to_csv(path),
    "table.parquet": lambda frame, path: frame.to_parquet(path),
}
OURS = ("from bpi_torch._io import read_table", "read_table(path).select()")
PANDAS = ("import pandas", "(pandas.read_parquet if 'parquet' in path else pandas.read_csv)(path)")
CHILD = """
import re, sys, time
{0}
def peak(): return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
path, before, start = sys.argv[1], peak(), time.perf_counter()
{1}
print(time.perf_counter() - start, peak() - before)
"""


def measure(reader: tuple[str, str], path: Path) -> tuple[float, float]:
    """Seconds and MiB that one read adds to its process (Linux)."""
    seconds, memory = subprocess.check_output([sys.executable, "-c", CHILD.format(*reader), path]).split()
    return float(seconds), float(memory)


def results(rows: int, folder: Path) -> Iterator[list[object]]:
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 3)).round(6), columns=list("abc"))
    for name, write in FORMS.items():
        path = folder / name
        write(frame[: rows // 10], path)
        small = measure(OURS, path)
        write(frame, path)
        large = measure(OURS, path)
        growth = [after / before for before, after in zip(small, large, strict=True)]
        yield [name, *large, *measure(PANDAS, path), *growth, _harness.verdict(max(growth), most=MOST_GROWTH)]
        path.unlink()


def main() -> None:
    rows = 2 * 10**5 if _harness.parser(__doc__).parse_args().quick else 10**7
    print(f"{_harness.machine()}\n{rows:,} rows of three numbers; growth is from a tenth of the rows.")
    header = [
        "file",
        "seconds",
        "MiB",
        "pandas seconds",
        "pandas MiB",
        "time growth",
        "memory growth",
        "target",
    ]
    with tempfile.TemporaryDirectory() as folder:
        _harness.table(header, results(rows, Path(folder)))


if __name__ == "__main__":
    main()
