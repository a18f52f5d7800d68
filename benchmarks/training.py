"""Time and memory of an entropy loss's forward and backward pass, beside home-made terms."""

from __future__ import annotations

import multiprocessing
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import psutil
import torch
from torch import Tensor

import bpi_torch as bpi

from . import targets
from ._harness import machine, medians, parser, seconds, table

Loss = Callable[[Tensor], Tensor]


def cdist_topk(z: Tensor) -> Tensor:
    """Autograd through the whole distance matrix."""
    return -torch.log(torch.cdist(z, z).topk(2, largest=False).values[:, 1] + 1e-8).mean()


def cdist_topk_detached(z: Tensor) -> Tensor:
    """The same search without gradients, and the chosen distances computed again."""
    return _log_gap(z, torch.cdist(z.detach(), z.detach()).topk(2, largest=False).indices[:, 1])


def koleo(z: Tensor) -> Tensor:
    """For rows of unit length, which it does not stop to normalise."""
    return _log_gap(z, (z.detach() @ z.detach().T).fill_diagonal_(-2).argmax(1))


def _log_gap(z: Tensor, nearest: Tensor) -> Tensor:
    return -torch.log((z - z[nearest]).norm(dim=1) + 1e-8).mean()


def embeddings(rows: int, d: int, device: str) -> Tensor:
    z = torch.randn(rows, d, generator=torch.Generator().manual_seed(0))
    return z.div_(z.norm(dim=1, keepdim=True)).to(device).requires_grad_()


def race(ours: Loss, theirs: Loss, z: Tensor, steps: int, repeats: int) -> tuple[float, float]:
    """Milliseconds for one forward and backward pass of each, after a warm-up."""

    def passes(loss: Loss) -> Callable[[], None]:
        def run() -> None:
            for _ in range(steps):
                torch.autograd.grad(loss(z), z)

        run()
        return run

    times = medians({"ours": passes(ours), "theirs": passes(theirs)}, repeats)
    return 1e3 * times["ours"] / steps, 1e3 * times["theirs"] / steps


def footprint(rows: int, d: int, device: str) -> tuple[float, float]:
    """Peak MiB beyond the input, and seconds. For a fresh process, since the peak of one cannot be reset."""
    loss = bpi.nn.EntropyLoss(k=1)
    loss(embeddings(min(rows, 8192), d, device)).backward()  # loads the kernels
    z = embeddings(rows, d, device)
    before = torch.cuda.memory_allocated(device) if z.is_cuda else psutil.Process().memory_info().rss
    time = seconds(lambda: loss(z).backward())
    if z.is_cuda:
        peak = torch.cuda.max_memory_allocated(device)
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return (peak - before) / 2**20, time


def main() -> None:
    options = parser(__doc__).parse_args()
    device, repeats = options.device, 1 if options.quick else 9
    large, huge = (512, 4096) if options.quick else (4096, 65_536)
    loss = bpi.nn.EntropyLoss(k=1)
    print(machine(device))

    # First, because a child starts with its parent's peak on Linux.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        size, time = pool.submit(footprint, huge, 128, device).result()
    table(
        ["Batch", "MiB beyond the input", "Seconds", "Target"],
        [[f"{huge} x 128", round(size), time, targets.LOSS_MIB.verdict(size)]],
    )

    rows = []
    for name, theirs in {"cdist + topk": cdist_topk, "the same, detached": cdist_topk_detached}.items():
        ours, peer = race(loss, theirs, embeddings(large, 256, device), 1, repeats)
        rows.append(
            [f"{large} x 256", name, ours, peer, peer / ours, targets.LOSS_AGAINST_CDIST.verdict(peer / ours)]
        )
    table(["Batch", "Against", "EntropyLoss, ms", "Theirs, ms", "Speed-up", "Target"], rows)

    rows = []
    for d, target in targets.LOSS_OVER_KOLEO.items():
        ours, peer = race(loss, koleo, embeddings(256, d, device), 50, repeats)
        rows.append([f"256 x {d}", ours, peer, ours / peer, target.verdict(ours / peer)])
    table(["Batch", "EntropyLoss, ms", "Matmul + argmax, ms", "Cost", "Target"], rows)


if __name__ == "__main__":
    main()
