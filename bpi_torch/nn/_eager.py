"""From chosen neighbours to a loss on the CPU, as a single node of autograd.

On a small batch, each of torch's operators costs more than its arithmetic, forward and again backward.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._search.searcher import squared_norms

# torch has no public way to ask. A release that lacks either gets the ordinary operators.
_transformed = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)
_intercepted = getattr(torch._C, "_len_torch_dispatch_stack", lambda: True)


def is_plain(points: Tensor) -> bool:
    """Whether these are values on the CPU, of which nothing but autograd follows the steps."""
    return (
        not torch.compiler.is_compiling()
        and type(points) in (Tensor, torch.nn.Parameter)
        and points.is_cpu
        and not (_transformed() or _intercepted() or torch.jit.is_tracing())
        and forward_ad.unpack_dual(points).tangent is None
    )


class Readout(NamedTuple):
    """What is wanted of squared distances s: ``slope * log(s + floor) + shift``, or the rows' ``mean``."""

    floor: float
    slope: float = 1.0
    shift: float = 0.0
    mean: bool = False


class LogSquares(torch.autograd.Function):
    """The readout ``(..., *batch, n)`` of ``points``, whose neighbours are the rows ``chosen`` ``(..., N)``.

    These are rows of ``others``, or else of the points. ``sound`` multiplies the floor, by 1 or NaN.
    """

    @staticmethod
    def forward(
        ctx: Any, points: Tensor, others: Tensor | None, chosen: Tensor, sound: Any, readout: Readout
    ) -> Tensor:
        ours, (floor, slope, shift, mean) = points.numpy(), readout
        theirs = ours if others is None else others.numpy()
        n, d = ours.shape[-2:]
        weight = 2 * slope / (n if mean else 1)
        with np.errstate(all="ignore"):
            gaps = theirs.reshape(-1, d).take(chosen.numpy(), 0).reshape(*chosen.shape[:-1], *ours.shape)
            gaps -= ours
            squares = squared_norms(gaps)
            squares += floor * (sound.numpy() if isinstance(sound, Tensor) else sound)
            logs = np.log(squares).sum(-1) / n if mean else np.log(squares)
            ctx.kept = chosen, torch.from_numpy(gaps), torch.from_numpy((weight / squares)[..., None])
            values = np.asarray(slope * logs + shift, ours.dtype)
        ctx.save_for_backward(points, others)
        ctx.form = None if others is None else theirs.shape, readout, weight
        return torch.from_numpy(values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None, None, None]:
        (chosen, gaps, weights), (their_shape, readout, weight) = ctx.kept, ctx.form
        if torch.is_grad_enabled():  # this gradient will be differentiated in its turn
            points, others = ctx.saved_tensors
            gaps = gaps_to(points, points if others is None else others, chosen)
            weights = weight / (gaps.square().sum(-1, keepdim=True) + readout.floor)
        if gradient.ndim:
            gradient = gradient[..., None, None] if readout.mean else gradient.unsqueeze(-1)
        pull = gaps * (gradient * weights)
        ours = (pull if chosen.ndim == 1 else pull.sum(0)).neg().contiguous()
        theirs = None if their_shape is None or not ctx.needs_input_grad[1] else pull.new_zeros(their_shape)
        if (pulled := ours if their_shape is None else theirs) is not None:
            _rows(pulled).index_add_(0, chosen if chosen.ndim == 1 else chosen.flatten(), _rows(pull))
        return ours, theirs, None, None, None


def gaps_to(points: Tensor, others: Tensor, chosen: Tensor) -> Tensor:
    """``(..., *batch, n, d)`` from the points to the rows ``chosen`` ``(..., N)`` of the others."""
    return _rows(others).index_select(0, chosen.flatten()).view(*chosen.shape[:-1], *points.shape) - points


def _rows(points: Tensor) -> Tensor:
    return points if points.ndim == 2 else points.reshape(-1, points.shape[-1])
