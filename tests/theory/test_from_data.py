import math

import pytest
import torch

import bpi_torch as bpi
from bpi_torch import densities, theory

MIXTURE = densities.BetaUniformMixture()


def test_the_fit_finds_the_edge_and_knows_its_error():
    fits = [theory.from_data(x, boundary=False) for x in densities.UniformCube(1).sample((40, 3000))]
    edges = torch.tensor([fit.edge for fit in fits])
    assert abs(edges.mean() - (2 * math.log(2) - 1)) < 4 * edges.std() / math.sqrt(40)
    assert 0.6 < edges.std() / torch.tensor([fit.stderr["edge"] for fit in fits]).mean() < 1.5
    assert all(fit.c3 == 0 for fit in fits)


@pytest.mark.parametrize("boundary", [False, True])
def test_the_predicted_bias_on_a_cube(boundary):
    x = densities.UniformCube(3).sample(20_000)
    seen = bpi.entropy(x, method=bpi.BPI(k=30, boundary=boundary))
    assert float(seen) > 0.09
    assert theory.from_data(x, boundary=boundary).bias(k=30, m=10_000) == pytest.approx(float(seen), abs=0.04)


def test_a_known_support_leaves_no_edge():
    fit = theory.from_data(densities.UniformCube(2).sample(8000), support=(0, 1))
    assert abs(fit.edge) < 4 * fit.stderr["edge"] < 0.8


@pytest.mark.parametrize("functional", [None, bpi.Renyi(2), lambda f, x: f.sqrt() * x[:, 0]])
def test_plug_in_constants_approach_the_known_ones(functional):
    density = densities.BetaUniformMixture(2)
    fit = theory.from_data(density.sample(20_000), functional=functional, boundary=False)
    known = theory.from_density(density, functional=functional, draws=2**16)
    for name in ("c2", "c4", "c5", "noise"):
        assert getattr(fit, name) == pytest.approx(getattr(known, name), rel=0.1, abs=1e-9), name


def test_a_g_without_f_has_no_bias():
    fit = theory.from_data(densities.Normal(2).sample(2000), functional=lambda f, x: x[:, 0])
    assert (fit.edge, fit.c0, fit.c2, fit.c5) == pytest.approx((0, 0, 0, 0), abs=1e-6)
    assert abs(fit.c4 - 1) < 4 * fit.stderr["c4"]


@pytest.mark.parametrize("corrected", [True, False])
def test_the_optimal_k_beats_the_rate_matched_one(corrected):
    density = densities.UniformCube(2 if corrected else 4)
    x = density.sample((10, 2000))
    methods = [bpi.BPI(k=k, boundary=False, bias_correction=corrected) for k in ("optimal", None)]
    tuned, matched = (bpi.sweep(x, methods).value - density.entropy()).square().mean(1)
    assert tuned < matched


def test_bpi_takes_the_k_of_the_constants_for_each_functional():
    x, wanted = MIXTURE.sample(3000), [bpi.Shannon(), bpi.Renyi(3)]
    tuned = bpi.BPI(k="optimal", bias_correction=False)
    table = bpi.sweep(x, [tuned, bpi.BPI(k=9)], functional=wanted)
    for entry, functional in zip((table[0], table[2]), wanted, strict=True):
        k = theory.from_data(x, functional=functional).optimal_k(m=1500, n=1500, bias_correction=False)
        assert entry.method.k == k
        assert entry.value == bpi.functional(x, functional, method=entry.method).value
    assert table[1].method.k == table[3].method.k == 9


def test_the_optimal_k_keeps_the_gradient():
    x = MIXTURE.sample(600).requires_grad_()
    bpi.entropy(x, method=bpi.BPI(k="optimal")).value.backward()
    assert float((x.grad * x.detach()).sum()) == pytest.approx(3)  # scaling by s adds d log s


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: theory.from_data(MIXTURE.sample(200)), "128 rows on each side"),
        (lambda: theory.from_data(MIXTURE.sample((2, 400))), "batch"),
        (lambda: theory.from_data(MIXTURE.sample(400), unit="bits"), "unit='bits'"),
        (lambda: theory.from_data(MIXTURE.sample(400), functional=lambda f, x: (f - 1).log()), "not finite"),
        (lambda: bpi.BPI(k="best"), "'optimal'"),
    ],
)
def test_bad_input_is_named(call, text):
    with pytest.raises(bpi.InputError, match=text):
        call()
