"""Timings on a GPU, added to the report of ``bpi doctor --verify``. Run that first.

It needs only torch, NumPy, numba and NVRTC. Small work comes before large, and whatever is missing or no
longer fits the time is listed as skipped. A time is the least of three calls after the first, which compiles.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import bpi_torch as bpi
from bpi_torch._doctor import machine
from bpi_torch._doctor.journal import DEFAULT_PATH, Journal
from bpi_torch._doctor.losses import LOSSES
from bpi_torch._doctor.steps import Figures, Result, Skip, Step, carry_out, need
from bpi_torch._search import choice
from bpi_torch._search.cuda import programs
from bpi_torch._search.verification import normal

from . import targets
from ._harness import seconds
from .search import K, peer_search

_PATIENCE_SECONDS, _BUDGET_SECONDS = 60, 210
_LONG_SECONDS = 3  # a call that takes longer is repeated only once
_PEERS = {"SciPy": "scipy", "pykdtree": "pykdtree", "napf": "napf"}
_LOSS_STEPS = 20


def timed(call: Callable[[], Any], device: torch.device, quick: bool) -> Figures:
    """The times of a call, its peak of memory on a GPU, and what an estimate says."""
    results = []

    def keep() -> None:
        results[:] = [call()]

    if device != machine.CPU:
        torch.cuda.reset_peak_memory_stats(device)
    first = seconds(keep)
    later = [first if quick else seconds(keep)]
    later += [seconds(keep) for _ in range(0 if quick or later[0] > _LONG_SECONDS else 2)]
    figures: Figures = {"seconds": min(later), "first call": first}
    if device != machine.CPU:
        figures["peak GiB"] = torch.cuda.max_memory_allocated(device) / 2**30
    if isinstance(found := results[0], bpi.Estimate):
        figures |= {"mean value": float(found.value.mean()), "back ends": found.backend}
    return figures


class Steps:
    """Makes the steps. ``quick`` cuts every sample down, and times one call."""

    def __init__(self, quick: bool) -> None:
        self.quick = quick

    def of(self, group: str, name: str, device: torch.device, shape: Sequence[int], call: Callable) -> Step:
        """``call`` on normal points. In a quick run, a step keeps the name of its full size."""

        def run() -> Figures:
            small = [*(2 for _ in shape[:-2]), 150, shape[-1]]
            points = normal(*(small if self.quick else shape)).to(device)
            try:
                return {"shape": list(points.shape), **timed(partial(call, points), device, self.quick)}
            except torch.cuda.OutOfMemoryError:
                raise Skip("The GPU has too little memory.") from None

        return Step(group, f"{name}, {' x '.join(f'{size:,}' for size in shape)}", str(device), run)

    def search(
        self, device: torch.device, shape: Sequence[int], backend: str, norm: str = "euclidean"
    ) -> Step:
        def call(points: Tensor) -> None:
            if backend != "auto":
                batch = points.view(-1, *points.shape[-2:])
                if reason := choice.refusal(backend, batch, K, norm):
                    raise Skip(reason)
                if not choice.ready(backend, batch, norm, False):
                    raise Skip("It failed its first check, so its fallback would be timed.")
            bpi.knn(points, k=K, norm=norm, backend=backend)

        return self.of("search", f"{backend}, {norm}", device, shape, call)

    def variant(self, device: torch.device, shape: Sequence[int], setting: str, value: int) -> Step:
        """The CUDA back end with another value of a constant that only counts have chosen."""
        step = self.search(device, shape, "cuda")

        def run() -> Figures | None:
            with mock.patch.object(programs, setting, value):
                return step.run()

        return step._replace(name=f"{step.name}, {setting} = {value}", run=run)

    def peer(self, name: str, shape: Sequence[int]) -> Step:
        def call(points: Tensor) -> None:
            need(_PEERS[name])
            peer_search(name, points.numpy(), K)

        return self.of("search", name, machine.CPU, shape, call)

    def training(self, device: torch.device, name: str, loss: Callable, shape: Sequence[int]) -> Step:
        def call(z: Tensor) -> None:
            z = z.detach().requires_grad_()
            for _ in range(1 if self.quick else _LOSS_STEPS):
                torch.autograd.grad(loss(z), z)

        return self.of("losses", f"{_LOSS_STEPS} steps of {name}", device, shape, call)


def _koleo(z: Tensor) -> Tensor:
    """The peer of the losses, by an unverified matrix product. Its own benchmark needs further libraries."""
    rows = z.detach()
    scores = torch.mm(rows, rows.T, out=rows.new_empty(len(z), len(z)))
    nearest = scores.fill_diagonal_(-torch.inf).argmax(1)
    return -(z - z[nearest]).norm(dim=1).log().mean()


def _information(x: Tensor) -> bpi.Estimate:
    return bpi.mutual_information(x[:, 0], x[:, 0] + x[:, 1])


def _untidy_entropy(x: Tensor) -> bpi.Estimate:
    rounded = (1000 * x).round().masked_fill(x > 3, torch.nan)
    return bpi.entropy(rounded, weights=x[:, 0].sigmoid(), nan_policy="omit")


def _learned_information(x: Tensor) -> bpi.Estimate:
    return bpi.mutual_information(x[:, 1:], x[:, 1] * x[:, 2] + 0.3 * x[:, 0] > 0)


def _study_on_dask(device: torch.device, quick: bool) -> Figures:
    """A worker in this process, on loopback. Its table must be that of a run without Dask."""
    need("distributed", "pandas", "pyarrow")
    from distributed import Client, Scheduler, SpecCluster, Worker

    from .cluster import LOOPBACK

    data, measure = {"normal": bpi.densities.Normal(3)}, bpi.cluster.Entropy(bpi.LeaveOneOut())
    study = bpi.cluster.Study(data, measure, sizes=[150 if quick else 100_000], replicates=2 if quick else 20)
    expected, tables = bpi.cluster.run(study, device=str(device)), []
    workers = {0: {"cls": Worker, "options": {"nthreads": 1, **LOOPBACK}}}
    with (
        SpecCluster(workers, {"cls": Scheduler, "options": {"port": 0, **LOOPBACK}}) as pool,
        Client(pool) as client,
    ):
        taken = seconds(lambda: tables.append(bpi.cluster.run(study, executor=client, device=str(device))))
    if not ((tables[0].value - expected.value).abs() < 1e-4).all():
        raise ArithmeticError("the values differ from those of a run without Dask, or are missing")
    return {"seconds": taken, "estimates": len(expected)}


def _judged(step: Step, target: targets.Target) -> Step:
    def run() -> Figures:
        figures = step.run() or {}
        return {**figures, "target": target.verdict(figures["seconds"])}

    return step._replace(run=run)


def plan(quick: bool, _: Sequence[Result]) -> Iterator[Step]:
    gpus, steps, cpu = machine.gpus()[:1], Steps(quick), machine.CPU
    yield from machine.setup_steps(gpus)
    for gpu in gpus:
        for rows in (10**5, 10**6, 10**7):
            found = (
                steps.search(gpu, (rows, 3), "auto"),
                steps.of("measures", "entropy", gpu, (rows, 3), bpi.entropy),
            )
            judged = rows == 10**7 and not quick and "H100" in torch.cuda.get_device_name(gpu)
            yield from map(_judged, found, (targets.H100_SEARCH, targets.H100_ENTROPY)) if judged else found
        yield steps.of("measures", "entropy", gpu, (1000, 500, 3), bpi.entropy)
        yield steps.of(
            "measures", "entropy with rounding, gaps and weights", gpu, (10**6, 3), _untidy_entropy
        )
        yield steps.of("measures", "information", gpu, (10**6, 2), _information)
        yield steps.of(
            "measures", "information with a label, learned", gpu, (20_000, 11), _learned_information
        )
        for name, loss in {"KoLeo": _koleo, **LOSSES}.items():
            yield steps.training(gpu, name, loss, (1024, 256))
        # What the automatic choice has to get right.
        for shape, norm, backends in (
            ((10**6, 3), "euclidean", ("cuda", "tiled")),
            ((1000, 500, 3), "euclidean", ("cuda", "dense")),
            ((10**5, 8), "euclidean", ("cuda", "faiss", "dense")),
            ((10**6, 8), "max", ("cuda",)),
            ((10**5, 64), "euclidean", ("faiss", "dense")),
        ):
            yield from (steps.search(gpu, shape, backend, norm) for backend in backends)
        yield steps.variant(gpu, (1000, 500, 3), "MOST_SCANNED", 0)
        for shape in ((10**6, 3), (10**5, 8)):
            for setting, value in (("MOST_SHARING", 0), ("MOST_SHARING", 24), ("LEAF", 32)):
                yield steps.variant(gpu, shape, setting, value)
        yield Step("measures", "a study on Dask", str(gpu), partial(_study_on_dask, gpu, quick))
        yield steps.search(cpu, (10**6, 3), "auto")
        yield steps.of("measures", "entropy", cpu, (10**6, 3), bpi.entropy)
        yield steps.of(
            "measures", "information with a label, learned", cpu, (20_000, 11), _learned_information
        )
        yield from (steps.peer(name, (10**6, 3)) for name in _PEERS)


def main(argv: Sequence[str] | None = None) -> int:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--quick", action="store_true", help="small sizes, only to see that it runs")
    flags.add_argument("--report", default=DEFAULT_PATH, metavar="PATH", help="write PATH.json and PATH.md")
    chosen = flags.parse_args(argv)
    try:
        journal = Journal(chosen.report, "timings")
    except bpi.InputError as error:
        flags.error(str(error))
    results = carry_out(partial(plan, chosen.quick), _PATIENCE_SECONDS, _BUDGET_SECONDS)
    journal.follow(results, partial(print, flush=True))
    return 0 if journal.ok else 1


if __name__ == "__main__":
    sys.exit(main())
