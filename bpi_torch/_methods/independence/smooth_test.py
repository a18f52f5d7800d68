"""The statistic of the conditional test.

If x and y are independent given z, then f(x, z) and g(y, z) are uncorrelated once their regressions on z are
taken out. The statistic gathers the z-scores of many such covariances. Errors of the regressions bias them
only by the product of the two sides' errors, and shuffles among rows that are alike in z give their law.

The strata hold at most 16 rows, or one class each if z holds only labels. The functions are of ranks, from
linear to quickly oscillating, and products with functions of z catch dependence whose sign changes with z.
The statistic is a Bayes factor over the z-scores that favours smooth functions.

Both variables are regressed on the same functions of z, which makes their residuals alike in two ways. They
are small at the same rows, so they are studentised before their spreads are compared. They also lack the same
directions, so the variance of each covariance is enlarged for every regression that its two factors have been
through.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._options import Run
from ..._samples.table import Table
from ..._samples.window import Window
from .conditioning import conditioning
from .features import Coordinates, Features, beside, features_of, scores_of
from .ridge import Fit, Ridge

_MOST_PRODUCTS = 2**14  # a budget of time
_UNDERSMOOTHING = 8.0  # bias harms the level, while variance only costs power
_SIGNAL = 8.0  # the squared z-score at which a single covariance begins to show
_LEAST_WITHIN = 0.1  # of the pairs at a lag; fewer would mostly magnify noise
_LEVEL_COST = 1.0  # the log of the prior odds of a band against the next finer one


class Side(NamedTuple):
    """The features of one variable, less their regressions on the condition."""

    features: Features
    fit: Fit
    direct: Tensor
    """``(G,)`` which bands are of the variable itself. The others are of its noise about the regression."""
    left: Tensor
    """``(E, F)`` as :attr:`Fit.left`, after all the regressions that a feature has been through."""


class SmoothTest:
    """The evidence against the independence of ``x`` and ``y`` given ``z``, for a batch of one problem.

    It is a log Bayes factor: that the covariances between one band of x and one of y differ from 0.

    Attributes:
        observed: The statistic of the data.
        strata: The sets of rows within which y is shuffled.
        unexplained: The larger of the shares of the variances of x and y that z leaves.
    """

    def __init__(self, x: Table, y: Table, z: Table, run: Run) -> None:
        *variables, given = (Coordinates.of(part, run.seed) for part in (x, y, z))
        ridge, weights = conditioning(variables, z, given, run)
        first, second = (_side(variable, ridge, run.seed) for variable in variables)
        self.strata = ridge.strata
        self.unexplained = max(
            float(ridge.fit(each.linear).residuals.var() / each.linear.var()) for each in variables
        )

        # Products with functions of z show dependence whose sign changes with z.
        coarse = (first.features.levels <= 1) & ~first.direct
        pairs = first.features.select(coarse).values.shape[1] * second.features.values.shape[1]
        modifiers = _modifiers(given, _MOST_PRODUCTS // pairs, run.seed)
        left = beside([first.features, first.features.select(coarse).times(modifiers)])
        left, right = left._replace(values=left.values * weights[:, None]), second.features

        # Bands of the variable itself are the hardest to regress, so they meet only linear bands.
        direct = torch.nn.functional.pad(first.direct, (0, len(left.levels) - len(first.direct)))
        barred = (direct[:, None] & (right.levels > 0)) | ((left.levels > 0)[:, None] & second.direct)
        prior = (-_LEVEL_COST * (left.levels[:, None] + right.levels)).masked_fill(barred, -math.inf)
        sizes = left.bands.sum(0)[:, None] * right.bands.sum(0)
        signal = _SIGNAL / sizes.sqrt()
        self._slope, self._offset = signal / (1 + signal) / 2, prior - sizes * signal.log1p() / 2
        self._bands = left.bands.mT, right.bands

        rows = self.strata.grouped(torch.arange(len(weights), device=weights.device))
        self._left, self._right = left.values[rows].mT, right.values
        typical = self.strata.means(right.values.square())[self.strata.codes]
        self._least_variance = (left.values.square().mT @ typical).clamp(min=1e-12)

        inflation = _fitting_inflation(ridge, first, second, run.window)
        modified = inflation[first.features.bands[:, coarse].any(1)]
        inflation = torch.cat([inflation, modified.repeat_interleave(modifiers.values.shape[1], 0)])
        inflation = inflation * _serial_inflation(left.values, right.values, run.window)
        self.observed = self._log_bayes_factor(self._squared_scores(rows[None]) / inflation)

    @property
    def size(self) -> int:
        """The memory that one shuffle takes, in rows of eight values."""
        return (self._right.numel() + self._least_variance.numel()) // 8 + 1

    def shuffled(self, orders: Tensor) -> Tensor:
        """``(P,)`` the statistic when the rows of y follow ``orders`` ``(P, T)`` within each stratum."""
        return self._log_bayes_factor(self._squared_scores(self.strata.grouped(orders)))

    def _squared_scores(self, rows: Tensor) -> Tensor:
        """Each shuffle has its own variances, which keeps the level if the spreads of x and y follow z."""
        right = self._right[rows]
        variance = torch.maximum(self._left.square() @ right.square(), self._least_variance)
        return (self._left @ right).square() / variance

    def _log_bayes_factor(self, squares: Tensor) -> Tensor:
        return (self._slope * (self._bands[0] @ squares @ self._bands[1]) + self._offset).logsumexp((1, 2))


def _side(variable: Coordinates, ridge: Ridge, seed: int) -> Side:
    # Both fits come closest at the same rows, which would pass for a common spread of their noises.
    mean = ridge.fit(variable.scores, _UNDERSMOOTHING)
    residuals = ridge.studentised(mean)
    noise = features_of(variable._replace(scores=scores_of(residuals / _scale(residuals, ridge), seed)), seed)
    itself = features_of(variable, seed)
    both = beside([noise, itself.select(itself.levels > 0)])
    fit = ridge.fit(both.values, _UNDERSMOOTHING)
    direct = torch.arange(len(both.levels), device=residuals.device) >= len(noise.levels)
    taken = (1 - mean.left) @ _shares(mean.residuals, noise.values)
    taken = torch.nn.functional.pad(taken, (0, both.values.shape[1] - taken.shape[1]))
    return Side(both._replace(values=fit.residuals), fit, direct, fit.left * (1 - taken))


def _shares(residuals: Tensor, features: Tensor) -> Tensor:
    """``(d, F)`` the share of each feature's variance that is linear in each column of ``residuals``.

    So much of it has been regressed once already, and leaves the second regression nothing to fit.
    """
    a, b = (torch.nn.functional.normalize(each - each.mean(0), dim=0) for each in (residuals, features))
    shares = (a.mT @ b).square()
    return shares / shares.sum(0).clamp(min=1)


def _scale(residuals: Tensor, ridge: Ridge) -> Tensor:
    """The size of ``residuals`` ``(T, d)`` as a function of the condition."""
    sizes = residuals.abs()
    logs = (sizes + sizes.mean(0) / 4 + 1e-100).log()
    return (logs - ridge.fit(logs).residuals).exp()


def _modifiers(given: Coordinates, most: int, seed: int) -> Features:
    """Centred functions of the condition: its coarsest bands, as far as they have ``most`` features in all.

    They are bounded, since the regressions are worst in its tails.
    """
    uniform = math.sqrt(3) * torch.erf(given.scores / math.sqrt(2))
    features = features_of(given._replace(scores=uniform), seed).up_to(2)
    values, bands, levels = features.select(features.bands.sum(0).cumsum(0) <= most)
    return Features(values - values.mean(0), bands, levels + 1)


def _fitting_inflation(ridge: Ridge, first: Side, second: Side, window: Window) -> Tensor:
    """``(F1, F2)`` the factor by which the regressions make a covariance's variance look too small.

    In a series they also absorb slow noise. Fitting the residuals again, half a turn on, shows how much.
    """
    overlap, fits = ridge.overlap(first.left, second.left), (first.fit, second.fit)
    if not window:
        return overlap
    a, b = (ridge.residuals(fit.residuals.roll(len(fit.residuals) // 2, 0), fit) for fit in fits)
    seen = _serial_inflation(first.fit.residuals, second.fit.residuals, window)
    return overlap * (seen / _serial_inflation(a, b, window)).clamp(min=1)


def _serial_inflation(left: Tensor, right: Tensor, window: Window) -> Tensor:
    """``(F1, F2)`` Bartlett's factor on the variance of the covariance of two independent series."""
    if not window:
        return left.new_ones(())
    lags = window.lag or window.widest
    a, b = (_autocorrelation(values, lags) for values in (left, right))
    if window.times is not None:  # the pairs across borders dilute both autocorrelations, and count only once
        places = torch.arange(len(left), device=left.device)
        within = [window.holds(places[lag:], places[:-lag]).sum() / len(left) for lag in range(1, lags + 1)]
        a = a / torch.stack(within).clamp(min=_LEAST_WITHIN)[:, None]
    return (1 + 2 * a.mT @ b).clamp(min=1)


def _autocorrelation(values: Tensor, lags: int) -> Tensor:
    sums = torch.fft.irfft(torch.fft.rfft(values, 2 * len(values), dim=0).abs().square(), dim=0)
    return sums[1 : lags + 1] / sums[0].clamp(min=1e-100)
