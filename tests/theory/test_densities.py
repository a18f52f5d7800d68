import math

import numpy as np
import pytest
import torch
from scipy import stats

from bpi_torch import InputError, densities

ALL = [
    densities.BetaUniformMixture(),
    densities.BetaUniformMixture(6, a=2, b=5.5, uniform=0.05),
    densities.UniformCube(3),
    densities.UniformBall(4),
    densities.Normal(1),
    densities.Normal(5, correlation=0.9),
    densities.Exponential(3),
    densities.StudentT(4),
]


@pytest.mark.parametrize("density", ALL, ids=repr)
def test_true_values_are_the_means_over_a_sample(density):
    log_f = density.log_prob(density.sample(200_000))
    checks = [(-log_f, density.entropy())]
    checks += [(((a - 1) * log_f).exp(), math.exp((1 - a) * density.renyi_entropy(a))) for a in (0.9, 2)]
    for terms, truth in checks:
        assert abs(terms.mean() - truth) <= 4 * terms.std() / len(terms) ** 0.5 + 1e-12


def test_the_mixture_matches_a_product_rule():
    nodes, weights = np.polynomial.legendre.leggauss(80)
    beta = stats.beta(4, 4).pdf((nodes + 1) / 2)
    f = 0.8 * np.einsum("i,j,k", beta, beta, beta) + 0.2
    mass = np.einsum("i,j,k", weights, weights, weights) / 8
    mixture = densities.BetaUniformMixture()
    assert mixture.entropy() == pytest.approx(-(mass * f * np.log(f)).sum(), abs=1e-6)
    assert mixture.renyi_entropy(0.5) == pytest.approx(2 * np.log((mass * f**0.5).sum()), abs=1e-6)
    assert mixture.renyi_entropy(1) == mixture.entropy()


def test_log_prob_matches_scipy():
    x = densities.UniformCube(3).sample((2, 5))
    covariance = 0.7 ** np.abs(np.subtract.outer(np.arange(3), np.arange(3)))
    for density, expected in [
        (densities.Normal(3, correlation=0.7), stats.multivariate_normal(cov=covariance).logpdf(x)),
        (densities.StudentT(3, dof=2.5), stats.multivariate_t(shape=np.eye(3), df=2.5).logpdf(x)),
        (densities.Exponential(3), stats.expon.logpdf(x).sum(-1)),
        (densities.BetaUniformMixture(a=2), np.log(0.8 * stats.beta(2, 4).pdf(x).prod(-1) + 0.2)),
    ]:
        np.testing.assert_allclose(density.log_prob(x), expected, atol=1e-12)


@pytest.mark.parametrize("density", [ALL[0], ALL[2], ALL[3], ALL[6]], ids=repr)
def test_no_density_off_the_support(density):
    assert density.log_prob(torch.full((density.dim,), -2.0)) == -math.inf


def test_the_ball_is_filled_evenly():
    volumes = densities.UniformBall(4).sample(5000).norm(dim=-1) ** 4
    assert stats.kstest(volumes, "uniform").pvalue > 1e-3


def test_heavy_tails_make_low_orders_infinite():
    assert densities.StudentT(3, dof=2).renyi_entropy(0.5) == math.inf


def test_draws_depend_only_on_the_seed():
    normal, state = densities.Normal(2), torch.get_rng_state()
    assert normal.sample((3, 4)).shape == (3, 4, 2)
    assert torch.equal(normal.sample(9, seed=1), normal.sample(9, seed=1))
    assert not torch.equal(normal.sample(9, seed=1), normal.sample(9, seed=2))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: densities.Normal(0), "dim=0"),
        (lambda: densities.Normal(2, correlation=1), "correlation=1"),
        (lambda: densities.Normal(2).sample(1e3), "shape=1000.0"),
        (lambda: densities.Normal(2).log_prob(torch.zeros(4, 3)), r"\(4, 3\)"),
        (lambda: densities.Normal(2).renyi_entropy(0), "alpha=0"),
    ],
)
def test_bad_input_is_named(call, name):
    with pytest.raises(InputError, match=name):
        call()
