"""Delimited text: decoded, laid out from its first lines, then parsed a block at a time."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from .._errors import InputError
from .._progress import progress_bar
from .cells import Notation, detect_decimal
from .collect import Collector
from .columns import Block
from .delimiters import detect_delimiter, head_rows, split_rows
from .layout import body, find_layout
from .limits import check_fits
from .options import SPACES, ReadOptions
from .source import Source
from .table import Table

_HEAD_LINES = 400
_HEAD_CHARACTERS = 2**17
_LEAST_HEAD_LINES = 12
_BLOCK_CHARACTERS = 2**20
_LONGEST_LINE = 2**23
_MARKS = (  # UTF-32 first, since its mark starts like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1e]")


def read_text(source: Source, options: ReadOptions) -> Table:
    lines = _Lines(source, options.encoding)
    try:
        return _read(lines, source, options)
    except UnicodeError:
        raise InputError(
            f"The file is not valid {lines.encoding} text, or it is cut short. Check --encoding."
        ) from None
    finally:
        lines.close()


def _read(lines: _Lines, source: Source, options: ReadOptions) -> Table:
    for _ in zip(range(options.skip_rows), lines, strict=False):
        pass
    first, head = lines.number, lines.head()
    delimiter = options.delimiter
    if head and (declared := re.fullmatch(r'"?sep=([^\w"])"?[,;\t ]*', head[0], re.IGNORECASE)):
        delimiter, first, head = delimiter or declared[1], first + 1, head[1:]
    delimiter = delimiter or detect_delimiter(head, options.decimal, first)
    rows = head_rows(head, delimiter, first)
    sampled = (cell for row in rows[len(rows) // 2 :] + rows[: len(rows) // 2] for cell in row.cells)
    decimal = options.decimal or detect_decimal(chain.from_iterable(body(rows))) or detect_decimal(sampled)
    notation = Notation(decimal, options.missing)
    layout = find_layout(rows, options.header, notation, "line")
    collector = Collector(layout, notation, "line")

    start = next((row.line for row in rows if row.line >= layout.start), layout.start)
    block, done, spanning = head[start - first :], 0, 0
    with progress_bar(source.size, "reading", "B", options.progress) as advance:
        while block or (block := lines.block()):
            start = lines.number - len(block)
            if columns := _parse_clean(block, delimiter, collector):
                collector.add_columns(columns, range(start, lines.number))
            else:
                split = list(split_rows(chain(block, lines), delimiter, start, len(block)))
                if not spanning and len(split) < lines.number - start:
                    spanning = next(line for line, cells in split if any("\n" in cell for cell in cells))
                collector.add_rows(split)
            block, position = [], source.position()
            advance(position - done)
            done = position
            # Buffers run ahead of the parser, so this projection errs on the low side.
            check_fits(collector.size * (2 * source.size / max(1, position) - 1), "Reading the whole table")
    notes = []
    if lines.guessed:
        notes.append("The file is not UTF-8 and was read as cp1252. Pass --encoding if names look wrong.")
    if decimal == "," and not options.decimal:
        notes.append("Read commas as decimal marks.")
    if spanning:
        notes.append(f"A quoted cell in line {spanning} runs over several lines, which count as one row.")
    return collector.finish(notes)


def _parse_clean(block: list[str], delimiter: str, collector: Collector) -> list[Block] | None:
    """The columns of a block in which each line is one full row with no bad cell; otherwise None."""
    notation, numeric, width = collector.notation, collector.layout.numeric, len(collector.layout.names)
    text = "\n".join(block)
    if not numeric or not block[0].strip() or text.startswith("#") or "\n#" in text:
        return None
    if text.count('"') % 2 or (delimiter != SPACES and ' "' in text):
        return None
    columns = None if notation.decimal == "," else _load(block, delimiter, width, set(numeric))
    if columns is None:
        if (columns := _load(block, delimiter, width, set())) is None:
            return None
        for position in numeric:
            cells = columns[position].tolist()
            columns[position], strays = notation.parse(cells)
            if strays or notation.other_mark in "".join(cells):
                return None
        if np.isnan([columns[position] for position in numeric]).all(axis=0).any():
            return None  # perhaps an empty row
    return ["\0".join(cells) if cells.dtype == object else cells.copy() for cells in columns]


def _load(block: list[str], delimiter: str, width: int, floats: set[int]) -> list[np.ndarray] | None:
    """NumPy's parser rounds correctly, and refuses the short rows that others fill up silently."""
    dtype = np.dtype([(str(position), float if position in floats else object) for position in range(width)])
    mark = None if delimiter == SPACES else delimiter
    try:
        parsed = np.loadtxt(block, dtype, delimiter=mark, comments=None, quotechar='"', ndmin=1)
    except ValueError:
        return None
    return [parsed[str(position)] for position in range(width)] if len(parsed) == len(block) else None


class _Lines:
    """The decoded lines of a file, without their ends. ``number`` is that of the next line."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        self.encoding = encoding or _detect_encoding(source.start)
        lenient = encoding is None and self.encoding == "utf-8"
        self._text = io.TextIOWrapper(
            source.stream, self.encoding, "surrogateescape" if lenient else "strict"
        )
        self.number = 1
        self.guessed = False

    def __iter__(self) -> Iterator[str]:
        while lines := self._take(0):
            yield lines[0]

    def close(self) -> None:
        self._text.close()

    def block(self) -> list[str]:
        return self._take(_BLOCK_CHARACTERS)

    def head(self) -> list[str]:
        """Enough lines to see the layout in."""
        head: list[str] = []
        size = filled = 0
        for line in self:
            head.append(line)
            size += len(line) + 1
            filled += bool(line) and not line.startswith("#")
            if filled >= (_LEAST_HEAD_LINES if size > _HEAD_CHARACTERS else _HEAD_LINES):
                break
            if size > _LONGEST_LINE and (
                filled > 2 or len(head) > _HEAD_CHARACTERS or size > 4 * _LONGEST_LINE
            ):
                break
        if len(_CONTROL.findall("".join(head)[:4096])) > 0.02 * min(size, 4096) + 1:
            raise InputError(
                "The file is not text, nor one of .npy, .npz, Parquet, .xlsx, .pt and safetensors."
            )
        return head

    def _take(self, characters: int) -> list[str]:
        text = self._text.read(characters)
        rest = self._text.readline(_LONGEST_LINE)
        if len(rest) == _LONGEST_LINE:
            raise InputError(
                f"Line {self.number + text.count(chr(10))} is longer than {_LONGEST_LINE:,} characters. "
                "A table has one observation a line."
            )
        text += rest
        if not text:
            return []
        if not text.isascii():
            text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "")
            if _ESCAPED_BYTE.search(text):
                # Digits are the same in every code page, so a wrong guess can only garble names and labels.
                text, self.guessed = text.translate(_WESTERN), True
        lines = text.replace("\0", " ").replace("\x1a", " ").removesuffix("\n").split("\n")
        self.number += len(lines)
        return lines


def _detect_encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
