import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import bpi_torch as bpi
from bpi_torch._density import boundary as boundary_module

from .reference import (
    NORMAL,
    cube,
    normal,
    paper_density,
    power_factor,
    shannon_shift,
    spread_ratio,
    unit_ball,
)

K, M, N = 13, 310, 170


def paper(q=None, **more):
    return bpi.BPI(k=K, m=M, n=N, boundary=False if q is None else q, shuffle=False, **more)


@pytest.mark.parametrize("corrected", [True, False])
@pytest.mark.parametrize("q", [None, 0.0, 0.3])
@pytest.mark.parametrize("d", [1, 2, 5])
def test_shannon_is_the_papers(d, q, corrected):
    x = cube(500, d)
    f, boundary = paper_density(x, K, M, N, q)
    terms = -np.log(f) + corrected * shannon_shift(K, M)
    found = bpi.entropy(x, method=paper(q, bias_correction=corrected))
    assert_allclose(found.terms, terms, atol=1e-10)
    assert_allclose(found.value, terms.mean(), atol=1e-10)
    assert_allclose(found.stderr**2, terms.var(ddof=1) / N)
    assert found.bias_error == 0
    assert_array_equal(found.rows, np.arange(N))
    if q is None:
        assert found.boundary is None
    else:
        assert boundary.any()
        assert_array_equal(found.boundary, boundary)


@pytest.mark.parametrize("alpha", [0.5, 2, 3.5])
def test_renyi_and_tsallis_are_the_papers(alpha):
    x = normal(500, 3)
    g = paper_density(x, K, M, N, 0.3)[0] ** (alpha - 1) / power_factor(K, M, alpha - 1)
    stderr = math.sqrt(g.var(ddof=1) / N + ((alpha - 1) * g).var(ddof=1) / M) / abs(1 - alpha)
    renyi = bpi.renyi_entropy(x, alpha, method=paper(0.3))
    assert_allclose([renyi.value, renyi.stderr], [np.log(g.mean()) / (1 - alpha), stderr / g.mean()])
    assert_allclose(renyi.terms.mean(), renyi.value)
    tsallis = bpi.tsallis_entropy(x, alpha, method=paper(0.3))
    assert_allclose([tsallis.value, tsallis.stderr], [(g.mean() - 1) / (1 - alpha), stderr])


def test_a_function_of_density_and_place_is_the_papers():
    x = normal(500, 2)
    f = paper_density(x, K, M, N, 0.3)[0]
    g, slope = np.log1p(f) * x[:N, 0], f / (1 + f) * x[:N, 0]
    found = bpi.functional(x, lambda f, x: f.log1p() * x[:, 0], method=paper(0.3, bias_correction=False))
    assert_allclose(found.terms, g)
    assert_allclose(found.stderr**2, g.var(ddof=1) / N + slope.var(ddof=1) / M)


def test_a_functions_correction_matches_the_exact_factors():
    x = normal(500, 2)
    f = paper_density(x, K, M, N)[0]
    for power, tolerance in ((-0.5, 1e-9), (0.5, 1e-9), (1, 1e-9), (0.25, 1e-4), (2, 0.01)):
        found = bpi.functional(x, lambda f, x, power=power: f**power, method=paper())
        assert_allclose(found.terms, f**power / power_factor(K, M, power), rtol=tolerance)
    found = bpi.functional(x, lambda f, x: -f.log(), method=paper())
    assert_allclose(found.terms, shannon_shift(K, M) - np.log(f))


@pytest.mark.parametrize("streamed", [False, True])
def test_each_problem_of_a_batch_is_the_papers(streamed, monkeypatch):
    if streamed:
        monkeypatch.setattr(boundary_module, "_KEPT_ENTRIES", 0)
    x = cube(2, 3, 500, 2)
    found = bpi.entropy(x, method=paper(0.1))
    for at in np.ndindex(2, 3):
        f, boundary = paper_density(x[at], K, M, N, 0.1)
        assert_array_equal(found.boundary[at], boundary)
        assert_allclose(found.terms[at], shannon_shift(K, M) - np.log(f), atol=1e-10)


def test_a_shuffled_split_is_seeded_and_names_its_rows():
    x, method = normal(400, 2), bpi.BPI(k=7, n=150, boundary=False)
    state = torch.get_rng_state()
    found = bpi.entropy(x, method=method, seed=3)
    assert torch.equal(state, torch.get_rng_state())
    order = np.r_[found.rows.numpy(), np.setdiff1d(np.arange(400), found.rows)]
    assert_allclose(found.terms, shannon_shift(7, 250) - np.log(paper_density(x[order], 7, 250, 150)[0]))
    assert found.value == bpi.entropy(x, method=method, seed=3).value
    assert found.value != bpi.entropy(x, method=method, seed=4).value


def test_defaults_are_halves_and_the_rate_matched_k():
    assert bpi.entropy(normal(800, 2), method=bpi.BPI()).method == bpi.BPI(k=20, m=400, n=400)


def test_the_chosen_threshold_flags_edges_and_lowers_their_bias():
    x = cube(8, 2000, 2)
    found = bpi.entropy(x, method=bpi.BPI(k=30))
    depth = np.minimum(x, 1 - x).min(-1)[:, found.rows]
    flagged, radius = found.boundary.numpy(), math.sqrt(30 / (1000 * math.pi))
    assert flagged[depth < radius / 8].mean() > 0.7
    assert flagged[depth > 2 * radius].mean() < 0.15
    assert found.value.mean().abs() < bpi.entropy(x, method=bpi.BPI(k=30, boundary=False)).value.mean()


def test_the_printed_threshold_flags_nothing_until_k_is_large():
    x, rule = cube(1200, 2), bpi.LipschitzRule(lipschitz=0.2, floor=0.9, delta=0.95)
    assert not bpi.entropy(x, method=bpi.BPI(k=20, boundary=rule)).boundary.any()
    q = 0.2 / 0.9 * (200 / (unit_ball(2) * 600 * 0.9)) ** 0.5 + 2 * 6**0.5 / 200**0.475
    found = bpi.entropy(x, method=bpi.BPI(k=200, boundary=rule, shuffle=False))
    assert_allclose(found.diagnostics["q"], q)
    assert found.boundary.any()
    assert_array_equal(found.boundary, paper_density(x, 200, 600, 600, q)[1])


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"repeats": 4},
        {"cross_fit": True},
        {"cross_fit": True, "n": 150},
        {"cross_fit": True, "repeats": 2},
    ],
    ids=str,
)
def test_the_variance_of_pooled_splits_matches_simulation(more):
    x, method = normal(200, 600, 2), bpi.BPI(k=10, boundary=False, **more)
    for found in bpi.sweep(x, [method], functional=[bpi.Shannon(), bpi.Renyi(1.5)]):
        assert 0.8 < spread_ratio(found) < 1.25  # 200 repeats give a spread to 5%


def test_cross_fitting_is_the_mean_of_both_directions():
    x = normal(400, 2)
    one = bpi.BPI(k=6, shuffle=False)
    both = bpi.entropy(x, method=bpi.BPI(k=6, shuffle=False, cross_fit=True))
    halves = [float(bpi.entropy(each, method=one)) for each in (x, np.roll(x, 200, 0))]
    assert_allclose(both.value, np.mean(halves))
    assert sorted(both.rows.tolist()) == list(range(400))
    assert abs(both.value - 2 * NORMAL) < 0.3


def test_a_known_box_gives_clipped_volumes():
    low, high = np.array([-1.0, 2]), np.array([3.0, 2.5])
    unit = cube(500, 2)
    radius = np.sort(cdist(unit[:N], unit[-M:], "chebyshev"))[:, K - 1, None]
    sides = np.minimum(unit[:N] + radius, 1) - np.maximum(unit[:N] - radius, 0)
    terms = shannon_shift(K, M) - np.log((K - 1) / (M * (sides * (high - low)).prod(1)))
    found = bpi.entropy(low + unit * (high - low), method=paper(0.3), support=(low, high))
    assert_allclose(found.terms, terms, atol=1e-9)
    assert found.boundary is None


@pytest.mark.parametrize("method", [bpi.BPI(k=8), bpi.LeaveOneOut(), None], ids=repr)
def test_a_known_box_removes_the_bias_of_edges(method):
    values = bpi.entropy(cube(20, 500, 4), method=method, support=(0, 1)).value
    assert values.mean().abs() < 0.03  # without the box, LeaveOneOut is off by 0.3


@pytest.mark.parametrize(
    ("support", "message"),
    [((0, 0.5), "rows lie outside"), ((1, 0), "not a box"), ((0, [1, 1, 1]), "not a box"), (1, "not a box")],
)
def test_a_wrong_box_is_refused(support, message):
    with pytest.raises(bpi.InputError, match=message):
        bpi.entropy(cube(100, 2), support=support)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"m": 80, "n": 30}, "needs 110 rows, and there are 100"),
        ({"k": 60}, "k=60 is more than the m=50"),
        ({"k": 0}, "k=0"),
        ({"k": 2.5}, "k=2.5"),
        ({"k": 1, "bias_correction": False}, "at least 2"),
        ({"boundary": -0.1}, "boundary=-0.1"),
        ({"repeats": 2, "shuffle": False}, "shuffle=True"),
    ],
)
def test_impossible_configurations_are_refused(parameters, message):
    with pytest.raises(bpi.InputError, match=message):
        bpi.entropy(cube(100, 2), method=bpi.BPI(**parameters))
