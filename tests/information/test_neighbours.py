"""The neighbour estimate of information where it is hard: wide, thin and sharp laws."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import bpi_torch as bpi
from benchmarks.information_tasks import angles, buried, dense, embedded, mapped, pairs, zigzag
from bpi_torch._methods.information.frame import normal_cube_mass, normal_scores
from bpi_torch._methods.information.neighbours import neighbour_information
from bpi_torch._methods.information.normal_fit import kurtosis_misfit, norm_dependence
from bpi_torch._options import Run
from bpi_torch._samples.table import Table
from bpi_torch._samples.window import INDEPENDENT


def estimated(task, count, rows):
    """The errors of ``count`` estimates, the errors that they claim, and their diagnostics."""
    rng = np.random.default_rng(0)
    sides = zip(*(task.draw(rng, rows) for _ in range(count)), strict=True)
    parts = normal_scores([Table.of(torch.from_numpy(np.stack(side))) for side in sides], 0)
    found = neighbour_information(bpi.Copula(), parts, parts[0].nothing(), Run.from_options({"window": 0}))
    return found.value - task.truth, (found.variance + found.bias_error.square()).sqrt(), found.diagnostics


def assert_covered(error, claimed):
    held = int((error.abs() < 1.96 * claimed).sum())
    assert stats.binomtest(held, len(error), 0.9, alternative="less").pvalue > 0.002


def test_a_wide_normal_has_a_narrow_interval():
    error, claimed, diagnostics = estimated(dense(25), 4, 2000)
    assert claimed.max() < 0.05
    assert (error.abs() < 3 * claimed).all()
    assert (diagnostics["dimension"] == 25).all()


@pytest.mark.parametrize(
    ("task", "dimension"),
    [
        (mapped(pairs(1, 0.7), lambda x: np.c_[x, x**2], np.positive), 1),
        (angles(3.0), 1),
        (embedded(2, 0.7, 24), 2),
    ],
    ids=["square", "angles", "two latents"],
)
def test_thin_variables_do_not_overshoot(task, dimension):
    error, claimed, diagnostics = estimated(task, 8, 2000)
    assert abs(error.mean()) < 0.06
    assert_covered(error, claimed)
    for seen in diagnostics["dimension"].mean(0):  # curvature makes it read high
        assert 0.9 * dimension < seen < 1.6 * dimension


def test_a_sharp_wave_is_covered():
    error, claimed, _ = estimated(zigzag(2.5, 0.1), 40, 2000)
    assert_covered(error, claimed)
    assert claimed.mean() < 2.5 * error.square().mean().sqrt()


def test_what_wide_cubes_may_miss_counts_as_bias():
    error, claimed, _ = estimated(buried(zigzag(1, 0.3), 24), 3, 1000)
    assert error.max() < -0.1
    assert (error.abs() < 1.96 * claimed).all()


def test_the_checks_of_a_normal_law_follow_their_null_laws():
    rng = np.random.default_rng(0)
    white = torch.from_numpy(rng.standard_normal((400, 500, 6)))
    assert (kurtosis_misfit(white, INDEPENDENT) > 0).double().mean() < 0.02
    z = norm_dependence(white, [1, 2, 3], INDEPENDENT)
    assert abs(z.mean()) < 3 / math.sqrt(400)
    assert z.std() == pytest.approx(1, abs=0.12)

    scaled = white * torch.from_numpy(rng.exponential(size=(400, 500, 1))).sqrt()
    assert (kurtosis_misfit(scaled, INDEPENDENT) == 1).all()
    assert norm_dependence(scaled, [3, 3], INDEPENDENT).min() > 3


@pytest.mark.parametrize("centre", [0.3, 8.0, 60.0])
def test_the_normal_mass_of_a_cube_is_exact_far_into_the_tail(centre):
    radii = np.array([1e-3, 0.5, 3.0])
    near, far = (stats.norm.logsf(np.array([[centre], [1.0]]) + sign * radii) for sign in (-1, 1))
    expected = (near + np.log1p(-np.exp(far - near))).sum(0)
    points = torch.tensor([[[-centre, 1.0]]], dtype=torch.float64)
    found = normal_cube_mass(points, torch.from_numpy(radii)[None, :, None])
    np.testing.assert_allclose(found.flatten(), expected, rtol=1e-9)
