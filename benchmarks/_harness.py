"""What the benchmarks share: common flags, side-by-side timing and Markdown tables."""

from __future__ import annotations

import argparse
import math
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import torch


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the flags that every benchmark takes."""
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--device", default="cpu", help="where bpi-torch runs; peers stay on the CPU")
    flags.add_argument("--quick", action="store_true", help="small sizes, only to see that it runs")
    return flags


def machine(device: str = "cpu") -> str:
    """One line that names the hardware, the thread count and the torch build."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    gpu = f", {torch.cuda.get_device_name(device)}" if device.startswith("cuda") else ""
    vectors = torch.backends.cpu.get_cpu_capability()
    return f"{cpu} ({vectors}), {torch.get_num_threads()} threads{gpu}, torch {torch.__version__}"


def seconds(call: Callable[[], object]) -> float:
    """Wall time of one call, including the device work that it queued."""
    start = time.perf_counter()
    call()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def medians(calls: Mapping[str, Callable[[], object]], repeats: int = 3) -> dict[str, float]:
    """Median seconds of each call. The calls take turns, so a drift of the machine hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            times[name].append(seconds(call))
    return {name: statistics.median(values) for name, values in times.items()}


def geometric_mean(values: Iterable[float]) -> float:
    return math.exp(statistics.fmean(map(math.log, values)))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
