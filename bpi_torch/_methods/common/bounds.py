"""What is known for certain about a value, and estimates that respect it."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .outcome import Outcome


def between(low: Tensor | float, high: Tensor | float, like: Tensor) -> Tensor:
    """Bounds ``(B, 2)`` for values ``like`` ``(B,)``."""
    return torch.stack([torch.zeros_like(like) + end for end in (low, high)], 1)


def tightest(*outcomes: Outcome) -> Tensor:
    """The bounds that several estimates of one value know together."""
    known = [each.bounds for each in outcomes if each.bounds is not None]
    ends = torch.stack([between(-math.inf, math.inf, outcomes[0].value), *known])
    high = ends[..., 1].amin(0)
    return torch.stack([torch.minimum(ends[..., 0].amax(0), high), high], 1)


def beyond(values: Tensor, bounds: Tensor) -> Tensor:
    """How far ``values`` ``(B, C)`` lie outside ``bounds`` ``(B, 2)``."""
    return (values - values.clamp(bounds[:, :1], bounds[:, 1:])).abs()


def moved(outcome: Outcome, value: Tensor) -> Outcome:
    """``outcome`` with another value, of which its terms are again shares."""
    terms = outcome.terms
    return replace(
        outcome, value=value, terms=None if terms is None else terms + (value - terms.mean(1))[:, None]
    )


def within_bounds(outcome: Outcome) -> Outcome:
    """``outcome``, moved to where it contradicts no bound by more than its sampling error could.

    Values a little below a lower bound stay, since raising them would invent information where there is none.
    """
    low, high = tightest(outcome).unbind(1)
    value = outcome.value.clamp(low - 3 * outcome.variance.sqrt(), high)
    unchanged = value.is_cpu and value.equal(outcome.value)  # to ask a device would cost more than it saves
    return (outcome if unchanged else moved(outcome, value)).map_bias((high - low).minimum)
