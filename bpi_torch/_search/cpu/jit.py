"""How kernels are compiled, and loaded from :mod:`.cache`.

numba's own cache cannot be read from a read-only folder, mixes up files that two processes write at once,
and takes a second to open. So kernels are stored by two private methods of numba. If a release changes them,
:func:`exportable` hands the job back to numba's own cache, and any other failure costs a compilation.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.extending import register_jitable

from ..._progress import watched
from . import cache, pipeline
from .simd import FEATURES

# Kernels allocate nothing, so they need no reference counts, and a division by zero gives infinity.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_PROCESSOR = (
    platform.machine(),
    getattr(numba.config, "CPU_NAME", None) or binding.get_host_cpu_name(),
    FEATURES,
)
_TOOLS = sys.platform, sys.version, numba.__version__, llvmlite.__version__
_TARGET = hashlib.sha256(repr((_PROCESSOR, _TOOLS)).encode()).hexdigest()[:12]


@functools.cache
def _announce() -> None:
    if watched():
        print("bpi-torch is compiling its kernels, once. `bpi compile` does this ahead.", file=sys.stderr)


@functools.cache
def _lock(process: int) -> threading.Lock:
    """Keyed by the process, because a forked child may inherit a lock that is held."""
    return threading.Lock()


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """A compiler makes many objects, and each full collection reads all of torch's too."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _result_class() -> Any:
    from numba.core.compiler import CompileResult

    return CompileResult


def exportable() -> bool:
    """Whether this numba lets :mod:`cache` keep the kernels."""
    with contextlib.suppress(ImportError, AttributeError):
        return callable(_result_class()._reduce) and callable(_result_class()._rebuild)
    return False


class Kernel:
    """A function that is compiled for each dtype of its first array. That must decide all other types."""

    def __init__(self, function: Callable[..., Any], compiler: type = pipeline.KERNEL) -> None:
        self.function = function
        self.options = {"nogil": True, "pipeline_class": compiler, **_OPTIONS}
        self.name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self.compiled: dict[Any, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        first = arguments[0]
        dtype = (first[0] if isinstance(first, tuple) else first).dtype
        if dtype not in self.compiled:
            name = f"{self.name}-{dtype}-{_TARGET}"
            with _lock(os.getpid()):
                if dtype not in self.compiled:
                    dispatcher = self._load(name) or self._compile(name, arguments)
                    dispatcher.disable_compile()
                    self.compiled[dtype] = dispatcher
                    cache.in_memory.add(name)
        return self.compiled[dtype](*arguments)

    def _load(self, name: str) -> Any:
        with contextlib.suppress(Exception):
            if data := cache.read(name):
                dispatcher = numba.njit(**self.options)(self.function)
                dispatcher.add_overload(_result_class()._rebuild(dispatcher.targetctx, *pickle.loads(data)))
                return dispatcher
        return None

    def _compile(self, name: str, arguments: tuple[Any, ...]) -> Any:
        if not cache.may_compile.get():
            raise cache.NotCompiledError(name)
        _announce()
        signature = tuple(map(numba.typeof, arguments))
        if not exportable():
            # numba names its files after the function: one name for each dtype, processor and edition.
            renamed = FunctionType(self.function.__code__, self.function.__globals__)
            renamed.__qualname__ = f"{name}-{cache.edition()}".replace("-", "_")
            with contextlib.suppress(Exception):  # no folder is writable, or a file is damaged
                return numba.njit([signature], cache=True, **self.options)(renamed)
        with _without_collection():
            dispatcher = numba.njit([signature], **self.options)(self.function)
        with contextlib.suppress(Exception):
            from numba.core.serialize import dumps

            cache.write(name, dumps(dispatcher.overloads[signature]._reduce()))
        return dispatcher


def kernel(function: Callable[..., Any]) -> Kernel:
    """Compile on first use a serial function that Python calls and that releases the GIL."""
    return Kernel(function)


def emitted(function: Callable[..., Any]) -> Kernel:
    """A :func:`kernel` whose inner loops are all in primitives. It compiles sooner, with fewer passes."""
    return Kernel(function, pipeline.EMITTED)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return register_jitable(pipeline_class=pipeline.HELPER, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A :func:`helper` for inner loops, where passing its arrays would cost more than its work."""
    return register_jitable(forceinline=True, pipeline_class=pipeline.HELPER, **_OPTIONS)(function)
