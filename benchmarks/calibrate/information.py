"""The priors of the default mutual information, which the divergences share."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from bpi_torch._methods.common.constants import InformationConstants
from bpi_torch._methods.information.correction import corrected
from bpi_torch._methods.information.curve import Curve, information_curve
from bpi_torch._methods.information.divergence import divergence_curve
from bpi_torch._methods.information.frame import normal_scores
from bpi_torch._methods.information.neighbours import default_k, octaves
from bpi_torch._options import Run
from bpi_torch._samples.table import Table

from ..information_tasks import (
    CONDITIONAL,
    DEVELOPMENT,
    DIVERGENCES,
    LABELLED,
    SUITE,
    WIDE,
    Task,
    uniform_noise,
)
from ..lifelike.case import Case as Lifelike
from ..lifelike.development import INFORMATION, OTHERS
from ._group import Case, Group, cached

_MOST_ROWS, _MOST_LATENTS = 5000, 32  # of the lifelike tasks; larger ones take too long
_LUCK = 0.2  # nats
_VALUES = 400_000  # the samples of a case hold about so many numbers

# Real tables often have hard edges, and the other sets have few.
_EDGES = {
    f"uniform noise, {half}, {rows} rows": uniform_noise(half)._replace(rows=rows)
    for half in (0.03, 0.2, 0.4, 1.2)
    for rows in (1000, 4000, 16_000)
}


def _samples(task: Task | Lifelike, rng: np.random.Generator) -> list[Tensor]:
    columns = sum(side.size for side in task.draw(rng, 2)) // 2
    samples = [task.draw(rng, task.rows) for _ in range(np.clip(_VALUES // (task.rows * columns), 3, 60))]
    return [
        torch.from_numpy(np.stack(side).reshape(len(side), task.rows, -1))
        for side in zip(*samples, strict=True)
    ]


def of_information(*sides: Tensor) -> Curve:
    """The curve of two variables, and of a condition if there is a third."""
    parts = [Table.of(side) for side in sides]
    x, y, given = normal_scores([*parts, parts[0].nothing()][:3], seed=0)
    ranks = octaves(default_k(x.numbers.shape[1], few=y.discrete))
    run = Run.from_options({})
    return information_curve([x, y], given, ranks, run.search, run.window)[0]


def of_divergence(p: Tensor, q: Tensor) -> Curve:
    return divergence_curve(p, q, 0.0, default_k(p.shape[1]), Run.from_options({"window": 0}))[0]


def case(name: str, task: Task | Lifelike, curve: Callable[..., Curve]) -> Case:
    truth, found = cached("information", name, lambda rng: (task.truth, curve(*_samples(task, rng))))
    # Where cubes are wider than the cloud and no normal law fits, a small error is luck, and earns nothing.
    unresolved = found.radii[:, 0].mean() > 1 and found.normal_misfit.mean() > 0.1
    return Case(name, truth, found, _LUCK if unresolved else None)


def _lifelike(measure: str) -> dict[str, Lifelike]:
    return {
        name: each
        for name, each in {**INFORMATION, **OTHERS}.items()
        if each.rows <= _MOST_ROWS and each.columns <= _MOST_LATENTS and each.measure == measure
    }


def tasks() -> dict[str, Task | Lifelike]:
    return SUITE | DEVELOPMENT | WIDE | CONDITIONAL | LABELLED | _lifelike("mutual_information") | _EDGES


def cases() -> Iterator[Case]:
    yield from (case(name, task, of_information) for name, task in tasks().items())
    divergences = {**DIVERGENCES, **_lifelike("kl_divergence")}
    yield from (case(name, task, of_divergence) for name, task in divergences.items())


def estimate(curve: Curve, constants: InformationConstants) -> tuple[Tensor, Tensor]:
    found = corrected(curve, constants)
    return found.value, (found.variance + found.bias_variance).sqrt()


_START = InformationConstants(
    count_noise=0.8,
    shared_noise=0.04,
    scale=0.3,
    scale_power=0.4,
    label_scale=1.5,
    scale_spread=0.3,
    edge_odds=0.05,
    ridge_odds=5.0,
    overshoot=0.2,
    normal_odds=20.0,
    amount_decay=0.7,
    norm_share=0.01,
    height_misfit=0.02,
    radius_misfit=0.03,
    fall_misfit=0.15,
    misfit_octaves=2.0,
    unresolved=0.05,
    unresolved_power=0.7,
    nonlocal_size=0.05,
)
GROUP = Group(_START, cases, estimate, margin=1.4)
