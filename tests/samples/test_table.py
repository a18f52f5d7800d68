"""What the estimators receive: a column for each label, and the numbers as they were recorded."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import bpi_torch as bpi
from bpi_torch._samples.labels import factorise
from bpi_torch._samples.table import Table, cells, joined, numbered

RNG = np.random.default_rng(0)
X = RNG.normal(size=(600, 3))
ROUNDED = X[:, 0].round(1)


@pytest.fixture
def received(monkeypatch):
    """The variables of each call of KSG, the condition last."""
    calls, estimate = [], bpi.KSG._estimate

    def spy(self, parts, given, run):
        calls.append([*parts, given])
        return estimate(self, parts, given, run)

    monkeypatch.setattr(bpi.KSG, "_estimate", spy)
    return calls


def test_each_column_of_labels_stays_a_column(received):
    given = pd.DataFrame({"site": RNG.choice(["b", "a", "c"], 600), "z": X[:, 2], "on": X[:, 1] > 0})
    bpi.mutual_information(X[:, 0], X[:, 1], given=given, method=bpi.KSG())
    [[x, _, condition]] = received
    expected = np.c_[np.unique(given.site, return_inverse=True)[1], given.on]
    np.testing.assert_array_equal(condition.labels[0], expected)
    assert x.recorded is None
    assert condition.recorded is None


def test_delayed_labels_stay_columns(received):
    source = X[:, :2] > 0
    bpi.transfer_entropy(source, X[:, 2], lags=2, method=bpi.KSG())
    np.testing.assert_array_equal(received[0][0].labels[0], np.c_[source[1:-1], source[:-2]])


def test_the_record_follows_columns_that_are_left_out(received):
    x = np.c_[np.ones(600), X[:, 2], ROUNDED]
    bpi.mutual_information(x, X[:, 1], given=np.exp(X[:, 2]), method=bpi.KSG())
    table = received[0][0]
    np.testing.assert_array_equal(table.recorded[0, :, 0], ROUNDED)
    assert table.recorded.shape == table.numbers.shape
    assert len(table.numbers.unique()) == 600


def test_the_record_follows_subsamples_and_omitted_rows(received):
    y = np.where(np.arange(600) % 7, X[:, 1], np.nan)
    bpi.mutual_information(ROUNDED, y, weights=RNG.random(600), nan_policy="omit", method=bpi.KSG())
    for x, other, _ in received:
        both = joined([x, other]).problem(0)
        assert both.numbers.shape[1] < 500
        assert 0 < (both.recorded - both.numbers).abs().max() <= 0.05
        assert both.with_numbers(-both.numbers).recorded is None


def test_cells_of_more_columns_than_an_integer_has_bits():
    labels = RNG.integers(0, 3, (2, 20, 150))[:, RNG.integers(0, 20, 300)]
    labels[:, ::2, 0] = 5
    sizes = cells(torch.from_numpy(labels))[1]
    np.testing.assert_array_equal(sizes, (labels[:, :, None] == labels[:, None]).all(3).sum(2))
    assert Table.of(torch.from_numpy(labels)).merged().labels.shape == (2, 300, 1)


@settings(max_examples=25, deadline=None)
@given(arrays(np.int64, st.tuples(st.just(12), st.integers(0, 3)), elements=st.sampled_from([0, 1, 2, 40])))
def test_combinations_are_numbered_in_their_order(labels):
    rows = list(map(tuple, labels))
    assert numbered(torch.from_numpy(labels)).tolist() == [sorted(set(rows)).index(row) for row in rows]


@pytest.mark.parametrize("classes", [1, 5, 1023, 1024, 1500])
@pytest.mark.parametrize("dtype", [bool, np.int64, float])
def test_a_device_codes_labels_as_the_host_does(classes, dtype):
    values = np.random.default_rng(0).permutation(np.arange(2000) % classes).astype(dtype).reshape(2, -1)
    if dtype is float:
        values[0, :3] = np.nan
    (codes, names), (expected, known) = factorise(torch.from_numpy(values)), factorise(values)
    np.testing.assert_array_equal(codes, expected)
    assert names == known


@pytest.mark.parametrize("method", [bpi.KSG(), None])
def test_many_columns_of_labels_count_as_their_combination(method):
    code = RNG.integers(0, 6, 600)
    labels, y = (RNG.random((6, 80)) < 0.5)[code], code + X[:, 0]
    found, combined = (bpi.mutual_information(x, y, method=method) for x in (labels, code.astype(str)))
    assert float(found) == pytest.approx(float(combined), abs=1e-9)


def test_a_rare_class_is_named_with_its_column():
    labels = pd.DataFrame(RNG.random((600, 12)) < 0.5).add_prefix("flag")
    assert not bpi.mutual_information(labels, X[:, 0], method=bpi.KSG()).warnings
    with pytest.warns(bpi.DataWarning, match="Classes of column 'site' of x with only one member: 'port'"):
        bpi.mutual_information(labels.assign(site=["port"] + ["hill"] * 599), X[:, 0], method=bpi.KSG())
