"""Resolve ties as the kinds of the columns and the need of the measure say: drop rows, then spread values."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._errors import DataWarning
from .cleaning import Cleaning
from .copies import Selection, refusal, select_rows
from .kinds import Need, Reading, read
from .spread import Spread, spread


class Untied(NamedTuple):
    """The reading of the rows that remain, how they were chosen, and how each variable was spread."""

    reading: Reading
    selection: Selection
    spreads: list[Spread]


def untie(reading: Reading, cleaning: Cleaning, need: Need) -> Untied:
    """Leave no two rows equal, and for ``Need.DEPENDENCE`` no two numbers of a column that varies."""
    selection = select_rows(reading, cleaning, need)
    if selection.kept is not None:
        reading = read(
            [each.take(selection.kept, cleaning.memory) for each in reading.variables], cleaning, need
        )
    found = reading.survey
    if found is None:
        return Untied(reading, selection, [Spread()] * len(reading.variables))

    if selection.kept is not None:
        faulty = found.copied | reading.singular.any(1)
        if not need.takes_ties(cleaning) and faulty.any():
            raise refusal(reading, int(faulty.argmax()))
        found = replace(found, copied=np.zeros_like(faulty))
    moving = reading.rounded | (reading.atoms & (need is Need.RATIO))
    if need.takes_ties(cleaning) or cleaning.ties == "spread":
        moving = found.tied
    elif selection.to_spread is not None:
        moving = moving | (found.tied & selection.to_spread[:, None])
    if (reading.atoms & ~moving).any():
        words = found.atom_words(*np.argwhere(reading.atoms & ~moving)[0])
        light = DataWarning(f"{words}. The estimate may be a little too low.")
        selection = selection._replace(warnings=(*selection.warnings, light))
    return Untied(reading, selection, spread(found, moving, cleaning, joint=need is Need.DEPENDENCE))
