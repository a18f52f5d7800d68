"""The mutual information of many pairs of columns at once."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._encoding.arguments import Argument, RawTable, column_words, target_of
from .._encoding.blocks import Gaps, Pair
from .._encoding.redundant import warn_of_copies, without_constants
from .._encoding.variables import read_columns
from .._errors import InputError, ReliabilityWarning
from .._estimate import Estimate
from .._limits import check_related
from .._methods.common.bounds import tightest
from .._methods.common.outcome import Method, Outcome
from .._methods.information.copula import Copula
from .._methods.information.entropies import Entropies
from .._methods.information.method import InformationMethod
from .._options import NATS_PER_UNIT, Options, Run
from .._progress import progress_bar
from .._samples.sample import Sample
from .._samples.sparse import SparseColumns, is_sparse
from .._samples.table import Table
from .._samples.variable import listed
from .information import chosen_method, varying_information
from .report import home_of, report
from .sparse_scores import sparse_scores

if TYPE_CHECKING:
    from typing_extensions import Unpack

_ROWS_AT_ONCE = 2**20
_LEAST_SHARED_ROWS = 10
_FIGURES = 7


def mutual_information_matrix(
    x: Any,
    *,
    discrete: bool | str | int | Collection[str | int] = False,
    method: InformationMethod | Method | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """The mutual information of every pair of columns of ``x`` ``(*batch, T, d)``.

    With ``nan_policy="omit"`` each pair has its own complete rows.

    Args:
        discrete: The names or numbers of the columns that hold labels, or True for all. Text, boolean and
            categorical columns are labels without being named.
        method: See :func:`mutual_information`.
        options: See :class:`Options`.

    Returns:
        A symmetric :class:`Estimate` of shape ``(*batch, d, d)`` in nats, with the names in ``columns``. The
        diagonal is set to 0, since the information of a continuous column with itself is infinite.
    """
    chosen, run = chosen_method(method), Run.from_options(options)
    table = RawTable.of(x, discrete)
    d = table.width
    if d < 2:
        raise InputError("x has only one column. Pass a table (T, d) with at least two.")
    check_related(d, "x")
    pairs = list(combinations(range(d), 2))
    found, sample = _table_information(table, {}, pairs, chosen, run)
    first, second = torch.tensor(pairs, device=found.value.device).T

    def square(figures: Any) -> Any:
        upper = figures.new_zeros(len(sample.points), d, d)
        upper[:, first, second] = figures.view(len(upper), -1)
        return (upper + upper.mT).flatten()

    outcome = _outcome(found.method, map(square, _figures(found)))
    shape = (*sample.batch_shape, d, d)
    return replace(
        report("mutual information", outcome, sample, run, home=home_of(x), shape=shape), column_axes=2
    )


def mutual_information_scores(
    x: Any,
    y: Any,
    *,
    discrete: bool | str | int | Collection[str | int] = False,
    discrete_target: bool | None = None,
    method: InformationMethod | Method | None = None,
    intervals: bool = False,
    **options: Unpack[Options],
) -> Any:
    """The mutual information of each column of ``x`` ``(T, d)`` with ``y``, as an array ``(d,)`` in nats.

    It is a score function for scikit-learn: ``SelectKBest(bpi.mutual_information_scores, k=5)``. Scores are
    not clipped at 0. See :func:`mutual_information_matrix` for the other arguments.

    ``x`` may be a sparse matrix of SciPy or torch, which is never made dense. Its columns are then scored by
    their tables of counts: zero is one level, and measurements and a numeric target are cut at quantiles.

    In a sparse column, up to 20 other whole numbers are levels of their own, as are all values of a column
    named in ``discrete``.

    Args:
        discrete_target: Whether ``y`` holds classes. By default it does if it is text, boolean or
            categorical, or has at most 20 distinct values, all of them whole numbers.
        intervals: Whether to return an :class:`Estimate` of shape ``(d,)`` instead, with the columns' names
            and their intervals. It prints as a table.
    """
    # Without intervals, the order of the rows is no cause for a warning.
    chosen, run = chosen_method(method), Run.from_options(options, window=None if intervals else 0)
    target = target_of(y, discrete_target)
    if is_sparse(x):
        if isinstance(chosen, Entropies):
            raise InputError(
                f"method={method!r} needs densities, which a sparse x has not. Leave method out."
            )
        remedy = "Pass the columns of interest as a dense array."
        if intervals:
            raise InputError(f"The scores of a sparse x have no intervals. {remedy}")
        run.refuse("a sparse x", weights=remedy, period=remedy, groups=remedy)
        scores = sparse_scores(SparseColumns(x, "x"), target["y"], discrete, run)
        return scores.cpu().numpy() / NATS_PER_UNIT[run.unit]
    table = RawTable.of(x, discrete)
    d = table.width
    with torch.no_grad():
        outcome, sample = _table_information(table, target, [(at, d) for at in range(d)], chosen, run)
    found = report(
        "mutual information", outcome, sample, run, home=home_of(x), shape=(*sample.batch_shape, d)
    )
    return replace(found, column_axes=1) if intervals else found.value.cpu().numpy()


def _table_information(
    table: RawTable,
    target: Mapping[str, Argument],
    pairs: Sequence[Pair],
    method: InformationMethod,
    run: Run,
) -> tuple[Outcome, Sample]:
    """Figures ``(B * len(pairs),)``, and a description of the table. A ``target`` is its column d."""
    words = [*column_words(table.names, table.width), *target]
    gaps = Gaps.of(table, target) if run.cleaning.nan_policy == "omit" else None
    if gaps is None:
        return _complete_information(table.data, table.labels, target, words, pairs, method, run)

    found = []
    kinds: dict[int, str] = {}
    with progress_bar(len(pairs), "mutual information", "pair", run.search.progress) as advance:
        for block in gaps.blocks(pairs):
            if block.rows >= _LEAST_SHARED_ROWS:
                members = [*block.columns, *range(table.width, len(words))]
                own = [(members.index(pairs[at][0]), members.index(pairs[at][1])) for at in block.places]
                some = table.take(block.columns), [table.labels[at] for at in block.columns]
                named = [words[at] for at in members]
                outcome, sample = _complete_information(
                    *some, target, named, own, method, gaps.run_of(block, run)
                )
                kinds.update(zip(block.columns, sample.kinds["x"].values(), strict=True))
                found.append((block, outcome, sample))
            advance(len(block.places))
    if not found:
        raise InputError(f"No pair of columns has {_LEAST_SHARED_ROWS} complete rows. Add rows.")

    counts = [block.rows for block, *_ in found]
    run.note(f"Each pair has its own complete rows: from {min(counts):,} to {max(counts):,}.")
    _, fullest, sample = found[counts.index(max(counts))]
    figures = fullest.value.new_zeros(_FIGURES, len(sample.points), len(pairs))
    figures[2:4] = math.log(gaps.present.shape[1])  # the most that so many rows could show
    figures[5] = math.inf
    for block, outcome, _ in found:
        figures[..., block.places] = _figures(outcome).view(_FIGURES, len(sample.points), -1)
    if unknown := sorted(set(range(len(pairs))).difference(*(block.places for block, *_ in found))):
        named = [" and ".join(words[at] for at in pairs[place]) for place in unknown]
        run.warn(
            ReliabilityWarning(
                f"These pairs have fewer than {_LEAST_SHARED_ROWS} complete rows, so their information is "
                f"unknown and given as 0: {listed(named)}."
            )
        )
    read = {(table.names[at] if table.names else at): kind for at, kind in sorted(kinds.items())}
    sample = replace(sample, columns=table.names, kinds={**sample.kinds, "x": read})
    return _outcome(fullest.method, figures.flatten(1)), sample


def _complete_information(
    x: Any,
    labels: list[bool],
    target: Mapping[str, Argument],
    words: Sequence[str],
    pairs: Sequence[Pair],
    method: InformationMethod,
    run: Run,
) -> tuple[Outcome, Sample]:
    """The same for pairs that all have the same rows. Each column is checked and ranked once."""
    columns, more, sample = read_columns(x, labels, run, more=target, method=method)
    variables, varies = without_constants([*columns, *more.values()], run.seed)
    if not target:
        warn_of_copies(variables, words, run)
    return _pair_information(variables, varies, pairs, method, run), sample


def _pair_information(
    variables: Sequence[Table],
    varies: Tensor,
    pairs: Sequence[Pair],
    method: InformationMethod,
    run: Run,
) -> Outcome:
    """Figures ``(B * len(pairs),)``. Pairs of the same kinds of column are estimated as one batch."""
    # Single columns are ranked once for all their pairs. A target of several may need the learners.
    ranked = max(variables[-1].width, variables[-1].labels.shape[2]) < 2
    variables = method._rescaled(variables, run) if ranked else variables
    batch, rows, _ = variables[0].numbers.shape
    groups: dict[Hashable, list[int]] = {}
    for place, pair in enumerate(pairs):
        kinds = tuple(
            (variables[at].width, variables[at].labels.shape[2], variables[at].period) for at in pair
        )
        groups.setdefault(kinds, []).append(place)

    figures = torch.zeros(_FIGURES, len(pairs), batch, dtype=torch.float64, device=varies.device)
    step = max(1, _ROWS_AT_ONCE // (batch * rows))
    chunks = [same[start : start + step] for same in groups.values() for start in range(0, len(same), step)]
    quiet = replace(run, search=replace(run.search, progress=False))
    used = None
    with progress_bar(len(pairs), "mutual information", "pair", run.search.progress) as advance:
        for chunk in chunks:
            sides = list(zip(*(pairs[place] for place in chunk), strict=True))
            parts = [_stacked([variables[at] for at in side]) for side in sides]
            live = (varies[:, sides[0]] & varies[:, sides[1]]).T.flatten()
            outcome = varying_information(parts, parts[0].nothing(), live, method, quiet, rescaled=ranked)
            figures[:, chunk] = _figures(outcome).view(_FIGURES, -1, batch)
            if used is None or (live.any() and parts[0].width + parts[1].width):
                used = outcome.method
            advance(len(chunk))
    return _outcome(used, figures.mT.flatten(1))


def _figures(outcome: Outcome) -> Tensor:
    """``(_FIGURES, B)`` all that is kept of a pair's outcome."""
    marks = torch.zeros_like(outcome.value) if outcome.at_least is None else outcome.at_least.double()
    errors = outcome.variance, outcome.bias_or_zero, outcome.low_bias
    return torch.stack([outcome.value, *errors, *tightest(outcome).T, marks])


def _outcome(method: Any, figures: Iterable[Tensor]) -> Outcome:
    value, variance, bias_error, low, least, most, marks = figures
    bounds = torch.stack([least, most], 1).detach() if isinstance(method, Copula) else None
    return Outcome(method, value, variance, bias_error, bounds=bounds, at_least=marks > 0, low_bias_error=low)


def _stacked(parts: Sequence[Table]) -> Table:
    """One batch of variables of the same kinds."""
    numbers, labels = torch.cat([part.numbers for part in parts]), torch.cat([part.labels for part in parts])
    spread = any(part.recorded is not None for part in parts)
    return Table(
        numbers, labels, parts[0].period, torch.cat([part.as_recorded for part in parts]) if spread else None
    )
