"""Exact searches: the choice of back end, safe scales, gradients, periods, Theiler windows and progress."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from .._errors import InputError, check_choice
from .._memory import allocate, row_chunks
from .._progress import progress_bar
from .._samples.periods import Period
from .._samples.window import INDEPENDENT, Window
from . import choice
from .distances import length, magnitude, neighbour_distances, shortest
from .periodic import PeriodicIndex
from .protocol import Block, Index, Norm, collect
from .scale.placement import place, scratch_if_whole
from .widening import widening

_SAFE_EXPONENT = {torch.float32: 24, torch.float64: 300}  # squares stay far from both ends of the range
_SPARE = 16  # candidates


@dataclass(frozen=True)
class Search:
    """How searches run. Only ``period`` changes their answers.

    Attributes:
        backend: A name in ``choice.BACKENDS``, or ``"auto"``.
        memory: Bytes for tiles and indexes. None lets the device decide.
        devices: Where to search. Several split the queries; none means where the points are.
        progress: True, False, or None for a bar on long work in a terminal.
        used: The names of the back ends that have run, in order.
        period: Of the columns that are searched; see :meth:`periodic`.
        reach: A rough bound on the :func:`magnitude` of the points, if one is known; see :meth:`within`.
    """

    backend: str = "auto"
    memory: int | None = None
    devices: tuple[torch.device, ...] = ()
    progress: bool | None = None
    used: list[str] = field(default_factory=list, compare=False)
    period: Period = ()
    reach: float | None = None

    def __post_init__(self) -> None:
        check_choice("backend", self.backend, ("auto", *choice.BACKENDS))

    def periodic(self, period: Period) -> Search:
        """The same for points whose distances are taken the short way round in the columns with a period."""
        return self if period == self.period else replace(self, period=period)

    def within(self, reach: float | None) -> Search:
        """The same for points of about this size, which then need no look. A look makes a device wait."""
        return replace(self, reach=reach)

    def over(self, reference: Tensor, norm: Norm = "euclidean") -> Searcher:
        """Searches of finite float32 or float64 points ``(B, M, d)``. The index is built once, on demand."""
        return Searcher(self, reference, norm)

    def name(
        self, reference: Tensor, queries: int, k: int, norm: Norm, own: bool, periodic: bool = False
    ) -> str:
        """The back end for ``queries`` queries of ``k`` neighbours in each problem."""
        if self.backend == "auto":
            return choice.choose(reference, queries, k, norm, own, periodic)
        reason = choice.refusal(self.backend, reference, k, norm)
        if reason:
            raise InputError(f"backend={self.backend!r} cannot serve this search: {reason}")
        return _checked(self.backend, reference, norm, periodic)

    def index(self, reference: Tensor, queries: int, k: int, norm: Norm, own: bool = False) -> Index:
        """An index of points that keep the promises of the protocol, in shards if it is too large."""
        chosen: dict[str, str] = {}
        lock = threading.Lock()

        def build(points: Tensor, scratch: int) -> Index:
            # The first shard decides for all, since two back ends may round one distance differently.
            kind, m = points.device.type, points.shape[1]
            with lock:
                if kind not in chosen:
                    share = max(1, queries * m // reference.shape[1])
                    chosen[kind] = self.name(points, share, min(k, m), norm, own)
                name = _checked(chosen[kind], points, norm, False)  # each GPU has a check of its own
                self._note(name)
            return choice.index_class(name)(points, norm, scratch)

        return place(reference, queries, norm, self.memory, self.devices, build)

    def periodic_index(self, reference: Tensor, queries: int, k: int, norm: Norm, period: Period) -> Index:
        """The CUDA kernels know periods themselves. Other back ends do not, and nor do shards."""
        if choice.cuda_problem(reference.device) is None:
            scratch = scratch_if_whole(reference, self.memory, self.devices)
            if scratch and self.name(reference, queries, k, norm, False, True) == "cuda":
                self._note("cuda")
                return choice.index_class("cuda")(reference, norm, scratch, period=period)  # type: ignore[call-arg]
        return PeriodicIndex(reference, norm, period, partial(self.index, queries=queries, k=k, norm=norm))

    def _note(self, name: str) -> None:
        if name not in self.used:
            self.used.append(name)


class Searcher:
    """Exact searches of one reference. ``query=None`` searches it against itself, without self.

    Distances carry gradients whenever the points do: neighbours are found without them, and the chosen
    distances are then computed again. With a ``window``, a self-search also leaves out the rows on which each
    query depends.
    """

    def __init__(self, search: Search, reference: Tensor, norm: Norm) -> None:
        self.search, self.reference, self.norm = search, reference, norm
        self._largest = max((search.reach or magnitude(reference), *search.period))
        self._built: tuple[float, Index] | None = None

    def knn(
        self,
        query: Tensor | None,
        ranks: Sequence[int],
        *,
        indices: bool = False,
        window: Window = INDEPENDENT,
    ) -> tuple[Tensor, Tensor | None]:
        """``(B, N, len(ranks))`` distances to the neighbours of these ranks, and their rows if asked for."""
        points = self.reference if query is None else query
        tracked = self._tracked(points)
        index, asked, scale = self._ready(query, _first_width(ranks[-1], window))
        with progress_bar(points.shape[:2].numel(), "search", "row", self.search.progress) as advance:
            if window:
                blocks = _beyond_window(index, ranks, window)
                distances, found = collect(blocks, index.reference, len(ranks), indices or tracked, advance)
            else:
                distances, found = index.knn(asked, ranks, indices or tracked, advance)
        if tracked and found is not None:
            period = self._period(scale)
            again = neighbour_distances(self.reference * scale, points * scale, found, self.norm, period)
            distances = _with_gradient(distances, again)
        return distances if scale == 1 else distances / scale, found if indices else None

    def blocks(
        self,
        query: Tensor | None,
        ranks: Sequence[int],
        *,
        indices: bool = False,
        window: Window = INDEPENDENT,
    ) -> Iterator[Block]:
        """:meth:`knn` in blocks of bounded size and any order, for results that need no ``N x k`` array."""
        points = self.reference if query is None else query
        batch, n, d = points.shape
        tracked = self._tracked(points)
        index, asked, scale = self._ready(query, _first_width(ranks[-1], window))
        blocks = (
            _beyond_window(index, ranks, window) if window else index.blocks(asked, ranks, indices or tracked)
        )
        with progress_bar(batch * n, "search", "row", self.search.progress) as advance:
            for rows, distances, found in blocks:
                if tracked and found is not None:
                    theirs = found + (rows // n * self.reference.shape[1]).unsqueeze(-1)
                    gaps = points.reshape(-1, d)[rows].unsqueeze(1) - self.reference.reshape(-1, d)[theirs]
                    again = length(shortest(gaps * scale, self._period(scale)), self.norm)
                    distances = _with_gradient(distances, again)
                yield Block(rows, distances if scale == 1 else distances / scale, found if indices else None)
                advance(len(rows))

    def count(self, query: Tensor | None, radius: Tensor, *, strict: bool = False) -> Tensor:
        """``(B, N)`` numbers of points within ``radius`` ``(B, N)``; at it too unless ``strict``."""
        index, asked, scale = self._ready(query, 1)
        radius = radius.detach().to(self.reference.dtype)
        with progress_bar(radius.numel(), "count", "row", self.search.progress) as advance:
            return index.count(
                asked, (radius if scale == 1 else radius * scale).contiguous(), strict, advance
            )

    def backend(self, query: Tensor | None, k: int) -> str:
        """The name of the back end for a search of the whole reference, without building it."""
        device = (*self.search.devices, self.reference.device)[0]
        points = self._scaled(self.reference, self._scale(query)).to(device)
        queries = (points if query is None else query).shape[1]
        return self.search.name(points, queries, k, self.norm, query is None)

    def _scale(self, query: Tensor | None) -> float:
        """A power of two that brings the coordinates to a safe size."""
        exponent = math.frexp(self._largest if query is None else max(self._largest, magnitude(query)))[1]
        limit = _SAFE_EXPONENT[self.reference.dtype]
        most = -math.frexp(torch.finfo(self.reference.dtype).tiny)[1]
        return 2.0 ** min(limit - exponent, most) if abs(exponent) > limit else 1.0

    def _period(self, scale: float) -> Period:
        return tuple(each * scale for each in self.search.period)

    def _tracked(self, points: Tensor) -> bool:
        return torch.is_grad_enabled() and (points.requires_grad or self.reference.requires_grad)

    def _ready(self, query: Tensor | None, k: int) -> tuple[Index, Tensor | None, float]:
        """The index, the queries as it takes them, and the power of two by which both were scaled."""
        scale = self._scale(query)
        if self._built is None or self._built[0] != scale:
            queries = (self.reference if query is None else query).shape[1]
            points = self._scaled(self.reference, scale)
            if self.search.period:
                period = self._period(scale)
                self._built = scale, self.search.periodic_index(points, queries, k, self.norm, period)
            else:
                self._built = scale, self.search.index(points, queries, k, self.norm, query is None)
        return self._built[1], None if query is None else self._scaled(query, scale), scale

    def _scaled(self, points: Tensor, scale: float) -> Tensor:
        points = points.detach()
        if scale == 1 and points.is_contiguous():
            return points
        scaled = allocate(points.shape, points.dtype, points.device, self.search.memory)
        for rows in row_chunks(points.shape[1], points.shape[0] * points.shape[2], points.device):
            torch.mul(points[:, rows], scale, out=scaled[:, rows])
        return scaled


def _checked(name: str, reference: Tensor, norm: Norm, periodic: bool) -> str:
    """The back end ``name``, or its fallback if it failed its check on the device."""
    return name if choice.ready(name, reference, norm, periodic) else choice.FALLBACKS[name]


def _with_gradient(distances: Tensor, again: Tensor) -> Tensor:
    """The index's own ``distances``, which alone are safe as radii, with the gradient of ``again``."""
    return distances + (again - again.detach())


def _beyond_window(index: Index, ranks: Sequence[int], window: Window) -> Iterator[Block]:
    """A self-search among the rows outside each query's window, of which there must be enough."""
    m = index.reference.shape[1]
    wanted = torch.as_tensor(list(ranks), device=index.reference.device)
    window = window.to(index.reference.device)

    def settle(block: Block) -> tuple[Tensor, Block]:
        rows, distances, found = block
        assert found is not None
        rank = window.holds((rows % m).unsqueeze(-1), found).logical_not_().cumsum(-1)
        places = torch.searchsorted(rank, wanted.expand(len(rows), -1).contiguous())
        places.clamp_(max=found.shape[1] - 1)
        return rank[:, -1] >= ranks[-1], Block(rows, distances.gather(1, places), found.gather(1, places))

    width = _first_width(ranks[-1], window)
    if width < ranks[-1] + window.widest:
        return widening(index, index.reference, width, m, settle)
    return (settle(block)[1] for block in index.blocks(None, range(1, min(m - 1, width) + 1), True))


def _first_width(k: int, window: Window) -> int:
    """The neighbours to ask for at first. A large group is seldom all nearer than the k-th other row."""
    return k + (window.widest if window.times is None else min(window.widest, k // 2 + _SPARE))
