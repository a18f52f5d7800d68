"""Adam (Kingma and Ba 2015) for gradients that are written out, which is quick and works in any mode."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

_WARM_STEPS = 10
_COOLING = 0.4  # the last share of the steps, in which the rate falls to 0


class Adam:
    """Moves ``weights`` in place at a ``rate`` that warms up and cools down if the ``steps`` are known."""

    def __init__(
        self, weights: Tensor, rate: float, steps: int = 0, forgetting: Sequence[float] = (0.1, 0.02)
    ) -> None:
        self.weights, self.rate, self.steps, self.forgetting, self.done = weights, rate, steps, forgetting, 0
        self.first, self.second = torch.zeros_like(weights), torch.zeros_like(weights)

    def step(self, gradient: Tensor) -> None:
        self.done += 1
        self.first.lerp_(gradient, self.forgetting[0])
        self.second.lerp_(gradient.square(), self.forgetting[1])
        first, second = (1 - (1 - each) ** self.done for each in self.forgetting)
        rate = self.rate
        if self.steps:
            rate *= min(1, self.done / _WARM_STEPS, (1 - (self.done - 1) / self.steps) / _COOLING)
        self.weights.addcdiv_(self.first, self.second.sqrt().add_(1e-8), value=-rate * second**0.5 / first)
