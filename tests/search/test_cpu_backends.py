"""The CPU back ends on the inputs that their own shortcuts could get wrong."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from bpi_torch._search.backends import fused
from bpi_torch._search.backends.bisection import TorchLineIndex
from bpi_torch._search.backends.fused import FusedIndex
from bpi_torch._search.backends.plain import PlainIndex
from bpi_torch._search.backends.tree import TreeIndex
from bpi_torch._search.cpu import tree_few
from bpi_torch._search.cpu.line_index import LineIndex
from tests.search.brute import MEMORY, all_distances, check_neighbours, draw

KINDS = ["normal", "ties", "constant", "heavy", "clumps", "ascending"]
CASES = [
    (LineIndex, 1),
    (TorchLineIndex, 1),
    (TreeIndex, 1),
    (TreeIndex, 3),
    (TreeIndex, 9),
    (FusedIndex, 9),
]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("backend", "d"), CASES)
def test_neighbours_match_brute_force(backend, d, dtype, kind):
    for norm, size, ranks in [
        ("euclidean", 2, [1]),
        ("max", 17, range(1, 17)),
        ("euclidean", 333, [1, 2, 3]),
        ("max", 290, [2, 9, 41]),
        ("euclidean", 150, range(1, 150)),
    ]:
        index = backend(draw(kind, (2, size, d), dtype), norm, MEMORY)
        check_neighbours(index, None, ranks)
        check_neighbours(index, 1.5 * draw(kind, (2, 37, d), dtype, seed=1), ranks)


@pytest.mark.parametrize("kind", ["normal", "ties", "constant", "heavy"])
@pytest.mark.parametrize("norm", ["euclidean", "max"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("backend", "d"), CASES)
def test_counts_agree_with_reported_distances_to_the_last_bit(backend, d, dtype, norm, kind):
    index = backend(draw(kind, (2, 131, d), dtype), norm, MEMORY)
    for query in (None, draw(kind, (2, 45, d), dtype, seed=1)):
        distances, _ = index.knn(query, range(1, 131 + (query is not None)), False, lambda _: None)
        near, far = distances[..., 3].contiguous(), distances[..., 99].contiguous()
        for radius in (near, far, far.nextafter(far + 1), far.nextafter(far * 0), near * 0, near + math.inf):
            assert torch.equal(index.count(query, radius, True), (distances < radius[..., None]).sum(2))
            assert torch.equal(index.count(query, radius, False), (distances <= radius[..., None]).sum(2))


@pytest.mark.parametrize("memory", [MEMORY, 2**17])
@pytest.mark.parametrize("norm", ["euclidean", "max"])
@pytest.mark.parametrize("kind", KINDS)
def test_fused_and_tree_agree_to_the_last_bit(kind, norm, memory):
    """Large enough for the fused search to work in strips, or under a small budget without symmetry."""
    points = draw(kind, (1, 2100, 12), torch.float32)
    brute, tree = (
        backend(points, norm, memory).knn(None, [1, 2, 20], False, lambda _: None)[0]
        for backend in (FusedIndex, TreeIndex)
    )
    assert torch.equal(brute, tree)


@pytest.mark.parametrize("scale", [1e-80, 1, 1e80])
def test_the_float32_filter_loses_no_float64_neighbour(scale):
    points = draw("normal", (1, 300, 20), torch.float64)
    points[:, 100:] = 5 + 1e-12 * points[:, 100:]
    points[:, 0] = 1e30
    index = FusedIndex(points * scale, "euclidean", MEMORY)
    check_neighbours(index, None, [1, 7])


def test_sorting_separates_values_that_differ_in_their_last_bits():
    steps = torch.randperm(999, generator=torch.Generator().manual_seed(0)).double()
    points = (1 + steps * 2.0**-52).view(1, -1, 1)
    check_neighbours(LineIndex(torch.cat([points, -points]), "max", MEMORY), None, [1, 2, 3])


@pytest.mark.parametrize("kind", ["normal", "ties", "heavy", "clumps"])
@pytest.mark.parametrize("size", [32, 33, 512, 513, 8192, 8193, 9000])
def test_trees_of_one_to_three_levels_match_scipy(size, kind):
    """The sizes fill a leaf or a level, or start the next with one point."""
    points, query = draw(kind, (1, size, 3), torch.float64), 2 * draw(kind, (1, 500, 3), torch.float64, 1)
    index, peer = TreeIndex(points, "euclidean", MEMORY), cKDTree(points[0])
    for k, packets in [(1, True), (4, True), (5, True), (8, True), (9, True), (9, False), (31, False)]:
        index._packets_pay = lambda *_, packets=packets: packets
        ranks = range(1, k + 1)
        own = index.knn(None, ranks, False, lambda _: None)[0][0]
        np.testing.assert_allclose(own, peer.query(points[0], range(2, k + 2))[0], rtol=1e-14)
        distances, indices = (part[0] for part in index.knn(query, ranks, True, lambda _: None))
        np.testing.assert_allclose(distances, peer.query(query[0], ranks)[0], rtol=1e-14)
        np.testing.assert_allclose(
            distances, (points[0, indices] - query[0, :, None]).norm(dim=2), rtol=1e-14
        )
    radius = 10 * draw("normal", (1, 500), torch.float64, 2) ** 4
    expected = peer.query_ball_point(query[0], radius[0], return_length=True)
    np.testing.assert_array_equal(index.count(query, radius, False)[0], expected)


@pytest.mark.parametrize("backend", [TreeIndex, FusedIndex])
def test_distances_too_close_for_the_sorting_keys_come_out_in_order(backend):
    """Seen from one clump, the other's points agree to nine digits, and its own are all but zero."""
    points = 1e-9 * draw("normal", (1, 200, 2), torch.float64)
    points[:, 100:] += 1
    index = backend(points, "euclidean", MEMORY)
    distances = index.knn(None, range(1, 151), False, lambda _: None)[0]
    assert (distances.diff() >= 0).all()
    check_neighbours(index, None, [50, 150])


@pytest.mark.parametrize("d", [5, 129, 300])
@pytest.mark.parametrize("k", [1, 8, 9, 70])
@pytest.mark.parametrize("kind", ["normal", "ties", "clumps"])
def test_all_kinds_of_fused_scores_give_the_trees_distances(monkeypatch, kind, k, d):
    points = draw(kind, (1, 700, d), torch.float32)
    expected = TreeIndex(points, "euclidean", MEMORY).knn(None, [k], False, lambda _: None)[0]
    monkeypatch.setattr(fused, "_blurred", lambda *_: False)
    for exact, short in [(False, False), (False, True), (True, False)]:
        monkeypatch.setattr(fused, "scores_exactly", lambda *_, exact=exact: exact)
        monkeypatch.setattr(fused, "may_be_short", lambda *_, short=short: short)
        found = FusedIndex(points, "euclidean", MEMORY).knn(None, [k], False, lambda _: None)[0]
        assert torch.equal(found, expected)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.data())
def test_any_shape_and_k_match_brute_force(data):
    size, d = data.draw(st.integers(2, 700)), data.draw(st.integers(1, 6))
    kind = data.draw(st.sampled_from(KINDS))
    points = draw(kind, (1, size, d), data.draw(st.sampled_from([torch.float32, torch.float64])), size)
    ranks = sorted(data.draw(st.sets(st.integers(1, size - 1), min_size=1, max_size=4)))
    for backend in (TreeIndex, FusedIndex):
        check_neighbours(
            backend(points, data.draw(st.sampled_from(["euclidean", "max"])), MEMORY), None, ranks
        )


def test_squares_that_underflow_lose_no_fused_neighbour():
    points = 1e-21 * (draw("normal", (1, 1500, 16), torch.float32) > 0)
    points[0, 0] = 1
    (distances, indices), (expected, _) = (
        backend(points, "euclidean", MEMORY).knn(None, range(1, 5), True, lambda _: None)
        for backend in (FusedIndex, TreeIndex)
    )
    assert torch.equal(distances, expected)
    assert ((indices >= 0) & (indices < 1500)).all()
    assert (indices.sort().values.diff() > 0).all()


@pytest.mark.parametrize(("backend", "d"), [(LineIndex, 1), (TreeIndex, 2), (FusedIndex, 2)])
def test_zeros_are_searched_with_denormal_numbers_flushed(flushed, backend, d):
    index = backend(draw("normal", (1, 1000, d), torch.float32, 2).relu(), "euclidean", MEMORY)
    for k in (4, 20):
        check_neighbours(index, None, range(1, k + 1))
    assert not index.count(None, torch.zeros(1, 1000), True).any()
    twins = (all_distances(index.reference, None, "euclidean") == 0).sum(2)
    assert torch.equal(index.count(None, torch.zeros(1, 1000), False), twins)


@settings(max_examples=150)
@given(st.data())
def test_packets_of_any_span_match_brute_force(data):
    """Tasks cut packets anywhere, and few or far queries leave their lanes empty."""
    size, d = data.draw(st.integers(2, 1300)), data.draw(st.sampled_from([1, 2, 3, 4, 5, 70]))
    kind, dtype = (
        data.draw(st.sampled_from(KINDS)),
        data.draw(st.sampled_from([torch.float32, torch.float64])),
    )
    points, norm = draw(kind, (2, size, d), dtype, size), data.draw(st.sampled_from(["euclidean", "max"]))
    queries, span = data.draw(st.sampled_from([0, 3, 700])), data.draw(st.integers(20, 700))
    query = data.draw(st.sampled_from([1, 5])) * draw(kind, (2, queries, d), dtype) if queries else None
    k = min(size - 1, data.draw(st.integers(1, 12) | st.integers(1, tree_few.MOST)))
    index, packets = TreeIndex(points, norm, MEMORY), k <= 8 or data.draw(st.booleans())
    index._packets_pay = lambda *_: packets
    index._span_limits = lambda _: (span, span)
    check_neighbours(index, query, range(1, k + 1))
    radius = index.knn(query, [data.draw(st.integers(1, size - 1))], False, lambda _: None)[0][..., 0]
    if d < 70:
        plain = PlainIndex(points, norm, MEMORY)
        assert torch.equal(index.count(query, radius, True), plain.count(query, radius, True))


def test_packets_serve_many_neighbours_only_where_queries_read_much():
    cloud = draw("normal", (1, 4000, 8), torch.float32)
    filled, flat = (TreeIndex(x, "euclidean", MEMORY) for x in (cloud, cloud[..., :2] @ cloud[:, :2]))
    assert filled._packets_pay(4000, 16)
    assert not any([flat._packets_pay(4000, 16), filled._packets_pay(40, 16), filled._packets_pay(4000, 200)])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["normal", "ties", "constant", "heavy", "powers", "signed zeros"])
def test_every_split_is_at_a_median(kind, dtype):
    """Interpolation fails on all but the first, and bisection takes over."""
    points = draw(kind, (1, 5000, 1), dtype)
    if kind == "powers":
        points = points.sign() * 2.0 ** -(40 * points.abs())
    elif kind == "signed zeros":
        points = points * (points.abs() > 2)
    tiles = TreeIndex(points, "max", MEMORY)._tree.tiles[0, :, 0]
    np.testing.assert_array_equal(np.sort(tiles).ravel()[:5000], np.sort(points.numpy().ravel()))
