"""Time of mutual information, default and KSG, against the KSG of ennemi, scikit-learn and infomeasure.

No peer's KSG can spread one problem over threads. Many problems are shared out among as many threads as
bpi-torch has, and among as many processes, and each peer counts with its fastest way, a plain loop included.
scikit-learn has workers of its own for many columns against one target, and gets them there.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import ennemi
import infomeasure
import numpy as np
import torch
from sklearn.feature_selection import mutual_info_regression

import bpi_torch as bpi

from . import _harness as harness
from . import targets
from ._peers import fastest

Peer = Callable[[np.ndarray, np.ndarray], object]

_METHODS = {"Default": None, "KSG(k=4)": bpi.KSG(k=4)}
_PEERS: dict[str, Peer] = {
    "ennemi": lambda x, y: ennemi.estimate_mi(y, x, k=4),
    "scikit-learn": lambda x, y: mutual_info_regression(x[:, None], y, n_neighbors=4, random_state=0),
    "infomeasure": lambda x, y: infomeasure.mutual_information(x, y, approach="ksg", k=4),
}


def _lines(problems: int, rows: int, repeats: int, device: str) -> Iterator[tuple[object, ...]]:
    x, noise = np.random.default_rng(0).standard_normal((2, problems, rows))
    y = x + noise
    estimate = partial(bpi.mutual_information, x[..., None], y[..., None], device=device)
    ours = {name: partial(estimate, method=method) for name, method in _METHODS.items()}
    for call in ours.values():
        call()  # compilation and imports are not timed, for anyone
    times = harness.medians(ours, 5)
    theirs = [fastest(peer, (x, y), repeats) for peer in _PEERS.values()]
    for name, time in times.items():
        ratio = min(theirs)[0] / time
        target = targets.LARGE_INFORMATION if (name, problems) == ("Default", 1) else targets.INFORMATION
        yield (
            f"{problems:,} x {rows:,}",
            name,
            time,
            *(f"{seconds:.3g} ({way})" for seconds, way in theirs),
            ratio,
            target.verdict(ratio),
        )


def _target_lines(columns: int, rows: int, repeats: int, device: str) -> Iterator[tuple[object, ...]]:
    rng, threads = np.random.default_rng(0), torch.get_num_threads()
    y = rng.standard_normal(rows)
    x = y[:, None] + rng.standard_normal((rows, columns))
    scores = partial(bpi.mutual_information_scores, x, y, device=device)
    calls = {name: partial(scores, method=method) for name, method in _METHODS.items()}
    calls["scikit-learn"] = partial(
        mutual_info_regression, x, y, n_neighbors=4, random_state=0, n_jobs=threads
    )
    for call in calls.values():
        call()  # nor is the start of scikit-learn's processes
    times = harness.medians(calls, repeats)
    theirs = times.pop("scikit-learn")
    for name, time in times.items():
        target = targets.COLUMN_SCORES if name == "Default" else targets.INFORMATION
        yield f"{columns:,} x {rows:,}", name, time, theirs, theirs / time, target.verdict(theirs / time)


def main() -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--repeats", type=int, default=1, help="runs of each peer, which may take minutes")
    arguments = flags.parse_args()
    sizes = [(1, 5000), (10, 500)] if arguments.quick else [(1, 10**6), (1000, 500)]
    print(harness.machine(arguments.device))
    lines = (line for size in sizes for line in _lines(*size, arguments.repeats, arguments.device))
    header = ("Problems x pairs", "Method", "bpi-torch, s", *_PEERS, "Fastest over ours", "Target")
    harness.table(header, lines)
    header = "Columns x rows, one target", "Method", "bpi-torch, s", "scikit-learn", "Times faster", "Target"
    shape = (4, 500) if arguments.quick else (1000, 5000)
    harness.table(header, _target_lines(*shape, arguments.repeats, arguments.device))
    print(f"\nOn a single problem these cannot use a second thread: {', '.join(_PEERS)}.")


if __name__ == "__main__":
    main()
