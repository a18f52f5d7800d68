import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpi_torch import InputError
from bpi_torch.theory import Constants


def constants(**changes):
    return Constants(**{"dim": 3, "c1": -1.0, "c2": 0.5, "c3": 0.0, "c4": 1.2, "c5": 0.0, **changes})


def test_the_formulas():
    law = constants(c3=0.25, c5=2.0, edge=0.3, noise=1.5)
    bias = 0.3 * 0.1 - 0.75 * 0.01
    variance = (1.2 + 1.5 / 7.5) / 100 + (2 + 1.5 / 24) / 8000
    assert law.bias(k=8, m=8000) == pytest.approx(bias)
    assert law.bias(k=8, m=8000, bias_correction=False) == pytest.approx(bias + 0.5 / 8)
    assert law.variance(k=8, m=8000, n=100) == pytest.approx(variance)
    assert law.mse(k=8, m=8000, n=100) == pytest.approx(bias**2 + variance)


@given(
    dim=st.integers(1, 6),
    size=st.floats(0.05, 1),
    sign=st.sampled_from([-1, 1]),
    m=st.integers(10**4, 10**7),
)
def test_optimal_k_is_the_closed_form_for_both_signs(dim, size, sign, m):
    k0 = (0.5 / size * (dim / 2 if sign > 0 else 1)) ** (dim / (dim + 2))
    found = constants(dim=dim, c1=sign * size, c4=0.0).optimal_k(m=m, n=m, bias_correction=False)
    assert abs(found - k0 * m ** (2 / (2 + dim))) < 1


@pytest.mark.parametrize("corrected", [True, False])
@pytest.mark.parametrize("c1", [-1.0, 2.0])
def test_the_split_is_the_best_of_all(c1, corrected):
    law = constants(c1=c1, c5=0.4, noise=1.0)
    errors = {
        (k, m, 200 - m): law.mse(k=k, m=m, n=200 - m, bias_correction=corrected)
        for m in range(3, 199)
        for k in range(3, min(m, 30) + 1)
    }
    found = law.optimal_split(200, bias_correction=corrected)
    assert errors[found] == pytest.approx(min(errors.values()), rel=0.01)


def test_without_bias_the_split_and_the_size_follow_the_variance():
    law = constants(c1=0.0, c4=4.0, c5=1.0)
    assert law.optimal_split(3000)[1:] == (1000, 2000)
    assert law.sample_size(0.01) == pytest.approx((2 + 1) ** 2 / 0.01**2, rel=0.011)


def test_sample_size_is_just_enough():
    law = constants(edge=0.9, c1=0.2, noise=1.0)

    def rmse(rows):
        k, m, n = law.optimal_split(rows)
        return math.sqrt(law.mse(k=k, m=m, n=n))

    rows = law.sample_size(0.05)
    assert rmse(rows) <= 0.05 < rmse(int(0.98 * rows))


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: constants(c4=-1.0), "c4=-1.0"),
        (lambda: constants(c1=math.nan), "c1=nan"),
        (lambda: constants().bias(k=9, m=8), "k=9"),
        (lambda: constants().variance(k=3, m=8, n=0), "n=0"),
        (lambda: constants().optimal_split(3), "sample_size=3"),
        (lambda: constants().sample_size(0), "rmse=0"),
        (lambda: constants(dim=20).sample_size(1e-3), "would take more than"),
    ],
)
def test_bad_input_is_named(call, text):
    with pytest.raises(InputError, match=text):
        call()
