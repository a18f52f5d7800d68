"""Everything that is known of the ties in some samples, before anything is done about them.

Grids and atoms are detected on the host, from at most 131,072 random rows of each problem, and from fewer if
the data are wide or batched, down to 1024. A column is left alone if its ties are too rare to matter and no
row is repeated.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from .._devices import constant, gathered
from .._memory import row_chunks
from .chance import judge
from .cleaning import Cleaning
from .columns import SCREENED_ROWS, Column, examine, screen
from .grids import SINGLE_BITS
from .kinds import Need
from .repeats import may_repeat, row_keys, tied_columns, ties_, value_codes, varying
from .variable import Sample, sampled, sources

_MOST_ROWS = 2**17
_LEAST_ROWS = 1024
_MOST_VALUES = 2**20
_MOST_BATCH_VALUES = 2**23
_MANY_COLUMNS = 64
_HEAVY_ATOMS = 0.01  # share of the rows
_LISTED = 4  # rows with a typical row's value, as in a list of prices; a bootstrap gives 2


@dataclass(frozen=True)
class Survey:
    """The P problems that hold ties. The d columns are those of all samples, side by side."""

    samples: Sequence[Sample]
    problems: np.ndarray  # (P,) their places in the batch
    columns: dict[int, Column]  # the columns that needed a closer look
    steps: list[float | None]  # as they were passed: None to detect one, 0 for none
    repeats: np.ndarray  # (P,) rows that repeat an earlier one
    copied: np.ndarray  # (P,) neither rounding nor atoms account for them
    coarse: np.ndarray  # (P, d) the column ties between rows that differ elsewhere
    tied: np.ndarray  # (P, d) it is continuous, varies, and has ties that matter or a given step
    rounded: np.ndarray  # (P, d) its cells show in its ties, or were given
    atoms: np.ndarray  # (P, d) it has atoms, however light
    singular: np.ndarray  # (P, d) its ties rule out what the measure needs

    @property
    def rows(self) -> int:
        """The rows of each problem."""
        return self.samples[0].shape[1]

    @property
    def faulty(self) -> np.ndarray:
        """(P,) whether spreading rounded values is not enough."""
        return self.copied | self.singular.any(1)

    @cached_property
    def spans(self) -> list[range]:
        """The columns of each sample."""
        ends = list(accumulate(sample.shape[2] for sample in self.samples))
        return list(map(range, [0, *ends], ends))

    @cached_property
    def places(self) -> list[tuple[Sample, int]]:
        """For each column, the sample that holds it and its number there."""
        return _places(self.samples)

    def codes(self, index: int, marked: np.ndarray | None = None) -> Tensor:
        """(B, T) codes of the atoms of a column, or of the values of its ``marked`` examined rows."""
        sample, at = self.places[index]
        values = dict(zip(self.problems.tolist(), self.columns[index].atoms(marked), strict=True))
        return value_codes(
            sample.recorded[..., at], [values.get(b, np.empty(0)) for b in range(sample.shape[0])]
        )

    def atom_codes(self, columns: Iterable[int], least_share: float = 0.0) -> dict[int, Tensor]:
        """For the ``columns`` with atoms of that share of the rows, (B, T) codes of them: 0 for none."""
        codes = {}
        for index in (index for index in columns if self.atoms[:, index].any()):
            column = self.columns[index]
            # Beside atoms, ties that no rounding explains are lighter atoms.
            marked = np.where(column.explained[:, None], column.atom, column.count > 1)
            marked &= self.atoms[:, index, None] & (column.count >= least_share * column.count.shape[1])
            if marked.any():
                codes[index] = self.codes(index, marked)
        return codes

    def atom_words(self, line: int, index: int) -> str:
        """How messages speak of the heaviest atom of a column in the ``line``-th surveyed problem."""
        (sample, at), problem, column = self.places[index], int(self.problems[line]), self.columns[index]
        value = float(column.values[line, (column.count[line] * (1 + column.atom[line])).argmax()])
        count, place = int((sample.recorded[problem, :, at] == value).sum()), sample.place(problem, [at])
        return f"The value {value + 0:g} occurs in {count} of the {self.rows} rows of {place}"


def survey(
    samples: Sequence[Sample], cleaning: Cleaning, need: Need, *, ranked: bool = False
) -> Survey | None:
    """Survey the ties of ``samples``; None if there are none that matter.

    Ties matter if rows repeat or a column is coarse; for ``Need.DEPENDENCE``, any two equal values do. Long
    or float32 columns have some by chance, so there a method that is ``ranked`` goes by the first rule.
    """
    places = _places(samples)
    options = iter(cleaning.steps([each.shape[2] for each in samples if each.classes is None]))
    steps = [next(options) if sample.classes is None else None for sample, _ in places]
    continuous = np.array([at not in sample.codes for sample, at in places])
    steps = [step if number else 1.0 for step, number in zip(steps, continuous, strict=True)]
    blocks = [sample.recorded for sample in samples]
    counted = _counted(samples, continuous, np.array(steps, dtype=bool), need, ranked, cleaning)
    if counted is None:
        return None
    problems, tied, repeats = counted

    values = min(_MOST_VALUES, _MOST_BATCH_VALUES // len(problems))
    rows, most = blocks[0].shape[1], min(_MOST_ROWS, max(_LEAST_ROWS, values // len(steps)))
    chosen = slice(None) if len(problems) == len(blocks[0]) else constant(problems, blocks[0], torch.int64)
    pilots = gathered([sampled(block, most)[chosen] for block in blocks])
    lines = [line for pilot in pilots for line in pilot.numpy().transpose(2, 0, 1)]
    alike: dict[tuple[float | None, float | None], list[int]] = {}
    for index, (sample, at) in enumerate(places):
        if repeats.any() or tied[:, index].any() or not continuous[index]:
            alike.setdefault(
                (steps[index], sample.missing.get(at) if continuous[index] else None), []
            ).append(index)
    columns: dict[int, Column] = {}
    for (step, missing), same in alike.items():
        # Many columns, such as pixels, mostly share a grid. They are examined as the problems of a batch are.
        parts = row_chunks(len(same), lines[0].size) if len(same) >= _MANY_COLUMNS else None
        for some in [same[part] for part in parts] if parts else [[index] for index in same]:
            found = examine(np.concatenate([lines[index] for index in some]), step, most < rows, missing)
            columns.update(zip(some, found.split(len(problems)), strict=True))
    columns = dict(sorted(columns.items()))
    copied, coarse = repeats > 0, tied
    if repeats.any():
        copied, coarse = judge(list(columns.values()), repeats, rows, heaped=cleaning.tabular)
    if need is Need.RATIO and cleaning.tabular and samples[0].shape[2] == 1:
        # A lone column has no other to show that its repeats are copies, and dropping them flattens its law.
        copied &= columns[0].count.mean(1) < _LISTED
    flags = np.zeros((3, *tied.shape), dtype=bool)
    for index, column in columns.items():
        flags[..., index] = _kind(column, bool(steps[index]), repeats > 0, rows, need, cleaning.tabular)
    return Survey(samples, problems, columns, steps, repeats, copied, coarse, tied, *(flags & tied))


def _places(samples: Sequence[Sample]) -> list[tuple[Sample, int]]:
    return [(sample, at) for sample in samples for at in range(sample.shape[2])]


def expect_ties(samples: Sequence[Sample], cleaning: Cleaning, need: Need, *, ranked: bool = False) -> None:
    """Announce the figures from which a :func:`survey` learns that there are no ties."""
    overview, blocks = samples[0].overview, sources(samples)
    overview.expect(screen, blocks)
    if blocks[0].shape[1] > SCREENED_ROWS and (ranked or need is not Need.DEPENDENCE):
        overview.expect(may_repeat, blocks, cleaning.memory)


def _counted(
    samples: Sequence[Sample],
    continuous: np.ndarray,
    given: np.ndarray,
    need: Need,
    ranked: bool,
    cleaning: Cleaning,
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The ``problems``, ``tied`` and ``repeats`` of a survey, from all the rows."""
    overview, blocks, memory = samples[0].overview, sources(samples), cleaning.memory
    every_tie, long = need is Need.DEPENDENCE, blocks[0].shape[1] > SCREENED_ROWS
    lenient = not every_tie or (ranked and (long or all(each.element_size() == 4 for each in blocks)))
    expect_ties(samples, cleaning, need, ranked=ranked)
    some, tied = overview.read(screen, blocks).numpy().copy()
    repeating = not (long and lenient) or bool(overview.read(may_repeat, blocks, memory))
    suspect = repeating if long else some.all(1).any() if lenient else some.any()
    if not (suspect or ((tied | given) & continuous).any()):
        return None

    overview.expect(varying, blocks)
    if long and lenient and repeating:
        overview.expect(_repeats, blocks, memory)
    if long and not every_tie:
        some[:] = repeating
    elif long and not some.all():
        some |= overview.read(tied_columns, blocks, tuple(~some.all(0)), memory).numpy()
    if not ((tied | given | some) & continuous).any():
        return None
    repeats = np.zeros(len(some), dtype=int)
    if repeating and some.all(1).any():
        repeats = overview.read(_repeats, blocks, memory).numpy()
    continuous = continuous & overview.read(varying, blocks).numpy()
    tied = (tied | given | (some if every_tie else repeats[:, None] > 0)) & continuous
    problems = np.flatnonzero(tied.any(1) | ((repeats > 0) & (not every_tie)))
    return (problems, tied[problems], repeats[problems]) if len(problems) else None


def _repeats(blocks: Sequence[Tensor], memory: int | None) -> Tensor:
    """(B,) how many rows repeat an earlier one."""
    return ties_(row_keys(blocks, memory))


def _kind(
    column: Column, given: bool, repeated: np.ndarray, rows: int, need: Need, tabular: bool
) -> list[np.ndarray]:
    """Whether a column is ``rounded``, has ``atoms``, and is ``singular``, in each problem."""
    share = column.atom.mean(1)
    native = np.array([grid.digits >= SINGLE_BITS for grid in column.grids]) & (column.collision < 1e-3)
    visible = ((column.count > 1) & ~column.atom).any(1) & (column.warped | ~native)
    crowded = column.count.mean(1) >= max(8, column.count.shape[1] / 200)
    unexplained = ~column.explained & (repeated | crowded)
    atoms, singular = share > 0, np.zeros_like(repeated)
    if need is Need.DENSITY:
        singular = (
            unexplained | (share >= _HEAVY_ATOMS) | (atoms & repeated & (column.collision * rows <= 0.5))
        )
    elif need is Need.RATIO:
        atoms |= unexplained & column.has_few_levels
        singular = unexplained & ~atoms & (not tabular)
    return [column.explained & (visible | repeated | given), atoms, singular]
