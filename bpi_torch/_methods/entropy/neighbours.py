"""The neighbour estimate of entropies and other functionals."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from ..._density.frames import Frame, Torus, UnresolvedError
from ..._density.margins import Margins
from ..._density.scores import Scores
from ..._density.volumes import trigamma
from ..._density.whitening import Whitened
from ..._devices import algebra_device, moved_together, send
from ..._errors import InputError
from ..._options import Run
from ..._samples.circles import closed
from ..._samples.seeds import generator
from ..._samples.window import Window
from ..._search.searcher import Search
from ..common.batches import by_groups
from ..common.functionals import Functional, RenyiEntropy, TsallisEntropy
from ..common.outcome import Job, Outcome
from .curves import Curve, curves, needed_ranks, pilot_place, term_noise
from .frames import weighted_frames
from .leave_one_out import others

# Budgets of time and memory.
_MOST_K, _LEAST_K = 128, 8
_NEIGHBOUR_BUDGET = 2**23  # rows times k; extrapolation needs less reach as the noise falls
_FINE_ROWS = 2**16  # up to here, two ranks an octave
_ALL_SCORED, _LEAST_SCORED, _MOST_SCORED = 2**17, 2**15, 2**20  # rows

_ROWS_A_COLUMN = 4  # fewer do not determine the correlations of the normal scores


class Settings(Protocol):
    """The parameters of the default method, a dataclass of which outcomes get a copy with ``k`` filled in."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def k(self) -> int | None: ...

    @property
    def normal_scores(self) -> bool: ...


def neighbour_entropies(method: Settings, job: Job) -> list[Outcome]:
    """One outcome for each of the job's functionals. It warns of nothing, and expects no gradient.

    Values and errors stay on the batch's :func:`algebra_device`, where later decisions can read them at once.
    """
    kinds = [(first_rank(each), each.needs_x) for each in job.functionals]  # these decide the ranks
    found: dict[int, Outcome] = {}
    for kind in sorted(set(kinds)):
        same = [at for at, each in enumerate(kinds) if each == kind]
        outcomes = _outcomes(method, [job.functionals[at] for at in same], job)
        found.update(zip(same, outcomes, strict=True))
    return [found[at] for at in range(len(kinds))]


def _ranks(method: Settings, first: int, size: int, window: Window) -> list[int]:
    others(size, window, first + 1)
    if method.k is not None:
        others(size, window, method.k)
        if method.k <= first:
            raise InputError(f"k={method.k} leaves this functional no range of k. Pass k above {first}.")
    reach = min(_MOST_K, size // 8, max(_LEAST_K, _NEIGHBOUR_BUDGET // size))
    last = min(size - 1 - window.widest, method.k or max(reach, 4 * first))
    steps = (2, 3) if size <= _FINE_ROWS else (2,)
    ladder = {step << octave for step in steps for octave in range(last.bit_length())}
    ranks = sorted({first, *(k for k in ladder if first < k <= last)})
    return ranks if len(ranks) > 1 and not method.k else sorted({*ranks, last})


def _outcomes(method: Settings, functionals: Sequence[Functional], job: Job) -> list[Outcome]:
    # Tsallis entropies are extrapolated as Renyi's, on the log scale, so that the two agree.
    on_log_scale = [
        RenyiEntropy(each.alpha) if isinstance(each, TsallisEntropy) else each for each in functionals
    ]

    def outcomes(problems: slice, run: Run) -> list[Outcome]:
        found, normal = frame_curves(method, on_log_scale, replace(job, run=run), problems)
        found = [moved_together(frames, algebra_device(job.points), but="terms") for frames in found]
        return [
            _outcome(method, *pair, normal, job.keep_terms) for pair in zip(functionals, found, strict=True)
        ]

    # The whole batch decides which angles are closed, since its groups depend on the number of threads.
    return by_groups(outcomes, job.points, job.run.periodic(closed(job.points, job.run.search.period)))


def _outcome(
    method: Settings, functional: Functional, frames: Sequence[Curve], normal: Tensor, keep_terms: bool
) -> Outcome:
    linear = frames[0]
    figures = {**weighted_frames(frames)._asdict(), "curve": linear.values, "normal": normal}
    if keep_terms and linear.terms is not None:
        figures["terms"] = linear.terms
    if isinstance(functional, TsallisEntropy):
        figures = _as_tsallis(figures, functional)
    value, stderr, bias_error = (figures.pop(name) for name in ("value", "stderr", "bias_error"))
    terms = figures.pop("terms", None)
    return Outcome(
        replace(method, k=linear.ranks[-1]),
        value,
        stderr.square(),
        bias_error,
        terms=None if terms is None else terms + send(value, terms.device).unsqueeze(-1),
        diagnostics={"k": tuple(linear.ranks), **figures},
        in_nats=("curve", "curve_stderr", "frame_values", "normal"),
    )


def frame_curves(
    method: Settings, functionals: Sequence[Functional], job: Job, problems: slice = slice(None)
) -> tuple[list[Sequence[Curve]], Tensor]:
    """Each functional's curves, in the linear frame and then in the normal scores, for some of the problems.

    With them comes the Shannon entropy ``(B,)`` under the fitted Gaussian copula, or NaN without the scores.
    """
    x, run = job.points[problems].detach(), job.run
    _, size, d = x.shape
    first = max(map(first_rank, functionals))
    ranks = _ranks(method, first, size, run.window)

    def linear_curves(*, exact: bool) -> list[Curve]:
        frame, search = _linear_frame(x, job, problems, exact)
        return curves(x, frame, None, ranks, functionals, search, run.window)

    linear = None
    with contextlib.suppress(UnresolvedError):
        linear = linear_curves(exact=False)
    linear = linear or linear_curves(exact=True)
    if not method.normal_scores or size < _ROWS_A_COLUMN * d:
        return list(zip(linear, strict=True)), torch.full_like(linear[0].varentropy, math.nan)
    scored, normal = _scored(method, x, first, functionals, run.periodic(()))
    return list(zip(linear, scored, strict=True)), normal


def _linear_frame(x: Tensor, job: Job, problems: slice, exact: bool) -> tuple[Frame, Search]:
    search = job.run.search.periodic(())
    if period := job.run.search.period:
        torus = Torus(x, period)
        return torus, search.periodic(torus.period)
    return job.box.part(problems) if job.box else Whitened(
        x, job.run.seed, search.memory, exact=exact
    ), search


def _scored(
    method: Settings, x: Tensor, first: int, wanted: Sequence[Functional], run: Run
) -> tuple[list[Curve], Tensor]:
    _, total, d = x.shape
    # In low dimension a large sample extrapolates well as it is, and a part of it will do here.
    part = min(max(total >> max(0, 8 - d), _LEAST_SCORED), _MOST_SCORED)
    size = total if total <= _ALL_SCORED else part
    window = run.window
    if size < total:
        offsets = torch.randint(total // size, (size,), generator=generator(run.seed, "part"), device="cpu")
        rows = torch.arange(size, device="cpu") * total // size + offsets
        x = x.index_select(1, send(rows, x.device))
        window = Window(-(-window.lag * size // total)) if window.times is None else window.at(rows)
    least = first
    if any(each.needs_x for each in wanted):  # its correction for noise needs the equal of k = 2
        first = next(
            k for k in range(first, 4 * d + 9) if term_noise(k, d, joint=d > 1, margins=True) <= trigamma(2)
        )
    reach = method.k or max(_MOST_K // 4, 2 * least)
    method = method if size == total else replace(method, k=min(reach, size // 8))
    ranks = _ranks(method, max(least, min(first, (method.k or size // 2) - 1)), size, window)
    margins = Margins(x, ranks, run.seed, needed_ranks(wanted, ranks))
    frame = Scores(margins.places, run.seed) if d > 1 else None
    normal = (frame.entropy if frame else 0) - margins.mean_log_density[:, pilot_place(ranks)]
    return curves(x, frame, margins, ranks, wanted, run.search, window), normal


def first_rank(functional: Functional) -> int:
    """The least k at which terms have a finite variance."""
    return max(functional.least_k + functional.needs_x, math.floor(-2 * functional.power) + 1)


def _as_tsallis(renyi: dict[str, Tensor], functional: TsallisEntropy) -> dict[str, Tensor]:
    def convert(entropy: Tensor) -> Tensor:
        return functional.link(torch.ones_like(entropy), -entropy)[0]

    slope = (functional.power * renyi["value"]).exp()

    def scaled(figure: Tensor) -> Tensor:
        return figure * send(slope, figure.device).view(-1, *[1] * (figure.ndim - 1))

    return {
        **renyi,
        **{name: convert(renyi[name]) for name in ("value", "curve", "frame_values")},
        **{
            name: scaled(renyi[name])
            for name in ("stderr", "bias_error", "curve_stderr", "terms")
            if name in renyi
        },
    }
