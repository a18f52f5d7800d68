"""The budget of the defaults' searches, and the bar that follows a whole call."""

from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import bpi_torch as bpi
from bpi_torch._methods.common import budget
from bpi_torch._progress import paced, progress_bar, stage, whole_call

X = np.random.default_rng(0).standard_normal((1500, 4)) @ np.triu(np.ones((4, 4)))
CALLS = {
    "entropy": lambda x, **options: bpi.entropy(x, **options),
    "information": lambda x, **options: bpi.mutual_information(x[:, :2], x[:, 2:], **options),
}


@pytest.fixture
def small_budget(monkeypatch):
    """500 rows of 4 columns, and 1500 of 2."""
    monkeypatch.setattr(budget, "_COMPARISONS_A_ROW", 1)
    monkeypatch.setattr(budget, "_LEAST_COMPARISONS", 500**2)
    monkeypatch.setattr(budget, "_LEAF", 41)


@pytest.fixture
def drawn():
    """The steps of each bar that is drawn."""
    bars = []

    def bar(initial, **_):
        bars.append(steps := [initial])
        return mock.Mock(update=steps.append)

    with mock.patch("tqdm.tqdm", bar):
        yield bars


@given(st.integers(1, 10**9), st.integers(1, 2000))
def test_only_samples_that_are_both_large_and_wide_lose_rows(size, d):
    rows = budget.affordable_rows(size, d)
    assert rows == size if d <= 8 else min(size, 10**5) <= rows <= size
    assert rows * min(rows, 16 * 2**d) <= max(4096 * size, 10**10)


@pytest.mark.usefixtures("small_budget")
@pytest.mark.parametrize("name", CALLS)
def test_a_share_gives_the_estimate_and_the_interval_of_its_rows(name):
    found = CALLS[name](X, learner="none")
    alone = CALLS[name](X[found.rows], learner="none")
    assert len(found.rows.unique()) == 500
    assert found.rows.max() > 1400
    torch.testing.assert_close((found.value, found.interval()), (alone.value, alone.interval()))
    torch.testing.assert_close(found.terms, alone.terms)
    assert "500 of the 1,500 rows" in found.notes[0]


@pytest.mark.usefixtures("small_budget")
@pytest.mark.parametrize(("name", "method"), [("entropy", bpi.Ensemble), ("information", bpi.Copula)])
def test_a_k_of_the_users_own_searches_all_rows(name, method):
    found = CALLS[name](X, method=method(k=4), learner="none")
    assert len(found.terms) == len(X)
    assert not found.notes


@pytest.mark.usefixtures("small_budget")
def test_entropies_of_different_shares_add_up():
    found = CALLS["information"](X, method=bpi.Ensemble(), learner="none")
    assert float(found) == pytest.approx(np.log(3) / 2, abs=3 * float(found.error))


@pytest.mark.usefixtures("small_budget")
def test_each_sample_of_a_divergence_gives_its_own_share():
    found = bpi.kl_divergence(X[:900], X[900:] + 0.5, learner="none")
    assert float(found) == pytest.approx(0.125, abs=3 * float(found.error))
    assert len(found.rows) == len(found.terms) == 500
    assert "500 of the 600 rows" in found.notes[1]


def test_stages_share_what_is_left(drawn):
    with whole_call("", True):
        with stage(0.2):
            pass
        with stage(0.5, searched=200), progress_bar(100, "", "", True) as advance:
            advance(100)
        for step in paced(range(4)):
            if step == 2:
                break
        with stage(1):
            pass
    assert drawn == [[20, 20, 20, 10, 10, 20]]


def test_one_bar_moves_in_small_steps_through_a_learned_call(drawn):
    x = X[:400] + 9 * np.random.default_rng(1).standard_normal((3, 4))[np.arange(400) % 3]
    assert CALLS["information"](x, progress=True, window=0).diagnostics["learned_weight"] == 1
    [steps] = drawn
    assert sum(steps) == 100
    assert min(steps) >= 0
    assert np.count_nonzero(steps) > 20
