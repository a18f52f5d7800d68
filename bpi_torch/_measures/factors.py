"""Models that split the columns into independent groups, and sums of those groups' entropies."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._density.variance import row_variance
from .._errors import InputError
from .._methods.common.functionals import ShannonEntropy
from .._methods.common.outcome import Job, Method, Outcome, summed_bias
from .._options import Run
from .._samples.checks import check_full_rank
from .._samples.circles import cut_open
from .._samples.convert import as_tensor, table_columns
from .._samples.kinds import PERIODIC
from .._samples.periods import of_columns, periods
from .._samples.sample import Need, Sample, prepare
from .._samples.seeds import permutation
from .._samples.variable import check_distinct, column_number, listed
from .._samples.window import Window
from .classical import check_density
from .entropy import evaluate
from .report import checked_figures

Column = int | str
Model = Iterable[Column | Iterable[Column]]
Factor = tuple[int, ...]


class Factored:
    """The checked columns that some models share out among their factors.

    Attributes:
        labels: The name, or else the number, of each column in use.
        models: Each model as sorted factors, which hold places in ``labels``.
    """

    def __init__(self, x: Any, models: Mapping[str, Model], run: Run) -> None:
        run.rows.check_indexes({"x": x})
        table = table_columns(x)
        names = [name for name, _ in table or ()]
        check_distinct(names, "x")
        values = None if table else as_tensor(x, "x")[0]
        if values is not None and values.ndim < 2:
            raise InputError(f"x has shape {tuple(values.shape)}. Pass a table of shape (T, d).")
        every: Sequence[Column] = names if values is None else range(values.shape[-1])
        parsed = {name: _parsed(name, model, names, len(every)) for name, model in models.items()}
        covered = {name: {column for factor in model for column in factor} for name, model in parsed.items()}
        used = sorted(set().union(*covered.values()))
        for name, columns in covered.items():
            if len(columns) < len(used):
                missing = listed([repr(every[column]) for column in used if column not in columns])
                raise InputError(
                    f"{name} leaves out {missing}, which another model covers. Cross-entropies compare only "
                    "over the same columns: add each as a factor of its own."
                )
        self.run, self.labels = run, [every[column] for column in used]
        self.models = [[tuple(map(used.index, factor)) for factor in model] for model in parsed.values()]
        data = dict((table or [])[column] for column in used) if values is None else values[..., used]
        self.sample: Sample = prepare(data, run.cleaning, need=Need.DEPENDENCE, full_rank=False)
        run.absorb(self.sample)
        run.examine_rows(self.sample)
        self._period = of_columns(periods(run.asked_period, [len(every)], [names])[0], used)
        self.sample = self.sample.with_kind(PERIODIC, [at for at, each in enumerate(self._period) if each])

    def named(self, model: Sequence[Factor]) -> tuple[tuple[Column, ...], ...]:
        return tuple(tuple(self.labels[column] for column in factor) for factor in model)

    def dimension_vector(self, model: Sequence[Factor]) -> tuple[int, ...]:
        """The paper's E: how many factors have one column, two columns, and so on."""
        sizes = Counter(map(len, model))
        return tuple(sizes[size] for size in range(1, len(self.labels) + 1))

    def entropies(self, factors: Sequence[Factor], method: Method | None, independent: bool) -> Entropies:
        """The entropy of each factor: from all rows, or each from a share of the rows that is its own."""
        points, run = cut_open(self.sample.points, self._period, self.run.rows.weights), self.run
        shares: Sequence[Tensor | slice] = [slice(None)] * len(factors)
        if independent:
            size = points.shape[1]
            if size < 2 * len(factors):
                raise InputError(f"{size} rows cannot be shared among {len(factors)} factors. Add rows.")
            # A time series is cut into stretches, within which the window still applies. So are groups.
            in_order = run.rows.order(size, points.device)
            rows = in_order if run.window else permutation(size, run.seed, "factors")
            shares = rows[: size - size % len(factors)].to(points.device).chunk(len(factors))
            run.note(f"Each of the {len(factors)} entropies had {size // len(factors):,} rows of its own.")
        outcomes = []
        for factor, share in zip(factors, shares, strict=True):
            part = points[..., list(factor)][:, share]
            names = tuple(str(self.labels[column]) for column in factor)
            check_full_rank(Sample("x", part.detach(), self.sample.batch_shape, names))
            own = (run if isinstance(share, slice) else run.at(share)).periodic(
                of_columns(self._period, factor)
            )
            job = Job(part, [ShannonEntropy()], own, keep_terms=not independent)
            [(_, [outcome])] = evaluate([method], job)
            check_density([outcome.method], part, names, run)
            outcomes.append(outcome)
        return Entropies(outcomes, run.window)


class Entropies:
    """Estimates of F entropies, which are correlated if they come with terms of the same rows."""

    def __init__(self, outcomes: Sequence[Outcome], window: Window) -> None:
        figures = checked_figures([("entropy of a factor", each) for each in outcomes])
        self._outcomes, self._value = outcomes, figures["value"]
        self._own, self._window = figures["stderr"].square(), window
        self._terms: Tensor | None = None
        terms = [outcome.terms for outcome in outcomes if outcome.terms is not None]
        if len(terms) == len(outcomes) and all(_same_rows(outcomes[0], outcome) for outcome in outcomes):
            self._terms = torch.stack(terms).detach()
            # What the terms do not show, such as the noise that neighbours share, stays independent.
            self._own = (self._own - self._variance(self._terms)).clamp(min=0)

    def total(self, counts: Sequence[int]) -> Outcome:
        """The sum with these F coefficients, without a method."""
        weights = self._value.new_tensor(counts)
        variance = weights.square() @ self._own
        if self._terms is not None:
            present = weights != 0
            variance = variance + self._variance(torch.tensordot(weights[present], self._terms[present], 1))
        bias_error, low = summed_bias(list(zip(counts, self._outcomes, strict=True)))
        return Outcome(None, weights @ self._value, variance, bias_error, low_bias_error=low)

    def _variance(self, terms: Tensor) -> Tensor:
        return row_variance(terms, self._window) / terms.shape[-1]


def _same_rows(first: Outcome, second: Outcome) -> bool:
    if first.rows is None or second.rows is None:
        return first.rows is second.rows
    return torch.equal(first.rows, second.rows)


def _parsed(name: str, model: Any, names: Sequence[str], width: int) -> list[Factor]:
    """A model as sorted tuples of column numbers."""
    factors = [] if isinstance(model, str) or not isinstance(model, Iterable) else list(model)
    groups = [
        [part] if isinstance(part, str) or not isinstance(part, Iterable) else list(part) for part in factors
    ]
    if not groups or not all(groups):
        raise InputError(
            f"{name}={model!r} is not a model. Pass groups of columns, as in [(0, 1), 2, (3, 4)]."
        )
    found = sorted(
        tuple(sorted(column_number(column, names, width, name) for column in group)) for group in groups
    )
    [(column, count)] = Counter(column for factor in found for column in factor).most_common(1)
    if count > 1:
        label = names[column] if names else column
        raise InputError(f"{name} holds column {label!r} {count} times. Factors must not overlap.")
    return found
