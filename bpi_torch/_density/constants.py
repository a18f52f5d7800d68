"""The constants that the torch code of this folder shares with its compiled twins."""

from __future__ import annotations

import torch

SERIES_TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-9}
RIDGE = 1e-13  # of a scatter matrix, as a share of its diagonal
JUDGED_PAIRS = 1024
CLOSE_SHARE = 0.2


def close_rank(pairs: int) -> int:
    """The rank by length, among the first :data:`JUDGED_PAIRS`, of the typical close pair."""
    return int(CLOSE_SHARE * min(pairs, JUDGED_PAIRS))
