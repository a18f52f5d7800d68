"""Pictures of results. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from ._curves import against_k, convergence
from ._maps import boundary, heat_map

__all__ = ["against_k", "boundary", "convergence", "heat_map"]
