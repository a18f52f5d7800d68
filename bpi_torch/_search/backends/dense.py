"""Brute force in torch, on any device: a blocked matrix product, refined and verified by differences.

A query is accepted if the last candidate's score exceeds the k-th squared distance ``r^2`` by more than
rounding can explain, which is ``(d + 10) eps (2 |x| + r)^2`` for centred points.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._progress import Advance
from ..protocol import Block, Norm
from ..scale.budget import BudgetedIndex, Tile, at_ranks
from . import direct
from .refine import Frame, candidates_for, redo, refine

_LEAST_ROWS = 256  # a matrix product with fewer rows is bound by memory traffic
_SCORE_BYTES = 16  # a score, and what selecting among scores allocates
_COUNT_BYTES = 32  # a score, its masks and, at worst, its place in the list of doubtful pairs
_PRODUCT_COUNT_DIMENSION = 8  # below it, differences count faster than a product and its verification


def product_dtype(points: Tensor) -> torch.dtype:
    """float64 where torch is allowed to round float32 factors to TF32 or bfloat16, which voids the bound."""
    library = torch.backends.cuda if points.is_cuda else torch.backends.mkldnn
    precision = getattr(getattr(library, "matmul", None), "fp32_precision", None)  # from torch 2.9
    exact = (precision or torch.get_float32_matmul_precision()) in ("none", "ieee", "highest")
    return points.dtype if exact or points.device.type == "mps" else torch.float64


class DenseIndex(BudgetedIndex):
    """Every query against every point. Whole problems of a batch share a tile where they fit."""

    name = "dense"

    def __init__(self, reference: Tensor, norm: Norm, memory: int) -> None:
        super().__init__(reference, norm, memory)
        self._frames: dict[torch.dtype, Frame] = {}
        if norm == "euclidean":  # now, since smaller tiles would not cure a lack of room for it
            self._frame(self._first_dtype())

    def search(self, query: Tensor, ranks: Sequence[int], indices: bool) -> Iterator[Block]:
        k = ranks[-1]
        width = self._width(k)

        def height() -> int:
            if width is None:
                return direct.tile_height(self.reference, k, self.scratch)
            return self._height(width)

        def work(tile: Tile) -> Block:
            if width is None:
                reference = self.reference[tile.problems]
                found = direct.nearest(reference, query[tile], k, self.norm, self.scratch)
            else:
                found = self._verified(query[tile], tile.problems, k, width)
            return Block(
                tile.positions(query.shape[1], query.device),
                at_ranks(found[0], ranks).flatten(0, 1),
                at_ranks(found[1], ranks).flatten(0, 1) if indices else None,
            )

        return self.tiles(len(query), query.shape[1], height, work)

    def tally(self, query: Tensor, radius: Tensor, strict: bool, advance: Advance) -> Tensor:
        product = self.norm == "euclidean" and query.shape[-1] >= _PRODUCT_COUNT_DIMENSION

        def height() -> int:
            return self._height(1) if product else direct.tile_height(self.reference, 1, self.scratch)

        def work(tile: Tile) -> Tensor:
            if product:
                return self._count_by_product(query[tile], radius[tile], strict, tile.problems)
            reference = self.reference[tile.problems]
            return direct.count(reference, query[tile], radius[tile], strict, self.norm, self.scratch)

        return self.counts(radius, height, work, advance)

    def _width(self, k: int) -> int | None:
        """How many candidates to fetch. None where they would save nothing over differences."""
        width = candidates_for(k)
        return width if self.norm == "euclidean" and 2 * width <= self.reference.shape[1] else None

    def _refining_bytes(self, width: int) -> int:
        """What a query's candidates take while they are merged and recomputed."""
        return (width + 2) * (direct.pair_bytes(self.reference) + 64)

    def _height(self, width: int) -> int:
        """How many queries to take at once."""
        refining = self._refining_bytes(width)
        whole_rows = self.scratch // (refining + _SCORE_BYTES * self.reference.shape[1])
        return max(whole_rows, min(_LEAST_ROWS, self.scratch // (2 * refining)))

    def _first_dtype(self) -> torch.dtype:
        """The dtype of the products that a search is expected to take."""
        return product_dtype(self.reference)

    def _frame(self, dtype: torch.dtype) -> Frame:
        if dtype not in self._frames:
            self._frames[dtype] = Frame(self.reference, dtype)
        return self._frames[dtype]

    def _scores(
        self, frame: Frame, placed: Tensor, problems: slice, step: int
    ) -> Iterator[tuple[int, Tensor]]:
        """|y|^2 - 2 x.y in strips of ``step`` columns, each with its first column."""
        for start in range(0, self.reference.shape[1], step):
            strip = problems, slice(start, start + step)
            points, squares = frame.points[strip], frame.squares[strip].unsqueeze(1)
            scores = placed.new_empty(*placed.shape[:2], points.shape[1])
            # Autocast leaves calls with `out` alone.
            yield start, torch.baddbmm(squares, placed, points.mT, alpha=-2, out=scores)

    def _candidates(self, query: Tensor, problems: slice, width: int) -> tuple[Frame, Tensor, Tensor]:
        """The frame used, a ``(b, n)`` score that no point left out is below, and the candidates."""
        frame = self._frame(product_dtype(query))
        placed = frame.place(query, problems)
        step = max(width, self.scratch // (_SCORE_BYTES * query.shape[0] * query.shape[1]))
        strips = self._scores(frame, placed, problems, step)
        scores, found = direct.merge((direct.smallest(strip, width, start) for start, strip in strips), width)
        return frame, scores[..., -1] + placed.square().sum(-1), found

    def _verified(self, query: Tensor, problems: slice, k: int, width: int) -> tuple[Tensor, Tensor]:
        reference = self.reference[problems]
        frame, cutoff, candidates = self._candidates(query, problems, width)
        found = refine(reference, query, candidates, k)
        radius = found[0][..., -1]
        sure = (cutoff > frame.band(query, radius, problems)[1]) | (radius == 0)
        redo(reference, query, found, ~sure, self.scratch)
        return found

    def _count_by_product(self, query: Tensor, radius: Tensor, strict: bool, problems: slice) -> Tensor:
        """Count the points that are surely inside by their scores, and decide the rest by differences."""
        frame, reference = self._frame(product_dtype(query)), self.reference[problems]
        placed = frame.place(query, problems)
        low, high = (edge.unsqueeze(-1) for edge in frame.band(query, radius, problems))
        squares = placed.square().sum(-1, keepdim=True)
        total = torch.zeros(radius.shape, dtype=torch.int64, device=radius.device)
        step = max(1, self.scratch // (_COUNT_BYTES * radius.numel()))
        for start, scores in self._scores(frame, placed, problems, step):
            inside = scores.add_(squares).clamp_min_(0) < low
            total += inside.sum(-1)
            doubtful = (~inside & (scores <= high)).nonzero()
            for pairs in doubtful.split(max(1, self.scratch // (4 * direct.pair_bytes(query)))):
                problem, row, column = pairs.unbind(1)
                distances = direct.measure(
                    reference[problem, column + start] - query[problem, row], self.norm
                )
                hits = direct.within(distances, radius[problem, row], strict)
                total.view(-1).index_add_(0, problem * radius.shape[1] + row, hits.long())
        return total
