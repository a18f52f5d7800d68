import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch

import bpi_torch as bpi
from bpi_torch._errors import DataWarning, InputError
from bpi_torch._samples.sample import Cleaning, prepare

from .reference import normal

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "flat"), [((50,), (1, 50, 1)), ((50_000, 3), (1, 50_000, 3)), ((5, 4, 300, 2), (20, 300, 2))]
)
def test_continuous_data_are_not_copied(shape, flat, dtype):
    x = normal(*shape).astype(dtype)
    sample = prepare(x, Cleaning())
    assert sample.points.shape == flat
    assert sample.batch_shape == shape[:-2]
    assert sample.points.data_ptr() == x.ctypes.data
    assert (sample.kept, sample.resolution, sample.notes, sample.warnings) == (None, None, (), ())


@pytest.mark.parametrize(
    ("data", "message"),
    [([], "empty"), (np.empty((5, 0)), "empty"), (3.0, "single number"), (normal(1, 9), "1 row.*transpose")],
)
def test_too_little_data(data, message):
    with pytest.raises(InputError, match=message):
        prepare(data, Cleaning())


def test_more_columns_than_rows_is_a_doubt():
    (warning,) = prepare(normal(40, 4096), Cleaning()).warnings
    assert isinstance(warning, DataWarning)
    assert "40 rows of 4096 columns" in str(warning)


def test_missing_values_are_counted_and_placed():
    x = normal(2, 3, 50, 2)
    x[1, 2, 7:9, 1], x[1, 2, 20, 0] = np.nan, np.inf
    with pytest.raises(InputError, match=r"2 NaN and 1 infinite values.*row 7 of column 1 of x\[1, 2\]"):
        prepare(x, Cleaning())
    with pytest.raises(InputError, match=r"ragged: row 7 is missing in x\[1, 2\]"):
        prepare(x, Cleaning(nan_policy="omit"))
    sample = prepare(x[1, 2], Cleaning(nan_policy="omit"))
    assert sample.kept.tolist() == sorted(set(range(50)) - {7, 8, 20})
    np.testing.assert_array_equal(sample.points[0], x[1, 2, sample.kept])
    with pytest.raises(InputError, match="Only 0 of the 2 rows"):
        prepare(x[1, 2, 7:9], Cleaning(nan_policy="omit"))


def test_constant_columns_are_named():
    frame = pd.DataFrame({"a": normal(100), "b": 3.0})
    with pytest.raises(InputError, match=r"column 'b' of x.*constant"):
        prepare(frame, Cleaning())
    np.testing.assert_array_equal(prepare(frame, Cleaning(), full_rank=False).points[0], frame)
    with pytest.raises(InputError, match="All 100 rows of x are equal"):
        prepare(frame.b, Cleaning(), full_rank=False)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e20, 0), (1e-20, 0), (1, 300)])
def test_collinear_columns_are_named(dtype, scale, offset):
    x = normal(3, 2000, 4)
    x[1, :, 3] = (x[1, :, 0] - 0.3 * x[1, :, 2]) * scale + offset
    with pytest.raises(InputError, match=r"columns 0, 2, 3 of x\[1\] are collinear"):
        prepare(x.astype(dtype), Cleaning())


def test_close_relations_and_odd_units_are_not_collinear():
    a, b, c = normal(3, 3000)
    rare = a.copy()
    rare[1234] += 1
    for columns in ([a, a + 1e-10 * b], [a + 1e9, b * 1e-200, c * 1e200], [a, rare]):
        assert prepare(np.column_stack(columns), Cleaning()).notes == ()
    for columns in ([a, a + 1e-4 * b], [a * 1e20, b * 1e-20, c]):
        assert prepare(np.column_stack(columns).astype(np.float32), Cleaning()).notes == ()


@pytest.mark.parametrize(
    "options",
    [
        {"seed": 1.5},
        {"seed": -1},
        {"nan_policy": "drop"},
        {"ties": None},
        {"resolution": -1},
        {"resolution": "fine"},
        {"resolution": [0.1, np.nan]},
        {"memory": 10},
        {"device": "abacus"},
    ],
)
def test_bad_options(options):
    with pytest.raises(InputError, match=f"{next(iter(options))}="):
        Cleaning(**options)


@pytest.mark.parametrize("decimals", [None, 2])
def test_a_mapped_file_is_prepared_in_bounded_memory(decimals, tmp_path):
    def run(rows, memory):
        x = normal(rows, 3)
        np.save(tmp_path / f"{rows}.npy", x if decimals is None else x.round(decimals))
        mapped = np.load(tmp_path / f"{rows}.npy", mmap_mode="r")
        tracemalloc.start()
        sample = prepare(mapped, Cleaning(memory=memory))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return mapped, sample, peak

    _, _, small = run(500_000, 2**20)
    mapped, sample, large = run(500_000 + 2**21, 2**20)
    assert large < small + 2**23  # one column in memory would add 2**24 bytes
    assert np.abs(sample.points[0].numpy() - mapped).max() <= (0 if decimals is None else 0.00501)


@pytest.mark.gpu
def test_the_device_does_not_change_the_points():
    x = torch.tensor(normal(500, 2).round(1))
    expected = prepare(x, Cleaning()).points
    for sample in (prepare(x.cuda(), Cleaning()), prepare(x, Cleaning(device=torch.device("cuda")))):
        assert sample.points.is_cuda
        assert torch.equal(sample.points.cpu(), expected)


@pytest.mark.filterwarnings("ignore::bpi_torch.BPIWarning")
@pytest.mark.parametrize("columns", [[0], [0, 1], [0, 1, 2]])
def test_one_far_row_does_not_make_columns_collinear(columns):
    x = np.random.default_rng(0).standard_normal((1000, 3))
    x[5, columns] = 1e30
    low, high = bpi.entropy(x).interval()
    assert low < 1.5 * np.log(2 * np.pi * np.e) < high < low + 1.2  # its own term is 200 nats
    x[:, 2] = x[:, 0] + 2 * x[:, 1]
    with pytest.raises(bpi.InputError, match="collinear"):
        bpi.entropy(x)


def test_a_row_beyond_the_range_of_squares_is_named():
    x = np.random.default_rng(0).standard_normal((1000, 3))
    x[5] = 1e200
    with pytest.raises(InputError, match=r"1e\+200, near row 5"):
        bpi.entropy(x)
