"""What a method receives and returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._density.frames import Boxed, Frame, Plain
from ..._options import Run
from .functionals import Functional

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclass(frozen=True)
class Outcome:
    """A method's result for a flat batch of ``B`` problems, in nats where it has a unit.

    Attributes:
        method: The method with its automatic parameters filled in.
        value: ``(B,)`` float64.
        variance: ``(B,)``, the squared standard error.
        bias_error: ``(B,)``, the probable size of a bias that would put the truth above the value. None if
            the method makes no allowance for bias.
        terms: ``(B, N)`` with ``value`` as their mean.
        rows: ``(N,)`` rows of the points that the terms belong to; None for all in order.
        boundary: ``(B, N)`` bool.
        diagnostics: Tensors with the leading axis ``B``, or plain values.
        in_nats: The names of the diagnostics that are in the value's unit.
        bounds: ``(B, 2)``: what the truth is known to lie between, up to sampling error.
        at_least: ``(B,)`` bool: where the data show only a lower bound.
        low_bias_error: ``(B,)``, the same as ``bias_error`` for a truth below the value. None if they are
            equal.
    """

    method: Any
    value: Tensor
    variance: Tensor
    bias_error: Tensor | None = None
    terms: Tensor | None = None
    rows: Tensor | None = None
    boundary: Tensor | None = None
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    in_nats: tuple[str, ...] = ()
    bounds: Tensor | None = None
    at_least: Tensor | None = None
    low_bias_error: Tensor | None = None

    @property
    def bias_or_zero(self) -> Tensor:
        """``(B,)``: ``bias_error``, with 0 for a method that makes no allowance for bias."""
        return torch.zeros_like(self.value) if self.bias_error is None else self.bias_error

    @property
    def low_bias(self) -> Tensor:
        """``(B,)``: the bias error of the lower side, whether or not it is that of the upper."""
        return self.bias_or_zero if self.low_bias_error is None else self.low_bias_error

    def map_bias(self, change: Callable[[Tensor], Tensor]) -> Outcome:
        """With the same ``change`` to the bias error of each side."""
        low = None if self.low_bias_error is None else change(self.low_bias_error)
        return replace(self, bias_error=change(self.bias_or_zero), low_bias_error=low)


def is_symmetric(outcomes: Sequence[Outcome]) -> bool:
    """Whether none of the ``outcomes`` has a lower side of its own."""
    return all(each.low_bias_error is None for each in outcomes)


def summed_bias(signed: Sequence[tuple[int, Outcome]]) -> tuple[Tensor | None, Tensor | None]:
    """``bias_error`` and ``low_bias_error`` of a sum of multiples. A negative one exchanges the sides."""

    def upper(direction: int) -> Tensor:
        sides = [n * (each.bias_or_zero if n * direction > 0 else each.low_bias) for n, each in signed]
        return torch.stack(sides).norm(dim=0)

    if not is_symmetric([each for _, each in signed]):
        return upper(1), upper(-1)
    return (None if all(each.bias_error is None for _, each in signed) else upper(1)), None


@dataclass(frozen=True)
class Job:
    """Functionals to estimate from checked ``points`` ``(B, T, d)``.

    ``box`` is the known support, if any. Without ``keep_terms``, outcomes need no per-point arrays.
    """

    points: Tensor
    functionals: Sequence[Functional]
    run: Run
    box: Boxed | None = None
    keep_terms: bool = True

    @property
    def frame(self) -> Frame:
        """The frame of methods that do not change variables themselves."""
        return self.box or Plain(self.points)


class Method(ABC):
    """A frozen recipe for estimating density functionals."""

    @classmethod
    @abstractmethod
    def _evaluate(cls, methods: Sequence[Self], job: Job) -> Iterator[tuple[int, list[Outcome]]]:
        """For each of ``methods``, in any order, yield its place and one outcome for each functional.

        The methods come together so that they can share searches.
        """
