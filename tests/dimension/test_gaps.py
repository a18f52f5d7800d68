"""The default's use of gaps in local spectra: where they must decide, and where they must not."""

import math

import numpy as np
import pytest
import torch

import bpi_torch as bpi
from benchmarks.calibrate.dimension import banana, helix
from benchmarks.dimension import cube, normal, paraboloid, sphere, torus
from benchmarks.manifolds_development import arcs, continents, dust, funnel, henon, sheared, slab
from bpi_torch import cluster
from bpi_torch._methods.dimension.gaps import measure_spectrum
from bpi_torch._options import Run

pytestmark = pytest.mark.filterwarnings("ignore:.*too few to measure")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def embedded(rng, x, columns, noise=0.0):
    basis = np.linalg.qr(rng.normal(size=(columns, x.shape[1])))[0].T
    return x @ basis + noise * rng.normal(size=(len(x), columns))


def assert_reads(result, d, tolerance):
    low, high = result.interval()
    assert float(result) == pytest.approx(d, rel=tolerance)
    assert low <= d <= high


@pytest.mark.parametrize(
    ("draw", "d", "columns", "noise"),
    [
        (cube, 3, 30, 0.03),
        (cube, 3, 30, 0.05),
        (cube, 2, 10, 0.05),
        (cube, 2, 100, 0.05),
        (cube, 8, 100, 0.05),
        (cube, 12, 200, 0.02),
        (sphere, 1, 2, 0.03),
        (sphere, 2, 30, 0.04),
        (torus, 2, 30, 0.04),
        (paraboloid, 2, 30, 0.025),
        (helix, 1, 20, 0.015),
    ],
)
def test_the_dimension_above_the_noise(rng, draw, d, columns, noise):
    assert_reads(bpi.intrinsic_dimension(embedded(rng, draw(rng, 3000, d), columns, noise)), d, 0.03)


def test_more_rows_do_not_sink_the_estimate_into_the_noise(rng):
    x = embedded(rng, cube(rng, 20_000, 3), 30, 0.03)
    assert_reads(bpi.intrinsic_dimension(x, method=bpi.Extrapolated(n=1000)), 3, 0.03)


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(("draw", "d"), [(cube, 50), (normal, 30), (sphere, 25), (sheared, 25), (banana, 20)])
def test_many_dimensions(rng, draw, d, noise):
    assert_reads(bpi.intrinsic_dimension(embedded(rng, draw(rng, 2000, d), 80, noise)), d, 0.04)


@pytest.mark.parametrize(
    ("draw", "d"),
    [(dust, 1.5), (henon, 1.26), (slab, 3), (funnel, 12), (continents, 15), (arcs, 6), (torus, 10)],
)
def test_gaps_that_the_distances_contradict_do_not_decide(rng, draw, d):
    assert float(bpi.intrinsic_dimension(draw(rng, 2500, d))) == pytest.approx(d, rel=0.2)


@pytest.mark.parametrize(("rows", "columns"), [(8, 2), (20, 3), (100, 1), (300, 12)])
def test_the_value_never_exceeds_the_columns(rng, rows, columns):
    result = bpi.intrinsic_dimension(rng.normal(size=(30, rows, columns)), window=0)
    assert (result.value <= columns).all()
    assert (result.error > 0).all()
    assert (result.interval()[1] <= 1.003 * columns + 1.96 * result.stderr).all()


@pytest.mark.parametrize(("thin", "share"), [(2, 0.25), (5, 0.25), (1, 0.1)])
def test_a_thinner_minority_is_left_out_with_a_warning(rng, thin, share):
    few = int(3000 * share)
    x = np.r_[embedded(rng, cube(rng, 3000 - few, 8), 20), 3 + embedded(rng, cube(rng, few, thin), 20)]
    with pytest.warns(bpi.ReliabilityWarning, match="far fewer dimensions"):
        assert float(bpi.intrinsic_dimension(rng.permutation(x))) == pytest.approx(8, rel=0.15)


def test_the_spectrum_leaves_out_a_rows_own_group(rng):
    # Each group is a short line, and only the other groups show the solid.
    lines = rng.random((50, 1, 3)) + 0.01 * rng.random((50, 40, 1)) * rng.normal(size=(50, 1, 3))
    points = torch.from_numpy(lines.reshape(1, -1, 3))
    assert measure_spectrum(points, 32, Run.from_options({})).span == 1
    windowed = Run.from_options({"window": 40})
    assert measure_spectrum(points, 64, windowed).span == 3


def test_angles_are_taken_the_short_way_round(rng):
    turn = 2 * math.pi * rng.random((2000, 1))
    x = (turn * np.arange(1, 7) + 0.05 * rng.normal(size=(2000, 6))) % (2 * math.pi)
    assert_reads(bpi.intrinsic_dimension(x, period=2 * math.pi), 1, 0.03)


def test_the_standard_error_matches_the_spread_where_no_gap_decides(rng):
    result = bpi.intrinsic_dimension(np.stack([dust(rng, 400, 1.5) for _ in range(120)]), window=0)
    assert 0.65 < result.value.std() / result.stderr.square().mean().sqrt() < 1.3


@pytest.mark.parametrize(
    "widths",
    [
        [1, 0.03],
        [1, 1, 0.05, 0.05, 0.05],
        [1, 1, 1, 0.2, 0.1, 0.02],
        [1] * 2 + [0.2] * 8,
        [1] * 5 + [0.03] * 5,
        [1000, 10, 8, 3],
    ],
)
def test_the_interval_holds_narrow_sides(rng, widths):
    low, high = bpi.intrinsic_dimension(normal(rng, 2000, len(widths)) * widths).interval()
    assert low <= len(widths) <= high


def test_a_floor_that_misses_some_directions_is_not_surely_noise(rng):
    x = embedded(rng, normal(rng, 2000, 10) * np.repeat([1, 0.05], [2, 8]), 40)
    assert bpi.intrinsic_dimension(x).interval()[1] >= 10


def test_an_even_floor_of_many_axes_is_noise_with_a_note(rng):
    result = bpi.intrinsic_dimension(embedded(rng, cube(rng, 2000, 3), 30, 0.02))
    low, high = result.interval()
    assert 2.9 < low < 3 < high < 3.1
    assert "taken for noise" in result.notes[-1]
    assert not bpi.intrinsic_dimension(embedded(rng, cube(rng, 2000, 3), 30)).notes


@pytest.mark.parametrize("spread", [0.3, 0.6])
def test_noise_of_unequal_widths(rng, spread):
    noise = 0.015 * rng.lognormal(-(spread**2), spread, 30)
    assert_reads(bpi.intrinsic_dimension(embedded(rng, cube(rng, 2000, 3), 30, noise)), 3, 0.03)


@pytest.mark.parametrize(("d", "noise"), [(5, 0), (6, 0.03), (8, 0.05)])
def test_a_long_tail_is_no_line(rng, d, noise):
    x = normal(rng, 2500, d) * 0.3
    x[:, 0] = rng.lognormal(0, 1, 2500)
    assert_reads(bpi.intrinsic_dimension(embedded(rng, x, 30, noise)), d, 0.1)


def test_the_interval_holds_a_noisy_curve_that_is_coiled_into_a_sheet(rng):
    turn = 12 * math.pi * np.sqrt(rng.uniform(0.5, 1, 2000))
    coil = np.c_[np.cos(turn), np.sin(turn), 0.012 * turn]
    low, high = bpi.intrinsic_dimension(embedded(rng, coil, 20, 0.004)).interval()
    assert low <= 1 <= high


def test_no_interval_reaches_below_zero(rng):
    x = normal(rng, 200, 12) * np.r_[1, [0.1] * 11]
    few = bpi.LevinaBickel(k=4)
    for result in (
        bpi.intrinsic_dimension(x),
        bpi.intrinsic_dimension(x[:8, :3], method=few),
        bpi.local_dimension(x, method=few),
        bpi.dimension_monitor(x, length=16, method=bpi.Extrapolated()),
    ):
        assert (result.interval(1 - 1e-9)[0] >= 0).all()
    table = cluster.run(
        cluster.Study({"x": x[:, :3]}, cluster.IntrinsicDimension(bpi.LevinaBickel(k=2)), sizes=8)
    )
    figures = cluster.summarize(table.assign(stderr=100.0, truth=-1.0))
    assert figures["coverage"].tolist() == [0]
