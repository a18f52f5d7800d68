"""Density functionals ``link(E[g(f(X), X)])``, and their per-point terms from ball volumes.

Powers of a density overflow in high dimension, so those terms are taken relative to ``exp(level)``, a
density that :meth:`Functional.level` picks and :meth:`Functional.link` takes out again.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..._density.volumes import log_density, log_typical_mass, trigamma
from ..._errors import InputError, check_number

_STEP = 0.5  # in log f: about the noise of a density estimate


@dataclass(frozen=True)
class Shannon:
    """The entropy ``-E[log f]``, as the ``functional`` of a sweep, a study or a prediction."""


@dataclass(frozen=True)
class _Order:
    alpha: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", check_number("alpha", self.alpha, 0))


@dataclass(frozen=True)
class Renyi(_Order):
    """The entropy ``log E[f^(alpha - 1)] / (1 - alpha)``, for ``alpha > 0``. At 1 it is Shannon's."""


@dataclass(frozen=True)
class Tsallis(_Order):
    """The entropy ``(E[f^(alpha - 1)] - 1) / (1 - alpha)``, for ``alpha > 0``. At 1 it is Shannon's."""


FunctionalLike = Shannon | Renyi | Tsallis | Callable[[Tensor, Tensor], Tensor]
"""How a user names a functional. :func:`as_functional` gives the formulas behind it."""


class Functional(ABC):
    """What to estimate. ``x`` is ``(..., d)``; the other tensors broadcast to ``(...)``."""

    in_nats: ClassVar[bool] = True
    needs_x: ClassVar[bool] = False

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def power(self) -> float:
        """The power of the volume in which the terms are linear; 0 stands for its logarithm."""
        return 0.0

    @property
    def least_k(self) -> int:
        """The least k at which corrected terms have a mean."""
        return max(1, math.floor(-self.power) + 1)

    @abstractmethod
    def g(self, log_f: Tensor, x: Tensor | None, level: Tensor) -> Tensor:
        """The integrand at a log density."""

    @abstractmethod
    def slopes(self, log_f: Tensor, x: Tensor | None, level: Tensor) -> tuple[Tensor, Tensor]:
        """The first two derivatives of :meth:`g` in ``log f``. The first is ``f g'``."""

    def log_f(self, log_volume: Tensor, k: int, m: int, corrected: bool = True) -> Tensor:
        """The log density from the ball that reaches the k-th of ``m`` points."""
        if corrected:
            return log_typical_mass(k, m, self.power) - log_volume
        return log_density(log_volume, k, m)

    def terms(self, log_f: Tensor, x: Tensor | None, level: Tensor, k: float | None, m: int) -> Tensor:
        """:meth:`g` without the bias from the noise of ``log_f``. ``k=None`` asks for no correction."""
        return self.g(log_f, x, level)

    def level(self, log_f: Tensor) -> Tensor:
        """``(..., 1)`` log densities, for ``log_f`` ``(..., N)``, relative to which no term overflows."""
        return log_f.new_zeros(*log_f.shape[:-1], 1)

    def link(self, mean: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """The value for a mean of terms, and its derivative in that mean."""
        return mean, torch.ones_like(mean)

    def check_k(self, k: int, corrected: bool = True) -> None:
        least = max(self.least_k, 1 if corrected else 2)
        if k < least:
            why = "" if corrected else " without the bias correction"
            raise InputError(f"k={k} is too small for the {self.name}{why}. Pass k of at least {least}.")


@dataclass(frozen=True)
class ShannonEntropy(Functional):
    name = "Shannon entropy"

    def g(self, log_f: Tensor, x: Tensor | None, level: Tensor) -> Tensor:
        return -log_f

    def slopes(self, log_f: Tensor, x: Tensor | None, level: Tensor) -> tuple[Tensor, Tensor]:
        return log_f.new_full((1, 1), -1.0), log_f.new_zeros(1, 1)


@dataclass(frozen=True)
class _Power(Functional):
    """A function of ``E[f^(alpha - 1)]``."""

    alpha: float

    family: ClassVar[str]

    @property
    def name(self) -> str:
        return f"{self.family} entropy of order {self.alpha:g}"

    @property
    def power(self) -> float:
        return 1 - self.alpha

    def g(self, log_f: Tensor, x: Tensor | None, level: Tensor) -> Tensor:
        return torch.exp(self.power * (level - log_f))

    def slopes(self, log_f: Tensor, x: Tensor | None, level: Tensor) -> tuple[Tensor, Tensor]:
        first = -self.power * self.g(log_f, x, level)
        return first, -self.power * first

    def level(self, log_f: Tensor) -> Tensor:
        return (torch.amin if self.power > 0 else torch.amax)(log_f.detach(), -1, keepdim=True)


@dataclass(frozen=True)
class RenyiEntropy(_Power):
    family = "Renyi"

    def link(self, mean: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        return mean.log() / self.power - level, 1 / (self.power * mean)


@dataclass(frozen=True)
class TsallisEntropy(_Power):
    family = "Tsallis"
    in_nats: ClassVar[bool] = False

    def link(self, mean: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        log_scale = -self.power * level
        return torch.expm1(mean.log() + log_scale) / self.power, (log_scale.exp() / self.power).expand_as(
            mean
        )


@dataclass(frozen=True)
class Expectation(Functional):
    """``E[function(f(X), X)]``."""

    function: Callable[[Tensor, Tensor], Tensor]

    in_nats: ClassVar[bool] = False
    needs_x: ClassVar[bool] = True
    least_k = 2

    @property
    def name(self) -> str:
        return f"functional {getattr(self.function, '__name__', type(self.function).__name__)}"

    def g(self, log_f: Tensor, x: Tensor | None, level: Tensor) -> Tensor:
        assert x is not None
        f = log_f.exp().flatten()
        try:
            values = self.function(f, x.double().reshape(len(f), -1))
        except (RuntimeError, TypeError) as error:
            if "numpy" not in str(error):
                raise
            raise InputError(
                "g handed its tensors to NumPy, which cannot give their derivatives. Write g in torch, as in "
                "lambda f, x: torch.log(f)."
            ) from error
        if not isinstance(values, Tensor) or values.shape not in (f.shape, (len(f), 1), ()):
            got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise InputError(
                f"g returned {got} for f of shape ({len(f)},) and x of shape ({len(f)}, {x.shape[-1]}). "
                "Return a tensor with one number for each point."
            )
        return values.double().flatten().expand(len(f)).reshape(log_f.shape)

    def slopes(self, log_f: Tensor, x: Tensor | None, level: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            at = log_f.detach().clone().requires_grad_()
            first = derivative(self.g(at, None if x is None else x.detach().clone(), level), at)
            if bool(first.any()):
                return first.detach(), derivative(first, at).detach()
        # Autograd calls a step in f flat, as in the probability of a level set. Differences see it.
        low, mid, high = (self.g(log_f + step, x, level).detach() for step in (-_STEP, 0.0, _STEP))
        return (high - low) / (2 * _STEP), (high - 2 * mid + low) / _STEP**2

    def terms(self, log_f: Tensor, x: Tensor | None, level: Tensor, k: float | None, m: int) -> Tensor:
        if k is None:
            return self.g(log_f, x, level)
        parts = (weight * self.g(log_f + shift, x, level) for shift, weight in _stencil(k, m))
        return sum(parts, log_f.new_zeros(()))


def derivative(values: Tensor, at: Tensor) -> Tensor:
    found = None
    if values.requires_grad:
        found = torch.autograd.grad(values.sum(), at, create_graph=True, allow_unused=True)[0]
    return torch.zeros_like(at) if found is None else found


@functools.lru_cache(maxsize=1024)
def _stencil(k: float, m: int) -> list[tuple[float, float]]:
    """Shifts of ``log f`` and weights whose sum over any smooth g undoes the noise of the Beta law.

    The sum is exactly unbiased for g = 1, log f, f^(-1/2), f^(1/2) and f.
    """
    shifts = math.sqrt(trigamma(k)) * np.arange(-2.0, 3.0)
    powers = (-0.5, 0.5, 1.0)
    inflation = [s * (log_typical_mass(k, m) - log_typical_mass(k, m, -s)) for s in powers]
    system = np.array([np.ones(5), shifts, *(np.expm1(s * shifts) for s in powers)])
    weights = np.linalg.solve(system, [1.0, 0.0, *np.expm1(np.negative(inflation))])
    return list(zip(shifts.tolist(), weights.tolist(), strict=True))


def as_functional(value: Any) -> Functional:
    """The functional that an argument of the type :data:`FunctionalLike` stands for."""
    if _is_shannon(value):
        return ShannonEntropy()
    if isinstance(value, _Order):
        return (RenyiEntropy if isinstance(value, Renyi) else TsallisEntropy)(value.alpha)
    if not callable(value) or isinstance(value, type):
        raise InputError(
            f"{value!r} is not a functional. Pass bpi.Shannon(), bpi.Renyi(alpha), bpi.Tsallis(alpha) or a "
            "function g(f, x) of tensors."
        )
    return Expectation(value)


def or_shannon(value: FunctionalLike | None) -> FunctionalLike:
    """``Shannon()`` for None, the default of every ``functional`` argument, and for its other spellings."""
    return Shannon() if value is None or _is_shannon(value) else value


def _is_shannon(value: Any) -> bool:
    return isinstance(value, Shannon) or (isinstance(value, _Order) and abs(1 - value.alpha) < 1e-8)
