"""Whole self-searches, with the build and with indices, against the fastest exact peers."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

import bpi_torch as bpi

from . import _harness, targets

Ask = Callable[[np.ndarray, int], np.ndarray]
"""From queries and k to Euclidean distances. The peer computes indices too."""


def _scipy(points: np.ndarray) -> Ask:
    from scipy.spatial import cKDTree

    tree = cKDTree(points)
    return lambda query, k: tree.query(query, k, workers=torch.get_num_threads())[0]


def _pykdtree(points: np.ndarray) -> Ask:
    os.environ.setdefault("OMP_NUM_THREADS", str(torch.get_num_threads()))
    from pykdtree.kdtree import KDTree

    tree = KDTree(points)
    return lambda query, k: tree.query(query, k)[0]


def _napf(points: np.ndarray) -> Ask:
    import napf

    tree = napf.KDT(points, metric=2, nthread=torch.get_num_threads())
    return lambda query, k: _root(tree.knn_search(query, k, nthread=torch.get_num_threads())[0])


def _faiss(points: np.ndarray) -> Ask:
    import faiss

    faiss.omp_set_num_threads(torch.get_num_threads())
    return lambda query, k: _root(faiss.knn(query, points, k)[0])


def _sklearn(points: np.ndarray) -> Ask:
    from sklearn.neighbors import NearestNeighbors

    index = NearestNeighbors(algorithm="brute").fit(points)
    return lambda query, k: index.kneighbors(query, k)[0]


def _root(squares: np.ndarray) -> np.ndarray:
    return np.sqrt(squares, out=squares)


PEERS = {"SciPy": _scipy, "pykdtree": _pykdtree, "napf": _napf, "faiss": _faiss, "scikit-learn": _sklearn}
TREES = ("SciPy", "pykdtree", "napf")

CASES = [(10**6, 3, TREES), (10**5, 8, TREES), (3 * 10**4, 64, ("faiss",))]  # rows, columns and peers
K = 16


def peer_search(name: str, points: np.ndarray, k: int) -> np.ndarray:
    """A peer's self-search. It finds each point itself too, so it is asked for one more."""
    return PEERS[name](points)(points, k + 1)[:, 1:]


def rows(device: str, quick: bool) -> Iterator[tuple[object, ...]]:
    for size, d, peers in CASES:
        size = size // 30 if quick else size
        points = np.random.default_rng(0).random((size, d), np.float32)
        ours = partial(bpi.knn, torch.from_numpy(points).to(device), k=K, progress=False)
        # This also compiles the kernels, and loads every peer before it is timed.
        found = ours()[0][:200].cpu()
        for name in peers:
            np.testing.assert_allclose(found, PEERS[name](points)(points[:200], K + 1)[:, 1:], rtol=1e-4)
        times = _harness.medians(
            {"ours": ours} | {name: partial(peer_search, name, points, K) for name in peers}
        )
        ratio = min(times[name] for name in peers) / times["ours"]
        theirs = ", ".join(f"{name} {times[name]:.3g}" for name in peers)
        yield f"{size:,} x {d}", times["ours"], theirs, ratio, targets.SEARCH_BY_COLUMNS[d].verdict(ratio)


def main() -> None:
    options = _harness.parser(__doc__).parse_args()
    print(f"{_harness.machine(options.device)}. Uniform float32 points, k = {K}.")
    header = "Self-search", "bpi-torch, s", "Peers, s", "Times faster", "Target"
    _harness.table(header, rows(options.device, options.quick))


if __name__ == "__main__":
    main()
