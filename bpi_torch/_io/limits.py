"""Refusing, before the work is done, what cannot fit."""

from __future__ import annotations

from pathlib import Path

from .._errors import InputError

MOST_COLUMNS = 2**17
_ALWAYS_FITS = 2**24
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Bytes that can be taken without swapping, and at most the limit of the container."""
    import psutil

    free = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        try:
            free = min(free, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return free


def check_fits(size: float, what: str) -> None:
    """Refuse ``what`` if it needs more than the available memory, ``size`` being in bytes."""
    if size > _ALWAYS_FITS and size > (free := available_memory()):
        raise InputError(
            f"{what} needs at least {size / 2**30:.3g} GiB of memory, and {free / 2**30:.3g} GiB is free. "
            "Keep fewer rows or columns, or save the numbers as a plain .npy file, which is read from disk."
        )


def check_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"The table has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "Each row should be one observation: transpose the table if it is the other way round."
        )
