"""The constants in the bias and variance of the bipartite estimator, and what follows from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from ..._density.variance import row_variance
from ..._errors import InputError, check_choice, check_integer, check_number
from ..._samples.window import INDEPENDENT, Window
from ..common.functionals import Functional
from ..common.plug_in import PlugIn

_LEAST_K = 3  # below it the density estimate has no variance
_LEAST_ROWS = 8
_MOST_ROWS = 10**15
_GROUPS = 32


@dataclass(frozen=True, kw_only=True)
class Constants:
    """The leading terms in the error of :class:`BPI` for one density and one functional ``E[g(f(X), X)]``.

    With ``u = (k / m) ** (1 / dim)``::

        bias     = edge * u + (c1 + c3) * u**2 + c2 / k
        variance = (c4 + noise / (k - 1/2)) / n + (c5 + noise / (3 k)) / m

    The paper has neither ``edge`` nor ``noise``. The bias correction removes the term in ``c2``. For the
    Renyi and Tsallis entropies the constants are those of the entropy, not of the integral inside it.

    Attributes:
        dim: The number of columns.
        c1: Curvature: ``E[g' f^(-2/dim) laplacian(f)] / (2 (dim + 2) c_d^(2/dim))``, for the unit ball's
            volume ``c_d``.
        c2: The bias from the noise of the radii, ``E[f^2 g''] / 2``.
        c3: What the boundary step adds to ``c1``. The paper's ``c3(k, M, N)`` is ``c3 * u**2``.
        c4: ``Var[g]``.
        c5: ``Var[f g']``.
        edge: The bias from balls that reach beyond the support.
        noise: The variance from the noise of the radii, ``E[(f g')^2]``.
        stderr: The standard error of each of these and of ``c0``, by name. It covers sampling alone, and not
            the terms that the expansion leaves out.

    References:
        - Sricharan, Raich and Hero (2012), doi:10.1109/TIT.2012.2195549.
    """

    dim: int
    c1: float
    c2: float
    c3: float
    c4: float
    c5: float
    edge: float = 0.0
    noise: float = 0.0
    stderr: Mapping[str, float] = field(default_factory=dict, repr=False, hash=False)

    # Not fields: only :class:`FoundConstants` has values of its own.
    _covariance = 0.0
    _least_k = _LEAST_K
    _reach = 1.0

    def __post_init__(self) -> None:
        check_integer("dim", self.dim)
        for name in ("c1", "c2", "c3", "edge"):
            check_number(name, getattr(self, name))
        for name in ("c4", "c5", "noise"):
            if getattr(self, name) != 0:
                check_number(name, getattr(self, name), 0)

    @property
    def c0(self) -> float:
        """``c1 + c3``. Its sign against that of ``c2`` decides whether some k cancels the bias."""
        return self.c1 + self.c3

    def bias(self, *, k: int, m: int, bias_correction: bool = True) -> float:
        """The predicted mean of the estimate minus the truth."""
        _check(bias_correction, k=k, m=m)
        return float(self._bias(k, m, bias_correction))

    def variance(self, *, k: int, m: int, n: int) -> float:
        """The predicted variance of the estimate."""
        _check(k=k, m=m, n=n)
        return float(self._variance(k, m, n))

    def mse(self, *, k: int, m: int, n: int, bias_correction: bool = True) -> float:
        """The expected squared error: the variance, the squared bias, and the doubt about that bias."""
        _check(bias_correction, k=k, m=m, n=n)
        return float(self._mse(k, m, n, bias_correction))

    def optimal_k(self, *, m: int, n: int, bias_correction: bool = True) -> int:
        """The k of least :meth:`mse`. Constants from data give none beyond the ``k / m`` of their fit.

        Without ``edge``, ``noise`` and the bias correction this is the paper's ``k0 * m ** (2 / (2 + dim))``,
        where ``k0 ** (1 + 2 / dim)`` is ``|c2 / c0|``, times ``dim / 2`` if ``c0 * c2 > 0``.
        """
        _check(bias_correction, m=check_integer("m", m, self._least_k), n=n)
        return best_k([self], m, n, bias_correction)

    def optimal_split(self, sample_size: int, *, bias_correction: bool = True) -> tuple[int, int, int]:
        """The ``(k, m, n)`` of least :meth:`mse` with ``m + n = sample_size``."""
        rows = check_integer("sample_size", sample_size, max(_LEAST_ROWS, self._least_k + 2))
        _check(bias_correction)

        def least(m: int) -> float:
            return self._mse(best_k([self], m, rows - m, bias_correction), m, rows - m, bias_correction)

        m = _argmin(lambda sizes: [least(int(m)) for m in sizes], self._least_k, rows - 2, np.linspace, 17)
        return best_k([self], m, rows - m, bias_correction), m, rows - m

    def sample_size(self, rmse: float, *, bias_correction: bool = True) -> int:
        """The rows, to within 1%, at which the optimal split has this root mean squared error."""
        wanted = check_number("rmse", rmse, 0) ** 2

        def enough(rows: int) -> bool:
            k, m, n = self.optimal_split(rows, bias_correction=bias_correction)
            return self._mse(k, m, n, bias_correction) <= wanted

        low, high = max(_LEAST_ROWS, self._least_k + 2), _MOST_ROWS
        if enough(low):
            return low
        if not enough(high):
            raise InputError(f"rmse={rmse!r} would take more than {high:.0e} rows. Ask for less accuracy.")
        while high > max(1.01 * low, low + 1):
            middle = max(low + 1, math.isqrt(low * high))
            low, high = (low, middle) if enough(middle) else (middle, high)
        return high

    def _bias(self, k: Any, m: int, corrected: bool) -> Any:
        u = (k / m) ** (1 / self.dim)
        return self.edge * u + self.c0 * u**2 + (0 if corrected else self.c2 / k)

    def _variance(self, k: Any, m: int, n: int) -> Any:
        # Neighbours share their radii's noise. The third is the limit for Shannon's entropy on a line.
        return (self.c4 + self.noise / (k - 0.5)) / n + (self.c5 + self.noise / (3 * k)) / m

    def _mse(self, k: Any, m: int, n: int, corrected: bool) -> Any:
        u = (k / m) ** (1 / self.dim)
        edge, c0 = self.stderr.get("edge", 0.0), self.stderr.get("c0", 0.0)
        doubt = u**2 * (edge**2 + 2 * self._covariance * u + (c0 * u) ** 2)
        return self._bias(k, m, corrected) ** 2 + doubt + self._variance(k, m, n)


@dataclass(frozen=True, kw_only=True, repr=False)
class FoundConstants(Constants):
    """Constants from data or from a density, which also know the range of k in which they hold."""

    _least_k: int
    _covariance: float = 0.0  # between the errors of edge and c0
    _reach: float = 1.0  # the largest k / m at which the bias was seen

    def __repr__(self) -> str:
        return super().__repr__().replace(type(self).__name__, Constants.__name__, 1)


def least_k_of(functional: Functional) -> int:
    """The least k at which the functional's corrected terms have a variance."""
    return max(_LEAST_K, 2 * functional.least_k - 1)


def best_k(problems: list[Constants], m: int, n: int, corrected: bool) -> int:
    """The one k that gives problems of the same shape the least total squared error."""
    low = problems[0]._least_k
    high = max(low, round(problems[0]._reach * m))
    return _argmin(lambda k: sum(each._mse(k, m, n, corrected) for each in problems), low, high)


def _argmin(
    cost: Callable[[np.ndarray], Any], low: int, high: int, spacing: Any = np.geomspace, points: int = 512
) -> int:
    """The integer in [low, high] of least cost, from grids that close in on the best point so far."""
    while True:
        whole = high - low < points
        grid = np.arange(low, high + 1.0) if whole else np.unique(spacing(low, high, points).round())
        at = int(np.argmin(cost(grid)))
        if whole:
            return int(grid[at])
        low, high = int(grid[max(at - 1, 0)]), int(grid[min(at + 1, len(grid) - 1)])


def _check(bias_correction: bool = True, **sizes: int) -> None:
    check_choice("bias_correction", bias_correction, (True, False))
    for name, size in sizes.items():
        check_integer(name, size)
    if sizes.get("k", 0) > sizes.get("m", 0):
        raise InputError(f"k={sizes['k']} is more than the m={sizes['m']} reference points. Lower k.")


def plug_in_constants(plug: PlugIn, jitter: float = 0.0, window: Window = INDEPENDENT) -> dict[str, Tensor]:
    """``(B,)`` values of the constants that need no derivative of the density.

    ``jitter`` is the variance of the noise in the plug-in's ``log f``, which is taken out of the variances.
    """
    first, second = (slope.expand_as(plug.terms) for slope in plug.slopes)
    noise, bend = first.square().mean(-1), second.square().mean(-1)
    return {
        "c2": (second - first).mean(-1) / 2,
        "c4": (row_variance(plug.terms, window) - jitter * noise).clamp(min=0),
        "c5": (row_variance(first, window) - jitter * bend).clamp(min=0),
        "noise": noise,
    }


def with_stderr(
    statistics: Callable[..., dict[str, Tensor]], *columns: Tensor
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """``(B,)`` statistics of ``columns`` ``(B, N, ...)``, and their errors from disjoint groups of rows."""
    batch, size = len(columns[0]), columns[0].shape[1] // _GROUPS
    groups = (each[:, : _GROUPS * size].reshape(batch * _GROUPS, size, *each.shape[2:]) for each in columns)
    parts = statistics(*groups)
    errors = {name: part.view(batch, _GROUPS).std(-1) / math.sqrt(_GROUPS) for name, part in parts.items()}
    return statistics(*columns), errors
