"""The paper's bipartite plug-in estimator: its parameters, and its value and variance."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..._density.boundary import LipschitzRule
from ..._density.variance import row_variance
from ..._errors import InputError, check_choice, check_integer, check_number
from ..common.functionals import Functional
from ..common.outcome import Job, Method, Outcome
from ..common.plug_in import PlugIn
from ..common.splits import Balls, Request, Split, split_balls
from ..theory.constants import Constants, best_k
from ..theory.from_sample import fit_constants

_STACKED_VALUES = 2**18


@dataclass(frozen=True, kw_only=True)
class BPI(Method):
    """The bipartite plug-in estimator of Sricharan, Raich and Hero.

    ``n`` points are evaluated against ``m`` others: ``mean g(f, x)`` with ``f = (k - 1) / (m V)``, and ``V``
    the volume of the ball that reaches the k-th of them. The variance is ``c4 / n + c5 / m``. The interval is
    centred on the estimator's mean, which edges and curvature move away from the truth.

    Attributes:
        k: By default the rate-matched ``m ** (2 / (2 + d))``. ``"optimal"`` fits the bias over k, as
            :func:`theory.from_data` does, and takes the k of least predicted error; a batch shares one k.
        m: Reference points. By default all that ``n`` leaves, or half the rows.
        n: Evaluation points. By default all that ``m`` leaves.
        boundary: Whether boundary points take their density from the nearest interior point. True chooses
            the threshold q of Algorithm 1 from the data; a number is q; a :class:`LipschitzRule` is the
            paper's formula. A known ``support`` makes the step unnecessary, and it is skipped.
        bias_correction: Whether to remove the bias of finite k, by the exact factors of the Beta law.
        shuffle: Whether one seeded permutation comes first. The first ``n`` rows are then evaluated against
            the last ``m``.
        cross_fit: Whether to average over the ``T // n`` splits whose evaluation sets do not overlap.
        repeats: The number of permutations to average over.

    References:
        - Sricharan, Raich and Hero (2012), doi:10.1109/TIT.2012.2195549.
    """

    k: int | Literal["optimal"] | None = None
    m: int | None = None
    n: int | None = None
    boundary: bool | float | LipschitzRule = True
    bias_correction: bool = True
    shuffle: bool = True
    cross_fit: bool = False
    repeats: int = 1

    def __post_init__(self) -> None:
        for name, least in (("k", 1), ("m", 1), ("n", 2), ("repeats", 1)):
            if name == "k" and isinstance(self.k, str):
                check_choice("k", self.k, ("optimal",))
            elif getattr(self, name) is not None or name == "repeats":
                object.__setattr__(self, name, check_integer(name, getattr(self, name), least))
        for name in ("bias_correction", "shuffle", "cross_fit"):
            check_choice(name, getattr(self, name), (True, False))
        if not isinstance(self.boundary, bool | LipschitzRule):
            q = 0.0 if self.boundary == 0 else check_number("boundary", self.boundary, 0)
            object.__setattr__(self, "boundary", q)
        if self.repeats > 1 and not self.shuffle:
            raise InputError(f"repeats={self.repeats} would repeat one split. Pass shuffle=True as well.")

    def __repr__(self) -> str:
        changed = (
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if repr(value) != repr(getattr(BPI, name))
        )
        return f"BPI({', '.join(changed)})"

    def _settled(self, size: int, d: int, least_k: int = 1) -> BPI:
        """This method with ``k``, ``m`` and ``n`` filled in for ``size`` rows, if it fits them."""
        m = self.m or size - (self.n or size // 2)
        n = self.n or size - m
        if m < 1 or n < 2 or m + n > size:
            raise InputError(
                f"{self!r} needs {max(m, 1) + max(n, 2)} rows, and there are {size}. "
                "Lower m or n, or add rows."
            )
        if isinstance(self.k, str):
            raise InputError('k="optimal" serves only entropies and functionals. Pass a number, or no k.')
        k = self.k or max(3, least_k + 1, round(m ** (2 / (2 + d))))
        if k > m:
            raise InputError(f"k={k} is more than the m={m} reference points. Lower k or add rows.")
        return replace(self, k=k, m=m, n=n)

    def _requests(self, size: int) -> list[Request]:
        """The balls that a settled method needs, one set for each of its splits."""
        assert isinstance(self.k, int)
        assert self.m
        assert self.n
        offsets = range(0, size - self.n + 1, self.n) if self.cross_fit else [0]
        orders = range(self.repeats) if self.shuffle else [None]
        splits = [Split(order, offset) for order in orders for offset in offsets]
        return [Request(split, self.k, self.m, self.n, self.boundary) for split in splits]

    def _constants(self, job: Job, functional: Functional) -> list[Constants]:
        """Each problem's constants of bias and variance, from this method's first split."""
        _, size, d = job.points.shape
        settled = replace(self, k=None, boundary=False if job.box else self.boundary)._settled(size, d)
        return fit_constants(job, functional, settled._requests(size)[0])

    def _at_own_k(self, job: Job, functional: Functional) -> Outcome:
        """The outcome of a method whose k depends on the functional."""
        method = self
        if self.k == "optimal":
            method = replace(self, k=None)._settled(*job.points.shape[1:])
            assert method.m
            assert method.n
            k = best_k(method._constants(job, functional), method.m, method.n, self.bias_correction)
            method = replace(method, k=k)
        [(_, [outcome])] = self._at_shared_k([method], replace(job, functionals=[functional]))
        return outcome

    @classmethod
    def _evaluate(cls, methods: Sequence[BPI], job: Job) -> Iterator[tuple[int, list[Outcome]]]:
        _, size, d = job.points.shape

        def shares_k(method: BPI) -> bool:
            if method.k is not None:
                return method.k != "optimal"
            return len({method._settled(size, d, each.least_k).k for each in job.functionals}) == 1

        fixed = [place for place, method in enumerate(methods) if shares_k(method)]
        for at, outcomes in cls._at_shared_k([methods[place] for place in fixed], job):
            yield fixed[at], outcomes
        for place, method in enumerate(methods):
            if place not in fixed:
                yield place, [method._at_own_k(job, functional) for functional in job.functionals]

    @staticmethod
    def _at_shared_k(methods: Sequence[BPI], job: Job) -> Iterator[tuple[int, list[Outcome]]]:
        _, size, d = job.points.shape
        least_k = max(functional.least_k for functional in job.functionals)
        settled = [method._settled(size, d, least_k) for method in methods]
        if job.box:
            settled = [replace(method, boundary=False) for method in settled]
        wanted: list[tuple[int, Request]] = []
        for place, method in enumerate(settled):
            if job.run.window and method.shuffle:
                raise InputError(
                    "A shuffled split cannot honour window= or groups=. Pass BPI(shuffle=False)."
                )
            requests = method._requests(size)
            for functional in job.functionals:
                functional.check_k(requests[0].k, method.bias_correction)
            wanted += [(place, request) for request in requests]

        splits = Counter(place for place, _ in wanted)
        parts: dict[int, list[list[Outcome]]] = {}
        # A general g is corrected by its own k and m, and a split has its own groups: neither stacks.
        stackable = job.run.window.times is None and not any(each.needs_x for each in job.functionals)
        found = split_balls([request for _, request in wanted], job.frame, job.run)
        for stack in _stacks(found, _STACKED_VALUES * stackable):
            places = [wanted[at][0] for at, _ in stack]
            cases = [_Case(settled[wanted[at][0]], wanted[at][1], balls) for at, balls in stack]
            results = [_on_splits(cases, each, job) for each in job.functionals]
            for place, *outcomes in zip(places, *results, strict=True):
                parts.setdefault(place, []).append(outcomes)
                if len(parts[place]) == splits[place]:
                    by_functional = zip(*parts.pop(place), strict=True)
                    yield place, [_pooled(settled[place], each, size) for each in by_functional]


class _Case(NamedTuple):
    """One split of a settled method."""

    method: BPI
    request: Request
    balls: Balls


def _stacks(found: Iterable[tuple[int, Balls]], most: int) -> Iterator[list[tuple[int, Balls]]]:
    """Runs of balls of one shape, with at most so many values in a run of several."""
    for shape, alike in groupby(found, lambda pair: pair[1].log_volume.shape):
        while stack := list(islice(alike, max(1, most // shape.numel()))):
            yield stack


def _on_splits(cases: Sequence[_Case], functional: Functional, job: Job) -> list[Outcome]:
    """The outcome of each case. They go as one batch, since small calls cost more than their work."""
    method, request, balls = cases[0]
    batch, window = len(job.points), job.run.window.at(balls.rows)
    log_f = torch.cat(
        [
            functional.log_f(c.balls.log_volume, c.request.k, c.request.m, c.method.bias_correction)
            for c in cases
        ]
    )
    x = job.points[:, balls.rows] if functional.needs_x else None
    plug = PlugIn(functional, log_f, x, request.k if method.bias_correction else None, request.m)
    m = log_f.new_tensor([case.request.m for case in cases]).unsqueeze(1).expand(-1, batch).flatten()
    variance, constants = plug.bipartite_variance(m, window)
    c4, c5 = (constants[name].expand_as(variance).split(batch) for name in ("c4", "c5"))
    values, variances, terms = (part.split(batch) for part in (plug.value, variance, plug.terms))
    pooled = [case.method.cross_fit or case.method.repeats > 1 for case in cases]
    influences = row_variance(plug.terms + plug.slopes[0], window).split(batch) if any(pooled) else ()

    outcomes = []
    for at, (method, _, balls) in enumerate(cases):
        diagnostics = {"c4": c4[at], "c5": c5[at], **balls.diagnostics}
        if pooled[at]:
            diagnostics["influence"] = influences[at]
        outcome = Outcome(method, values[at], variances[at], diagnostics=diagnostics)
        if job.keep_terms:
            outcome = replace(outcome, terms=terms[at], rows=balls.rows, boundary=balls.boundary)
        outcomes.append(outcome)
    return outcomes


def _pooled(method: BPI, parts: Sequence[Outcome], size: int) -> Outcome:
    """The mean over splits. It cannot beat the variance of using every row in both roles."""
    if len(parts) == 1:
        return parts[0]

    def mean(values: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(values)).mean(0)

    def joined(name: str) -> Tensor | None:
        values = [getattr(part, name) for part in parts]
        return None if values[0] is None else torch.cat(values, -1)

    diagnostics = {
        name: mean([part.diagnostics[name] for part in parts]) if isinstance(value, Tensor) else value
        for name, value in parts[0].diagnostics.items()
    }
    single, floor = mean([part.variance for part in parts]), diagnostics.pop("influence") / size
    folds = len(parts) // method.repeats
    if folds > 1:
        assert method.n
        single = torch.maximum(floor * size / (folds * method.n), single / folds)
    floor = torch.minimum(floor, single)
    variance = floor + (single - floor) / method.repeats
    value = mean([part.value for part in parts])
    return Outcome(
        method, value, variance, None, joined("terms"), joined("rows"), joined("boundary"), diagnostics
    )
