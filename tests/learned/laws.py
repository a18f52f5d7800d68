"""Wide samples whose entropies and information are known in closed form."""

import math

import numpy as np

NORMAL = math.log(2 * math.pi * math.e) / 2


class Clusters:
    """Flat normal clouds of equal weight, each turned its own way, too far apart to overlap."""

    def __init__(self, count, d, seed=0):
        rng = np.random.default_rng(seed)
        self.scales = np.geomspace(0.1, 1, d)
        self.roots = np.linalg.qr(rng.standard_normal((count, d, d)))[0] * self.scales
        self.means = 8 * rng.standard_normal((count, d))

    def draw(self, rows, seed=1):
        rng = np.random.default_rng(seed)
        label = rng.integers(len(self.means), size=rows)
        noise = rng.standard_normal((rows, len(self.scales)))
        return self.means[label] + np.einsum("nij,nj->ni", self.roots[label], noise), label

    def entropy(self, columns=slice(None)):
        roots = self.roots[:, columns]
        log_det = np.linalg.slogdet(roots @ roots.transpose(0, 2, 1))[1]
        return math.log(len(roots)) + roots.shape[1] * NORMAL + log_det.mean() / 2


def widened(latents, features, rng):
    """A one-to-one map into more columns."""
    hidden = np.tanh(latents @ rng.standard_normal((latents.shape[1], 48)) + rng.standard_normal(48))
    return hidden @ rng.standard_normal((48, features))


def assert_holds(estimate, truth, longest):
    """The 99.9% interval holds the truth, and the 95% interval is no longer than ``longest``.

    A truth other than 0 must also be told from 0.
    """
    low, high = estimate.interval(0.999)
    assert low <= truth <= high, (truth, estimate)
    low, high = estimate.interval()
    assert high - low < longest, estimate
    assert not truth or not low <= 0 <= high, estimate
