"""Missing values: refused, omitted or counted as a value; and whether omitting them hides something.

To count as a value, a gap becomes a number below all others of its column. From there on it is an atom.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._devices import constant, gathered
from .._errors import DataWarning, InputError
from .._memory import row_chunks
from .cleaning import Cleaning
from .variable import Sample, listed, names_of, sampled, sources

_TESTED_ROWS, _TESTED_COLUMNS, _BINS = 4096, 32, 8
_FALSE_ALARMS = 1e-4
_NEGLIGIBLE = 0.01  # nats


def without_gaps(samples: Sequence[Sample], cleaning: Cleaning) -> list[Sample]:
    """Variables of the same rows, once NaN and infinity were refused, omitted or counted as a value."""
    if cleaning.nan_policy == "omit" and not samples[0].points.is_cpu:  # to ask first would add a wait
        sums = [math.nan] * len(samples)
    else:
        sums = samples[0].overview.read(_sums, sources(samples)).tolist()
    suspects = [sample for sample, total in zip(samples, sums, strict=True) if not math.isfinite(total)]
    if not suspects:
        return list(samples)
    if cleaning.nan_policy == "category":
        return [filled([sample])[0] for sample in samples]
    complete = [finite_rows(sample.recorded) for sample in suspects]
    if cleaning.nan_policy == "raise":
        for sample, own in zip(suspects, complete, strict=True):
            if not own.all():
                raise _not_finite(sample, own)
        return list(samples)
    good, first = torch.stack(complete).all(0), suspects[0]
    if len(good) > 1 and len(ragged := (good != good[0]).any(0).nonzero()):
        line = good[:, int(ragged[0])].numpy(force=True)
        raise InputError(
            f"Omitting rows would make the batch ragged: row {int(ragged[0])} is missing in "
            f"{first.item(int(line.argmin()))} but not in {first.item(int(line.argmax()))}. "
            "Pass the problems one at a time."
        )
    kept, rows = good[0].nonzero()[:, 0], good.shape[1]
    if len(kept) == rows:
        return list(samples)
    if len(kept) < 2:
        raise InputError(
            f"Only {len(kept)} of the {rows} rows of {names_of(samples)} are free of NaN and infinity. "
            "Leave out the columns that are mostly missing."
        )
    first, *others = (replace(each.take(kept, cleaning.memory), omitted=rows - len(kept)) for each in samples)
    return [first.noting(f"Omitted {first.omitted} of {rows} rows with NaN or infinity."), *others]


def _sums(blocks: Sequence[Tensor]) -> Tensor:
    """A sum is not finite if one of its terms is not. It needs no temporary array, but it can overflow."""
    return torch.stack([block.sum() for block in blocks])


def finite_rows(points: Tensor) -> Tensor:
    """Which rows (B, T) of ``points`` hold neither NaN nor infinity."""
    parts = row_chunks(points.shape[1], points[:, 0].numel(), points.device)
    return torch.cat([points[:, part].isfinite().all(2) for part in parts], 1)


def _not_finite(sample: Sample, complete: Tensor) -> InputError:
    problem, row = (~complete).nonzero()[0].tolist()
    faulty = sample.recorded[~complete]
    where = f"row {row} of {sample.place(problem, (~faulty[0].isfinite()).nonzero()[0].tolist())}"
    nans, infinities = int(faulty.isnan().sum()), int(faulty.isinf().sum())
    counts = {"NaN" if sample.classes is None else "missing": nans, "infinite": infinities}
    found = " and ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    return InputError(
        f"{sample.name} holds {found} value{'s' * (nans + infinities > 1)}, the first in {where}. "
        "Pass nan_policy='omit' to drop such rows."
    )


def filled(samples: Sequence[Sample]) -> list[Sample]:
    """Samples of the same columns, with one number for the gaps of each: its least value, less its range.

    That lies on the column's grid, if it has an even one.
    """
    ends = []
    for rows in (sample.recorded.flatten(0, 1) for sample in samples):
        low, high = (rows.nan_to_num(end, end, end) for end in (math.inf, -math.inf))
        ends.append(torch.stack([-low.amin(0), high.amax(0), (low != high).any(0)]).double())
    below, above, gapped = torch.stack(gathered(ends)).amax(0).nan_to_num(neginf=0)
    if not gapped.any():
        return list(samples)
    values = -below - torch.where(above + below > 0, above + below, below.abs().clamp(min=1))
    # It must be finite, and the same in the types of all samples.
    coarsest = min((sample.points.dtype for sample in samples), key=lambda dtype: dtype.itemsize)
    values = values.clamp(min=torch.finfo(coarsest).min / 2).to(coarsest)
    values = values.minimum((-below).to(coarsest).nextafter(values - math.inf))
    missing = {at: float(values[at]) for at in gapped.nonzero()[:, 0].tolist()}

    def fill(sample: Sample) -> Sample:
        points = sample.points.where(sample.points.isfinite(), constant(values.tolist(), sample.points))
        note = f"The gaps in {sample.place(None, list(missing))} were counted as a value."
        return replace(sample, points=points, missing=missing).noting(note)

    return list(map(fill, samples))


def informative_gaps(first: Sequence[Sample], second: Sequence[Sample]) -> list[DataWarning]:
    """A warning if the places of the gaps on one side depend on a column of the other.

    Without a ``second`` side, the columns of the first are set against each other.
    """
    one, other = _lines(first), _lines(second)
    tests = [
        (words, ~np.isfinite(line), name, codes)
        for gapped, beside in (((one, other), (other, one)) if other else ((one, one),))
        for words, line, _ in gapped
        if not np.isfinite(line).all()
        for name, _, codes in beside[:_TESTED_COLUMNS]
    ]
    found: dict[str, str] = {}
    for words, absent, name, codes in tests:
        table = np.bincount((2 * codes + absent)[codes >= 0], minlength=2 * codes.max() + 2)
        if _depends(table.reshape(-1, 2), len(tests)):
            found.setdefault(words, name)
    return [
        _hidden(f"The gaps in {listed(list(found))} depend on {name}") for name in list(found.values())[:1]
    ]


def drifting_gaps(omitted: Sequence[int], rows: Sequence[int]) -> list[DataWarning]:
    """A warning if the shares of the ``rows`` that were ``omitted`` from two samples differ."""
    if not _depends(np.stack([omitted, np.subtract(rows, omitted)]), 1):
        return []
    of_p, of_q = np.divide(omitted, rows)
    return [_hidden(f"There are gaps in {of_p:.0%} of the rows of p and in {of_q:.0%} of those of q")]


def _hidden(finding: str) -> DataWarning:
    return DataWarning(f"{finding}, which omitting them hides. Pass nan_policy='category' to count them.")


def _lines(samples: Sequence[Sample]) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """The words for each column, some of its rows in the first problem, and their codes."""
    pilots = gathered([sampled(sample.recorded[:1], _TESTED_ROWS)[0] for sample in samples])
    return [
        (sample.place(None, [at]), line, _binned(line, sample.classes is not None))
        for sample, pilot in zip(samples, pilots, strict=True)
        for at, line in enumerate(pilot.numpy().T)
    ]


def _binned(line: np.ndarray, discrete: bool) -> np.ndarray:
    """Codes of the classes or the quantiles, and -1 for a gap."""
    known = np.isfinite(line)
    ordered = np.sort(line[known])
    edges = np.unique(ordered if discrete else ordered[:: len(ordered) // _BINS + 1])
    return np.where(known, np.searchsorted(edges, line), -1)


def _depends(table: np.ndarray, tests: int) -> bool:
    """Whether a ``table`` of counts shows more than negligible information, beyond chance.

    The limit is the bound of Laurent and Massart (2000) on the chi-square law of the G statistic.
    """
    table = table[table.any(1)]
    rows, freedom, tail = table.sum(), len(table) - 1, math.log(tests / _FALSE_ALARMS)
    if freedom < 1:
        return False
    expected = np.outer(table.sum(1), table.sum(0))[table > 0] / rows
    statistic = 2 * table[table > 0] @ np.log(table[table > 0] / expected)
    return bool(statistic - freedom > 2 * max(math.sqrt(freedom * tail) + tail, _NEGLIGIBLE * rows))
