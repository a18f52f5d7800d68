import math

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

import bpi_torch as bpi
from bpi_torch import cluster
from bpi_torch._search.searcher import Searcher

from .studies import METHODS, rows, small

NORMAL = bpi.densities.Normal(3, correlation=0.6)


def labelled(size=200):
    frame = pd.DataFrame(rows(size), columns=["a", "b"])
    return frame.assign(kind=np.where(frame["a"] + rows(size, 1)[:, 0] > 0, "up", "down"))


def test_each_row_is_the_single_call_with_its_seed():
    measures = [
        cluster.Entropy([None, bpi.BPI(k=5)], unit="bits"),
        cluster.Entropy(bpi.LeaveOneOut(), functional=bpi.Renyi(0.5), columns=[2, 0]),
        cluster.MutualInformation([None, bpi.KSG(k=3)], x=0, y=1, given=2),
        cluster.IntrinsicDimension([None, bpi.LevinaBickel(k=8)]),
    ]
    table = cluster.run(cluster.Study({"normal": NORMAL}, measures, sizes=400, replicates=2))
    assert table["seed"].nunique() == 2
    for seed, found in table.groupby("seed"):
        x = NORMAL.sample(400, seed=seed)
        expected = [
            *(bpi.entropy(x, method=each, unit="bits", seed=seed) for each in (None, bpi.BPI(k=5))),
            bpi.renyi_entropy(x[:, [2, 0]], 0.5, method=bpi.LeaveOneOut(), seed=seed),
            *(
                bpi.mutual_information(x[:, 0], x[:, 1], given=x[:, 2], method=each, seed=seed)
                for each in (None, bpi.KSG(k=3))
            ),
            *(bpi.intrinsic_dimension(x, method=each, seed=seed) for each in (None, bpi.LevinaBickel(k=8))),
        ]
        for row, estimate in zip(found.itertuples(), expected, strict=True):
            figures = (estimate.value, estimate.stderr, estimate.bias_error, *estimate.interval())
            assert (row.value, row.stderr, row.bias_error, row.low, row.high) == pytest.approx(
                tuple(map(float, figures)), rel=1e-9
            )
            assert (row.unit, row.resolved) == (estimate.unit, repr(estimate.method))


def test_a_result_does_not_depend_on_what_else_is_in_the_study():
    whole = cluster.run(small())
    alone = small(data={"fixed": rows()}, measures=cluster.Entropy(METHODS[2]), sizes=200, replicates=2)
    part = cluster.run(alone)
    keys = ["data", "sample_size", "replicate", "measure", "configuration", "seed"]
    both = part.merge(whole, on=keys)
    assert len(both) == 2
    assert list(both["value_x"]) == pytest.approx(list(both["value_y"]), rel=1e-12)
    assert whole["seed"].nunique() == len(small())
    assert not set(cluster.run(small(seed=1))["seed"]) & set(whole["seed"])


def test_configurations_share_one_search(monkeypatch):
    calls, knn = [], Searcher.knn
    monkeypatch.setattr(Searcher, "knn", lambda *a, **k: (calls.append(1), knn(*a, **k))[1])
    counts = []
    for ranks in (4, range(2, 12)):
        calls.clear()
        cluster.run(small(measures=cluster.Entropy(bpi.grid(bpi.LeaveOneOut, k=ranks))))
        counts.append(len(calls))
    assert counts[0] == counts[1] > 0


def test_subsets_of_fixed_rows_are_distinct_rows_in_order():
    seen = []

    def first_column(f, x):
        seen.append(x[:, 0].detach())
        return x[:, 0]

    x = rows()
    x = x[x[:, 0].argsort()]
    measure = cluster.Entropy(bpi.LeaveOneOut(), functional=first_column, window=0)
    table = cluster.run(cluster.Study({"sorted": x}, measure, sizes=[100, "all"], replicates=2))
    assert all((column.diff() > 0).all() and np.isin(column, x).all() for column in seen)
    assert table["value"][0] != table["value"][1]
    assert list(table["value"][2:]) == pytest.approx([x[:, 0].mean()] * 2)


def test_forms_of_one_data_set_give_one_table():
    x = rows()
    forms = (x, torch.tensor(x, requires_grad=True), np.asfortranarray(x), x.tolist(), pd.DataFrame(x))
    tables = [cluster.run(small(data={"x": form}, replicates=1)) for form in forms]
    for table in tables[1:]:
        assert_frame_equal(table, tables[0])


def test_a_text_column_is_class_labels():
    frame = labelled()
    measures = [cluster.MutualInformation(bpi.KSG(), x="a", y=y) for y in ("kind", ["b", "kind"])]
    table = cluster.run(cluster.Study({"frame": frame}, measures))
    for row, y in zip(table.itertuples(), ("kind", ["b", "kind"]), strict=True):
        expected = bpi.mutual_information(frame["a"], frame[y], method=bpi.KSG(), seed=row.seed)
        assert row.value == pytest.approx(float(expected))


def test_true_values():
    method = bpi.LeaveOneOut()
    measures = [
        cluster.Entropy(method, functional=[bpi.Renyi(2), bpi.Tsallis(2), lambda f, x: f]),
        cluster.Entropy(method, unit="bits"),
        cluster.Entropy(method, columns=0),
        cluster.Entropy(method, columns=1, truth={"normal": 1.5}),
        cluster.MutualInformation(bpi.KSG(), x=0, y=2),
        cluster.MutualInformation(bpi.KSG(), x=0, y=2, given=1),
        cluster.IntrinsicDimension(bpi.LevinaBickel()),
    ]
    table = cluster.run(cluster.Study({"normal": NORMAL}, measures, sizes=300))
    det = (1 - 0.6**2) ** 2
    square = ((4 * math.pi) ** 3 * det) ** -0.5
    bits = math.log2((2 * math.pi * math.e) ** 3 * det) / 2
    expected = [-math.log(square), 1 - square, math.nan, bits, math.nan, 1.5, -math.log(1 - 0.6**4) / 2, 0, 3]
    assert list(table["truth"]) == pytest.approx(expected, nan_ok=True, abs=1e-12)


def test_a_failing_configuration_or_functional_spares_the_rest_of_its_task():
    def broken(f, x):
        raise ZeroDivisionError("no")

    methods = [METHODS[0], bpi.LeaveOneOut(k=150), *METHODS[1:]]
    measure = cluster.Entropy(methods, functional=[bpi.Shannon(), broken, bpi.Renyi(0.5)])
    with pytest.warns(bpi.BPIWarning, match="60 of 144 estimates failed") as caught:
        table = cluster.run(small(measures=measure))
    assert len(caught) == 1
    too_large = (table["k"] == 150) & (table["sample_size"] == 100)
    raised = (table["measure"] == "functional broken") & ~too_large
    assert table["failure"][too_large].str.startswith("InputError: k=150 needs 151 rows").all()
    assert (table["failure"][raised] == "ZeroDivisionError: no").all()
    assert table["value"].isna().equals(too_large | raised)
    rest = table[(table["k"] != 150) & ~raised].reset_index(drop=True)
    assert_frame_equal(rest, cluster.run(small()))


def test_warnings_go_into_rows_and_are_counted_once():
    walk = rows(2000).cumsum(0)
    with pytest.warns(bpi.BPIWarning, match="3 of 3 estimates came with warnings") as caught:
        table = cluster.run(cluster.Study({"walk": walk}, cluster.Entropy(METHODS[0]), replicates=3))
    assert len(caught) == 1
    assert table["warnings"].str.contains("DependenceWarning: Rows are correlated").all()
    assert table["value"].notna().all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: small(data=rows()), "must map names"),
        (lambda: small(data={1: rows()}), "cannot name a data set"),
        (lambda: small(data={"n": bpi.densities.Normal}), "is the class Normal"),
        (lambda: small(data={"n": np.zeros((3, 200, 2))}), r"shape \(3, 200, 2\)"),
        (lambda: small(data={"n": lambda size, seed: rows(7)}), "7 rows instead of 100"),
        (lambda: small(data={"n": labelled()}), "'kind' holds class labels"),
        (lambda: small(sizes="all"), "is a sampler"),
        (lambda: small(sizes=301), "has 300"),
        (lambda: small(sizes=[]), "sizes is empty"),
        (lambda: small(sizes=1e3), "sizes=1000.0"),
        (lambda: small(sizes={"other": 100}), "sizes names 'other'"),
        (lambda: small(replicates=0), "replicates=0"),
        (lambda: small(replicates=10**12), "Split it"),
        (lambda: small(measures=METHODS), "cluster.Entropy"),
        (lambda: small(measures=cluster.Entropy(METHODS * 2)), "asked for 2 times"),
        (lambda: small(measures=cluster.Entropy(columns=2)), "columns holds 2"),
        (lambda: small(measures=cluster.Entropy(truth={"other": 1})), "truth names 'other'"),
        (lambda: small(measures=cluster.MutualInformation(x=0, y=[0, 1])), "share a column"),
        (lambda: cluster.Entropy([]), "methods is empty"),
        (lambda: cluster.Entropy(bpi.KSG()), "does not estimate"),
        (lambda: cluster.IntrinsicDimension(bpi.BPI()), "does not estimate"),
        (lambda: cluster.MutualInformation("ksg", x=0, y=1), "does not estimate"),
        (lambda: cluster.Entropy(k=4), "'k' is not an option"),
        (lambda: cluster.Entropy(device="cpu"), "Pass it to run"),
        (lambda: cluster.Entropy(seed=1), "Pass it to Study"),
        (lambda: cluster.Entropy(ties="keep"), "ties='keep'"),
        (lambda: cluster.IntrinsicDimension(unit="bits"), "does not apply"),
        (lambda: cluster.Entropy(functional=[None, bpi.Renyi(2)], truth={"a": 1}), "one functional"),
    ],
)
def test_mistakes_are_found_before_any_work(make, message):
    with pytest.raises(bpi.InputError, match=message):
        make()


def test_data_are_hashed_only_for_a_folder(monkeypatch, tmp_path):
    digests = []
    monkeypatch.setattr("bpi_torch.cluster._data.digest", lambda values: digests.append(values) or "")
    study = cluster.Study({"x": np.random.default_rng(0).normal(size=50)}, cluster.Entropy(bpi.LeaveOneOut()))
    table = cluster.run(study)
    assert not digests
    assert cluster.run(study, tmp_path).value.equals(table.value)
    assert digests
