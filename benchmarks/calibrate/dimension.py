"""The priors of the intrinsic dimension. The cases are the two development suites and further manifolds."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

import bpi_torch as bpi
from bpi_torch._methods.common.constants import DimensionConstants
from bpi_torch._methods.dimension.curve import Curve, measure_curve
from bpi_torch._methods.dimension.extrapolated import log_dimension
from bpi_torch._options import Run
from bpi_torch._samples.window import INDEPENDENT

from ..dimension import SUITES, Draw, cube, normal, paraboloid, sphere, swiss_roll, torus
from . import Case, Group, cached
from ._fit import score

_SAMPLES = 12
# On top of the usual margin. A manifold's error is mostly bias, so all its samples miss or none does.
_MARGIN = 1.25


def ball(rng: Generator, rows: int, d: int) -> np.ndarray:
    return sphere(rng, rows, d + 1)[:, :d]


def beta(rng: Generator, rows: int, d: int) -> np.ndarray:
    return rng.beta(2, 5, (rows, d))


def exponential(rng: Generator, rows: int, d: int) -> np.ndarray:
    return rng.exponential(size=(rows, d))


def logistic(rng: Generator, rows: int, d: int) -> np.ndarray:
    return rng.logistic(size=(rows, d))


def brick(rng: Generator, rows: int, d: int) -> np.ndarray:
    return cube(rng, rows, d) * np.geomspace(1, 0.3, d)


def cylinder(rng: Generator, rows: int, d: int) -> np.ndarray:
    return np.c_[sphere(rng, rows, d - d // 2), 2 * cube(rng, rows, d // 2)]


def two_spheres(rng: Generator, rows: int, d: int) -> np.ndarray:
    """The product of two spheres."""
    return np.c_[sphere(rng, rows, d // 2), sphere(rng, rows, d - d // 2)]


def helix(rng: Generator, rows: int, d: int) -> np.ndarray:
    turn = 8 * math.pi * rng.random(rows)
    return np.c_[np.cos(turn), np.sin(turn), turn / 10, 3 * cube(rng, rows, d - 1)]


def banana(rng: Generator, rows: int, d: int) -> np.ndarray:
    x = normal(rng, rows, d)
    return np.c_[x, 0.4 * x * np.roll(x, 1, 1)]


def waves(rng: Generator, rows: int, d: int) -> np.ndarray:
    """A cube seen through 20 plane waves."""
    return np.sin(cube(rng, rows, d) @ rng.normal(0, 4 / math.sqrt(d), (d, 20)) + rng.uniform(0, 7, 20))


def wrapped_normal(rng: Generator, rows: int, d: int) -> np.ndarray:
    """Normal angles of unlike spreads, on a torus."""
    angles = normal(rng, rows, d) * np.linspace(1.5, 0.6, d)
    return np.c_[np.cos(angles), np.sin(angles)]


def rippled_normal(rng: Generator, rows: int, d: int) -> np.ndarray:
    """Normal rows seen through 30 plane waves."""
    return np.sin(normal(rng, rows, d) @ rng.normal(0, 1 / math.sqrt(d), (d, 30)) + rng.uniform(0, 7, 30))


def noisy_normal(rng: Generator, rows: int, d: int) -> np.ndarray:
    return np.pad(normal(rng, rows, d), ((0, 0), (0, 50 - d))) + 0.01 * d * normal(rng, rows, 50)


def noisy_sphere(rng: Generator, rows: int, d: int) -> np.ndarray:
    return np.pad(sphere(rng, rows, d), ((0, 0), (0, 39 - d))) + 0.008 * normal(rng, rows, 40)


def noisy_cube(rng: Generator, rows: int, d: int) -> np.ndarray:
    return np.pad(cube(rng, rows, d), ((0, 0), (0, 12 - d))) + 0.002 * d * normal(rng, rows, 12)


def near_copies(rng: Generator, rows: int, d: int) -> np.ndarray:
    """Normal rows, of which a fifth repeat another up to a small error."""
    x = normal(rng, rows - rows // 5, d)
    return np.r_[x, x[: rows // 5] + 1e-3 * normal(rng, rows // 5, d)]


_OWN: dict[int, dict[Draw, tuple[int, ...]]] = {
    200: {
        cube: (2, 4, 8),
        sphere: (2, 6),
        torus: (2, 4),
        paraboloid: (3, 6),
        normal: (3, 7),
        ball: (5,),
        exponential: (4,),
        cylinder: (2, 5),
        two_spheres: (4, 7),
        brick: (6,),
        wrapped_normal: (5,),
        rippled_normal: (3, 7),
        noisy_sphere: (3,),
        banana: (4,),
        waves: (3,),
        noisy_cube: (3,),
    },
    1000: {
        swiss_roll: (2,),
        ball: (3, 8),
        beta: (3, 8),
        exponential: (2, 6),
        logistic: (3, 8),
        brick: (3, 6),
        cylinder: (3, 7),
        two_spheres: (4, 8),
        helix: (1, 2),
        banana: (3, 8),
        waves: (2, 6),
        noisy_sphere: (2, 4),
        noisy_cube: (2, 5),
        wrapped_normal: (3, 8),
        rippled_normal: (3, 7),
        torus: (3, 6),
        noisy_normal: (2, 4),
        near_copies: (4,),
    },
}


def _measure(draw: Draw, rows: int, d: int, rng: Generator) -> Curve:
    points = torch.from_numpy(np.stack([draw(rng, rows, d) for _ in range(_SAMPLES)]))
    k = bpi.Extrapolated()._settled(rows, INDEPENDENT).k
    return measure_curve(points, k, None, Run.from_options({})).curve


def cases() -> Iterator[Case]:
    suites = [(rows, draws) for sizes, draws in list(SUITES.values())[:2] for rows in sizes]
    for rows, draws in [*suites, *_OWN.items()]:
        for draw, dimensions in draws.items():
            for d in dimensions:
                name = f"{draw.__name__}, d = {d}, T = {rows}"
                curve = cached("dimension", name, functools.partial(_measure, draw, rows, d))
                yield Case(name, math.log(d), curve)


def estimate(curve: Curve, constants: DimensionConstants) -> tuple[Tensor, Tensor]:
    """The log of the dimension, so that errors count in proportion."""
    fit = log_dimension(curve, constants)
    return fit.value, (fit.variance + fit.bias_variance).sqrt()


def _loss(case: Case, constants: DimensionConstants) -> Tensor:
    def with_margin(curve: Curve, constants: DimensionConstants) -> tuple[Tensor, Tensor]:
        value, error = estimate(curve, constants)
        return value, error / _MARGIN

    return score(Group(_START, cases, with_margin), case, constants)


_START = DimensionConstants(
    edge=0.2,
    edge_sd=0.1,
    edge_thinning=20.0,
    edge_unevenness=3.0,
    edge_threshold=3.0,
    curvature_sd=0.2,
    sphere_second=0.2,
    sphere_fourth=0.2,
    sphere_spread=0.3,
    disturbance_penalty=3.0,
    noise=0.05,
    fold=0.1,
    copies=2.0,
    bias_inflation=2.0,
)
GROUP = Group(_START, cases, estimate, loss=_loss)
