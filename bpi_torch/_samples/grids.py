"""Recognise the grid to which a column was rounded: even, of significant digits, or warped.

An even grid may have any step and origin, so it survives a change of units, and a few interpolated values do
no harm. Significant digits may be decimal or binary, as in half precision. A warped grid, such as the
logarithm of counts, needs about 30 tied values.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._devices import Values, constant, library

SINGLE_BITS = 24
_DOUBLE_BITS = 53
_TINY = float(np.finfo(np.float64).tiny)
_ON_GRID = 0.8  # share of the gaps that must be whole steps; one stray value spoils two
_MOST_TESTED = 512
_STRAY_REACH = 12


class Grid(NamedTuple):
    """Cells of width ``step``, or wider where that leaves more than ``digits`` significant digits.

    An even grid has no ``digits``. Values within ``noise`` of each other are the same reading.
    """

    step: float
    base: int = 0
    digits: int = 0
    noise: float = 0.0

    def widths(self, values: np.ndarray) -> np.ndarray:
        """The width of the cell around each value."""
        if not self.digits:
            return np.full(values.shape, self.step)
        return cell_widths([self], values.reshape(1, -1)).reshape(values.shape)

    def describes(self, ordered: np.ndarray) -> np.ndarray:
        """Which sorted lines (L, n) clearly have this grid and no coarser one."""
        gaps = np.diff(ordered)
        apart = gaps > self.noise
        with np.errstate(over="ignore", invalid="ignore"):
            steps = gaps / self.widths(np.minimum(np.abs(ordered[:, 1:]), np.abs(ordered[:, :-1])))
            whole = apart & (steps > 0.5) & (np.abs(steps - np.rint(steps)) < 0.01)
        tied_values = (apart[:, 1:] & ~apart[:, :-1]).sum(1)
        return (whole.sum(1) >= 0.95 * apart.sum(1)) & (2 * (whole & (steps < 1.5)).sum(1) > tied_values)


SINGLE = Grid(float(np.finfo(np.float32).smallest_subnormal), 2, SINGLE_BITS)
DOUBLE = Grid(_TINY, 2, _DOUBLE_BITS)


def cell_widths(grids: Sequence[Grid], lines: Values) -> Values:
    """The width of the cell around each value of the float64 ``lines`` (L, n), each with its own grid."""
    xp, table = library(lines), [grid[:3] for grid in grids]
    figures = constant(table, lines) if isinstance(lines, Tensor) else np.array(table)
    widths, bases, digits = figures.T[..., None]
    for base in {grid.base for grid in grids} - {0}:
        last_place = xp.where(bases == base, _leading_place(lines, base) - (digits - 1), -math.inf)
        widths = xp.maximum(widths, xp.exp2(last_place) if base == 2 else 10.0**last_place)
    return xp.broadcast_to(widths, lines.shape)


def is_single(values: np.ndarray) -> np.ndarray:
    """Whether each line holds only numbers that float32 can store."""
    with np.errstate(over="ignore"):
        return (values.astype(np.float32) == values).all(-1)


def fit_grid(ordered: np.ndarray) -> Grid:
    """The coarsest grid that holds most of a sorted line; at the least, that of its number format."""
    single = bool(is_single(ordered))
    error = float(np.finfo(np.float32 if single else np.float64).eps)
    noise = _reading_noise(ordered)
    even = _even_grid(*readings(ordered, noise), error, noise) if noise else None
    if even:
        return even
    values, counts = readings(ordered)
    even = _even_grid(values, counts, error, 0.0)
    values = values[_common(counts)]
    values = _thinned(values[values != 0])
    if len(values) < 20:
        return even or (SINGLE if single else DOUBLE)

    def coarseness(grid: Grid) -> float:
        return float(np.log(grid.widths(values)).mean()) + 0.15 * (not grid.digits)

    binary = _digit_grid(values, 2, _binary_digits(values))
    decimal = _digit_grid(values, 10, _decimal_digits(values, error))
    return max(filter(None, (even, decimal, binary, DOUBLE)), key=coarseness)


def readings(ordered: np.ndarray, noise: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of a sorted line, and how often each occurs."""
    starts = np.flatnonzero(np.concatenate([[True], np.diff(ordered) > noise, [True]]))
    return ordered[starts[:-1]], np.diff(starts)


def is_warped_grid(values: np.ndarray, counts: np.ndarray) -> bool:
    """Whether ties come from cells of varying width, as in the logarithm of rounded data.

    Rounding turns the smallest gaps into ties, while copying rows leaves them in place. So the test is
    whether the small gaps that continuous values would show are missing.
    """
    common = _common(counts)
    gaps = np.diff(values[common])
    share = float((counts[common] > 1).mean()) / 6
    small = int((gaps[1:-1] < share * (gaps[:-2] + gaps[1:-1] + gaps[2:])).sum())
    expected = (len(gaps) - 2) * (1 - (1 - share) ** 2)
    return bool(small < 0.4 * expected and surprise(small, expected) > 9)


def neighbour_gaps(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gaps below and above each of at least two distinct values. The ends mirror their inner gap."""
    gaps = np.diff(values)
    return np.concatenate([gaps[:1], gaps]), np.concatenate([gaps, gaps[-1:]])


def warped_steps(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps of a warped grid below and above each value: the gaps, unless they skip empty cells."""
    # A rare value between frequent ones was interpolated, and bounds no cell.
    padded = np.pad(counts, _STRAY_REACH)
    peak = np.max(
        [padded[shift : shift + len(counts) + _STRAY_REACH + 1] for shift in range(_STRAY_REACH)], 0
    )
    proper = 8 * counts >= np.minimum(peak[: len(counts)], peak[_STRAY_REACH + 1 :])
    below, above = (gaps[proper.cumsum() - 1] for gaps in neighbour_gaps(values[proper]))
    step = np.minimum(below, above)
    tied = max(1, int(((counts > 1) | ~proper).sum()))
    if 2 * tied < len(values):
        span = 2 * len(values) // tied  # enough values to hold a pair in adjacent cells
        step = np.minimum.reduceat(step, np.arange(0, len(step), span)).repeat(span)[: len(step)]
    return np.where(below < 1.9 * step, below, step), np.where(above < 1.9 * step, above, step)


def surprise(count: Any, mean: Any) -> Any:
    """Minus the log of Chernoff's bound on a Poisson count lying this far from its mean."""
    log = library(count).log
    return count * (log(count + _TINY) - log(mean + _TINY)) - count + mean


def _common(counts: np.ndarray, cover: float = 0.75) -> np.ndarray:
    """Which values are frequent enough to define the grid. Interpolated ones are not."""
    ranked = np.sort(counts)[-2::-1]  # without the most frequent, which may be an atom
    if not len(ranked):
        return counts > 0
    mass = np.cumsum(ranked)
    return 3 * counts >= ranked[np.searchsorted(mass, cover * mass[-1])]


def _thinned(values: np.ndarray) -> np.ndarray:
    """A bounded choice of ``values``, by the golden ratio: a stride could fall in step with a grid."""
    if len(values) <= _MOST_TESTED:
        return values
    return values[(np.arange(_MOST_TESTED) * (math.sqrt(5) - 1) / 2 % 1 * len(values)).astype(int)]


def _reading_noise(ordered: np.ndarray) -> float:
    """The size of arithmetic errors between equal readings: tiny gaps, far below all the others."""
    gaps = np.diff(ordered)
    gaps = np.sort(gaps[gaps > 0])
    size = max(-ordered[0], ordered[-1])
    edges = np.flatnonzero((gaps[:-1] <= size * 2.0**-21) & (gaps[1:] > 30 * gaps[:-1]))
    for edge in edges[::-1]:
        clusters = len(gaps) - edge
        # A few narrow clusters far from zero are real structure, unless they span only the last bits.
        if 1.2 * clusters < len(ordered) and (clusters >= 8 or gaps[edge] <= size * 2.0**-46):
            return 2 * float(gaps[edge])
    return 0.0


def _even_grid(values: np.ndarray, counts: np.ndarray, error: float, noise: float) -> Grid | None:
    """The largest step of which the gaps between common values are whole multiples."""
    common = _common(counts)
    if common.sum() < 4 and counts[common].sum() < 0.98 * counts.sum():
        common = _common(counts, 0.98)  # two or three values fit some grid, whatever lies between them
    gaps = np.diff(values[common])
    if not len(gaps):
        return None
    blur = noise + error * float(np.abs(values[common]).max())
    ranked = np.sort(gaps)
    small = ranked[(np.array([0, 0.02, 0.1, 0.25, 0.5]) * len(gaps)).astype(int)]
    candidates = np.sort((small[:, None] / np.arange(1, 7 if len(gaps) >= 10 else 2)).ravel())[::-1]
    slack = 0.02 if len(gaps) >= 10 else 0.005

    def whole(gaps: np.ndarray, step: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            steps = gaps / step
            tolerance = np.minimum(slack + blur / step * (1 + steps), 0.1)
            return (steps > 0.5) & (steps < 1e6) & (np.abs(steps - np.rint(steps)) < tolerance)

    fits = whole(_thinned(ranked), candidates[:, None]).mean(1) >= _ON_GRID
    if not fits.any():
        return None
    rough = candidates[fits.argmax()]
    gaps = gaps[whole(gaps, rough)]
    step = float(gaps.sum() / np.rint(gaps / rough).sum())
    short = float(f"{step:.3g}")
    return Grid(short if abs(short - step) <= min(blur, 1e-4 * step) else step, noise=noise)


def _leading_place(values: Values, base: int) -> Values:
    """The power of ``base`` at which each value's first digit stands."""
    xp, size = library(values), abs(values).clip(min=_TINY)
    return xp.frexp(size)[1] - 1 if base == 2 else xp.floor(xp.log10(size) + 5e-8)


def _binary_digits(values: np.ndarray) -> np.ndarray:
    mantissa = np.ldexp(np.abs(np.frexp(values)[0]), _DOUBLE_BITS).astype(np.int64)
    return _DOUBLE_BITS + 1 - np.frexp(mantissa & -mantissa)[1]


def _decimal_digits(values: np.ndarray, error: float) -> np.ndarray:
    """The significant digits of each value, or 0 if it has more than its format can show."""
    mantissa = np.abs(values) / 10.0 ** _leading_place(values, 10)
    scaled = mantissa[:, None] * 10.0 ** np.arange(min(13, int(-math.log10(error))))
    whole = np.abs(scaled - np.rint(scaled)) <= scaled * max(error, 1e-15)
    return np.where(whole.any(1), whole.argmax(1) + 1, 0)


def _digit_grid(values: np.ndarray, base: int, digits: np.ndarray) -> Grid | None:
    """The grid of as many significant digits as the values of some order of magnitude commonly use."""
    known = digits > 0
    if known.mean() < 0.9:
        return None
    digits, place = digits[known], _leading_place(values[known], base).astype(int)
    table = np.zeros((np.ptp(place) + 1, digits.max() + 1))
    np.add.at(table, (place - place.min(), digits), 1)
    at_least = table[:, ::-1].cumsum(1)[:, ::-1]
    used = ((at_least > 0.3 * at_least[:, :1]) & (at_least >= 3)).any(0)
    most = max(int(used.sum()) - 1, int(np.median(digits)))
    finest = int((place - digits + 1)[digits <= most].min())
    return Grid(max(float(base) ** finest, _TINY), base, most)
