"""Choose among models that split the columns into independent groups, by their cross-entropy."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._errors import InputError, ReliabilityWarning, check_choice
from .._estimate import Estimate, Measured, emit
from .._methods.common.outcome import Method
from .._options import NATS_PER_UNIT, Options, Run
from .entropy import entropy_method
from .factors import Column, Factored, Model
from .report import checked_figures, home_of, record, report

if TYPE_CHECKING:
    from typing_extensions import Unpack

Factors = tuple[tuple[Column, ...], ...]
_DIFFERENCE = "cross-entropy difference"
_SHOWN_MODELS = 10


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ModelComparison(Estimate):
    """The cross-entropy of the first model minus that of the second. Below zero, the first fits better.

    Attributes:
        models: The two models, as sorted factors.
        dimension_vectors: For each, how many factors have one column, two columns, and so on.
    """

    models: tuple[Factors, ...]
    dimension_vectors: tuple[tuple[int, ...], ...]

    @property
    def preferred(self) -> Tensor:
        """0 where the first model is chosen, and 1 where the second is."""
        return (self.value > 0).long()

    @property
    def wrong_choice(self) -> Tensor:
        """The predicted probability that the other model is as good or better, ``Phi(-|value| / error)``."""
        return self.pvalue() / 2

    def _particulars(self, level: float) -> dict[str, Any]:
        own = self._members("models", "dimension_vectors", "preferred", "wrong_choice")
        return {**super()._particulars(level), **own}

    def _remarks(self) -> list[str]:
        if self.value.ndim:
            return super()._remarks()
        best, risk = _words(self.models[int(self.preferred)]), float(self.wrong_choice)
        return [f"  prefers {best}, wrongly with probability {risk:.2g}", *super()._remarks()]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ModelRanking(Measured):
    """Models from best to worst. ``value``, ``stderr`` and ``interval()`` describe their cross-entropies.

    Attributes:
        models: The models, as sorted factors.
        order: The place that each had in the call.
        dimension_vectors: For each, how many factors have one column, two columns, and so on.
        gap: The :class:`Estimate` of each cross-entropy minus the best one. Shared factors cancel in it, so
            judge by this and not by whether the cross-entropies' intervals overlap.
    """

    models: tuple[Factors, ...]
    order: tuple[int, ...]
    dimension_vectors: tuple[tuple[int, ...], ...]
    gap: Estimate

    @property
    def wrong_choice(self) -> Tensor:
        """For each model, the predicted probability that it is as good as the first or better; 0 for that."""
        return torch.where(self.gap.error > 0, self.gap.pvalue(alternative="greater"), 0)

    def _particulars(self, level: float) -> dict[str, Any]:
        own = self._members("models", "order", "dimension_vectors", "wrong_choice")
        return {**super()._particulars(level), **own, "gap": self.gap._figures(level)}

    def __repr__(self) -> str:
        figures = torch.stack([self.value, self.gap.value, self.gap.error], 1)[:_SHOWN_MODELS].tolist()
        lines = [
            f"  {value:9.4f}  {gap:7.4f} +/- {error:.4f}  {_words(model)}"
            for (value, gap, error), model in zip(figures, self.models, strict=False)
        ]
        head = f"{len(self.models)} models: cross-entropy in {self.unit}, gap to the best and its error"
        return "\n".join([head, *lines, *["  ..."] * (len(self.models) > _SHOWN_MODELS), *self._remarks()])


def compare_models(
    x: Any,
    first: Model,
    second: Model,
    *,
    independent: bool = False,
    method: Method | None = None,
    **options: Unpack[Options],
) -> ModelComparison:
    """Test which of two ways to split the columns into independent groups fits the data better.

    A model such as ``[(0, 1), 2]`` stands for ``p(x0, x1) p(x2)``. Its cross-entropy is the sum of its
    factors' entropies, and is lower the closer the model is to the truth in Kullback-Leibler divergence.

    Args:
        x: ``(T, d)`` or ``(*batch, T, d)``. Columns that neither model names are ignored.
        first: Groups of columns, by name or number. A lone column needs no brackets.
        second: Another grouping of the same columns.
        independent: Whether each factor of each model gets its own share of the rows, as in the paper. By
            default all rows serve all factors, and those that both models have cancel, which is more precise.
        method: As for :func:`entropy`.
        options: See :class:`Options`.

    References:
        - Sricharan, Raich and Hero (2011), "Empirical estimation of entropy functionals with confidence",
          section 8.
    """
    check_choice("independent", independent, (True, False))
    run = Run.from_options(options)
    data = Factored(x, {"first": first, "second": second}, run)
    one, other = data.models
    if one == other:
        raise InputError(
            f"first and second are the same model, {_words(data.named(one))}. Pass two that differ."
        )
    signed = [(factor, 1) for factor in one] + [(factor, -1) for factor in other]
    factors, signs = zip(
        *(pair for pair in signed if independent or (pair[0], -pair[1]) not in signed), strict=True
    )
    total = data.entropies(factors, method, independent).total(signs)
    vectors = _dimension_vectors(data, range(2))
    outcome = replace(total, method=entropy_method(method))
    estimate = report(_DIFFERENCE, outcome, data.sample, run, home=home_of(x))
    return ModelComparison(
        **vars(estimate), models=tuple(map(data.named, data.models)), dimension_vectors=vectors
    )


def rank_models(
    x: Any, models: Iterable[Model], *, method: Method | None = None, **options: Unpack[Options]
) -> ModelRanking:
    """Sort models of ``x`` ``(T, d)`` by cross-entropy. Each distinct factor is estimated only once.

    See :func:`compare_models` for how a model is written.
    """
    given = list(models) if isinstance(models, Iterable) else []
    if not given:
        raise InputError(f"models={models!r} holds no model. Pass a list like [[(0, 1), 2], [0, (1, 2)]].")
    run = Run.from_options(options)
    data = Factored(x, {f"models[{place}]": model for place, model in enumerate(given)}, run)
    if data.sample.batch_shape:
        raise InputError(f"x is a batch of shape {data.sample.batch_shape}. Pass one table of shape (T, d).")
    factors = sorted({factor for model in data.models for factor in model})
    entropies = data.entropies(factors, method, independent=False)
    counts = torch.tensor(
        [[factor in model for factor in factors] for model in data.models], device="cpu"
    ).long()

    def figures(rows: Tensor) -> dict[str, Any]:
        parts = checked_figures([("cross-entropy", entropies.total(row)) for row in rows.tolist()])
        return {name: part[:, 0].to(home_of(x)) / NATS_PER_UNIT[run.unit] for name, part in parts.items()}

    totals = figures(counts)
    order = totals["value"].argsort(stable=True).tolist()
    vectors = _dimension_vectors(data, order)
    ran = {"method": entropy_method(method), "unit": run.unit, **record(data.sample, run)}
    emit(run.warnings)
    return ModelRanking(
        **{name: part[order] for name, part in totals.items()},
        measure="cross-entropy",
        gap=Estimate(measure=_DIFFERENCE, **figures(counts[order] - counts[order[0]]), **ran),
        models=tuple(data.named(data.models[place]) for place in order),
        order=tuple(order),
        dimension_vectors=vectors,
        **ran,
    )


def _dimension_vectors(data: Factored, order: Sequence[int]) -> tuple[tuple[int, ...], ...]:
    """The models' dimension vectors in this order, with a warning if they differ."""
    vectors = tuple(data.dimension_vector(data.models[place]) for place in order)
    other = next((vector for vector in vectors if vector != vectors[0]), None)
    if other:
        data.run.warn(
            ReliabilityWarning(
                f"The models differ in their dimension vectors, {list(vectors[0])} against {list(other)}. An "
                "entropy's bias depends on its dimension, so it does not cancel here: distrust a small gap."
            )
        )
    return vectors


def _words(model: Factors) -> str:
    return " ".join(f"p({', '.join(map(str, factor))})" for factor in model)
