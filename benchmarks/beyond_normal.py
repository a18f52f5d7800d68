"""Mutual information on the 40 tasks of "Beyond Normal" (Czyz et al. 2023), with KSG beside.

It reads the folder that ``beyond_normal_export.py`` writes from their package, ``benchmark-mi``.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import bpi_torch as bpi

from . import targets
from ._harness import machine, parser, table

_METHODS = (None, bpi.KSG(k=4))


def scores(estimates: Sequence[bpi.Estimate], truth: float) -> list[float]:
    """The mean absolute error, the mean half-width, the coverage and the bias."""
    error, low, high = np.array([[float(one), *map(float, one.interval())] for one in estimates]).T - truth
    return [np.abs(error).mean(), (high - low).mean() / 2, ((low <= 0) & (high >= 0)).mean(), error.mean()]


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("folder", type=Path)
    flags.add_argument("--repeats", type=int, help="use at most this many samples of each task")
    flags.add_argument("--only", nargs="+", default=[""], help="tasks whose name holds one of these texts")
    args = flags.parse_args()
    paths = [
        path for path in sorted(args.folder.glob("*.npz")) if any(text in path.stem for text in args.only)
    ]
    if not paths:
        flags.error(f"no such task in {args.folder}; benchmarks/beyond_normal_export.py writes them")
    warnings.simplefilter("ignore", bpi.BPIWarning)
    used = np.s_[:1, :300] if args.quick else np.s_[: args.repeats]
    found = []

    def row(path: Path) -> Sequence[object]:
        with np.load(path) as task:
            x, y, truth = task["x"][used], task["y"][used], float(task["truth"])
        ours, theirs = (
            scores(
                [
                    bpi.mutual_information(*pair, method=method, device=args.device)
                    for pair in zip(x, y, strict=True)
                ],
                truth,
            )
            for method in _METHODS
        )
        found.append([ours, theirs])
        error, half, covered, bias = ours
        errors = f"{truth:.3f}", f"{bias:+.3f}", f"{error:.3f}", f"{half:.3f}"
        return path.stem, f"{len(x)} x {x.shape[1]:,}", *errors, f"{covered:.0%}", f"{theirs[0]:.3f}"

    print(machine(args.device))
    header = ("Task", "Samples x T", "Truth", "Bias", "Error", "Half-width", "Coverage", "KSG error")
    table(header, map(row, paths))
    ours, theirs = np.mean(found, 0)
    table(
        (f"Over {len(paths)} tasks", "Default", "KSG(k=4)", "Target"),
        (
            (name, ours[at], theirs[at], target.verdict(ours[at]))
            for at, (name, target) in enumerate(targets.BEYOND_NORMAL.items())
        ),
    )


if __name__ == "__main__":
    main()
