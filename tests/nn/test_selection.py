"""The selection that accelerators use, run here on the CPU and on the meta device."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from bpi_torch._search.selection import exactly, on_cpu, on_device, without_waiting

from .cases import normal


def distances(reference, query, filled):
    points = reference if query is None else query
    matrix = (points.double()[:, :, None] - reference.double()[:, None]).norm(dim=-1)
    if query is None:
        matrix.diagonal(0, 1, 2).fill_(math.inf)
    if filled is not None:
        matrix[..., int(filled) :] = math.inf
    return matrix


def check(found, reference, query, filled, ranks):
    matrix = distances(reference, query, filled)
    assert_close(matrix.gather(-1, found), matrix.sort().values[..., [rank - 1 for rank in ranks]])


@given(
    d=st.sampled_from([1, 2, 24]),
    k=st.integers(1, 6),
    spare=st.integers(1, 60),
    kind=st.sampled_from(["self", "query", "bank"]),
    scratch=st.sampled_from([1, 2**14, 2**28]),
    rounded=st.booleans(),
)
def test_both_selections_find_the_true_neighbours(d, k, spare, kind, scratch, rounded):
    reference = normal(2, k + spare, d, seed=spare)
    reference = reference.round() if rounded else reference
    query = None if kind == "self" else normal(2, 7, d, seed=99)
    filled = torch.tensor(k + spare // 8) if kind == "bank" else None
    for ranks in ([k], range(1, k + 1)):
        check(without_waiting(reference, query, filled, ranks, scratch), reference, query, filled, ranks)
        check(exactly(reference, query, filled, ranks)[0], reference, query, filled, ranks)


def test_small_clumps_and_a_collapsing_batch_are_resolved_without_waiting():
    clumps = (normal(1, 12, 1, 768) + 1e-5 * normal(1, 12, 6, 768, seed=1)).flatten(1, 2).float()
    collapsing = (normal(1, 1, 768) + 1e-4 * normal(1, 72, 768, seed=1)).float()
    for z in (clumps, collapsing):
        with torch.autocast("cpu", torch.bfloat16):
            found = without_waiting(z, None, None, [1])
        assert torch.equal(found[..., 0], distances(z, None, None).argmin(-1))


def test_a_large_clump_is_within_the_documented_bound():
    z = (normal(1, 2, 1, 64) + 1e-4 * normal(1, 2, 40, 64, seed=1)).flatten(1, 2).float()
    matrix = distances(z, None, None)
    excess = matrix.gather(-1, without_waiting(z, None, None, [1]))[..., 0] ** 2 - matrix.amin(-1) ** 2
    reach = (z - z.mean(1, keepdim=True)).norm(dim=-1).max()
    assert 0 < excess.max() <= 4 * (64 + 10) * torch.finfo().eps * reach**2


@pytest.mark.parametrize("d", [1, 5])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_bad_values_give_indices_in_range_and_spare_other_problems(d, bad):
    z = normal(3, 30, d)
    z[0, 4], z[1] = bad, bad
    found = without_waiting(z, None, None, [3])
    assert 0 <= found.min() <= found.max() < 30
    check(found[2:], z[2:], None, None, [3])


@pytest.mark.parametrize("d", [1, 5])
@pytest.mark.parametrize("shape", [(2, 3, 600), (600,), None])
def test_the_operator_gives_the_same_on_every_device(d, shape):
    query = normal(2, 3, 9, d)
    query[1, 0, 4] = math.inf
    sides = (query, None) if shape is None else (normal(*shape, d, seed=1), query)
    found, flaws = on_device(*sides, None, [1, 3])
    expected = on_cpu(*sides, None, [1, 3])
    assert flaws.isnan().flatten().tolist() == [False, False, False, True, False, False]
    assert_close(flaws, expected[1], equal_nan=True)
    sound = flaws.isfinite().expand(2, 3, 9).flatten()
    assert torch.equal(found[:, sound], expected[0][:, sound])


@pytest.mark.parametrize("d", [1, 5])
def test_no_value_is_read_on_the_host(d):
    z = torch.empty(2, 30, d, device="meta")  # has no values, so reading one raises
    for query, filled in ((None, None), (z, None), (z, torch.tensor(9, device="meta"))):
        assert without_waiting(z, query, filled, [2, 3], 2**12).shape == (2, 30, 2)


def test_the_operator_is_registered_properly():
    torch.library.opcheck(
        torch.ops.bpi_torch.select_neighbours.default,
        (normal(2, 20, 3), normal(2, 5, 3, seed=1), torch.tensor(12), [1, 3]),
        test_utils=("test_schema", "test_faketensor"),
    )
