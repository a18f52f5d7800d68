"""The default method: leave-one-out estimates over many k, in two frames, weighted to cancel their bias."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch

from ..._errors import check_choice, check_integer
from ..._progress import stage
from ..._samples.circles import closed
from ..common.allowances import with_few_rows
from ..common.batches import on_device
from ..common.budget import job_at, of_rows, searched_rows
from ..common.functionals import ShannonEntropy
from ..common.outcome import Job, Method, Outcome
from .gradient import with_gradient
from .learned import with_learned_density
from .neighbours import neighbour_entropies
from .reliability import warn_if_unreliable


@dataclass(frozen=True, kw_only=True)
class Ensemble(Method):
    """A weighted ensemble of leave-one-out estimates over k, with an interval that allows for its bias.

    One search gives the estimate at every k. Their drift with k shows the bias, which is extrapolated away.
    This is done on the whitened data and on their normal scores, and the two results are blended by their
    expected errors. Where their bias outweighs their noise, a learned density joins, as far as it
    earns its place. If the data need a gradient, it is that of :class:`LeaveOneOut`: ranks have none.

    The result's ``diagnostics`` hold ``normal``, the Shannon entropy if the copula were Gaussian, and
    ``dimension``, which is what the data fill at their finest scale. ``frame_values`` and ``frame_weights``
    are the estimates from whitened data and from normal scores, with their weights. Where learning is tried,
    ``neighbours`` is the estimate without it, and ``learned_weight`` is its share.

    Attributes:
        k: The largest k. By default 128, and less for very small and very large samples. If it is
            given, all rows are searched. Otherwise a large sample of over 8 columns gives a random share.
        normal_scores: Whether to use the normal scores too. Without them it is quicker and less accurate.

    References:
        - Sricharan, Wei and Hero (2013), doi:10.1109/TIT.2013.2251456, for weights that cancel bias.
        - Kozachenko and Leonenko (1987), https://www.mathnet.ru/eng/ppi797.
    """

    k: int | None = None
    normal_scores: bool = True

    def __post_init__(self) -> None:
        if self.k is not None:
            object.__setattr__(self, "k", check_integer("k", self.k, 2))
        check_choice("normal_scores", self.normal_scores, (True, False))

    def __repr__(self) -> str:
        return f"Ensemble(k={self.k}{'' if self.normal_scores else ', normal_scores=False'})"

    @classmethod
    def _evaluate(cls, methods: Sequence[Ensemble], job: Job) -> Iterator[tuple[int, list[Outcome]]]:
        for place, method in enumerate(methods):
            rows = searched_rows(method, [job.points], job.run)
            own = job if rows is None else job_at(job, rows)
            with torch.no_grad(), torch.autocast(job.points.device.type, enabled=False):
                outcomes = [with_few_rows(each, job.points.shape[1]) for each in method._outcomes(own)]
            for outcome in outcomes:
                if not _rests_on_learning(outcome):
                    warn_if_unreliable(outcome, own)
            pairs = zip(
                (on_device(each, job.points.device) for each in outcomes), job.functionals, strict=True
            )
            yield place, [of_rows(with_gradient(*each, own), rows) for each in pairs]

    def _outcomes(self, job: Job) -> list[Outcome]:
        # Two closed circles can wind around each other. Cut open, they fall into pieces that models miss.
        circles = sum(map(bool, closed(job.points, job.run.search.period)))
        searched = job.points.shape[:2].numel() * (1 + self.normal_scores)
        if job.box or not job.run.learns or circles > 1 or job.points.shape[2] < 3:
            with stage(1, searched):
                return neighbour_entropies(self, job)
        others = [each for each in job.functionals if not isinstance(each, ShannonEntropy)]
        with stage(0.5, searched):
            shannon, *rest = neighbour_entropies(self, replace(job, functionals=[ShannonEntropy(), *others]))
        outcomes = [shannon if isinstance(each, ShannonEntropy) else rest.pop(0) for each in job.functionals]
        return with_learned_density(shannon, outcomes, job)


def _rests_on_learning(outcome: Outcome) -> bool:
    return "learned_weight" in outcome.diagnostics and bool(
        (outcome.diagnostics["learned_weight"] > 0.5).all()
    )
