import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special, stats

from bpi_torch._density import volumes
from bpi_torch._density.gaussian import log_normal_density, log_normal_volume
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
    mass = log_normal_volume(radius, squares, d) + log_normal_density(squares, d)
    assert_allclose(mass, stats.ncx2.logcdf(radius**2, d, squares), atol=1e-6)


def test_whitening_rounds_a_cloud_and_accounts_for_its_volume():
    x = normal(3000, 3) @ np.array([[1, 5, 0], [0, 0.1, 200], [0, 0, 30]]) + 7
    frame = Whitened(torch.from_numpy(x)[None], 0, None)
    before, after = np.cov(x.T), np.cov(frame.points[0].numpy().T)
    assert np.linalg.cond(after) < 1.6
    volume = frame.log_volume(torch.ones(1, 1, dtype=torch.float64), torch.tensor([0])).exp()
    assert_allclose(volume, unit_ball(3) * np.sqrt(np.linalg.det(before) / np.linalg.det(after)), rtol=1e-6)
