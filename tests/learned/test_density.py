"""Each part of the learned density against a plain reference."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bpi_torch._learners.density.flow import ResidualFlow
from bpi_torch._learners.density.margins import MarginalMaps
from bpi_torch._learners.density.mixture import NORMAL_DOF, Memberships, Mixture, log_student, wishart_biases
from bpi_torch._learners.density.model import learn
from bpi_torch._methods.common.constants import DensityConstants
from bpi_torch._methods.entropy.blend import blend
from bpi_torch._methods.fitted_density.misfit import misfit
from bpi_torch._options import Run

from .laws import NORMAL, Clusters

RUN = Run.from_options({})


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def one_normal(rows):
    ones = torch.ones(1, rows)
    return Memberships(ones, ones, torch.tensor([NORMAL_DOF], dtype=torch.float64))


@pytest.mark.parametrize("dof", [1.0, 4.5])
def test_student_density_is_scipys(dof):
    points = normal(5, 3)
    found = log_student(points.square().sum(1), torch.tensor(dof, dtype=torch.float64), 3)
    np.testing.assert_allclose(found, stats.multivariate_t(np.zeros(3), df=dof).logpdf(points))


def test_leaving_a_row_out_is_fitting_without_it():
    points, members = normal(4, 40).float(), one_normal(40)
    found = Mixture.fit(points, members).distances(points).left_out(members, 1.0).log_joint()[0]
    for row in range(40):
        rest = np.delete(points.numpy(), row, 1)
        law = stats.multivariate_normal(rest.mean(1), np.cov(rest, bias=True))
        assert found[row] == pytest.approx(law.logpdf(points[:, row]), abs=2e-3)


def test_wishart_biases_are_those_of_simulated_fits():
    samples = normal(4000, 30, 5)
    mean = samples.mean(1)
    scatter = (samples - mean[:, None]).mT @ (samples - mean[:, None]) / 30
    inside, inverse = scatter.logdet() / 2, scatter.inverse()
    outside = (
        inside
        + (inverse.diagonal(0, 1, 2).sum(1) + (mean[:, None] @ inverse @ mean[..., None]).flatten() - 5) / 2
    )
    for simulated, formula in zip((-inside, outside), wishart_biases(torch.tensor(30), 5), strict=True):
        assert abs(simulated.mean() - formula) < 4 * simulated.std() / math.sqrt(4000)


@given(st.integers(0, 1000))
def test_marginal_maps_rise_with_the_slope_that_they_report(seed):
    columns = normal(2, 300, seed=seed).exp()
    identity = MarginalMaps.identity(columns)
    maps = MarginalMaps(identity.knots, identity.basis, normal(*identity.weights.shape, seed=seed + 1) / 2)
    cell, offset = maps.locate(columns)
    images, log_jacobian = maps(cell, offset)
    assert (images.gather(1, columns.argsort(1)).diff() >= 0).all()
    slopes = maps(cell, offset + 1)[0] - images
    np.testing.assert_allclose(slopes.log().sum(0), log_jacobian, atol=1e-4)


def test_the_jacobian_of_a_flow_is_autograds():
    flow, points = (
        ResidualFlow(normal(3, 8), normal(8, seed=1), normal(8, 3, seed=2) / 20),
        normal(3, 5, seed=3),
    )
    for point, found in zip(points.T, flow(points)[1], strict=True):
        jacobian = torch.autograd.functional.jacobian(lambda at: flow(at[:, None])[0][:, 0], point)
        assert found == pytest.approx(jacobian.logdet())


def test_the_learned_density_integrates_to_one():
    x, noise = normal(2, 3000)
    model = learn(torch.stack([(x / 2).exp(), x.square() + noise / 2], 1), None, [2], RUN)
    assert model.freedom
    assert model.flow or len(model.mixture.dof) > 1
    grid = torch.cartesian_prod(torch.linspace(-1, 9, 500), torch.linspace(-4, 20, 500)).double()
    assert model.log_density(grid).exp().sum() * 10 * 24 / 499**2 == pytest.approx(1, abs=0.01)


def test_the_number_of_clusters_is_found():
    assert len(learn(torch.as_tensor(Clusters(5, 10).draw(2000)[0]), None, [10], RUN).mixture.dof) == 5
    assert len(learn(normal(2000, 10), None, [10], RUN).mixture.dof) == 1


def test_neighbours_see_what_a_normal_law_misses():
    def seen(points):
        members = one_normal(points.shape[1])
        return misfit(
            points.float(), Mixture.fit(points.float(), members), members.responsibility, 1.0, RUN
        ).curve

    points = normal(3, 6000)
    assert seen(points).abs().max() < 0.06  # three standard errors at k = 1
    bent = torch.cat([points[:2], points[2:] + points[:1].square()])  # of variance 3, with the same entropy
    assert seen(bent)[1] == pytest.approx(math.log(3) / 2, abs=0.08)


@given(st.floats(-20, 20), st.floats(0.01, 10), st.floats(0.01, 10))
def test_a_blend_lies_between_its_parts_and_nearer_the_surer(gap, first, second):
    values, errors = torch.tensor([[[NORMAL, NORMAL + gap]], [[first, second]]], dtype=torch.float64)
    value, error, weights = blend(
        values, errors, torch.tensor([1e-3], dtype=torch.float64), DensityConstants()
    )
    assert weights.min() >= 0
    assert torch.allclose(value, (weights * values).sum(1))
    assert (weights[0, 0] - weights[0, 1]) * (second - first) >= -1e-9
    assert error > 0
