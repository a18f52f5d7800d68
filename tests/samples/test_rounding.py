from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bpi_torch._errors import InputError
from bpi_torch._samples.sample import Cleaning, prepare

from .reference import NORMAL, entropy, normal

pytestmark = pytest.mark.filterwarnings("error")
X = normal(20_000)
TOLERANCE = 0.03  # four standard errors at 20,000 rows


def interpolated(x, share=0.004):
    """Fill gaps as a weather service does, and leave float noise between equal readings."""
    rng = np.random.default_rng(3)
    weight = rng.choice([1 / 2, 1 / 3, 2 / 3, 1 / 5], len(x)) * (rng.random(len(x)) < share)
    detour = rng.choice([0, 7.3, 1000.1], len(x))
    return (x + weight * 0.1 + detour) - detour


@pytest.mark.parametrize("step", [0.25, 0.1, 1 / 3, 1 / 18, 1e-3, 1e-5])
@pytest.mark.parametrize("origin", [0, -np.pi])
def test_any_step_and_origin(step, origin):
    x = np.round(X / step) * step + origin
    sample = prepare(x, Cleaning())
    assert sample.resolution.item() == pytest.approx(step)
    assert np.abs(sample.points[0, :, 0].numpy() - x).max() <= step / 2 * (1 + 1e-6)
    assert entropy(sample) == pytest.approx(NORMAL, abs=TOLERANCE)
    assert "spread within their cells" in sample.notes[0]
    assert sample.warnings == ()


@pytest.mark.parametrize(
    ("x", "scale"),
    [
        pytest.param((X * 12).round().astype(int), 12, id="integers"),
        pytest.param(((X * 12 + 1010).round(1)).astype(np.float32), 12, id="float32 decimals"),
        pytest.param(((X * 12 + 1010).round(1).astype(np.float32) - 1010) / 12, 1, id="standardised"),
        pytest.param(interpolated((X * 12 + 1010).round(1)), 12, id="air pressure"),
        pytest.param(interpolated(X.round(1), 0.1), 1, id="a tenth interpolated"),
        pytest.param(X.round(1) + 1e-10 * normal(20_000, seed=1), 1, id="noise on every reading"),
        pytest.param((X * 3).round() / 3 // 0.001 * 0.001, 1, id="thirds written as decimals"),
        pytest.param((((X * 18).round() - 32) * 5 / 9).round(1), 10, id="converted and rounded again"),
        pytest.param(np.log(np.exp(X / 2 + 4).round()), 0.5, id="logarithm of counts"),
        pytest.param(
            np.log(interpolated(np.exp(X / 2 + 2).round(1), 0.01).round(9)), 0.5, id="log with strays"
        ),
        pytest.param(np.array([float(f"{value:.2g}") for value in X]), 1, id="two significant digits"),
        pytest.param((X.round(1) * 1e-20).astype(np.float32), 1e-20, id="tiny"),
        pytest.param((X.round(1) * 1e20).astype(np.float32), 1e20, id="huge"),
        pytest.param(X + 1e9, 1, id="offset"),
        pytest.param((X * 1000).astype(np.int64) + 17 * 10**17, 1000, id="time stamps"),
    ],
)
def test_entropy_is_that_before_rounding(x, scale):
    before = x.copy()
    sample = prepare(x, Cleaning())
    assert entropy(sample) == pytest.approx(NORMAL + np.log(scale), abs=TOLERANCE)
    assert sample.points.unique().numel() == len(x)
    assert sample.warnings == ()
    np.testing.assert_array_equal(x, before)


def test_a_light_atom_leaves_the_other_cells_alone():
    x = interpolated(X.round(1), 0.01)
    x[:60] = -9
    assert entropy(prepare(x, Cleaning())) == pytest.approx(NORMAL, abs=2 * TOLERANCE)


@pytest.mark.parametrize("x", [X > 1, X.round(), np.random.default_rng(0).poisson(0.3, 20_000)])
def test_few_whole_numbers_give_their_discrete_entropy(x):
    shares = np.unique(x, return_counts=True)[1] / len(x)
    assert entropy(prepare(x, Cleaning())) == pytest.approx(-(shares * np.log(shares)).sum(), abs=TOLERANCE)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_a_floating_grid(dtype):
    x = torch.tensor(X).to(dtype)
    sample = prepare(x, Cleaning())
    assert torch.equal(sample.points, prepare(x.double(), Cleaning()).points)
    assert entropy(sample, k=1) == pytest.approx(NORMAL, abs=2 * TOLERANCE)


def test_significant_digits_of_real_data():
    frame = pd.read_csv(Path(__file__).parents[2] / "examples" / "data" / "nuclei.csv").iloc[:, :5]
    moved = np.abs(prepare(frame, Cleaning()).points[0].numpy() - frame.to_numpy())[:, 2]
    small = frame.smoothness < 0.1
    assert moved[small].max() == pytest.approx(0.5e-5, rel=0.05)
    assert moved[~small].max() == pytest.approx(0.5e-4, rel=0.05)


@pytest.mark.parametrize(
    ("warp", "truth"), [(lambda u: u, 0), (lambda u: -(1 - u).log(), 1), (lambda u: 3 * u, np.log(3))]
)
def test_chance_ties_of_float32_pass_quietly(warp, truth):
    x = warp(torch.rand(200_000, generator=torch.Generator().manual_seed(0)))
    assert x.unique().numel() < len(x) - 500
    sample = prepare(x, Cleaning())
    assert sample.warnings == ()
    assert entropy(sample, k=1) == pytest.approx(truth, abs=0.02)


def test_narrow_clusters_are_not_a_grid():
    x = 1e9 + 1000 * (X[:2000] > 0) + 0.1 * normal(2000, seed=1)
    assert np.abs(prepare(x, Cleaning()).points[0, :, 0].numpy() - x).max() < 1e-6


def test_each_column_has_its_own_step():
    x = normal(3000, 3)
    x[:, 0], x[:, 2] = x[:, 0].round(1), (x[:, 2] * 4).round() / 4
    sample = prepare(x, Cleaning())
    assert sample.resolution.tolist() == [[0.1, 0, 0.25]]
    np.testing.assert_array_equal(sample.points[0, :, 1], x[:, 1])


def test_resolution_overrides_detection():
    x = normal(3000, 2).round(1)
    sample = prepare(x, Cleaning(resolution=[0.5, "auto"]))
    assert (sample.points[0] - torch.tensor(x)).abs().amax(0).tolist() == pytest.approx(
        [0.25, 0.05], rel=0.01
    )
    with pytest.raises(InputError, match="ties='spread'"):
        prepare(x, Cleaning(resolution=None))
    with pytest.raises(InputError, match=r"3 entries.*2 continuous columns"):
        prepare(x, Cleaning(resolution=[1, 1, 1]))


def test_float32_is_promoted_only_if_it_must_be():
    x = normal(1000, 4).round(1).astype(np.float32)
    assert prepare(x, Cleaning()).points.dtype == torch.float32
    assert prepare(x + 5000, Cleaning()).points.dtype == torch.float64


def test_values_that_float64_cannot_separate():
    with pytest.raises(InputError, match="Subtract their offset"):
        prepare(X + 1e15, Cleaning())


def test_the_seed_fixes_the_spread():
    first, again, other = (prepare(X.round(1), Cleaning(seed=seed)).points for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_gradients_pass_through_omitting_and_spreading():
    x = torch.tensor(normal(300, 2).round(1), dtype=torch.float32)
    x[5, 0] = torch.nan
    prepare(x.requires_grad_(), Cleaning(nan_policy="omit")).points.sum().backward()
    assert torch.equal(x.grad, (torch.arange(300) != 5).float()[:, None].expand(-1, 2))


def test_a_problem_is_treated_in_a_batch_as_alone():
    x = normal(5, 400, 2)
    x[0], x[1], x[3], x[4] = x[0].round(2), x[1].round(1), x[3].round(2), x[4].round(1) * np.e
    batch = prepare(x, Cleaning())
    for problem, points in zip(x, batch.points, strict=True):
        torch.testing.assert_close(points, prepare(problem, Cleaning()).points[0], rtol=0, atol=1e-12)


@given(
    st.integers(30, 2000), st.integers(1, 3), st.floats(-3.5, -0.3), st.floats(-15, 15), st.integers(0, 10**6)
)
def test_rounded_data_never_fail_and_follow_their_units(rows, width, log_step, log_scale, seed):
    step, scale = 10**log_step, 10**log_scale
    x = np.round(normal(rows, width, seed=seed) / step) * step
    plain, scaled = (prepare(x * factor, Cleaning(ties="spread")).points[0] for factor in (1, scale))
    assert len(plain.unique(dim=0)) == rows
    if rows * step > 3:
        torch.testing.assert_close(scaled / scale, plain, rtol=0, atol=1e-3 * step)
        assert torch.equal(prepare(x, Cleaning()).points[0], plain)


def test_each_of_many_columns_keeps_its_own_grid():
    steps = np.resize([1, 1, 0.25, 3], 72)
    x = (20 * np.random.default_rng(0).normal(size=(2, 300, 72))).round() * steps
    np.testing.assert_allclose(prepare(x, Cleaning()).resolution, [steps, steps])
