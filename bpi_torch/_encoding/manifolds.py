"""The rows from which a dimension is measured."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._errors import DataWarning
from .._options import Run
from .._samples.sample import Need, Sample, prepare
from .._samples.seeds import permutation
from .near_copies import without_near_copies

_PROBED_ROWS, _PROBED_RANKS = 128, 8  # the budget of the search for a lattice
_TIE_TOLERANCE = 3e-5  # 256 rounding errors of float32
_LATTICE_TIES = 0.25  # continuous rows tie in about d k times the tolerance of cases, and lattices in most
_CHANCE_REPEATS = 0.01  # dropping so few rows hardly changes the sample, so a note is enough


def manifold_sample(x: Any, run: Run) -> Sample:
    """Distinct rows, spread within their cells only if the rounding shows in the distances.

    Spreading thickens a manifold and turns a column of labels into a dimension, so it is a last resort. By
    then each cell holds one row, which keeps the neighbourhoods wider than the cells.
    """
    cleaning = run.cleaning
    run.rows.check_indexes({"x": x})
    if cleaning.ties == "spread":
        sample = prepare(x, cleaning, full_rank=False)
        run.absorb(sample)
        return sample
    sample = prepare(x, cleaning, need=Need.SUPPORT, full_rank=False)
    run.absorb(sample)
    [sample] = without_near_copies([sample], run)
    steps = cleaning.steps([sample.points.shape[2]])
    rounded = any(steps) or (None in steps and _on_lattice(sample.points.detach(), run))
    if dropped := sample.repeats:
        total = sample.points.shape[1] + dropped
        text = f"Dropped {dropped} of the {total} rows of x as repeated rows."
        text += " Every problem was cut to the length of the shortest." * (len(sample.points) > 1)
        if rounded or cleaning.ties == "drop" or dropped <= _CHANCE_REPEATS * total:
            run.note(text)
        else:
            run.warn(DataWarning(f"{text} Pass ties='drop' to confirm this."))
    if not rounded:
        return sample
    spread = prepare(sample.points, replace(cleaning, ties="spread"), full_rank=False)
    if spread.resolution is not None:
        run.note(
            f"Values are rounded to steps of up to {float(spread.resolution.max()):.3g}, and were spread "
            "within their cells. Dimensions thinner than that cannot be told from rounding."
        )
    [names], [kinds] = sample.kinds.values(), spread.kinds.values()
    named = {"x": dict(zip(names, kinds.values(), strict=True))}
    return replace(sample, points=spread.points, resolution=spread.resolution, kinds=named)


def with_period(sample: Sample, run: Run) -> tuple[Sample, Run]:
    """The sample with its period, and the run that searches it the short way round."""
    [sample] = run.with_periods({"x": sample}).values()
    return sample, run.periodic(sample.period)


def _on_lattice(points: Tensor, run: Run) -> bool:
    """Whether many of the distances from a row to its nearest neighbours are equal."""
    size = points.shape[1]
    if size <= _PROBED_RANKS + 1:
        return False
    probes = points[:, permutation(size, run.seed, "lattice", device=points.device)[:_PROBED_ROWS]]
    quiet = replace(run.search, progress=False, used=[])
    radii = quiet.over(points).knn(probes, range(2, _PROBED_RANKS + 2))[0]
    ties = torch.isclose(radii[..., 1:], radii[..., :-1], rtol=_TIE_TOLERANCE, atol=0)
    return bool(ties.float().mean() > _LATTICE_TIES)
