"""The default estimator of shared information."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._errors import check_integer
from ..._options import Run
from ..._samples.circles import closed
from ..._samples.table import Table
from ..common.batches import mapped, stacked
from ..common.bounds import between, within_bounds
from ..common.outcome import Outcome
from ..learned.folds import LEAST_COLUMNS, worth_learning
from .blind_spot import warn_if_blind
from .frame import normal_scores
from .functions import with_unresolved_noise
from .method import InformationMethod, refuse_gradients
from .neighbours import neighbour_information
from .question import Question, ceiling
from .small_classes import with_small_classes
from .tables import tabulated
from .view import strongest_view
from .wide import wide_information


@dataclass(frozen=True, kw_only=True)
class Copula(InformationMethod):
    """Information and divergences from ranks, and in many columns from what can be learned of the sample.

    Ranks become normal scores. The information of the normal law that fits them is corrected by neighbour
    counts in whitened coordinates, at 2, 4, 8, ... ``k`` neighbours. The correction is extrapolated to
    radius 0 and shrunk where it is within its noise, and ``bias_error`` is the error of that step. Between
    two wide variables, the estimate is at least that of their strongest quadratic projections.

    For a divergence the ranks are those among both samples, and each sample gets a normal law of its own.

    No monotone map of a column changes any of that. From six columns on, a learned density, a classifier or
    projections join the estimate where they earn it. They see the values, and a note names them.

    The result's ``diagnostics`` hold ``normal``, the estimate if the copula were Gaussian, and ``weights``,
    the weight of each rank. ``dimension`` is what each variable fills at its finest scale, and reads high.
    ``projection`` is the estimate from projections, if there is one. Where learning is tried, ``neighbours``
    is the estimate without it, and ``learned_weight`` is its share.

    Attributes:
        k: The most neighbours. By default up to 64: fewer for small samples, and 8 for very large ones,
            for labels and for angles.

    References:
        - Kraskov, Stögbauer and Grassberger (2004), doi:10.1103/PhysRevE.69.066138, for the counts.
        - Hoeting et al. (1999), doi:10.1214/ss/1009212519, for the averaging of extrapolations.
    """

    k: int | None = None

    def __post_init__(self) -> None:
        if self.k is not None:
            object.__setattr__(self, "k", check_integer("k", self.k))

    def _rescaled(self, parts: Sequence[Table], run: Run) -> list[Table]:
        refuse_gradients(self, parts)
        return normal_scores(parts)

    def _counted(self, parts: Sequence[Table], given: Table, run: Run) -> Outcome:
        outcome = super()._counted(parts, given, run)
        outcome = replace(outcome, bounds=between(0, ceiling(parts), outcome.value))
        d = sum(part.width for part in (*parts, given))
        if d < LEAST_COLUMNS and all(part.width for part in parts):
            outcome = with_unresolved_noise(outcome, given.numbers.shape[1], d, run)
        return within_bounds(outcome) if any(part.width for part in parts) else outcome

    def _estimate(self, parts: Sequence[Table], given: Table, run: Run) -> Outcome:
        whole = Question(parts, given)
        circles = tuple(length for part in whole.variables for length in closed(part.numbers, part.period))
        if not (run.learns and worth_learning(whole.rows, whole.width, circles)):
            return super()._estimate(parts, given, run)
        refuse_gradients(self, whole.variables)
        with torch.no_grad(), torch.autocast(given.numbers.device.type, enabled=False):
            outcome = stacked([wide_information(self, question, run) for question in whole.problems()])
        if bool((outcome.diagnostics["learned_weight"] < 0.5).any()):
            warn_if_blind(outcome, whole.rows, whole.width, run)
        return within_bounds(outcome)

    def _information(self, parts: Sequence[Table], given: Table, run: Run) -> Outcome:
        if not given.width and not any(part.width for part in parts):
            return tabulated(self, parts, given, run)
        if not given.numbers.is_cpu:
            return self._from_neighbours(parts, given, run)
        # A small call is a thousand tiny operators, and autograd's records add much to their cost.
        with torch.inference_mode():
            outcome = self._from_neighbours(parts, given, run)
        return mapped(outcome, Tensor.clone)  # ordinary tensors, which a caller may change or differentiate

    def _from_neighbours(self, parts: Sequence[Table], given: Table, run: Run) -> Outcome:
        whole = neighbour_information(self, parts, given, run)
        whole = with_small_classes(whole, parts, given, run)
        view = strongest_view(parts) if len(parts) == 2 and not (given.width or given.discrete) else None
        if view is None:
            return whole
        narrow = neighbour_information(self, normal_scores(view[0]), given, run)
        return _at_least(whole, narrow, view[1])


def _at_least(whole: Outcome, view: Outcome, overfit: float) -> Outcome:
    """``whole``, but ``view`` where that is clearly larger. More may lie outside it, so the error stays."""
    assert whole.bias_error is not None
    assert view.bias_error is not None
    assert whole.terms is not None
    assert view.terms is not None
    floor: Tensor = view.value - overfit
    raised = floor - view.variance.sqrt() / 2 > whole.value
    return replace(
        whole,
        value=torch.where(raised, floor, whole.value),
        variance=torch.where(raised, view.variance, whole.variance),
        bias_error=torch.maximum(whole.bias_error, view.bias_error * raised),
        terms=torch.where(raised[:, None], view.terms - overfit, whole.terms),
        diagnostics={**whole.diagnostics, "projection": floor},
        in_nats=(*whole.in_nats, "projection"),
    )
