"""Gathering the rows below a header into columns, with nothing dropped that is not reported."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from .._errors import InputError
from .cells import Notation, quote
from .columns import Block, Column, from_blocks, mark_bookkeeping
from .layout import Layout, is_blank, is_comment
from .table import Table

_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|average:?|mean:?", re.IGNORECASE)


class Collector:
    """Takes a table in runs of rows, either as cells or as columns that are parsed already."""

    def __init__(self, layout: Layout, notation: Notation, unit: str) -> None:
        self.layout, self.notation, self.unit = layout, notation, unit
        self.size = 0  # bytes held
        self._blocks: list[list[Block]] = [[] for _ in layout.names]
        self._lines: list[range | np.ndarray] = []
        self._skipped: list[int] = []

    def add_columns(self, blocks: Iterable[Block], lines: range | np.ndarray) -> None:
        for held, block in zip(self._blocks, blocks, strict=True):
            held.append(block)
            self.size += max(8 * len(lines), len(block))
        self._lines.append(lines)

    def add_rows(self, rows: Iterable[tuple[int, list[str]]]) -> None:
        width = len(self._blocks)
        kept, lines = [], []
        for line, cells in rows:
            if len(cells) != width or cells[0].lstrip()[:1] in "#`":
                if is_blank(cells) or is_comment(cells, width):
                    self._skipped.append(line)
                    self.size += 40
                    continue
                cells = self._fit(line, cells)
            kept.append(cells)
            lines.append(line)
        if kept:
            unbroken = lines[-1] - lines[0] + 1 == len(lines)
            places = range(lines[0], lines[-1] + 1) if unbroken else np.array(lines)
            self.add_columns(map("\0".join, zip(*kept, strict=True)), places)

    def _fit(self, line: int, cells: list[str]) -> list[str]:
        """Empty cells may be added or removed at the end of a row, where no named column is touched."""
        names = self.layout.names
        if len(cells) >= len(names) and is_blank(cells[len(names) :]):
            return cells[: len(names)]
        if len(cells) == len(names) - 1 and not names[-1] and len(cells) not in self.layout.numeric:
            return [*cells, ""]
        raise InputError(
            f"The table has {len(names)} columns, but {self.unit} {line} has {len(cells)} "
            f"({quote(' | '.join(cells))}). Correct or remove that {self.unit}, or check --delimiter."
        )

    def finish(self, notes: Sequence[str]) -> Table:
        if not self._lines:
            raise InputError("The file has a header but no rows of data.")
        notes = [*notes, *self.layout.notes]
        if self._ends_in_totals():
            notes.append(f"Skipped {self.unit} {self._lines[-1][-1]}, a row of totals.")
            self._drop_last_row()
        if inside := [line for line in self._skipped if line < self._lines[-1][-1]]:
            more = f" and {len(inside) - 1:,} more" if len(inside) > 1 else ""
            notes.append(f"Skipped {self.unit} {inside[0]}{more}: empty or a comment.")
        columns: list[Column] = []
        for name in self.layout.names:
            # Letting go of each column's blocks keeps the peak near one copy of the table.
            columns.append(from_blocks(name, self._blocks.pop(0), self.notation))
        mark_bookkeeping(columns)
        return Table(columns, sum(map(len, self._lines)), notes, self._place)

    def _place(self, row: int) -> str:
        for lines in self._lines:
            if row < len(lines):
                break
            row -= len(lines)
        return f"{self.unit} {lines[row]}"

    def _ends_in_totals(self) -> bool:
        """Whether the last row starts with a word such as Total that is nowhere else in its column."""
        for blocks in self._blocks:
            if not isinstance(blocks[-1], str):
                return False
            if word := blocks[-1].rpartition("\0")[2].strip():
                cells = (c for b in blocks if isinstance(b, str) and word in b for c in b.split("\0"))
                alone = bool(_TOTAL.fullmatch(word)) and sum(cell.strip() == word for cell in cells) == 1
                return alone and sum(map(len, self._lines)) > 1
        return False

    def _drop_last_row(self) -> None:
        lines = self._lines.pop()[:-1]
        tails = [blocks.pop() for blocks in self._blocks]
        if len(lines):
            self.add_columns((b.rpartition("\0")[0] if isinstance(b, str) else b[:-1] for b in tails), lines)
