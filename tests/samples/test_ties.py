import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bpi_torch._errors import DataWarning, InputError
from bpi_torch._samples.intake import checked, of_labels, of_numbers
from bpi_torch._samples.sample import Cleaning, Need, prepare, untied

from .reference import NORMAL, bootstrap, entropy, information, normal

pytestmark = pytest.mark.filterwarnings("error")
PAIR = normal(6000, 2) @ np.array([[1, 0.8], [0, 0.6]])
TRUTH = -np.log(0.6)
TOLERANCE = 0.06  # four standard errors of the information in 4000 rows


def prepare_joint(variables, cleaning, discrete=()):
    given = [
        of_labels(x, name, cleaning) if name in discrete else of_numbers(x, name)
        for name, x in variables.items()
    ]
    return dict(zip(variables, untied(checked(given, cleaning), cleaning, Need.DEPENDENCE), strict=True))


def joint(z, **options):
    return prepare_joint({"x": z[..., :1], "y": z[..., 1:]}, Cleaning(**options))


def has_ties(sample):
    return bool((sample.points.sort(1).values.diff(dim=1) == 0).any())


@pytest.mark.parametrize(
    "x",
    [
        pytest.param(bootstrap(normal(5000, 1)), id="bootstrap"),
        pytest.param(bootstrap(normal(5000, 1)).astype(np.float32), id="float32"),
        pytest.param(bootstrap(normal(5000, 1).round(5)), id="fine grid"),
        pytest.param(bootstrap(normal(5000, 3).round(2)), id="crowded columns, sparse rows"),
        pytest.param(normal(5000, 2).repeat(3, 0), id="bad join"),
        pytest.param(np.vstack([normal(5000, 2), normal(200, 2)]), id="overlapping files"),
    ],
)
def test_repeated_rows(x):
    first = np.sort(np.unique(x, axis=0, return_index=True)[1])
    with pytest.raises(InputError, match=rf"{len(x) - len(first)} repeated rows.*'drop'.*'spread'"):
        prepare(x, Cleaning())
    dropped = prepare(x, Cleaning(ties="drop"))
    assert dropped.kept.tolist() == first.tolist()
    assert dropped.warnings == ()
    assert entropy(dropped) == pytest.approx(x.shape[1] * NORMAL, abs=0.1)
    spread = prepare(x, Cleaning(ties="spread"))
    assert len(spread.points[0].unique(dim=0)) == len(x)
    assert "spread" in spread.notes[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows", [500, 300_000])
def test_a_handful_is_dropped_with_a_warning(rows, dtype):
    x = normal(rows, 3).astype(dtype)
    x[3, 0] = 0.0
    x[[100, 200]] = x[[3, 4]]
    x[100, 0] = -0.0
    sample = prepare(x, Cleaning())
    assert sample.points.shape[1] == rows - 2
    assert isinstance(sample.warnings[0], DataWarning)
    assert f"Dropped 2 of the {rows} rows" in str(sample.warnings[0])


def test_rows_equal_through_rounding_are_not_dropped():
    assert prepare(PAIR.round(1), Cleaning(ties="drop")).kept is None


@pytest.mark.parametrize("decimals", [15, 1])
def test_an_atom(decimals):
    x = normal(10_000).round(decimals).clip(0)
    with pytest.raises(InputError, match=rf"value -?0 occurs in {(x == 0).sum()} of.*'spread'.*'drop'"):
        prepare(x, Cleaning())
    assert entropy(prepare(x, Cleaning(ties="drop"))) == pytest.approx(NORMAL - np.log(2), abs=0.06)
    spread = prepare(x, Cleaning(ties="spread")).points.flatten().numpy()
    assert np.abs(spread[x == 0]).max() == pytest.approx(x[x > 0].min() / 2, rel=0.01)


def test_an_atom_in_one_of_several_columns():
    frame = pd.DataFrame({"heat": PAIR[:, 0], "rain": PAIR[:, 1].clip(0)})
    for ties in ("auto", "drop"):
        with pytest.raises(InputError, match="column 'rain' of x"):
            prepare(frame, Cleaning(ties=ties))
    assert not has_ties(prepare(frame, Cleaning(ties="spread")))
    light = prepare(frame.assign(rain=PAIR[:, 1].clip(-2.6)), Cleaning())
    assert "value -2.6" in str(light.warnings[0])


def test_repeats_in_a_batch():
    x = normal(3, 200, 2)
    x[1, 7] = x[1, 0]
    sample = prepare(x, Cleaning())
    assert "ragged" in str(sample.warnings[0])
    assert not has_ties(sample)
    with pytest.raises(InputError, match="ragged"):
        prepare(x, Cleaning(ties="drop"))
    x[2] = bootstrap(x[2])
    with pytest.raises(InputError, match=r"x\[2\] has \d+ repeated rows"):
        prepare(x, Cleaning())


@pytest.mark.parametrize(
    ("z", "dropped"),
    [
        pytest.param(PAIR.round(1), False, id="rounded"),
        pytest.param(PAIR.astype(np.float16), False, id="half"),
        pytest.param(PAIR + 1e13, False, id="at the end of float64"),
        pytest.param(PAIR.clip(-1.5), False, id="censored"),
        pytest.param(bootstrap(PAIR), True, id="bootstrap"),
        pytest.param(bootstrap(PAIR.round(3)), True, id="bootstrap on a grid"),
        pytest.param(bootstrap(PAIR.clip(-1.5)), True, id="bootstrap of censored"),
        pytest.param(PAIR.repeat(12, 0), True, id="bad join"),
    ],
)
def test_information_survives_ties(z, dropped):
    samples = joint(z)
    assert information(samples) == pytest.approx(TRUTH, abs=TOLERANCE)
    assert not any(map(has_ties, samples.values()))
    assert [type(w) for sample in samples.values() for w in sample.warnings] == [DataWarning] * dropped


def test_a_shared_atom_keeps_its_weight_when_copies_go():
    z = bootstrap(PAIR.clip(0))
    kept = z[joint(z)["x"].kept]
    assert (kept == 0).all(1).mean() == pytest.approx((z == 0).all(1).mean(), abs=0.03)


def test_spreading_adds_no_dependence():
    z = normal(6000, 2)
    for tied in (z.round(), z.clip(1), z > 0):
        assert information(joint(tied)) == pytest.approx(0, abs=0.04)


def test_warping_or_swapping_rounded_variables_keeps_their_ranks():
    z = PAIR.round(1).clip(-2.5, 2.5)
    plain, warped, swapped = joint(z), joint(np.exp(z * [5, 1])), joint(z[:, ::-1])
    assert torch.equal(plain["x"].points.argsort(1), warped["x"].points.argsort(1))
    assert torch.equal(plain["x"].points, swapped["y"].points)


def test_constant_and_continuous_variables_are_untouched():
    x, y = normal(10_000), np.ones(10_000)
    samples = prepare_joint({"x": x, "y": y}, Cleaning())
    assert [sample.points.data_ptr() for sample in samples.values()] == [x.ctypes.data, y.ctypes.data]


def test_chance_ties_of_float32_are_broken():
    samples = joint(normal(200_000, 2).astype(np.float32))
    assert not any(has_ties(sample) or sample.warnings for sample in samples.values())


def test_labels_and_missing_rows():
    x = [0.3, 1.7, np.nan, 0.9, 2.2]
    variables = {"x": x, "y": ["b", "a", "a", None, "b"]}
    samples = prepare_joint(variables, Cleaning(nan_policy="omit"), discrete=["y"])
    assert samples["y"].points.dtype == torch.int64
    assert samples["y"].points.tolist() == [[[1], [0], [1]]]
    assert samples["y"].classes.names == [["a", "b"]]
    assert samples["x"].kept.tolist() == samples["y"].kept.tolist() == [0, 1, 4]


def test_copies_are_found_beside_labels():
    z = bootstrap(PAIR)
    for x, rows in ((z[:, 0], len(np.unique(z[:, 0]))), (z[:, 0].round(1), len(z))):
        assert (
            prepare_joint({"x": x, "y": z[:, 1] > 0}, Cleaning(), discrete=["y"])["y"].points.shape[1] == rows
        )


def test_shapes_of_joint_variables():
    samples = prepare_joint({"x": normal(2, 1, 50, 2), "y": normal(3, 50, 1, seed=1)}, Cleaning())
    assert [(s.batch_shape, s.points.shape) for s in samples.values()] == [
        ((2, 3), (6, 50, 2)),
        ((2, 3), (6, 50, 1)),
    ]
    with pytest.raises(InputError, match="x has 50 rows, y has 40 rows"):
        prepare_joint({"x": normal(50), "y": normal(40)}, Cleaning())
    with pytest.raises(InputError, match="do not broadcast"):
        prepare_joint({"x": normal(2, 50, 1), "y": normal(3, 50, 1)}, Cleaning())


def test_a_batch_of_bootstraps_is_cut_to_one_length():
    z = np.stack([bootstrap(PAIR[:500], seed) for seed in range(4)])
    sample = joint(z)["x"]
    assert sample.points.shape[1] == min(len(np.unique(problem, axis=0)) for problem in z)
    np.testing.assert_array_equal(
        sample.points[..., 0], np.take_along_axis(z[..., 0], sample.kept.numpy(), 1)
    )


AWKWARD = arrays(
    np.float64,
    st.tuples(st.integers(1, 2), st.integers(2, 60), st.integers(2, 3)),
    elements=st.one_of(st.integers(-2, 2), st.floats(-1e6, 1e6, width=32)),
)


@given(AWKWARD)
def test_joint_columns_end_constant_or_without_ties(z):
    for sample in joint(z).values():
        gaps = sample.points.sort(1).values.diff(dim=1)
        assert sample.points.isfinite().all()
        assert ((gaps > 0).all(1) | (gaps == 0).all(1)).all()


@given(AWKWARD, st.sampled_from(["auto", "drop", "spread"]))
def test_rows_end_distinct_or_are_refused(x, ties):
    try:
        points = prepare(x, Cleaning(ties=ties), full_rank=False).points
    except InputError:
        assert ties != "spread" or (x == x[:, :1]).all((1, 2)).any()
    else:
        assert points.isfinite().all()
        assert all(len(problem.unique(dim=0)) == len(problem) for problem in points)
