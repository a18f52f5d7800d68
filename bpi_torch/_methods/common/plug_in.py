"""The plug-in step: a functional's value and the parts of its variance from one set of ball volumes."""

from __future__ import annotations

from functools import cached_property

from torch import Tensor

from ..._density.variance import row_variance
from ..._samples.window import Window
from .functionals import Functional


class PlugIn:
    """The mean of a functional's terms at ``log_f`` ``(B, N)`` and points ``x`` ``(B, N, d)``.

    ``k`` and ``m`` say how noisy ``log_f`` is; ``k=None`` makes no correction for that.
    """

    def __init__(
        self, functional: Functional, log_f: Tensor, x: Tensor | None, k: float | None, m: int
    ) -> None:
        self._functional, self._log_f, self._x = functional, log_f, x
        self._level = functional.level(log_f)
        self._raw = functional.terms(log_f, x, self._level, k, m)
        self._mean = self._raw.mean(-1, keepdim=True)
        value, self._scale = functional.link(self._mean, self._level)
        self.value = value.squeeze(-1)

    @cached_property
    def terms(self) -> Tensor:
        """``(B, N)`` terms in the value's unit: the link is linearised, so their mean is the value."""
        if self._functional.power == 0:
            return self._raw
        return self.value.unsqueeze(-1) + self._scale * (self._raw - self._mean)

    @cached_property
    def slopes(self) -> tuple[Tensor, Tensor]:
        """The first two derivatives of the terms in ``log f``; they broadcast to ``(B, N)``."""
        first, second = self._functional.slopes(self._log_f.detach(), self._x, self._level)
        return first * self._scale.detach(), second * self._scale.detach()

    def bipartite_variance(self, m: int | Tensor, window: Window) -> tuple[Tensor, dict[str, Tensor]]:
        """The paper's ``c4 / N + c5 / m`` for terms evaluated against ``m`` other rows, and its constants."""
        c4, c5 = row_variance(self.terms, window), row_variance(self.slopes[0], window)
        return c4 / self.terms.shape[-1] + c5 / m, {"c4": c4, "c5": c5}
