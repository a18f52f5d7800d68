"""Weights, periods and groups against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from scipy.spatial import cKDTree

import bpi_torch as bpi
from benchmarks.rows import KINDS, NORMAL, subjects, tilted
from bpi_torch._learners.folds import FOLDS, folds
from bpi_torch._samples.window import Window

CASES = {name: draw for kind in KINDS.values() for name, draw in kind.items()}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.filterwarnings("ignore::bpi_torch.ReliabilityWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_interval_holds_the_truth(name, rng):
    case = CASES[name](rng, 1500)
    low, high = case.estimate().interval(0.999)
    assert low < case.truth < high


@pytest.mark.parametrize(
    "draw",
    [lambda rng: tilted(rng, 600, 0.5, 1), lambda rng: subjects(rng, 600, 40, 0.5, 1)],
    ids=["weights", "groups"],
)
def test_the_standard_error_is_the_spread_between_samples(draw, rng):
    found = [draw(rng).estimate(method=bpi.LeaveOneOut()) for _ in range(60)]
    spread = np.std([float(each) for each in found], ddof=1)
    stated = math.sqrt(np.mean([float(each.stderr) ** 2 for each in found]))
    assert abs(math.log(stated / spread)) < 3.5 / math.sqrt(2 * 60)


def test_rows_of_weight_zero_are_left_out(rng):
    x = rng.normal(size=(600, 2))
    kept = x[:, 0] > 0
    weighted, plain = bpi.entropy(x, weights=kept), bpi.entropy(x[kept])
    torch.testing.assert_close((weighted.value, weighted.stderr), (plain.value, plain.stderr))


def test_weights_and_groups_follow_the_rows_that_are_omitted(rng):
    x, weights, groups = rng.normal(size=(500, 2)), rng.random(500), np.arange(500) // 5
    gaps = np.where(np.arange(500)[:, None] < 20, np.nan, x)
    found = bpi.entropy(gaps, weights=weights, groups=groups, nan_policy="omit")
    assert found.value == bpi.entropy(x[20:], weights=weights[20:], groups=groups[20:]).value
    assert found.rows.tolist() == list(range(20, 500))
    torch.testing.assert_close(found.terms.mean(), found.value)


def test_a_weighted_entropy_has_a_gradient(rng):
    x = torch.tensor(rng.normal(size=(300, 2)), requires_grad=True)
    bpi.entropy(x, weights=rng.random(300), method=bpi.LeaveOneOut()).value.backward()
    assert float((x.grad * x.detach()).sum()) == pytest.approx(2)  # a scale s adds d log s


def test_a_sweep_equals_its_single_calls(rng):
    x, options = rng.normal(size=(400, 2)), {"weights": rng.random(400), "groups": np.arange(400) // 4}
    methods = [None, bpi.LeaveOneOut()]
    for entry, method in zip(bpi.sweep(x, methods, **options), methods, strict=True):
        single = bpi.entropy(x, method=method, **options)
        torch.testing.assert_close((entry.value, entry.stderr), (single.value, single.stderr))


@pytest.mark.parametrize("backend", ["tree", "fused", "tiled", "dense"])
def test_the_classical_entropy_is_that_of_the_torus(backend, rng):
    x = rng.random((300, 2)) * [360, 24]
    radii = cKDTree(x, boxsize=[360, 24]).query(x, [5])[0]
    expected = special.digamma(300) - special.digamma(4) + np.log(math.pi * radii**2).mean()
    found = bpi.entropy(x, period=[360, 24], method=bpi.LeaveOneOut(), backend=backend)
    assert float(found) == pytest.approx(expected, abs=1e-9)


def test_rounded_angles_have_the_entropy_before_rounding(rng):
    degrees = np.round(np.degrees(rng.vonmises(0, 1, 5000)) % 360)
    low, high = bpi.entropy(degrees, period=360).interval(0.999)
    assert low < stats.vonmises(1).entropy() + math.log(360 / math.tau) < high


def test_a_closed_curve_on_a_torus_has_one_dimension(rng):
    turns = rng.random(1000)
    low, high = bpi.intrinsic_dimension(np.c_[turns, 7 * turns] % 1, period=1).interval(0.999)
    assert low < 1 < high


def test_rows_of_a_group_are_not_each_others_neighbours(rng):
    x, groups = rng.normal(size=(300, 2)), np.arange(300) % 10
    distances = np.where(groups[:, None] == groups, np.inf, np.linalg.norm(x[:, None] - x, axis=2))
    expected = (
        special.digamma(271) - special.digamma(4) + np.log(math.pi * np.sort(distances)[:, 3] ** 2).mean()
    )
    assert float(bpi.entropy(x, groups=groups, method=bpi.LeaveOneOut())) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("window", [None, 2])
def test_counts_leave_out_the_rows_of_a_window_and_no_others(window, rng):
    (x, y), groups = rng.normal(size=(2, 200)), np.arange(200) // 10
    apart = [np.abs(np.subtract.outer(each, each)) / each.std() for each in (x, y)]
    lags = np.abs(np.subtract.outer(np.arange(200), np.arange(200)))
    free = (groups[:, None] != groups) | (lags > (window or 200))
    radii = np.sort(np.where(free, np.maximum(*apart), np.inf))[:, 3:4]
    counts = [((each < radii * (1 - 1e-12)) & free).sum(1) for each in apart]
    terms = (
        special.digamma(4) + special.digamma(free.sum(1) + 1) - sum(special.digamma(n + 1) for n in counts)
    )
    found = bpi.mutual_information(x, y, groups=groups, window=window, method=bpi.KSG())
    assert float(found) == pytest.approx(terms.mean(), abs=1e-9)


def test_the_optimal_k_is_found_with_groups(rng):
    method = bpi.BPI(k="optimal", shuffle=False)
    found = bpi.entropy(rng.normal(size=2000), groups=np.arange(2000) // 10, method=method)
    assert abs(found.value - NORMAL) < 4 * found.stderr


def test_folds_keep_a_group_together(rng):
    groups = torch.tensor(np.sort(rng.integers(0, 40, 500)))
    fold = folds(500, Window(0, groups), 0, groups.device)
    assert len(fold.unique()) == FOLDS
    assert len((groups * FOLDS + fold).unique()) == len(groups.unique())


def test_the_test_of_independence_exchanges_whole_groups(rng):
    """Rows that are shuffled one by one would reject nearly every time."""
    groups = np.arange(200) // 10
    x, y = rng.normal(size=(2, 30, 20, 1)).repeat(10, 2) + 0.3 * rng.normal(size=(2, 30, 200, 1))
    rejected = bpi.independence_test(x, y, groups=groups, permutations=19).pvalue() <= 0.05
    assert stats.binomtest(int(rejected.sum()), 30, 0.05, alternative="greater").pvalue > 1e-3


def test_no_delay_crosses_a_border(rng):
    source, noise = rng.normal(size=(2, 3000))
    groups = np.arange(3000) // 3
    first = np.arange(3000) % 3 == 0
    target = np.where(first, np.roll(source, 1) + 0.01 * noise, noise)  # only across the borders
    found = bpi.transfer_entropy(source, target, groups=groups)
    assert abs(found.value) < 3.3 * found.error
    assert found.rows.tolist() == np.flatnonzero(~first).tolist()
    by_time = np.arange(3000).reshape(-1, 3).T.ravel()
    mixed = bpi.transfer_entropy(source[by_time], target[by_time], groups=groups[by_time])
    assert mixed.value == found.value


def test_exact_copies_may_be_declared_as_groups(rng):
    x = rng.normal(size=(500, 2))
    low, high = bpi.entropy(x.repeat(3, 0), groups=np.arange(500).repeat(3)).interval(0.999)
    assert low < 2 * NORMAL < high


@pytest.mark.filterwarnings("ignore::bpi_torch.ReliabilityWarning")
def test_groups_follow_the_rows_that_are_projected(rng, monkeypatch):
    monkeypatch.setattr("bpi_torch._methods.information.learned._MOST_ROWS", 700)
    latent, noise = rng.normal(size=(2, 1200, 2))
    x, y = (
        np.tanh(z @ rng.normal(size=(2, 20))) + 0.05 * rng.normal(size=(1200, 20))
        for z in (latent, latent + noise)
    )
    low, high = bpi.mutual_information(x, y, groups=np.arange(1200) // 6).interval(0.999)
    assert low < math.log(2) < high


@pytest.mark.parametrize(
    "measure", [bpi.entropy, lambda x, **o: bpi.mutual_information(x[..., :1], x[..., 1:], **o)]
)
def test_the_subsamples_of_a_batch_stay_with_their_problem(measure):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(2, 300, 2)), rng.uniform(0.2, 1, 300)
    x[1, :, 1] += 3 * x[1, :, 0] ** 3
    alone = [float(measure(each, weights=weights, learner="none")) for each in x]
    assert measure(x, weights=weights, learner="none").value.tolist() == pytest.approx(alone, abs=0.01)
