"""What frames say beyond their values, and numbers that arrive as objects."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bpi_torch as bpi

from .truth import PAIR, assert_holds

pytestmark = pytest.mark.filterwarnings("error")
X, NOISE, OTHER = np.random.default_rng(0).normal(size=(3, 1000))
TABLE = pd.DataFrame({"x": X, "site": np.where(OTHER > 0, "hill", "port"), "y": X + NOISE})
KSG = {"method": bpi.KSG()}


@pytest.mark.parametrize(
    "call",
    [
        lambda y: bpi.mutual_information(TABLE.x, y, **KSG),
        lambda y: bpi.mutual_information(X, TABLE[["x", "site"]].assign(x=NOISE), given=y, **KSG),
        lambda y: bpi.mutual_information_scores(TABLE[["x", "site"]], y, **KSG),
        lambda y: bpi.transfer_entropy(TABLE.x, y, **KSG),
        lambda y: bpi.entropy({"x": TABLE.x, "y": y}, method=bpi.LeaveOneOut()),
        lambda y: bpi.entropy(TABLE.x, weights=y > 0, method=bpi.LeaveOneOut()),
        lambda y: bpi.intrinsic_dimension(TABLE[["x", "y"]], weights=y > 0, method=bpi.LevinaBickel()),
        lambda y: bpi.mutual_information(X, TABLE.site, groups=y.rank() // 2, **KSG),
        lambda y: bpi.transfer_entropy(X, TABLE.y, weights=y > 0, **KSG),
        lambda y: bpi.kl_divergence(NOISE, TABLE.x, weights=(None, y > 0), method=bpi.LeaveOneOut()),
        lambda y: bpi.two_sample_test(TABLE.x, NOISE, weights=y > 0, **KSG),
    ],
)
def test_an_index_in_another_order_is_refused(call):
    shuffled = TABLE.y.sample(frac=1, random_state=0)
    with pytest.raises(bpi.InputError, match=r"same labels in another order.*reindex"):
        call(shuffled)
    call(shuffled.reindex(TABLE.index))


@pytest.mark.parametrize(
    ("call", "window"),
    [
        (
            lambda x, y, **more: (
                bpi.independence_test(x, y, given=NOISE[:300], permutations=9, **more).estimate
            ),
            "auto",
        ),
        (lambda x, y, **more: bpi.mutual_information_scores(x[:, None], y, **more)[0], 0),
    ],
)
def test_a_window_of_none_is_the_default(call, window):
    x, y = (np.convolve(each[:300], np.ones(5), "same") for each in (X, OTHER))
    found = [float(call(x, y, **more, **KSG)) for more in ({}, {"window": None}, {"window": window})]
    assert found == [found[0]] * 3


def test_a_transfer_entropy_takes_a_window_of_none_for_independent_rows():
    x, y = (np.convolve(each[:300], np.ones(5), "same") for each in (X, OTHER))
    with pytest.warns(bpi.BPIWarning, match="window='auto'"):
        found = float(bpi.transfer_entropy(x, y, window=None, **KSG))
    default, auto, zero = (
        float(bpi.transfer_entropy(x, y, **more, **KSG)) for more in ({}, {"window": "auto"}, {"window": 0})
    )
    assert default == auto != zero == found


def test_other_indexes_are_paired_by_position():
    shifted = TABLE.y.set_axis(TABLE.index + 1)
    assert_holds(bpi.mutual_information(TABLE.x, shifted), PAIR, 0.08)


@pytest.mark.parametrize("columns", [["x", "y"], ["x", "y", "site"]])
def test_tables_with_other_names_are_refused(columns):
    with pytest.raises(bpi.InputError, match="only p has 'y', and only q has 'z'"):
        bpi.kl_divergence(TABLE[columns], TABLE[columns].rename(columns={"y": "z"}))


@pytest.mark.parametrize("form", [np.asarray, pd.Series, pa.array, lambda times: pd.DataFrame({"at": times})])
@pytest.mark.parametrize("origin", [np.datetime64("2024-03-01", "s"), np.timedelta64(0, "s")])
def test_times_in_different_units(origin, form):
    p, q = (origin + (2e6 * each).astype("timedelta64[s]") for each in (X + 0.5, NOISE))
    found = bpi.kl_divergence(form(p), form(q.astype(f"{q.dtype.kind}8[ns]")))
    assert_holds(found, 0.125, 0.08)


def test_times_that_cannot_be_compared():
    days = (1e3 * X).astype("datetime64[D]")
    with pytest.raises(bpi.InputError, match=r"Column '0' holds dates in p and numbers in q"):
        bpi.kl_divergence(days, X)
    with pytest.raises(bpi.InputError, match="coarser unit"):
        bpi.kl_divergence(days + 10**6, days.astype("datetime64[ns]"))


def test_an_array_of_objects_is_read_column_by_column():
    frame = TABLE[["x", "site"]]
    objects = frame.to_numpy()
    assert objects.dtype == object
    scores = bpi.mutual_information_scores(objects, TABLE.y.to_numpy(object), **KSG)
    assert scores.tolist() == bpi.mutual_information_scores(frame, TABLE.y, **KSG).tolist()
    assert scores[0] == pytest.approx(PAIR, abs=0.08)
    found = bpi.mutual_information(objects, TABLE.y, **KSG)
    assert list(found.kinds["x"].values()) == ["continuous", "discrete"]
    assert float(found) == float(bpi.mutual_information(frame, TABLE.y, **KSG))


def test_holes_in_a_time_index_are_counted():
    series = TABLE.assign(y=np.roll(X, 1) + NOISE).set_index(pd.date_range("2023", periods=len(X), freq="h"))
    holed = series[np.arange(len(X)) % 10 != 5]
    with pytest.warns(bpi.DataWarning, match="has 100 holes"):
        bpi.transfer_entropy(holed.x, holed.y, **KSG)
    filled = holed.asfreq("h")
    assert float(bpi.transfer_entropy(filled.x, filled.y, nan_policy="omit")) == pytest.approx(PAIR, abs=0.08)
    bpi.transfer_entropy(holed.x, holed.y, groups=(np.arange(len(holed)) + 4) // 9, **KSG)


def test_columns_are_declared_by_name_through_every_door():
    rng = np.random.default_rng(0)
    wind, code, noise = rng.uniform(0, 360, 600), rng.integers(0, 40, 600), rng.normal(size=600)
    table = pd.DataFrame({"heat": np.cos(np.radians(wind)) + noise, "wind": wind})
    calls = [
        lambda period: bpi.entropy(table, period=period),
        lambda period: bpi.mutual_information(table.heat, table.wind, period=period),
        lambda period: bpi.mutual_information_matrix(table, period=period),
        lambda period: bpi.transfer_entropy(table.heat, table.wind, period=period, learner="none"),
        lambda period: bpi.kl_divergence(table[:300], table[300:], period=period, learner="none"),
    ]
    for call in calls:
        assert call({"wind": 360}).value.equal(call([None, 360]).value)
        with pytest.raises(bpi.InputError, match="period names 'gust'"):
            call({"gust": 360})
    expected = bpi.mutual_information(code, noise, discrete="x").value
    for x in (pd.Series(code, name="code"), pd.DataFrame({"code": code})):
        assert bpi.mutual_information(x, noise, discrete="code").value == expected


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["North", "north.", "South"], "'North' and 'north.'|'north.' and 'North'"),
        (
            [f"{day:02d}.{month:02d}.2024" for day in range(1, 29) for month in range(1, 13)],
            "look like dates",
        ),
    ],
)
def test_doubtful_labels_are_named(names, words):
    rng = np.random.default_rng(0)
    with pytest.warns(bpi.DataWarning, match=words):
        bpi.mutual_information(rng.choice(names, 300), rng.normal(size=300))
