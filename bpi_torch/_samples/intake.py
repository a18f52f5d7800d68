"""From arguments to samples of the same rows, on one device and without gaps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._devices import send
from .._errors import DataWarning, InputError
from .cleaning import Cleaning
from .convert import as_tensor
from .gaps import without_gaps
from .kinds import CONTINUOUS, DISCRETE
from .labels import Classes, combined, with_classes
from .variable import Sample

_LEAST_SIDE, _CHANNELS = 8, 4  # of an image
_DEVICE_SHARE = 0.5  # of a device's free memory that the points may take; the search needs the rest


def of_numbers(data: Any, name: str) -> Sample:
    """The unchecked sample of ``data`` (T,), (T, d) or (*batch, T, d)."""
    return _sample(*as_tensor(data, name), name, CONTINUOUS)


def of_labels(data: Any, name: str, cleaning: Cleaning) -> Sample:
    """The same for labels."""
    return of_codes(*with_classes(data, name, gaps=cleaning.nan_policy == "category"), name)


def of_codes(codes: Tensor, classes: Classes, name: str) -> Sample:
    """The same for labels that have their codes. Until :func:`checked`, those are its points."""
    return replace(_sample(codes, classes.columns, name, DISCRETE), classes=classes)


def _sample(tensor: Tensor, columns: tuple[str, ...] | None, name: str, kind: str) -> Sample:
    shape = tuple(tensor.shape)
    if not shape:
        raise InputError(f"{name} is a single number. Pass rows of shape (T,), (T, d) or (*batch, T, d).")
    if not tensor.numel():
        raise InputError(f"{name} is empty: its shape is {shape}. Pass at least 2 rows and one column.")
    tensor = tensor[:, None] if tensor.ndim == 1 else tensor
    if tensor.shape[-2] < 2:
        hint = " Rows are observations: if these are in the columns, transpose it." * (tensor.shape[-1] > 1)
        raise InputError(f"{name} of shape {shape} has only 1 row, and at least 2 are needed.{hint}")
    *batch, rows, width = tensor.shape
    names: Sequence[str | int] = columns or range(width)
    kinds = {name: dict.fromkeys(names, kind)}
    sample = Sample(name, tensor.reshape(-1, rows, width), tuple(batch), columns, kinds, given_rows=rows)
    square = width >= _LEAST_SIDE and width / 2 <= rows <= 2 * width
    if batch and (square or (batch[1:] == [rows] and width <= _CHANNELS)):
        return sample.warning(
            DataWarning(
                f"{name} of shape {shape} is a batch of problems with {rows} rows each. If it is a stack of "
                f"images, pass {name}.reshape({shape[0]}, -1)."
            )
        )
    if rows >= width or kind == DISCRETE:
        return sample
    return sample.warning(
        DataWarning(
            f"{name} has {rows} rows of {width} columns. Rows are observations: if its shape is (d, T) by "
            "mistake, transpose it."
        )
    )


def checked(
    samples: Sequence[Sample], cleaning: Cleaning, expect: Callable[[list[Sample]], None] = lambda _: None
) -> list[Sample]:
    """The samples of the same rows, once they are :func:`aligned` and their gaps are dealt with.

    ``expect`` announces the figures of the later checks. If the rows are to stay, that precedes this one.
    """
    if len({sample.shape[1] for sample in samples}) > 1:
        found = ", ".join(dict.fromkeys(f"{each.name} has {each.shape[1]} rows" for each in samples))
        raise InputError(
            f"The lengths differ: {found}. Pass the same rows of each, as (T,) or (*batch, T, d)."
        )
    samples = aligned(samples, cleaning)
    if cleaning.nan_policy == "raise" and all(each.classes is None or each.shape[2] == 1 for each in samples):
        expect(samples)
    samples = list(map(_with_combinations, without_gaps(samples, cleaning)))
    expect(samples)
    return samples


def aligned(samples: Sequence[Sample], cleaning: Cleaning) -> list[Sample]:
    """The ``samples`` with one batch shape, all on the device where the first one goes."""
    try:
        shape = np.broadcast_shapes(*(sample.batch_shape for sample in samples))
    except ValueError as error:
        found = ", ".join(dict.fromkeys(f"{each.name} has {each.batch_shape}" for each in samples))
        raise InputError(
            f"The batch shapes do not broadcast: {found}. Pass matching leading axes."
        ) from error
    samples = [sample.broadcast(shape) for sample in samples]
    device = _device_for(samples[0].points, cleaning.device)
    return [
        each if each.points.device == device else each.map(partial(send, device=device)) for each in samples
    ]


def _with_combinations(sample: Sample) -> Sample:
    if sample.classes is None:
        return sample
    codes = combined(sample.points)
    points = codes.long()
    labels = points if codes is sample.points else sample.points.long()
    return replace(sample, points=points, original=codes, labels=labels, columns=None)


def _device_for(points: Tensor, device: torch.device | None) -> torch.device:
    """``device``, or that of the ``points`` if it cannot hold them."""
    if device is None or (device.type == "mps" and points.dtype == torch.float64):
        return points.device
    if device.type == "cuda" and points.is_cpu:
        if not torch.cuda.is_available():
            raise InputError(
                f"device='{device}' is not available: torch finds no CUDA device. Pass device='cpu'."
            )
        index = torch.cuda.current_device() if device.index is None else device.index
        free = torch.cuda.mem_get_info(index)[0]
        free += torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        if points.nbytes > _DEVICE_SHARE * free:
            return points.device
    return device
