"""The one way in for data: any array or frame to a checked, tie-free batch of points."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._errors import BPIWarning, InputError, check_choice, check_integer
from .convert import as_tensor
from .labels import encode, is_labels
from .seeds import generator

__all__ = ["Cleaning", "Sample", "is_labels", "prepare", "prepare_joint"]


@dataclass(frozen=True)
class Cleaning:
    """How faults in the data are treated."""

    seed: int = 0
    nan_policy: str = "raise"
    resolution: str | float | Sequence[float] | None = "auto"
    ties: str = "auto"
    memory: int | None = None
    device: torch.device | None = None

    def __post_init__(self) -> None:
        check_integer("seed", self.seed, 0)
        check_choice("nan_policy", self.nan_policy, ("raise", "omit"))
        check_choice("ties", self.ties, ("auto", "drop", "spread"))


@dataclass(frozen=True)
class Sample:
    """Checked points (B, T, d), and what was done to them."""

    points: Tensor
    batch_shape: tuple[int, ...]
    columns: tuple[str, ...] | None = None
    kept: Tensor | None = None
    resolution: Tensor | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[BPIWarning, ...] = ()
    classes: tuple[str, ...] | None = None


def prepare(data: Any, cleaning: Cleaning, *, name: str = "x", full_rank: bool = True) -> Sample:
    """Check ``data`` of shape (T,), (T, d) or (*batch, T, d)."""
    return prepare_joint({name: data}, cleaning)[name]


def prepare_joint(
    variables: Mapping[str, Any], cleaning: Cleaning, *, discrete: Collection[str] = ()
) -> dict[str, Sample]:
    """Check variables whose rows belong together."""
    read = {n: encode(v, n) if n in discrete else as_tensor(v, n) for n, v in variables.items()}
    tensors = {n: x[:, None] if x.ndim == 1 else x for n, (x, _) in read.items()}
    if any(x.ndim < 2 or x.shape[-2] < 2 or not x.numel() for x in tensors.values()):
        raise InputError("The data are empty. Pass at least 2 rows.")
    if len({x.shape[-2] for x in tensors.values()}) > 1:
        raise InputError("The variables differ in length. Pass the same rows of each.")
    shape = tuple(torch.broadcast_shapes(*(x.shape[:-2] for x in tensors.values())))
    tensors = {n: x.expand(*shape, -1, -1).reshape(-1, *x.shape[-2:]) for n, x in tensors.items()}
    good = torch.stack([x.isfinite().all(2).all(0) for x in tensors.values()]).all(0)
    kept = None if good.all() else good.nonzero()[:, 0]
    if kept is not None and cleaning.nan_policy == "raise":
        raise InputError(f"{int((~good).sum())} rows hold NaN or infinity. Pass nan_policy='omit'.")
    samples = {}
    for name, x in tensors.items():
        x = (x if kept is None else x[:, kept]).to(cleaning.device)
        if name in discrete:
            samples[name] = Sample(x.long(), shape, kept=kept, classes=read[name][1])
            continue
        gaps = x.detach()[:, :4096].sort(1).values.diff(dim=1).double()
        step = gaps.where(gaps > 0, torch.inf).amin(1).nan_to_num(posinf=0) * ((gaps == 0).sum(1) > 8)
        if step.any():
            noise = torch.rand(x.shape, generator=generator(cleaning.seed, name), dtype=torch.float64)
            x = x + (noise.to(x.device) - 0.5) * step[:, None]
        samples[name] = Sample(x, shape, read[name][1], kept, step if step.any() else None)
    return samples
