"""Which back end serves a search. The choice changes the time taken, never the answer."""

from __future__ import annotations

import importlib
import math

from torch import Tensor

from .protocol import Index, Norm

BACKENDS: tuple[str, ...] = ("sorted", "tree", "fused", "tiled", "faiss", "dense")

_MOST_CPU_ROWS = 2**31 - 2**8  # the kernels name rows by int32
_PROBE_SHARE = 8  # the first probe takes one row in this many
_LEAST_PROBE_ROWS = 512


def index_class(name: str) -> type[Index]:
    """The back end called ``name``. Its module, and the libraries behind it, load on first use."""
    return getattr(importlib.import_module(f".{name}", __package__), f"{name.capitalize()}Index")


def refusal(name: str, reference: Tensor, k: int, norm: Norm) -> str | None:
    """Why a back end cannot search ``reference`` ``(B, M, d)``, with the remedy. None if it can."""
    _, size, d = reference.shape
    device = reference.device.type
    if name == "sorted" and d != 1:
        return f"it needs one column, and the data have {d}. Use 'tree' on the CPU or 'tiled' on a GPU."
    if name in ("tree", "fused") and device != "cpu":
        return f"it runs on the CPU, and the data are on {reference.device}. Use 'tiled' or 'dense'."
    if name in ("tree", "fused") and size > _MOST_CPU_ROWS:
        return f"it holds at most {_MOST_CPU_ROWS} rows, not {size}. Pass memory= to search in shards."
    if name != "faiss":
        return None
    from .faiss import MAX_K, faiss_status

    if norm != "euclidean":
        return f"it serves the Euclidean norm only, not norm={norm!r}. Use 'dense'."
    if k > MAX_K:
        return f"it finds at most {MAX_K} neighbours, not k={k}. Use 'dense'."
    if device not in ("cpu", "cuda"):
        return f"it runs on CUDA or the CPU, and the data are on {reference.device}. Use 'dense'."
    status = faiss_status()
    return status.problem if device == "cuda" or status.version is None else None


def choose(reference: Tensor, queries: int, k: int, norm: Norm) -> str:
    """The back end expected to be fastest for ``queries`` queries in each problem of ``reference``."""
    batch, size, d = reference.shape
    if d == 1:
        return "sorted"
    if reference.device.type == "cpu":
        return "tree" if _tree_wins(reference, queries, k, norm) else "fused"
    # Pruning pays once a query's neighbourhood, which doubles with each dimension, is a small part of all.
    if d <= 10 and size >= 2**d * max(2**12, 64 * k) and queries >= 2**10:
        return "tiled"
    # faiss takes one problem a call, while the dense back end takes the whole batch.
    large = size * queries >= (2**20 if batch == 1 else 2**24)
    return "faiss" if large and refusal("faiss", reference, k, norm) is None else "dense"


def _tree_wins(reference: Tensor, queries: int, k: int, norm: Norm) -> bool:
    """Compare the costs of the CPU back ends. Where the shape leaves a doubt, see how well a tree prunes.

    Costs are for one problem, in nanoseconds of one AVX2 core, and ``benchmarks/search_grid.py`` checks them.
    Only their ratios matter. Nothing is timed, so the same data always get the same back end.
    """
    batch, size, d = reference.shape
    pairs = size * queries / (2 if queries == size else 1)  # a self-search scores each pair once
    fused = 4 * d * (size + queries) + pairs * (d * (2.5 if norm == "max" else 1) + 10) / 11
    fused += queries * (600 + k * (160 + d)) + 1e5 / batch

    def build(rows: int) -> float:
        return rows * math.log2(rows / 8 + 1) * (10 + 1.5 * d)

    per_point = (2.4 * d + 10) * reference.element_size() / 32
    ranking = k * (12 + k / 14) * reference.element_size()
    # The tree wins if a query reads fewer points than this.
    allowed = ((fused - build(size)) / queries - ranking) / per_point
    if allowed >= min(size, (k + 16) * 2.5 ** min(d, 64)):  # even if the data fill all their dimensions
        return True
    if allowed <= 2 * k + 64:
        return False

    from .tree import TreeIndex

    def share(step: int) -> float:
        sample = reference.detach()[:1, ::step].contiguous()
        return TreeIndex(sample, norm, 0).scanned(min(-(-k // step), sample.shape[1] - 1)) / sample.shape[1]

    # A thinned sample prunes no better than the whole, and worse by at most the thinning.
    step = min(_PROBE_SHARE, size // _LEAST_PROBE_ROWS)
    if step > 1:
        thinned = share(step)
        if thinned * size <= allowed or thinned > 0.95 or thinned * size / step > allowed:
            return thinned * size <= allowed
    return share(1) * size <= allowed
