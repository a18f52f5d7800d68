"""The tests of independence, with and without a condition."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import bpi_torch as bpi

DATA = np.random.default_rng(0).standard_normal((400, 5))
A, B, C, D, E = DATA.T


def pvalue(x, y, given, **options):
    return float(bpi.independence_test(x, y, given=given, permutations=99, **options).pvalue())


def test_the_test_keeps_its_level():
    x, y = np.random.default_rng(1).standard_normal((2, 400, 40, 1))
    found = bpi.independence_test(x, y, permutations=39)
    for level in (0.05, 0.5):
        assert stats.binomtest(int((found.pvalue() <= level).sum()), 400, level).pvalue > 0.001
    assert (found.permutations[found.pvalue() > 0.6] < 39).all()


def test_the_test_sees_what_correlation_misses():
    found = bpi.independence_test(DATA[:, 0], np.abs(DATA[:, 0]) + DATA[:, 1], permutations=99)
    assert float(found.pvalue()) == 0.01
    assert "p = 0.01 from 99 shuffles" in repr(found)
    assert float(bpi.independence_test(DATA[:, 0], np.ones(400)).pvalue()) == 1


def curved(e):
    z = e[..., 2:]
    return (
        z[..., :1] ** 2 + z[..., 1:] + e[..., :1] / 2,
        np.abs(z).sum(-1, keepdims=True) + e[..., 1:2] / 2,
        z,
    )


def common_spread(e):
    z = e[..., 2:3]
    return np.exp(z) * e[..., :1], np.exp(z) * e[..., 1:2], z


def labels(e):
    z = e[..., 2:3]
    return z + e[..., :1] > 1, z + e[..., 1:2] > 0, z


def classes(e):
    z = (3 * e[..., 2:3]).round().clip(-4, 4) + 0.0
    return z + e[..., :1], z**2 + e[..., 1:2], z.astype(str)


def series(e):
    e = signal.lfilter([0.6], [1, -0.8], e, axis=1)
    return e[..., 2:3] + e[..., :1], e[..., 2:3] + e[..., 1:2], e[..., 2:3]


@pytest.mark.parametrize("law", [curved, common_spread, labels, classes, series])
def test_the_conditional_test_keeps_its_level(law):
    x, y, z = law(np.random.default_rng(2).standard_normal((60, 300, 4)))
    found = bpi.independence_test(x, y, given=z, permutations=19, method=bpi.KSG()).pvalue()
    for level in (0.05, 0.25):
        assert stats.binomtest(int((found <= level).sum()), 60, level, alternative="greater").pvalue > 0.001
    assert stats.binomtest(int((found <= 0.5).sum()), 60).pvalue > 0.001


@pytest.mark.parametrize(
    ("x", "y", "given"),
    [
        pytest.param(A + C, A / 3 + B + C**2, C, id="linear"),
        pytest.param(A, np.sin(5 * A) + B / 2 + C, C, id="oscillating"),
        pytest.param(A, A * C + B, np.c_[C, D], id="sign follows the condition"),
        pytest.param(A, A * B + C, C, id="spread"),
        pytest.param(A, B, A + B + C, id="collider"),
        pytest.param(np.c_[A, B], A * B + C + D, C, id="product of two columns"),
        pytest.param(A > 0, (A > 0) ^ (C > 0) ^ (B > 1), C > 0, id="parity"),
        pytest.param(A, np.where(D > 0, A, -A) + B + C, pd.DataFrame({"c": C, "d": D > 0}), id="mixed"),
        pytest.param((9 * A).round().astype(str), A + B + C, C > 0, id="many classes"),
        pytest.param(A, A + B, np.ones(400), id="constant condition"),
    ],
)
@pytest.mark.filterwarnings("ignore::bpi_torch.DataWarning")
def test_the_conditional_test_finds_dependence(x, y, given):
    assert pvalue(x, y, given) == pvalue(y, x, given) == 0.01


def test_the_conditional_test_reports_the_conditional_information_and_ignores_monotone_maps_of_x_and_y():
    found = bpi.independence_test(A + C, B + C, given=C, permutations=99)
    plain = bpi.mutual_information(A + C, B + C, given=C, learner="none")
    assert {**found.estimate.to_dict(), "notes": []} == plain.to_dict()
    assert "neighbours alone" in found.estimate.notes[-1]
    assert float(found.pvalue()) == pvalue(np.exp(A + C), (B + C) ** 3, 3 * C + 1)


def test_few_rows_keep_the_level_under_a_strong_linear_condition():
    e = np.random.default_rng(3).standard_normal((100, 50, 6))
    z = e[..., 2:]
    x, y = (z.sum(2, keepdims=True) + noise for noise in (e[..., :1], e[..., 1:2]))
    found = bpi.independence_test(x, y, given=z, permutations=19, method=bpi.KSG()).pvalue()
    assert stats.binomtest(int((found <= 0.25).sum()), 100, 0.25, alternative="greater").pvalue > 0.01


def test_each_problem_of_a_batch_is_tested_as_if_alone():
    x, y = np.stack([A + C, A + C, np.ones(400)])[..., None], np.stack([B + C, A + B, B])[..., None]
    found = bpi.independence_test(x, y, given=C, permutations=99)
    assert found.pvalue().tolist() == [pvalue(A + C, B + C, C), 0.01, 1]


def test_a_variable_that_the_condition_determines_is_independent():
    assert pvalue(C > 0, B + C, C > 0) == 1
    assert pvalue(C**2, B + C, C) > 0.01
    found = bpi.independence_test(np.exp(C), B + C, given=C)
    assert (found.estimate.value, found.pvalue()) == (0, 1)


def test_conditions_that_defeat_the_test_are_named():
    with (
        pytest.warns(bpi.DataWarning, match="identifier"),
        pytest.warns(bpi.ReliabilityWarning, match="class of given to itself"),
    ):
        assert pvalue(A > 0, A > 1, np.arange(400).astype(str)) == 1
    with pytest.warns(bpi.ReliabilityWarning) as caught:
        pvalue(C + D, C - D, np.c_[C, D])
    assert any("both nearly functions" in str(each.message) for each in caught)


def test_what_the_regression_misses_of_a_whole_table_is_no_dependence():
    rng = np.random.default_rng(0)
    z = rng.poisson(2, (800, 25))
    common = 2 * np.sin(2 * z[:, 0]) * (z[:, 1] > 1) + z[:, 2] % 2
    a, b = rng.standard_normal((2, 800)) / 2
    assert bpi.independence_test(common + a, common + b, given=z, permutations=99).pvalue() > 0.05
    assert bpi.independence_test(common + a, common + a + b, given=z, permutations=99).pvalue() < 0.02
