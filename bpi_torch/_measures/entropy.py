"""Entropies, and any functional of a density."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .._density.frames import Boxed
from .._devices import send
from .._encoding.arguments import arguments_of, holds_names
from .._encoding.constraints import expect_constraints, thickened_input
from .._encoding.near_copies import expect_near_copies, without_near_copies
from .._encoding.rounded_surfaces import warn_of_rounded_surface
from .._encoding.variables import read_variables
from .._errors import InputError, check_choice
from .._estimate import Estimate
from .._methods.common.functionals import (
    Functional,
    FunctionalLike,
    Renyi,
    Shannon,
    ShannonEntropy,
    Tsallis,
    as_functional,
)
from .._methods.common.outcome import Job, Method, Outcome
from .._methods.common.subsamples import averaged, taken
from .._methods.entropy.discrete import label_entropy
from .._methods.entropy.ensemble import Ensemble
from .._options import Options, Run
from .._progress import stage, whole_call
from .._samples.checks import check_full_rank, expect_rank
from .._samples.intake import checked, of_numbers
from .._samples.sample import Need, Sample, untied
from .._samples.survey import expect_ties
from .classical import check_density
from .report import home_of, report, unit_scale

if TYPE_CHECKING:
    from typing_extensions import Unpack


def entropy(
    x: Any,
    *,
    method: Method | None = None,
    support: Any = None,
    discrete: bool | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """The entropy ``-E[log f(X)]`` of the law from which the rows of ``x`` were drawn.

    For numbers ``f`` is a density, and this is the differential entropy. For labels it is the probability of
    a row's combination of classes, and the estimate allows for classes that the sample has not seen.

    Args:
        x: ``(T,)``, ``(T, d)`` or ``(*batch, T, d)``: a tensor, an array, a list or a data frame.
        method: :class:`Ensemble` by default; or :class:`BPI`, :class:`LeaveOneOut`, :class:`Baryshnikov`,
            :class:`UniformKernel`.
        support: ``(low, high)``, if the density is known to fill exactly this box. Only the part of each
            ball that lies inside it is then counted, which removes the bias of the edges.
        discrete: Whether ``x`` holds labels. By default it does if all its columns are text or categorical.
        options: See :class:`Options`.

    Returns:
        An :class:`Estimate` of the batch shape, in nats. Its value has a gradient if ``x`` needs one.
    """
    check_choice("discrete", discrete, (None, True, False))
    if method is None and support is None:
        if discrete or (discrete is None and holds_names(x)):
            return _of_labels(x, Run.from_options(options))
    elif discrete:
        raise InputError("method and support describe a density, and labels have none. Leave them out.")
    return _estimate(x, Shannon(), method, support, options)


def _of_labels(x: Any, run: Run) -> Estimate:
    run.refuse("labels", period="Leave it out.")
    variables, sample = read_variables(arguments_of({"x": x}, True), run)
    table = variables["x"]
    if run.rows:
        [outcome] = averaged(
            lambda rows, own: [label_entropy(table.labels[:, rows], own)], table.numbers, run
        )
    else:
        outcome = label_entropy(table.labels, run)
    return report("discrete entropy", outcome, sample, run, home=home_of(x))


def renyi_entropy(
    x: Any, alpha: float, *, method: Method | None = None, support: Any = None, **options: Unpack[Options]
) -> Estimate:
    """The Renyi entropy ``log E[f^(alpha - 1)] / (1 - alpha)`` in nats. See :func:`entropy` for the rest.

    References:
        - Rényi (1961), https://projecteuclid.org/euclid.bsmsp/1200512181.
        - Leonenko, Pronzato and Savani (2008), doi:10.1214/07-AOS539.
    """
    return _estimate(x, Renyi(alpha), method, support, options)


def tsallis_entropy(
    x: Any, alpha: float, *, method: Method | None = None, support: Any = None, **options: Unpack[Options]
) -> Estimate:
    """The Tsallis entropy ``(E[f^(alpha - 1)] - 1) / (1 - alpha)``. See :func:`entropy` for the rest.

    References:
        - Tsallis (1988), doi:10.1007/BF01016429.
    """
    return _estimate(x, Tsallis(alpha), method, support, options)


def functional(
    x: Any,
    g: FunctionalLike,
    *,
    method: Method | None = None,
    support: Any = None,
    **options: Unpack[Options],
) -> Estimate:
    """The mean ``E[g(f(X), X)]`` of a function of the density ``f``. See :func:`entropy` for the rest.

    ``g`` takes float64 densities ``(n,)`` and their points ``(n, d)``, and returns ``(n,)``. It must treat
    each point by itself, in torch operations, since its derivatives in ``f`` come from autograd. Intervals
    assume that it is smooth in ``f``, and are too narrow if it jumps.

    A density from k neighbours is noisy, which biases any nonlinear ``g``. So ``g`` is averaged over five
    shifts of ``log f``, with weights that are exact for 1, ``log f``, ``f ** -0.5``, ``f ** 0.5`` and ``f``,
    and otherwise right to second order.
    """
    return _estimate(x, g, method, support, options)


def _estimate(
    x: Any, wanted: FunctionalLike, method: Method | None, support: Any, options: Options
) -> Estimate:
    chosen, run = as_functional(wanted), Run.from_options(options)
    default = isinstance(chosen, ShannonEntropy) and method is None and support is None
    unit_scale(run, chosen.name, chosen.in_nats)
    with whole_call(chosen.name, run.search.progress):
        with stage(0.1):
            sample = _checked(x, run)
            if thick := thickened_input(sample, run, allowed=default):
                sample = _checked(thick.points, run)
            sample, job = _job(sample, [chosen], support, run, keep_terms=True)
        with stage(1, job.points.shape[:2].numel()):
            [(_, [outcome])] = evaluate([method], job)
    check_density([outcome.method], job.points, sample.columns, job.run, rescaled=job.box is not None)
    found = report(chosen.name, outcome, sample, job.run, in_nats=chosen.in_nats, home=home_of(x))
    return found if thick is None else thick.restored(found)


def make_job(
    x: Any, functionals: Sequence[Functional], support: Any, run: Run, *, keep_terms: bool
) -> tuple[Sample, Job]:
    """Check and clean the data."""
    for each in functionals:
        unit_scale(run, each.name, each.in_nats)
    return _job(_checked(x, run), functionals, support, run, keep_terms=keep_terms)


def _checked(x: Any, run: Run) -> Sample:
    """The rows without gaps. All that a device must tell of clean rows comes back in one transfer."""

    def expect(samples: Sequence[Sample]) -> None:
        expect_constraints(*samples)
        expect_rank(*samples)
        expect_ties(samples, run.cleaning, Need.DENSITY)
        expect_near_copies(samples, run)
        run.expect_order(samples[0])

    run.cleaning.refuse_category()
    run.rows.check_indexes({"x": x})
    return checked([of_numbers(x, "x")], run.cleaning, expect)[0]


def _job(
    sample: Sample, functionals: Sequence[Functional], support: Any, run: Run, *, keep_terms: bool
) -> tuple[Sample, Job]:
    check_full_rank(sample)
    [sample] = untied([sample], run.cleaning, Need.DENSITY)
    run.absorb(sample)
    warn_of_rounded_surface(sample, run)
    run.expect_order(sample)
    [sample] = without_near_copies([sample], run)
    run.examine_rows(sample)
    [sample] = run.with_periods({"x": sample}).values()
    if sample.period and support is not None:
        raise InputError("A column with a period has no edges for support to describe. Leave support out.")
    box = None
    if support is not None:
        steps = None if sample.resolution is None else send(sample.resolution, sample.points.device)
        box = Boxed(sample.points, support, steps)
    return sample, Job(sample.points, functionals, run.periodic(sample.period), box, keep_terms)


def entropy_method(method: Any) -> Method:
    """The estimator of density functionals that a ``method`` argument stands for."""
    if method is not None and not isinstance(method, Method):
        raise InputError(
            f"method={method!r} does not estimate density functionals. "
            "Pass an object such as bpi.BPI(k=8) or bpi.LeaveOneOut(k=4), or None for the default."
        )
    return method or Ensemble()


def evaluate(asked: Sequence[Method | None], job: Job) -> Iterator[tuple[int, list[Outcome]]]:
    """Yield each method's place and outcomes. Methods of one class go together, to share searches."""
    methods = list(map(entropy_method, asked))
    if job.run.rows:
        yield from enumerate(_on_subsamples(methods, job))
        return
    places: dict[type[Method], list[int]] = {}
    for place, method in enumerate(methods):
        places.setdefault(type(method), []).append(place)
    for kind, same in places.items():
        for at, outcomes in kind._evaluate([methods[place] for place in same], job):
            yield same[at], outcomes


def _on_subsamples(methods: Sequence[Method], job: Job) -> list[list[Outcome]]:
    """The outcomes of each method. Shannon's entropy allows larger subsamples than the other functionals."""

    def estimate(functionals: list[Functional], rows: Tensor, run: Run) -> list[Outcome]:
        box = job.box and job.box.part((slice(None), rows))
        found = dict(evaluate(methods, Job(taken(job.points, rows), functionals, run, box)))
        return [outcome for place in range(len(methods)) for outcome in found[place]]

    is_linear, found = [isinstance(each, ShannonEntropy) for each in job.functionals], {}
    batched = job.box is None and all(isinstance(method, Ensemble) for method in methods)
    for linear in sorted(set(is_linear)):
        some = [each for each, kind in zip(job.functionals, is_linear, strict=True) if kind == linear]
        outcomes = averaged(partial(estimate, some), job.points, job.run, linear=linear, batched=batched)
        found[linear] = iter([each if job.keep_terms else replace(each, terms=None) for each in outcomes])
    return [[next(found[linear]) for linear in is_linear] for _ in methods]
