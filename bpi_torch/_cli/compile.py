"""Compile all CPU kernels now, so that no later call waits for them.

Run it once in a container image, or before jobs that start together. NUMBA_CACHE_DIR names their folder.
"""

from __future__ import annotations

import argparse

from . import output

_DTYPES = ("float32", "float64")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command takes none."""


def _use_every_kernel(dtype: str) -> None:
    import torch

    from .._measures.entropy import entropy
    from .._progress import ignore
    from .._search.backends.fused import FusedIndex
    from .._search.backends.tree import TreeIndex
    from .._search.cpu.line_index import LineIndex

    for kind, columns in ((LineIndex, 1), (TreeIndex, 2), (FusedIndex, 2)):
        points = torch.arange(2**14 * columns, dtype=getattr(torch, dtype)).view(-1, 128, columns)
        index = kind(points, "euclidean", 2**24)
        for query, k in ((points, 1), (points, 20), (None, 20)):
            index.knn(query, [k], False, ignore)
        index.count(None, torch.ones_like(points[..., 0]), False)
    draws = torch.Generator().manual_seed(0)
    entropy(torch.randn(128, 128, 2, generator=draws, dtype=points.dtype), window=0, progress=False)


def run(args: argparse.Namespace) -> int:
    from .._progress import progress_bar
    from .._search.cpu import cache, jit

    with progress_bar(len(_DTYPES), "compile", "dtype", None) as advance:
        for dtype in _DTYPES:
            _use_every_kernel(dtype)
            advance(1)
    if not jit.exportable():
        output.print_lines([f"{len(cache.in_memory)} kernels were compiled, and left to numba's own cache."])
        return 0
    folders = cache.filled()
    if not all(map(cache.read, cache.in_memory)):
        output.complain("error", "The kernels could not be kept. Set NUMBA_CACHE_DIR to a writable folder.")
        return 1
    output.print_lines([f"{len(cache.in_memory)} kernels are ready in {' and '.join(map(str, folders))}."])
    return 0
