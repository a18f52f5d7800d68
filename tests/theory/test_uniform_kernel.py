import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import bpi_torch as bpi
from bpi_torch import densities

MIXTURE = densities.BetaUniformMixture(2)


def plain_density(x, volume, m, n, graph_k=None, q=None):
    queries, gaps = x[:n], cdist(x[:n], x[-m:])
    counts = (math.pi * gaps**2 <= volume).sum(1)
    f = np.where(counts > 0, counts / (m * volume), 1 / (m * math.pi * gaps.min(1) ** 2))
    if q is not None:
        among = cdist(queries, queries)
        listed = np.bincount(among.argsort(1)[:, 1 : graph_k + 1].ravel(), minlength=n)
        interior = listed >= (1 - q) * graph_k
        f = f[interior][among[:, interior].argmin(1)]
    return f


@pytest.mark.parametrize("q", [None, 0.25])
def test_matches_a_plain_reference(q):
    x = MIXTURE.sample((2, 700))
    method = bpi.UniformKernel(k=10, volume=0.012, m=400, n=240, boundary=q or False, shuffle=False)
    table = bpi.sweep(x, [method], functional=[bpi.Shannon(), bpi.Renyi(2), lambda f, x: f * x[:, 1]])
    single = bpi.entropy(x, method=method)
    assert (single.diagnostics["empty"] > 0).all()
    for at, points in enumerate(x.numpy()):
        f = plain_density(points, 0.012, 400, 240, 6, q)
        terms = f * points[:240, 1]
        np.testing.assert_allclose(single.terms[at], -np.log(f), atol=1e-9)
        np.testing.assert_allclose(table.value[:, at], [-np.log(f).mean(), -np.log(f.mean()), terms.mean()])
        assert float(table.stderr[2, at]) ** 2 == pytest.approx(terms.var(ddof=1) * (1 / 240 + 1 / 400))


def test_the_bias_on_a_flat_density_is_the_appendix_c2_over_k():
    x = densities.UniformCube(1).sample((100, 3000))
    found = bpi.entropy(x, method=bpi.UniformKernel(k=20), support=(0, 1))
    count = 1500 * 2 * found.diagnostics["radius"].mean()
    assert float(found.value.mean()) == pytest.approx(float(1 / (2 * count)), rel=0.2)


def test_the_value_and_its_standard_error():
    found = bpi.renyi_entropy(MIXTURE.sample((200, 1500)), 2, method=bpi.UniformKernel(k=12, boundary=False))
    assert float(found.value.mean()) == pytest.approx(MIXTURE.renyi_entropy(2), abs=0.03)
    assert float(found.stderr.mean()) == pytest.approx(float(found.value.std()), rel=0.25)


def test_the_boundary_step_lowers_the_bias_of_edges():
    x = densities.UniformCube(2).sample(6000)
    plain, stepped = bpi.sweep(x, bpi.grid(bpi.UniformKernel, boundary=[False, 0.1])).value
    assert 0 < stepped < 0.8 * plain


@given(st.integers(-20, 20))
def test_the_default_ball_follows_the_scale(exponent):
    x, method = densities.UniformBall(2).sample(300), bpi.UniformKernel()
    change = bpi.entropy(x * 2.0**exponent, method=method).value - bpi.entropy(x, method=method).value
    assert float(change) == pytest.approx(2 * exponent * math.log(2), abs=1e-9)


def test_empty_balls_are_reported():
    with pytest.warns(bpi.ReliabilityWarning, match="held no point"):
        found = bpi.entropy(MIXTURE.sample(400), method=bpi.UniformKernel(volume=1e-4))
    assert torch.isfinite(found.value)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda x: bpi.UniformKernel(volume=0), "volume=0"),
        (lambda x: bpi.UniformKernel(k="optimal"), "k='optimal'"),
        (lambda x: bpi.entropy(x, method=bpi.UniformKernel(k=90)), "k=90"),
        (lambda x: bpi.entropy(x.requires_grad_(), method=bpi.UniformKernel()), "gradient"),
        (lambda x: bpi.entropy(x, method=bpi.UniformKernel(), window=2), "shuffle=False"),
        (lambda x: bpi.entropy(x, method=bpi.UniformKernel(volume=0.1), support=(0, 1)), "support"),
    ],
)
def test_bad_input_is_named(call, text):
    with pytest.raises(bpi.InputError, match=text):
        call(MIXTURE.sample(100))
