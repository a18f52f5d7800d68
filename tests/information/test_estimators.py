"""Each estimator against closed forms and plain references."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import bpi_torch as bpi

HALF_LOG_TWO = math.log(2) / 2


def normals(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def assert_holds(estimate, truth, widest):
    assert float(estimate.error) < widest
    assert abs(float(estimate) - truth) < 3 * float(estimate.error)


def coverage(estimate, truth):
    low, high = estimate.interval()
    return float(((low <= truth) & (truth <= high)).double().mean())


def plain_ksg(x, y, z, k, window):
    x, y, z = (block / block.std(0) for block in (x, y, z))

    def apart(*blocks):
        points = np.hstack(blocks)
        distances = np.abs(points[:, None] - points).max(2, initial=0)
        lags = np.abs(np.arange(len(x))[:, None] - np.arange(len(x)))
        return np.where(lags <= window, np.inf, distances)

    radius = np.sort(apart(x, y, z), 1)[:, k - 1, None]
    xz, yz, only = (special.digamma((apart(*b) < radius).sum(1) + 1) for b in ((x, z), (y, z), (z,)))
    return special.digamma(k) + np.mean(only - xz - yz)


@settings(max_examples=12)
@given(st.integers(1, 3), st.integers(0, 2), st.integers(1, 6), st.sampled_from([0, 3]), st.integers(0, 99))
def test_ksg_equals_a_plain_reference(width, conditions, k, window, seed):
    data = normals(80, 6, seed=seed)
    x, y, z = data[:, :width], data[:, :1] + data[:, 3:4], data[:, 4 : 4 + conditions]
    found = bpi.mutual_information(x, y, given=z if conditions else None, method=bpi.KSG(k=k), window=window)
    assert float(found) == pytest.approx(plain_ksg(x, y, z, k, window), abs=1e-10)


def test_ksg_with_labels_equals_ross():
    labels, x = np.random.default_rng(0).integers(3, size=150), normals(150, seed=1)
    x = x + labels
    apart = np.abs(x[:, None] - x) + np.diag(np.full(150, np.inf))
    radius = np.sort(np.where(labels[:, None] == labels, apart, np.inf), 1)[:, 3, None]
    logs = special.digamma(np.bincount(labels)[labels]) + special.digamma((apart <= radius).sum(1))
    expected = special.digamma(150) + special.digamma(4) - logs.mean()
    assert float(bpi.mutual_information(x, labels, discrete="y", method=bpi.KSG())) == pytest.approx(expected)


def test_bpi_is_three_entropies_with_their_joint_variance():
    x, noise = normals(2, 1000)
    x, y = (column / column.std() for column in (x, x + noise))
    method = bpi.BPI(k=8, boundary=False)
    parts = [bpi.entropy(data, method=method) for data in (x, y, np.c_[x, y])]
    terms = parts[0].terms + parts[1].terms - parts[2].terms
    found = bpi.mutual_information(x, y, method=method)
    assert float(found) == pytest.approx(float(terms.mean()))
    assert float(found.stderr) == pytest.approx(float(terms.std()) / math.sqrt(500))


@pytest.mark.parametrize("method", [bpi.LeaveOneOut(k=2), bpi.BPI(k=3, boundary=False)])
def test_entropy_forms_have_true_gradients(method):
    x, y = (torch.tensor(side, requires_grad=True) for side in normals(2, 14))
    assert torch.autograd.gradcheck(lambda *data: bpi.mutual_information(*data, method=method).value, (x, y))


@pytest.mark.parametrize("method", [None, bpi.KSG()])
def test_counting_methods_refuse_gradients(method):
    x, y = torch.tensor(normals(2, 50), requires_grad=True)
    with pytest.raises(bpi.InputError, match="not differentiable"):
        bpi.mutual_information(x, y, method=method)
    with torch.no_grad():
        assert bpi.mutual_information(x, y, method=method).value.isfinite()


@pytest.mark.parametrize("width", [1, 3])
def test_default_is_unbiased_on_normals_and_covers(width):
    x, y = normals(2, 60, 300, width)
    y[..., 0] += x[..., 0]
    found = bpi.mutual_information(x, y)
    assert abs(found.value.mean() - HALF_LOG_TWO) < 3 * found.value.std() / math.sqrt(60) + 0.005
    assert 0.75 < found.value.std() / found.stderr.mean() < 1.3
    assert coverage(found, HALF_LOG_TWO) >= 0.85


def test_default_sees_dependence_without_correlation():
    x, noise = normals(2, 3000)
    grid = np.linspace(-3, 8, 4000)
    density = stats.skewnorm.pdf(grid, 2, scale=math.sqrt(1.25))  # the law of |x| + noise / 2
    truth = integrate.trapezoid(special.entr(density), grid) - stats.norm(0, 0.5).entropy()
    assert_holds(bpi.mutual_information(x, np.abs(x) + noise / 2), truth, 0.025)
    wide = np.c_[x, normals(3000, 5, seed=1)] @ stats.ortho_group.rvs(6, random_state=0)
    assert float(bpi.mutual_information(wide, np.abs(x) + noise / 2)) == pytest.approx(truth, abs=0.1)


def test_structure_inside_independent_variables_adds_nothing():
    a, b, c, d = normals(4, 30, 400, 1)
    x, y = np.dstack([a, a**2 + b / 5]), np.dstack([c, np.abs(c) + d / 5])
    learned = bpi.mutual_information(x[:4], y[:4])
    assert learned.value.abs().max() < 0.05
    assert coverage(learned, 0) == 1
    found = bpi.mutual_information(x, y, learner="none")
    assert found.value.abs().max() < 0.05
    assert (found.value < 0).any()
    assert coverage(found, 0) >= 0.9


@settings(max_examples=8)
@given(st.integers(1, 3), st.integers(0, 99))
def test_neighbours_are_symmetric_and_ignore_monotone_maps(width, seed):
    information = partial(bpi.mutual_information, learner="none" if width > 1 else "auto")
    x, noise = normals(2, 301, width, seed=seed)
    y = np.abs(x) + x / 2 + noise / 2
    value = float(information(x, y))
    assert float(information(np.exp(5 * x), np.exp(y))) == value
    assert float(information(-(x**3), y)) == pytest.approx(value, abs=1e-5)
    assert float(information(y, x)) == pytest.approx(value, abs=1e-5)


def test_learners_are_symmetric_and_monotone_maps_move_them_within_their_noise():
    x, noise = normals(2, 600, 2)
    y = np.abs(x) + x / 2 + noise / 2
    found = bpi.mutual_information(x, y)
    assert found.diagnostics["learned_weight"] == 1
    assert abs(bpi.mutual_information(y, x).value - found.value) < found.stderr / 5
    assert abs(bpi.mutual_information(np.exp(5 * x), np.exp(y)).value - found.value) < found.stderr


@pytest.mark.parametrize("method", [None, bpi.KSG(), bpi.BPI(k=4)])
def test_a_batch_equals_its_problems(method):
    x, noise = normals(2, 2, 3, 200, 2)
    y = (x**2 + noise)[0]
    found = bpi.mutual_information(x, y, method=method, unit="bits")
    alone = bpi.mutual_information(x[0, 2], y[2], method=method)
    assert found.value.shape == (2, 3)
    assert float(found.value[0, 2]) * math.log(2) == pytest.approx(float(alone), abs=1e-5)
    assert torch.allclose(found.terms.mean(-1), found.value)


def test_conditioning_removes_a_common_cause():
    x, y, z = normals(3, 2000)
    assert_holds(bpi.mutual_information(x + z, y + z, given=z), 0, 0.005)
    assert_holds(bpi.mutual_information(x + z, x + y - z, given=z), HALF_LOG_TWO, 0.02)
    assert_holds(bpi.mutual_information(x + 2 * (z > 0), y + 2 * (z > 0), given=z > 0), 0, 0.02)
    assert_holds(bpi.mutual_information(x + np.abs(z), y + np.abs(z), given=z), 0, 0.02)


def test_labels_against_numbers():
    labels, x = normals(60, 500, 1, seed=1) > 0, normals(60, 500, 1)
    mixed = integrate.quad(lambda t: special.entr((stats.norm.pdf(t) + stats.norm.pdf(t - 2)) / 2), -9, 11)[0]
    truth = mixed - stats.norm.entropy()
    found = bpi.mutual_information(x + 2 * labels, labels)
    assert float(found.value.mean()) == pytest.approx(truth, abs=0.015)
    assert coverage(found, truth) >= 0.85
    assert torch.allclose(bpi.mutual_information(labels, x + 2 * labels).value, found.value)
    assert coverage(bpi.mutual_information(x, labels), 0) >= 0.9
    weak = bpi.mutual_information(x + labels / 2, labels)
    assert float(weak.value.mean()) == pytest.approx(math.log1p(1 / 16) / 2, abs=0.005)


def test_labels_against_labels():
    rng = np.random.default_rng(0)
    x, flip = rng.random((2, 200, 400, 1)) < np.reshape([0.5, 0.1], (2, 1, 1, 1))
    assert coverage(bpi.mutual_information(x, x ^ flip), math.log(2) - stats.bernoulli(0.1).entropy()) >= 0.9
    null = bpi.mutual_information(*rng.integers(6, size=(2, 200, 400, 1)), discrete=True)
    assert abs(null.value.mean()) < 0.003  # the plug-in estimate is 25 / 800 too high
    assert coverage(null, 0) >= 0.9


def test_total_correlation_of_a_normal():
    correlation = 0.5 + 0.5 * np.eye(4)
    x = normals(2000, 4) @ np.linalg.cholesky(correlation).T
    assert_holds(bpi.total_correlation(np.exp(x)), -np.linalg.slogdet(correlation)[1] / 2, 0.03)


def autoregressive(noise, factor):
    series = noise.copy()
    for step in range(1, series.shape[-2]):
        series[..., step, :] += factor * series[..., step - 1, :]
    return series


def test_transfer_entropy_finds_the_direction_and_the_delay():
    source, noise = normals(2, 1500, 1)
    target = autoregressive(np.roll(source, 3) + noise, 0.5)
    found = bpi.transfer_entropy(source, target, lags=[3])
    assert_holds(found, HALF_LOG_TWO, 0.03)
    assert found.rows[0] == 3
    assert_holds(bpi.transfer_entropy(source, target, lags=3), HALF_LOG_TWO, 0.03)
    assert_holds(bpi.transfer_entropy(source, target, lags=2), 0, 0.01)
    assert_holds(bpi.transfer_entropy(target, source), 0, 0.01)
    relay = np.roll(source, 2) + normals(1500, 1, seed=1) / 20
    assert_holds(bpi.transfer_entropy(source, target, lags=[3], given=relay), 0, 0.03)


def test_transfer_entropy_keeps_delays_across_gaps():
    source, noise = normals(2, 1500)
    target = np.roll(source, 1) + noise
    source[::10] = np.nan
    assert_holds(bpi.transfer_entropy(source, target, nan_policy="omit"), HALF_LOG_TWO, 0.03)
    with pytest.raises(bpi.InputError, match="source has 1500, target has 1499"):
        bpi.transfer_entropy(source, target[1:])
    with pytest.raises(bpi.InputError, match="lags=0"):
        bpi.transfer_entropy(source, target, lags=[0])


def test_a_window_restores_coverage_for_time_series():
    x, noise = autoregressive(normals(2, 40, 1500, 1), 0.9)
    with pytest.warns(bpi.DependenceWarning):
        assert coverage(bpi.mutual_information(x, x + noise), HALF_LOG_TWO) < 0.7
    assert coverage(bpi.mutual_information(x, x + noise, window="auto"), HALF_LOG_TWO) >= 0.85
    assert coverage(bpi.mutual_information(x, noise, window="auto"), 0) >= 0.85


@pytest.mark.parametrize("noise", [0.02, 0.0])
def test_a_function_of_several_columns_gives_a_lower_bound(noise):
    x, z, error = normals(3, 2000)
    y = np.sin(2 * x) * z + x
    with pytest.warns(bpi.ReliabilityWarning, match="unbounded"):
        found = bpi.mutual_information(np.c_[x, z], y + noise * error)
    low, high = found.interval()
    assert found.at_least
    assert low < stats.differential_entropy(y) - stats.norm(0, 0.02).entropy() < high
    assert bpi.mutual_information(np.c_[x, z], y + error / 2).at_least is None
