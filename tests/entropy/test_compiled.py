"""Kernels for batches give what the torch code gives, and groups run side by side as they would in turn."""

import threading

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import bpi_torch as bpi
from bpi_torch import _parallel
from bpi_torch._density import cpu
from bpi_torch._density.cpu import normal_balls
from bpi_torch._density.margins import Margins
from bpi_torch._density.scores import Scores
from bpi_torch._density.volumes import log_unit_ball
from bpi_torch._density.whitening import Whitened

pytestmark = pytest.mark.filterwarnings("ignore::bpi_torch.BPIWarning")


def awkward(size, d, dtype=torch.float64):
    """A batch of a normal law, heavy tails, tight clusters, ties, and columns of very different scales."""
    rng = np.random.default_rng(size)
    x = rng.standard_normal((5, size, d)) @ rng.standard_normal((d, d))
    x[1] = rng.standard_cauchy((size, d))
    x[2] = 1e-3 * x[2] + rng.integers(3, size=(size, 1))
    x[3, :, 0] = x[3, :, 0].round(1)
    x[4] = (x[4] + 50) * np.geomspace(1e-20, 1e20, d)
    return torch.from_numpy(x).to(dtype)


def both_ways(compute):
    found = []
    for compiled in (False, True):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(cpu, "pays", lambda _, compiled=compiled: compiled)
            found.append(compute())
    return zip(*found, strict=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("size", "d"), [(9, 2), (203, 2), (501, 3), (5000, 7)])
def test_whitening(size, d, dtype):
    def frame():
        found = Whitened(awkward(size, d, dtype), 0, None)
        return found.points, found.log_volume(torch.ones(5, 1, 1), found.flat_rows(torch.arange(1)))

    (plain, compiled), volumes = both_ways(frame)
    assert ((compiled - plain).norm(dim=2) <= 1e-4 * plain.norm(dim=2)).all()
    assert_allclose(*volumes, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("size", "ranks"), [(7, [1, 2, 6]), (48, [1, 2, 6]), (333, [2, 3, 8, 32])])
def test_margins(size, ranks, dtype):
    def densities():
        margins = Margins(awkward(size, 3, dtype), ranks, 0, slice(1, 3))
        return margins.mean_log_density, margins.log_density(0.4)

    for plain, compiled in both_ways(densities):
        assert_allclose(compiled, plain, atol=1e-11)


@pytest.mark.parametrize("d", [2, 3, 12])
def test_normal_balls_have_the_mass_of_the_noncentral_chi_square_law(d):
    squares = torch.linspace(0, 60, 21)[None]
    radius = torch.tensor([1e-3, 0.05, 0.5, 2, 6]).expand(1, 21, -1)
    offsets = log_unit_ball(d) - (squares + d * np.log(2 * np.pi)) / 2
    sums, masses = normal_balls.summed(radius, squares, offsets, normal_balls.Law(d, 0, 1e-6, 0), slice(None))
    expected = stats.ncx2.logcdf(radius.double() ** 2, d, squares.double()[..., None])
    assert_allclose(masses, expected, rtol=1e-6, atol=2e-5)
    assert_allclose(sums, expected.sum(1), rtol=1e-6)


@pytest.mark.parametrize("largest", [4.0, 30.0])
def test_normal_scores_even_where_the_series_overflows(largest):
    frame = Scores(Margins(awkward(100, 3), [1, 2], 0).places, 0)
    radius = torch.tensor([0, 0.3, largest]).expand(5, 100, -1)
    rows = frame.flat_rows(torch.arange(100))
    for plain, compiled in both_ways(lambda: frame.summed(radius.clone(), rows, slice(1, 3))):
        assert_allclose(compiled, plain, rtol=1e-6, atol=1e-4)  # a hundred roundings of float32


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_a_large_batch_equals_its_problems(two_threads):
    x = torch.from_numpy(np.random.default_rng(0).gamma(3, size=(110, 300, 3)))
    for measure in (bpi.entropy, lambda x: bpi.mutual_information(x[..., :1], x[..., 1:2])):
        found = measure(x)
        for at in (0, 60, 109):
            single = measure(x[at])
            assert_allclose([found.value[at], found.error[at]], [single.value, single.error], atol=1e-5)
            assert_allclose(found.terms[at], single.terms, atol=1e-4)


def test_groups_keep_the_callers_modes_and_leave_its_threads_alone(two_threads):
    def work(group):
        return group, torch.get_num_threads(), torch.is_grad_enabled(), threading.current_thread()

    with torch.no_grad():
        found = _parallel.in_groups(work, 1001, 500, torch.device("cpu"))
        groups, threads, tracked, workers = zip(*found, strict=True)
    assert [at for group in groups for at in range(1001)[group]] == list(range(1001))
    assert not any(tracked)
    assert set(threads) == {2 if threading.current_thread() in workers else 1}
    later = []
    newcomer = threading.Thread(target=lambda: later.append(torch.get_num_threads()))
    newcomer.start()
    newcomer.join()
    assert later == [torch.get_num_threads()] == [2]


def test_an_error_in_a_group_reaches_the_caller(two_threads):
    with pytest.raises(bpi.InputError, match="k"):
        bpi.entropy(torch.rand(200, 200, 2), method=bpi.Ensemble(k=200))
