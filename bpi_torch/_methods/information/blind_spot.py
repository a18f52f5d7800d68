"""The bias error that remains when there are so many columns that no row has near neighbours."""

from __future__ import annotations

import math

from ..._errors import ReliabilityWarning
from ..._options import Run
from ..common.outcome import Outcome


def _least_error(rows: int, d: int) -> float:
    """In nats. Beyond ``2 log2(rows)`` columns, the nearest row is over 0.7 as far away as any other."""
    excess = d / (2 * math.log2(rows)) - 1
    return min(0.25 * max(excess, 0.4), math.log(rows)) if excess > 0 else 0.0


def with_blind_spot(outcome: Outcome, rows: int, d: int) -> Outcome:
    """A neighbour estimate, with the least bias error of so many rows in ``d`` columns."""
    least = _least_error(rows, d)
    return outcome.map_bias(lambda error: error.clamp(min=least)) if least else outcome


def warn_if_blind(outcome: Outcome, rows: int, d: int, run: Run) -> None:
    """Warn, unless something other than neighbours has removed most of that error."""
    least = _least_error(rows, d)
    if least and bool((outcome.bias_or_zero >= least).any()):
        run.warn(
            ReliabilityWarning(
                f"{rows} rows are too few for {d} columns: neighbours are hardly nearer than other rows, and "
                f"much may go unseen. Reduce the data to at most {int(2 * math.log2(rows))} columns."
            )
        )
