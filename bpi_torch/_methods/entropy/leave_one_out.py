"""The classic estimators, in which each point is evaluated against all the others at one k."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch

from ..._density.variance import radius_noise, row_variance
from ..._density.volumes import trigamma
from ..._errors import InputError, check_integer
from ..._samples.window import Window
from ..common.outcome import Job, Method, Outcome
from ..common.plug_in import PlugIn


@dataclass(frozen=True, kw_only=True)
class LeaveOneOut(Method):
    """Kozachenko and Leonenko's entropy estimator, and Leonenko, Pronzato and Savani's for Renyi's.

    For Shannon it is ``psi(T) - psi(k) + mean(log V)``, with ``V`` the volume of the ball that reaches a
    point's k-th neighbour. The interval makes no allowance for the bias from edges and curvature.

    References:
        - Kozachenko and Leonenko (1987), https://www.mathnet.ru/eng/ppi797.
        - Leonenko, Pronzato and Savani (2008), doi:10.1214/07-AOS539.
    """

    k: int = 4

    _corrected: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", check_integer("k", self.k))

    @classmethod
    def _evaluate(cls, methods: Sequence[LeaveOneOut], job: Job) -> Iterator[tuple[int, list[Outcome]]]:
        frame, window, size = job.frame, job.run.window, job.points.shape[1]
        ranks = sorted({method.k for method in methods})
        m = others(size, window, ranks[-1])
        for functional in job.functionals:
            functional.check_k(ranks[0], cls._corrected)
        radii = job.run.search.over(frame.points, frame.norm).knn(None, ranks, window=window)[0]
        rows = frame.flat_rows(torch.arange(size, device=radii.device))
        for place, method in enumerate(methods):
            k = method.k
            log_volume = frame.log_volume(radii[..., ranks.index(k), None], rows).squeeze(-1)
            outcomes = []
            for functional in job.functionals:
                log_f = functional.log_f(log_volume, k, m, cls._corrected)
                plug = PlugIn(functional, log_f, job.points, k if cls._corrected else None, m)
                first, second = plug.slopes
                # A point counts once as a query (g) and once as a neighbour (f g'). The spread of that sum
                # includes noise of the radii, which is swapped for the noise that the mean really has.
                spread = row_variance(plug.terms + first, window)
                smooth = (spread - (first + second).square().mean(-1) * trigamma(k)).clamp(min=0)
                variance = (smooth + first.square().mean(-1) * radius_noise(k)) / size
                terms = plug.terms if job.keep_terms else None
                outcomes.append(Outcome(method, plug.value, variance, terms=terms))
            yield place, outcomes


@dataclass(frozen=True, kw_only=True)
class Baryshnikov(LeaveOneOut):
    """The leave-one-out plug-in ``mean g((k - 1) / ((T - 1) V))``, with no correction for finite k.

    References:
        - Baryshnikov, Penrose and Yukich (2009), arXiv:0804.4123.
    """

    _corrected: ClassVar[bool] = False


def others(size: int, window: Window, k: int) -> int:
    """The number of rows among which each of ``size`` rows finds its neighbours. Each needs at least k."""
    if (needed := k + 1 + window.widest) > size:
        remedy = "Lower k or add rows." if window.times is None else "Lower k, add groups, or pass a window."
        raise InputError(f"k={k} needs {needed} rows, and there are {size}. {remedy}")
    return window.outside(size)
