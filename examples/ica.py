"""Independent component analysis: rotate whitened mixtures until their total correlation is least.

Needs scikit-learn, for FastICA as a yardstick, and matplotlib.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from sklearn.decomposition import FastICA
from torch import Tensor

import bpi_torch as bpi

ROWS, BATCH = 2000, 500


def draw_sources(rng: np.random.Generator) -> np.ndarray:
    """Independent columns of unit variance: flat, two-humped, skewed and heavy-tailed."""
    humps = rng.choice([-1, 1], ROWS) + 0.4 * rng.normal(size=ROWS)
    sources = np.stack([rng.random(ROWS), humps, rng.exponential(size=ROWS), rng.laplace(size=ROWS)], 1)
    return (sources - sources.mean(0)) / sources.std(0)


def whitening(x: Tensor) -> Tensor:
    variances, axes = torch.linalg.eigh(x.T.cov())
    return axes / variances.sqrt()


def unmix(x: Tensor, steps: int) -> Tensor:
    """The matrix W that makes the columns of ``x @ W`` as independent as it can."""
    whiten = whitening(x)
    angles = torch.zeros_like(whiten, requires_grad=True)
    # On a line, near neighbours are so close that their gradient is mostly noise. A large k cures that.
    total_correlation = bpi.nn.TotalCorrelationLoss(k=BATCH // 10)
    optimizer = torch.optim.Adam([angles], lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = x[torch.randperm(len(x))[:BATCH]]
        optimizer.zero_grad()
        total_correlation(batch @ whiten @ torch.matrix_exp(angles - angles.T)).backward()
        optimizer.step()
        schedule.step()
    return whiten @ torch.matrix_exp(angles - angles.T).detach()


def amari_index(product: np.ndarray) -> float:
    """From 0, when mixing and then unmixing only reorders and rescales the sources, to 1."""
    size, d = np.abs(product), len(product)
    excess = sum((size.sum(axis) / size.max(axis) - 1).sum() for axis in (0, 1))
    return float(excess / (2 * d * (d - 1)))


def draw(sources: np.ndarray, mixed: np.ndarray, found: np.ndarray, path: Path) -> None:
    # ICA leaves order and signs open, so match the components to the sources for the picture.
    agreement = sources.T @ found
    best = np.abs(agreement).argmax(1)
    found = found[:, best] * np.sign(agreement[range(len(best)), best])
    figure, panels = plt.subplots(2, 3, figsize=(7.5, 5), layout="constrained")
    for column, (title, points) in enumerate({"Sources": sources, "Mixed": mixed, "Unmixed": found}.items()):
        panels[0, column].set_title(title)
        for row in range(2):
            panels[row, column].scatter(*points[:, 2 * row : 2 * row + 2].T, s=2, linewidths=0)
            panels[row, column].set(xticks=[], yticks=[])
            panels[row, 0].set_ylabel(f"columns {2 * row + 1} and {2 * row + 2}")
    figure.savefig(path, dpi=80)


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--seeds", type=int, default=10)
    flags.add_argument("--steps", type=int, default=300)
    flags.add_argument("--figure", type=Path, default=Path("ica.png"))
    options = flags.parse_args()

    errors: dict[str, list[float]] = {}
    for seed in range(options.seeds):
        torch.manual_seed(seed)
        rng = np.random.default_rng(seed)
        sources, mixing = draw_sources(rng), rng.normal(size=(4, 4))
        mixed = sources @ mixing
        matrices = {
            "Whitening alone": whitening(torch.from_numpy(mixed)).numpy(),
            "FastICA": FastICA(random_state=seed).fit(mixed).components_.T,
            "TotalCorrelationLoss": unmix(torch.from_numpy(mixed), options.steps).numpy(),
        }
        for name, matrix in matrices.items():
            errors.setdefault(name, []).append(amari_index(mixing @ matrix))
        if seed == 0:
            draw(sources, mixed, mixed @ matrices["TotalCorrelationLoss"], options.figure)
    print("| Method | Amari index, median | Worst |\n|---|---|---|")
    for name, values in errors.items():
        print(f"| {name} | {np.median(values):.4f} | {max(values):.4f} |")
    print(f"\nSaved {options.figure}")


if __name__ == "__main__":
    main()
