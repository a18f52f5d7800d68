"""From a measure's arguments to variables of numbers and labels, and the warnings that they raise."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from .._methods.information.copula import Copula
from .._methods.information.entropies import Entropies
from .._methods.information.method import InformationMethod
from .._options import Run
from .._samples.gaps import informative_gaps
from .._samples.intake import checked, of_labels, of_numbers
from .._samples.kinds import DISCRETE
from .._samples.levels import Inference
from .._samples.periods import of_columns
from .._samples.sample import Need, Sample, untied
from .._samples.survey import expect_ties
from .._samples.table import Table, joined
from .._samples.variable import check_distinct, kinds_of
from .arguments import Argument, RawTable
from .classes import check_classes, expect_classes
from .clumps import LARGEST_CLUMP
from .near_copies import expect_near_copies, without_near_copies


def read_variables(
    arguments: Mapping[str, Argument], run: Run, method: InformationMethod | None = None
) -> tuple[dict[str, Table], Sample]:
    """The checked variables, and a sample that describes their rows. Settles the run's window.

    Columns of a few frequent values become labels, unless ``method`` needs densities.
    """
    inference = Inference(list(arguments), "given", ranked=isinstance(method, Copula))
    samples, first = _read(arguments, list(arguments)[:1], run, inference, method)
    return {name: joined(list(map(_table, own))) for name, own in samples.items()}, first


def _read(
    arguments: Mapping[str, Argument],
    side: Collection[str],
    run: Run,
    inference: Inference,
    method: InformationMethod | None,
    searched: bool = True,
) -> tuple[dict[str, list[Sample]], Sample]:
    """The samples of each argument's numbers and labels, on one device, and a description of them all.

    Dependence is sought between the arguments of one ``side`` and the others, or else within it.
    """
    cleaning = run.cleaning = replace(run.cleaning, tabular=isinstance(method, Copula))
    if isinstance(method, Entropies):
        cleaning.refuse_category()
        inference = inference._replace(variables=())
    run.rows.check_indexes({name: own.any for name, own in arguments.items()})
    given = []
    for name, (numbers, labels) in arguments.items():
        given += [] if numbers is None else [of_numbers(numbers, name)]
        given += [] if labels is None else [of_labels(labels, name, cleaning)]

    def expect(samples: Sequence[Sample]) -> None:
        expect_ties(samples, cleaning, Need.DEPENDENCE, ranked=inference.ranked)
        expect_near_copies(samples, run)
        run.expect_order(samples[0], *_blocks(samples))

    samples: Sequence[Sample] = checked(given, cleaning, expect)
    samples = [replace(each, overview=samples[0].overview) for each in samples]
    for sample in samples:
        if sample.classes is not None:
            expect_classes(sample, sample.classes)
            sample.overview.expect(_combinations, [sample.points])
    samples = untied(samples, cleaning, Need.DEPENDENCE, inference)
    run.absorb(*samples)
    run.expect_order(samples[0], *_blocks(samples))
    if samples[0].omitted:
        others = [each for each in given if each.name not in (*side, "given")]
        for doubt in informative_gaps([each for each in given if each.name in side], others):
            run.warn(doubt)
    if not any(map(_has_small_classes, samples)):
        samples = without_near_copies(samples, run)
    run.examine_rows(samples[0], *_blocks(samples))
    samples = list(run.with_periods({str(at): sample for at, sample in enumerate(samples)}).values())
    beside_numbers = searched and any(len(sample.codes) < sample.shape[2] for sample in samples)
    for sample in samples:
        if sample.classes is not None:
            check_classes(sample, sample.classes, run, beside_numbers=beside_numbers)
    grouped = {name: [sample for sample in samples if sample.name == name] for name in arguments}
    return grouped, replace(samples[0], kinds=kinds_of(samples))


def _blocks(samples: Sequence[Sample]) -> list[Tensor]:
    return [each.points if each.classes is None else each.source for each in samples]


def _has_small_classes(sample: Sample) -> bool:
    """Whether the rows of one class could be taken for near-copies of each other."""
    if sample.classes is None:
        return False
    names, *more = sample.classes.names
    count = int(sample.overview.read(_combinations, [sample.points])) if more else len(names)
    return count * LARGEST_CLUMP > sample.shape[1]


def _combinations(blocks: Sequence[Tensor]) -> Tensor:
    return blocks[0].max() + 1


def _table(sample: Sample) -> Table:
    if sample.labels is not None:
        return Table.of(sample.labels)
    if not sample.coded and not sample.atoms:
        return sample.numbers()
    return joined(list(_single_columns(sample)))


def _single_columns(sample: Sample) -> Iterator[Table]:
    """Each column as a variable: a number, a label, or a number beside the label of its atoms."""
    whole, coded, spread = sample.numbers(), set(sample.coded), set(sample.spread)
    columns = zip(whole.numbers.split(1, 2), whole.as_recorded.split(1, 2), strict=True)
    for place, (numbers, recorded) in enumerate(columns):
        labels = sample.atoms[place][..., None] if place in sample.atoms else whole.labels
        if place in coded and place not in sample.atoms:
            yield Table.of(numbers.long())
        else:
            yield Table(
                numbers, labels, of_columns(sample.period, [place]), recorded if place in spread else None
            )


def read_columns(
    x: Any,
    discrete: Any,
    run: Run,
    name: str = "x",
    more: Mapping[str, Argument] | None = None,
    *,
    method: InformationMethod | None = None,
    pairwise: bool = True,
    searched: bool = True,
) -> tuple[list[Table], dict[str, Table], Sample]:
    """Each column of ``x`` as a variable, the ``more`` variables of the same rows, and their description.

    ``pairwise`` says that the columns will be taken two at a time. Unless they are ``searched`` for
    neighbours, a class of one row is no fault. See :func:`read_variables` for the rest.
    """
    x, table, names, kinds = x if isinstance(x, RawTable) else RawTable.of(x, discrete, name)
    plain = [place for place, kind in enumerate(kinds) if not kind]
    arguments, keys = {}, {}
    if len(plain) == len(kinds):
        arguments[name] = Argument(x, None)
    elif plain:
        check_distinct(names, name)
        arguments[name] = Argument(x[..., plain] if table is None else dict(table[at] for at in plain), None)
    for place in (place for place, kind in enumerate(kinds) if kind):
        keys[place] = f"column {place if names is None else repr(names[place])} of {name}"
        arguments[keys[place]] = Argument(
            None, x[..., place : place + 1] if table is None else table[place][1]
        )
    inference = Inference([name], pairwise=pairwise, ranked=isinstance(method, Copula))
    samples, sample = _read({**arguments, **(more or {})}, arguments, run, inference, method, searched)
    singles = _single_columns(samples[name][0]) if plain else iter(())
    columns = [_table(samples[keys[place]][0]) if kind else next(singles) for place, kind in enumerate(kinds)]
    labels: Sequence[str | int] = names or range(len(kinds))
    read = dict.fromkeys(labels, DISCRETE)
    read.update(zip((labels[place] for place in plain), sample.kinds.get(name, {}).values(), strict=False))
    others = {key: joined(list(map(_table, samples[key]))) for key in more or ()}
    described = {name: read, **{key: sample.kinds[key] for key in others}}
    return columns, others, replace(sample, columns=names, kinds=described)
