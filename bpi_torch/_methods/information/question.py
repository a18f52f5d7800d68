"""A question about shared information: its variables, its entropies, and the most that it can come to."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._options import Run
from ..._samples.table import Table, cells, joined
from ..learned.entropies import Space
from ..learned.folds import MOST_ROWS, bounded_rows


class Question(NamedTuple):
    """``sum H(part | given) - H(parts | given)``."""

    parts: Sequence[Table]
    given: Table

    @property
    def variables(self) -> list[Table]:
        return [*self.parts, self.given]

    @property
    def width(self) -> int:
        return sum(part.width for part in self.variables)

    @property
    def rows(self) -> int:
        return self.given.numbers.shape[1]

    @property
    def is_pair(self) -> bool:
        """Whether there are two variables, each of one kind of column, and no condition."""
        pure = all(bool(part.width) != part.discrete for part in self.parts)
        return len(self.parts) == 2 and pure and not (self.given.width or self.given.discrete)

    @property
    def is_classification(self) -> bool:
        """Whether it sets numbers against labels."""
        return self.is_pair and self.parts[0].discrete != self.parts[1].discrete

    def problems(self) -> Iterator[Question]:
        """Each problem of the batch by itself."""
        for at in range(len(self.given.numbers)):
            *parts, given = (part.problem(at) for part in self.variables)
            yield Question(parts, given)

    def at(self, rows: Tensor) -> Question:
        """The same for some of the rows."""
        *parts, given = (part.map(lambda points: points[:, rows]) for part in self.variables)
        return Question(parts, given)

    def bounded(self, run: Run, most: int = MOST_ROWS) -> tuple[Question, Run]:
        """The same for at most so many rows, and their run."""
        rows = bounded_rows(self.rows, run, self.given.numbers.device, most)
        return self.at(rows), run.at(rows)

    def spaces(self) -> list[Space]:
        """The entropies in the sum. Their columns are those of all variables side by side."""
        widths = [part.width for part in self.variables]
        *own, given = torch.arange(self.width, device=self.given.numbers.device).split(widths)
        pairs = zip(own, self.parts, strict=True)
        found = [Space(1, torch.cat([at, given]), label_codes([part, self.given])) for at, part in pairs]
        found.append(Space(-1, torch.cat([*own, given]), label_codes(self.variables)))
        if self.given.width or self.given.discrete:
            found.append(Space(1 - len(own), given, label_codes([self.given])))
        return found


def label_codes(parts: Sequence[Table]) -> Tensor | None:
    """``(T,)`` one code for each combination of the labels of one problem, from 0 without gaps."""
    labels = joined([part.classes() for part in parts]).labels
    return cells(labels)[0][0].unique(return_inverse=True)[1] if labels.shape[2] else None


def ceiling(parts: Sequence[Table]) -> Tensor:
    """``(B,)`` the most that ``parts`` can share: the entropies of all but the largest, if those are labels.

    An entropy is that of the frequencies with Miller's (1955) correction, and at most the log of the classes.
    """
    labelled = [part for part in parts if not part.width]
    if not labelled or len(labelled) < len(parts) - 1:
        return parts[0].numbers.new_full(parts[0].numbers.shape[:1], math.inf, dtype=torch.float64)
    sizes = torch.stack([cells(part.labels)[1] for part in labelled]).double()
    rows, classes = sizes.shape[2], sizes.reciprocal().sum(2)
    entropies = torch.minimum((rows / sizes).log().mean(2) + (classes - 1) / (2 * rows), classes.log())
    return entropies.sum(0) - (entropies.amax(0) if len(labelled) == len(parts) else 0)
