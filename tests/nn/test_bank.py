import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from bpi_torch import nn

from .cases import normal, step

LOSSES = [
    nn.EntropyLoss(k=3),
    nn.EntropyLoss(k=3, alpha=0.5, sphere=True),
    nn.EntropyLoss(k=3, reduction="none"),
    nn.DivergenceLoss(k=3),
    nn.IntrinsicDimensionLoss(k=3),
]


@given(st.integers(1, 12), st.lists(st.integers(0, 20), max_size=6))
def test_it_holds_the_last_rows(size, pushes):
    bank, rows = nn.MemoryBank(size, 1), torch.arange(1.0, sum(pushes) + 1)
    for part in rows.split(pushes):
        bank.push(part)
    assert bank.rows[: bank.filled, 0].sort().values.tolist() == rows[-size:].tolist()


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
@pytest.mark.parametrize("rows", [0, 2, 3, 20, 45])
def test_it_acts_as_a_tensor_of_the_rows_it_holds(loss, rows):
    bank, past, z = nn.MemoryBank(32, 4).double(), normal(rows, 4), normal(2, 10, 4, seed=1)
    for part in past.split(7):
        bank.push(part)
    assert_close(step(lambda z: loss(z, bank), z), step(lambda z: loss(z, past[-32:]), z))


def test_pushing_before_the_backward_pass_leaves_the_gradient_alone():
    bank, z = nn.MemoryBank(16, 4), normal(16, 4, seed=1).float().requires_grad_()
    bank.push(normal(16, 4))
    expected = step(lambda z: LOSSES[0](z, bank), z)[1]
    value = LOSSES[0](z, bank)
    bank.push(z)
    value.backward()
    assert_close(z.grad, expected)
    assert not bank.rows.requires_grad


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e6])
def test_a_bad_batch_is_left_out(bad):
    bank, z = nn.MemoryBank(8, 2).half(), normal(6, 2)
    bank.push(z)
    before = bank.rows.clone()
    z[3, 0] = bad
    bank.push(z)
    assert bank.filled == 6
    assert torch.equal(bank.rows, before)


def test_it_follows_its_parent_module():
    def model():
        return torch.nn.ModuleDict({"bank": nn.MemoryBank(8, 2)})

    saved, loaded = model(), model()
    saved.bank.push(normal(5, 2))
    loaded.load_state_dict(saved.state_dict())
    for parent in (saved, loaded):
        parent.bank.push(normal(5, 2, seed=1))
    saved.eval().bank.push(normal(5, 2, seed=2))
    assert_close(loaded.state_dict(), saved.state_dict())
    assert (loaded.bfloat16().bank.rows.dtype, loaded.bank.pushed.dtype) == (torch.bfloat16, torch.int64)
    assert all(buffer.is_meta for buffer in loaded.to("meta").buffers())
    saved.bank.clear()
    assert saved.bank.filled == 0


def test_new_states_earn_more_than_visited_ones():
    bank = nn.MemoryBank(500, 2)
    bank.push(normal(400, 2))
    reward = -nn.EntropyLoss(k=8, reduction="none")(torch.tensor([[0.0, 0], [2, 0], [6, 0]]), bank)
    assert reward[0] < reward[1] < reward[2]
