import math

import numpy as np
import pytest
import torch
from scipy.spatial import cKDTree
from scipy.special import digamma

import bpi_torch as bpi
from bpi_torch._methods.common.constants import DimensionConstants
from bpi_torch._methods.dimension.curve import Curve
from bpi_torch._methods.dimension.extrapolated import log_dimension
from bpi_torch._options import Run

METHODS = [None, bpi.LevinaBickel(), bpi.Farahmand(), bpi.Costa(), bpi.TwoBandwidth(k=8)]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def sphere(*shape, d, seed=0):
    x = normal(*shape, d + 1, seed=seed)
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def cube(*shape, d, seed=0):
    return np.random.default_rng(seed).random((*shape, d))


def log_distances(x, k):
    return np.log(cKDTree(x).query(x, k + 1)[0][:, 1:])


def test_levina_bickel_and_local_dimension_match_their_formulas():
    x = sphere(400, d=3)
    log_r = log_distances(x, 12)
    sums = (log_r[:, -1:] - log_r).sum(1)
    pooled = bpi.intrinsic_dimension(x, method=bpi.LevinaBickel(k=12))
    assert float(pooled) == pytest.approx(11 / sums.mean())
    np.testing.assert_allclose(bpi.local_dimension(x, method=bpi.LevinaBickel(k=12)).value, 10 / sums)


def test_farahmand_matches_its_formula():
    x = sphere(400, d=3)
    log_r = log_distances(x, 10)
    expected = np.minimum(math.log(2) / (log_r[:, 9] - log_r[:, 4]), 4).mean()
    assert float(bpi.intrinsic_dimension(x, method=bpi.Farahmand(k=10))) == pytest.approx(expected)


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("corrected", [True, False])
def test_two_bandwidths_match_the_papers_formula(independent, corrected):
    x = sphere(1000, d=2)

    def length(part, k):
        return np.log(cKDTree(part[-300:]).query(part[:200], [k])[0]).mean()

    near, far = (x[:500], x[500:]) if independent else (x, x)
    span = digamma(12) - digamma(6) if corrected else math.log(11 / 5)
    method = bpi.TwoBandwidth(
        k=6, m=300, n=200, independent=independent, bias_correction=corrected, shuffle=False
    )
    assert float(bpi.intrinsic_dimension(x, method=method)) == pytest.approx(
        span / (length(far, 12) - length(near, 6))
    )


def test_the_defaults_standard_errors_match_the_spread():
    x = sphere(120, 400, d=2)
    fit = bpi.Extrapolated()._from_distances(torch.from_numpy(x), Run.from_options({}))
    assert fit.value.mean() == pytest.approx(2, abs=0.1)
    assert 0.65 < fit.value.std() / fit.variance.mean().sqrt() < 1.3
    # The gap then leaves next to no spread, and next to no standard error.
    result = bpi.intrinsic_dimension(x)
    assert (result.value - 2).abs().max() < 0.002
    assert result.value.std() / 1.3 < result.stderr.square().mean().sqrt() < 0.002


@pytest.mark.parametrize("method", [*METHODS[1:], bpi.TwoBandwidth(k=8, independent=True)])
def test_standard_errors_match_the_spread(method):
    result = bpi.intrinsic_dimension(sphere(120, 400, d=2), method=method)
    assert result.value.mean() == pytest.approx(2, abs=0.1)  # Farahmand's own bias is about 0.07
    assert 0.65 < result.value.std() / result.stderr.square().mean().sqrt() < 1.3


@pytest.mark.parametrize(
    ("method", "factor"),
    [
        (bpi.LevinaBickel(k=2), 2 - 0.75 / math.sqrt(2)),
        (bpi.LevinaBickel(k=9), 2 - 0.75 / 3),
        (bpi.TwoBandwidth(k=3, m=200, n=50), 1 + 50 / 800),
        (bpi.TwoBandwidth(k=3, m=100, n=150), 1 + 150 / 400),
    ],
)
def test_the_factors_for_shared_distances_repeat_their_measurement(method, factor):
    result = bpi.intrinsic_dimension(sphere(2000, 250, d=2), method=method, window=0)
    independent = result.terms.var(-1).mean() / result.terms.shape[-1]
    assert result.stderr.square().mean() / independent == pytest.approx(factor)
    # A variance from 2000 samples has a standard error of 3.2%.
    assert result.value.var() / independent == pytest.approx(factor, rel=4 * 0.032)


@pytest.mark.parametrize(("draw", "d"), [(cube, 2), (cube, 6), (cube, 10), (sphere, 5), (sphere, 9)])
def test_the_default_beats_maximum_likelihood_and_covers_the_truth(draw, d):
    x = draw(20, 1000, d=d, seed=d)
    ours, classic = bpi.intrinsic_dimension(x), bpi.intrinsic_dimension(x, method=bpi.LevinaBickel())
    assert (classic.value - d).norm() > 1.5 * (ours.value - d).norm()
    assert ((ours.value - d).abs() < 1.96 * ours.error).sum() >= 16
    assert ours.error.mean() < 0.12 * d


def test_the_default_sees_through_noise_in_many_columns():
    basis = np.linalg.qr(normal(200, 3))[0].T
    x = sphere(1500, d=2) @ basis + 0.004 * normal(1500, 200, seed=1)
    assert float(bpi.intrinsic_dimension(x, method=bpi.LevinaBickel())) > 2.6
    assert float(bpi.intrinsic_dimension(x)) == pytest.approx(2, abs=0.15)


def test_a_subset_of_evaluated_rows_gives_the_same_curve():
    x = cube(4000, d=3)
    whole, part = (bpi.intrinsic_dimension(x, method=bpi.Extrapolated(k=32, n=n)) for n in (None, 1000))
    assert part.rows.shape == part.terms.shape == (1000,)
    assert whole.diagnostics["k"] == (1, 2, 4, 8, 16)
    torch.testing.assert_close(part.diagnostics["radii"], whole.diagnostics["radii"], rtol=0.03, atol=0)
    assert abs(part.value - whole.value) < 3 * part.stderr


def test_the_fit_reports_its_own_gradient():
    u = torch.logspace(-1, -0.3, 6, dtype=torch.float64)[None]
    curve = (1 - 0.1 * u - 0.3 * u**2 + 0.01 * torch.from_numpy(normal(6))).requires_grad_()
    noise = 1e-4 * torch.eye(6, dtype=torch.float64)[None]
    fit = log_dimension(Curve(curve, noise, u, u.new_zeros(1), u.new_tensor([4])), DimensionConstants())
    torch.testing.assert_close(fit.gradient, torch.autograd.grad(fit.value, curve)[0])


@pytest.mark.parametrize("independent", [False, True])
def test_predicted_mse_matches_the_observed(independent):
    # The 2-sphere has no bias from curvature, since the area within a chord r is exactly pi r^2.
    method = bpi.TwoBandwidth(k=6, m=400, n=200, independent=independent, bias_correction=False)
    observed = (bpi.intrinsic_dimension(sphere(200, 1200, d=2), method=method).value - 2).square().mean()
    assert observed == pytest.approx(method.predicted_mse(dimension=2, c_b=0, c_v=0), rel=0.25)


def test_the_optimal_k_is_the_closed_form_one():
    d, c_b, m = 2, 1.0, 10**5
    method = bpi.TwoBandwidth(m=m, n=10**9, independent=True, bias_correction=False)
    closed = (d / (4 * math.log(2)) * d / (2 * c_b)) ** (d / (d + 2)) * m ** (2 / (2 + d))
    best = method.optimal(4 * 10**9, dimension=d, c_b=4 * c_b, c_v=0)
    assert best.k == pytest.approx(closed / 2, rel=0.06)


def test_parameters_chosen_from_the_data_follow_the_bias():
    flat, edged = (
        bpi.intrinsic_dimension(x, method=bpi.TwoBandwidth()) for x in (sphere(4000, d=2), cube(4000, d=5))
    )
    assert flat.method.k > 4 * edged.method.k
    assert edged.method.m > edged.method.n == 4000 - edged.method.m
    assert edged.diagnostics["c_b"] < 0


@pytest.mark.parametrize("method", METHODS)
def test_batches_terms_and_gradients(method):
    x = torch.from_numpy(sphere(2, 1, 120, d=3)).requires_grad_()
    result = bpi.intrinsic_dimension(x, method=method)
    torch.testing.assert_close(result.value[1, 0], bpi.intrinsic_dimension(x[1, 0], method=method).value)
    torch.testing.assert_close(result.terms.mean(-1), result.value)
    step = 1e-7 * torch.from_numpy(normal(*x.shape, seed=1))
    change = bpi.intrinsic_dimension(x + step, method=method).value.sum() - result.value.sum()
    slope = (torch.autograd.grad(result.value.sum(), x)[0] * step).sum()
    torch.testing.assert_close(change, slope, rtol=1e-2, atol=0)


def test_local_dimension_tells_a_sheet_from_a_solid():
    x = np.r_[np.c_[sphere(1500, d=2), np.zeros((1500, 2))], 5 + sphere(1500, d=4)]
    result = bpi.local_dimension(x)
    truth = torch.tensor([2, 4]).repeat_interleave(1500)
    assert result.value.view(2, -1).mean(1).tolist() == pytest.approx([2, 4], rel=0.04)
    assert 0.88 < ((result.value - truth).abs() < 1.96 * result.error).double().mean() < 0.98
