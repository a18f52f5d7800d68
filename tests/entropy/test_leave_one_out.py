import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special
from scipy.spatial import cKDTree

import bpi_torch as bpi
from bpi_torch._density.margins import Margins
from bpi_torch._density.variance import ball_noise, radius_noise, row_variance, spacing_noise
from bpi_torch._samples.window import Window

from .reference import cube, normal, own_volumes, power_factor, spread_ratio


@pytest.mark.parametrize(("d", "k", "window"), [(1, 1, 0), (2, 4, 0), (7, 9, 0), (2, 4, 5)])
def test_shannon_is_kozachenko_and_leonenkos(d, k, window):
    x = normal(300, d)
    terms = special.digamma(300 - 2 * window) - special.digamma(k) + np.log(own_volumes(x, k, window))
    found = bpi.entropy(x, method=bpi.LeaveOneOut(k=k), window=window)
    assert_allclose(found.terms, terms, atol=1e-9)
    assert_allclose(found.value, terms.mean())


@pytest.mark.parametrize("alpha", [0.3, 2])
def test_powers_with_and_without_the_correction(alpha):
    x = normal(300, 3)
    f = 4 / (299 * own_volumes(x, 5))
    mean = np.mean(f ** (alpha - 1))
    corrected = bpi.renyi_entropy(x, alpha, method=bpi.LeaveOneOut(k=5))
    assert_allclose(corrected.value, np.log(mean / power_factor(5, 299, alpha - 1)) / (1 - alpha))
    plain = bpi.Baryshnikov(k=5)
    assert_allclose(bpi.renyi_entropy(x, alpha, method=plain).value, np.log(mean) / (1 - alpha))
    assert_allclose(bpi.functional(x, lambda f, x: f ** (alpha - 1), method=plain).value, mean)
    assert_allclose(bpi.entropy(x, method=plain).value, -np.log(f).mean())


@pytest.mark.parametrize("draw", [normal, cube])
def test_the_standard_error_matches_simulation(draw):
    methods, functionals = bpi.grid(bpi.LeaveOneOut, k=[4, 8]), [bpi.Shannon(), bpi.Renyi(1.5)]
    for found in bpi.sweep(draw(200, 500, 2), methods, functional=functionals):
        assert 0.8 < spread_ratio(found) < 1.3


@pytest.mark.parametrize("d", [1, 2, 4])
def test_the_noise_of_radii_matches_a_flat_torus(d):
    ranks, size = [1, 2, 4, 8], 250
    means = [
        d * np.log(cKDTree(x, boxsize=1).query(x, [k + 1 for k in ranks])[0]).mean(0)
        for x in cube(600, size, d)
    ]
    seen = size * np.cov(means, rowvar=False)
    # The formulas are fits, good to a tenth; the rest is the sampling error of a covariance.
    allowed = 0.1 * seen + 3 * np.sqrt((np.outer(seen.diagonal(), seen.diagonal()) + seen**2) / len(means))
    assert (np.abs([radius_noise(k) for k in ranks] - seen.diagonal()) < allowed.diagonal()).all()
    assert (np.abs(ball_noise(ranks, d).numpy() - seen) < allowed).all()


def test_the_noise_of_spacings_matches_flat_margins():
    ranks, size = [1, 2, 4, 8], 500
    means = (
        Margins(torch.from_numpy(cube(600, size, 2)), ranks, 0).log_density(0.0).view(600, size, -1).mean(1)
    )
    assert means.mean(0).abs().max() < 0.006
    assert_allclose(2 * spacing_noise(ranks), size * means.T.cov(), rtol=0.5)


def test_block_variance_finds_the_long_run_variance():
    noise = torch.from_numpy(normal(50, 4001))
    series = noise[:, 1:] + noise[:, :-1]
    assert_allclose(row_variance(series).mean(), 2, rtol=0.02)
    assert_allclose(row_variance(series, Window(8)).mean(), 4, rtol=0.06)
