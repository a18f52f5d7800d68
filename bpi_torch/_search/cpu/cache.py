"""Where compiled kernels are kept, and whether a search may wait for one. This module needs no numba."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import logging
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

from .. import sealed

Result = TypeVar("Result")

_HERE = Path(__file__).parent
_REMEDY = "Set NUMBA_CACHE_DIR to a writable folder that lasts, and run `bpi compile` to fill it."

may_compile = ContextVar("may_compile", default=True)
in_memory: set[str] = set()
"""The names of the kernels that this process has loaded or compiled."""


class NotCompiledError(Exception):
    """A kernel is not in the cache, and ``may_compile`` is false."""


def if_compiled(search: Callable[[], Result]) -> Result | None:
    """The result of a search, or None if it would have to compile a kernel."""
    before = may_compile.set(False)
    try:
        return search()
    except NotCompiledError:
        return None
    finally:
        may_compile.reset(before)


@functools.cache
def edition() -> str:
    """Kernels call into each other's files, so a change to any file of a ``cpu`` folder outdates them all."""
    sources = b"".join(map(Path.read_bytes, sorted(_HERE.parents[1].glob("*/cpu/*.py"))))
    return f"kernels-{hashlib.sha256(sources).hexdigest()[:16]}"


def _lasting() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "bpi-torch")]
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "bpi-torch")
    return [_HERE / "__pycache__", *[user] * user.is_absolute()]


def _temporary(create: bool) -> Path | None:
    """This user's temporary folder. Its files are code, so None if anyone else could have put them there."""
    user = os.getuid() if hasattr(os, "getuid") else None  # Windows gives each user a temporary folder
    with contextlib.suppress(OSError):
        folder = Path(tempfile.gettempdir(), "bpi-torch" if user is None else f"bpi-torch-{user}")
        if create:
            folder.mkdir(0o700, exist_ok=True)
        own, parent = folder.lstat(), folder.parent.stat()
        private = stat.S_ISDIR(own.st_mode) and own.st_uid == user and not own.st_mode & 0o077
        replaceable = parent.st_mode & stat.S_IWOTH and not parent.st_mode & stat.S_ISVTX
        if user is None or (private and not replaceable):
            return folder
    return None


def _folders(create: bool = False) -> Iterator[Path]:
    yield from (root / edition() for root in _lasting())
    if root := _temporary(create):
        yield root / edition()


def filled() -> list[Path]:
    """The folders that hold kernels of these sources."""
    return list(filter(os.path.isdir, _folders()))


def read(name: str) -> bytes | None:
    """The first undamaged copy of a file."""
    return next(filter(None, (sealed.read(folder / name) for folder in _folders())), None)


def write(name: str, data: bytes) -> None:
    """Keep a file in the first folder that takes it."""
    for folder in _folders(create=True):
        if not sealed.write(folder / name, data):
            continue
        if folder.parent not in _lasting():
            _advise(f"keeps its compiled kernels in {folder.parent}, which the system may clear")
        return
    _advise("will compile its kernels again in every process")


@functools.cache
def _advise(consequence: str) -> None:
    logging.getLogger("bpi_torch").warning(
        "bpi-torch cannot write to its cache and %s. %s", consequence, _REMEDY
    )
