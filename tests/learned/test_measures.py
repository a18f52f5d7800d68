"""The defaults on wide data, where neighbours alone are nats off."""

import json
import math

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import bpi_torch as bpi

from .laws import NORMAL, Clusters, assert_holds, widened

LAW = Clusters(4, 12)
X, LABEL = LAW.draw(2000)
HALF_LOG_TWO = math.log(2) / 2


def test_entropy_of_far_clusters_and_what_the_result_says():
    law = Clusters(8, 24)
    found = bpi.entropy(law.draw(5000)[0])
    assert_holds(found, law.entropy(), 0.6)
    assert found.diagnostics["neighbours"] > law.entropy() + 1
    assert found.diagnostics["learned_weight"] > 0.9
    assert "mixture of 8 Student laws" in found.notes[-1]
    assert found.terms.mean() == pytest.approx(float(found))
    assert law.entropy() < found.bounds[1] < law.entropy() + 1


def test_entropy_follows_a_skew_and_a_bend():
    scaled = X / X.std(0)
    truth = LAW.entropy() - np.log(X.std(0)).sum()
    assert_holds(bpi.entropy(np.exp(scaled / 2)), truth + (scaled / 2 - math.log(2)).sum(1).mean(), 0.7)
    x = np.random.default_rng(0).standard_normal((4000, 12))
    assert_holds(bpi.entropy(np.c_[x[:, :6], x[:, 6:] + x[:, :6] ** 2 / 2]), 12 * NORMAL, 1.5)


def test_intervals_cover_over_a_batch():
    law = Clusters(3, 8)
    found = bpi.entropy(np.stack([law.draw(600, seed)[0] for seed in range(30)]))
    low, high = found.interval()
    assert ((low < law.entropy()) & (law.entropy() < high)).sum() >= 25  # 95% would miss 6 once in 300 runs
    assert found.error.mean() < 1.8 * math.sqrt(8 / 2 / 600)  # the error of the true density's own mean
    assert bpi.entropy(law.draw(600, 7)[0]).value == pytest.approx(float(found.value[7]), abs=1e-6)


def test_other_functionals_share_the_density():
    for alpha in (0.8, 1.5):
        assert_holds(
            bpi.renyi_entropy(X, alpha), LAW.entropy() + 6 * (math.log(alpha) / (alpha - 1) - 1), 0.9
        )
    assert bpi.functional(X, lambda f, x: -f.log()).value == pytest.approx(float(bpi.entropy(X)), abs=1e-3)
    renyi = float(bpi.renyi_entropy(X, 0.8))
    assert float(bpi.tsallis_entropy(X, 0.8)) == pytest.approx(math.expm1(0.2 * renyi) / 0.2, rel=0.02)


def test_information_of_every_form():
    a, b, c = np.arange(4), np.arange(4, 8), np.arange(8, 12)
    both = LAW.entropy(np.r_[a, b]) + LAW.entropy(c) - LAW.entropy()
    assert_holds(bpi.mutual_information(X[:, :8], X[:, c]), both, 0.3)
    given = LAW.entropy(np.r_[a, c]) + LAW.entropy(np.r_[b, c]) - LAW.entropy() - LAW.entropy(c)
    assert_holds(bpi.mutual_information(X[:, a], X[:, b], given=X[:, c]), given, 0.3)
    within = LAW.entropy(np.arange(6)) + LAW.entropy(np.arange(6, 12)) - LAW.entropy() - math.log(4)
    assert_holds(bpi.mutual_information(X[:, :6], X[:, 6:], given=LABEL, discrete="given"), within, 0.4)
    unrelated = Clusters(3, 6, 5).draw(2000, 9)[0]
    assert_holds(bpi.mutual_information(X[:, :6], unrelated), 0, 0.2)


def test_total_correlation_of_independent_blocks_adds_up():
    first, second = Clusters(3, 3).draw(3000)[0], Clusters(2, 3, 4).draw(3000, 5)[0]
    parts = [bpi.total_correlation(each) for each in (first, second)]
    whole = bpi.total_correlation(np.c_[first, second])
    error = math.hypot(*(float(each.error) for each in (whole, *parts)))
    assert float(whole) == pytest.approx(sum(map(float, parts)), abs=3 * error)
    assert whole.error < 0.2


def test_divergence_of_moved_clusters():
    moved = Clusters(4, 12)
    moved.means = moved.means + moved.roots[:, :, 0]  # one standard deviation along each one's thinnest axis
    assert_holds(bpi.kl_divergence(X, moved.draw(2000, 2)[0]), 0.5, 0.8)
    assert_holds(bpi.renyi_divergence(X, moved.draw(2000, 2)[0], 0.5), 0.25, 1.0)


def test_a_wide_normal_has_a_narrow_interval_and_no_learned_part():
    covariance = 0.5 + np.eye(60) / 2
    x = np.random.default_rng(0).multivariate_normal(np.zeros(60), covariance, 3000)
    found = bpi.mutual_information(x[:, :30], np.exp(x[:, 30:]))
    assert_holds(
        found, np.linalg.slogdet(covariance[:30, :30])[1] - np.linalg.slogdet(covariance)[1] / 2, 0.2
    )
    assert not found.warnings


def test_latents_behind_wide_layers():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 3000, 2))
    found = bpi.mutual_information(widened(x, 96, rng), widened(x + noise, 96, rng))
    assert_holds(found, 2 * HALF_LOG_TWO, 0.3)
    assert "projections" in found.notes[-1]
    assert {"k", "curve", "curve_stderr", "normal", "weights", "projection"} <= set(found.diagnostics)


def test_one_link_is_found_among_wide_variables():
    x, y = np.random.default_rng(0).standard_normal((2, 600, 150))
    y[:, 0] += 3 * x[:, 0]
    found = bpi.mutual_information(x, y)
    assert_holds(found, math.log(10) / 2, 0.4)
    assert found.at_least is None
    assert "1 pair of sparse projections" in found.notes[-1]


def test_more_links_than_can_be_found_give_a_lower_bound_in_plain_words():
    x, y = np.random.default_rng(0).standard_normal((2, 300, 100))
    with pytest.warns(bpi.ReliabilityWarning, match="too few for 200 columns"):
        found = bpi.mutual_information(x, x + y, unit="bits", learner="additive")
    assert found.at_least
    assert 2 < found.interval()[0] < 50
    least = float(repr(found).split("at least ")[1].split()[0])
    assert least == pytest.approx(float(found.interval()[0]), abs=0.06)
    assert json.loads(json.dumps(found.to_dict()))["at_least"] is True


def test_cross_fitting_invents_no_information():
    x, y = np.random.default_rng(1).standard_normal((2, 600, 200))
    found = bpi.mutual_information(x, y)
    assert found.interval()[0] <= 0
    assert abs(float(found)) < 0.1
    found = bpi.mutual_information(x, y[:, 0] > 0)
    assert found.interval()[0] <= 0
    assert abs(float(found)) < 0.05


@pytest.mark.parametrize("components", [None, 32])
def test_digits_tell_nearly_all_of_their_label(components):
    pixels, label = load_digits(return_X_y=True)
    x = PCA(components, svd_solver="full").fit_transform(pixels) if components else pixels
    found = bpi.mutual_information(x, label, discrete="y", window=0)
    low, high = found.interval()
    assert 2.1 < low < found.value <= math.log(10)
    assert high < math.log(10) + 2 * found.stderr
    assert not found.at_least


def test_a_noisy_label_of_a_curved_function():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3000, 10))
    chance = 1 / (1 + np.exp(2 * (1 - x[:, 0] ** 2)))
    truth = sum(
        -p.mean() * np.log(p.mean()) + (p * np.log(p.clip(1e-300))).mean() for p in (chance, 1 - chance)
    )
    assert_holds(bpi.mutual_information(x, rng.random(3000) < chance), truth, 0.15)


def test_a_series_with_repeated_states_gets_a_wider_interval():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((4000, 8))
    for t in range(1, 4000):
        noise[t] = 0.8 * noise[t - 1] + 0.6 * noise[t]
    law = Clusters(3, 8)
    label = np.repeat(rng.integers(3, size=800), 5)
    x = law.means[label] + np.einsum("nij,nj->ni", law.roots[label], noise)
    found = bpi.entropy(x, window="auto")
    assert_holds(found, law.entropy(), 0.8)
    assert found.stderr > 1.5 * bpi.entropy(x, window=0).stderr


def test_learning_is_seeded_and_leaves_torch_alone():
    state, x = torch.random.get_rng_state(), torch.as_tensor(X[:800])
    first = bpi.entropy(x)
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        assert bpi.entropy(x).value == first.value
    assert torch.random.get_rng_state().equal(state)
    assert bpi.entropy(x, seed=1).value != first.value
    needy = x.clone().requires_grad_()
    bpi.entropy(needy).value.backward()
    assert needy.grad.abs().sum() > 0


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_units_move_the_entropy_by_their_logarithm(scale):
    found = bpi.entropy(X[:800] * scale)
    assert float(found) - 12 * math.log(scale) == pytest.approx(float(bpi.entropy(X[:800])), abs=0.02)


def test_collinear_columns_and_outliers_change_no_information():
    truth = LAW.entropy(np.arange(6)) + LAW.entropy(np.arange(6, 8)) - LAW.entropy(np.arange(8))
    assert_holds(bpi.mutual_information(np.c_[X[:, :6], X[:, :2].sum(1)], X[:, 6:8]), truth, 1.0)
    wild = X.copy()
    wild[[3, 500], [0, 7]] = 1e12, -1e9
    assert_holds(bpi.mutual_information(wild[:, :6], wild[:, 6:8]), truth, 0.5)


def test_a_latent_of_small_variance_is_not_lost_behind_a_gap():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 2000, 3))
    first, second = ((z * [1, 1, 0.1]) @ rng.standard_normal((3, 100)) for z in (x, x + noise))
    blur = 0.05 * rng.standard_normal((2, 2000, 100))
    assert_holds(bpi.mutual_information(first + blur[0], second + blur[1]), 3 * HALF_LOG_TWO, 0.4)


def test_a_wide_condition_keeps_all_its_latents():
    rng = np.random.default_rng(0)
    z, (shared, own) = rng.standard_normal((1000, 5)), rng.standard_normal((2, 1000))
    wide = (z * [10, 10, 1, 1, 1]) @ rng.standard_normal((5, 140))
    wide += 0.01 * np.tanh(wide / 10)
    assert_holds(bpi.mutual_information(z[:, 4] + shared, shared + own, given=wide), HALF_LOG_TWO, 0.3)


def test_curvature_that_hides_the_gap_does_not_hide_the_latents():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 2000, 2))
    sides = [x, (x + noise) / 2**0.5]
    for shape in ((2, 24), (24, 150)):
        sides = [z @ rng.standard_normal(shape) for z in ((z - z.mean(0)) / z.std(0) for z in sides)]
        sides = [np.maximum(z, z / 10) for z in sides]
    assert_holds(bpi.mutual_information(*sides), 2 * HALF_LOG_TWO, 0.6)


def test_the_default_dtype_of_torch_changes_nothing():
    def found():
        return float(bpi.mutual_information(X[:300], LABEL[:300], learner="network"))

    usual = found()
    torch.set_default_dtype(torch.float64)
    try:
        assert found() == pytest.approx(usual, abs=1e-4)
    finally:
        torch.set_default_dtype(torch.float32)
