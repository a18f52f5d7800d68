"""Time of the default entropy and mutual information: against another checkout, and on 32 columns.

Each checkout has its own process, with the same threads, and they take turns. Mutual information is between
the two halves of the columns.
"""

from __future__ import annotations

import contextlib
import json
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from . import targets
from ._harness import machine, parser, table

_HERE = Path(__file__).resolve().parent
_MEASURES = ("entropy", "mutual_information")
PARTS = ("narrow", "large", "wide", "growth")


class Work(NamedTuple):
    measure: str
    shape: tuple[int, ...]
    clustered: bool

    def __str__(self) -> str:
        size = " x ".join(f"{length:,}" for length in self.shape)
        return f"{self.measure.replace('_', ' ')}, {size}, {'clustered' if self.clustered else 'normal'}"

    def cut(self, rows: int) -> Work:
        """At most this many rows, in at most ten problems."""
        *batch, length, columns = self.shape
        return self._replace(shape=(*(min(count, 10) for count in batch), min(length, rows), columns))


Timer = Callable[[Work], float]


@contextlib.contextmanager
def timer(checkout: Path, device: str) -> Iterator[Timer]:
    command = [sys.executable, _HERE / "_default_timer.py", checkout, str(torch.get_num_threads()), device]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def seconds(work: Work) -> float:
            print(json.dumps(work), file=process.stdin, flush=True)
            if not (reply := process.stdout.readline()):
                raise RuntimeError(f"{checkout} failed on {work}")
            return float(reply)

        yield seconds


def medians(timers: Sequence[Timer], work: Work, repeats: int) -> list[float]:
    for one in timers:
        one(work.cut(5000))  # compilation and imports are not timed
    times = [[one(work) for one in timers] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def narrow(ours: Timer, theirs: Timer, repeats: int, rows: int) -> Iterator[Sequence[object]]:
    for measure in _MEASURES:
        for shape in ((5000, 2), (5000, 3), (5000, 4), (5000, 5), (200, 500, 3)):
            for clustered in (False, True):
                work = Work(measure, shape, clustered)
                work = work.cut(rows) if rows else work
                # A call of milliseconds needs more runs for a steady median.
                new, old = medians((ours, theirs), work, repeats * (5 if shape[0] == 5000 else 1))
                yield work, new, old, new / old, targets.NARROW_OVER_BASELINE.verdict(new / old)


def large(ours: Timer, theirs: Timer, repeats: int, rows: int) -> Iterator[Sequence[object]]:
    for measure, columns, kinds in (("entropy", 3, (False, True)), ("mutual_information", 8, (False,))):
        for clustered in kinds:
            work = Work(measure, (rows, columns), clustered)
            for one in (ours, theirs):
                one(work.cut(2**17))  # large samples have kernels of their own
            new, old = medians((ours, theirs), work, repeats if measure == "entropy" else 1)
            yield work, new, old, old / new, targets.LARGE_AGAINST_BASELINE.verdict(old / new)


def wide(ours: Timer, repeats: int, rows: int) -> Iterator[Sequence[object]]:
    for measure in _MEASURES:
        for clustered in (False, True):
            work = Work(measure, (rows, 32), clustered)
            (time,) = medians([ours], work, repeats)
            yield work, time, targets.WIDE_SECONDS.verdict(time)


def growth(ours: Timer, rows: int) -> Iterator[Sequence[object]]:
    for measure in _MEASURES:
        work = Work(measure, (rows, 32), True)
        (small,), whole = medians([ours], work.cut(rows // 10), 1), ours(work)
        yield work, small, whole, whole / small


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--baseline", type=Path, help="the root of the checkout to compare with")
    flags.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="growth can take hours")
    flags.add_argument("--repeats", type=int, default=3)
    args = flags.parse_args()
    compared = {"narrow", "large"} & set(args.parts)
    if compared and not (args.baseline and (args.baseline / "bpi_torch").is_dir()):
        flags.error("the parts 'narrow' and 'large' need --baseline, a folder that holds bpi_torch")
    repeats = 1 if args.quick else args.repeats
    print(machine(args.device))
    with timer(_HERE.parent, args.device) as ours:
        if compared:
            with timer(args.baseline.resolve(), args.device) as theirs:
                if "narrow" in compared:
                    lines = narrow(ours, theirs, repeats, 300 if args.quick else 0)
                    table(("Up to 5 columns", "Seconds", "Baseline", "Ratio", "Target"), lines)
                if "large" in compared:
                    lines = large(ours, theirs, repeats, 300 if args.quick else 10**6)
                    table(("Large samples", "Seconds", "Baseline", "Times faster", "Target"), lines)
        if "wide" in args.parts:
            table(("32 columns", "Seconds", "Target"), wide(ours, repeats, 300 if args.quick else 5000))
        if "growth" in args.parts:
            header = ("Single runs", "A tenth of the rows, s", "All rows, s", "Ratio (10 is linear)")
            table(header, growth(ours, 2000 if args.quick else 10**6))


if __name__ == "__main__":
    main()
