import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special, stats

from bpi_torch._density import volumes
from bpi_torch._density.gaussian import log_normal_density, log_normal_volume
from bpi_torch._density.margins import Margins
from bpi_torch._density.whitening import Whitened

from .reference import normal, unit_ball


def test_digamma_and_trigamma():
    x = [0.01, 0.5, 1, 2, 11.9, 12, 300, 1e9]
    assert_allclose([volumes.digamma(at) for at in x], special.digamma(x), rtol=1e-12)
    assert_allclose([volumes.trigamma(at) for at in x], special.polygamma(1, x), rtol=1e-11)


def test_ball_volumes_stay_finite():
    assert_allclose(np.exp([volumes.log_unit_ball(d) for d in (1, 2, 3)]), [2, np.pi, 4 * np.pi / 3])
    assert_allclose(volumes.log_unit_ball(4096) - volumes.log_unit_ball(4094), np.log(2 * np.pi / 4096))


@pytest.mark.parametrize("power", [-2, -0.5, -1e-5, 0, 1e-7, 0.5])
@pytest.mark.parametrize(("k", "m"), [(3, 10), (8, 5000), (40, 10**8)])
def test_typical_mass_is_a_moment_of_the_beta_law(k, m, power):
    nodes, weights = np.polynomial.legendre.leggauss(40)
    shifts = power * (nodes + 1) / 2
    mean = weights @ (special.digamma(k + shifts) - special.digamma(m + 1 + shifts)) / 2
    assert_allclose(volumes.log_typical_mass(k, m, power), mean, rtol=1e-9)


@pytest.mark.parametrize("d", [1, 2, 5, 50])
def test_normal_mass_is_the_noncentral_chi_square(d):
    radius = torch.tensor([0.05, 0.3, 1, 3, 8, 15], dtype=torch.float64)
    squares = torch.tensor([0.01, 1, 9, 60], dtype=torch.float64).unsqueeze(1)
    mass = log_normal_volume(radius.expand(4, -1), squares[:, 0], d) + log_normal_density(squares, d)
    assert_allclose(mass, stats.ncx2.logcdf(radius**2, d, squares), atol=1e-6)


@pytest.mark.parametrize("d", [2, 64, 700])
def test_normal_mass_holds_where_the_series_needs_many_rounds(d):
    squares = torch.tensor([0.5 * d, d, 2 * d], dtype=torch.float64)
    radius = (squares[:, None] + d).sqrt() * torch.tensor([0.8, 1.0, 1.5])
    mass = log_normal_volume(radius, squares, d) + log_normal_density(squares, d)[:, None]
    assert_allclose(mass, stats.ncx2.logcdf(radius**2, d, squares[:, None]), atol=1e-7)


@pytest.mark.parametrize("power", [0.0, 5e-5, 0.4, -0.7])
def test_a_count_on_the_device_has_the_same_typical_mass(power):
    found = volumes.log_typical_mass(3, torch.tensor(500.0, dtype=torch.float64), power)
    assert float(found) == pytest.approx(volumes.log_typical_mass(3, 500, power), abs=1e-10)


@pytest.mark.parametrize("decades", [(-3, 3), (-19, -18), (-21, -20), (-300, 300), (15, 30)])
@pytest.mark.parametrize("axis", [0, 1])
def test_sums_of_logs_survive_products_out_of_range(decades, axis):
    values = 10.0 ** np.random.default_rng(0).uniform(*decades, (5, 7001))
    found = volumes.sum_of_logs(torch.from_numpy(values), axis)
    assert_allclose(found, np.log(values).sum(axis), rtol=1e-12, atol=1e-10)


@pytest.mark.parametrize("size", [7, 40, 300])
@pytest.mark.parametrize("tied", [False, True])
def test_margins_equal_spacings_taken_one_by_one(size, tied):
    x, ranks = normal(size, 2).round(1 if tied else 15), [1, 2, 6]
    margins = Margins(torch.from_numpy(x)[None], ranks, 0)
    expected = np.zeros((size, len(ranks)))
    for line, places in zip(np.sort(x.T), margins.places[0].T.numpy(), strict=True):
        reach = np.clip(np.minimum(places, size - 1 - places)[:, None] // 4, 1, ranks)
        low, high = (np.clip(places[:, None] + side * reach, 0, size - 1) for side in (-1, 1))
        spacing = line[high] - line[low]
        expected += special.digamma(high - low) - special.digamma(size + 1)
        expected -= np.log(np.maximum(spacing, spacing[spacing > 0].min()))
    assert_allclose(margins.log_density(0.0), expected, atol=1e-9)
    some = Margins(torch.from_numpy(x)[None], ranks, 0, slice(1, 2))
    assert_allclose(some.log_density(0.0), expected[:, 1:2], atol=1e-9)
    assert_allclose(margins.mean_log_density[0], expected.mean(0), atol=1e-9)


def test_whitening_rounds_a_cloud_and_accounts_for_its_volume():
    x = normal(3000, 3) @ np.array([[1, 5, 0], [0, 0.1, 200], [0, 0, 30]]) + 7
    frame = Whitened(torch.from_numpy(x)[None], 0, None)
    before, after = np.cov(x.T), np.cov(frame.points[0].numpy().T)
    assert np.linalg.cond(after) < 1.6
    volume = frame.log_volume(torch.ones(1, 1, dtype=torch.float64), torch.tensor([0])).exp()
    assert_allclose(volume, unit_ball(3) * np.sqrt(np.linalg.det(before) / np.linalg.det(after)), rtol=1e-6)
