"""Section 7: bias, variance, normality and intervals of the bipartite estimator on the paper's mixture."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

import bpi_torch as bpi
from benchmarks import targets
from benchmarks._harness import table
from bpi_torch import densities, theory

MIXTURE = densities.BetaUniformMixture()
K, M, N = 52, 7000, 3000
SIZES = (1250, 2500, 5000, 10_000, 20_000)
STEPS = {"no boundary step": False, "q from the data": True, "q = 0.3": 0.3}
BATCH = 50


class Runs(NamedTuple):
    """``(methods, repeats)`` errors and reported standard errors."""

    error: np.ndarray
    stderr: np.ndarray


class Laws(NamedTuple):
    """The paper's terms alone, and the library's prediction for the estimator without a boundary step."""

    paper: theory.Constants
    library: theory.Constants


def simulate(rows: int, methods: Sequence[Any], repeats: int, alpha: float = 1.0) -> Runs:
    """Every method on the same ``repeats`` fresh samples."""
    tables = [
        bpi.sweep(
            MIXTURE.sample((min(BATCH, repeats - done), rows), seed=rows + done),
            methods,
            functional=bpi.Renyi(alpha),
            window=0,
        )
        for done in range(0, repeats, BATCH)
    ]
    error = torch.cat([each.value for each in tables], 1) - MIXTURE.renyi_entropy(alpha)
    return Runs(error.numpy(), torch.cat([each.stderr for each in tables], 1).numpy())


def canvas(panels: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.6 * panels, 3.5), layout="constrained")
    return figure, figure.subplots(1, panels)


def save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=90)


def log_sizes(axes: Any) -> None:
    axes.set(xscale="log", xlabel="T")
    axes.set_xticks(SIZES, map(str, SIZES))
    axes.set_xticks([], minor=True)


def bias_against_k(folder: Path, laws: Laws, repeats: int) -> None:
    ranks = [3, 5, 7, 10, 14, 19, 26, 35, 42, 52, 66, 83, 105, 140, 200]
    methods = bpi.grid(bpi.BPI, bias_correction=[False, True], boundary=STEPS.values(), k=ranks, m=M, n=N)
    biases = simulate(M + N, methods, repeats).error.mean(1).reshape(2, len(STEPS), -1)
    figure, panels = canvas(2)
    rows = []
    for axes, corrected, seen in zip(panels, (False, True), biases, strict=True):
        curves = dict(zip(STEPS, seen, strict=True))
        for name, curve in curves.items():
            axes.plot(ranks, curve, "o-", markersize=3, label=name)
        for name, law, line in (
            ("paper's terms", laws.paper, "k--"),
            ("with the edge term", laws.library, "k:"),
        ):
            curves[name] = np.array([law.bias(k=k, m=M, bias_correction=corrected) for k in ranks])
            axes.plot(ranks, curves[name], line, label=name)
        title = f"{'with' if corrected else 'without'} the bias correction"
        axes.set(xscale="log", xlabel="k", ylabel="bias, nats", title=title.capitalize(), ylim=(-0.25, 0.25))
        for name, curve in curves.items():
            shown = (f"{curve[ranks.index(k)]:+.3f}" for k in (5, 19, K, 140))
            rows.append([name, corrected, *shown, ranks[np.abs(curve).argmin()]])
    save(figure, folder / "bias_k.png")
    table(["Bias", "Corrected", "k = 5", "k = 19", "k = 52", "k = 140", "k of least bias"], rows)


def variance_against_m(folder: Path, laws: Laws, repeats: int) -> None:
    sizes = [1000, 3000, 5000, 7000, 9000]
    splits = [{"k": round(K * (m / M) ** 0.4), "m": m, "n": M + N - m} for m in sizes]
    methods = [bpi.BPI(boundary=step, **split) for step in STEPS.values() for split in splits]
    variances = simulate(M + N, methods, repeats).error.var(1, ddof=1).reshape(len(STEPS), -1)
    predicted = np.array([laws.paper.variance(**split) for split in splits])
    figure, axes = canvas(1)
    for name, seen in zip(STEPS, variances, strict=True):
        axes.plot(sizes, seen, "o-", markersize=3, label=name)
    axes.plot(sizes, predicted, "k--", label="c4 / N + c5 / M")
    axes.set(yscale="log", xlabel="M, with M + N = 10,000", ylabel="variance")
    save(figure, folder / "variance_m.png")
    rows = (
        [name, *(f"{r:.2f}" for r in seen / predicted)] for name, seen in zip(STEPS, variances, strict=True)
    )
    table(["Variance, seen / predicted", *(f"M = {m}" for m in sizes)], rows)


def observed_length(errors: np.ndarray, level: float = 0.95) -> float:
    return float(np.diff(np.quantile(errors, [(1 - level) / 2, (1 + level) / 2]))[0])


def normal_length(deviation: float, level: float = 0.95) -> float:
    return 2 * NormalDist().inv_cdf((1 + level) / 2) * deviation


def interval_row(name: str, errors: np.ndarray, stderr: np.ndarray, variance: float) -> list[object]:
    """Predicted and reported lengths of the 95% interval over the observed one, and how often it is right."""
    seen = observed_length(errors)
    ratios = [normal_length(deviation) / seen for deviation in (math.sqrt(variance), stderr.mean())]
    cells = (f"{r:.2f} ({targets.PAPER_INTERVAL.verdict(r)})" for r in ratios)
    held = (np.abs(errors) <= normal_length(1.0) / 2 * stderr).mean()
    return [name, f"{errors.mean():+.3f}", f"{seen:.4f}", *cells, f"{held:.0%}"]


def normality(folder: Path, laws: Laws, repeats: int) -> list[list[object]]:
    runs = simulate(M + N, bpi.grid(bpi.BPI, k=K, m=M, n=N, boundary=STEPS.values()), repeats)
    variance = laws.library.variance(k=K, m=M, n=N)
    quantiles = [NormalDist().inv_cdf((i + 0.5) / repeats) for i in range(repeats)]
    levels = np.linspace(0.5, 0.99, 25)
    figure, (left, right) = canvas(2)
    for name, errors in zip(STEPS, runs.error, strict=True):
        left.plot(quantiles, np.sort(errors - errors.mean()) / errors.std(), ".", markersize=3, label=name)
        right.plot(levels, [observed_length(errors, level) for level in levels], label=name)
    left.axline((0, 0), slope=1, color="k", linestyle="--", linewidth=1)
    left.set(xlabel="normal quantile", ylabel="standardised estimate")
    right.plot(
        levels, [normal_length(math.sqrt(variance), level) for level in levels], "k--", label="predicted"
    )
    right.set(xlabel="level", ylabel="length of the interval, nats")
    save(figure, folder / "normality.png")
    return [interval_row(f"k = {K}, {name}", *run, variance) for name, *run in zip(STEPS, *runs, strict=True)]


def against_size(folder: Path, laws: Laws, repeats: int) -> list[list[object]]:
    names, rows = list(STEPS)[:2], []
    splits = [{"k": round((0.7 * size) ** 0.4), "m": size * 7 // 10, "n": size * 3 // 10} for size in SIZES]
    runs = [
        simulate(size, [bpi.BPI(boundary=STEPS[name], **split) for name in names], repeats)
        for size, split in zip(SIZES, splits, strict=True)
    ]
    variances = [laws.library.variance(**split) for split in splits]
    figure, (left, right) = canvas(2)
    for at, name in enumerate(names):
        left.plot(SIZES, [run.error[at].mean() for run in runs], "o-", markersize=3, label=name)
        right.plot(SIZES, [observed_length(run.error[at]) for run in runs], "o-", markersize=3, label=name)
        for size, run, variance in zip(SIZES, runs, variances, strict=True):
            rows.append(interval_row(f"T = {size}, {name}", run.error[at], run.stderr[at], variance))
    for name, law, line in (("paper's terms", laws.paper, "k--"), ("with the edge term", laws.library, "k:")):
        left.plot(SIZES, [law.bias(k=split["k"], m=split["m"]) for split in splits], line, label=name)
    right.plot(
        SIZES, [normal_length(math.sqrt(variance)) for variance in variances], "k--", label="predicted"
    )
    left.set(ylabel="bias, nats")
    right.set(ylabel="length of the 95% interval, nats", ylim=(0, None))
    log_sizes(left)
    log_sizes(right)
    save(figure, folder / "size.png")
    return rows


def renyi_comparison(folder: Path, repeats: int) -> None:
    def rivals(size: int) -> dict[str, Any]:
        """Each with k growing at the rate that the paper gives for it."""
        m = size * 7 // 10
        slow = round(math.log(m))
        return {
            "Baryshnikov": bpi.Baryshnikov(k=round(size**0.25)),
            "Leonenko, k = 4": bpi.LeaveOneOut(k=4),
            "BPI, uncorrected": bpi.BPI(m=m, bias_correction=False),
            "BPI, corrected": bpi.BPI(k=slow, m=m),
            "BPI, corrected, no boundary step": bpi.BPI(k=slow, m=m, boundary=False),
        }

    errors = [simulate(size, list(rivals(size).values()), repeats, alpha=0.5).error for size in SIZES]
    curves = dict(zip(rivals(SIZES[0]), np.square(errors).mean(2).T, strict=True))
    figure, axes = canvas(1)
    for name, curve in curves.items():
        axes.plot(SIZES, curve, "o-", markersize=3, label=name)
    axes.set(yscale="log", ylabel="MSE of the Renyi entropy of order 0.5", ylim=(1.5e-4, None))
    log_sizes(axes)
    save(figure, folder / "renyi_mse.png")
    rows = (
        [name, *(f"{mse:.1e}" for mse in curve), f"{np.polyfit(np.log(SIZES), np.log(curve), 1)[0]:.2f}"]
        for name, curve in curves.items()
    )
    table(["MSE", *(f"T = {size}" for size in SIZES), "Power of T"], rows)


def fitted_bias(repeats: int) -> None:
    """How well one sample predicts its own bias, and what the k chosen from that prediction gains."""
    cases = {
        "Mixture, d = 3": MIXTURE,
        "Cube, d = 3": densities.UniformCube(3),
        "Normal, d = 3": densities.Normal(3),
        "Normal, d = 6": densities.Normal(6),
    }
    rows = []
    for name, density in cases.items():
        samples = density.sample((repeats, M + N))
        methods = [bpi.BPI(k=16), bpi.BPI(), bpi.BPI(k="optimal")]
        errors = torch.stack([bpi.sweep(x, methods).value for x in samples]) - density.entropy()
        fitted = np.array([theory.from_data(x).bias(k=16, m=(M + N) // 2) for x in samples])
        figures = f"{errors[:, 0].mean():+.3f}", f"{fitted.mean():+.3f}", f"{fitted.std(ddof=1):.3f}"
        rows.append([name, *figures, *(f"{rmse:.3f}" for rmse in errors[:, 1:].square().mean(0).sqrt())])
    table(
        ["Density", "Bias at k = 16", "Predicted", "Its spread", "RMSE, default k", "RMSE, optimal k"], rows
    )


def run(folder: Path, quick: bool) -> None:
    library = theory.from_density(MIXTURE, draws=2**14 if quick else 2**20)
    # The paper's c3 is 0 here, since the density has no slope across the cube's faces.
    paper = theory.Constants(dim=3, c1=library.c1, c2=library.c2, c3=0.0, c4=library.c4, c5=library.c5)
    laws = Laws(paper, library)
    table(
        ["Constant", "Value", "Standard error"],
        ([n, getattr(library, n), e] for n, e in library.stderr.items()),
    )
    best = [law.optimal_k(m=M, n=N, bias_correction=False) for law in laws]
    print(f"\nOptimal k without the bias correction: {best[0]} from the paper's terms, {best[1]} from all.")

    bias_against_k(folder, laws, 3 if quick else 100)
    variance_against_m(folder, laws, 4 if quick else 200)
    rows = normality(folder, laws, 8 if quick else 1000) + against_size(folder, laws, 4 if quick else 600)
    table(
        ["95% interval", "Bias", "Observed length", "Predicted / observed", "Reported / observed", "Held"],
        rows,
    )
    renyi_comparison(folder, 3 if quick else 100)
    fitted_bias(2 if quick else 12)
