"""Traffic between the host and a device, and the limits of a device's batched linear algebra.

The host waits for a device whenever it reads from it, and whenever it makes a tensor of Python numbers there.
So rows stay where they are, several figures come back in one transfer, and uploads do not block.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Record = TypeVar("Record")
Values = TypeVar("Values", np.ndarray, Tensor)
"""For a formula that serves a few numbers on the host and all the rows on their device."""

HOST = torch.device("cpu")
MOST_MATRICES = 2**14  # cuSOLVER's batched eigensolver is reported to fail from about twice as many
_FEW_PROBLEMS = 64


def send(values: Tensor | np.ndarray, device: torch.device) -> Tensor:
    """``values`` on ``device``. An upload is queued behind the device's work, and the host goes on."""
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.asarray(values))
    return tensor.to(device, non_blocking=tensor.is_cpu and device.type not in ("cpu", "mps"))


def constant(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """``like.new_tensor(values)`` without its wait."""
    return send(torch.tensor(values, dtype=dtype or like.dtype, device=HOST), like.device)


def gathered(tensors: Sequence[Tensor], device: torch.device = HOST) -> list[Tensor]:
    """Small ``tensors`` on ``device``, in one transfer. They lose their gradients if they move.

    They travel as float64, so integers must lie below 2**53.
    """
    away = [at for at, each in enumerate(tensors) if each.device != device]
    found = list(tensors)
    if len(away) == 1:
        found[away[0]] = send(tensors[away[0]].detach(), device)
    elif away:
        packed = send(torch.cat([tensors[at].detach().double().flatten() for at in away]), device)
        for at, part in zip(away, packed.split([tensors[at].numel() for at in away]), strict=True):
            found[at] = part.view(tensors[at].shape).to(tensors[at].dtype)
    return found


def moved(record: Record, device: torch.device) -> Record:
    """A named tuple or a dataclass with its tensors :func:`gathered` on ``device``."""
    return moved_together([record], device)[0]


def moved_together(records: Sequence[Record], device: torch.device, *, but: str = "") -> list[Record]:
    """Several records :func:`moved` in one transfer, ``but`` for one field."""
    away = [
        {
            name: each
            for name, each in getattr(record, "_asdict", partial(vars, record))().items()
            if isinstance(each, Tensor) and each.device != device and name != but
        }
        for record in records
    ]
    arrived = iter(gathered([each for fields in away for each in fields.values()], device))

    def changed(record: Any, names: dict[str, Tensor]) -> Any:
        changes = {name: next(arrived) for name in names}
        return record._replace(**changes) if hasattr(record, "_replace") else replace(record, **changes)

    return [changed(record, names) if names else record for record, names in zip(records, away, strict=True)]


def library(values: Any) -> Any:
    """torch for a tensor, and otherwise NumPy, which is quicker on a few numbers."""
    return torch if isinstance(values, Tensor) else np


def algebra_device(like: Tensor) -> torch.device:
    """Where to work on the few numbers that sum up each problem of a batch ``like`` ``(B, ...)``.

    For a few problems, one transfer to the host replaces hundreds of launches that would each do nothing.
    """
    return HOST if len(like) <= _FEW_PROBLEMS else like.device


def in_batches(operator: Callable[..., Any], *matrices: Tensor, **options: Any) -> Any:
    """An ``operator`` of ``torch.linalg``, with at most :data:`MOST_MATRICES` matrices a call on a device.

    The first of ``matrices`` has the whole batch. The others have it too, or are single matrices.
    """
    first = matrices[0]
    count = first.shape[:-2].numel()
    if first.is_cpu or count <= MOST_MATRICES:
        return operator(*matrices, **options)
    step = max(1, MOST_MATRICES // (count // len(first)))
    parts = [
        operator(*(each[start : start + step] if each.ndim > 2 else each for each in matrices), **options)
        for start in range(0, len(first), step)
    ]
    return (
        torch.cat(parts) if isinstance(parts[0], Tensor) else tuple(map(torch.cat, zip(*parts, strict=True)))
    )
