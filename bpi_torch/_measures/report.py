"""From a method's outcome to the public result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._estimate import Estimate, emit
from .._methods.common.outcome import Outcome, is_symmetric
from .._options import NATS_PER_UNIT, Run
from .._samples.convert import device_of
from .._samples.sample import Sample


def report(
    measure: str,
    outcome: Outcome,
    sample: Sample,
    run: Run,
    *,
    in_nats: bool = True,
    home: torch.device | None = None,
    shape: tuple[int, ...] | None = None,
) -> Estimate:
    """The :class:`Estimate` of an outcome. Emits the run's warnings.

    Args:
        in_nats: Whether the measure is an amount of information, to which ``unit`` applies.
        home: The device of the user's data, to which the results return.
        shape: What the flat batch unfolds to; by default the sample's batch shape.
    """
    scale = unit_scale(run, measure, in_nats)
    batch = sample.batch_shape if shape is None else shape

    def shaped(part: Any, factor: float = 1.0) -> Any:
        if not isinstance(part, Tensor):
            return part
        part = part.expand(len(outcome.value), *part.shape[1:]).reshape((*batch, *part.shape[1:])).to(home)
        return part if factor == 1 else part * factor

    figures = checked_figures([(measure, outcome)])
    rows = outcome.rows
    if sample.kept is not None and outcome.terms is not None:
        rows = sample.kept if rows is None else sample.kept.to(rows.device)[..., rows]
    emit(run.warnings)
    return Estimate(
        measure=measure,
        method=outcome.method,
        **{name: shaped(part[0], scale) for name, part in figures.items()},
        terms=shaped(outcome.terms, scale),
        rows=None if rows is None else rows.to(home),
        boundary=shaped(outcome.boundary),
        bounds=shaped(outcome.bounds, scale),
        at_least=shaped(outcome.at_least),
        diagnostics={
            name: shaped(part, scale if name in outcome.in_nats else 1.0)
            for name, part in outcome.diagnostics.items()
        },
        unit=run.unit if in_nats else "",
        **record(sample, run),
    )


def record(sample: Sample, run: Run) -> dict[str, Any]:
    """The fields of a result that say what ran, and on what."""
    return {
        "backend": "+".join(run.search.used),
        "sample_size": sample.points.shape[1],
        "columns": sample.columns,
        "kinds": sample.kinds,
        "notes": tuple(run.notes),
        "warnings": tuple(run.warnings),
    }


def unit_scale(run: Run, measure: str, in_nats: bool) -> float:
    """The factor from nats to the run's unit."""
    if not in_nats and run.unit != "nats":
        raise InputError(f"unit={run.unit!r} does not apply to the {measure}. Leave unit out.")
    return 1 / NATS_PER_UNIT[run.unit]


def checked_figures(entries: Sequence[tuple[str, Outcome]]) -> dict[str, Any]:
    """A result's fields of values and errors ``(n, B)``, for named outcomes. NaN and infinity are errors."""
    outcomes = [outcome for _, outcome in entries]
    value = torch.stack([each.value for each in outcomes])
    stderr = torch.stack([each.variance.expand_as(each.value) for each in outcomes]).detach().sqrt()
    above = torch.stack([each.bias_or_zero for each in outcomes]).detach()
    below = above if is_symmetric(outcomes) else torch.stack([each.low_bias for each in outcomes]).detach()
    sums = (value.detach() + stderr).mul_(0).sum(1)  # NaN unless all are finite, and it cannot overflow
    if below is not above:
        sums = torch.cat([sums, (below != above).sum()[None]])
    seen = sums.tolist()
    finite = list(map(math.isfinite, seen[: len(outcomes)]))
    if not all(finite):
        measure, outcome = entries[finite.index(False)]
        raise InputError(
            f"The {measure} is not finite with {outcome.method!r}. Either rows coincide, so that a distance "
            "is zero (pass ties='drop', or the resolution to which they were rounded), or the functional "
            "leaves the range of float64 (rescale the data, or use a Renyi entropy)."
        )
    if below is above or not seen[-1]:
        return {"value": value, "stderr": stderr, "bias_error": above}
    sides = torch.stack([below, above], -1)
    return {"value": value, "stderr": stderr, "bias_error": sides.amax(-1), "bias_sides": sides}


def home_of(data: Any) -> torch.device:
    """The device on which results for ``data`` belong."""
    return device_of(data)
