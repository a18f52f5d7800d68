"""The CUDA twins of whitening and of the normal law's balls, run with emulated warps."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from bpi_torch._density import cuda, gaussian, whitening
from bpi_torch._density.volumes import log_unit_ball
from tests.search.brute import draw
from tests.search.emulator import Emulator, emulating


def never(*_):
    raise AssertionError("the kernel did not serve")


@pytest.mark.parametrize("d", [2, 3, 60])
def test_balls_have_the_mass_of_the_noncentral_chi_square_law(emulator, d):
    """The largest of them overflow float64 on the way."""
    squares = torch.tensor([0, 0.5, 9, 80, 400, 900, 1200]).double()
    radius = torch.tensor([1e-3, 0.05, 0.5, 2, 6, 12, 40]).double()[:, None].expand(-1, 7)
    with emulating(emulator):
        cuda.normal_balls(gaussian._in_unit_balls, radius, squares, d)  # its first check
        found = cuda.normal_balls(never, radius, squares, d)
    mass = found + log_unit_ball(d) + gaussian.log_normal_density(squares, d)
    expected = stats.ncx2.logcdf(radius**2, d, squares)
    known = np.isfinite(expected)
    assert known[-1].all()
    np.testing.assert_allclose(
        mass.numpy()[known], expected[known], rtol=1e-6, atol=1e-7
    )  # SciPy's own error


@pytest.mark.parametrize(("d", "pairs", "rounds"), [(2, 37, 0), (2, 1500, 5), (5, 700, 5)])
def test_close_pairs_give_the_maps_of_torch(emulator, d, pairs, rounds):
    points = torch.cat(
        [draw(kind, (1, pairs + 1, d), torch.float64) for kind in ("normal", "heavy", "clumps")]
    )
    gaps = points.cumsum(2).diff(dim=1).mT.contiguous()
    with emulating(emulator):
        cuda.close_pair_maps(whitening._by_rounds, gaps[:1].clone(), 0)
        found = cuda.close_pair_maps(never, gaps.clone(), rounds)
    expected = whitening._by_rounds(gaps, rounds)
    assert_close(
        torch.linalg.solve(expected, found), torch.eye(d).double().expand(3, d, d), atol=1e-3, rtol=0
    )


def test_a_faulty_kernel_warns_and_leaves_the_work_to_torch(emulator):
    radius, squares = torch.linspace(0.1, 2, 10).double().view(2, 5), torch.arange(5).double()
    with (
        Emulator(sanitize=False, edits=[("taken_out - a;", "taken_out;")]) as faulty,
        emulating(faulty),
        pytest.warns(RuntimeWarning, match="wrong results from normal_balls"),
    ):
        found = cuda.normal_balls(gaussian._in_unit_balls, radius, squares, 3)
    assert found.equal(gaussian._in_unit_balls(radius, squares, 3))
