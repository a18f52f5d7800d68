"""The neighbour estimate of shared information.

The curve over k, less the information of the fitted normal law, is fitted with shapes such as ``1 / (1 + (r /
s)^2)``, since a cube of half-width r blurs detail of scale s. The radii are measured, so they grow with k at
the rate of the dimension that the data fill. One prior says that the normal law misses nothing. Real columns
are seldom exactly normal, so the upper bias error also holds what the counts show above the estimate, and an
amount in ``1 / T`` that they could not show.

A window can hide much of a row's own class, so the rest of that class is weighted up to its share of the
sample. Angles that go all the way round are neither ranked nor whitened, and are counted on the torus.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._devices import algebra_device, constant, moved
from ..._options import Run
from ..._samples.table import Table
from ..common.allowances import too_weak
from ..common.batches import by_groups
from ..common.constants import InformationConstants, UnseenConstants
from ..common.outcome import Outcome
from ..entropy.leave_one_out import others
from .correction import corrected
from .curve import Curve, Terms, information_curve
from .frame import scores_within

# Budgets of time. Large samples and labels are precise at small k, where their searches are quick.
_LARGEST_K, _LEAST_K = 64, 8
_NEIGHBOURS_IN_ALL = 2**22
_ROWS_PER_NEIGHBOUR = 20


def default_k(rows: int, few: bool = False) -> int:
    """The most neighbours for so many rows: a power of two."""
    affordable = _LEAST_K if few else max(_LEAST_K, _NEIGHBOURS_IN_ALL // rows)
    return 2 ** int(math.log2(min(_LARGEST_K, max(2, rows // _ROWS_PER_NEIGHBOUR), affordable)))


def octaves(k: int) -> list[int]:
    """The ranks 2, 4, 8, ... and ``k``."""
    return [*(2**octave for octave in range(1, (k - 1).bit_length())), k]


def neighbour_information(method: Any, parts: Sequence[Table], given: Table, run: Run) -> Outcome:
    """The estimate for variables of normal scores and labels. At least one column must hold numbers."""
    rows = given.numbers.shape[1]
    circles = any(part.period for part in (*parts, given))  # wide cubes, never turned, overstate their ridges
    k = method.k or default_k(rows, any(part.discrete for part in parts) or circles)
    others(rows, run.window, k)

    def outcome(problems: slice, own: Run) -> list[Outcome]:
        *some, condition = (part.map(lambda points: points[problems]) for part in (*parts, given))
        return [_outcome(replace(method, k=k), some, condition, own)]

    return by_groups(outcome, given.numbers, run)[0]


def _outcome(method: Any, parts: Sequence[Table], given: Table, run: Run) -> Outcome:
    if given.discrete:  # a monotone map of its own for each class of the condition changes nothing
        *parts, given = (scores_within(part, given.labels) for part in (*parts, given))
    curve, terms, dimension = information_curve(parts, given, octaves(method.k), run.search, run.window)
    outcome = outcome_of(method, curve, terms, InformationConstants())
    above = outcome.bias_or_zero.hypot(shrinkage_error(curve, outcome.value, UnseenConstants()))
    return replace(
        outcome,
        bias_error=above,
        low_bias_error=outcome.bias_error,
        diagnostics={**outcome.diagnostics, "dimension": dimension},
    )


def shrinkage_error(curve: Curve, value: Tensor, constants: UnseenConstants) -> Tensor:
    """``(B,)`` what the counts show above ``value``, and what so many rows could not show at all.

    The fit over k drops a correction that is within its noise, but real columns are seldom exactly normal.
    The ranks are weighted by their precision, which grows as k.
    """
    dropped = (curve.values @ constant(curve.ranks, value) / sum(curve.ranks) - value).clamp(min=0)
    return torch.hypot(constants.dropped * dropped, too_weak(curve.rows, None, constants))


def outcome_of(method: Any, curve: Curve, terms: Terms, constants: InformationConstants) -> Outcome:
    """The corrected estimate of a curve, with its terms and diagnostics."""
    found = moved(corrected(moved(curve, algebra_device(curve.values)), constants), curve.values.device)
    mixed = (found.weights[..., None].to(terms.counted.dtype) * terms.counted).sum(1).double()
    mixed = torch.addcmul(mixed, terms.normal, 1 - found.weights.sum(1, keepdim=True))
    mixed += (found.value - mixed.mean(1))[:, None]
    in_nats = {"curve": curve.values, "curve_stderr": found.curve_variance.sqrt(), "normal": curve.normal}
    return Outcome(
        method,
        found.value,
        found.variance,
        found.bias_variance.sqrt(),
        mixed,
        diagnostics={"k": tuple(curve.ranks), **in_nats, "weights": found.weights},
        in_nats=tuple(in_nats),
    )
