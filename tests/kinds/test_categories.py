"""Divergences between samples that hold categories, or columns that add nothing."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import bpi_torch as bpi
from bpi_torch._measures import divergence

from .truth import assert_holds

pytestmark = pytest.mark.filterwarnings("error")
NAMES = np.array(["north", "south", "east", "west"])
SKEWED, EVEN, LACKING = [0.5, 0.3, 0.15, 0.05], [0.25] * 4, [0.5, 0.3, 0.2, 0]
OF_SITES = stats.entropy(SKEWED, EVEN)


def table(seed, rows, shares, shift=0.0):
    rng = np.random.default_rng(seed)
    code = rng.choice(4, rows, p=shares)
    return pd.DataFrame({"site": NAMES[code], "load": code + shift + rng.normal(size=rows)})


P, Q = table(0, 3000, SKEWED, 0.5), table(1, 4000, EVEN)


@pytest.mark.parametrize("method", [None, bpi.LeaveOneOut()])
def test_text_beside_numbers(method):
    found = bpi.kl_divergence(P, Q, method=method)
    assert_holds(found, OF_SITES + 0.125, 0.08)
    assert found.kinds["q"] == {"site": "discrete", "load": "continuous"}


def test_categories_are_matched_by_value_whatever_their_order_and_container():
    expected = float(bpi.kl_divergence(P, Q))
    p = P.astype({"site": pd.CategoricalDtype(NAMES)})
    q = Q.astype({"site": pd.CategoricalDtype([*NAMES[::-1], "unused"])})
    for pair in ((p, q[["load", "site"]]), (P.to_numpy(), Q.to_numpy()), (P.to_dict("list"), q)):
        assert float(bpi.kl_divergence(*pair)) == expected


@pytest.mark.parametrize("form", [np.asarray, list, pd.Categorical, pd.DataFrame])
def test_categories_alone(form):
    assert_holds(bpi.kl_divergence(form(P.site), form(Q.site)), OF_SITES, 0.04)


def test_a_batch_of_booleans():
    rng = np.random.default_rng(2)
    found = bpi.kl_divergence(torch.tensor(rng.random((200, 400, 1)) < 0.2), rng.random((200, 600, 1)) < 0.4)
    (low, high), truth = found.interval(), stats.entropy([0.2, 0.8], [0.4, 0.6])
    assert stats.binomtest(int(((low < truth) & (truth < high)).sum()), 200, 0.95).pvalue > 1e-3


def test_more_combinations_than_rows():
    rng = np.random.default_rng(3)
    p, q = rng.random((2000, 14)) < np.r_[0.8, [0.5] * 13], rng.random((2000, 14)) < 0.5
    assert_holds(bpi.kl_divergence(p, q, learner="none"), stats.entropy([0.8, 0.2], [0.5, 0.5]), 0.1)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.5])
def test_small_counts_leave_no_bias(alpha):
    p, q = (np.random.default_rng(rows).integers(0, 200, (40, rows, 1)).astype(str) for rows in (1500, 2000))
    assert abs(float(bpi.renyi_divergence(p, q, alpha).value.mean())) < 0.015


def test_rare_categories_widen_the_interval():
    p, q = (np.random.default_rng(rows).integers(0, 3000, rows).astype(str) for rows in (500, 9000))
    with pytest.warns(bpi.ReliabilityWarning, match="too rare"):
        low, high = bpi.kl_divergence(p, q).interval()
    assert low < 0 < high


@pytest.mark.parametrize("columns", [["site"], ["site", "load"], "codes"])
def test_a_category_that_q_lacks(columns):
    shares = np.array([0.4, 0.28, 0.2, 0.12])
    p, q = (
        pd.Categorical(each.site, NAMES).codes if columns == "codes" else each[columns]
        for each in (table(4, 6000, shares), table(5, 6000, LACKING))
    )
    for alpha in (0.5, 0.9):
        truth = math.log((shares**alpha * np.array(LACKING) ** (1 - alpha)).sum()) / (alpha - 1)
        assert_holds(bpi.renyi_divergence(p, q, alpha), truth, 0.1 * truth)
    with pytest.warns(bpi.ReliabilityWarning, match=r"('west' is a category|3 is an atom).*infinite"):
        bpi.kl_divergence(p, q)


def test_missing_categories_weights_and_groups():
    p = P.assign(site=P.site.where(P.index % 10 > 0), load=P.load.where(P.index % 7 > 0))
    with pytest.raises(bpi.InputError, match="300 missing values, the first in row 0 of column 'site' of p"):
        bpi.kl_divergence(p.assign(load=P.load), Q)
    with pytest.warns(bpi.DataWarning, match="gaps in 23% of the rows of p"):
        found = bpi.kl_divergence(p, Q, nan_policy="omit")
    assert float(found) == float(bpi.kl_divergence(p.dropna(), Q))
    assert found.rows.tolist() == p.dropna().index.tolist()
    q = Q.site.where(Q.index % 10 > 0)
    assert_holds(bpi.kl_divergence(p.site, q, nan_policy="omit", groups=P.index // 5), OF_SITES, 0.05)
    weights = Q.site.map(dict(zip(NAMES, SKEWED, strict=True)))
    assert_holds(bpi.kl_divergence(Q.site, table(6, 3000, EVEN).site, weights=weights), OF_SITES, 0.05)


def test_what_is_refused():
    with pytest.raises(bpi.InputError, match=r"cross-entropy.*column 'site'.*kl_divergence"):
        bpi.cross_entropy(P, Q)
    with pytest.raises(bpi.InputError, match="Column 'site' holds text in p and numbers in q"):
        bpi.kl_divergence(P, Q.assign(site=1))
    with pytest.raises(bpi.InputError, match="only one value in column 'flat' of q"):
        bpi.kl_divergence(P.assign(flat=P.load**2), Q.assign(flat=1.0))


def test_the_default_receives_labels_and_the_record(monkeypatch):
    calls, default = [], divergence.default_divergence
    monkeypatch.setattr(divergence, "default_divergence", lambda *each: calls.append(each) or default(*each))
    p, q = (
        each.assign(level=np.random.default_rng(len(each)).integers(5, 7, len(each)), load=each.load.clip(0))
        for each in (P, Q)
    )
    bpi.kl_divergence(p, q)
    for received, frame in zip(calls[0][1:3], (p, q), strict=True):
        labels = np.c_[frame.load == 0, frame.level - 5, np.searchsorted(np.sort(NAMES), frame.site)]
        np.testing.assert_array_equal(received.labels[0], labels)
        np.testing.assert_array_equal(received.recorded[0], frame[["load"]])
        assert received.atoms == (0,)


def test_shares_that_sum_to_one_and_a_constant():
    rng, a, b = np.random.default_rng(7), np.array([2.0, 3, 4]), np.array([2.0, 2, 2])
    log_beta = [special.gammaln(each).sum() - special.gammaln(each.sum()) for each in (a, b)]
    truth = log_beta[1] - log_beta[0] + (a - b) @ (special.digamma(a) - special.digamma(a.sum()))
    p, q = (np.c_[np.ones(3000), rng.dirichlet(each, 3000)] for each in (a, b))
    found = bpi.kl_divergence(p, q.astype(np.float32))
    assert_holds(found, truth, 0.08)
    assert any("Left out columns 0, 3" in note for note in found.notes)
