"""Which rows remain when some repeat others, and what to tell the user.

A handful is 5 rows or 0.1%, whichever is more, up to 10%. Even an entropy drops so few with a warning, or
spreads them in a batch. An atom with under 1% of the rows passes with a remark, if it repeats no rows or lies
on a well-filled grid. Where information drops repeated rows, atoms are thinned in proportion.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._devices import constant, send
from .._errors import DataWarning, InputError
from .chains import chain_rows, looks_like_chain
from .cleaning import Cleaning
from .kinds import Need
from .repeats import is_first, may_repeat, row_keys, ties_
from .seeds import numpy_generator
from .survey import Survey
from .variable import Sample, names_of

_HANDFUL = 5
_CHAIN = (
    "Most repeat the row before, as the rejected steps of a Markov chain do, and dropping those changes the "
    "chain's law. For a chain, pass window='auto'."
)


def without_copies(found: Survey, cleaning: Cleaning, need: Need) -> tuple[list[Sample], bool]:
    """The samples without the repeated rows that neither rounding nor atoms explain, or an error.

    Also whether such rows remain after all, and must be spread.
    """
    samples, faulty, strict = list(found.samples), found.faulty, not need.takes_ties(cleaning)
    if strict and not found.tied.any(1).all():
        raise _all_equal(samples[0], found.problems[found.tied.any(1).argmin()])
    if cleaning.ties == "spread" or not faulty.any():
        return samples, False

    handful = found.repeats <= min(max(_HANDFUL, found.rows / 1000), found.rows / 10)
    if cleaning.series and (found.copied & ~handful).any() and (chain := chain_rows(samples)):
        first, *others = _without_repeats(samples, chain[0], cleaning, stride=chain[1])
        note = (
            f"Rows of {names_of(samples)} repeat the row before, as in a Markov chain. One in {chain[1]} was "
            "kept, which leaves the chain's law as it is."
        )
        return [first.noting(note), *others], False
    asked = cleaning.ties == "drop" or (cleaning.grouped and not found.atoms.any())
    fixable = (found.repeats > 0) & (handful | asked)
    if strict and (faulty & ~fixable).any():
        raise refusal(found, int((faulty & ~fixable).argmax()))

    keep = _originals(found, cleaning, need)
    alike = len(keep) == 1 or bool((keep == keep[0]).all())
    if not alike and strict and asked:
        raise InputError(
            "Dropping repeated rows would make the batch ragged: its problems repeat different rows, "
            f"up to {found.repeats.max()} each. Pass them one at a time, or ties='spread'."
        )
    if not alike and handful[faulty].all():
        doubt = DataWarning(
            f"Found {found.repeats[faulty].sum()} repeated rows of {names_of(samples)} in {faulty.sum()} "
            "problems. Dropping them would make the batch ragged, so they were spread. Pass ties='spread' to "
            "confirm this."
        )
        return [samples[0].warning(doubt), *samples[1:]], True
    remark = f"{_CHAIN} Otherwise ignore this." * looks_like_chain(samples, found.repeats)
    fewer = _without_repeats(samples, keep, cleaning)
    return as_dropped(fewer, found.rows, "repeated rows", asked and alike, remark), False


def as_dropped(samples: list[Sample], rows: int, what: str, asked: bool, remark: str = "") -> list[Sample]:
    """The ``samples`` that remain of so many ``rows``, with a warning unless that was ``asked``."""
    first, *others = samples
    text = f"Dropped {rows - first.shape[1]} of the {rows} rows of {names_of(samples)} as {what}."
    if first.kept is not None and first.kept.ndim > 1:
        text += " Every problem of the batch was cut to the length of the shortest."
    if asked and not remark:
        return [first.noting(text), *others]
    remark = remark or "Pass ties='drop' to confirm this, or ties='spread' to keep them."
    return [first.warning(DataWarning(f"{text} {remark}")), *others]


def kept_rows(keep: Tensor) -> Tensor:
    """The numbers of the rows that ``keep`` (B, T) marks: (T',) if the problems agree, or else (B, T').

    Problems of a batch need the same length, so each keeps as many rows as the poorest.
    """
    if len(keep) == 1 or (keep == keep[0]).all():
        return keep[0].nonzero()[:, 0]
    return (~keep).byte().argsort(stable=True)[:, : int(keep.sum(1).min())]


def _without_repeats(
    samples: Sequence[Sample], keep: Tensor, cleaning: Cleaning, stride: int = 1
) -> list[Sample]:
    kept = kept_rows(keep)
    repeats = keep.shape[1] - kept.shape[-1]
    return [replace(each.take(kept, cleaning.memory), repeats=repeats, stride=stride) for each in samples]


def distinct(sample: Sample, cleaning: Cleaning) -> Sample:
    """The ``sample`` with one copy of each row, whatever made them equal."""
    if not sample.overview.read(may_repeat, [sample.source], cleaning.memory):
        return sample
    keys, rows = row_keys([sample.recorded], cleaning.memory), sample.shape[1]
    repeats = ties_(keys.clone()).numpy(force=True)
    if repeats.max() == rows - 1:
        raise _all_equal(sample, int(repeats.argmax()))
    if not repeats.any():
        return sample
    # Keeping each first copy would put the frequent rows early, and so fake a trend.
    order = send(numpy_generator(cleaning.seed, "copies").permutation(rows), keys.device)
    keep = torch.empty_like(keys, dtype=torch.bool)
    keep[:, order] = is_first(keys[:, order])
    return _without_repeats([sample], keep, cleaning)[0]


def _originals(found: Survey, cleaning: Cleaning, need: Need) -> Tensor:
    """Which rows (B, T) remain. Atoms keep their share of the rows, unless they must go."""
    keep = is_first(row_keys([sample.recorded for sample in found.samples], cleaning.memory))
    faulty = np.zeros(len(keep), dtype=bool)
    faulty[found.problems] = found.faulty
    keep |= constant(~faulty, keep)[:, None]
    at_atoms = {index: found.codes(index) > 0 for index, column in found.columns.items() if column.atom.any()}
    for line in np.flatnonzero(found.faulty).tolist() if at_atoms else ():
        problem = int(found.problems[line])
        own, marks = keep[problem], {index: each[problem] for index, each in at_atoms.items()}
        if need is Need.DENSITY:
            singular = np.flatnonzero(found.singular[line]).tolist()
            if not found.copied[line] and all(found.columns[index].explained[line] for index in singular):
                # Away from the atoms, rows are equal only through rounding.
                own |= ~torch.stack([marks[index] for index in singular]).any(0)
            continue
        # Rows tie anyway if each column has them at an atom, or is coarse or constant.
        fine = [
            at for at, each in found.columns.items() if not found.coarse[line, at] and each.distinct[line] > 1
        ]
        if set(fine) <= set(marks):
            exempt = torch.stack([torch.stack([*marks.values()]).any(0), *(marks[at] for at in fine)]).all(0)
            if 0 < (count := int(exempt.sum())) < len(exempt):
                draws = torch.from_numpy(numpy_generator(cleaning.seed, "atoms").random(count))
                own[exempt] = send(draws, own.device) < (own & ~exempt).sum().double() / (len(own) - count)
    return keep


def _all_equal(sample: Sample, problem: int) -> InputError:
    return InputError(f"All {sample.shape[1]} rows of {sample.item(problem)} are equal. Pass data that vary.")


def refusal(found: Survey, line: int) -> InputError:
    """The error for the ``line``-th surveyed problem, whose ties rule out a density."""
    repeats = found.repeats[line]
    columns = np.flatnonzero(found.singular[line]).tolist()
    atoms = [column for column in columns if found.columns[column].atom[line].any()]
    chain = looks_like_chain(found.samples, found.repeats)
    if chain or (repeats and not atoms):
        return InputError(
            f"{found.samples[0].item(found.problems[line])} has {repeats} repeated rows among "
            f"{found.rows}, which no rounding explains. Pass ties='drop' to keep one of each, ties='spread' "
            "to spread them over the gaps to their neighbours, or the step of the rounding as resolution."
            + f" {_CHAIN}"
            * chain
        )
    few = bool(found.columns[(atoms or columns)[0]].has_few_levels[line])
    dropping = (
        f"ties='drop' to leave out the {repeats} repeated rows"
        if repeats
        else "leave out those rows (ties='drop' cannot, as they differ in other columns)"
    )
    return InputError(
        f"{found.atom_words(line, (atoms or columns)[0])}. Such an atom, as from censoring, has no "
        f"density. Pass ties='spread' to spread it over the gap to its neighbours, or {dropping}."
        + " If the values are classes, the entropy takes them as discrete."
        * few
    )
