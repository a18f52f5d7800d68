"""Entropy, mutual information and intrinsic dimension from samples, with confidence intervals."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._errors import BPIWarning, DataWarning, DependenceWarning, InputError, ReliabilityWarning

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ._search.api import choose_backend, knn, range_count

# Names load on first use, so that `bpi --help` answers without importing torch.
_HOMES = {
    "choose_backend": "_search.api",
    "knn": "_search.api",
    "range_count": "_search.api",
}
_MODULES = ("cluster", "densities", "nn", "plot", "theory")

__all__ = [
    "BPIWarning",
    "DataWarning",
    "DependenceWarning",
    "InputError",
    "ReliabilityWarning",
    "choose_backend",
    "knn",
    "range_count",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES])
