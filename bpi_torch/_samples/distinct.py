"""The way in for measures of the set on which the rows lie, rather than of their density.

Atoms and constant or collinear columns are part of that set, so they pass. A repeated row adds nothing to it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import InputError
from .cleaning import Cleaning
from .repeats import count_repeats, first_rows, may_repeat
from .sample import Intake, Sample
from .seeds import numpy_generator
from .spread import Spread
from .ties import Untied, kept_rows


def prepare_distinct(data: Any, cleaning: Cleaning) -> tuple[Sample, int]:
    """Checked points with one copy of each row, and the number of rows dropped. No value is moved.

    The problems of a batch are cut to the length of the shortest.
    """
    intake = Intake({"x": data}, cleaning, ())
    [variable] = intake.variables
    values, kept = variable.values, None
    rows = values.shape[1]
    repeats = count_repeats([values], cleaning.memory) if may_repeat(values, cleaning.memory) else np.zeros(1)
    if repeats.max() == rows - 1:
        item = variable.item(int(repeats.argmax()))
        raise InputError(f"All {rows} rows of {item} are equal. Pass data that vary.")
    if repeats.any():
        keep = np.ones(values.shape[:2], dtype=bool)
        # Keeping each first copy would put the frequent rows early, and so fake a trend.
        order = numpy_generator(cleaning.seed, "copies").permutation(rows)
        shuffled = variable.take(order, cleaning.memory).values
        for problem in np.flatnonzero(repeats):
            keep[problem, order] = first_rows([shuffled], int(problem), cleaning.memory)
        kept = kept_rows(keep)
        variable = variable.take(kept, cleaning.memory)
    return intake.samples(Untied([variable], [Spread()], kept))["x"], int(repeats.max())
