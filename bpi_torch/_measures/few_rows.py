"""The uncertainty of a few dozen rows, beyond the errors that the methods find in them."""

from __future__ import annotations

from dataclasses import replace

from .._errors import ReliabilityWarning
from .._methods.common.outcome import Outcome
from .._methods.entropy.ensemble import Ensemble
from .._methods.information.copula import Copula
from .._options import Run

_LEAST_ROWS = 20
_AMPLE_ROWS = 80
_UNSEEN = 12  # nats times rows: a test needs about this log likelihood ratio to find a curved dependence


def with_uncertain_errors(outcome: Outcome, rows: int) -> Outcome:
    """For the default entropies: errors from very few rows are uncertain themselves, as in Student's t."""
    if rows >= _LEAST_ROWS or not isinstance(outcome.method, Ensemble):
        return outcome
    extra = _LEAST_ROWS / rows - 1
    return outcome.map_bias(
        lambda error: (error.square() + extra * (outcome.variance + error.square())).sqrt()
    )


def with_few_rows(outcome: Outcome, rows: int, run: Run) -> Outcome:
    """For the default information and divergences: allow for what goes unseen, and warn of very few rows."""
    if rows >= _AMPLE_ROWS or not isinstance(outcome.method, Copula):
        return outcome
    if rows < _LEAST_ROWS:
        outcome = replace(outcome, bounds=None)  # they rest on the same few rows
        run.warn(
            ReliabilityWarning(
                f"{rows} rows are too few to show the shape of a law, and the estimate may be far from the "
                f"truth. Use at least {_LEAST_ROWS}, and better some hundreds."
            )
        )
    unseen = _UNSEEN / rows * (1 - (rows / _AMPLE_ROWS) ** 2)
    return outcome.map_bias(lambda error: error.clamp(min=unseen))
