"""What the CUDA back end promises beyond the contract, on emulated warps."""

import warnings

import numpy as np
import pytest
import torch
from scipy.spatial import cKDTree

import bpi_torch as bpi
from benchmarks.cuda_rehearsal import rehearsal
from benchmarks.cuda_work import count_search
from benchmarks.tiled_work import Work, cloud
from bpi_torch._progress import ignore
from bpi_torch._search import choice, device_costs
from bpi_torch._search.backends.cuda import CudaIndex
from bpi_torch._search.cuda import driver, programs, trust
from bpi_torch._search.cuda.compiler import CudaError
from bpi_torch._search.searcher import Search
from tests.search.brute import MEMORY, check_neighbours, draw
from tests.search.emulator import MISSING, Emulator, emulating

pytestmark = pytest.mark.skipif(bool(MISSING), reason=str(MISSING))

CPU = torch.device("cpu")


@pytest.fixture
def emulated(emulator):
    with emulating(emulator):
        yield emulator


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("side = side.with_lane(partner)", "if (count) side = side.with_lane(partner)", "divergent warp"),
        ("if (i < length) rows[i] = row", "rows[i] = row", "heap-buffer-overflow"),
        ("(sizeof(Real) + sizeof(int))", "sizeof(Real)", "use-after-poison"),
        ("sign = Bits(1) << top", "sign = Bits(1) << (node_bits + top)", "shift exponent"),
        ("const int* columns, Long* keys", "const Long* columns, Long* keys", "wrong type"),
    ],
    ids=["divergent shuffle", "overrun", "shared memory of another warp", "undefined", "argument"],
)
def test_a_planted_fault_is_caught(old, new, words):
    with Emulator(edits=[(old, new)]) as faulty, pytest.raises(CudaError, match=words):
        CudaIndex(draw("normal", (2, 701, 2), torch.float32), "max", MEMORY, launcher=faulty)


def test_a_missing_barrier_is_caught(emulator):
    edit = "        __syncwarp();\n        sort_runs", "        sort_runs"
    points = draw("normal", (1, 1024, 2), torch.float32)
    with Emulator(edits=[edit]) as faulty:
        orders = [CudaIndex(points, "max", MEMORY, launcher=each).tree.rows for each in (emulator, faulty)]
    assert not torch.equal(*orders)


@pytest.mark.parametrize(("size", "d", "dtype"), [(2**14 + 1, 2, torch.float32), (5000, 3, torch.float64)])
def test_deep_trees_agree_with_scipy(emulated, size, d, dtype):
    points = draw("heavy", (2, size, d), dtype)
    index = CudaIndex(points, "max", MEMORY)
    distances, _ = index.knn(None, [1, 6], False, ignore)
    radius = torch.full((2, 300), 0.5, dtype=dtype)
    counts = index.count(points[:, :300].contiguous(), radius, False)
    for problem, theirs in enumerate(map(cKDTree, points.double().numpy())):
        np.testing.assert_allclose(distances[problem], theirs.query(theirs.data, [2, 7], p=np.inf)[0], 1e-6)
        within = theirs.query_ball_point(theirs.data[:300], 0.5, p=np.inf, return_length=True)
        assert counts[problem].tolist() == within.tolist()


@pytest.mark.parametrize("size", [15, 16, 17, 31, 32, 33, 511, 512, 513, 1025])
def test_sizes_at_the_edge_of_a_leaf_a_packet_and_a_subtree(emulated, size):
    points = draw("normal", (2, size, 2), torch.float32)
    index = CudaIndex(points, "max", MEMORY)
    check_neighbours(index, None, [1, 14])
    check_neighbours(index, points[:, : size // 2] * 2, [1, 15])
    assert (index.count(None, torch.full((2, size), 99.0), True) == size - 1).all()


@pytest.mark.parametrize("k", [96, 97, 192, 193])
def test_heaps_at_the_edge_of_shared_memory(emulated, k):
    check_neighbours(CudaIndex(draw("normal", (1, 200, 2), torch.float32), "max", MEMORY), None, [2, k])


@pytest.mark.parametrize("queries", [None, 150])
def test_the_least_budget_gives_the_same_answers(emulated, queries):
    points = draw("clumps", (3, 333, 2), torch.float32)
    query, radius = queries and points[:, :queries] + 0.1, torch.ones(3, queries or 333)
    roomy, tight = (CudaIndex(points, "max", memory) for memory in (MEMORY, 2**12))
    assert len(list(tight.blocks(query, range(1, 5), True))) > 6
    check_neighbours(tight, query, range(1, 5))
    assert torch.equal(tight.count(query, radius, True), roomy.count(query, radius, True))


def test_searches_and_counts_go_on_after_a_lack_of_memory(emulated, monkeypatch):
    points, radius = draw("normal", (1, 333, 2), torch.float32), torch.linspace(0, 1, 333)[None]
    index, submit = CudaIndex(points, "max", 2**17), emulated.submit
    expected, errors = index.count(None, radius, True), []

    def scarce(launch):
        if errors:
            raise errors.pop()
        submit(launch)

    monkeypatch.setattr(emulated, "submit", scarce)
    errors.append(torch.cuda.OutOfMemoryError("injected"))
    assert torch.equal(index.count(None, radius, True), expected)
    index.memory = 2**17
    errors.append(torch.cuda.OutOfMemoryError("injected"))
    check_neighbours(index, None, range(1, 30))
    assert index.memory == 2**16


def test_no_work_is_no_launch(emulated):
    emulated.launch(programs.build_program(torch.float32), "no_such_kernel", 0)


def test_a_euclidean_radius_is_exact_to_the_last_bit(emulated):
    index = CudaIndex(draw("heavy", (1, 400, 3), torch.float32), "euclidean", MEMORY)
    every, _ = index.knn(None, range(1, 400), False, ignore)
    edge = every[..., 20].contiguous()
    for radius in (
        edge,
        edge.nextafter(edge * 2),
        edge.nextafter(edge * 0),
        edge * 1e-30,
        edge * 1e30,
        -edge,
    ):
        assert torch.equal(index.count(None, radius, True), (every < radius[..., None]).sum(2))
        assert torch.equal(index.count(None, radius, False), (every <= radius[..., None]).sum(2))


@pytest.mark.parametrize("name", ["normal", "Cauchy", "clumps", "far"])
def test_the_tree_prunes_as_modelled(emulated, name):
    points = cloud(name, 8000, 3).double() + 1e12 * (name == "far")
    modelled = device_costs.SHARED * device_costs.packet_reads(3, 16, "euclidean")
    assert count_search(emulated, points).distances < modelled


def test_ten_million_points_take_few_launches_and_no_wait():
    kernels, points = [], torch.empty(1, 10**7, 3, device="meta")
    with Work() as work:
        index = rehearsal(points, "euclidean", 2**30, lambda name, _: kernels.append(name))
        (block,) = index.blocks(None, [1, 2, 4, 8], False)
        index.count(None, points[..., 0].contiguous(), True)
    assert block.distances.shape == (10**7, 4)
    assert (kernels.count("nearest"), kernels.count("count_within"), work.synchronisations) == (1, 1, 0)
    assert len(kernels) + work.launches < 40


@pytest.mark.parametrize("queries", [None, 70])
def test_a_batch_of_small_problems_is_one_launch(queries):
    kernels, points = [], torch.empty(1000, programs.MOST_SCANNED, 3, device="meta")
    query = queries and torch.empty(1000, queries, 3, device="meta")
    with Work() as work:
        index = rehearsal(points, "euclidean", 2**30, lambda name, _: kernels.append(name))
        index.knn(query, range(1, 17), True, ignore)
    assert (kernels, work.launches, work.synchronisations) == (["nearest"], 0, 0)


def test_a_scan_and_a_tree_give_the_same_bits_and_each_has_its_check(emulator):
    """Shards of one sample may fall on both sides of the limit."""
    points, period, found = draw("heavy", (2, 300, 3), torch.float32), (1.5, 0.0, 0.0), []
    for scanned in (0, programs.MOST_SCANNED):
        with emulating(emulator, scanned):
            searcher = Search("cuda", period=period).over(points)
            distances, _ = searcher.knn(points[:, :50] + 0.1, [1, 7])
            found.append([distances, searcher.count(None, points[..., 1].abs())])
            assert [program.file for _, program in trust._passed] == ["scan.cu" if scanned else "search.cu"]
    assert all(map(torch.equal, *found))


def test_ordered_points_are_not_approached_from_afar(emulated):
    """A walk that took the far side first would improve its bound at every leaf."""
    points = torch.linspace(0, 1, 8000)[None, :, None].repeat(1, 1, 2)
    index = CudaIndex(points, "max", MEMORY)
    for end in (-1.0, 2.0):
        emulated.lanes.clear()
        index.knn(torch.full((1, 32, 2), end), [4], False, ignore)
        assert emulated.lanes["point"] + emulated.lanes["insertion"] <= 32 * 64


@pytest.mark.parametrize(("options", "native"), [({}, True), ({"devices": (CPU, CPU)}, False)])
def test_periods_go_to_the_kernels_unless_the_index_is_divided(emulated, options, native):
    points, period = draw("normal", (1, 300, 2), torch.float32), (1.5, 0.0)
    search = Search("cuda", period=period, **options)
    assert isinstance(search.periodic_index(points, 300, 4, "max", period), CudaIndex) == native
    found, expected = (
        s.over(points, "max").knn(None, [4])[0] for s in (search, Search("dense", period=period))
    )
    assert torch.equal(found, expected)
    assert search.used == ["cuda"]


def test_the_default_measures_get_the_same_values(emulated):
    x = draw("normal", (1, 400, 3), torch.float32)[0]
    for measure in (
        lambda **o: bpi.entropy(x, **o),
        lambda **o: bpi.mutual_information(x[:, :2], x[:, 2], **o),
    ):
        assert float(measure(backend="cuda").value) == pytest.approx(
            float(measure(backend="dense").value), abs=1e-5
        )


def test_each_program_is_checked_once(emulated, monkeypatch):
    checked, points = [], draw("normal", (1, 50, 2), torch.float32)[0]
    monkeypatch.setattr(trust, "check_search", lambda *arguments: checked.append(arguments[2:5]))
    for options in ({}, {"k": 9}, {"norm": "max"}, {"period": 2.0}, {"period": 3.0}):
        bpi.knn(points, **{"k": 2, "backend": "cuda"} | options)
    assert checked == [(2, "euclidean", False), (2, "max", False), (3, "euclidean", True)]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("heap_.pop();", "heap_.pop()", "expected"),
        ("above > 1; above /= 4", "above > 7; above /= 4", "wrong distances"),
        ("total += passed - start", "total += tree.span(node)", "wrong counts"),
        ("scratch + warp() *", "scratch + (warp() + 1) *", "heap-buffer-overflow"),
    ],
    ids=["compile", "search", "count", "large k"],
)
def test_a_kernel_that_fails_its_check_is_replaced_with_one_warning(old, new, words):
    points, search = draw("normal", (1, 200, 2), torch.float32), Search("cuda")
    with (
        Emulator(edits=[(old, new)]) as faulty,
        emulating(faulty),
        warnings.catch_warnings(record=True) as seen,
    ):
        warnings.simplefilter("always")
        found = [search.over(points, norm).knn(None, [3])[0] for norm in ("max", "euclidean")]
    assert [(each.category, words in str(each.message)) for each in seen] == [(RuntimeWarning, True)]
    assert search.used == ["tiled"]
    assert torch.equal(found[0], Search("dense").over(points, "max").knn(None, [3])[0])


def test_lack_of_memory_is_no_verdict_but_a_failure_to_load_is(emulated):
    driver.launcher.side_effect = (
        torch.cuda.OutOfMemoryError("injected"),
        CudaError("cuModuleLoadData failed"),
    )
    points = torch.empty(1, 10**6, 3, device="meta")
    with pytest.raises(torch.cuda.OutOfMemoryError):
        choice.choose(points, 10**6, 4, "max")
    with pytest.warns(RuntimeWarning, match="cuModuleLoadData"):
        assert choice.choose(points, 10**6, 4, "max") == "tiled"
