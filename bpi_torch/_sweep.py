"""Many configurations and functionals on one sample, from shared searches."""

from __future__ import annotations

import dataclasses
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from torch import Tensor

from ._errors import InputError
from ._estimate import Estimate, Uncertain, emit
from ._measures.classical import check_density, is_classical, without_bias_remarks
from ._measures.entropy import evaluate, make_job
from ._measures.report import checked_figures, home_of, record, unit_scale
from ._methods.common.functionals import FunctionalLike, as_functional, or_shannon
from ._methods.common.outcome import Method
from ._options import Options, Run
from ._progress import progress_bar

if TYPE_CHECKING:
    import pandas
    from typing_extensions import Unpack

M = TypeVar("M")

_SHOWN_ROWS = 12


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Sweep(Uncertain):
    """The results of :func:`sweep`. Tensors have one entry for each configuration, then the batch axes.

    With a list of functionals, the entries run through all methods for the first, then for the second, and
    so on. ``table[i]`` is the :class:`Estimate` of one entry.

    Attributes:
        methods: The method of each entry, with its automatic parameters filled in.
        measures: The name of each entry's functional.
        units: The unit of each entry; ``unit`` is the one that all share, if any.
    """

    methods: tuple[Any, ...]
    measures: tuple[str, ...]
    units: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.methods)

    def __getitem__(self, place: int) -> Estimate:
        place = operator.index(place)
        shared = {field.name: getattr(self, field.name) for field in dataclasses.fields(Uncertain)}
        own = {name: figure[place] for name, figure in shared.items() if isinstance(figure, Tensor)}
        fields = {**shared, **own, "unit": self.units[place]}
        if not is_classical(self.methods[place]):
            fields.update(without_bias_remarks(self.notes, self.warnings))
        return Estimate(measure=self.measures[place], method=self.methods[place], **fields)

    def __iter__(self) -> Iterator[Estimate]:
        return (self[place] for place in range(len(self)))

    def to_frame(self, *, level: float = 0.95) -> pandas.DataFrame:
        """One row for each entry and problem: the method's parameters, the value, its errors and interval."""
        import pandas

        rows = (
            {"measure": measure, "method": type(method).__name__, **vars(method)}
            for measure, method in zip(self.measures, self.methods, strict=True)
        )
        problems = self.value[0].numel()
        frame = pandas.DataFrame(rows).iloc[np.repeat(np.arange(len(self)), problems)].reset_index(drop=True)
        if self.value.ndim > 1:
            frame["problem"] = np.tile(np.arange(problems), len(self))
        figures = (self.value, self.stderr, self.bias_error, *self.interval(level))
        for name, figure in zip(("value", "stderr", "bias_error", "low", "high"), figures, strict=True):
            frame[name] = figure.detach().flatten().cpu().numpy()
        return frame

    def _particulars(self, level: float) -> dict[str, Any]:
        return {**self._members("measures", "units"), "methods": list(map(repr, self.methods))}

    def __repr__(self) -> str:
        head = f"Sweep of {len(self)} configurations on {self.sample_size:,} rows"
        table = self.to_frame().to_string(max_rows=_SHOWN_ROWS)
        return "\n".join([head + f", in {self.unit}" * bool(self.unit), table, *self._remarks()])


def grid(method: Callable[..., M], /, **parameters: Any) -> list[M]:
    """Every combination of ``parameters`` of a method class; the last varies fastest.

    ``grid(BPI, k=[8, 16], m=[2000, 4000], n=1000)`` gives four configurations.
    """
    axes = [
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        for values in parameters.values()
    ]
    return [method(**dict(zip(parameters, values, strict=True))) for values in itertools.product(*axes)]


def sweep(
    x: Any,
    methods: Iterable[Method | None] | Method | None,
    *,
    functional: FunctionalLike | Sequence[FunctionalLike | None] | None = None,
    support: Any = None,
    **options: Unpack[Options],
) -> Sweep:
    """Estimate functionals of ``x`` with many methods. Each entry equals the single call with the same seed.

    Args:
        methods: The configurations, for instance from :func:`grid`. None stands for the default method.
        functional: :class:`Shannon` (the default), :class:`Renyi`, :class:`Tsallis` or a function
            ``g(f, x)``, or a list of these.

    The other arguments are those of :func:`entropy`.
    """
    listed = list(methods) if isinstance(methods, Iterable) else [methods]
    wanted = (
        functional if isinstance(functional, Sequence) and not isinstance(functional, str) else [functional]
    )
    functionals = [as_functional(or_shannon(each)) for each in wanted]
    if not listed or not functionals:
        raise InputError("There is nothing to sweep. Pass at least one method and one functional.")
    run = Run.from_options(options)
    sample, job = make_job(x, functionals, support, run, keep_terms=False)
    found = {}
    with progress_bar(len(listed), "sweep", "configuration", run.search.progress) as advance:
        for place, outcomes in evaluate(listed, job):
            found[place] = outcomes
            advance(1)

    entries = [
        (each, found[place][at]) for at, each in enumerate(functionals) for place in range(len(listed))
    ]
    figures = {
        name: figure.view(-1, *sample.batch_shape, *figure.shape[2:]).to(home_of(x))
        for name, figure in checked_figures([(each.name, outcome) for each, outcome in entries]).items()
    }
    scale = unit_scale(run, functionals[0].name, functionals[0].in_nats)
    units = tuple(run.unit if each.in_nats else "" for each, _ in entries)
    methods = tuple(outcome.method for _, outcome in entries)
    check_density(methods, job.points, sample.columns, run, rescaled=job.box is not None)
    emit(run.warnings)
    return Sweep(
        **{name: figure * scale for name, figure in figures.items()},
        methods=methods,
        measures=tuple(each.name for each, _ in entries),
        units=units,
        unit=units[0] if len(set(units)) == 1 else "",
        **record(sample, run),
    )
