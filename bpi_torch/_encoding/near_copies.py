"""Rows that nearly repeat others, within one sample or between two. It takes a search to find them.

For the default information and divergences, rows with different labels are no near-copies. Nor are rows that
differ in a coarse column and are equal in most others, such as two customers from one district. Beside labels
with fewer rows in a class than a clump may have, clumps are taken for classes and stay.

Rows of a coarse table count as shared only if they agree between the samples more often than within them. If
at most 1% are shared, only those are divided. So it is up to 10%, if copies were dropped from both samples,
as after splitting a table that holds some, and about as many lie on both sides.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._devices import send
from .._errors import DataWarning
from .._options import Run
from .._samples.columns import ROWS_PER_CELL
from .._samples.copies import as_dropped, kept_rows
from .._samples.overview import beside
from .._samples.repeats import count_ties, firsts, row_keys
from .._samples.sample import Sample
from .._samples.seeds import numpy_generator, scramble
from .._samples.shared import partners
from .clumps import clumps, expect_clumps, may_clump

_FEW_SHARED, _MOST_STRADDLING = 0.01, 0.1  # of the smaller sample
_STANDARD_ERRORS = 3
_MOST_GRID_COLUMNS = 16  # in more, distances tell shared rows apart however coarse the grid


def expect_near_copies(samples: Sequence[Sample], run: Run) -> None:
    """Announce the figures with which :func:`without_near_copies` begins."""
    if run.cleaning.ties != "spread" and not run.cleaning.grouped:
        expect_clumps(samples)


def without_near_copies(samples: Sequence[Sample], run: Run) -> Sequence[Sample]:
    """The variables of one set of rows, with one row of each clump unless groups declare the clumps."""
    if run.cleaning.ties == "spread" or run.cleaning.grouped:
        return samples
    steps, (batch, total, _) = np.concatenate([_steps(sample) for sample in samples]), samples[0].shape
    if not may_clump([samples], steps):
        return samples
    found = []
    for problem in range(batch):
        values = beside([sample.recorded[problem] for sample in samples])
        first = clumps([values], steps, run.cleaning.memory)
        if run.cleaning.tabular:
            first = _parted(first, values, sum(_label_keys(each, problem) for each in samples))
        found.append(first == torch.arange(total, device=first.device))
    kept = kept_rows(torch.stack(found))
    if kept.shape[-1] == total:
        return samples
    samples = as_dropped(
        [each.take(kept) for each in samples], total, "near-copies", run.cleaning.ties == "drop"
    )
    run.absorb(*samples)
    return samples


def independent_pair(p: Sample, q: Sample, run: Run) -> tuple[Sample, Sample]:
    """Two samples without near-copies, and without rows in common.

    Leaving out just the common rows would change the laws if, say, p is a selection from q. So all rows are
    divided at random, and each sample keeps those of its rows that fall to it.
    """
    steps, tabular = np.stack([_steps(p), _steps(q)]), run.cleaning.tabular
    rounded = steps.max(0) > 0
    if tabular:
        rounded[list(p.spread)] = True

    def labels(problem: int) -> Tensor:  # a classical method judges rows by their numbers alone
        return torch.cat([_label_keys(p, problem), _label_keys(q, problem)]) * tabular

    def on_grid(problem: int) -> Tensor | None:
        if not rounded.all() or steps.shape[1] > _MOST_GRID_COLUMNS:
            return None
        return partners(
            p.recorded[problem], q.recorded[problem], labels(problem), steps.argmax(0).tolist(), run.seed
        )

    def by_distance(problem: int) -> Tensor:
        rows = [p.recorded[problem], q.recorded[problem]]
        first = clumps(rows, steps.max(0), run.cleaning.memory)
        if not tabular:
            return first
        values, keys = torch.cat(rows), labels(problem)
        first = _parted(first, values, keys)
        return numbers if _by_chance(first, values, keys, n) else first

    if not may_clump([[p], [q]], steps.max(0)) and on_grid(0) is None:
        return p, q
    [p], [q] = (without_near_copies([each], run) for each in (p, q))
    (batch, n, _), m, device = p.shape, q.shape[1], p.points.device
    numbers, few, most_shared, found = torch.arange(n + m, device=device), _FEW_SHARED * min(n, m), 0, []
    if tabular and p.repeats and q.repeats:  # the copies in one table also fall on both sides of a split
        few = max(few, min(_most_common(p.repeats, q.repeats), _MOST_STRADDLING * min(n, m)))
    draws = numpy_generator(run.seed, "shared rows").random(n + m) < 1 / (1 + math.sqrt(n / m))
    falls_to_p = send(draws, device)
    for problem in range(batch):
        first = on_grid(problem)
        first = by_distance(problem) if first is None else first
        shared = torch.isin(first, first[:n]) & torch.isin(first, first[n:])
        most_shared = max(most_shared, count := int(shared[:n].sum()))
        found.append(~(shared | (count > few)) | (falls_to_p[first] == (numbers < n)))
    if not most_shared:
        return p, q
    keep = torch.stack(found)
    p, q = p.take(kept_rows(keep[:, :n])), q.take(kept_rows(keep[:, n:]))
    text = (
        f"About {most_shared} rows of p are also rows of q, exactly or nearly. The rows were divided between "
        f"the samples, which left {p.shape[1]} in p and {q.shape[1]} in q."
    )
    if most_shared > few:
        return p.warning(DataWarning(f"{text} Independent samples would give a narrower interval.")), q
    return p.noting(text), q


def _label_keys(sample: Sample, problem: int) -> Tensor:
    """``(T,)`` a hash of the labels of each row, to add to that of its numbers. It is 0 if there are none."""
    if sample.labels is None:
        return sample.points.new_zeros(sample.shape[1], dtype=torch.int64)
    return scramble(row_keys([sample.labels[problem, None]])[0])


def _parted(first: Tensor, values: Tensor, labels: Tensor | int) -> Tensor:
    """The ``first`` row of each clump, once the rows that are near but no copies have left it.

    Those have other labels, or other values in a few coarse columns. Noise would have moved most columns.
    """
    coarse = (len(values) - count_ties(values.T)) * ROWS_PER_CELL <= len(values)
    few = (values != values[first]).sum(1) <= min(values.shape[1] / 2, _MOST_GRID_COLUMNS)
    cells = row_keys([first[None, :, None], (values * coarse)[None]])[0]
    return firsts((cells.where(few, cells[first]) + labels)[None])[0]


def _by_chance(first: Tensor, values: Tensor, labels: Tensor, n: int) -> bool:
    """Whether p, the first ``n`` rows, has no more in common with q than an independent sample would."""
    common = int(torch.isin(first[:n].unique(), first[n:]).sum())
    if (count_ties(values.T) < 2 * common).any():
        return False  # some column hardly ties in other rows
    keys = (row_keys([values[None]])[0] + labels)[first]
    return common <= _most_common(*(int(count_ties(own)) for own in keys.tensor_split([n])))


def _most_common(of_p: int, of_q: int) -> float:
    """How many rows two independent samples may share, if so many repeat within each.

    By Cauchy and Schwarz, two rows agree no more often between the samples than within them.
    """
    expected = 2 * math.sqrt((of_p + 1) * (of_q + 1))
    return expected + _STANDARD_ERRORS * math.sqrt(2 * expected)


def _steps(sample: Sample) -> np.ndarray:
    """``(d,)`` the steps of the rounding. Codes of labels have a step of 1."""
    steps = np.zeros(sample.shape[2])
    if sample.resolution is not None:
        steps[:] = sample.resolution.amax(0).numpy()
    steps[list(sample.codes)] = 1
    return steps
