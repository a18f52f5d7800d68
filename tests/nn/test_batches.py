"""The batches that real training produces."""

import math

import pytest
import torch
from torch.testing import assert_close

from bpi_torch import InputError, nn

from .cases import NAMES, losses, normal, step

DTYPES = [torch.float16, torch.bfloat16, torch.float32]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("dtype", DTYPES)
def test_equal_rows_and_collapse_stay_finite(name, dtype):
    twins = normal(24, 32).to(dtype)
    twins[1] = twins[0]
    for z in (twins, twins[:1].repeat(24, 1), torch.zeros_like(twins)):
        value, gradient = step(losses()[name], z)
        assert value.dtype == torch.float32
        assert gradient.dtype == dtype
        assert value.isfinite()
        assert gradient.isfinite().all()


def test_collapse_costs_more_than_twins_which_cost_more_than_neither():
    z, loss = normal(24, 8), nn.EntropyLoss()
    assert loss(z[:1].repeat(24, 1)) > loss(torch.cat([z[:-1], z[:1]])) > loss(z)


@pytest.mark.parametrize("gap", [2.0**-24, 1e-5, 1e-3, 768 / 2**16, 0.1])
def test_float16_gradient_fits_at_every_distance(gap):
    z = torch.zeros(2, 768, dtype=torch.float16)
    z[0, 0] = gap
    gradient = step(nn.EntropyLoss(), z)[1]
    assert gradient.isfinite().all()
    assert gradient[0, 0] < 0


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("dtype", DTYPES[:2])
def test_autocast_changes_nothing(name, dtype):
    z = normal(40, 16).float()
    with torch.autocast("cpu", dtype):
        inside = step(losses()[name], z)
    assert_close(inside, step(losses()[name], z), rtol=0, atol=0)


@pytest.mark.parametrize("dtype", DTYPES[:2])
def test_half_precision_is_computed_as_the_same_numbers_in_float32(dtype):
    z = normal(64, 16).to(dtype)
    assert_close(nn.EntropyLoss()(z), nn.EntropyLoss()(z.float()))


def test_near_duplicates_in_768_dimensions_get_their_true_distances():
    # Clumps of 16 rows, closer than float32 products can resolve, and at many different distances.
    z = (normal(4, 1, 768) + 1e-5 * normal(4, 16, 1, seed=1).exp() * normal(4, 16, 768, seed=2)).float()
    z = z.flatten(0, 1)
    exact = z.double()
    radius = (exact[:, None] - exact).norm(dim=-1).fill_diagonal_(math.inf).amin(1)
    terms = nn.EntropyLoss(reduction="none")(z).double()
    assert_close((terms - terms[0]) / -768, (radius / radius[0]).log(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "bipartite"])
@pytest.mark.parametrize("rows", [0, 1])
def test_a_short_batch_gives_zero_and_a_zero_gradient(name, rows):
    value, gradient = step(losses()[name], normal(3, rows, 4))
    assert torch.equal(value, torch.zeros(3).double())
    assert torch.equal(gradient, torch.zeros(3, rows, 4).double())
    assert losses(reduction="none")[name](normal(3, rows, 4)).shape == (3, rows)


def test_the_shortest_batch_that_counts_has_k_plus_one_rows():
    loss = nn.EntropyLoss(k=4)
    assert loss(normal(4, 3)) == 0
    assert loss(normal(5, 3)) != 0
    assert loss(normal(1, 3), normal(3, 3, seed=1)) == 0
    assert loss(normal(1, 3), normal(4, 3, seed=1)) != 0
    assert loss(normal(0, 3), normal(4, 3, seed=1)) == 0
    assert loss(normal(0, 9, 3)).shape == (0,)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_bad_value_makes_its_own_problem_nan(name, bad):
    z = normal(2, 40, 4).float()
    z[0, 7, 1] = bad
    value, gradient = step(losses()[name], z)
    assert value[0].isnan()
    assert not gradient[0].isfinite().all()
    assert_close((value[1], gradient[1]), step(losses()[name], z[1]))
    assert losses()[name](torch.full((40, 4), bad)).isnan()
    assert losses()[name](torch.full((1, 4), bad)).isnan()


def test_nan_in_a_reference_is_not_passed_over():
    reference = normal(50, 3)
    reference[9] = math.nan
    assert nn.EntropyLoss()(normal(5, 3, seed=1) + 10, reference).isnan()


def test_a_gradient_scaler_skips_the_nan_step_and_takes_the_next():
    weight = torch.eye(4, requires_grad=True)
    optimizer, scaler = torch.optim.SGD([weight], lr=0.1), torch.amp.GradScaler("cpu", init_scale=2.0**8)
    for bad in (True, False):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            z = normal(32, 4).float() @ weight
            loss = nn.EntropyLoss()(z.index_fill(0, torch.tensor(3), math.nan) if bad else z)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        assert torch.equal(weight, torch.eye(4)) == bad
    assert weight.det() > 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: nn.EntropyLoss(k=0), "k=0"),
        (lambda: nn.IntrinsicDimensionLoss(k=1), "at least 2"),
        (lambda: nn.EntropyLoss(k=1, alpha=2), "order 2. Pass k of at least 2"),
        (lambda: nn.EntropyLoss(eps=0), "eps=0"),
        (lambda: nn.functional.total_correlation_loss(normal(9, 2), reduction="sum"), "reduction='sum'"),
        (lambda: nn.EntropyLoss()([[1.0], [2.0]]), "z is a list"),
        (lambda: nn.EntropyLoss()(torch.arange(9)), "torch.int64"),
        (lambda: nn.EntropyLoss()(torch.ones(9, 0)), r"\(9, 0\)"),
        (lambda: nn.EntropyLoss(sphere=True)(normal(9, 1)), "at least 2 columns"),
        (lambda: nn.EntropyLoss()(normal(9, 2), normal(9, 3)), r"reference has shape \(9, 3\)"),
        (lambda: nn.DivergenceLoss()(normal(2, 9, 2), normal(3, 9, 2)), r"target has shape \(3, 9, 2\)"),
        (lambda: nn.DivergenceLoss()(normal(9, 2), normal(9, 2).to("meta")), "target is on meta"),
        (lambda: nn.MutualInformationLoss()(normal(9, 2), normal(8, 2)), "one row of y"),
        (lambda: nn.MemoryBank(8, 2).push(normal(4, 3)), "3 columns"),
        (lambda: nn.MemoryBank(8, 2, dtype=torch.int32), "torch.int32"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
