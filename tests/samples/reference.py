"""Plain neighbour estimators, to judge prepared points without the package's own."""

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import digamma

NORMAL = 0.5 * np.log(2 * np.pi * np.e)


def entropy(sample, k=4):
    """Kozachenko-Leonenko in the maximum norm."""
    x = sample.points[0].detach().double().numpy()
    radius = cKDTree(x).query(x, k + 1, p=np.inf)[0][:, -1]
    return digamma(len(x)) - digamma(k) + x.shape[1] * np.log(2 * radius).mean()


def information(samples, k=4):
    """Kraskov, Stögbauer and Grassberger's first estimator, on the ranks of two single columns."""
    ranks = np.column_stack([sample.points[0, :, 0].argsort().argsort() for sample in samples.values()])
    z = ranks + np.random.default_rng(0).uniform(-0.25, 0.25, ranks.shape)
    radius = cKDTree(z).query(z, k + 1, p=np.inf)[0][:, -1] - 1e-9
    counts = [cKDTree(c).query_ball_point(c, radius, return_length=True) for c in (z[:, :1], z[:, 1:])]
    return digamma(len(z)) + digamma(k) - (digamma(counts[0]) + digamma(counts[1])).mean()


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def bootstrap(x, seed=1):
    return x[np.random.default_rng(seed).integers(len(x), size=len(x))]
