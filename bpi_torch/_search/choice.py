"""Which back end serves a search. The choice changes the time taken, never the answer."""

from __future__ import annotations

import importlib

from torch import Tensor

from .protocol import Index, Norm

BACKENDS: tuple[str, ...] = ("sorted", "tree", "fused", "tiled", "faiss", "dense")

_FAISS_MAX_K = 2048


def index_class(name: str) -> type[Index]:
    """The back end called ``name``. Its module, and the libraries behind it, load on first use."""
    return getattr(importlib.import_module(f".{name}", __package__), f"{name.capitalize()}Index")


def refusal(name: str, reference: Tensor, k: int, norm: Norm) -> str | None:
    """Why a back end cannot search ``reference`` ``(B, M, d)``, with the remedy. None if it can."""
    d = reference.shape[-1]
    if name == "sorted" and d != 1:
        return f"it needs one column, and the data have {d}. Use 'tree' on the CPU or 'tiled' on a GPU."
    if name in ("tree", "fused") and reference.device.type != "cpu":
        return f"it runs on the CPU, and the data are on {reference.device}. Use 'tiled' or 'dense'."
    if name == "faiss":
        if norm != "euclidean":
            return f"it serves the Euclidean norm only, not norm={norm!r}. Use 'dense'."
        if k > _FAISS_MAX_K:
            return f"it finds at most {_FAISS_MAX_K} neighbours, not k={k}. Use 'dense'."
    return None


def choose(reference: Tensor, queries: int, k: int, norm: Norm) -> str:
    """The back end expected to be fastest for ``queries`` queries in each problem of ``reference``."""
    if reference.shape[-1] == 1:
        return "sorted"
    return "tree" if reference.device.type == "cpu" else "dense"
