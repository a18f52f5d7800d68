"""The manifolds on which the constants of ``dimension/gaps.py`` were chosen, beside those of the priors."""

from __future__ import annotations

import functools
import math
import warnings
from typing import Any

import numpy as np
from numpy.random import Generator

import bpi_torch as bpi

from . import _harness
from .calibrate.dimension import banana, cylinder, exponential, helix, two_spheres
from .dimension import Draw, cube, normal, paraboloid, sphere, torus
from .manifolds import Suite, suite


def sheared(rng: Generator, rows: int, d: int) -> np.ndarray:
    """A cube under a random linear map, so that its widths differ without a gap."""
    return cube(rng, rows, d) @ rng.normal(size=(d, 2 * d))


def ripples(rng: Generator, rows: int, d: int) -> np.ndarray:
    """A cube seen through 4 d plane waves."""
    phases = cube(rng, rows, d) @ rng.normal(0, 3 / math.sqrt(d), (d, 4 * d))
    return np.sin(phases + rng.uniform(0, 7, 4 * d))


def products(rng: Generator, rows: int, d: int) -> np.ndarray:
    """Skewed columns, and their products with their neighbours."""
    x = rng.gamma(3, 0.5, (rows, d))
    return np.c_[x, x * np.roll(x, 1, 1)]


def slab(rng: Generator, rows: int, d: int) -> np.ndarray:
    """A cube with a third of its sides cut to an eighth."""
    return cube(rng, rows, d) * np.where(np.arange(d) < d // 3, 1 / 8, 1)


def islands(rng: Generator, rows: int, d: int) -> np.ndarray:
    """Clusters of about 60 rows."""
    return 5 * normal(rng, rows // 60, d)[rng.integers(rows // 60, size=rows)] + normal(rng, rows, d)


def continents(rng: Generator, rows: int, d: int) -> np.ndarray:
    """Twelve clusters."""
    return 3 * normal(rng, 12, d)[rng.integers(12, size=rows)] + normal(rng, rows, d)


def power_law(rng: Generator, rows: int, d: int) -> np.ndarray:
    return normal(rng, rows, d) * np.arange(1, d + 1) ** -0.7


def common_factor(rng: Generator, rows: int, d: int) -> np.ndarray:
    """Normal columns whose correlations are all one half."""
    return normal(rng, rows, d) + normal(rng, rows, 1)


def funnel(rng: Generator, rows: int, d: int) -> np.ndarray:
    """A long, widening tube whose sides are bent into further columns."""
    along = rng.lognormal(0, 0.8, (rows, 1))
    across = 0.25 * along**0.5 * normal(rng, rows, d - 1)
    return np.c_[5 * along, across, np.cos(across)]


def henon(rng: Generator, rows: int, d: float) -> np.ndarray:
    """Henon's attractor, whose information dimension is 1.26."""
    x, y = 0.1 * rng.random((2, rows))
    for _ in range(100):
        x, y = 1 - 1.4 * x**2 + y, 0.3 * x
    return np.c_[x, y]


def arcs(rng: Generator, rows: int, d: int) -> np.ndarray:
    """A cube with each side bent into three quarters of a circle."""
    angles = 1.5 * math.pi * cube(rng, rows, d)
    return np.c_[np.cos(angles), np.sin(angles)]


def dust(rng: Generator, rows: int, d: float) -> np.ndarray:
    """A product of Cantor sets, of any dimension."""
    columns = math.floor(d) + 1
    return rng.integers(2, size=(rows, columns, 40)) @ 2 ** (-columns / d * np.arange(40))


def blurred(draw: Draw, columns: int, noise: float) -> Draw:
    """``draw`` in at least so many columns, with noise whose length is that share of the rows' spread."""

    def noisy(rng: Generator, rows: int, d: int) -> np.ndarray:
        x = draw(rng, rows, d)
        x = np.pad(x, ((0, 0), (0, max(0, columns - x.shape[1]))))
        return x + noise * math.sqrt(x.var(0).mean()) * rng.normal(size=x.shape)

    noisy.__name__ = f"{draw.__name__} in {columns} columns with noise {noise}"
    return noisy


CASES: dict[int, dict[Draw, tuple[Any, ...]]] = {
    300: {
        cube: (15,),
        sphere: (12,),
        ripples: (10,),
        dust: (1.5,),
        continents: (6,),
        blurred(cube, 20, 0.2): (2, 5),
        blurred(sphere, 50, 0.1): (3,),
    },
    2000: {
        cube: (14, 45, 100),
        normal: (30,),
        sphere: (15, 30, 50),
        two_spheres: (14, 24),
        cylinder: (12, 20),
        torus: (8, 14),
        paraboloid: (15,),
        banana: (12, 20),
        exponential: (15,),
        sheared: (5, 25, 50),
        ripples: (4, 9, 16),
        products: (4, 8, 16),
        slab: (3, 6),
        islands: (3, 10),
        continents: (5, 15),
        power_law: (8, 20),
        common_factor: (6, 20),
        funnel: (5, 12),
        henon: (1.26,),
        arcs: (6, 12, 20),
        dust: (0.7, 1.3, 1.7, 2.5),
        blurred(cube, 40, 0.3): (2, 4, 8),
        blurred(cube, 8, 0.15): (1, 3, 6),
        blurred(cube, 200, 0.3): (3, 12),
        blurred(cube, 60, 0.05): (20, 40),
        blurred(normal, 30, 0.2): (2, 6),
        blurred(sphere, 30, 0.2): (1, 2, 5),
        blurred(sphere, 0, 0.04): (1, 2, 8),
        blurred(torus, 30, 0.15): (2, 4),
        blurred(torus, 0, 0.03): (2, 7),
        blurred(helix, 0, 0.02): (1, 2),
        blurred(helix, 20, 0.06): (1, 2),
        blurred(paraboloid, 30, 0.15): (2, 5),
        blurred(ripples, 30, 0.1): (2, 5, 10),
        blurred(products, 0, 0.04): (3, 8),
        blurred(banana, 40, 0.1): (3, 12),
        blurred(cylinder, 12, 0.1): (2, 5),
    },
}


def development(cases: dict[Draw, tuple[Any, ...]], seed: int, rows: int) -> Suite:
    rng = np.random.default_rng(seed)
    return {f"{draw.__name__}, {d}": (d, draw(rng, rows, d)) for draw in cases for d in cases[draw]}


def main() -> None:
    args = _harness.parser(__doc__).parse_args()
    warnings.simplefilter("ignore", bpi.ReliabilityWarning)
    for rows in [min(CASES)] if args.quick else CASES:
        print(f"\n## {rows} rows")
        suite(functools.partial(development, CASES[rows]), rows, 1 if args.quick else 3, 0, args.device)


if __name__ == "__main__":
    main()
