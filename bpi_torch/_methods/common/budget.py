"""How many rows of a large, wide sample the default methods search.

An exact search compares each row with about ``16 * 2**d`` others, or with all if they are fewer. Its work is
therefore linear in the rows only while the columns are few. The budget is linear in the rows, and a sample
that would exceed it is represented by a random share. The estimate and its interval are those of that share.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..._learners.folds import bounded_rows
from ..._options import Run
from .outcome import Job, Outcome

_LEAF = 16
_COMPARISONS_A_ROW = 2**12  # all that 8 columns need
_LEAST_COMPARISONS = 10**10  # all that 100,000 rows need


def affordable_rows(size: int, d: int) -> int:
    """The most of ``size`` rows in ``d`` columns whose search stays within the budget."""
    budget = max(_COMPARISONS_A_ROW * size, _LEAST_COMPARISONS)
    return min(size, max(budget // (_LEAF << d), math.isqrt(budget)))


def searched_rows(method: Any, blocks: Sequence[Tensor], run: Run) -> Tensor | None:
    """The rows to use of ``blocks`` ``(B, T, m)`` of columns, with a note that says so. None for all."""
    size, d = blocks[0].shape[1], sum(each.shape[2] for each in blocks)
    if method.k or (most := affordable_rows(size, d)) == size:
        return None
    run.note(
        f"The estimate and its interval rest on {most:,} of the {size:,} rows, chosen at random, because a "
        f"search of all in {d} columns is slow. To search them all, pass the method with a k of your own."
    )
    return bounded_rows(size, run.seed, blocks[0].device, most)


def job_at(job: Job, rows: Tensor) -> Job:
    """The job of some of the ``rows``."""
    box = job.box and job.box.part((slice(None), rows))
    return replace(job, points=job.points[:, rows], run=job.run.at(rows), box=box)


def of_rows(outcome: Outcome, rows: Tensor | None) -> Outcome:
    """``outcome``, whose terms belong to these ``rows``, if it has any."""
    return outcome if rows is None or outcome.terms is None else replace(outcome, rows=rows)
