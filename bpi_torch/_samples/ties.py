"""What to do about ties: refuse them, drop rows, or spread values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._errors import BPIWarning, DataWarning, InputError
from .cleaning import Cleaning
from .grids import SINGLE_BITS
from .repeats import first_rows
from .seeds import numpy_generator
from .spread import Spread, spread
from .survey import Survey, survey
from .variable import Variable

_HANDFUL = 5
_HEAVY_ATOMS = 0.01  # share of the rows


class Untied(NamedTuple):
    """The rows that remain, how each variable was spread, and what to tell the user."""

    variables: Sequence[Variable]
    spreads: list[Spread]
    kept: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[BPIWarning, ...] = ()


def untie(variable: Variable, cleaning: Cleaning, *, may_drop: bool = True) -> Untied:
    """Resolve the ties of a variable whose density is wanted, so that no two rows are equal."""
    found = survey([variable], cleaning, every_tie=False)
    if found is None:
        return Untied([variable], [Spread()])
    if not found.tied.any(1).all():
        item = variable.item(found.problems[found.tied.any(1).argmin()])
        raise InputError(f"All {found.rows} rows of {item} are equal. Pass data that vary.")

    moving, lumps, specks = _classify(found)
    faulty = found.copied | lumps.any(1)
    warnings: tuple[BPIWarning, ...] = ()
    if cleaning.ties == "spread":
        moving = found.tied
    elif faulty.any():
        fixable = faulty & (found.repeats > 0)
        if cleaning.ties == "auto":
            fixable &= _handful(found)
        if not may_drop or (faulty & ~fixable).any():
            raise _refusal(found, int((faulty & ~(fixable & may_drop)).argmax()), lumps)
        keep = _distinct_rows(found, faulty, lumps, cleaning)
        if (keep == keep[0]).all():
            kept = np.flatnonzero(keep[0])
            rest = untie(variable.take(kept, cleaning.memory), cleaning, may_drop=False)
            return _after_dropping(rest, found, kept, asked=cleaning.ties == "drop")
        if cleaning.ties == "drop":
            raise InputError(
                "Dropping repeated rows would make the batch ragged: its problems repeat different rows, "
                f"up to {found.repeats.max()} each. Pass them one at a time, or ties='spread'."
            )
        moving = moving | (found.tied & faulty[:, None])
        warnings = (_spread_instead(found, faulty),)
    if (specks & ~moving).any():
        line, column = np.argwhere(specks & ~moving)[0]
        warnings += (
            DataWarning(f"{_atom_words(found, line, column)}. The estimate may be a little too low."),
        )
    return Untied([variable], spread(found, moving, cleaning, joint=False), warnings=warnings)


def untie_joint(variables: Sequence[Variable], cleaning: Cleaning, *, may_drop: bool = True) -> Untied:
    """Resolve the ties of variables whose dependence is wanted, so that no column holds two equal values."""
    found = survey(variables, cleaning, every_tie=True)
    if found is None:
        return Untied(variables, [Spread()] * len(variables))
    warnings: tuple[BPIWarning, ...] = ()
    if found.copied.any() and may_drop and cleaning.ties != "spread":
        keep = np.ones(variables[0].values.shape[:2], dtype=bool)
        for line in np.flatnonzero(found.copied).tolist():
            keep[found.problems[line]] = _originals(found, line, cleaning)
        alike = bool((keep == keep[0]).all())
        if alike or not _handful(found)[found.copied].all():
            kept = kept_rows(keep)
            taken = [variable.take(kept, cleaning.memory) for variable in variables]
            rest = untie_joint(taken, cleaning, may_drop=False)
            return _after_dropping(rest, found, kept, asked=cleaning.ties == "drop" and alike)
        warnings = (_spread_instead(found, found.copied),)
    if not may_drop:
        found = replace(found, copied=np.zeros_like(found.copied))
    return Untied(variables, spread(found, found.tied, cleaning, joint=True), warnings=warnings)


def _classify(found: Survey) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which columns (P, d) are rounded, which hold lumps that rule out a density, and which light atoms."""
    rounded, lumps, specks = (np.zeros_like(found.tied) for _ in range(3))
    repeated = found.repeats > 0
    for index, column in found.columns.items():
        examined = column.count.shape[1]
        share = column.atom.mean(1)
        dense = column.collision * found.rows > 0.5
        native = np.array([grid.digits >= SINGLE_BITS for grid in column.grids]) & (column.collision < 1e-3)
        visible = ((column.count > 1) & ~column.atom).any(1) & (column.warped | ~native)
        rounded[:, index] = column.explained & (visible | repeated | found.given[index])
        crowded = column.count.mean(1) >= max(8, examined / 200)
        lumps[:, index] = (share >= _HEAVY_ATOMS) | ((share > 0) & repeated & ~dense)
        lumps[:, index] |= ~column.explained & (repeated | crowded)
        specks[:, index] = share > 0
    return rounded & found.tied, lumps & found.tied, specks & found.tied


def _handful(found: Survey) -> np.ndarray:
    return found.repeats <= min(max(_HANDFUL, found.rows / 1000), found.rows / 10)


def _distinct_rows(found: Survey, faulty: np.ndarray, lumps: np.ndarray, cleaning: Cleaning) -> np.ndarray:
    """Which rows (B, T) remain when the faulty problems keep one of each repeated row."""
    values = found.variables[0].values
    keep = np.ones(values.shape[:2], dtype=bool)
    for line in np.flatnonzero(faulty).tolist():
        problem = found.problems[line]
        keep[problem] = first_rows([values], problem, cleaning.memory)
        columns = np.flatnonzero(lumps[line]).tolist()
        if not found.copied[line] and all(found.columns[column].explained[line] for column in columns):
            # Away from the atoms, rows are equal only through rounding.
            keep[problem] |= ~np.logical_or.reduce([_at_atoms(found, line, column) for column in columns])
    return keep


def _originals(found: Survey, line: int, cleaning: Cleaning) -> np.ndarray:
    """Which rows (T,) of one problem remain when copies go, while atoms keep their share of the rows."""
    blocks = [variable.values for variable in found.variables]
    keep = first_rows(blocks, found.problems[line], cleaning.memory)
    at_atom, tied_anyway = np.zeros_like(keep), np.ones_like(keep)
    for index, column in found.columns.items():
        atoms = _at_atoms(found, line, index)
        at_atom |= atoms
        tied_anyway &= atoms | found.coarse[line, index] | (column.distinct[line] == 1)
    exempt = at_atom & tied_anyway
    if exempt.any() and not exempt.all():
        draws = numpy_generator(cleaning.seed, "atoms").random(int(exempt.sum()))
        keep[exempt] = draws < keep[~exempt].mean()
    return keep


def _at_atoms(found: Survey, line: int, column: int) -> np.ndarray:
    variable, index = found.locate(column)
    return np.isin(variable.values[found.problems[line], :, index], found.atoms(line, column))


def kept_rows(keep: np.ndarray) -> np.ndarray:
    """The numbers of the rows that ``keep`` (B, T) marks: (T',) if the problems agree, or else (B, T').

    Problems of a batch need the same length, so each keeps as many rows as the poorest.
    """
    if (keep == keep[0]).all():
        return np.flatnonzero(keep[0])
    return np.argsort(~keep, axis=1, kind="stable")[:, : keep.sum(1).min()]


def _names(found: Survey) -> str:
    return " and ".join(variable.name for variable in found.variables)


def _after_dropping(rest: Untied, found: Survey, kept: np.ndarray, asked: bool) -> Untied:
    text = (
        f"Dropped {found.rows - kept.shape[-1]} of the {found.rows} rows of {_names(found)} as repeated rows."
    )
    if kept.ndim > 1:
        text += " Every problem of the batch was cut to the length of the shortest."
    if asked:
        return rest._replace(kept=kept, notes=(text,))
    warning = DataWarning(f"{text} Pass ties='drop' to confirm this, or ties='spread' to keep them.")
    return rest._replace(kept=kept, warnings=(warning, *rest.warnings))


def _spread_instead(found: Survey, faulty: np.ndarray) -> DataWarning:
    return DataWarning(
        f"Found {found.repeats[faulty].sum()} repeated rows of {_names(found)} in {faulty.sum()} problems. "
        "Dropping them would make the batch ragged, so they were spread. Pass ties='spread' to confirm this."
    )


def _atom_words(found: Survey, line: int, column: int) -> str:
    variable, index = found.locate(column)
    problem, examined = found.problems[line], found.columns[column]
    value = examined.values[line, (examined.count[line] * (1 + examined.atom[line])).argmax()]
    count = np.count_nonzero(variable.values[problem, :, index] == value)
    place = variable.place(problem, [index])
    return f"The value {value + 0:g} occurs in {count} of the {found.rows} rows of {place}"


def _refusal(found: Survey, line: int, lumps: np.ndarray) -> InputError:
    repeats = found.repeats[line]
    columns = np.flatnonzero(lumps[line]).tolist()
    atoms = [column for column in columns if found.columns[column].atom[line].any()]
    if repeats and not atoms:
        return InputError(
            f"{found.variables[0].item(found.problems[line])} has {repeats} repeated rows among "
            f"{found.rows}, which no rounding explains. Pass ties='drop' to keep one of each, ties='spread' "
            "to spread them over the gaps to their neighbours, or the step of the rounding as resolution."
        )
    dropping = (
        f"ties='drop' to leave out the {repeats} repeated rows"
        if repeats
        else "leave out those rows (ties='drop' cannot, as they differ in other columns)"
    )
    return InputError(
        f"{_atom_words(found, line, (atoms or columns)[0])}. Such an atom, as from censoring, has no "
        f"density. Pass ties='spread' to spread it over the gap to its neighbours, or {dropping}."
    )
