import math
import statistics

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bpi_torch as bpi
from bpi_torch import cluster

from .studies import small


def table_of(values, truth=1.0):
    rows = [
        {"configuration": name, "k": len(name), "value": value, "failure": "Error" * math.isnan(value)}
        for name, column in values.items()
        for value in column
    ]
    shared = {"data": "a", "sample_size": 9, "measure": "m", "method": "M", "warnings": "", "truth": truth}
    table = pd.DataFrame(rows).assign(**shared, stderr=0.3, bias_error=0.4)
    return table.assign(stderr=table["stderr"].where(table["value"].notna()))


def test_figures_against_their_definitions():
    values = [0.5, 1.25, 1.9, 2.1]
    [row] = cluster.summarize(table_of({"x": [*values, math.nan]})).to_dict("records")
    squares = [(value - 1) ** 2 for value in values]
    expected = {
        "replicates": 4,
        "failed": 1,
        "mean": statistics.mean(values),
        "bias": statistics.mean(values) - 1,
        "variance": statistics.variance(values),
        "stated_variance": 0.09,
        "mse": statistics.mean(squares),
        "mse_stderr": statistics.stdev(squares) / 2,
        "coverage": 0.75,
        "width": stats.norm.ppf(0.975),
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected)
    assert cluster.summarize(table_of({"x": values}), level=0.5)["coverage"][0] == 0.25


def test_the_best_has_the_least_mse_among_those_that_never_failed():
    values = {"a": [0.0, 2.0], "bb": [1.0, math.nan], "ccc": [1.5, 1.5], "dddd": [1.5, 1.5]}
    table = pd.concat([table_of(values), table_of(values, truth=5.0).assign(data="b")])
    summary = cluster.summarize(table.assign(noise=np.arange(len(table))))
    assert list(summary["best"]) == [False, False, True, False] * 2
    assert list(summary["k"]) == [1, 2, 3, 4] * 2
    assert "noise" not in summary


def test_without_a_truth_only_mean_and_variance_are_given():
    summary = cluster.summarize(table_of({"a": [0.0, 2.0]}, truth=math.nan))
    assert summary[["truth", "bias", "mse", "coverage"]].isna().all(axis=None)
    assert (summary["mean"][0], summary["variance"][0], summary["best"][0]) == (1, 2, False)


def test_replicates_are_independent_and_intervals_cover():
    measure = cluster.Entropy(bpi.LeaveOneOut(k=2), window=0)
    study = cluster.Study({"normal": bpi.densities.Normal(1)}, measure, sizes=500, replicates=200)
    [row] = cluster.summarize(cluster.run(study)).itertuples()
    assert stats.binomtest(round(200 * row.coverage), 200, 0.95).pvalue > 1e-3
    assert 1e-3 < stats.chi2.cdf(199 * row.variance / row.stated_variance, 199) < 1 - 1e-3


def test_an_empty_table_and_a_foreign_one():
    assert cluster.summarize(cluster.run(small(), shard=(20, 21))).empty
    with pytest.raises(bpi.InputError, match="no column 'data'"):
        cluster.summarize(pd.DataFrame({"value": [1.0]}))
