"""Random streams named by a seed and a purpose. They are drawn on the CPU, so every device gets the same."""

from __future__ import annotations

import hashlib
import numbers

import numpy as np
import torch
from torch import Tensor


def derive_seed(seed: int, *purpose: object) -> int:
    """A seed in [0, 2**63) that depends only on ``seed`` and ``purpose``, in any process.

    Parts of ``purpose`` are told apart by their text, so use strings and numbers.
    """
    parts = [str(int(part) if isinstance(part, numbers.Integral) else part) for part in (seed, *purpose)]
    digest = hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator(seed: int, *purpose: object) -> torch.Generator:
    """A fresh CPU generator for one purpose."""
    return torch.Generator().manual_seed(derive_seed(seed, *purpose))


def numpy_generator(seed: int, *purpose: object) -> np.random.Generator:
    """The same for work done in NumPy."""
    return np.random.Generator(np.random.PCG64(derive_seed(seed, *purpose)))


def permutation(rows: int, seed: int, *purpose: object, device: torch.device | str | None = None) -> Tensor:
    """The numbers 0 to ``rows - 1`` in random order, as int64 on ``device``."""
    return torch.randperm(rows, generator=generator(seed, *purpose), device="cpu").to(device)
