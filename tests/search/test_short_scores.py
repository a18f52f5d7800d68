"""Scores from small integers and guessed bounds: the search that uses them stays exact."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom

from bpi_torch._search.backends import fused
from bpi_torch._search.backends.tree import TreeIndex
from bpi_torch._search.cpu.panels import MOST_SHORT_COLUMNS, PANEL, Side, pack
from tests.search.brute import MEMORY, check_neighbours, draw


def shortened(points):
    """One panel of points: its whole numbers, offsets, slack and steps."""
    d = points.shape[1]
    panels, rest = np.empty((1, 1, -(-d // 2), PANEL), np.float32), np.empty((3, 1, PANEL), np.float32)
    spare = np.zeros((d + 1, PANEL), np.float32)
    side = Side(points[None], panels, *rest, fused._NO_LANES)
    pack(side, np.zeros((1, d)), 1.0, False, False, 0, 1, spare)
    numbers = panels.view(np.int16).reshape(-1, PANEL, 2).transpose(1, 0, 2).reshape(PANEL, -1)
    return numbers[:, :d].astype(np.int64), *rest[:, 0].astype(np.float64)


@pytest.mark.parametrize("d", [1, 32, 33, 768, MOST_SHORT_COLUMNS])
def test_bounds_hold_for_points_that_lie_along_the_rounding_errors_of_others(d):
    points = np.random.default_rng(d).normal(size=(PANEL, d))
    points[0], points[1], points[2, 0], points[3], points[4] = 1, 0, 1e6, 1e-25, -1e9
    numbers, _, _, steps = shortened(points)
    errors = (points - numbers * steps[:, None])[6:12]
    points[12:18] = errors * (np.linalg.norm(points[6:12], axis=1) / np.linalg.norm(errors, axis=1))[:, None]
    points[18:24] = -points[12:18]

    numbers, offsets, slack, steps = shortened(points)
    products = numbers @ numbers.T
    assert np.abs(products).max() < 2**31
    scores = np.add.outer(offsets, offsets) - 2 * np.outer(steps, steps) * products
    truth = np.array([np.square(points - point).sum(1) for point in points])
    place = (truth - scores) / (2 * np.add.outer(slack, slack))
    assert 0 < place.min() < place.max() < 1
    if d == 32:
        assert place.min() < 0.3 < 0.7 < place.max()  # the bounds are not much wider than need be


def force(patch, filter_):
    answers = {"scores_exactly": filter_ == "exact", "may_be_short": filter_ == "short", "_blurred": False}
    for name, answer in (answers | {"may_be_sieved": filter_ == "sieve"}).items():
        patch.setattr(fused, name, lambda *_, answer=answer: answer)
    patch.setattr(fused._Search, "_sieve_pays", lambda *_: True)


def check_against_the_tree(points, query, ranks, memory=MEMORY):
    index = fused.FusedIndex(points, "euclidean", memory)
    found, rows = index.knn(query, ranks, True, lambda _: None)
    expected, _ = TreeIndex(points, "euclidean", MEMORY).knn(query, ranks, False, lambda _: None)
    assert torch.equal(found, expected)
    assert query is not None or (rows != torch.arange(points.shape[1])[:, None]).all()


@settings(max_examples=120, deadline=None, derandomize=True)
@given(st.data())
def test_any_shape_gets_the_distances_of_the_tree(data):
    """A guess from a low rank is often too low."""
    filter_ = data.draw(st.sampled_from(["sieve", "short", "floats", "exact"]))
    size, d = data.draw(st.integers(2, 400)), data.draw(st.integers(9 if filter_ == "sieve" else 1, 300))
    kind = data.draw(st.sampled_from(["normal", "ties", "constant", "heavy", "clumps"]))
    dtype = data.draw(st.sampled_from([torch.float32, torch.float64][: 1 + (filter_ != "exact")]))
    scale = data.draw(st.sampled_from([1e-21, 1]))
    points = scale * draw(kind, (2, size, d), dtype, size)
    query = data.draw(st.sampled_from([None, scale * draw("heavy", (2, 29, d), dtype)]))
    ranks = sorted(data.draw(st.sets(st.integers(1, min(size - 1, 50)), min_size=1, max_size=3)))
    pilot = data.draw(st.sampled_from([(0, 0), (size // 2, 1), (size // 8, 3)]))
    with pytest.MonkeyPatch.context() as patch:
        force(patch, filter_)
        patch.setattr(fused, "_pilot", lambda *_: pilot)
        patch.setattr(fused, "_LEAST_GUESSED", 0)
        check_against_the_tree(points, query, ranks)


@pytest.mark.parametrize("memory", [MEMORY, 2**18])
def test_the_sieve_serves_strips_that_outgrow_the_cache(monkeypatch, memory):
    force(monkeypatch, "sieve")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    points = draw("normal", (1, 1700, 4), torch.float32) @ draw("normal", (1, 4, 400), torch.float32, 1)
    check_against_the_tree(points, None, [1, 20], memory)


def test_the_sieve_keeps_a_neighbour_that_rounding_pushes_away_in_every_column(monkeypatch):
    """The last row is two steps from the query, and their bytes three. The others are nearly as close."""
    force(monkeypatch, "sieve")
    monkeypatch.setattr(fused, "grid", lambda _: (np.zeros((1, 16), np.float32), np.ones(1)))
    points = torch.full((1, 300, 16), 0.49 - 2.03)
    points[0, -1] = 2.51
    check_against_the_tree(points, torch.full((1, 1, 16), 0.49), [1])


@pytest.mark.skipif(not fused.QUICK_SHORTS, reason="the processor has no quick products of bytes")
@pytest.mark.parametrize(("kind", "sieved"), [("normal", True), ("clumps", False)])
def test_the_sieve_is_dropped_where_too_many_pairs_pass(kind, sieved):
    index = fused.FusedIndex(draw(kind, (1, 20_000, 24), torch.float32), "euclidean", MEMORY)
    assert fused._Search(index, None, [4], False).sieved == sieved


@pytest.mark.parametrize("k", [9, 40, 500])
def test_few_guesses_are_too_low(k):
    count, rank = fused._pilot(30_000, 32, k, False)
    assert 0 < binom.sf(rank - 1, count, k / 30_000) <= 1e-3 < binom.sf(rank - 3, count, k / 30_000)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_near_twins_that_share_their_integers_are_told_apart(dtype):
    points = draw("normal", (1, 900, 64), dtype)
    points[:, 1:40] = points[:, :1] + 1e-5 * points[:, 1:40]
    check_neighbours(fused.FusedIndex(points, "euclidean", MEMORY), None, [1, 2, 12])


def test_tight_clumps_keep_their_floats():
    noise = draw("normal", (1, 15, 64), torch.float32).numpy()
    assert not fused._blurred(noise, np.zeros((1, 64)))
    assert fused._blurred(noise[:, np.arange(15) % 5] + 0.01 * noise, np.zeros((1, 64)))
