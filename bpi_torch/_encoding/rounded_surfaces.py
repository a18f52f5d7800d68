"""Rows that lie on a surface to within their rounding, as shares do in a file of three decimals.

Spread within their cells, they have a density, but one whose thickness is that of the rounding.
"""

from __future__ import annotations

import numpy as np

from .._errors import ReliabilityWarning
from .._options import Run
from .._samples.overview import spaced_rows
from .._samples.variable import Sample
from .constraints import SCREENED_ROWS

_LEAST_CELLS = 2  # in a standard deviation; a coarser column is thin by itself, and plainly so
_ROWS_PER_TERM = 4
_THIN = 3  # times the variance of the rounding; the entropy is then at least a third of a nat too high
_OUTLYING = 25  # the most that one row adds to that ratio


def warn_of_rounded_surface(sample: Sample, run: Run) -> None:
    """Warn if the columns of the first problem, and their squares, obey a linear equation so closely."""
    if sample.resolution is None or sample.shape[2] < 2:
        return
    rows = sample.overview.read(spaced_rows, [sample.source], SCREENED_ROWS).double().numpy()
    size = np.abs(rows).max(0) + np.finfo(float).tiny
    rows, steps = rows / size, sample.resolution[0].numpy() / size
    spread = rows.std(0)
    fine = np.flatnonzero(spread > _LEAST_CELLS * steps)
    if len(fine) < 2 or len(rows) < 2 * _ROWS_PER_TERM * len(fine) or not steps[fine].any():
        return
    standard = ((rows - rows.mean(0))[:, fine] / spread[fine]).T
    if len(involved := _involved(standard, np.square(steps[fine] / spread[fine]) / 12)) > 1:
        run.warn(
            ReliabilityWarning(
                f"The {sample.place(None, fine[involved])} obey one equation to within their rounding, as "
                "shares of a total or points on a sphere do. They may have had no density before, and this "
                "figure reflects the rounding. Leave out one of them, or pass more digits."
            )
        )


def _involved(lines: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Which ``lines`` (d, n) are in the best equation, if it holds up to the variances ``noise``."""
    terms, slopes = np.stack([lines, lines**2], 1), np.stack([np.ones_like(lines), 2 * lines], 1)
    terms -= terms.mean(2, keepdims=True)
    flat, (width, rows) = terms.reshape(-1, lines.shape[1]), lines.shape
    rounding = np.einsum("ij,iab->iajb", np.diag(noise), slopes @ slopes.transpose(0, 2, 1))
    scales, axes = np.linalg.eigh(flat @ flat.T)
    white = axes / np.sqrt(scales.clip(min=1e-14 * scales[-1]))
    best = white @ np.linalg.eigh(white.T @ rounding.reshape(2 * width, -1) @ white)[1][:, -1]
    parts, gradients = ((best.reshape(width, 2, 1) * each).sum(1) for each in (terms, slopes))
    misfit = parts.sum(0)
    ratios = misfit**2 / (noise @ gradients**2 + np.finfo(float).tiny ** 0.5)
    thin = ratios.clip(max=_OUTLYING).mean() < _THIN * (1 - 2 * width / rows)
    return np.flatnonzero(thin & (parts.std(1) > misfit.std()))
