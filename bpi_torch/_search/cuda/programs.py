"""The programs that can be compiled from the source in the ``cuda`` folders."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import torch

from ..protocol import NORMS, Norm

_PACKAGE = Path(__file__).parents[2]
WARP = 32
LEAF = 16
"""Points in a leaf. ``python -m benchmarks.cuda_work --tune`` compares the sizes."""
MOST_SHARING = 16
"""Up to so many lanes get help with a leaf or a node. For more, handing the work out costs what it saves."""
MOST_SCANNED = 512
"""Up to so many points, a search measures them all and builds no tree."""
MOST_HELD_COLUMNS = {torch.float32: 8, torch.float64: 4}
"""Up to here a query is held in registers, by a program for its number of columns. More would spill."""
MOST_SHARED_BYTES = 48 * 2**10
"""What a block may have on every GPU without asking."""
PAIRS_QUERIES = {torch.float32: 32, torch.float64: 16}
"""The queries that a warp of ``pairs.cu`` takes, so that their sums fit its registers."""

_REALS = {torch.float32: "float", torch.float64: "double"}


class Program(NamedTuple):
    """A source file, and the macros that specialise it."""

    file: str
    macros: tuple[str, ...]

    def __str__(self) -> str:
        return " ".join([self.file, *self.macros])


def build_program(dtype: torch.dtype) -> Program:
    return Program("build.cu", (f"REAL={_REALS[dtype]}", f"LEAF={LEAF}"))


def search_program(dtype: torch.dtype, d: int, norm: Norm, periodic: bool) -> Program:
    columns = d if d <= MOST_HELD_COLUMNS[dtype] and not periodic else 0
    return Program("search.cu", (*_query_macros(dtype, d, norm, periodic, columns), f"{MOST_SHARING=}"))


def scan_program(dtype: torch.dtype, d: int, norm: Norm, periodic: bool) -> Program:
    return Program("scan.cu", _query_macros(dtype, d, norm, periodic, 0))


def _query_macros(dtype: torch.dtype, d: int, norm: Norm, periodic: bool, columns: int) -> tuple[str, ...]:
    euclidean = norm == "euclidean" and d > 1  # on a line all norms agree
    return (
        *build_program(dtype).macros,
        f"COLUMNS={columns}",
        f"EUCLIDEAN={euclidean:d}",
        f"PERIODIC={periodic:d}",
    )


def pairs_program(dtype: torch.dtype) -> Program:
    return Program("pairs.cu", (*build_program(dtype).macros, f"QUERIES={PAIRS_QUERIES[dtype]}"))


def all_programs() -> list[Program]:
    """Every program that any search can need."""
    searches = (
        program(dtype, d, norm, periodic)  # type: ignore[arg-type]
        for program in (scan_program, search_program)
        for dtype in _REALS
        for norm in NORMS
        for periodic in (False, True)
        for d in range(1, MOST_HELD_COLUMNS[dtype] + 2)
    )
    return [*map(build_program, _REALS), *map(pairs_program, _REALS), *dict.fromkeys(searches)]


def sources() -> dict[str, bytes]:
    """The text of every source file, by name."""
    return {path.name: path.read_bytes() for path in sorted(_PACKAGE.glob("*/cuda/*.cu*"))}
