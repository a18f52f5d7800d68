"""How kernels are compiled and cached."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

from ..._progress import watched

# Kernels allocate nothing, so they need no reference counts, and a division by zero gives infinity.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_FILES = sorted(Path(__file__).parent.glob("*.py"))
_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, _FILES))).hexdigest()


@functools.cache
def _announce() -> None:
    if watched():
        print(
            "bpi-torch is compiling its search kernels, which takes up to half a minute, once.",
            file=sys.stderr,
        )


class _Cache(FunctionCache):
    """numba's disk cache, but sensitive to every file of this folder, and never the cause of a failure."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), _SOURCES

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):  # an unreadable or damaged file only costs a compilation
            # numba's own method first loads all its compiler's registries, SciPy's included, which takes a
            # second. Finished kernels need none of them.
            found = self._load_overload(sig, target_context)
            # Two processes that save different signatures at once can claim the same file.
            if found is not None and tuple(found.signature.args) == tuple(sig):
                return found
        _announce()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            try:
                super().save_overload(sig, data)
            except Exception:  # a damaged index: start a new one
                self.flush()
                super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use a serial function that Python calls and that releases the GIL."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no folder is writable: compile once in each process
        compiled._cache = _Cache(function)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return register_jitable(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A :func:`helper` for inner loops, where passing its arrays would cost more than its work."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)
