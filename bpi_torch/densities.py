"""Densities with known entropies, to test an estimator or to plan an experiment.

Each has ``sample``, ``log_prob``, ``entropy`` and ``renyi_entropy``. Samples are float64 tensors on the CPU;
``log_prob`` works on any device and can be differentiated twice. Entropies are in nats.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
from torch import Tensor

from ._errors import InputError, check_integer, check_number
from ._samples.seeds import numpy_generator

__all__ = ["BetaUniformMixture", "Density", "Exponential", "Normal", "StudentT", "UniformBall", "UniformCube"]

_TABLE_STEP = 5e-4


@dataclass(frozen=True)
class Density(ABC):
    """A density on ``dim`` real coordinates whose entropies are known."""

    dim: int

    def __post_init__(self) -> None:
        check_integer("dim", self.dim)

    def sample(self, shape: int | Sequence[int], *, seed: int = 0) -> Tensor:
        """Independent draws ``(*shape, dim)``. The same seed gives the same draws."""
        sizes = [check_integer("shape", size) for size in (shape if isinstance(shape, Sequence) else [shape])]
        rng = numpy_generator(check_integer("seed", seed, 0), "density", type(self).__name__)
        return torch.from_numpy(self._draw(rng, math.prod(sizes))).reshape(*sizes, self.dim)

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density ``(...)`` at ``x`` of shape ``(..., dim)``; minus infinity off the support."""
        x = torch.as_tensor(x)
        if x.shape[-1:] != (self.dim,):
            raise InputError(f"x has shape {tuple(x.shape)}. Pass points of shape (..., {self.dim}).")
        return self._log_prob(x if x.is_floating_point() else x.double())

    @abstractmethod
    def entropy(self) -> float:
        """The Shannon entropy, ``-E[log f]``."""

    def renyi_entropy(self, alpha: float) -> float:
        """The Renyi entropy, ``log E[f^(alpha - 1)] / (1 - alpha)``, for ``alpha > 0``."""
        alpha = check_number("alpha", alpha, 0)
        return self.entropy() if alpha == 1 else self._log_integral(alpha) / (1 - alpha)

    @abstractmethod
    def _draw(self, rng: np.random.Generator, rows: int) -> np.ndarray: ...

    @abstractmethod
    def _log_prob(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _log_integral(self, alpha: float) -> float:
        """The log of the integral of ``f^alpha``."""


@dataclass(frozen=True)
class BetaUniformMixture(Density):
    """``(1 - uniform) * prod Beta(x_i; a, b) + uniform`` on the unit cube.

    The defaults give the test density of Sricharan, Raich and Hero. True values come from quadrature and
    are good to six decimals.
    """

    dim: int = 3
    _: KW_ONLY
    a: float = 4.0
    b: float = 4.0
    uniform: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("a", self.a, 1)
        check_number("b", self.b, 1)
        check_number("uniform", self.uniform, 0, 1)

    def entropy(self) -> float:
        return self._integrate(lambda f: -f * np.log(f))

    def _draw(self, rng: np.random.Generator, rows: int) -> np.ndarray:
        points = rng.beta(self.a, self.b, (rows, self.dim))
        flat = rng.random(rows) < self.uniform
        points[flat] = rng.random((int(flat.sum()), self.dim))
        return points

    def _log_beta(self, x: Tensor) -> Tensor:
        scale = math.lgamma(self.a + self.b) - math.lgamma(self.a) - math.lgamma(self.b)
        return scale + (self.a - 1) * x.log() + (self.b - 1) * (-x).log1p()

    def _log_prob(self, x: Tensor) -> Tensor:
        peak = self._log_beta(x.clamp(0, 1)).sum(-1) + math.log1p(-self.uniform)
        floor = math.log(self.uniform)
        return _inside(_in_cube(x), floor + torch.nn.functional.softplus(peak - floor, threshold=40))

    def _log_integral(self, alpha: float) -> float:
        return math.log(self._integrate(lambda f: f**alpha))

    def _integrate(self, of_density: Callable[[np.ndarray], np.ndarray]) -> float:
        # The integrand depends only on the sum of the coordinates' log Beta densities, so the coordinates
        # are integrated out one at a time from a table over that sum. The cost is linear in dim.
        nodes, weights = np.polynomial.legendre.leggauss(160)
        steps = self._log_beta(torch.from_numpy((nodes + 1) / 2)).numpy() / _TABLE_STEP
        top = math.ceil(self.dim * steps.max()) + self.dim
        size = 2 * top + math.ceil((20 - math.log(self.uniform)) / _TABLE_STEP)
        table = of_density((1 - self.uniform) * np.exp((top - np.arange(size)) * _TABLE_STEP) + self.uniform)
        places = top + np.minimum(-steps, size)
        for _ in range(self.dim):
            padded = np.pad(table, (top, size + 2), mode="edge")
            table = np.zeros(size)
            for weight, start, part in zip(weights / 2, places.astype(int), places % 1, strict=True):
                table += weight * ((1 - part) * padded[start:][:size] + part * padded[start + 1 :][:size])
        return float(table[top])


@dataclass(frozen=True)
class UniformCube(Density):
    """Uniform on the unit cube. Every entropy is 0, and all of an estimator's bias comes from the faces."""

    def entropy(self) -> float:
        return 0.0

    def _draw(self, rng: np.random.Generator, rows: int) -> np.ndarray:
        return rng.random((rows, self.dim))

    def _log_prob(self, x: Tensor) -> Tensor:
        return _inside(_in_cube(x), x.new_zeros(x.shape[:-1]))

    def _log_integral(self, alpha: float) -> float:
        return 0.0


@dataclass(frozen=True)
class UniformBall(Density):
    """Uniform on the ball of radius 1 around the origin: a curved edge, and dependent coordinates."""

    def entropy(self) -> float:
        return self.dim / 2 * math.log(math.pi) - math.lgamma(self.dim / 2 + 1)

    def _draw(self, rng: np.random.Generator, rows: int) -> np.ndarray:
        points = rng.standard_normal((rows, self.dim))
        return points * rng.random((rows, 1)) ** (1 / self.dim) / np.linalg.norm(points, axis=1)[:, None]

    def _log_prob(self, x: Tensor) -> Tensor:
        return _inside(x.square().sum(-1) <= 1, x.new_full(x.shape[:-1], -self.entropy()))

    def _log_integral(self, alpha: float) -> float:
        return (1 - alpha) * self.entropy()


@dataclass(frozen=True)
class Normal(Density):
    """Normal with mean 0, variances 1, and ``correlation ** abs(i - j)`` between coordinates i and j."""

    _: KW_ONLY
    correlation: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("correlation", self.correlation, -1, 1)

    def entropy(self) -> float:
        return self.dim / 2 - self._log_peak()

    def _log_peak(self) -> float:
        return -(self.dim * math.log(2 * math.pi) + (self.dim - 1) * math.log1p(-(self.correlation**2))) / 2

    def _draw(self, rng: np.random.Generator, rows: int) -> np.ndarray:
        points = rng.standard_normal((rows, self.dim))
        for column in range(1, self.dim):
            points[:, column] *= math.sqrt(1 - self.correlation**2)
            points[:, column] += self.correlation * points[:, column - 1]
        return points

    def _log_prob(self, x: Tensor) -> Tensor:
        news = (x[..., 1:] - self.correlation * x[..., :-1]).square().sum(-1) / (1 - self.correlation**2)
        return self._log_peak() - (x[..., 0].square() + news) / 2

    def _log_integral(self, alpha: float) -> float:
        return (alpha - 1) * self._log_peak() - self.dim / 2 * math.log(alpha)


@dataclass(frozen=True)
class Exponential(Density):
    """Independent exponential coordinates of mean 1: an edge where the density is highest."""

    def entropy(self) -> float:
        return float(self.dim)

    def _draw(self, rng: np.random.Generator, rows: int) -> np.ndarray:
        return rng.standard_exponential((rows, self.dim))

    def _log_prob(self, x: Tensor) -> Tensor:
        return _inside((x >= 0).all(-1), -x.sum(-1))

    def _log_integral(self, alpha: float) -> float:
        return -self.dim * math.log(alpha)


@dataclass(frozen=True)
class StudentT(Density):
    """Multivariate Student t with identity scale: heavy tails.

    The Renyi entropy is infinite for ``alpha <= dim / (dim + dof)``.
    """

    _: KW_ONLY
    dof: float = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("dof", self.dof, 0)

    def entropy(self) -> float:
        power = (self.dof + self.dim) / 2
        high, low = torch.tensor([power, self.dof / 2], dtype=torch.float64, device="cpu").digamma().tolist()
        return self._log_kernel_mass(power) + power * (high - low)

    def _log_kernel_mass(self, power: float) -> float:
        """The log of the integral of ``(1 + |x|^2 / dof)^-power``."""
        half = self.dim / 2
        if power <= half:
            return math.inf
        return half * math.log(math.pi * self.dof) + math.lgamma(power - half) - math.lgamma(power)

    def _draw(self, rng: np.random.Generator, rows: int) -> np.ndarray:
        return rng.standard_normal((rows, self.dim)) / np.sqrt(rng.chisquare(self.dof, (rows, 1)) / self.dof)

    def _log_prob(self, x: Tensor) -> Tensor:
        power = (self.dof + self.dim) / 2
        return -self._log_kernel_mass(power) - power * (x.square().sum(-1) / self.dof).log1p()

    def _log_integral(self, alpha: float) -> float:
        power = (self.dof + self.dim) / 2
        return self._log_kernel_mass(alpha * power) - alpha * self._log_kernel_mass(power)


def _in_cube(x: Tensor) -> Tensor:
    return ((x >= 0) & (x <= 1)).all(-1)


def _inside(support: Tensor, log_density: Tensor) -> Tensor:
    return log_density.masked_fill(~support, -math.inf)
