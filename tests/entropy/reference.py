"""The estimators as the literature states them, in slow and plain NumPy, and seeded samples."""

import math

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

NORMAL = math.log(2 * math.pi * math.e) / 2


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def cube(*shape, seed=0):
    return np.random.default_rng(seed).random(shape)


def ball(*shape, seed=0):
    """Uniform in the unit ball: the first d coordinates of a sphere in d + 2 dimensions."""
    x = normal(*shape[:-1], shape[-1] + 2, seed=seed)
    return (x / np.linalg.norm(x, axis=-1, keepdims=True))[..., :-2]


def unit_ball(d):
    return math.pi ** (d / 2) / math.gamma(d / 2 + 1)


def own_distances(x, metric="euclidean", window=0):
    distances = cdist(x, x, metric)
    rows = np.arange(len(x))
    distances[np.abs(rows[:, None] - rows) <= window] = np.inf
    return distances


def own_volumes(x, k, window=0):
    return unit_ball(x.shape[1]) * np.sort(own_distances(x, window=window))[:, k - 1] ** x.shape[1]


def paper_density(x, k, m, n, q=None):
    """The density at the first n rows from the last m, and which are boundary points by Algorithm 1."""
    d = x.shape[1]
    radius = np.sort(cdist(x[:n], x[-m:]))[:, k - 1]
    f = (k - 1) / (m * unit_ball(d) * radius**d)
    boundary = np.zeros(n, bool)
    if q is not None:
        size = max(1, k * n // m)
        distances = own_distances(x[:n])
        counts = np.bincount(np.argsort(distances)[:, :size].ravel(), minlength=n)
        boundary = counts < (1 - q) * size
        f[boundary] = f[~boundary][distances[boundary][:, ~boundary].argmin(1)]
    return f, boundary


def shannon_shift(k, m):
    """``E[log(f_hat / f)]``, where ``f_hat / f = (k - 1) / (m p)`` and ``p`` follows the Beta law."""
    return math.log((k - 1) / m) - special.digamma(k) + special.digamma(m + 1)


def power_factor(k, m, s):
    """``E[(f_hat / f) ** s]``."""
    return ((k - 1) / m) ** s * special.beta(k - s, m - k + 1) / special.beta(k, m - k + 1)


def covers(estimate, truth, rate=0.92):
    """Whether a batch's 95% intervals could, by a binomial test, hold the truth at this rate or more."""
    low, high = estimate.interval()
    held = int(((low <= truth) & (truth <= high)).sum())
    return stats.binomtest(held, low.numel(), rate, alternative="less").pvalue > 0.002


def rmse(estimate, truth):
    return float((estimate.value - truth).square().mean().sqrt())


def spread_ratio(estimate):
    """The stated standard error over the one seen across a batch."""
    return float(estimate.stderr.square().mean().sqrt() / estimate.value.std())
