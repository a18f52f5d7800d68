"""Which rows remain when some repeat others, and what to tell the user."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._errors import BPIWarning, DataWarning, InputError
from .chains import chain_rows, looks_like_chain
from .cleaning import Cleaning
from .kinds import Need, Reading
from .repeats import count_repeats, first_rows, may_repeat
from .seeds import numpy_generator
from .survey import Survey
from .variable import Variable

_HANDFUL = 5
_CHAIN = (
    "Most repeat the row before, as the rejected steps of a Markov chain do, and dropping those changes the "
    "chain's law. For a chain, pass window='auto'."
)


class Selection(NamedTuple):
    """The rows that remain.

    Attributes:
        kept: Their numbers, (T,) or for each problem (B, T). None if all remain.
        to_spread: (P,) the surveyed problems whose repeated rows remain and must be spread. None if none.
        stride: The rows of the input to one that remains, if a series was thinned.
    """

    kept: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[BPIWarning, ...] = ()
    to_spread: np.ndarray | None = None
    stride: int = 1


def select_rows(reading: Reading, cleaning: Cleaning, need: Need) -> Selection:
    """Leave out the repeated rows that neither rounding nor atoms explain, or refuse them."""
    if need is Need.SUPPORT:
        return Selection(_distinct(reading.variables[0], cleaning))
    found = reading.survey
    if found is None:
        return Selection()
    strict = not need.takes_ties(cleaning)
    if strict and not found.tied.any(1).all():
        raise _all_equal(reading.variables[0], found.problems[found.tied.any(1).argmin()])
    faulty = found.copied | reading.singular.any(1)
    if cleaning.ties == "spread" or not faulty.any():
        return Selection()

    handful = found.repeats <= min(max(_HANDFUL, found.rows / 1000), found.rows / 10)
    if cleaning.series and (found.copied & ~handful).any() and (chain := chain_rows(reading.variables)):
        keep, stride = chain
        note = (
            f"Rows of {_names(found)} repeat the row before, as in a Markov chain. One in {stride} was kept, "
            "which leaves the chain's law as it is."
        )
        return Selection(kept_rows(keep), (note,), stride=stride)
    asked = cleaning.ties == "drop" or (cleaning.grouped and not reading.atoms.any())
    fixable = (found.repeats > 0) & (handful | asked)
    if strict and (faulty & ~fixable).any():
        raise refusal(reading, int((faulty & ~fixable).argmax()))

    keep = np.ones(reading.variables[0].shape[:2], dtype=bool)
    for line in np.flatnonzero(faulty).tolist():
        keep[found.problems[line]] = _originals(reading, line, cleaning, need)
    alike = bool((keep == keep[0]).all())
    if not alike and strict and asked:
        raise InputError(
            "Dropping repeated rows would make the batch ragged: its problems repeat different rows, "
            f"up to {found.repeats.max()} each. Pass them one at a time, or ties='spread'."
        )
    if not alike and handful[faulty].all():
        return Selection(warnings=(_spread_instead(found, faulty),), to_spread=faulty)
    return _dropping(found, kept_rows(keep), asked=asked and alike)


def kept_rows(keep: np.ndarray) -> np.ndarray:
    """The numbers of the rows that ``keep`` (B, T) marks: (T',) if the problems agree, or else (B, T').

    Problems of a batch need the same length, so each keeps as many rows as the poorest.
    """
    if (keep == keep[0]).all():
        return np.flatnonzero(keep[0])
    return np.argsort(~keep, axis=1, kind="stable")[:, : keep.sum(1).min()]


def _distinct(variable: Variable, cleaning: Cleaning) -> np.ndarray | None:
    """The numbers of the rows that remain with one copy of each, whatever made them equal."""
    if not may_repeat([variable.points], cleaning.memory):
        return None
    values, rows = variable.values, variable.shape[1]
    repeats = count_repeats([values], cleaning.memory)
    if repeats.max() == rows - 1:
        raise _all_equal(variable, int(repeats.argmax()))
    if not repeats.any():
        return None
    keep = np.ones(values.shape[:2], dtype=bool)
    # Keeping each first copy would put the frequent rows early, and so fake a trend.
    order = numpy_generator(cleaning.seed, "copies").permutation(rows)
    shuffled = variable.take(order, cleaning.memory).values
    for problem in np.flatnonzero(repeats):
        keep[problem, order] = first_rows([shuffled], int(problem), cleaning.memory)
    return kept_rows(keep)


def _originals(reading: Reading, line: int, cleaning: Cleaning, need: Need) -> np.ndarray:
    """Which rows (T,) of one problem remain. Atoms keep their share of the rows, unless they must go."""
    found = reading.survey
    assert found is not None
    keep = first_rows(
        [variable.values for variable in found.variables], found.problems[line], cleaning.memory
    )
    if need is Need.DENSITY:
        columns = np.flatnonzero(reading.singular[line]).tolist()
        if not found.copied[line] and all(found.columns[column].explained[line] for column in columns):
            # Away from the atoms, rows are equal only through rounding.
            keep |= ~np.logical_or.reduce([found.at_atoms(line, column) for column in columns])
        return keep
    at_atom, tied_anyway = np.zeros_like(keep), np.ones_like(keep)
    for index, column in found.columns.items():
        atoms = found.at_atoms(line, index)
        at_atom |= atoms
        tied_anyway &= atoms | found.coarse[line, index] | (column.distinct[line] == 1)
    exempt = at_atom & tied_anyway
    if exempt.any() and not exempt.all():
        draws = numpy_generator(cleaning.seed, "atoms").random(int(exempt.sum()))
        keep[exempt] = draws < keep[~exempt].mean()
    return keep


def _names(found: Survey) -> str:
    return " and ".join(dict.fromkeys(each.name.removeprefix("the labels of ") for each in found.variables))


def _all_equal(variable: Variable, problem: int) -> InputError:
    rows = variable.shape[1]
    return InputError(f"All {rows} rows of {variable.item(problem)} are equal. Pass data that vary.")


def _dropping(found: Survey, kept: np.ndarray, asked: bool) -> Selection:
    dropped = found.rows - kept.shape[-1]
    text = f"Dropped {dropped} of the {found.rows} rows of {_names(found)} as repeated rows."
    if kept.ndim > 1:
        text += " Every problem of the batch was cut to the length of the shortest."
    if looks_like_chain(found.variables, found.repeats):
        return Selection(kept, warnings=(DataWarning(f"{text} {_CHAIN} Otherwise ignore this."),))
    if asked:
        return Selection(kept, (text,))
    warning = DataWarning(f"{text} Pass ties='drop' to confirm this, or ties='spread' to keep them.")
    return Selection(kept, warnings=(warning,))


def _spread_instead(found: Survey, faulty: np.ndarray) -> DataWarning:
    return DataWarning(
        f"Found {found.repeats[faulty].sum()} repeated rows of {_names(found)} in {faulty.sum()} problems. "
        "Dropping them would make the batch ragged, so they were spread. Pass ties='spread' to confirm this."
    )


def refusal(reading: Reading, line: int) -> InputError:
    """The error for the ``line``-th surveyed problem, whose ties rule out a density."""
    found = reading.survey
    assert found is not None
    repeats = found.repeats[line]
    columns = np.flatnonzero(reading.singular[line]).tolist()
    atoms = [column for column in columns if found.columns[column].atom[line].any()]
    chain = looks_like_chain(found.variables, found.repeats)
    if chain or (repeats and not atoms):
        return InputError(
            f"{found.variables[0].item(found.problems[line])} has {repeats} repeated rows among "
            f"{found.rows}, which no rounding explains. Pass ties='drop' to keep one of each, ties='spread' "
            "to spread them over the gaps to their neighbours, or the step of the rounding as resolution."
            + f" {_CHAIN}"
            * chain
        )
    dropping = (
        f"ties='drop' to leave out the {repeats} repeated rows"
        if repeats
        else "leave out those rows (ties='drop' cannot, as they differ in other columns)"
    )
    return InputError(
        f"{found.atom_words(line, (atoms or columns)[0])}. Such an atom, as from censoring, has no "
        f"density. Pass ties='spread' to spread it over the gap to its neighbours, or {dropping}."
    )
