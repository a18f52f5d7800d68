"""The work of the CUDA kernels, counted on emulated warps and not timed. It needs a C++ compiler.

Distances are those that a lane evaluates, to points and to boxes. A lane is active in one if its own
ball, or that of the lane it helps, reaches the leaf or the node, so that a search for that query alone would
have gone there too. Large samples are built whole, and searched for an even sample of their packets.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple
from unittest import mock

import torch
from torch import Tensor

from bpi_torch._memory import DEFAULT_BUDGET
from bpi_torch._progress import ignore
from bpi_torch._search import device_costs
from bpi_torch._search.backends.cuda import CudaIndex
from bpi_torch._search.cuda import programs, tree
from bpi_torch._search.protocol import Norm
from tests.search.emulator import Emulator

from . import targets
from ._harness import parser, table
from .cuda_rehearsal import rehearsal
from .tiled_work import Work, cloud

K = 16
_PACKETS = 400
_SORT_BYTES = 4 * 2 * 12 + 16  # a point: four passes that read and write 12 bytes, and a gather of its row
_NO_BACKLOG = [("BACKLOG = 3", "BACKLOG = 1")]


class Counts(NamedTuple):
    """For one query."""

    points: float
    boxes: float
    active: float
    """The share of those distances in which its lane is active."""
    insertions: float
    """The turns of its warp, each of which measures one hit again and offers it to the heap."""
    inserting: float
    """The share of those in which its lane has a hit."""
    rounds: float
    """How often its warp hands work out to teams, and takes the results back."""

    @property
    def distances(self) -> float:
        return self.points + self.boxes + self.insertions

    def instructions(self, d: int, k: int) -> float:
        """A rough weighing of the kinds of step, by the arithmetic and loads in their source."""
        sifting = 12 * k.bit_length()
        measuring = self.points * (2.25 * d + 2) + self.boxes * (6 * d + 12) + self.rounds * (d + 28)
        return measuring + self.insertions * (3 * d + sifting)


def count_search(emulator: Emulator, points: Tensor, k: int = K, norm: Norm = "euclidean") -> Counts:
    """Build a tree of ``(n, d)`` points, and count a self-search."""
    index, packets = CudaIndex(points[None], norm, DEFAULT_BUDGET, launcher=emulator), -(-len(points) // 32)
    emulator.stride = packets // _PACKETS | 1  # odd, so as to meet every place in a subtree
    emulator.lanes.clear()
    emulator.active.clear()
    index.knn(None, [k], False, ignore)
    queries = 32 * len(range(packets + packets % 2 - 1, -1, -emulator.stride))
    emulator.stride, lanes, active = 1, emulator.lanes, emulator.active
    return Counts(
        lanes["point"] / queries,
        lanes["box"] / queries,
        (active["point"] + active["box"]) / (lanes["point"] + lanes["box"]),
        lanes["insertion"] / queries,
        active["insertion"] / lanes["insertion"],
        lanes["round"] / queries,
    )


def _cells(counts: Counts) -> list[object]:
    whole = map(round, (counts.distances, counts.points, counts.boxes, counts.insertions))
    return [*whole, f"{counts.active:.0%}", f"{counts.inserting:.0%}"]


_COLUMNS = ["Distances a query", "To points", "To boxes", "Insertions", "Lanes active", "Lanes inserting"]


def searches(small: int, large: int) -> None:
    cases = [("uniform", small, 3, K, "euclidean"), ("uniform", large, 3, K, "euclidean")]
    cases += [(name, large, 3, K, "euclidean") for name in ("normal", "Cauchy", "clumps")]
    cases += [("normal", small, 3, 128, "euclidean")]
    cases += [("normal", large, d, K, "euclidean") for d in (2, 5, 8)] + [("normal", large, 8, 8, "max")]
    found = []

    def rows(emulator: Emulator) -> Iterator[list[object]]:
        for name, n, d, k, norm in cases:
            found.append(count_search(emulator, cloud(name, n, d), k, norm))
            modelled = round(device_costs.SHARED * device_costs.packet_reads(d, k, norm))
            yield [name, f"{n:,} x {d}", k, norm, *_cells(found[-1]), modelled]

    with Emulator(sanitize=False) as emulator:
        table(["Sample", "Shape", "k", "Norm", *_COLUMNS, "Modelled"], rows(emulator))
    growth = found[1].distances * large / (found[0].distances * small)
    judged = [("Distances for ten times the points", growth, targets.GROWTH)]
    for (name, n, d, k, _), counts in zip(cases, found, strict=True):
        if (name, n) == ("normal", large) and (target := targets.DISTANCES_A_QUERY.get((d, k))):
            judged.append((f"Distances, d = {d}", counts.distances, target))
    judged.append(("Lanes active, d = 3", found[2].active, targets.LANES_ACTIVE))
    table(["Figure", "Value", "Target"], ((name, value, goal.verdict(value)) for name, value, goal in judged))


def launches(sizes: list[int]) -> None:
    """A build and a self-search for four ranks. A sort counts as one launch, as in ``tiled_work``.

    A kernel moves each of its tensors once. A sort moves its keys and indices in each pass of a radix sort.
    """

    def row(n: int) -> list[object]:
        kernels: list[int] = []
        with Work() as work:
            points = torch.empty(1, n, 3, device="meta")
            index = rehearsal(points, "euclidean", DEFAULT_BUDGET, lambda _, size: kernels.append(size))
            list(index.blocks(None, [1, 2, 4, 8], False))
        sorts = len(tree.sorted_levels(n, 3))
        moved = sum(kernels) / 1e9, sorts * n * _SORT_BYTES / 1e9
        return [f"{n:,} x 3", len(kernels), work.launches, sorts, work.synchronisations, *moved]

    header = ["Shape", "Kernels", "torch operators", "Of them sorts", "Waits", "GB in kernels", "GB in sorts"]
    table(header, map(row, sizes))


def small_problems(emulator: Emulator) -> Iterator[list[object]]:
    """The scan against the tree, whose count leaves out its build."""
    for n in (128, 512, 2048):
        for label, most in (("scan", n), ("tree", 0)):
            with mock.patch.object(programs, "MOST_SCANNED", most):
                counts = count_search(emulator, cloud("normal", n, 3))
            yield [f"{label} of {n} points", 3, *_cells(counts), round(counts.instructions(3, K))]


def tune(n: int) -> None:
    """Variants of the tree and its walk, against what is shipped."""
    variants = [
        ("as shipped", programs, "LEAF", programs.LEAF, ()),
        ("leaves of 32", programs, "LEAF", 32, ()),
    ]
    variants += [(f"teams for up to {most} lanes", programs, "MOST_SHARING", most, ()) for most in (0, 8, 24)]
    variants += [("no backlog", programs, "LEAF", programs.LEAF, _NO_BACKLOG)]
    variants += [("a sort for every level", tree, "_MOST_LEVELS_A_SORT", 1, ())]

    def rows() -> Iterator[list[object]]:
        for label, module, name, value, edits in variants:
            with mock.patch.object(module, name, value), Emulator(sanitize=False, edits=edits) as emulator:
                for d in (3, 6):
                    counts = count_search(emulator, cloud("normal", n, d))
                    yield [label, d, *_cells(counts), round(counts.instructions(d, K))]
        with Emulator(sanitize=False) as emulator:
            yield from small_problems(emulator)

    table(["Variant", "d", *_COLUMNS, "Weighted"], rows())


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--tune", action="store_true", help="compare variants of the tree and its walk")
    chosen = flags.parse_args()
    small, large = (2_000, 20_000) if chosen.quick else (100_000, 1_000_000)
    if chosen.tune:
        tune(large)
    else:
        searches(small, large)
        launches([small, large, 10 * large])


if __name__ == "__main__":
    main()
