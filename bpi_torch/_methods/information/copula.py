"""The default estimator of shared information."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..._devices import HOST, gathered
from ..._errors import check_integer
from ..._learners.folds import bounded_rows
from ..._learners.inputs import balanced, numbers_of, principal_components
from ..._options import Run
from ..._progress import stage
from ..._samples.table import Table
from ..common.allowances import warn_of_few_rows, with_few_rows, with_many_columns
from ..common.batches import mapped, on_device, with_weight
from ..common.bounds import between, within_bounds
from ..common.budget import of_rows, searched_rows
from ..common.outcome import Outcome
from .frame import normal_scores
from .learned import learned_information, most_rows
from .limits import ceiling, warn_if_unresolved, with_unresolved_noise
from .method import InformationMethod, refuse_gradients
from .need import as_needed, can_learn, need_of_information, unresolved
from .neighbours import default_k, neighbour_information, octaves
from .residuals import Estimator
from .small_classes import with_small_classes
from .tables import tabulated

_MOST_RESOLVED = 5  # columns; in more, the slope of a surface is lost in the curve's other bends

# Budgets of time.
_RESIDUAL_K = 16
_SHOWN_ROWS, _SHOWN_COLUMNS = 512, 32


@dataclass(frozen=True, kw_only=True)
class Copula(InformationMethod):
    """Information and divergences from neighbours, and from cross-fitted learners where those need help.

    Ranks become normal scores. The information of the normal law that fits them is corrected by neighbour
    counts in whitened coordinates, at 2, 4, 8, ... ``k`` neighbours. The correction is extrapolated to
    radius 0 and shrunk where it is within its noise. For a divergence the ranks are those among both samples,
    and each sample gets a normal law of its own. No monotone map of a column changes any of that.

    Where the rows are too sparse for their columns and no normal law fits, learners predict one variable from
    the other, or tell the samples apart. They are judged on rows that they have not seen, and the neighbours
    then measure what they missed. A note names them, and the option ``learner`` chooses them.

    The result's ``diagnostics`` hold ``normal``, the estimate if the copula were Gaussian, and ``weights``,
    the weight of each rank. ``dimension`` is what each variable fills at its finest scale, and reads high.
    ``projection`` is the estimate from projections of several columns, which are linear unless learned.
    ``learned_weight`` is the learners' share, and ``neighbours`` is the estimate without them. At a share of
    1, the neighbours' figures may come from 512 rows and a few principal components, or from the log odds.

    Attributes:
        k: The most neighbours. By default up to 64: fewer for small samples, and 8 for very large ones,
            for labels and for angles. If it is given, neighbours search all rows. Otherwise a large sample of
            over 8 columns gives a random share.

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

    def _information(self, parts: Sequence[Table], given: Table, run: Run) -> Outcome:
        if not given.width and not any(part.width for part in parts):
            return tabulated(self, parts, given, run)
        # A small call is a thousand tiny operators, and autograd's records add much to their cost.
        with torch.inference_mode() if given.numbers.is_cpu else nullcontext():
            outcome = with_small_classes(neighbour_information(self, parts, given, run), parts, given, run)
        # Ordinary tensors, which a caller may change or differentiate.
        return mapped(outcome, Tensor.clone) if given.numbers.is_cpu else outcome

    def _bounded(self, parts: Sequence[Table], given: Table, run: Run) -> Outcome:
        """The neighbour estimate, with what is known of it for certain."""
        batch, rows, _ = given.numbers.shape
        counts = len(octaves(self.k or default_k(rows))) * sum(part.width + given.width > 1 for part in parts)
        with stage(1, batch * rows * (1 + counts)):
            outcome = self._information(parts, given, run)
        outcome = replace(outcome, bounds=between(0, ceiling(parts), outcome.value))
        d = sum(part.width for part in (*parts, given))
        if d <= _MOST_RESOLVED and all(part.width for part in parts):
            outcome = with_unresolved_noise(outcome, rows, d)
        if "normal" in outcome.diagnostics and len(parts) == 2 and max(part.width for part in parts) > 1:
            linear = {**outcome.diagnostics, "projection": outcome.diagnostics["normal"]}
            outcome = replace(outcome, diagnostics=linear, in_nats=(*outcome.in_nats, "projection"))
        return within_bounds(outcome) if any(part.width for part in parts) else outcome

    def _counted(self, parts: Sequence[Table], given: Table, run: Run) -> Outcome:
        rows, d = given.numbers.shape[1], sum(part.width for part in (*parts, given))
        outcome = with_many_columns(self._bounded(parts, given, run), rows, d, run)
        warn_if_unresolved(outcome, parts, run)
        warn_of_few_rows(rows, run)
        return with_few_rows(outcome, rows)

    def _estimate(self, parts: Sequence[Table], given: Table, run: Run) -> Outcome:
        rows = searched_rows(self, [each.numbers for each in (*parts, given)], run)
        if rows is not None:
            parts, given, run = [each.at(rows) for each in parts], given.at(rows), run.at(rows)
        return of_rows(self._blended(parts, given, run), rows)

    def _blended(self, parts: Sequence[Table], given: Table, run: Run, *, projected: bool = False) -> Outcome:
        """The estimates of the neighbours and of the learners, each as far as it is needed."""
        *scores, condition = self._rescaled([*parts, given], run)
        if not (run.learns and can_learn(scores, condition)):
            return self._counted(scores, condition, run)
        rows, columns = given.numbers.shape[1], sum(each.columns for each in (*parts, given))
        need = need_of_information(scores, condition, run.window).clamp(min=float(run.learner != "auto"))
        counted = None
        if bool((need < 1).any()):
            with stage(0.4 if need.any() else 0.9):
                counted = self._bounded(scores, condition, run)
            need = need.maximum(unresolved(counted, rows, columns))

        def learned(at: int) -> Outcome:
            *own, rest = (each.problem(at) for each in (*parts, given))
            outcome = _learned(own, rest, None if projected else partial(self._blended, projected=True), run)
            return outcome if counted else with_weight(outcome, self._shown([*own, rest], run), 1.0)

        outcome = as_needed(need, counted, learned, given.numbers.device)
        if not need.any():
            return outcome
        warn_if_unresolved(outcome, parts, run)
        return within_bounds(replace(outcome, bounds=between(0, ceiling(parts), outcome.value)))

    def _shown(self, variables: Sequence[Table], run: Run) -> Outcome:
        """The neighbour estimate from a few rows of one problem, for its diagnostics. The host makes it."""
        _, size, _ = variables[0].numbers.shape
        rows = bounded_rows(size, run.seed, device := variables[0].numbers.device, _SHOWN_ROWS)
        variables = [each.at(rows) for each in variables]
        blocks = [(each.numbers, each.labels, each.as_recorded) for each in variables]
        arrived = iter(gathered([block for own in blocks for block in own]))
        tables = [Table(next(arrived), next(arrived), each.period, next(arrived)) for each in variables]
        *some, condition = normal_scores(list(map(_narrowed, tables)), run.seed)
        search = run.search if device == HOST else replace(run.search, backend="auto", devices=(), used=[])
        found = self._information(some, condition, replace(run.at(rows), search=search))
        return on_device(found, device)


def _learned(parts: Sequence[Table], given: Table, again: Estimator | None, run: Run) -> Outcome:
    """The learners' estimate for one problem."""
    size, bound = given.numbers.shape[1], most_rows(sum(each.columns for each in (*parts, given)))
    kept = bounded_rows(size, run.seed, given.numbers.device, bound)
    *some, condition = (each.at(kept) if size > bound else each for each in (*parts, given))
    neighbours = Copula(k=min(_RESIDUAL_K, default_k(size)))._information
    outcome = learned_information(some, condition, neighbours, again, run.at(kept))
    if size <= bound:
        return outcome
    run.note(f"The learners saw {bound:,} of the {size:,} rows.")
    return replace(outcome, terms=None)


def _narrowed(table: Table) -> Table:
    """A wide table of one problem, with its leading principal components for its numbers."""
    if table.width <= _SHOWN_COLUMNS:
        return table
    return Table(principal_components(balanced(numbers_of(table)), _SHOWN_COLUMNS // 4).T[None], table.labels)
