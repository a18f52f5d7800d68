import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch import distributions

import bpi_torch as bpi
from bpi_torch import densities, theory

MIXTURE = densities.BetaUniformMixture()
DRAWS = 2**16


def assert_near(constants, slack=0.0, **truths):
    for name, truth in truths.items():
        assert abs(getattr(constants, name) - truth) <= 4 * constants.stderr[name] + slack + 1e-6, name


def mixture_by_quadrature(g, first, second):
    """The constants from a product rule, with the derivatives of f and of g written out."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    beta = 140 * np.polynomial.Polynomial([0, 1, -1]) ** 3
    x = (nodes + 1) / 2
    f = 0.8 * np.einsum("i,j,k", beta(x), beta(x), beta(x)) + 0.2
    part = 0.8 * np.einsum("i,j,k", beta.deriv(2)(x), beta(x), beta(x))
    laplacian = part + part.transpose(1, 0, 2) + part.transpose(2, 1, 0)
    h = math.gamma(2.5) ** (2 / 3) / (10 * math.pi) * f ** (-2 / 3) * laplacian

    def mean(values):
        return (np.einsum("i,j,k", weights, weights, weights) / 8 * f * values).sum()

    return {
        "c1": mean(first(f) * h),
        "c2": mean(f**2 * second(f)) / 2,
        "c4": mean(g(f) ** 2) - mean(g(f)) ** 2,
        "c5": mean((f * first(f)) ** 2) - mean(f * first(f)) ** 2,
        "noise": mean((f * first(f)) ** 2),
    }


def test_shannon_matches_quadrature():
    truths = mixture_by_quadrature(lambda f: -np.log(f), lambda f: -1 / f, lambda f: f**-2)
    assert (truths["c1"], truths["c4"]) == pytest.approx((-1.64, 1.2196), abs=0.005)
    found = theory.from_density(MIXTURE, draws=DRAWS)
    assert_near(found, **truths)
    assert found.stderr["c1"] < 0.04


def test_renyi_is_the_integral_seen_through_its_logarithm():
    truths = mixture_by_quadrature(lambda f: f**-0.5, lambda f: -0.5 * f**-1.5, lambda f: 0.75 * f**-2.5)
    assert_near(theory.from_density(MIXTURE, functional=lambda f, x: f**-0.5, draws=DRAWS), **truths)
    slope = 2 / math.exp(MIXTURE.renyi_entropy(0.5) / 2)
    scaled = {name: value * slope ** (1 if name in ("c1", "c2") else 2) for name, value in truths.items()}
    assert_near(theory.from_density(MIXTURE, functional=bpi.Renyi(0.5), draws=DRAWS), **scaled)


def test_a_torch_distribution_and_a_g_that_uses_x():
    found = theory.from_density(distributions.Normal(0.0, 1.0), functional=lambda f, x: f**3 * x[:, 0] ** 2)
    f = stats.norm.pdf
    c1 = integrate.quad(lambda x: 3 * x**2 * (x**2 - 1) * f(x) ** 2 / 24, -9, 9)[0]
    assert_near(found, c1=c1, c2=integrate.quad(lambda x: 3 * x**2 * f(x) ** 4, -9, 9)[0], edge=0)


def test_the_edge_of_an_interval():
    # At the depth s, in radii, the ball is too long by the factor 2 - s.
    assert_near(theory.from_density(distributions.Uniform(0.0, 5.0)), edge=2 * math.log(2) - 1, c1=0, c4=0)


def test_the_ideal_boundary_step_on_a_slope():
    class Ramp:
        """f = 1/2 + x on the unit interval."""

        def sample(self, shape):
            return (0.25 + 2 * torch.rand(shape, dtype=torch.float64)).sqrt() - 0.5

        def log_prob(self, x):
            return torch.where((x >= 0) & (x <= 1), (0.5 + x).log(), -math.inf)

    # Each end adds -R^2 / 2 times the inward slope of f, with R = 1 / (2 f).
    assert_near(theory.from_density(Ramp(), ideal_boundary=True), 0.005, c3=-1 / 2 + 1 / 18, edge=0, c1=0)


@pytest.mark.parametrize("density", [MIXTURE, densities.UniformBall(2)], ids=repr)
def test_predictions_match_simulation(density):
    law = theory.from_density(density, draws=DRAWS)
    x = density.sample((150, 2000))
    values = bpi.entropy(x, method=bpi.BPI(k=6, n=500, boundary=False, bias_correction=False)).value
    bias = law.bias(k=6, m=1500, bias_correction=False)
    allowed = 3 * float(values.std()) / math.sqrt(150) + 5 / (12 * 6**2)  # sampling, and the next term in k
    assert float(values.mean()) - density.entropy() == pytest.approx(bias, abs=allowed)
    assert float(values.std()) == pytest.approx(math.sqrt(law.variance(k=6, m=1500, n=500)), rel=0.2)


def test_tails_that_break_the_expansion_are_reported():
    with pytest.warns(bpi.ReliabilityWarning, match="dominate c1"):
        found = theory.from_density(densities.Normal(2), draws=DRAWS)
    assert_near(found, c4=1.0)


def test_the_global_generator_is_left_alone():
    flat = distributions.Independent(distributions.Uniform(torch.zeros(2), torch.ones(2)), 1)
    state = torch.get_rng_state()
    first = theory.from_density(flat, draws=10_000)
    assert torch.equal(state, torch.get_rng_state())
    with torch.inference_mode():
        assert theory.from_density(flat, draws=10_000) == first
    assert theory.from_density(flat, draws=10_000, seed=1) != first


class Detached(densities.Normal):
    def log_prob(self, x):
        return super().log_prob(x.detach())


@pytest.mark.parametrize(
    ("density", "text"),
    [
        (torch.zeros(9, 2), "from_data"),
        (distributions.Normal(torch.zeros(2), 1.0), "Independent"),
        (distributions.Poisson(3.0), "discrete"),
        (Detached(2), "no gradient"),
        (
            distributions.TransformedDistribution(
                distributions.Uniform(0.0, 1.0, validate_args=True),  # torch.compile turns the default off
                distributions.AffineTransform(0.0, 2.0),
            ),
            "validate_args",
        ),
    ],
)
def test_unusable_densities_are_explained(density, text):
    with pytest.raises(bpi.InputError, match=text):
        theory.from_density(density, draws=10_000)
