"""The fit over k against the conditioning of a joint normal law, one prior at a time."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special, stats

from bpi_torch._density.variance import variance_inflation
from bpi_torch._methods.common.extrapolation import Priors, extrapolate
from bpi_torch._samples.window import Window

B, P, Q, K = 3, 2, 4, 5


def problem(proper, shared):
    rng = np.random.default_rng(0)
    batch = 1 if shared else B
    noise, bias = rng.normal(size=(batch, K, 2 * K)) / 3, rng.normal(size=(batch, P, 1, K, 2))
    priors = Priors(
        log_weight=torch.tensor(rng.normal(size=(B, P, Q))),
        mean=torch.tensor(rng.normal(size=(B, 1, Q, K))),
        covariance=torch.tensor(bias @ bias.swapaxes(-1, -2)),
        shape=torch.tensor(rng.uniform(size=(batch, P, 1, K))),
        level_variance=torch.tensor([0.0, 0.1, 1, 10], dtype=torch.float64) if proper else None,
    )
    return torch.tensor(rng.normal(size=(B, K))), torch.tensor(noise @ noise.swapaxes(-1, -2)), priors


def plain(curve, noise, priors, b):
    def entry(part, at, *tail):
        return part.expand(B, P, Q, *tail)[b][at].numpy()

    logs, means, variances = [], [], []
    for at in np.ndindex(P, Q):
        shape, rest = entry(priors.shape, at, K), curve[b].numpy() - entry(priors.mean, at, K)
        prior = 1e6 if priors.level_variance is None else entry(priors.level_variance, at)
        total = noise.expand(B, K, K)[b].numpy() + entry(priors.covariance, at, K, K)
        total = total + prior * np.outer(shape, shape)
        gain = prior * np.linalg.solve(total, shape)
        logs.append(entry(priors.log_weight, at) + stats.multivariate_normal(cov=total).logpdf(rest))
        means.append(gain @ rest)
        variances.append(prior * (1 - gain @ shape))
    chances, means = special.softmax(logs), np.array(means)
    return chances @ means, chances @ (variances + (means - chances @ means) ** 2), chances


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("proper", [False, True])
def test_it_is_the_posterior_of_the_level(proper, shared):
    curve, noise, priors = problem(proper, shared)
    found = extrapolate(curve.requires_grad_(), noise, priors)
    assert_allclose(found.gradient.detach(), torch.autograd.grad(found.value.sum(), curve)[0], atol=1e-10)
    found = extrapolate(curve.detach(), noise, priors)
    assert_allclose(found.variance, (found.gradient[:, None] @ noise @ found.gradient[..., None]).flatten())
    for b in range(B):
        mean, variance, chances = plain(curve.detach(), noise, priors, b)
        assert_allclose(found.value[b], mean, atol=1e-4)
        assert_allclose(found.bias_variance[b], max(variance - float(found.variance[b]), 0), atol=1e-4)
        assert_allclose(found.probabilities[b].flatten(), chances, atol=1e-4)


def test_without_bias_it_is_the_weighted_mean():
    curve, variances = torch.tensor([[1.0, 2, 4]]), torch.tensor([1.0, 2, 4])
    found = extrapolate(curve, variances.diag(), Priors(torch.zeros(1, 1)))
    assert_allclose(found.weights, [[4 / 7, 2 / 7, 1 / 7]], rtol=1e-6)
    assert_allclose(
        [found.value[0], found.variance[0], found.bias_variance[0]], [12 / 7, 4 / 7, 0], atol=1e-6
    )
    assert_allclose(found.chi_square, ((curve - 12 / 7) ** 2 / variances).sum(1), rtol=1e-5)


def test_the_variance_inflation_of_a_moving_average():
    terms = torch.tensor(np.random.default_rng(0).normal(size=(2, 100_000))).unfold(1, 3, 1).sum(2)
    assert_allclose(variance_inflation(terms, Window(10)), 3, rtol=0.1)
    assert variance_inflation(terms, Window(0)).tolist() == [1, 1]
    assert variance_inflation(torch.zeros(1, 100), Window(5)).tolist() == [1]
