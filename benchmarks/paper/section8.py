"""Section 8: how often the surrogate cross-entropy test prefers a false factor graph to a true one."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import bpi_torch as bpi
from benchmarks._harness import table

from .section7 import canvas, save

TRUE = {"l": [(0, 1, 3, 4), 2], "m": [(0, 1), (3, 4), 2], "n": [(3, 4), 0, 1, 2]}
FALSE = {"l": [(0, 1, 2, 3), 4], "m": [(0, 2), (1, 3), 4], "n": [(1, 3), 0, 2, 4]}
PRINTED = {
    "ll": 0.071,
    "mm": 0.067,
    "nn": 0.068,
    "lm": 0,
    "ln": 0,
    "mn": 0,
    "ml": 0.689,
    "nl": 0.995,
    "nm": 0.691,
}
NAMES = [f"{true}T vs {false}F" for true, false in PRINTED]
BATCH_ROWS = 10**6


class Outcome(NamedTuple):
    """For each of the nine tests: the statistic's mean, and the observed and predicted error rates."""

    mean: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray


def draw(rng: np.random.Generator, repeats: int, rows: int) -> np.ndarray:
    """Even mixtures of Beta(5, 2) and Beta(2, 5). The last two columns share their component."""
    x = rng.beta(5, 2, (repeats, rows, 5))
    return np.where(rng.integers(2, size=(repeats, rows, 4))[..., [0, 1, 2, 3, 3]], x, 1 - x)


def true_gap() -> float:
    """The information between the last two columns, which every false model misses, by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    high, weights = 30 * ((nodes + 1) / 2) ** 4 * (1 - nodes) / 2, weights / 2
    single = (high + high[::-1]) / 2
    joint = (np.outer(high, high) + np.outer(high[::-1], high[::-1])) / 2
    return float(weights @ (joint * np.log(joint / np.outer(single, single))) @ weights)


def simulate(rows: int, repeats: int, **options: Any) -> Outcome:
    """The nine tests, with ``rows`` rows for each factor of the two models."""
    figures = []
    for place, (true, false) in enumerate(PRINTED):
        rng, size = np.random.default_rng([rows, place]), rows * (len(TRUE[true]) + len(FALSE[false]))
        step = max(1, BATCH_ROWS // size)
        samples = (draw(rng, min(step, repeats - done), size) for done in range(0, repeats, step))
        tests = [bpi.compare_models(x, TRUE[true], FALSE[false], window=0, **options) for x in samples]
        value, stderr = (torch.cat([getattr(test, name) for test in tests]) for name in ("value", "stderr"))
        predicted = torch.special.ndtr(value.mean() / stderr.mean())
        figures.append([float(part) for part in (value.mean(), (value > 0).double().mean(), predicted)])
    return Outcome(*np.array(figures).T)


def run(folder: Path, quick: bool) -> None:
    few, many = (1, 10) if quick else (10, 200)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bpi.ReliabilityWarning)  # six tests differ in E on purpose
        large = {
            name: simulate(10_000, few, independent=True, method=bpi.BPI(k=20, m=8000, n=2000, boundary=step))
            for name, step in (("no boundary step", False), ("q = 0.3", 0.3))
        }
        small = simulate(200, many, independent=True, method=bpi.BPI(k=20, m=160, n=40, boundary=False))
        shared = simulate(200, few, method=bpi.LeaveOneOut())
    gap = true_gap()
    print(f"\nThe true statistic is {-gap:.3f}. Errors are of {few} runs, and of {many} at M + N = 200.")
    table(
        ["Test", "Printed error rate", *(f"{what}, {name}" for name in large for what in ("Mean", "Errors"))],
        (
            [
                name,
                printed,
                *(cell for o in large.values() for cell in (f"{o.mean[at]:+.3f}", f"{o.observed[at]:.2f}")),
            ]
            for at, (name, printed) in enumerate(zip(NAMES, PRINTED.values(), strict=True))
        ),
    )
    table(
        ["Test, M + N = 200", "Mean", "Errors", "Predicted", "Mean, shared rows", "Errors, shared rows"],
        ([name, *(f"{part[at]:.2f}" for part in (*small, *shared[:2]))] for at, name in enumerate(NAMES)),
    )

    figure, (left, right) = canvas(2)
    for name, outcome in {**large, "M + N = 200": small, "shared rows": shared}.items():
        left.plot(NAMES, outcome.mean, "o", markersize=4, label=name)
    left.axhline(-gap, color="k", linestyle="--", label="truth")
    left.set(ylabel="mean statistic, nats", title="Above zero, the false model wins")
    right.plot(NAMES, list(PRINTED.values()), "kx", label="printed")
    right.plot(NAMES, large["no boundary step"].observed, "o", markersize=4, label="the paper's sizes")
    right.plot(NAMES, small.observed, "oC2", markersize=4, label="M + N = 200")
    right.plot(NAMES, small.predicted, "_C2", markersize=14, label="predicted for that")
    right.set(ylabel="error rate", title="Wrong choices")
    for axes in (left, right):
        axes.tick_params(axis="x", labelrotation=60, labelsize=8)
    save(figure, folder / "structure_errors.png")
