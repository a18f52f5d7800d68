"""Fit the costs by which ``backend="auto"`` chooses on the CPU, and see how well the present ones choose.

Shapes are drawn at random, and everything runs on one thread, whose own time is measured.
"""

from __future__ import annotations

import random
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from scipy.optimize import nnls

from bpi_torch._cli import main as command
from bpi_torch._progress import ignore
from bpi_torch._search import costs
from bpi_torch._search.backends.fused import FusedIndex
from bpi_torch._search.backends.tree import TreeIndex

from . import _harness
from .search_grid import DTYPES, KINDS, Cell, sample

_MOST_WORK = 4e9

Run = tuple[Sequence[float], float]
"""The terms of a cost, and its nanoseconds."""


def random_cell(rng: random.Random) -> Cell:
    """A shape that both back ends search within about a second."""
    while True:
        size, d, k = (
            round(low * (high / low) ** rng.random()) for low, high in ((400, 3e4), (2, 800), (1, 300))
        )
        kind = rng.choice(KINDS)
        most = _MOST_WORK * (20 if kind == "low-rank" else 1)  # where a tree prunes, it may outgrow the cache
        most *= 4 if size > 8000 and d <= 128 else 1  # the sieve needs room
        if size * (size * (d + 16) + 10 * k * (d + 200)) <= most:
            return Cell(size, d, k, rng.choice(DTYPES), kind)


def nanoseconds(call: Callable[[], object]) -> int:
    start = time.thread_time_ns()
    call()
    return time.thread_time_ns() - start


def fit(name: str, runs: list[Run]) -> tuple[object, ...]:
    """Weights of least relative error."""
    terms = np.array([np.array(terms, float) / spent for terms, spent in runs])
    weights = nnls(terms, np.ones(len(terms)))[0]
    low, high = np.quantile(terms @ weights, [0.05, 0.95])
    return name, ", ".join(f"{weight:.2g}" for weight in weights), f"{low:.2f} to {high:.2f}"


def main() -> None:
    options = _harness.parser(__doc__).parse_args()
    torch.set_num_threads(1)
    command(["compile"])
    rng, end = random.Random(0), time.thread_time() + (2 if options.quick else 100)
    runs: dict[str, list[Run]] = {"BUILD": [], "WALK": [], "FUSED": []}
    regrets = []
    while time.thread_time() < end:
        cell = random_cell(rng)
        points, k = torch.from_numpy(sample(cell))[None], cell.k
        shape, asked = (points, "euclidean", 2**28), (None, range(1, k + 1), True, ignore)
        tree = TreeIndex(*shape)
        calls: dict[str, Callable[[], object]] = {
            "BUILD": partial(TreeIndex, *shape),
            "WALK": partial(tree.knn, *asked),
            "FUSED": partial(FusedIndex(*shape).knn, *asked),
            "choice": partial(costs.choose_kernels, points, cell.size, k, "euclidean", True),
        }
        spent = {name: min(nanoseconds(call) for _ in range(2)) for name, call in calls.items()}
        runs["BUILD"].append((costs.build(points), spent["BUILD"]))
        runs["WALK"].append((costs.walk(points, k, tree.scanned(k)), spent["WALK"] / cell.size))
        if not costs.clumped(points):
            runs["FUSED"].append((costs.fused(points, cell.size, k, "euclidean", True), spent["FUSED"]))
        both = {"tree": spent["BUILD"] + spent["WALK"], "fused": spent["FUSED"]}
        if min(both.values()) > 1e7:
            chosen = costs.choose_kernels(points, cell.size, k, "euclidean", True)
            regrets.append(
                (
                    (both[chosen] + spent["choice"]) / min(both.values()),
                    chosen,
                    cell,
                    spent["choice"] / both[chosen],
                )
            )
    print(_harness.machine())
    _harness.table(
        ("Cost", "Weights", "Fitted over measured, 90% of runs"), (fit(*item) for item in runs.items())
    )
    print(f"\n{len(regrets)} of {len(runs['WALK'])} shapes took over 10 ms. The worst choices among them:")
    worst = sorted(regrets, reverse=True)[:8]
    _harness.table(
        ("T", "d", "k", "dtype", "Data", "Back end", "Auto / best", "Choosing / searching"),
        ((*cell, chosen, regret, share) for regret, chosen, cell, share in worst),
    )


if __name__ == "__main__":
    main()
