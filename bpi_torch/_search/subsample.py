"""What a few evenly spaced rows tell about points ``(B, M, d)`` on the CPU."""

from __future__ import annotations

import math

import numpy as np

_ROWS = 15


def _rows(points: np.ndarray) -> np.ndarray:
    return points[:, :: -(-points.shape[1] // _ROWS)]


def centre(points: np.ndarray) -> np.ndarray:
    """``(B, d)`` approximate medians."""
    sample = np.sort(_rows(points), axis=1)
    return sample[:, sample.shape[1] // 2].copy()


def closeness(points: np.ndarray, middle: np.ndarray) -> float:
    """The squared distance of two rows of the first problem, over their squared distances from ``middle``.

    It is near 1 in a cloud of many dimensions, and small among clumps. The closest pair may be an accident,
    so this is of the next.
    """
    sample = _rows(points)[0] - middle[0]
    products = np.einsum("ij,kj->ik", sample, sample)  # BLAS would start threads of its own
    norms = np.add.outer(products.diagonal(), products.diagonal())
    shares = np.sort((norms - 2 * products) / (norms + np.finfo(norms.dtype).tiny), axis=None)
    # Each row meets itself, and every pair comes twice.
    return float(shares[len(sample) + 2]) if len(sample) > 2 else math.inf


def scattered(points: np.ndarray, count: int) -> np.ndarray:
    """One row from each of ``count`` equal runs. Golden steps within them do not fall in with a period."""
    starts = np.arange(count + 1) * points.shape[1] // count
    return points.take(starts[:-1] + (np.arange(count) * 40503 & 0xFFFF) * np.diff(starts) // 2**16, 1)
