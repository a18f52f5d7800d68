"""Pictures of results. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from ._curves import against_k, convergence, dimension_track
from ._maps import boundary, heat_map
from ._pairs import mi_matrix, tree

__all__ = ["against_k", "boundary", "convergence", "dimension_track", "heat_map", "mi_matrix", "tree"]
