"""The local dimension that the growth of a point's neighbour distances implies."""

from __future__ import annotations

from torch import Tensor


def inverse_dimension(log_distances: Tensor) -> Tensor:
    """Levina and Bickel's estimate ``(...)`` of 1 / d from ascending log distances ``(..., k)``, k >= 2.

    It is the mean of ``log r_k - log r_j`` over j < k. Where the density is flat, these are independent
    exponentials of mean 1 / d, whatever ``r_k`` is, so average over points before taking the reciprocal.
    """
    return (log_distances[..., -1:] - log_distances[..., :-1]).mean(-1)
