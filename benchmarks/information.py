"""Accuracy and coverage of mutual information against KSG, and the level of the independence test."""

from __future__ import annotations

import statistics
import warnings
import zlib
from collections.abc import Iterator

import numpy as np
import torch

import bpi_torch as bpi

from . import _harness as harness
from . import targets
from .information_tasks import DEVELOPMENT, HELD_OUT, SUITE, Task, pairs, student, unrelated

_GROUPS = {"suite": SUITE, "held-out": HELD_OUT, "development": DEVELOPMENT}
_HEADER = ("Task", "Truth", "Runs", "Bias", "RMSE", "KSG RMSE", "Ratio", "Covered", "KSG covered")


def _samples(name: str, task: Task, runs: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(zlib.crc32(f"benchmark {name}".encode()))
    x, y = zip(*(task.draw(rng, rows) for _ in range(runs)), strict=True)
    return np.stack(x), np.stack(y)


def _score(estimate: bpi.Estimate, truth: float) -> tuple[float, float, float]:
    """The bias, the RMSE, and the share of 95% intervals that hold the truth."""
    low, high = estimate.interval()
    error = estimate.value - truth
    covered = ((low <= truth) & (truth <= high)).double().mean()
    return float(error.mean()), float(error.square().mean().sqrt()), float(covered)


def accuracy(group: str, runs: int, quick: bool, device: str) -> None:
    tasks, target = _GROUPS[group], targets.TEXTBOOK_INFORMATION_GAIN.get(group)
    ratios, covered = [], []

    def lines() -> Iterator[tuple[object, ...]]:
        for name, task in tasks.items():
            columns = sum(side.shape[1] for side in task.draw(np.random.default_rng(0), 2))
            count = max(2, round(runs * 2 / columns), 4 * (not quick))  # wide tasks are slow
            x, y = _samples(name, task, count, min(task.rows, 300) if quick else task.rows)
            (bias, rmse, held), (_, theirs, their_held) = (
                _score(bpi.mutual_information(x, y, method=method, window=0, device=device), task.truth)
                for method in (None, bpi.KSG(k=4))
            )
            ratios.append(theirs / rmse)
            covered.append(held)
            errors = f"{bias:+.4f}", f"{rmse:.4f}", f"{theirs:.4f}"
            yield name, f"{task.truth:.3f}", count, *errors, ratios[-1], f"{held:.0%}", f"{their_held:.0%}"

    harness.table(_HEADER, lines())
    ratio, coverage = harness.geometric_mean(ratios), statistics.fmean(covered)
    goal = f" ({target.verdict(ratio)})" if target else ""
    print(f"\nKSG's RMSE over ours: geometric mean {ratio:.2f}{goal}, median {statistics.median(ratios):.2f}")
    verdict = targets.TEXTBOOK_INFORMATION_COVERAGE.verdict(coverage)
    print(f"Covered, mean over tasks: {coverage:.1%} ({verdict})")


def level(runs: int, device: str) -> None:
    normal = _samples("normal", pairs(1, 0.0), runs, 100)
    x, y = _samples("series", pairs(1, 0.0), runs // 2, 400)
    for step in range(1, x.shape[1]):
        x[:, step] += 0.7 * x[:, step - 1]
        y[:, step] += 0.7 * y[:, step - 1]
    nulls = {
        "normal pair, 100 rows": (normal, {}),
        "rounded to whole numbers, 100 rows": ([side.round() for side in normal], {}),
        "classes and numbers, 100 rows": ((normal[0] > 0.5, normal[1]), {}),
        "two Student pairs, 60 rows": (_samples("t", unrelated(*[student(1, 2)] * 2), runs // 2, 60), {}),
        "autocorrelation 0.7, 200 rows, window=8": ((x[:, 200:], y[:, 200:]), {"window": 8}),
    }

    def lines() -> Iterator[tuple[object, ...]]:
        for name, (data, options) in nulls.items():
            # One seed serves a whole batch, so the runs are split over several.
            parts = zip(*(np.array_split(side, 10) for side in data), strict=True)
            tests = (
                bpi.independence_test(*part, permutations=19, seed=seed, device=device, **options)
                for seed, part in enumerate(parts)
            )
            rejected = torch.cat([test.pvalue() <= 0.05 for test in tests]).double()
            share = float(rejected.mean())
            yield name, len(rejected), f"{share:.1%}", targets.TEST_LEVEL.verdict(share)

    harness.table(("Independent data", "Runs", "Rejected at 0.05", "Target"), lines())


def main() -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--runs", type=int, default=60, help="samples of a scalar pair; fewer of wider tasks")
    flags.add_argument(
        "--only", nargs="+", choices=[*_GROUPS, "level"], default=["suite", "held-out", "level"]
    )
    arguments = flags.parse_args()
    warnings.simplefilter("ignore", bpi.BPIWarning)
    print(harness.machine(arguments.device))
    for name in arguments.only:
        print(f"\n## {name}")
        if name == "level":
            level(20 if arguments.quick else 1000, arguments.device)
        else:
            accuracy(name, 2 if arguments.quick else arguments.runs, arguments.quick, arguments.device)


if __name__ == "__main__":
    main()
