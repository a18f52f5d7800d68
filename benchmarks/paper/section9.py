"""Section 9: the error of the two-bandwidth dimension estimators, their rivals, and a drop in traffic."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import bpi_torch as bpi
from benchmarks._harness import table
from bpi_torch import densities

from .section7 import canvas, save

MIXTURE = densities.BetaUniformMixture(2, a=2, b=2)
T, M, N = 100_000, 35_000, 15_000
PLANE = torch.linalg.qr(densities.Normal(2).sample(3)).Q.T
PAPER = bpi.TwoBandwidth(independent=True, bias_correction=False)
PEAKS = ((150, 200), (400, 460))


def constants() -> dict[str, float]:
    """The arguments of ``predicted_mse``, from the true density. Like the paper's, they omit edges."""
    line = (torch.arange(400, dtype=torch.float64) + 0.5) / 400
    x = torch.cartesian_prod(line, line)
    log_f = MIXTURE.log_prob(x)
    f, laplacian = log_f.exp(), -0.8 * 72 * (x * (1 - x)).sum(1)
    entropy_bias = -float((laplacian / f).mean()) / (8 * math.pi)
    c_v = float((f * log_f.square()).mean() - (f * log_f).mean().square())
    return {"dimension": 2, "c_b": -2 * entropy_bias / math.log(2), "c_v": c_v}


def improved(method: bpi.TwoBandwidth) -> bpi.TwoBandwidth:
    """The correlated estimator with the same k, m and n, and so on half the rows, as in the paper."""
    return replace(method, independent=False)


def mse(rows: int, methods: Sequence[Any], repeats: int) -> np.ndarray:
    """Every method on the same ``repeats`` fresh samples."""

    def errors(x: Tensor) -> list[float]:
        return [
            float(bpi.intrinsic_dimension(x, method=each, window=0, resolution=None)) - 2 for each in methods
        ]

    samples = ((MIXTURE.sample(rows, seed=rows + repeat) @ PLANE).float() for repeat in range(repeats))
    return np.square([errors(x) for x in samples]).mean(0)


def show(axes: Any, name: str, values: Sequence[int], curves: Mapping[str, Sequence[float]]) -> None:
    for label, curve in curves.items():
        line = "k--" if label == "predicted" else "o:" if "k = 20" in label else "o-"
        axes.plot(values, curve, line, markersize=3, label=label)
    axes.set(xlabel=name, ylabel="mean squared error", yscale="log")
    rows = ([label, *(f"{error:.1e}" for error in curve)] for label, curve in curves.items())
    table(["MSE", *(f"{name} = {value:,}" for value in values)], rows)


def against_parameters(folder: Path, truth: dict[str, float], repeats: int) -> None:
    ranks, sizes = [5, 10, 20, 40, 80, 160], [10_000, 20_000, 30_000, 40_000, 47_000]
    by_k = [replace(PAPER, k=k, m=M, n=N) for k in ranks]
    by_m = [replace(PAPER, m=m).optimal(T, **truth) for m in sizes]
    print(f"\nPredicted best at M = {M:,}: k = {replace(PAPER, m=M).optimal(T, **truth).k}.")
    print(f"Predicted best of all: {PAPER.optimal(T, **truth)}.")
    figure, panels = canvas(2)
    for axes, name, values, methods in zip(panels, "kM", (ranks, sizes), (by_k, by_m), strict=True):
        independent, correlated = mse(T, [*methods, *map(improved, methods)], repeats).reshape(2, -1)
        predicted = [method.predicted_mse(**truth) for method in methods]
        show(
            axes, name, values, {"independent": independent, "correlated": correlated, "predicted": predicted}
        )
    panels[0].set(xscale="log")
    panels[1].set(xticks=sizes)
    save(figure, folder / "dimension_parameters.png")


def against_size(folder: Path, truth: dict[str, float], repeats: int) -> None:
    sizes, errors = [1000, 3000, 10_000, 30_000], []
    for size in sizes:
        best, plain = (
            PAPER.optimal(size, **truth),
            replace(PAPER, k=20, m=size // 2 - size // 50, n=size // 50),
        )
        methods = {
            "independent": best,
            "independent, k = 20": plain,
            "correlated": improved(best),
            "correlated, k = 20": improved(plain),
            "Farahmand": bpi.Farahmand(k=best.k + best.k % 2),
            "Costa": bpi.Costa(k=best.k),
            "Levina-Bickel, k = 20": bpi.LevinaBickel(),
            "default": None,
        }
        errors.append(mse(size, list(methods.values()), repeats))
    figure, axes = canvas(1)
    show(axes, "T", sizes, dict(zip(methods, np.transpose(errors), strict=True)))
    axes.set(xscale="log", xlim=(800, 10**6))
    figure.set_figwidth(6.5)
    save(figure, folder / "dimension_methods.png")


def traffic(rng: np.random.Generator) -> np.ndarray:
    """Two synthetic days of 11 routers. During the peaks one source drives them all."""
    time = np.arange(576)[:, None]
    load = 10 + np.sin(2 * math.pi * time / 288 + rng.random(11)) + rng.normal(size=(576, 11))
    for start, stop in PEAKS:
        load[start:stop] += rng.exponential(20, (stop - start, 1)) * rng.uniform(0.5, 1.5, 11)
    return load


def anomalies(folder: Path, repeats: int) -> None:
    methods = {
        "correlated": bpi.TwoBandwidth(k=3),
        "Levina-Bickel": bpi.LevinaBickel(k=8),
        "Costa": bpi.Costa(),
    }
    series = [traffic(np.random.default_rng(repeat)) for repeat in range(repeats)]
    figure, (left, right) = canvas(2)
    rows = []
    for name, method in methods.items():
        tracks = [bpi.dimension_monitor(x, length=48, method=method) for x in series]
        first = tracks[0]
        inside = sum((first.stop.clamp(max=b) - first.start.clamp(min=a)).clamp(min=0) for a, b in PEAKS)
        alarms = torch.stack([track.alarms for track in tracks]).double()
        rows.append([name, f"{alarms[:, inside >= 36].mean():.0%}", f"{alarms[:, inside == 0].mean():.1%}"])
        [line] = right.plot((first.start + first.stop) / 2, first.value, label=name)
        right.axhline(first.threshold, color=line.get_color(), linestyle=":")
    left.plot(series[0].sum(1), linewidth=0.7, label="all routers")
    left.set(xlabel="five-minute step", ylabel="synthetic traffic")
    right.set(xlabel="middle of the window", ylabel="dimension, and threshold")
    save(figure, folder / "dimension_traffic.png")
    table(["Method", "Alarms, windows 3/4 in a peak", "Alarms, ordinary windows"], rows)


def run(folder: Path, quick: bool) -> None:
    truth = constants()
    against_parameters(folder, truth, 1 if quick else 12)
    against_size(folder, truth, 1 if quick else 16)
    anomalies(folder, 2 if quick else 50)
