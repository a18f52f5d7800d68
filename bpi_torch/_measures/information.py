"""Mutual information, its conditional and many-variable forms, and transfer entropy."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._devices import send
from .._encoding.arguments import Argument, RawTable, arguments_of, column_words
from .._encoding.delays import delayed_arguments
from .._encoding.redundant import informative
from .._encoding.variables import read_columns, read_variables
from .._errors import InputError
from .._estimate import Estimate
from .._limits import check_related
from .._methods.common.outcome import Method, Outcome
from .._methods.common.subsamples import averaged, taken
from .._methods.information.copula import Copula
from .._methods.information.entropies import Entropies
from .._methods.information.method import InformationMethod
from .._options import Options, Run
from .._progress import stage, whole_call
from .._samples.table import Table, joined
from .classical import note_bias
from .report import home_of, report

if TYPE_CHECKING:
    from typing_extensions import Unpack


def mutual_information(
    x: Any,
    y: Any,
    *,
    given: Any = None,
    discrete: bool | str | Collection[str] = False,
    method: InformationMethod | Method | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """The mutual information ``E[log f(x, y) / (f(x) f(y))]``, or its conditional form ``I(x; y | given)``.

    A column of numbers may be read as labels, by its effective number of values, which is the exponential of
    their entropy. With up to 3 values, or up to 24 in ``given``, its variable must keep 5 rows for each
    combination of labels. Any other column with up to 24 needs 80 rows for each value, and 20 for each
    combination of all labels. Neighbouring values with fewer than 5 rows each share a label. A variable of 8
    or more columns stays numeric unless its rows fall into few combinations. A column with a ``resolution``,
    or under an entropy method, always stays numeric.

    Args:
        x: ``(T,)``, ``(T, d)`` or ``(*batch, T, d)``: a tensor, an array, a list or a data frame.
        y: The same rows of the other variable. Batch shapes broadcast.
        given: The same rows of a variable to condition on.
        discrete: The arguments that hold labels, as in ``"y"`` or ``("x", "given")``, or the names of such
            columns; True for all. Text, boolean and categorical columns are labels without being named.
        method: :class:`Copula` by default; :class:`KSG`; or an entropy method such as :class:`BPI` or
            :class:`LeaveOneOut`, for ``H(x) + H(y) - H(x, y)``. Only the last kind has a gradient.
        options: See :class:`Options`.

    Returns:
        An :class:`Estimate` of the batch shape, in nats. Within its noise, it may be negative.
    """
    arguments = arguments_of({"x": x, "y": y, "given": given}, discrete)
    measure = "mutual information" if given is None else "conditional mutual information"
    return _between(measure, arguments, method, Run.from_options(options), home_of(x))


def total_correlation(
    x: Any,
    *,
    discrete: bool | str | int | Collection[str | int] = False,
    method: InformationMethod | Method | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """The total correlation ``sum H(column) - H(x)`` of ``x`` ``(*batch, T, d)``, in nats.

    ``discrete`` holds the names or numbers of the columns of labels. See :func:`mutual_information` for the
    rest.

    References:
        - Watanabe (1960), doi:10.1147/rd.41.0066.
    """
    chosen, run = chosen_method(method), Run.from_options(options)
    table = RawTable.of(x, discrete)
    check_related(table.width, "x")
    columns, _, sample = read_columns(table, discrete, run, method=chosen, pairwise=False)
    names = column_words(sample.columns, len(columns))
    outcome = shared_information(columns, columns[0].nothing(), names, chosen, run)
    return report("total correlation", outcome, sample, run, home=home_of(x))


def transfer_entropy(
    source: Any,
    target: Any,
    *,
    lags: int | Sequence[int] = 1,
    history: int | Sequence[int] = 1,
    given: Any = None,
    discrete: bool | str | Collection[str] = False,
    method: InformationMethod | Method | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """What the past of ``source`` tells of ``target`` beyond the target's own past, in nats.

    It is ``I(source[t - lags]; target[t] | target[t - history], given[t - history])``. Rows are equally
    spaced times, and ``window`` is ``"auto"`` unless it is given, even as None, or there are ``groups``. See
    :func:`mutual_information` for the rest.

    Args:
        lags: The delays of the source. A number n stands for 1 to n, so a single delay of 3 is ``[3]``.
        history: The delays of the target and of ``given``, in the same form.

    References:
        - Schreiber (2000), doi:10.1103/PhysRevLett.85.461.
    """
    run = Run.from_options(options, window=None if "window" in options else "auto")
    series = arguments_of({"source": source, "target": target, "given": given}, discrete)
    arguments, rows = delayed_arguments(series, lags, history, run)
    estimate = _between("transfer entropy", arguments, method, run, home_of(source))
    if estimate.terms is None:
        return estimate
    rows = rows.to(estimate.value.device)
    return replace(estimate, rows=rows if estimate.rows is None else rows[estimate.rows])


def _between(
    measure: str, arguments: Mapping[str, Argument], method: Any, run: Run, home: torch.device
) -> Estimate:
    chosen = chosen_method(method)
    with whole_call(measure, run.search.progress):
        with stage(0.1):
            variables, sample = read_variables(arguments, run, chosen)
        names = [name for name in variables if name != "given"]
        parts = [variables[name] for name in names]
        with stage(1, 3 * sample.points.shape[:2].numel()):
            outcome = shared_information(
                parts, variables.get("given", parts[0].nothing()), names, chosen, run
            )
    return report(measure, outcome, replace(sample, columns=None), run, home=home)


def chosen_method(method: Any) -> InformationMethod:
    """The estimator that a ``method`` argument stands for."""
    if method is None:
        return Copula()
    if isinstance(method, InformationMethod):
        return method
    if isinstance(method, Method):
        return Entropies(method)
    raise InputError(
        f"method={method!r} does not estimate mutual information. "
        "Pass an object such as bpi.KSG(k=4) or bpi.BPI(k=8), or None for the default."
    )


def shared_information(
    parts: Sequence[Table], given: Table, names: Sequence[str], method: InformationMethod, run: Run
) -> Outcome:
    """``sum H(part | given) - H(parts | given)`` for checked variables."""
    parts, given, live = informative(parts, given, names, run)
    return varying_information(parts, given, live, method, run, rescaled=False)


def varying_information(
    parts: Sequence[Table],
    given: Table,
    live: Tensor,
    method: InformationMethod,
    run: Run,
    *,
    rescaled: bool = True,
) -> Outcome:
    """The estimate, which is exactly 0 for problems that are not ``live`` ``(B,)``."""
    note_bias(method, run)
    rows, alive = given.numbers.shape[1], int(live.sum())
    if not alive:
        everything = joined([part.map(lambda points: points[:, :1]) for part in (*parts, given)])
        zeros = everything.numbers.double().sum((1, 2)) * 0  # keeps the graph, if there is one
        named = method.method if isinstance(method, Entropies) else method
        return Outcome(named, zeros + 0.0, zeros.detach() + 0.0, terms=zeros[:, None].expand(-1, rows) + 0.0)
    varying = [part for part in parts if part.columns]
    if run.rows:
        outcome = _on_subsamples(varying, given, method, run)
    else:
        outcome = (method._counted if rescaled else method._estimate)(varying, given, run)
    if alive == len(live):
        return outcome
    live = send(live, outcome.value.device)
    return replace(
        outcome.map_bias(live.mul),
        value=torch.where(live, outcome.value, 0.0),
        variance=outcome.variance * live,
        terms=None if outcome.terms is None else torch.where(live[:, None], outcome.terms, 0.0),
    )


def _on_subsamples(parts: Sequence[Table], given: Table, method: InformationMethod, run: Run) -> Outcome:
    def estimate(rows: Tensor, own: Run) -> list[Outcome]:
        *some, condition = (part.map(lambda points: taken(points, rows)) for part in (*parts, given))
        return [method._estimate(some, condition, own)]

    numbers = joined([*parts, given]).numbers
    return averaged(estimate, numbers, run, linear=True, batched=isinstance(method, Copula))[0]
