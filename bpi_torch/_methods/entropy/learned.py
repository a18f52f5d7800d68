"""Entropies and other functionals of a learned density, and their blend with the neighbour estimates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from ..._density.variance import row_variance
from ..._devices import gathered
from ..._errors import ReliabilityWarning
from ..._learners.density.entropies import CrossEntropies, cross_entropies, held_out_bound, whole_space
from ..._learners.density.model import learn
from ..._learners.folds import bounded_rows
from ..._options import Run
from ..._progress import paced, stage
from ..common.batches import mixed, on_device, one_problem, ramp, stacked, with_weight
from ..common.bounds import between, within_bounds
from ..common.constants import DensityConstants
from ..common.functionals import Functional, ShannonEntropy
from ..common.outcome import Job, Outcome
from ..common.plug_in import PlugIn
from ..fitted_density.shortfall import lack_of_fit, shortfall
from .blend import blended
from .reliability import manifold_bias

_COLUMNS = 6  # at which learning starts as soon as the neighbours' bias outweighs their noise
_AMPLE_ROWS = 400  # a fold of 80 rows confirms a model, and one of 40 hardly does
_MOST_SHORTFALL = 1.0  # nats; a model that misses more is warned of
_NOTED_WEIGHT = 0.05


def need_of_entropy(shannon: Outcome, rows: int, d: int) -> Tensor:
    """``(B,)`` from 0 to 1, for the neighbours' Shannon entropy: the most weight that a density may earn.

    In few columns neighbours are about as accurate and ten times as quick, so their bias must be the larger.
    There they also tell a thinner manifold for certain, to which a density would give a finite entropy.
    """
    bias, variance, dimension = gathered(
        [shannon.bias_or_zero, shannon.variance, shannon.diagnostics["dimension"]]
    )
    if d < _COLUMNS:
        bias = bias * (manifold_bias(dimension, shannon.diagnostics["k"], rows, d) == 0) * (d / _COLUMNS) ** 3
    return ramp(4 * (bias / variance.sqrt() - 0.9)) * min(max(2 * rows / _AMPLE_ROWS - 1, 0), 1)


def with_learned_density(shannon: Outcome, outcomes: Sequence[Outcome], job: Job) -> list[Outcome]:
    """The neighbour ``outcomes`` of the job's functionals, each blended with that of a learned density.

    All get the weight that the density earns against ``shannon``, the neighbours' Shannon entropy.
    """
    needs = need_of_entropy(shannon, *job.points.shape[1:]).tolist()
    if not any(needs):
        return [each if job.points.shape[2] < _COLUMNS else with_weight(each, each, 0.0) for each in outcomes]
    points = job.points.detach()
    shannon, *outcomes = (on_device(each, points.device) for each in (shannon, *outcomes))
    problems = [
        _blended(
            one_problem(shannon, at), [one_problem(each, at) for each in outcomes], points[at], need, job
        )
        for at, need in enumerate(paced(needs))
    ]
    return [stacked(each) for each in zip(*problems, strict=True)]


def _blended(
    shannon: Outcome, outcomes: list[Outcome], points: Tensor, need: float, job: Job
) -> list[Outcome]:
    rows = bounded_rows(len(points), job.run.seed, points.device)
    run, points = job.run.at(rows).periodic(()), points[rows]
    with stage(0.8):
        model = learn(points, None, [points.shape[1]], run) if need else None
    if model is None:
        return [with_weight(each, each, 0.0) for each in outcomes]
    whole = cross_entropies(model, [whole_space(model)])
    signs = lack_of_fit(model, whole, run)
    level, error = shortfall(signs, DensityConstants())
    learned = _plug_in(ShannonEntropy(), whole, level, error, points, run)
    bounds = between(-math.inf, held_out_bound(model, whole, 1), level)
    entropy, weight = blended(shannon, replace(learned, bounds=bounds), signs)
    entropy, weight = replace(mixed(shannon, entropy, need), bounds=entropy.bounds), weight * need
    if weight > _NOTED_WEIGHT:
        how = "mainly" if weight > 0.5 else "in part"
        run.note(f"The estimate rests {how} on {model}, learned from the sample.")
    if weight > 0.5 and float(level) > _MOST_SHORTFALL:
        run.warn(
            ReliabilityWarning(
                f"Held-out rows show only that the entropy is at most {float(bounds[0, 1]):.1f} nats. "
                f"The learned density misses about {float(level):.1f} nats of structure, which was "
                "extrapolated. On a thinner manifold the entropy is minus infinity. Use fewer columns "
                "or more rows."
            )
        )
    found = []
    for functional, outcome in zip(job.functionals, outcomes, strict=True):
        if isinstance(functional, ShannonEntropy):
            both = within_bounds(entropy)
        else:
            both = mixed(outcome, _plug_in(functional, whole, level, error, points, run), weight)
        found.append(with_weight(both, outcome, weight))
    return found


def _plug_in(
    functional: Functional, whole: CrossEntropies, level: Tensor, error: Tensor, points: Tensor, run: Run
) -> Outcome:
    """The functional of the model's log density, which is too low by ``level`` and varies by its gap.

    Where g is the power s of f, a log density of variance v overstates it as a shift of s v / 2 would.
    What the model misses is detail that it smooths away, of variance twice ``level``, and acts the other way.
    """
    log_f, x = (level - whole.terms)[None], points[None]
    first, second = PlugIn(functional, log_f, x, None, len(points)).slopes
    power = (second / first).nan_to_num(0, 0, 0).clamp(-1, abs(functional.power) + 1)
    plug = PlugIn(functional, log_f + power * (level - whole.gap / 2), x, None, len(points))
    slope = plug.slopes[0]
    variance = row_variance(plug.terms + slope, run.window) / len(points)
    return Outcome(None, plug.value, variance, error * (slope.abs() * (1 + power.abs())).mean(1), plug.terms)
