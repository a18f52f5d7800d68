"""The level of the conditional test, and its power and time beside tigramite's CMIknn.

Both tests get the same samples, shuffles and threads. CMIknn has its default settings.
"""

from __future__ import annotations

import statistics
import time
import warnings
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import torch

import bpi_torch as bpi

from . import conditional_tasks as tasks
from . import targets
from ._harness import geometric_mean, machine, parser, table
from .conditional_tasks import Task, Triple

LEVEL, ROWS = 0.05, 1000
SHUFFLES = 19  # the fewest that can reject, since CMIknn takes minutes for each task even so
TIMED_SHUFFLES = 199

Test = Callable[[Triple, int, int], float]


def ours_on(device: str) -> Test:
    def test(data: Triple, shuffles: int, seed: int) -> float:
        x, y, z = data
        names = [name for name, each in zip(("x", "y", "given"), data, strict=True) if each.dtype.kind == "i"]
        found = bpi.independence_test(
            x, y, given=z, discrete=names, permutations=shuffles, seed=seed, device=device, progress=False
        )
        return float(found.pvalue())

    return test


def cmi_knn(data: Triple, shuffles: int, seed: int) -> float:
    from tigramite.independence_tests.cmiknn import CMIknn

    test = CMIknn(sig_samples=shuffles, workers=torch.get_num_threads(), seed=seed)
    return test.run_test_raw(*(each.reshape(len(each), -1).astype(float) for each in data))[1]


def rejected(test: Test, task: Task, rows: int, runs: int) -> float:
    """The share of the runs in which the test rejects."""
    pvalues = (test(task(np.random.default_rng(run), rows), SHUFFLES, run) for run in range(runs))
    return statistics.fmean(pvalue <= LEVEL for pvalue in pvalues)


def shares(tests: Mapping[str, Test], laws: Mapping[str, Task], rows: int, runs: int) -> np.ndarray:
    """Print the share rejected for each task and test, and return them."""
    found = []

    def lines() -> Iterator[list[str]]:
        for name, task in laws.items():
            found.append([rejected(test, task, rows, runs) for test in tests.values()])
            yield [name, *(f"{share:.0%}" for share in found[-1])]
        yield ["Mean", *(f"{share:.1%}" for share in np.mean(found, 0))]

    table([f"Task, columns of z ({runs} runs)", *tests], lines())
    return np.array(found)


def times(ours: Test, rows: int, shuffles: int) -> None:
    """On strong dependence, so that our test cannot stop early."""
    lines = []
    for d in (1, 3, 5):
        data = tasks.additive(d, sum, sum, link=lambda x, z: x)(np.random.default_rng(0), rows)
        taken = []
        for test in (ours, cmi_knn):
            test(data, 1, 0)
            start = time.process_time()
            test(data, shuffles, 0)
            taken.append(time.process_time() - start)
        lines.append([d, *taken, taken[1] / taken[0]])
    table(["Columns of z", "CPU seconds", "CMIknn", "Ratio"], lines)
    least, mean = min(line[-1] for line in lines), geometric_mean(line[-1] for line in lines)
    print(
        f"\nRatio: geometric mean {mean:.0f}, least {least:.0f} ({targets.CONDITIONAL_TEST.verdict(least)})."
    )


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--only", choices=("level", "power", "time"))
    flags.add_argument("--development", action="store_true", help="the tasks that guided the design")
    flags.add_argument("--runs", type=int, help="for each task; by default 200 for the level, 50 for power")
    args = flags.parse_args()
    warnings.simplefilter("ignore", bpi.BPIWarning)
    print(machine(args.device))
    ours, rows, runs = ours_on(args.device), 200 if args.quick else ROWS, 2 if args.quick else args.runs

    if args.only in (None, "level"):
        nulls = tasks.DEVELOPMENT_NULLS if args.development else tasks.HELD_OUT_NULLS
        worst = shares({"Rejected": ours}, nulls, rows, runs or 200).max()
        print(f"\nMost rejected: {worst:.1%} ({targets.CONDITIONAL_TEST_LEVEL.verdict(worst)}).")
    if args.only in (None, "power"):
        laws = tasks.DEVELOPMENT_ALTERNATIVES if args.development else tasks.HELD_OUT_ALTERNATIVES
        own, peer = shares({"Power": ours, "CMIknn": cmi_knn}, laws, rows, runs or 50).mean(0)
        verdict = targets.CONDITIONAL_TEST_POWER.verdict(own - peer)
        print(f"\nMean power less CMIknn's: {own - peer:+.1%} ({verdict}).")
    if args.only in (None, "time"):
        times(ours, rows, SHUFFLES if args.quick else TIMED_SHUFFLES)


if __name__ == "__main__":
    main()
