import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from scipy.stats import rankdata

from bpi_torch._samples.order import correlation_length, is_sorted
from bpi_torch._samples.ranks import ranks
from bpi_torch._samples.sample import Cleaning, prepare
from bpi_torch._samples.seeds import derive_seed, generator, permutation

from .reference import normal


def series(*coefficients, shape=(1, 4000, 1)):
    return torch.tensor(lfilter([1], [1, *(-np.array(coefficients))], normal(*shape), axis=1))


@pytest.mark.parametrize("shape", [(1, 25, 1), (1, 500, 3), (1, 100, 300), (50, 60, 2)])
def test_independent_rows_raise_no_alarm(shape):
    for seed in range(40):
        x = torch.tensor(normal(*shape, seed=seed))
        assert correlation_length(x.round() if seed % 2 else 1 / x) == 0
        assert not is_sorted(x)


@pytest.mark.parametrize("coefficient", [0.5, 0.9, -0.9])
def test_the_length_follows_the_decay(coefficient):
    exact = np.log(0.05) / np.log(abs(coefficient))
    x = series(coefficient)
    assert exact / 2 <= correlation_length(x) <= 2 * exact
    assert correlation_length(x.pow(9)) == correlation_length(x)


def test_less_obvious_dependence():
    noise = torch.tensor(normal(1, 4000, 1, seed=1))
    assert correlation_length(noise * (series(0.95) / 3).exp()) > 10
    assert correlation_length(series(0, 0.8)) > 10
    assert correlation_length(series(0.2, shape=(200, 50, 1))) > 0
    assert correlation_length(torch.cat([noise, series(0.9)])) > 10
    assert correlation_length(torch.ones(1, 500, 2)) == 0


@pytest.mark.parametrize("decimals", [15, 2, 0])
@pytest.mark.parametrize("sign", [1, -1])
def test_sorted_rows_are_recognised_after_spreading(decimals, sign):
    x = normal(10_000, 2).round(decimals)
    assert is_sorted(prepare(x[np.argsort(sign * x[:, 1])], Cleaning()).points)


def test_a_time_series_is_not_sorted():
    trend = torch.linspace(0, 10, 4000)[None, :, None]
    for x in (series(0.9), series(1), series(0.5) + trend, torch.ones(1, 100, 1)):
        assert not is_sorted(x)


@pytest.mark.parametrize("shape", [(3, 100, 2), (1, 150_000, 3)])
def test_ranks_match_scipy(shape):
    x = normal(*shape)
    with torch.inference_mode():
        np.testing.assert_array_equal(ranks(torch.tensor(x), 0), rankdata(x, axis=1) - 1)


def test_ranks_tell_the_last_bit():
    x = np.concatenate([[-1e9, 1e-300, -1e-300], 1 + np.random.default_rng(0).permutation(1000) * 2.0**-52])
    np.testing.assert_array_equal(ranks(torch.tensor(x)[None, :, None], 0).flatten(), rankdata(x) - 1)


def test_ties_are_broken_independently():
    column = normal(2000).round()
    x = torch.tensor(column)[None, :, None].expand(1, -1, 2)
    result = ranks(x, 0)[0]
    assert torch.equal(result.sort(0).values, torch.arange(2000)[:, None].expand(-1, 2))
    assert (np.diff(column[result[:, 0].argsort()]) >= 0).all()
    tied = result[column == 0].numpy()
    correlations = np.corrcoef([*tied.T, np.arange(len(tied))])[np.triu_indices(3, 1)]
    assert np.abs(correlations).max() < 4 / np.sqrt(len(tied))
    assert torch.equal(ranks(x, 0)[0], result)
    assert not torch.equal(ranks(x, 1)[0], result)


@pytest.mark.gpu
def test_ranks_are_the_same_on_a_gpu():
    x = torch.tensor(normal(2, 500, 2).round(1))
    assert torch.equal(ranks(x.cuda(), 0).cpu(), ranks(x, 0))


def test_streams_depend_on_seed_and_purpose_alone():
    assert derive_seed(1, "split", 2) == derive_seed(np.int64(1), "split", np.int32(2))
    assert len({derive_seed(*parts) for parts in [(1,), (2,), (1, "a", "b"), (1, "ab"), (1, "b", "a")]}) == 5
    state = torch.get_rng_state()
    assert torch.equal(permutation(50, 3, "split"), torch.randperm(50, generator=generator(3, "split")))
    assert torch.equal(torch.get_rng_state(), state)
