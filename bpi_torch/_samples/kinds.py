"""The model of a column: its kind, decided once from its ties and read by every measure."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, IntEnum, auto

import numpy as np
import torch
from torch import Tensor

from .cleaning import Cleaning
from .grids import SINGLE_BITS
from .survey import Survey, survey
from .variable import Variable

_HEAVY_ATOMS = 0.01  # share of the rows
_LISTED = 4  # rows with a typical row's value, as in a list of prices; a bootstrap gives 2

Kinds = dict[str, dict[str | int, str]]
"""For each variable, the kind of each column, by its name or else its number."""


class Kind(IntEnum):
    """What a column holds. Where several apply, or the problems of a batch differ, the last one counts."""

    CONTINUOUS = auto()
    ROUNDED = auto()
    ATOMS = auto()
    """Continuous or rounded, except for values that hold a probability of their own."""
    PERIODIC = auto()
    DISCRETE = auto()

    def __str__(self) -> str:
        return self.name.lower()


_WORDS = {kind.value: str(kind) for kind in Kind}


class Need(Enum):
    """What a measure needs of its rows."""

    SUPPORT = auto()
    """The set on which they lie. Atoms are part of it, and a repeated row adds nothing to it."""
    DENSITY = auto()
    """Their density, which atoms and repeated rows rule out."""
    RATIO = auto()
    """Their law relative to that of another sample, which may share its atoms."""
    DEPENDENCE = auto()
    """The dependence between variables, which spreading ties at random leaves as it is."""

    def takes_ties(self, cleaning: Cleaning) -> bool:
        """Whether copies are dropped and all other ties are spread, so that none is an error."""
        return self is Need.DEPENDENCE or (self is Need.RATIO and cleaning.tabular)


@dataclass(frozen=True)
class Reading:
    """The columns of some variables as they were read. Arrays are ``(P, d)``, as in the ``survey``.

    Attributes:
        survey: None if there are no ties that matter.
        rounded: The column's cells show in its ties, or were given.
        atoms: The column has atoms, however light.
        singular: The column's ties rule out what the measure needs.
    """

    variables: Sequence[Variable]
    survey: Survey | None
    rounded: np.ndarray
    atoms: np.ndarray
    singular: np.ndarray

    @property
    def kinds(self) -> Kinds:
        """The kinds in the form of a result's ``kinds``."""
        found = np.full(self.atoms.shape[1], Kind.CONTINUOUS)
        found[self.rounded.any(0)] = Kind.ROUNDED
        found[self.atoms.any(0)] = Kind.ATOMS
        kinds, start = {}, 0
        for variable in self.variables:
            own = found[start : start + variable.shape[2]]
            own[list(variable.labels)] = Kind.DISCRETE
            names: Sequence[str | int] = variable.columns or range(len(own))
            kinds[variable.name] = {
                name: _WORDS[kind] for name, kind in zip(names, own.tolist(), strict=True)
            }
            start += len(own)
        return kinds

    def atom_codes(self, least_share: float = 0.0) -> dict[int, Tensor]:
        """For each column with atoms of that share of the rows, (B, T) codes of them: 0 for a row at none."""
        codes: dict[int, np.ndarray] = {}
        for line, index in np.argwhere(self.atoms).tolist():
            assert self.survey is not None
            column, (variable, place) = self.survey.columns[index], self.survey.locate(index)
            # Beside atoms, ties that no rounding explains are lighter atoms.
            marked = column.atom[line] if column.explained[line] else column.count[line] > 1
            heavy = column.count[line] >= least_share * column.count.shape[1]
            if len(atoms := np.unique(column.values[line, marked & heavy])):
                problem = self.survey.problems[line]
                values = variable.values[problem, :, place]
                own = codes.setdefault(index, np.zeros(variable.shape[:2], dtype=np.int64))
                own[problem] = (np.searchsorted(atoms, values) + 1) * np.isin(values, atoms)
        return {index: torch.from_numpy(own) for index, own in codes.items()}


def read(variables: Sequence[Variable], cleaning: Cleaning, need: Need, ranked: bool = False) -> Reading:
    """Decide the kind of each column. Columns of labels are those that ``variables`` mark as such."""
    every_tie = need is Need.DEPENDENCE
    found = None if need is Need.SUPPORT else survey(variables, cleaning, every_tie=every_tie, ranked=ranked)
    if found is None:
        nothing = np.zeros((0, sum(variable.shape[2] for variable in variables)), dtype=bool)
        return Reading(variables, None, nothing, nothing, nothing)
    rounded, atoms, singular = (np.zeros_like(found.tied) for _ in range(3))
    repeated = found.repeats > 0
    for index, column in found.columns.items():
        share = column.atom.mean(1)
        dense = column.collision * found.rows > 0.5
        native = np.array([grid.digits >= SINGLE_BITS for grid in column.grids]) & (column.collision < 1e-3)
        visible = ((column.count > 1) & ~column.atom).any(1) & (column.warped | ~native)
        rounded[:, index] = column.explained & (visible | repeated | found.given[index])
        atoms[:, index] = share > 0
        crowded = column.count.mean(1) >= max(8, column.count.shape[1] / 200)
        unexplained = ~column.explained & (repeated | crowded)
        if need is Need.DENSITY:
            singular[:, index] = unexplained | (share >= _HEAVY_ATOMS) | ((share > 0) & repeated & ~dense)
        elif need is Need.RATIO:
            atoms[:, index] |= unexplained & column.has_few_levels
            singular[:, index] = unexplained & ~atoms[:, index] & (not cleaning.tabular)
    if need is Need.RATIO and cleaning.tabular and variables[0].shape[2] == 1:
        # A lone column has no other to show that its repeats are copies, and dropping them flattens its law.
        found = replace(found, copied=found.copied & (found.columns[0].count.mean(1) < _LISTED))
    return Reading(variables, found, *(flags & found.tied for flags in (rounded, atoms, singular)))
