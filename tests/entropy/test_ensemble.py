import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import bpi_torch as bpi
from bpi_torch import _parallel
from bpi_torch._methods.entropy import curves, neighbours

from .reference import NORMAL, ball, covers, cube, normal, rmse, unit_ball

METHODS = [bpi.Ensemble(), bpi.LeaveOneOut(), bpi.BPI(k=5)]


def figures(result):
    return torch.stack([result.value, result.stderr, result.bias_error])


def normal_renyi(alpha, d):
    return d / 2 * (math.log(2 * math.pi) + math.log(alpha) / (alpha - 1))


@pytest.mark.parametrize(("draw", "truth"), [(cube, 0.0), (ball, math.log(unit_ball(3)))])
def test_it_beats_leave_one_out_where_there_are_edges(draw, truth):
    ours, classic = bpi.sweep(draw(30, 1000, 3), [bpi.Ensemble(), bpi.LeaveOneOut()])
    assert rmse(ours, truth) < rmse(classic, truth) / 2
    assert covers(ours, truth)
    assert not covers(classic, truth)


@pytest.mark.parametrize(
    ("x", "truth"),
    [
        (normal(100, 400, 1), NORMAL),
        (normal(60, 400, 3) @ np.triu(np.ones((3, 3))), 3 * NORMAL),
        (-np.log(cube(60, 400, 2)), 2.0),
    ],
    ids=["normal", "correlated", "exponential"],
)
def test_intervals_hold_the_truth_and_are_not_idly_wide(x, truth):
    found = bpi.entropy(x)
    assert covers(found, truth)
    assert found.error.mean() < 2 * rmse(found, truth)


def test_the_normal_diagnostic_is_the_entropy_under_a_gaussian_copula():
    found = bpi.entropy(np.exp(normal(20, 1000, 3) @ np.triu(np.ones((3, 3))) / 4))
    seen = found.diagnostics["normal"]
    assert abs(seen.mean() - 3 * (NORMAL - math.log(4))) < 3 * seen.std() / math.sqrt(20) + 0.01


def test_a_wide_normal_and_wide_clusters_have_narrow_intervals():
    x = normal(3, 2000, 12)
    found = bpi.entropy(x)
    assert covers(found, 12 * NORMAL)
    assert found.error.max() < 0.3
    # Eight flat clusters, too far apart to overlap, each turned its own way.
    rng, scales = np.random.default_rng(1), np.geomspace(0.1, 1, 12)
    turns, labels = np.linalg.qr(rng.standard_normal((8, 12, 12)))[0], rng.integers(8, size=(3, 2000))
    clusters = np.einsum("btd,btde->bte", x * scales, turns[labels]) + 6 * np.eye(12)[labels]
    found = bpi.entropy(clusters)
    assert covers(found, 12 * NORMAL + np.log(scales).sum() + math.log(8))
    assert found.error.max() < 0.3


def test_intervals_of_other_functionals_hold_the_truth():
    functionals = [bpi.Renyi(0.5), bpi.Renyi(2), lambda f, x: f * x[:, 0] ** 2]
    truths = [normal_renyi(0.5, 2), normal_renyi(2, 2), 1 / (8 * math.pi)]
    table = bpi.sweep(normal(50, 500, 2), [bpi.Ensemble()], functional=functionals)
    for found, truth in zip(table, truths, strict=True):
        assert covers(found, truth, 0.9), found.measure


def test_the_groups_of_a_batch_do_not_decide_which_angles_are_closed(monkeypatch):
    x = normal(2, 200, 2) * np.array([0.1, 1]).reshape(2, 1, 1)
    whole = bpi.entropy(x, period=3)
    monkeypatch.setattr(_parallel, "_GROUP_ROWS", 200)
    assert_allclose(figures(bpi.entropy(x, period=3)), figures(whole), rtol=1e-5)


@pytest.mark.parametrize("d", [1, 3])
def test_a_batch_equals_its_problems(d, monkeypatch):
    monkeypatch.setattr(_parallel, "_GROUP_ROWS", 900)
    x = normal(2, 2, 300, d) * np.arange(1, 5).reshape(2, 2, 1, 1)
    found = bpi.renyi_entropy(x, 0.8)
    for at in np.ndindex(2, 2):
        single = bpi.renyi_entropy(x[at], 0.8)
        assert_allclose(figures(found)[:, at[0], at[1]], figures(single), rtol=1e-5)
        assert_allclose(found.terms[at], single.terms, atol=1e-5)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_back_end_does_not_change_the_answer(method):
    x = normal(400, 3)
    expected = figures(bpi.entropy(x, method=method))
    for backend in ("tree", "fused", "tiled", "dense"):
        found = bpi.entropy(x, method=method, backend=backend)
        assert found.backend == backend
        assert_allclose(figures(found), expected, rtol=1e-5)


@pytest.mark.parametrize("g", [bpi.Shannon(), bpi.Renyi(0.5), bpi.Renyi(3), lambda f, x: f * x[:, 0] ** 2])
def test_streaming_does_not_change_the_answer(g, monkeypatch):
    x = normal(600, 2)
    whole = bpi.functional(x, g)
    monkeypatch.setattr(
        curves, "row_chunks", lambda rows, *_: (slice(at, min(at + 70, rows)) for at in range(0, rows, 70))
    )
    assert_allclose(figures(bpi.functional(x, g, memory="1MiB")), figures(whole), rtol=1e-5)


def test_a_large_sample_is_thinned_without_harm(monkeypatch):
    x = normal(3000, 2)
    whole = bpi.entropy(x)
    monkeypatch.setattr(curves, "_KEPT_ROWS", 1100)
    monkeypatch.setattr(neighbours, "_ALL_SCORED", 1400)
    monkeypatch.setattr(neighbours, "_LEAST_SCORED", 1400)
    thinned = bpi.entropy(x)
    assert thinned.terms is None
    assert abs(thinned.value - whole.value) < 2 * whole.error
    # Fewer rows raise the standard error by at most 1.46; one sample's bias error is itself noisy.
    assert 0.8 < thinned.stderr / whole.stderr < math.sqrt(3000 / 1400)
    assert thinned.error < 2 * whole.error
    with pytest.warns(bpi.ReliabilityWarning, match="peak"):
        steep = bpi.renyi_entropy(x, 40)  # its least k is beyond the part's usual ranks
    assert 0 < steep.value < whole.value


def test_a_steep_order_is_doubted_and_still_covered():
    with pytest.warns(bpi.ReliabilityWarning, match="peak"):
        found = bpi.renyi_entropy(normal(12, 2000, 2), 40)
    assert covers(found, normal_renyi(40, 2))


def test_a_step_in_the_density_has_a_bias_error():
    found = bpi.functional(normal(30, 1000, 2), lambda f, x: f > 0.03)
    assert found.bias_error.min() > 1e-3
    assert rmse(found, 1 - 0.06 * math.pi) < 1.6 * found.error.mean()


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_tsallis_renyi_and_shannon_agree(method):
    x = normal(400, 2)
    for alpha in (0.5, 2):
        renyi, tsallis = (f(x, alpha, method=method) for f in (bpi.renyi_entropy, bpi.tsallis_entropy))
        slope = torch.exp((1 - alpha) * renyi.value)
        assert_allclose(tsallis.value, (slope - 1) / (1 - alpha))
        assert_allclose(tsallis.error, slope * renyi.error)
    shannon = bpi.entropy(x, method=method).value
    assert bpi.renyi_entropy(x, 1, method=method).value == shannon
    assert_allclose(bpi.renyi_entropy(x, 1 + 1e-6, method=method).value, shannon, atol=1e-4)


def test_the_gradient_points_against_the_score():
    x = torch.tensor(normal(2000, 2), requires_grad=True)
    found = bpi.entropy(x)
    assert found.value == bpi.entropy(x.detach()).value
    assert any("gradient" in note for note in found.notes)
    (gradient,) = torch.autograd.grad(found.value, x)
    # T times the gradient estimates -grad log f, which is x, so these moments are those of the identity.
    assert_allclose(gradient.T @ x.detach(), np.eye(2), atol=0.1)
    assert_allclose(gradient.sum(0), 0, atol=1e-10)


@pytest.mark.parametrize("g", [bpi.Shannon(), bpi.Renyi(2), bpi.Tsallis(0.5), lambda f, x: f * x[:, 0]])
@pytest.mark.parametrize("method", [bpi.LeaveOneOut(), bpi.BPI(k=4, boundary=0.2)], ids=repr)
def test_gradients_match_differences(method, g):
    x = torch.tensor(normal(30, 2), requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: bpi.functional(x, g, method=method).value, x, fast_mode=True)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_functions_own_parameters_get_a_gradient(method):
    weight = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    found = bpi.functional(normal(1000), lambda f, x: weight * f, method=method)
    assert_allclose(torch.autograd.grad(found.value, weight)[0], 0.5 / math.sqrt(math.pi), rtol=0.2)


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu")])
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_torchs_modes_change_nothing(method, mode):
    def estimate():
        x = torch.tensor(normal(200, 2), dtype=torch.float32)
        return figures(bpi.functional(x, lambda f, x: f * x[:, 0] ** 2, method=method))

    expected = estimate()
    with mode():
        assert_allclose(estimate(), expected)


@settings(max_examples=15)
@given(st.sampled_from(METHODS), st.integers(1, 3), st.floats(-1e3, 1e3), st.floats(-30, 30))
def test_a_shift_changes_nothing_and_a_scale_adds_its_log(method, d, shift, log_scale):
    x = normal(200, d)
    before, after = (bpi.entropy(each, method=method) for each in (x, (x + shift) * math.exp(log_scale)))
    assert_allclose(after.value - d * log_scale, before.value, atol=1e-5)
    assert_allclose(after.error, before.error, rtol=1e-4)


def test_a_slow_series_has_an_interval_for_the_few_rows_that_it_is_worth():
    """Its 2000 rows are worth about 20, which understates the entropy by more than any k can show."""
    steps = np.random.default_rng(0).standard_normal((200, 2600, 1))
    series = signal.lfilter([math.sqrt(1 - 0.98**2)], [1, -0.98], steps, axis=1)[:, 600:]
    found = bpi.entropy(series, window=100)
    assert covers(found, NORMAL, 0.88)
    assert found.error.mean() < 1.5 * rmse(found, NORMAL)


def test_a_functional_written_in_numpy_is_told_to_use_torch():
    with pytest.raises(bpi.InputError, match="Write g in torch"):
        bpi.functional(normal(100, 1), lambda f, x: torch.from_numpy(np.log(f.numpy())))
