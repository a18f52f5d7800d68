"""A self-supervised encoder on scikit-learn's digits, which collapses unless a regularizer spreads it out.

The encoder learns to give two distorted views of an image the same point on a sphere. Labels serve only to
score it afterwards. Needs scikit-learn and matplotlib.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from torch import Tensor

import bpi_torch as bpi

DIM, BATCH, WEIGHT = 16, 256, 0.5


def koleo(z: Tensor) -> Tensor:
    """The usual home-made term: minus the mean log distance to the nearest neighbour."""
    nearest = (z @ z.T).detach().fill_diagonal_(-2).argmax(1)
    return -torch.log((z - z[nearest]).norm(dim=1) + 1e-8).mean()


def entropy(k: int) -> Callable[[Tensor], Tensor]:
    """Minus the entropy per dimension of the sphere, which is on the scale of the KoLeo term."""
    loss = bpi.nn.EntropyLoss(k=k, sphere=True)
    return lambda z: loss(z) / (DIM - 1)


REGULARIZERS = {
    "none": lambda z: 0,
    "KoLeo": koleo,
    "EntropyLoss(k=1)": entropy(1),
    "EntropyLoss(k=16)": entropy(16),
}


def distort(images: Tensor) -> Tensor:
    """Rotate, stretch and shift each ``(1, 8, 8)`` image a little, and add noise."""
    maps = torch.eye(2, 3) + 0.1 * torch.randn(len(images), 2, 3)
    moved = F.grid_sample(images, F.affine_grid(maps, list(images.shape), False), align_corners=False)
    return moved + 0.1 * torch.randn_like(moved)


def train(images: Tensor, regularizer: Callable[[Tensor], Tensor], steps: int, seed: int) -> torch.nn.Module:
    torch.manual_seed(seed)
    linear, relu = torch.nn.Linear, torch.nn.ReLU
    encoder = torch.nn.Sequential(
        torch.nn.Flatten(), linear(64, 128), relu(), linear(128, 128), relu(), linear(128, DIM)
    )
    optimizer = torch.optim.Adam(encoder.parameters(), lr=3e-3)
    for _ in range(steps):
        batch = images[torch.randperm(len(images))[:BATCH]]
        first, second = F.normalize(encoder(distort(batch.repeat(2, 1, 1, 1)))).chunk(2)
        loss = (first - second).square().sum(1).mean() + WEIGHT * regularizer(first)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return encoder


def effective_rank(z: np.ndarray) -> float:
    """The exponential of the entropy of the singular values, scaled to sum to 1."""
    shares = np.linalg.svd(z, compute_uv=False)
    shares = shares[shares > 0] / shares.sum()
    return float(np.exp(-(shares * np.log(shares)).sum()))


def draw(axes: plt.Axes, z: np.ndarray, labels: np.ndarray, title: str) -> None:
    """The first two principal components, on the same scale in every panel."""
    centred = z - z.mean(0)
    plane = centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T
    axes.scatter(*plane.T, c=labels, cmap="tab10", s=6)
    axes.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), xticks=[], yticks=[], aspect="equal", title=title)


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--seeds", type=int, default=3)
    flags.add_argument("--steps", type=int, default=300)
    flags.add_argument("--figure", type=Path, default=Path("collapse.png"))
    options = flags.parse_args()

    digits = load_digits()
    images = torch.tensor(digits.images / 16, dtype=torch.float32).unsqueeze(1)
    seen, unseen = train_test_split(range(len(images)), test_size=0.3, stratify=digits.target, random_state=0)
    figure, panels = plt.subplots(1, len(REGULARIZERS), figsize=(10, 3), layout="constrained")
    print(f"| Regularizer | Probe accuracy, % | Effective rank, of {DIM} |\n|---|---|---|")
    for axes, (name, regularizer) in zip(panels, REGULARIZERS.items(), strict=True):
        scores = []
        for seed in range(options.seeds):
            encoder = train(images[seen], regularizer, options.steps, seed)
            z = F.normalize(encoder(images)).detach().numpy()
            probe = LogisticRegression(max_iter=1000).fit(z[seen], digits.target[seen])
            scores.append((100 * probe.score(z[unseen], digits.target[unseen]), effective_rank(z[unseen])))
            if seed == 0:
                draw(axes, z[unseen], digits.target[unseen], f"{name}\naccuracy {scores[0][0]:.0f}%")
        mean, spread = np.mean(scores, 0), np.std(scores, 0, ddof=min(1, len(scores) - 1))
        print(f"| {name} | {mean[0]:.1f} ± {spread[0]:.1f} | {mean[1]:.1f} ± {spread[1]:.1f} |", flush=True)
    figure.savefig(options.figure, dpi=80)
    print(f"\nSaved {options.figure}")


if __name__ == "__main__":
    main()
