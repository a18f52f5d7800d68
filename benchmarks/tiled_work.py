"""The work of the tiled back end, counted and not timed, so that it is the same on any machine.

Evaluations are distances to points and to boxes. Launches are torch operators other than views and empty
allocations; on a GPU a sort or a selection is several kernels. Synchronisations are operators whose result
the host must read. Peak bytes are those of all live tensors, without the scratch space inside an operator.
Tiles are sized as on a GPU, by the whole budget.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from bpi_torch._memory import DEFAULT_BUDGET
from bpi_torch._search.backends import direct
from bpi_torch._search.backends.tiled import TiledIndex
from bpi_torch._search.scale import budget

from . import targets
from ._harness import parser, table

K = 16
_WAITS = ("_local_scalar_dense", "nonzero", "unique", "masked_select")


class Work(TorchDispatchMode):
    """Counts the operators that run inside it."""

    def __init__(self) -> None:
        super().__init__()
        self.evaluations = self.launches = self.synchronisations = self.peak = 0
        self._live: dict[int, int] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.launches += not func.is_view and "empty" not in func.name()
        self.synchronisations += any(name in func.name() for name in _WAITS)
        for tensor in tree_leaves(result):
            if (
                isinstance(tensor, Tensor)
                and (storage := tensor.untyped_storage()).data_ptr() not in self._live
            ):
                self._live[storage.data_ptr()] = storage.nbytes()
                weakref.finalize(storage, self._live.pop, storage.data_ptr(), None)
        self.peak = max(self.peak, sum(self._live.values()))
        return result


def count_work(points: Tensor, k: int = K, memory: int = DEFAULT_BUDGET) -> Work:
    """Build an index of ``(n, d)`` points and stream its self-search, with indices."""
    work, measure = Work(), direct.measure

    def counted(difference: Tensor, norm: Any) -> Tensor:
        work.evaluations += difference.shape[:-1].numel()
        return measure(difference, norm)

    def product(*args: Any, out: Tensor, **kwargs: Any) -> Tensor:
        work.evaluations += out.numel()
        return baddbmm(*args, out=out, **kwargs)

    baddbmm = torch.baddbmm
    with (
        mock.patch.object(budget, "_CPU_BYTES", memory),
        mock.patch.object(direct, "measure", counted),
        mock.patch.object(torch, "baddbmm", product),
        work,
    ):
        for _ in TiledIndex(points.unsqueeze(0), "euclidean", memory).blocks(None, range(1, k + 1), True):
            pass
    return work


def cloud(name: str, n: int, d: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    if name == "uniform":
        return torch.rand(n, d, generator=generator)
    points = torch.randn(n, d, generator=generator)
    if name == "Cauchy":
        return points / torch.randn(n, 1, generator=generator).abs().clamp_min(1e-9)
    if name == "clumps":  # fifty, whose widths span four decades
        which = torch.randint(50, (n,), generator=generator)
        return (
            torch.randn(50, d, generator=generator)[which] + points * torch.logspace(-4, 0, 50)[which, None]
        )
    return points


def main() -> None:
    flags = parser(__doc__).parse_args()
    small, large = (2_000, 20_000) if flags.quick else (100_000, 1_000_000)
    cases = [("uniform", small, 3), ("uniform", large, 3)]
    cases += [(name, small, 3) for name in ("normal", "Cauchy", "clumps")]
    cases += [("normal", small, d) for d in (2, 5)]
    evaluations = {}

    def rows() -> Iterator[list[object]]:
        for name, n, d in cases:
            work = count_work(cloud(name, n, d).to(flags.device))
            evaluations[name, n, d] = work.evaluations
            each, share = work.evaluations // n, f"{work.evaluations / n**2:.3%}"
            yield [
                name,
                f"{n:,} x {d}",
                each,
                share,
                work.launches,
                work.synchronisations,
                work.peak // 2**20,
            ]

    header = ["Sample", "Shape", "Evaluations a query", "Of brute force", "Launches", "Synchronisations"]
    table([*header, "Peak MiB"], rows())
    share = 100 * evaluations[cases[1]] / large**2
    growth = evaluations[cases[1]] / evaluations[cases[0]]
    table(
        ["Figure", "Value", "Target"],
        [
            ["Per cent of brute force's evaluations", share, targets.TILED_PERCENT.verdict(share)],
            ["Evaluations for ten times the points", growth, targets.GROWTH.verdict(growth)],
        ],
    )


if __name__ == "__main__":
    main()
