"""Training losses: entropy, mutual information, total correlation, divergence and intrinsic dimension.

Each finds neighbours without gradients, then computes the chosen distances again with them.
"""

from . import functional
from ._bank import MemoryBank
from ._gather import gather
from ._modules import (
    DivergenceLoss,
    EntropyLoss,
    IntrinsicDimensionLoss,
    MutualInformationLoss,
    TotalCorrelationLoss,
)

__all__ = [
    "DivergenceLoss",
    "EntropyLoss",
    "IntrinsicDimensionLoss",
    "MemoryBank",
    "MutualInformationLoss",
    "TotalCorrelationLoss",
    "functional",
    "gather",
]
