import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import minimum_spanning_tree

import bpi_torch as bpi
from bpi_torch._measures.structure_tree import _spanning_tree

LINKS = {("a", "b"): 0.9, ("b", "c"): 0.8, ("b", "d"): 0.7, ("d", "e"): 0.6}


def markov_tree(rows):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=rows)})
    for (parent, child), rho in LINKS.items():
        frame[child] = rho * frame[parent] + math.sqrt(1 - rho**2) * rng.normal(size=rows)
    return frame


def test_finds_a_markov_tree_and_the_information_on_its_edges():
    tree = bpi.chow_liu_tree(markov_tree(4000))
    assert tree.edges == tuple(LINKS)
    truth = torch.tensor([-0.5 * math.log(1 - rho**2) for rho in LINKS.values()])
    assert ((tree.value - truth).abs() < 3.5 * tree.error).all()
    assert tree.rivals[:3] == (("a", "c"), ("a", "c"), ("a", "d"))
    assert (tree.wrong_choice < 0.05).all()
    assert "a - b: 0.8" in repr(tree)


def test_an_edge_to_an_unrelated_column_is_doubtful():
    x = np.c_[markov_tree(1000).to_numpy(), np.random.default_rng(1).normal(size=1000)]
    tree = bpi.chow_liu_tree(x)
    assert tree.edges[-1][1] == tree.rivals[-1][1] == 5
    assert 0.1 < tree.wrong_choice[-1] <= 0.5
    assert "instead with probability" in repr(tree)


def test_two_columns_have_no_rival():
    tree = bpi.chow_liu_tree(markov_tree(300)[["a", "b"]])
    assert (tree.edges, tree.rivals, tree.wrong_choice.tolist()) == ((("a", "b"),), (None,), [0])


def test_a_batch_is_refused():
    with pytest.raises(bpi.InputError, match="batch"):
        bpi.chow_liu_tree(np.random.default_rng(0).normal(size=(2, 100, 3)))


@given(st.integers(2, 12), st.integers(0, 1000))
def test_the_spanning_tree_is_scipys(nodes, seed):
    weights = np.random.default_rng(seed).normal(size=(nodes, nodes))
    weights += weights.T
    expected = zip(*minimum_spanning_tree(100 - weights).nonzero(), strict=True)
    assert set(map(frozenset, _spanning_tree(weights).items())) == set(map(frozenset, expected))
