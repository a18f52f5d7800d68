"""The errors of the learned parts, and their blend with neighbours.

Each distribution gives one sample, since distributions differ more than samples do. A case here is all the
samples of one kind of estimate.
"""

from __future__ import annotations

import functools
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from bpi_torch._methods.information.question import Question, ceiling
from bpi_torch._methods.learned import allowances
from bpi_torch._methods.learned.blend import blend, widened_errors
from bpi_torch._methods.learned.classifier import classify
from bpi_torch._methods.learned.entropies import cross_entropies, held_out_bound, whole_space
from bpi_torch._methods.learned.folds import worth_learning
from bpi_torch._methods.learned.model import learn
from bpi_torch._methods.learned.shortfall import LackOfFit, lack_of_fit, shortfall
from torch import Tensor

import bpi_torch as bpi
from bpi_torch._methods.common.bounds import between, beyond
from bpi_torch._methods.common.constants import DensityConstants
from bpi_torch._methods.common.functionals import ShannonEntropy
from bpi_torch._methods.common.outcome import Job, Outcome
from bpi_torch._methods.entropy.neighbours import neighbour_entropies
from bpi_torch._methods.information import reduction
from bpi_torch._methods.information.blind_spot import with_blind_spot
from bpi_torch._methods.information.divergence import copula_divergence
from bpi_torch._methods.information.learned import counted, fitted, is_gaussian_copula
from bpi_torch._methods.information.learned_divergence import log_ratio
from bpi_torch._options import Run
from bpi_torch._samples.table import Table

from .. import information_tasks
from ..families import DEVELOPMENT, SUITE, Family, truth
from ..lifelike import case as lifelike
from ..lifelike.development import ENTROPY, INFORMATION, OTHERS
from . import _variations as varied
from ._group import Case, Group, cached

Figures = dict[str, Any]
_RUN = Run.from_options({"window": 0})
_COLUMNS = (6, 8, 10, 12, 16, 20, 24, 32)
_MARGIN = 1.15  # errors are claimed this much too large, since new data are harder than these
_OUTLIER = 25.0  # a squared z-score beyond which the cost grows only as the logarithm
_MARGINS = 3  # the most that a question here has
_TRUTH_BATCHES, _TRUTH_ROWS = 12, 8192


class Sample:
    """One sample of a distribution, drawn when it is first needed."""

    def __init__(self, name: str, case: lifelike.Case) -> None:
        self.name, self.case = name, case

    @functools.cached_property
    def data(self) -> list[Tensor]:
        arrays = self.case.draw(np.random.default_rng([zlib.crc32(self.name.encode()), 1]))
        return [torch.as_tensor(each).reshape(len(each), -1) for each in arrays]

    def truth(self, rng: np.random.Generator) -> Tensor:
        batch = self.case.task.truth
        values = [batch(rng, _TRUTH_ROWS) for _ in range(_TRUTH_BATCHES)] if callable(batch) else [batch]
        return torch.tensor([np.mean(values)], dtype=torch.float64)

    def question(self) -> Question:
        whole = self.case.measure == "total_correlation"
        parts = [Table.of(each[None]) for each in (self.data[0].split(1, 1) if whole else self.data)]
        return Question(parts[:2], parts[2]) if len(self.data) == 3 else Question(parts, parts[0].nothing())

    def measured(self, step: str, measure: Callable[[], Any]) -> Any:
        return cached("learned", f"{step} {self.name}", lambda _: measure())


def _of_terms(terms: Tensor) -> Figures:
    return {"value": terms.mean()[None], "stderr": (terms.var() / len(terms)).sqrt()[None]}


def _of_neighbours(outcome: Outcome) -> Figures:
    return {"counted": outcome.value, "counted_error": outcome.bias_or_zero}


def _entropy(sample: Sample) -> Figures | None:
    def learned() -> Figures | None:
        if (model := learn(sample.data[0], None, [sample.data[0].shape[1]], _RUN)) is None:
            return None
        whole = cross_entropies(model, [whole_space(model)])
        bounds = between(-np.inf, held_out_bound(model, whole, 1), whole.terms[:1])
        return {**_of_terms(whole.terms), "signs": lack_of_fit(model, whole, _RUN), "bounds": bounds}

    def neighbours() -> Figures:
        return _of_neighbours(
            neighbour_entropies(bpi.Ensemble(), Job(sample.data[0][None], [ShannonEntropy()], _RUN))[0]
        )

    found = sample.measured("density", learned)
    return found and found | sample.measured("neighbours", neighbours)


def _information(sample: Sample, step: str = "whole", reduce: Callable | None = None) -> Figures | None:
    reduced = reduce and sample.measured(step, lambda: reduce(sample.question()))
    if reduce and not reduced:
        return None

    def question() -> Question:
        return reduced.question if reduced else sample.question()

    def learned() -> Figures | None:
        if (fit := fitted(question(), _RUN)) is None:
            return None
        found = {**_of_terms(fit.entropies.terms), "gap": fit.entropies.gap.mean()[None], "signs": fit.signs}
        for at, (sign, signs) in enumerate([*fit.margins, *[(0, fit.signs)] * _MARGINS][:_MARGINS]):
            found |= {f"sign {at}": torch.tensor([sign]), f"margin {at}": signs}
        least = held_out_bound(fit.model, fit.entropies, -1) if question().is_classification else 0
        return {**found, "bounds": between(least, np.inf, found["value"])}

    def neighbours() -> Figures:
        asked = question()
        return _of_neighbours(with_blind_spot(counted(bpi.Copula(), asked, _RUN), asked.rows, asked.width))

    found = sample.measured(f"density {step}", learned)
    rest, has_gap = (reduced.rest, reduced.has_gap) if reduced else (0.0, True)
    left_out = {"rest": torch.tensor([rest]), "has_gap": torch.tensor([has_gap])}
    return found and found | sample.measured(f"neighbours {step}", neighbours) | left_out


def _leading(question: Question) -> reduction.Reduced | None:
    return reduction.leading_components(
        question, [reduction.components_of(part, _RUN) for part in question.variables], _RUN
    )


def _canonical(question: Question) -> reduction.Reduced | None:
    sides = [reduction.components_of(part, _RUN) for part in question.parts]
    return reduction.canonical_pairs(question, sides, 0.0, _RUN, curved=True)


def _labels(sample: Sample) -> Figures | None:
    def learned() -> Figures:
        side = reduction.components_of(sample.question().parts[0], _RUN)
        held_out, seen = classify(side, sample.data[1][:, 0].unique(return_inverse=True)[1], _RUN)
        found = {
            "most": ceiling(sample.question().parts),
            "minor": torch.tensor([reduction.minor_share(side)]),
        }
        return {"held_out": held_out.mean()[None], "seen": seen.mean()[None], **found}

    found = _information(sample, "components", _leading) or _information(sample)
    return found and found | sample.measured("classified", learned)


def _divergence(sample: Sample) -> Figures | None:
    def learned() -> Figures | None:
        if (ratio := log_ratio(*sample.data, _RUN)) is None:
            return None
        found = _of_terms(ratio.terms)
        found["stderr"] = (found["stderr"].square() + ratio.variance).sqrt()
        return {**found, "excess": ratio.excess[None], "signs": ratio.signs[0], "other": ratio.signs[1]}

    def neighbours() -> Figures:
        p, q = sample.data
        return _of_neighbours(
            with_blind_spot(copula_divergence(bpi.Copula(), p[None], q[None], 0.0, _RUN), *p.shape)
        )

    found = sample.measured("densities", learned)
    return found and found | sample.measured("neighbours", neighbours)


def _case(
    kind: str, measure: Callable[[Sample], Figures | None], *groups: Iterable[tuple[str, lifelike.Case]]
) -> Case:
    samples = (Sample(name, case) for group in groups for name, case in group)
    found = [
        {**figures, "truth": cached("learned", f"truth {sample.name}", sample.truth), "name": sample.name}
        for sample in samples
        if (figures := measure(sample))
    ]
    evidence = {"kind": kind, "name": [each.pop("name") for each in found]}
    for key, first in found[0].items():
        parts = [each[key] for each in found]
        evidence[key] = (
            LackOfFit(*map(torch.cat, zip(*parts, strict=True)))
            if isinstance(first, LackOfFit)
            else torch.cat(parts)
        )
    return Case(f"{kind}, {len(found)} distributions", evidence["truth"], evidence)


def _as_case(family: Family) -> lifelike.Case:
    return lifelike.Case(
        0, lambda: lifelike.Task("entropy", lambda rng, n: (family.sample(rng, n),), truth(family, 1.0))
    )


def _standard_tasks() -> Iterator[tuple[str, lifelike.Case]]:
    """Those that are wide enough to learn from, and are no Gaussian copula."""
    for name, task in (
        information_tasks.SUITE | information_tasks.DEVELOPMENT | information_tasks.WIDE
    ).items():
        for repeat in range(2):
            drawn = lifelike.Task("mutual_information", task.draw, task.truth)
            case = lifelike.Case(0, lambda drawn=drawn: drawn, task.rows)
            question = Sample(name, case).question()
            if worth_learning(question.rows, question.width) and not is_gaussian_copula(question, _RUN):
                yield f"{name}, sample {repeat}", case


def cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)
    plain = [
        (name, _as_case(each))
        for name, each in (SUITE | DEVELOPMENT).items()
        if each.sample(rng, 2).shape[1] >= 6
    ]
    yield _case("entropy", _entropy, ENTROPY.items(), plain, varied.variations(varied.density, 80, _COLUMNS))
    tasks = [(name, case) for name, case in INFORMATION.items() if case.rows <= 5000]
    labelled = [(name, case) for name, case in tasks if "label" in name]
    embedded = [(name, case) for name, case in tasks if " in " in name and "label" not in name]
    narrow = [task for task in tasks if task not in labelled + embedded]
    yield _case(
        "information",
        _information,
        narrow,
        _standard_tasks(),
        varied.variations(varied.dependence, 70, _COLUMNS),
    )
    by_components = functools.partial(_information, step="components", reduce=_leading)
    yield _case(
        "components", by_components, embedded, varied.variations(varied.embedded, 30, (4, 6, 8, 12, 16))
    )
    by_pairs = functools.partial(_information, step="pairs", reduce=_canonical)
    yield _case("canonical pairs", by_pairs, varied.variations(varied.hidden, 16, (4, 8, 12)))
    yield _case(
        "labels",
        _labels,
        labelled,
        varied.variations(varied.wide_label, 40, _COLUMNS),
        varied.variations(varied.hidden_label, 16, _COLUMNS[:4]),
    )
    known = [(name, case) for name, case in OTHERS.items() if name.startswith("KL")]
    yield _case("divergence", _divergence, known, varied.variations(varied.divergence, 24, _COLUMNS[:5]))


def learned_alone(e: Figures, c: DensityConstants) -> tuple[Tensor, Tensor]:
    """The values and bias errors before the blend."""
    if e["kind"] == "entropy":
        level, error = shortfall(e["signs"], c)
        return e["value"] - level, error
    if e["kind"] == "divergence":
        return allowances.of_divergence(e["value"], e["excess"], (e["signs"], e["other"]), c)
    return allowances.of_information(
        e["value"], e["gap"], e["signs"], [(e[f"sign {at}"], e[f"margin {at}"]) for at in range(_MARGINS)], c
    )


def estimate(e: Figures, c: DensityConstants) -> tuple[Tensor, Tensor]:
    def blended(
        *both: tuple[Tensor, Tensor], bounds: Tensor, signs: LackOfFit | None
    ) -> tuple[Tensor, Tensor]:
        values, errors = (torch.stack(pair, 1) for pair in zip(*both, strict=True))
        errors = (errors + 1e-9).maximum(beyond(values, bounds))
        if signs is not None:
            errors = widened_errors(
                (1 if e["kind"] == "entropy" else -1) * values.diff()[:, 0], errors, signs, c
            )
        return blend(values, errors, e["stderr"], c)[:2]

    bounds = e.get("bounds", between(-np.inf, np.inf, e["value"]))
    value, error = blended(
        (e["counted"], e["counted_error"]), learned_alone(e, c), bounds=bounds, signs=e["signs"]
    )
    if "rest" in e:
        error = allowances.of_projection(value, error + 1e-9, e["rest"], e["has_gap"], c)
    if "held_out" in e:
        bounds = between(torch.maximum(bounds[:, 0], e["held_out"]), np.inf, value)
        classified = allowances.of_classifier(e["held_out"], e["seen"], e["most"], e["minor"], c)
        value, error = blended((value, error), classified, bounds=bounds, signs=None)
    return value, torch.hypot(error, e["stderr"])


def loss(case: Case, constants: DensityConstants) -> Tensor:
    """The log error and the normal log score, summed over the distributions."""
    value, claimed = estimate(case.evidence, constants)
    squares, variance = (value - case.truth).square(), (claimed / _MARGIN).square()
    surprise = _OUTLIER * (squares / variance / _OUTLIER).log1p()
    return ((squares + case.evidence["stderr"].square()).log() + variance.log() + surprise).sum() / 2


_START = DensityConstants(
    overlap=1.0,
    shear_gain=0.3,
    leak=0.3,
    skewness=1.0,
    relative_spread=0.5,
    gap_spread=0.05,
    least_spread=0.05,
    tail_decay=1.0,
    attenuation=4.0,
    offset=0.05,
    relative_error=0.3,
    information_shift=1.0,
    information_error=0.3,
    information_gap=0.1,
    hidden_error=0.5,
    classifier_odds=1.0,
    classifier_gap=0.5,
    classifier_error=0.02,
    classifier_rest=0.2,
    component_loss=0.2,
    projection_loss=0.2,
    projection_floor=0.05,
    divergence_error=1.0,
    divergence_excess=0.5,
    neighbour_error=1.0,
    neighbour_discrepancy=1.0,
    model_discrepancy=1.0,
    own_noise=0.5,
)
GROUP = Group(_START, cases, estimate, loss=loss)
