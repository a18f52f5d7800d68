"""Time of mutual information, default and KSG, against the KSG of ennemi, scikit-learn and infomeasure."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import ennemi
import infomeasure
import numpy as np
from sklearn.feature_selection import mutual_info_regression

import bpi_torch as bpi

from . import _harness as harness

Peer = Callable[[np.ndarray, np.ndarray], object]

_TARGET = 10
_METHODS = {"Default": None, "KSG(k=4)": bpi.KSG(k=4)}
_PEERS: dict[str, Peer] = {
    "ennemi": lambda x, y: ennemi.estimate_mi(y, x, k=4),
    "scikit-learn": lambda x, y: mutual_info_regression(x[:, None], y, n_neighbors=4, random_state=0),
    "infomeasure": lambda x, y: infomeasure.mutual_information(x, y, approach="ksg", k=4),
}


def _loop(peer: Peer, x: np.ndarray, y: np.ndarray) -> None:
    for pair in zip(x, y, strict=True):
        peer(*pair)


def _lines(problems: int, rows: int, repeats: int, device: str) -> Iterator[tuple[object, ...]]:
    x, noise = np.random.default_rng(0).standard_normal((2, problems, rows))
    y = x + noise
    estimate = partial(bpi.mutual_information, x[..., None], y[..., None], device=device)
    ours = {name: partial(estimate, method=method) for name, method in _METHODS.items()}
    for call in ours.values():
        call()  # compilation and imports are not timed, for anyone
    for peer in _PEERS.values():
        peer(x[0, :200], y[0, :200])
    times = harness.medians(ours, 5)
    theirs = harness.medians({name: partial(_loop, peer, x, y) for name, peer in _PEERS.items()}, repeats)
    for name, time in times.items():
        ratio = min(theirs.values()) / time
        yield (
            f"{problems:,} x {rows:,}",
            name,
            time,
            *theirs.values(),
            ratio,
            harness.verdict(ratio, least=_TARGET),
        )


def main() -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--repeats", type=int, default=1, help="runs of each peer, which may take minutes")
    arguments = flags.parse_args()
    sizes = [(1, 5000), (10, 500)] if arguments.quick else [(1, 10**6), (1000, 500)]
    print(harness.machine(arguments.device))
    lines = (line for size in sizes for line in _lines(*size, arguments.repeats, arguments.device))
    header = ("Problems x pairs", "Method", "bpi-torch, s", *_PEERS, "Fastest over ours", f"{_TARGET} times")
    harness.table(header, lines)


if __name__ == "__main__":
    main()
