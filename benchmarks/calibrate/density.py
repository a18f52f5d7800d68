"""The errors of the learned density, and its blend with neighbours.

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
from torch import Tensor

import bpi_torch as bpi
from bpi_torch._learners.density.entropies import cross_entropies, held_out_bound, whole_space
from bpi_torch._learners.density.model import learn
from bpi_torch._methods.common.bounds import between, beyond
from bpi_torch._methods.common.constants import DensityConstants
from bpi_torch._methods.common.functionals import ShannonEntropy
from bpi_torch._methods.common.outcome import Job
from bpi_torch._methods.entropy.blend import blend, widened_errors
from bpi_torch._methods.entropy.neighbours import neighbour_entropies
from bpi_torch._methods.fitted_density.shortfall import LackOfFit, lack_of_fit, shortfall
from bpi_torch._methods.information.joint import evidence_of, fit_joint, hidden_information
from bpi_torch._options import Run
from bpi_torch._samples.table import Table

from ..families import DEVELOPMENT, SUITE, WIDE, Family, truth
from ..lifelike import case as lifelike
from ..lifelike.development import ENTROPY, INFORMATION
from ..planted.synthetic import STRONG, STRONG_STUDIED
from . import _variations as varied
from ._group import Case, Group, cached

Figures = dict[str, Any]
_RUN = Run.from_options({"window": 0})
_COLUMNS = (6, 8, 10, 12, 16, 20, 24, 32)
_MARGIN = 1.3  # errors are claimed this much too large, since new data are harder than these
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

    def variables(self) -> list[Table]:
        """Those of an information, ending with the condition."""
        whole = self.case.measure == "total_correlation"
        parts = [Table.of(each[None]) for each in (self.data[0].split(1, 1) if whole else self.data)]
        return parts if len(self.data) == 3 else [*parts, parts[0].nothing()]

    def measured(self, step: str, measure: Callable[[], Any]) -> Any:
        return cached("density", f"{step} {self.name}", lambda _: measure())


def _of_terms(terms: Tensor) -> Figures:
    return {"value": terms.mean()[None], "stderr": (terms.var() / len(terms)).sqrt()[None]}


def _entropy(sample: Sample) -> Figures | None:
    def learned() -> Figures | None:
        if (model := learn(sample.data[0], None, [sample.data[0].shape[1]], _RUN)) is None:
            return None
        whole = cross_entropies(model, [whole_space(model)])
        bounds = between(-np.inf, held_out_bound(model, whole, 1), whole.terms[:1])
        return {**_of_terms(whole.terms), "signs": lack_of_fit(model, whole, _RUN), "bounds": bounds}

    def neighbours() -> Figures:
        [found] = neighbour_entropies(bpi.Ensemble(), Job(sample.data[0][None], [ShannonEntropy()], _RUN))
        return {"counted": found.value, "counted_error": found.bias_or_zero}

    found = sample.measured("density", learned)
    return found and found | sample.measured("neighbours", neighbours)


def _information(sample: Sample) -> Figures | None:
    def learned() -> Figures | None:
        if (joint := fit_joint(sample.variables(), _RUN)) is None:
            return None
        entropies, signs, margins = evidence_of(joint, _RUN)
        found = {**_of_terms(entropies.terms), "gap": entropies.gap.mean()[None], "signs": signs}
        for at, (sign, own) in enumerate([*margins, *[(0, signs)] * _MARGINS][:_MARGINS]):
            found |= {f"sign {at}": torch.tensor([sign]), f"margin {at}": own}
        return found

    return sample.measured("joint density", learned)


def _case(
    kind: str, measure: Callable[[Sample], Figures | None], *groups: Iterable[tuple[str, lifelike.Case]]
) -> Case:
    samples = (Sample(name, case) for group in groups for name, case in group)
    found = [
        {**figures, "truth": cached("density", f"truth {sample.name}", sample.truth), "name": sample.name}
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


def _as_case(family: Family, rows: int) -> lifelike.Case:
    return lifelike.Case(
        0, lambda: lifelike.Task("entropy", lambda rng, n: (family.sample(rng, n),), truth(family, 1.0)), rows
    )


def cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)
    plain = [
        (f"{name}, {rows} rows", _as_case(each, rows))
        for name, each in (SUITE | DEVELOPMENT | WIDE).items()
        for rows in (500, 3000)
        if each.sample(rng, 2).shape[1] >= 5
    ]
    yield _case("entropy", _entropy, ENTROPY.items(), plain, varied.variations(varied.density, 80, _COLUMNS))
    narrow = [
        (name, case)
        for name, case in INFORMATION.items()
        if case.rows <= 5000 and " in " not in name and "label" not in name
    ]
    strong = [
        (f"{name}, {rows} rows", lifelike.Case(0, functools.partial(lifelike.Task, *task), rows))
        for name, (task, _) in (STRONG | STRONG_STUDIED).items()
        for rows in (1000, 3000, 10_000)
    ]
    yield _case(
        "information", _information, narrow, strong, varied.variations(varied.dependence, 70, _COLUMNS)
    )


def estimate(e: Figures, c: DensityConstants) -> tuple[Tensor, Tensor]:
    if e["kind"] == "information":
        margins = [(e[f"sign {at}"], e[f"margin {at}"]) for at in range(_MARGINS)]
        shift, error = hidden_information(e["gap"], e["signs"], margins, c)
        return e["value"] + shift, error.hypot(e["stderr"])
    level, error = shortfall(e["signs"], c)
    values = torch.stack([e["counted"], e["value"] - level], 1)
    errors = (torch.stack([e["counted_error"], error], 1) + 1e-9).maximum(beyond(values, e["bounds"]))
    value, error, _ = blend(
        values, widened_errors(values.diff()[:, 0], errors, e["signs"], c), e["stderr"], c
    )
    return value, error.hypot(e["stderr"])


def loss(case: Case, constants: DensityConstants) -> Tensor:
    """The log error and the normal log score, summed over the distributions."""
    value, claimed = estimate(case.evidence, constants)
    squares, variance = (value - case.truth).square(), (claimed / _MARGIN).square()
    surprise = _OUTLIER * (squares / variance / _OUTLIER).log1p()
    return ((squares + case.evidence["stderr"].square()).log() + variance.log() + surprise).sum() / 2


_START = DensityConstants(
    overlap=1.0,
    flow_gain=0.3,
    leak=0.3,
    skewness=1.0,
    flatness=3.0,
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
    neighbour_error=1.0,
    neighbour_discrepancy=1.0,
    model_discrepancy=1.0,
    own_noise=0.5,
)
GROUP = Group(_START, cases, estimate, loss=loss)
