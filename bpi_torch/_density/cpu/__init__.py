"""Compiled twins of the three steps that cost a batch of small problems most, after its searches.

Each keeps a problem in the cache from start to end. The torch code beside this folder defines what they
compute, serves all other shapes and devices, and is what the tests hold them to. This module needs no numba.
"""

from __future__ import annotations

from torch import Tensor

_LEAST_PROBLEMS, _LEAST_ROWS = 8, 2**14  # fewer do not repay the compilation
_MOST_COLUMNS = 12  # beyond, torch's matrix products are quicker


def pays(points: Tensor) -> bool:
    """Whether the kernels should take ``points`` ``(B, T, d)``. The shape decides, never the cache."""
    batch, size, d = points.shape
    return points.is_cpu and batch >= _LEAST_PROBLEMS and batch * size >= _LEAST_ROWS and d <= _MOST_COLUMNS
