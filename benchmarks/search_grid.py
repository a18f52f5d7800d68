"""Self-search over dimensions, k, sizes, dtypes and kinds of data, and how near the limit kernels run.

The default run takes every shape and k, but not with every dtype and kind of data. A slow peer is timed on a
part of the queries and scaled up, which is marked "~".
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numba
import numpy as np
import torch

import bpi_torch as bpi
from bpi_torch._search.backends.fused import may_be_short, may_be_sieved
from bpi_torch._search.backends.tree import TreeIndex
from bpi_torch._search.cpu import emit, simd, threads

from . import _harness, targets
from .search import PEERS, TREES, peer_search

DIMENSIONS = (1, 2, 3, 5, 8, 16, 64, 768)
NEIGHBOURS = (1, 4, 32, 256)
KINDS = ("uniform", "clustered", "heavy-tailed", "low-rank")
DTYPES = ("float32", "float64")

_PEER_SECONDS = 0.4  # a part of the queries that takes this long stands for all
_RIVAL_WORK = 1e11  # a back end that was not chosen runs unless it needs more multiply-adds than this
_RESULT_BYTES = 2**31


class Cell(NamedTuple):
    size: int
    d: int
    k: int
    dtype: str
    kind: str


class Timing(NamedTuple):
    cell: Cell
    backend: str
    ours: float
    best: float
    """The time of our fastest back end."""
    peers: dict[str, float]
    scaled: set[str]


def sizes(d: int, k: int) -> list[int]:
    """The sample sizes at which an exact search and its result are practical on a small machine."""
    most = 7 if d <= 3 else 6 if d <= 5 else 5 if d <= 16 else 4
    return [10**power for power in range(3, most + 1) if 16 * k * 10**power <= _RESULT_BYTES]


def cells(full: bool) -> Iterator[Cell]:
    """The whole grid, or each shape and k once, with the dtypes and kinds of data taking turns."""
    variants = list(itertools.product(DTYPES, KINDS))
    for (i, d), (j, k) in itertools.product(enumerate(DIMENSIONS), enumerate(NEIGHBOURS)):
        for at, size in enumerate(sizes(d, k)):
            chosen = variants if full else [variants[(i + 3 * j + 5 * at) % len(variants)]]
            if d >= 64:  # uniform data are the hardest, and float32 is all that faiss takes
                chosen = list(dict.fromkeys([*chosen, ("float32", "uniform")]))
            yield from (Cell(size, d, k, *variant) for variant in chosen)


def sample(cell: Cell) -> np.ndarray:
    rng = np.random.default_rng(0)
    size, d = cell.size, cell.d
    if cell.kind == "uniform":
        points = rng.random((size, d))
    elif cell.kind == "clustered":
        which = rng.integers(20, size=size)
        points = (
            rng.normal(size=(20, d))[which]
            + rng.normal(size=(size, d)) * rng.uniform(0.01, 0.2, (20, 1))[which]
        )
    elif cell.kind == "heavy-tailed":  # multivariate t with 2 degrees of freedom
        points = rng.normal(size=(size, d)) / np.sqrt(rng.exponential(size=(size, 1)))
    else:
        rank = min(4, -(-d // 2))
        points = rng.normal(size=(size, rank)) @ rng.normal(size=(rank, d))
    return points.astype(cell.dtype)


def steady(call: Callable[[], object]) -> float:
    """Seconds for a call: one run of a long one, the median of several of a short one."""
    first = _harness.seconds(call)
    return first if first > 1 else _harness.medians({"": call}, 3 if first > 0.1 else 7)[""]


def time_peer(name: str, points: np.ndarray, k: int) -> tuple[float, bool]:
    """Seconds for a peer's self-search, and whether they were scaled up from a part of the queries."""
    start = time.perf_counter()
    ask = PEERS[name](points)
    # Brute force multiplies blocks of up to 4096 queries, and is slower on fewer.
    build, count = time.perf_counter() - start, 256 if name in TREES else 4096
    while count < len(points):
        spent = _harness.seconds(partial(ask, points[:count], k + 1))
        if spent > _PEER_SECONDS:
            return build + spent * len(points) / count, True
        count = int(count * min(8, max(2, 1.5 * _PEER_SECONDS / spent)))
    return steady(partial(peer_search, name, points, k)), False


def peers_of(cell: Cell) -> list[str]:
    """faiss has no float64, pykdtree stops at 127 columns, and brute force is hopeless on thin data."""
    trees = [name for name in TREES if name != "pykdtree" or cell.d < 128]
    brute = "faiss" if cell.dtype == "float32" else "scikit-learn"
    return trees if cell.d <= 5 and cell.size > 10**4 else [*trees, brute]


def rivals(points: torch.Tensor, k: int) -> list[str]:
    """Our back ends that could be the fastest."""
    size, d = points.shape
    if points.device.type != "cpu":
        return ["sorted"] * (d == 1) + ["tiled"] * (d <= 16) + ["dense"] * (size <= 10**5)
    tree = d <= 5 or 3 * size * d * TreeIndex(points[None], "euclidean", 0).scanned(k) <= _RIVAL_WORK
    return ["sorted"] * (d == 1) + ["tree"] * tree + ["fused"] * (size**2 * (d + 10) / 2 <= _RIVAL_WORK)


def measure(cell: Cell, device: str) -> Timing:
    points = sample(cell)
    tensor = torch.from_numpy(points).to(device)
    search = partial(bpi.knn, tensor, k=cell.k, progress=False)
    ours, backend = steady(search), bpi.choose_backend(tensor, k=cell.k)
    others = [steady(partial(search, backend=name)) for name in rivals(tensor, cell.k) if name != backend]
    peers = {name: time_peer(name, points, cell.k) for name in peers_of(cell)}
    scaled = {name for name, (_, partly) in peers.items() if partly}
    return Timing(
        cell, backend, ours, min([ours, *others]), {name: t for name, (t, _) in peers.items()}, scaled
    )


def grid(chosen: list[Cell], device: str, timings: list[Timing]) -> Iterator[tuple[object, ...]]:
    for cell in chosen:
        timings.append(timing := measure(cell, device))
        seconds, name = min((seconds, name) for name, seconds in timing.peers.items())
        peer = f"{name} {'~' * (name in timing.scaled)}{seconds:.3g}"
        yield *cell, timing.backend, timing.ours, peer, seconds / timing.ours, timing.ours / timing.best


def many_problems(count: int, device: str) -> float:
    """How many times faster one call is than a loop of the fastest peer, for 500 x 3 and k = 4."""
    batch = np.random.default_rng(0).random((count, 500, 3), np.float32)
    loops = {name: lambda name=name: [peer_search(name, x, 4) for x in batch] for name in (*TREES, "faiss")}
    times = _harness.medians({"ours": partial(bpi.knn, torch.from_numpy(batch).to(device), k=4), **loops})
    return min(times[name] for name in loops) / times["ours"]


def verdicts(timings: list[Timing], problems: int, device: str) -> Iterator[tuple[object, ...]]:
    slow = [t for t in timings if max(t.ours, min(t.peers.values())) > 0.01]
    thin = [
        min(t.peers[name] for name in TREES) / t.ours for t in slow if t.cell.d <= 8 and t.cell.size >= 10**5
    ]
    wide = [t.peers["faiss"] / t.ours for t in slow if t.cell.d >= 64 and "faiss" in t.peers]
    for label, values, summary, target in [
        (
            "Worst cell over 10 ms, against its fastest peer",
            [min(t.peers.values()) / t.ours for t in slow],
            min,
            targets.SEARCH_GRID_WORST,
        ),
        (
            "d <= 8 and T >= 1e5, against the fastest tree, geometric mean",
            thin,
            _harness.geometric_mean,
            targets.SEARCH_GRID_NARROW,
        ),
        ("d >= 64, against faiss, geometric mean", wide, _harness.geometric_mean, targets.SEARCH_GRID_WIDE),
        ("d >= 64, against faiss, worst cell", wide, min, targets.SEARCH_GRID_WIDE),
        (
            f"{problems} problems of 500 x 3, against a loop",
            [many_problems(problems, device)],
            min,
            targets.SEARCH_BATCH,
        ),
    ]:
        if values:
            yield label, summary(values), target.verdict(summary(values))
    worst = max((t.ours / t.best for t in timings if t.ours > 0.01), default=1.0)
    yield ("Automatic over best back end, worst cell over 10 ms", worst, targets.SEARCH_CHOICE.verdict(worst))


_SUMS = 12


@emit.primitive
def _multiply_adds(vectors: simd.Memory, steps: simd.Value, shorts: simd.Value) -> None:
    """Vectors of 16-bit words are read as bytes."""
    x, first = vectors[_SUMS], [vectors[i] for i in range(_SUMS)]

    def spin(short: bool) -> list[simd.Value]:
        if not x.real:
            return emit.fold(steps, first, lambda _, sums: [x + s.byte_products(x) for s in sums])
        add = simd.Value.plus_short_products if short else simd.Value.plus_product
        return emit.fold(steps, first, lambda _, sums: [add(x, s, x) for s in sums])

    for i, total in enumerate(emit.either(shorts, spin)):
        vectors[i] = total


@numba.njit(nogil=True)
def _spin(vectors: np.ndarray, steps: int, shorts: bool) -> None:
    _multiply_adds(vectors, steps, shorts)


def operations(width: int) -> float:
    """Multiplications and additions a second on all threads, of numbers of 4, 2 or 1 bytes."""
    workers, steps, shorts = range(torch.get_num_threads()), 10**7, width == 2
    vectors = np.full((len(workers), _SUMS + 1, simd.VECTOR_BYTES // 4), 0.5, np.float32)
    vectors = vectors.view(np.int16) if width == 1 else vectors
    _spin(vectors[0], 1, shorts)  # compiles it
    spin = steady(lambda: threads.run(lambda i: _spin(vectors[i], steps, shorts), workers))
    return 2 * _SUMS * (simd.VECTOR_BYTES // width) * steps * len(workers) / spin


def bandwidth() -> float:
    """Bytes copied (read plus written) a second, on all threads."""
    workers = range(torch.get_num_threads())
    source, copy = np.ones((2, len(workers), 2**28 // len(workers)), np.uint8)
    move = steady(lambda: threads.run(lambda i: np.copyto(copy[i], source[i]), workers))
    return 2 * source.nbytes / move


def shares(shrink: int) -> Iterator[tuple[object, ...]]:
    """The work that each algorithm cannot avoid, over the time of the whole call."""
    limits = {"GFLOP/s": operations(4), "GOP/s of 16 bits": operations(2), "GOP/s of 8 bits": operations(1)}
    limits["GB/s"] = bandwidth()
    names = "float32 multiply-adds", "16-bit multiply-adds", "8-bit multiply-adds", "memory copy"
    for name, unit in zip(names, limits, strict=True):
        yield f"Machine: {name}", f"{limits[unit] / 1e9:.3g} {unit}", ""

    def row(label: str, amount: float, call: Callable[[], object], unit: str) -> tuple[object, ...]:
        rate = amount / steady(call)
        return label, f"{rate / 1e9:.3g} {unit}", f"{rate / limits[unit]:.0%}"

    for backend, size, d in [
        ("fused", 10**4, 768),
        ("fused", 3 * 10**4, 64),
        ("tree", 10**5, 8),
        ("tree", 10**6, 3),
        ("sorted", 10**6, 1),
    ]:
        size //= shrink
        points = torch.from_numpy(sample(Cell(size, d, 16, "float32", "uniform")))
        label, search = f"{size:,} x {d}", partial(bpi.knn, points, k=16, backend=backend, progress=False)
        if backend == "fused":
            sieved = d <= 128 and may_be_sieved(points[None], size, 16, "euclidean", True)
            whole = "GOP/s of 8 bits" if sieved else "GOP/s of 16 bits"
            unit = whole if sieved or may_be_short(d, "euclidean") else "GFLOP/s"
            yield row(f"fused, {label}: each pair's dot product", size**2 * d, search, unit)
        elif backend == "sorted":
            yield row(f"sorted, {label}: input and results", size * (4 + 16 * 12), search, "GB/s")
        else:
            build = partial(TreeIndex, points[None], "euclidean", 0)
            yield row(
                f"tree, {label}: distances to the points and boxes read",
                3 * d * size * build().scanned(16),
                search,
                "GFLOP/s",
            )
            yield row(
                f"tree build, {label}: one pass a level", 4 * d * size * math.log2(size / 32), build, "GB/s"
            )


def warm_up(device: str) -> None:
    """Compile every kernel and load every peer."""
    for dtype, d, k in itertools.product(DTYPES, (1, 3), (4, 20)):
        cell = Cell(300, d, k, dtype, "uniform")
        points = sample(cell)
        tensor = torch.from_numpy(points).to(device)
        for backend in rivals(tensor, cell.k):
            bpi.knn(tensor, k=cell.k, backend=backend)
        for name in peers_of(cell):
            peer_search(name, points, cell.k)


def main() -> None:
    flags = _harness.parser(__doc__)
    flags.add_argument("--full", action="store_true", help="every cell of the grid, which takes hours")
    flags.add_argument("--most-rows", type=float, default=math.inf, help="leave out larger cells")
    options = flags.parse_args()
    chosen = [cell for cell in cells(options.full) if cell.size <= options.most_rows]
    if options.quick:
        chosen = [cell._replace(size=1000) for cell in chosen[::16]]
    print(_harness.machine(options.device))
    warm_up(options.device)
    timings: list[Timing] = []
    header = (
        "T",
        "d",
        "k",
        "dtype",
        "Data",
        "Back end",
        "Seconds",
        "Fastest peer, s",
        "Times faster",
        "Auto / best",
    )
    _harness.table(header, grid(chosen, options.device, timings))
    problems = 20 if options.quick else 1000
    _harness.table(("Figure", "Ratio", "Target"), verdicts(timings, problems, options.device))
    if options.device == "cpu":
        _harness.table(
            ("Kernel, float32, k = 16", "Rate", "Share of the limit"), shares(20 if options.quick else 1)
        )


if __name__ == "__main__":
    main()
