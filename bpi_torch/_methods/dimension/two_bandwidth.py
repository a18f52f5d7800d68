"""The paper's dimension estimator from two bandwidths, its predicted error, and its best k and split."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._density.volumes import digamma, trigamma
from ..._errors import InputError, check_choice, check_integer
from ..._options import Run
from ..common.extrapolation import Priors, extrapolate
from ..common.outcome import Outcome
from ..common.splits import Split
from .classical import DimensionMethod, log_radii, reciprocal, summaries
from .extrapolated import Extrapolated

# Budgets: the grid on which the predicted error is minimised, and the work of the pilot.
_MOST_K, _SPLITS = 256, 40
_PILOT_K, _PILOT_ROWS = 32, 4096


@dataclass(frozen=True, kw_only=True)
class TwoBandwidth(DimensionMethod):
    """The dimension of Sricharan, Raich and Hero, from the growth of log distances between ranks k and 2k.

    ``d = (psi(2k) - psi(k)) / (L_2k - L_k)``, where ``L_k`` is the mean log distance from ``n`` evaluation
    points to the k-th of ``m`` reference points. The interval makes no allowance for bias.

    The pilot estimate is the default method, so pass ``k`` if the value must stay the same between releases.

    Attributes:
        k: By default a pilot estimate measures the constants of :meth:`predicted_mse`, and the k that
            minimises it is taken; the split too, unless ``m`` or ``n`` is given.
        m: Reference points. With k given, by default all that ``n`` leaves, or half.
        n: Evaluation points. By default all that ``m`` leaves.
        independent: Whether each mean has its own half of the rows, with ``m + n`` at most that half. By
            default both come from the same points, so that the spread of the density cancels: the paper's
            correlated estimator.
        bias_correction: False puts the paper's ``log(k - 1)`` in the place of ``psi(k)``.
        shuffle: Whether one seeded permutation comes first.

    References:
        - Sricharan, Raich and Hero (2011), "Empirical estimation of entropy functionals with confidence",
          section 9.
    """

    k: int | None = None
    m: int | None = None
    n: int | None = None
    independent: bool = False
    bias_correction: bool = True
    shuffle: bool = True

    def __post_init__(self) -> None:
        for name in ("independent", "bias_correction", "shuffle"):
            check_choice(name, getattr(self, name), (True, False))
        for name, least in (("k", self._least_k), ("m", 2), ("n", 2)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_integer(name, getattr(self, name), least))

    @property
    def _least_k(self) -> int:
        return 1 if self.bias_correction else 2

    def predicted_mse(self, *, dimension: float, c_b: float, c_v: float) -> float:
        """The mean squared error to first order, for a method whose ``k``, ``m`` and ``n`` are given.

        With ``kappa = d / (psi(2k) - psi(k))``, the variance is ``kappa**2 / n`` times ``2 c_v + psi'(k) +
        psi'(2k)`` if ``independent``, and otherwise times ``(psi'(k) - psi'(2k)) (1 + n / 4m)``. That last
        factor is fitted to simulations, and is too small when n is several times m and k is a tenth of m.

        Args:
            dimension: The true d.
            c_b: The bias of the corrected estimator is ``c_b (k / m) ** (2 / d)``.
            c_v: The variance of the log density on the manifold.
        """
        if not (self.k and self.m and self.n):
            raise InputError(f"{self!r} has no predicted error yet. Pass k, m and n.")
        k, exact = self.k, digamma(2 * self.k) - digamma(self.k)
        bias = c_b * (k / self.m) ** (2 / dimension) + dimension * (self._span(k) / exact - 1)
        near, far = trigamma(k), trigamma(2 * k)
        spread = 2 * c_v + near + far if self.independent else (near - far) * self._sharing(self.m, self.n)
        return bias**2 + (dimension * self._span(k) / exact**2) ** 2 * spread / self.n

    def optimal(self, sample_size: int, *, dimension: float, c_b: float, c_v: float) -> TwoBandwidth:
        """This method, with the rest chosen to minimise :meth:`predicted_mse` on ``sample_size`` rows.

        As in the paper, the two parts of the bias count with one sign: nothing rests on their cancelling.
        """
        room = self._room(check_integer("sample_size", sample_size))
        splits = [self._split(sample_size)]
        if not (self.m or self.n):
            counts = {round(room * (step / _SPLITS) ** 2) for step in range(1, _SPLITS)}
            splits += [(room - n, n) for n in sorted(counts) if n >= 2]
        ranks = [self.k] if self.k else sorted({round(_MOST_K ** (step / 64)) for step in range(65)})
        choices = (
            replace(self, k=k, m=m, n=n) for m, n in splits for k in ranks if self._least_k <= k <= m // 2
        )
        return min(
            choices, key=lambda choice: choice.predicted_mse(dimension=dimension, c_b=abs(c_b), c_v=c_v)
        )

    def _estimate(self, points: Tensor, run: Run) -> Outcome:
        if run.window and self.shuffle:
            raise InputError(
                "A shuffled split cannot honour window= or groups=. Pass TwoBandwidth(shuffle=False)."
            )
        size = points.shape[1]
        m, n = self._split(size)
        constants = {} if self.k else _constants(points.detach(), run)
        method = self.optimal(size, **constants) if constants else replace(self, m=m, n=n)
        k, (m, n), room = method.k, method._split(size), self._room(size)
        assert k
        order = Split(0 if self.shuffle else None).rows(size, run.seed, points.device)

        def lengths(rows: Tensor, ranks: list[int]) -> Tensor:
            return log_radii(run.search.over(points[:, rows[-m:]]).knn(points[:, rows[:n]], ranks)[0])

        if self.independent:
            growth = lengths(order[room:], [2 * k]) - lengths(order[:room], [k])
        else:
            growth = lengths(order, [k, 2 * k]).diff()
        if not bool((growth.mean(1) > 0).all()):
            raise InputError(
                f"Distances do not grow from rank {k} to {2 * k} with {method!r}: noise swamps the signal. "
                "Raise n, or pass independent=False."
            )
        outcome = reciprocal(
            method, growth[..., 0] / self._span(k), self._sharing(m, n), run.window.at(order[:n])
        )
        # An independent term mixes two rows, so it belongs to neither.
        terms, rows = (None, None) if self.independent else (outcome.terms, order[:n])
        return replace(outcome, terms=terms, rows=rows, diagnostics=constants)

    def _sharing(self, m: int, n: int) -> float:
        """The factor by which shared reference points raise the variance.

        The 4 was measured on 2-spheres, and the tests repeat that. In more dimensions the factor errs high.
        """
        return 1.0 if self.independent else 1 + n / (4 * m)

    def _span(self, k: int) -> float:
        return digamma(2 * k) - digamma(k) if self.bias_correction else math.log((2 * k - 1) / (k - 1))

    def _room(self, size: int) -> int:
        return size // 2 if self.independent else size

    def _split(self, size: int) -> tuple[int, int]:
        room, least = self._room(size), 2 * (self.k or self._least_k)
        m = self.m or room - (self.n or room // 2)
        n = self.n or room - m
        if m < least or n < 2 or m + n > room:
            raise InputError(
                f"{self!r} does not fit {size} rows: it needs m >= {least}, n >= 2 and m + n <= {room}. "
                "Lower k, m or n, or add rows."
            )
        return m, n


def _constants(points: Tensor, run: Run) -> dict[str, float]:
    """The arguments of ``predicted_mse`` from a pilot estimate, averaged over the batch."""
    size = points.shape[1]
    pilot = Extrapolated(n=None if run.window else _PILOT_ROWS)._from_distances(points, run)
    assert pilot.bias_error is not None
    d, seen = pilot.value[:, None], pilot.diagnostics["curve"]
    ranks = seen.new_tensor(pilot.diagnostics["k"])
    shape = (ranks / size) ** (2 / d)
    # The variance of an octave goes as one over its number of ranks.
    fit = extrapolate(seen - d, ranks.reciprocal().diag(), Priors(torch.zeros_like(d), shape=shape[:, None]))
    slope = fit.value
    # A slope that is zero within its error must not be taken for leave to use any k.
    slope_error = fit.weights.sum(-1) * (pilot.variance + pilot.bias_error.square()).sqrt()
    k = min(_PILOT_K, pilot.method.k)
    log_volume = d * summaries(points, run, [k], torch.clone, pilot.rows)[..., 0]
    return {
        "dimension": float(d.mean()),
        "c_b": math.copysign(float(torch.hypot(slope, slope_error).mean()), float(slope.mean())),
        "c_v": max(0.0, float(log_volume.var(-1).mean()) - trigamma(k)),
    }
