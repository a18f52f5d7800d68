"""Whole calls: entropy and batches against the peers, a sweep against a SciPy loop, and a new process.

Neither peer has threads for entropies: ennemi's ``max_threads`` serves only its mutual information. So many
problems are shared out among as many threads as bpi-torch has, and among as many processes. Each peer counts
with its fastest way, a plain loop included.
"""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch
from scipy.spatial import cKDTree
from scipy.special import digamma

import bpi_torch as bpi

from . import targets
from ._harness import machine, medians, parser, table
from ._peers import fastest

Q = 0.3


def scipy_bpi(x: np.ndarray, k: int, m: int, n: int) -> float:
    """One configuration in three dimensions, as one would write it with SciPy."""
    workers = torch.get_num_threads()
    points = x[:n]
    radius = cKDTree(x[-m:]).query(points, [k], workers=workers)[0][:, 0]
    graph_k = max(1, k * n // m)
    graph = cKDTree(points).query(points, graph_k + 1, workers=workers)[1][:, 1:]
    boundary = np.bincount(graph.ravel(), minlength=n) < (1 - Q) * graph_k
    donors = cKDTree(points[~boundary]).query(points[boundary], workers=workers)[1]
    radius[boundary] = radius[~boundary][donors]
    return float(np.log(4 / 3 * np.pi * radius**3).mean() + digamma(m + 1) - digamma(k))


def sweep_row(size: int, device: str) -> Sequence[object]:
    x = np.random.default_rng(0).random((size, 3))
    sizes = {
        "m": [size * share // 10 for share in range(3, 8)],
        "n": [size * share // 10 for share in (1, 2, 3)],
    }
    methods = bpi.grid(bpi.BPI, k=range(4, 68, 4), **sizes, boundary=Q, shuffle=False)
    found = {}
    calls = {
        "ours": lambda: found.update(ours=bpi.sweep(x, methods, device=device).value.numpy()),
        "peer": lambda: found.update(peer=[scipy_bpi(x, one.k, one.m, one.n) for one in methods]),
    }
    calls["ours"]()
    times = medians(calls)
    np.testing.assert_allclose(found["ours"], found["peer"], atol=1e-9)
    ratio = times["peer"] / times["ours"]
    work = f"{len(methods)} configurations, T = {size:,}"
    return work, times["ours"], "SciPy loop", times["peer"], ratio, targets.SWEEP.verdict(ratio)


def entropy_rows(size: int, device: str) -> Iterator[Sequence[object]]:
    import ennemi
    import infomeasure

    x = np.random.default_rng(0).standard_normal((size, 3))
    calls = {
        "ours": lambda: bpi.entropy(x, device=device),
        "infomeasure": lambda: infomeasure.entropy(x, approach="kl", k=4),
        "ennemi": lambda: ennemi.estimate_entropy(x, k=4, multidim=True),
    }
    calls["ours"]()
    times = medians(calls)
    ours = times.pop("ours")
    for peer, time in times.items():
        target = targets.LARGE_ENTROPY.verdict(time / ours)
        yield f"Default entropy, {size:,} x 3", ours, f"{peer}, 1 thread", time, time / ours, target


def scipy_entropy(x: np.ndarray, k: int = 4) -> float:
    """Kozachenko and Leonenko's estimate in three dimensions, as one would write it with SciPy."""
    radius = cKDTree(x).query(x, [k + 1])[0]
    return float(np.log(4 / 3 * np.pi * radius**3).mean() + digamma(len(x)) - digamma(k))


def loop_rows(problems: int, device: str) -> Iterator[Sequence[object]]:
    import ennemi

    x = np.random.default_rng(0).standard_normal((problems, 500, 3))
    loops = {
        "SciPy": (scipy_entropy, targets.SMALL_ENTROPIES_SCIPY_LOOP),
        "ennemi": (partial(ennemi.estimate_entropy, k=4, multidim=True), targets.SMALL_ENTROPIES_ENNEMI_LOOP),
    }
    calls = {name: lambda peer=peer: list(map(peer, x)) for name, (peer, _) in loops.items()}
    calls["ours"] = partial(bpi.entropy, x, device=device)
    calls["ours"]()
    times = medians(calls, 7)
    for name, (_, target) in loops.items():
        ratio, work = times[name] / times["ours"], f"Default entropy, {problems:,} x 500 x 3"
        yield work, times["ours"], f"{name}, plain loop", times[name], ratio, target.verdict(ratio)


def batch_rows(problems: int, device: str) -> Iterator[Sequence[object]]:
    """Many small problems in one call. ``LeaveOneOut(k=4)`` is the peers' own estimator."""
    import ennemi
    import infomeasure

    peers = {
        "infomeasure": partial(infomeasure.entropy, approach="kl", k=4),
        "ennemi": partial(ennemi.estimate_entropy, k=4, multidim=True),
    }
    methods = {"Default entropy": None, "LeaveOneOut(k=4)": bpi.LeaveOneOut(k=4)}
    for d in (1, 3):
        x = np.random.default_rng(0).standard_normal((problems, 500, d))
        ours = {name: partial(bpi.entropy, x, method=one, device=device) for name, one in methods.items()}
        for call in ours.values():
            call()
        (theirs, way), peer = min((fastest(call, [x]), name) for name, call in peers.items())
        times = medians(ours)
        for name, time in times.items():
            ratio = theirs / time
            work, target = f"{name}, {problems:,} x 500 x {d}", targets.SMALL_ENTROPIES.verdict(ratio)
            yield work, time, f"{peer}, {way}", theirs, ratio, target


def start_row(device: str) -> Sequence[object]:
    estimate = f"import torch, bpi_torch; bpi_torch.entropy(torch.randn(10_000, 3), device={device!r})"
    calls = {
        name: lambda code=code: subprocess.run([sys.executable, "-c", code], check=True)
        for name, code in (("ours", estimate), ("peer", "import torch"))
    }
    calls["ours"]()
    times = medians(calls, 5)
    extra = times["ours"] - times["peer"]
    target = targets.START_SECONDS.verdict(extra)
    return "New process, 10,000 x 3", times["ours"], "import torch", times["peer"], f"+{extra:.2f} s", target


def main() -> None:
    args = parser(__doc__).parse_args()
    shrink = 50 if args.quick else 1

    def rows() -> Iterator[Sequence[object]]:
        yield start_row(args.device)
        yield from entropy_rows(1_000_000 // shrink, args.device)
        yield from loop_rows(1000 // shrink, args.device)
        yield from batch_rows(1000 // shrink, args.device)
        yield sweep_row(100_000 // shrink, args.device)

    print(machine(args.device))
    table(["Work", "Ours (s)", "Against", "Theirs (s)", "Ratio", "Target"], rows())
    print("\nOn a single problem these cannot use a second thread: infomeasure, ennemi.")


if __name__ == "__main__":
    main()
