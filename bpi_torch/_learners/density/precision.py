"""The precision in which the large matrix products of learning run."""

from __future__ import annotations

from torch import Tensor

from ..._search.searcher import product_dtype


def working(values: Tensor) -> Tensor:
    """``values`` as float32 on a CPU that multiplies those exactly, and as float64 elsewhere.

    A GPU may round float32 factors to ten bits, which would blur thin clusters that lie far apart.
    """
    single = values.new_empty(0).float()
    return values.to(product_dtype(single)) if values.device.type == "cpu" else values.double()
