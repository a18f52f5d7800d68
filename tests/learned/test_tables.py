"""The default on mixed tables, series and strong links, against truths by quadrature or in closed form."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import signal, special, stats
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression

import bpi_torch as bpi

from .laws import assert_holds

QUANTILES = special.ndtri((np.arange(2000) + 0.5) / 2000)
HALF_LOG_TWO = math.log(2) / 2


def added(signal_values, noise):
    """The information in equally likely values of a signal, plus normal noise."""
    grid, step = np.linspace(
        signal_values.min() - 6 * noise, signal_values.max() + 6 * noise, 2000, retstep=True
    )
    density = stats.norm.pdf(grid[:, None], signal_values, noise).mean(1)
    return special.entr(density).sum() * step - stats.norm(0, noise).entropy()


WAVE = added(np.sin(4 * QUANTILES), 0.3)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def wave():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.standard_normal((2000, 21))).assign(code=rng.integers(0, 200, 2000).astype(str))
    y = np.sin(4 * x[0]) + 0.3 * rng.standard_normal(2000)
    return x, y, bpi.mutual_information(x, y)


def test_noise_columns_and_a_random_code_cost_little(wave):
    x, y, found = wave
    for each in (found, bpi.mutual_information(x[0], y, given=x.drop(columns=0))):
        assert_holds(each, WAVE, 0.15)
        assert each.value > 0.9 * WAVE
        assert each.terms.mean() == pytest.approx(float(each))
    assert "judged on the others" in found.notes[-1]
    assert found.diagnostics["learned_weight"] == 1
    assert found.diagnostics["neighbours"] < WAVE / 2


def test_a_row_a_seed_and_the_order_of_columns_hardly_matter(wave):
    x, y, found = wave
    assert float(bpi.mutual_information(y, x[x.columns[::-1]])) == pytest.approx(float(found), abs=1e-3)
    for other in (bpi.mutual_information(x[:-1], y[:-1]), bpi.mutual_information(x, y, seed=1)):
        assert abs(other.value - found.value) < found.stderr


def test_spread_and_two_modes_count_where_the_mean_tells_nothing(rng):
    x, noise = rng.standard_normal((2000, 6)), rng.standard_normal(2000)
    assert_holds(
        bpi.mutual_information(x, rng.choice([-1, 1], 2000) * (5 + x[:, 2] + noise)), HALF_LOG_TWO, 0.15
    )
    grid, step = np.linspace(-60, 60, 6001, retstep=True)
    mixed = stats.norm.pdf(grid[:, None], 0, np.exp(0.7 * QUANTILES)).mean(1)
    truth = special.entr(mixed).sum() * step - stats.norm.entropy()
    assert_holds(bpi.mutual_information(x, np.exp(0.7 * x[:, 2]) * noise), truth, 0.15)


def test_a_label_in_the_condition_erases_nothing(rng):
    given = pd.DataFrame(rng.normal(size=(2000, 3))).assign(site=rng.integers(0, 35, 2000).astype(str))
    grade = rng.integers(0, 8, 2000)
    y = 3 * given[0] + 0.15 * grade + 0.1 * rng.normal(size=2000)
    assert_holds(
        bpi.mutual_information(grade.astype(str), y, given=given), added(0.15 * np.arange(8), 0.1), 0.12
    )


def test_a_common_cause_in_a_table_leaves_nothing(rng):
    given = pd.DataFrame(rng.exponential(size=(1500, 8)).round(1)).assign(site=rng.choice(list("abcd"), 1500))
    common = np.sin(2 * given[0]) * (given[1] > 1) + np.sqrt(given[2]) + (given.site == "b")
    x, y = common.to_numpy() + 0.3 * rng.standard_normal((2, 1500))
    assert_holds(bpi.mutual_information(x, y, given=given), 0, 0.06)


def test_many_small_labels_are_no_huge_alphabet(rng):
    x = rng.integers(0, 2, 2000)
    truth = math.log(2) - stats.bernoulli(0.15).entropy()
    answers = rng.integers(1, 6, (2000, 6))
    assert_holds(
        bpi.mutual_information(x, x ^ (rng.random(2000) < 0.15), given=answers, discrete=True), truth, 0.1
    )
    z = rng.standard_normal((2000, 2))
    tags = np.c_[z[:, 0] + rng.standard_normal(2000) > 0, rng.random((2000, 29)) < 0.3]
    truth = math.log(2) - stats.bernoulli(special.ndtr(QUANTILES)).entropy().mean()
    np.testing.assert_allclose(bpi.mutual_information_scores(z, tags), [truth, 0], atol=0.04)


def test_a_link_spread_thinly_over_many_columns(rng):
    x = rng.standard_normal((1500, 80))
    truth = math.log(2) - stats.bernoulli(special.expit(2 * QUANTILES)).entropy().mean()
    assert_holds(
        bpi.mutual_information(x, rng.random(1500) < special.expit(2 * x.mean(1) * 80**0.5)), truth, 0.2
    )


@pytest.mark.parametrize(("poles", "gain"), [(0.99 * np.exp([0.06j, -0.06j]), 1), ([1], 3)])
def test_transfer_into_a_smooth_or_wandering_series(rng, poles, gain):
    source, noise = rng.standard_normal((2, 2500))
    target = signal.lfilter([1], np.poly(poles).real, gain * np.roll(source, 1) + noise)
    found = bpi.transfer_entropy(source[500:], target[500:], history=len(poles))
    assert_holds(found, math.log(1 + gain**2) / 2, 0.15)


def test_a_link_finer_than_the_ranks(rng):
    x, noise = rng.standard_normal((2, 2000))
    assert_holds(bpi.mutual_information(x, x + noise / math.sqrt(math.expm1(16))), 8, 0.15)


def test_a_shift_in_a_mixed_table(rng):
    def table(shift, shares):
        columns = pd.DataFrame(rng.standard_normal((1500, 12)) + shift * np.eye(12)[3])
        return columns.assign(kind=rng.choice(list("abc"), 1500, p=shares), code=rng.integers(0, 9, 1500))

    p, q = table(0.8, [0.5, 0.3, 0.2]), table(0, [0.2, 0.3, 0.5])
    assert_holds(bpi.kl_divergence(p, q), 0.32 + 0.3 * math.log(2.5), 0.25)
    assert_holds(bpi.renyi_divergence(p, q, 0.5), 0.16 - 2 * math.log(0.3 + 2 * 0.1**0.5), 0.15)


def test_two_samples_of_one_law_of_embeddings(rng):
    p, q = rng.standard_normal((2, 800, 256)) + 0.1
    assert_holds(
        bpi.kl_divergence(*(each / np.linalg.norm(each, axis=1, keepdims=True) for each in (p, q))), 0, 0.25
    )


@pytest.mark.parametrize(
    "learner",
    [
        "additive",
        "network",
        LinearRegression(),
        RandomForestRegressor(10, min_samples_leaf=20, random_state=0),
    ],
    ids=repr,
)
def test_each_learner_serves_numbers_labels_and_divergences(rng, learner):
    x, noise = rng.standard_normal((1000, 4)), rng.standard_normal(1000)
    assert_holds(bpi.mutual_information(x, x[:, 0] + noise, learner=learner), HALF_LOG_TWO, 0.25)
    truth = math.log(2) - stats.bernoulli(special.ndtr(QUANTILES)).entropy().mean()
    assert_holds(bpi.mutual_information(x, x[:, 0] + noise > 0, learner=learner), truth, 0.25)
    found = bpi.kl_divergence(x[:500] + np.eye(4)[0], x[500:], learner=learner)
    assert_holds(found, 0.5, 0.7)
    assert found.interval()[0] > 0.1


def test_a_classifier_serves_a_number_and_is_left_unfitted(rng):
    x, noise = rng.standard_normal((600, 2)), rng.standard_normal(600)
    model = HistGradientBoostingClassifier(max_iter=10, max_depth=2)
    found = bpi.mutual_information(x, x[:, 0] + noise, learner=model)
    assert float(found) == pytest.approx(HALF_LOG_TWO, abs=0.1)
    assert "your HistGradientBoostingClassifier" in found.notes[-1]
    assert not hasattr(model, "classes_")
    with pytest.raises(bpi.InputError, match=r"learner=.*failed on a fold.*max_depth"):
        bpi.mutual_information(x, noise, learner=RandomForestRegressor(max_depth=-1))


@pytest.mark.filterwarnings("ignore::bpi_torch.DataWarning")
def test_identifiers_and_wild_values_do_no_harm(rng):
    x, noise = rng.standard_normal((500, 3)), rng.standard_normal(500)
    y, names = x[:, 0] ** 2 + noise, np.c_[rng.permutation(500), rng.permutation(500)].astype(str)
    assert_holds(bpi.mutual_information(names, y), 0, 0.2)
    assert_holds(bpi.mutual_information(*names.T, given=y), 0, 0.2)
    clean = bpi.mutual_information(x, y)
    x[7, 0], y[9] = 1e30, -1e30
    assert abs(bpi.mutual_information(x, y).value - clean.value) < clean.stderr


def test_two_wide_tables_of_yes_and_no_do_not_share_their_folds(rng):
    x, y = rng.random((2, 800, 20)) < 0.5
    y[:, :2] = x[:, :2] ^ (rng.random((800, 2)) < 0.1)
    assert_holds(bpi.mutual_information(x, y), 2 * (math.log(2) - stats.bernoulli(0.1).entropy()), 0.45)
