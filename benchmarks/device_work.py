"""What the defaults ask of a GPU, counted on a stand-in device whose values live on the CPU. No times.

- A launch is an operator that touches the device's memory. Views and allocations are none. A sort or a
  factorisation counts once, although it is several kernels.
- A wait is a call that blocks the host until the device is idle: a download, a blocking upload, or an
  operator that must read a size or a status.
- Bytes moved are those of each operator's inputs and outputs. A sort moves them once for each byte of a key.
- The largest host array shows a pass over the rows on the host, whether in torch, NumPy or numba: each needs
  the rows there, as a tensor or in memory that ``tracemalloc`` sees.

Each search and each kernel of the density is rehearsed on tensors without values, and counted by these rules.
A kernel moves each of its tensors once, which leaves out what it reads again. Values are the CPU's.
"""

from __future__ import annotations

import contextlib
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from traceback import walk_stack
from typing import TypeVar
from unittest import mock

import pandas as pd
import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves

import bpi_torch as bpi
from bpi_torch._density import cuda
from bpi_torch._progress import ignore
from bpi_torch._search.cuda import driver
from bpi_torch._search.protocol import Block, Index
from bpi_torch._search.searcher import Search
from tests.search.pretend_device import DEVICE, Away, Literals, Placement

from . import targets
from ._harness import parser, table
from .cuda_rehearsal import Recorder, meta_like, rehearsal

Result = TypeVar("Result")

_ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
_FILLS = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}
_LOOKUPS = {"index", "index_select", "gather", "take"}
_BLOCKING = {
    *("_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "repeat_interleave"),
    *("_linalg_eigh", "_linalg_svd", "_linalg_check_errors"),
}
_DIAMONDS = Path(__file__).parents[1] / "examples/data/diamonds.csv"
_PACKAGE = str(Path(bpi.__file__).parent)


def _bytes(tensor: Tensor) -> int:
    """Of the memory that a tensor covers: a broadcast axis counts once."""
    sizes = (size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride)
    return torch.Size(sizes).numel() * tensor.element_size()


def _caller() -> str:
    """The innermost function of the package on the stack, apart from its helpers for transfers."""
    for frame, _ in walk_stack(None):
        path, name = frame.f_code.co_filename, frame.f_code.co_name
        if path.startswith(_PACKAGE) and not path.endswith("_devices.py") and name[0] != "<":
            return f"{path[len(_PACKAGE) + 1 :]}: {name}"
    return "outside"


class Work(Placement):
    """Counts what runs on the stand-in device, by the function that asked for it."""

    def __init__(self) -> None:
        super().__init__()
        self.launches, self.waits, self.downloaded, self.moved = (Counter[str]() for _ in range(4))
        self.largest_download = Counter[str]()  # in values
        self.largest_host_array = self.most_matrices = 0
        self.rehearsing = False

    def download(self, tensor: Tensor) -> None:
        caller = _caller()
        self.waits[caller] += 1
        self.downloaded[caller] += tensor.nbytes
        self.largest_download[caller] = max(self.largest_download[caller], tensor.numel())
        self.on_host(tensor.nbytes)

    def on_host(self, size: int) -> None:
        self.largest_host_array = max(self.largest_host_array, size)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if self.rehearsing:
            result = func(*args, **kwargs or {})
        else:
            result = super().__torch_dispatch__(func, types, args, kwargs)
        name = func.overloadpacket.__name__
        if func.is_view or torch.Tag.inplace_view in func.tags or name in _ALLOCATIONS:
            return result
        inputs, outputs = ([x for x in tree_leaves(part) if isinstance(x, Tensor)] for part in (args, result))
        hosts = [x for x in (*inputs, *outputs) if x.is_cpu]
        self.on_host(max(map(_bytes, hosts), default=0))
        if len(hosts) == len(inputs) + len(outputs) or not any(x.numel() for x in outputs or inputs):
            return result
        caller = _caller()
        if name in ("_to_copy", "copy_") and outputs[0].is_cpu:
            self.download(outputs[0])
        elif name in ("_to_copy", "copy_") and hosts:
            self.waits[caller] += not ((kwargs or {}).get("non_blocking") or args[2:] == (True,))
        elif name in ("index", "index_put_", "index_put"):
            self.waits[caller] += sum(x is not None and (x.is_cpu or x.dtype == torch.bool) for x in args[1])
        else:
            self.waits[caller] += name in _BLOCKING
        if "linalg" in name and "norm" not in name:
            self.most_matrices = max(self.most_matrices, inputs[0].shape[:-2].numel())
        read = [] if name in _FILLS else [*outputs, *inputs[1:]] if name in _LOOKUPS else inputs
        passes = inputs[0].element_size() if name == "sort" else 1
        self.launches[caller] += 1
        self.moved[caller] += passes * sum(map(_bytes, (*read, *outputs)))
        return result

    def kernel(self, name: str, size: int) -> None:
        self.launches[f"kernel {name}"] += 1
        self.moved[f"kernel {name}"] += size

    def rehearse(self, call: Callable[..., Result], *args: object) -> Result:
        self.rehearsing = True
        try:
            return call(*args)
        finally:
            self.rehearsing = False

    @contextlib.contextmanager
    def apart(self) -> Iterator[None]:
        """What runs inside is not counted."""
        self.on_host(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            yield
        tracemalloc.start()


class _Served(Index):
    """The CUDA back end's work, with the answers of a CPU index."""

    def __init__(self, index: Index, work: Work) -> None:
        super().__init__(Away(index.reference), index.norm, index.memory)
        self.index, self.work = index, work
        self.cuda = work.rehearse(rehearsal, index.reference, index.norm, index.memory, work.kernel)

    def knn(self, query, ranks, indices, advance):
        self.work.rehearse(lambda: self.cuda.knn(meta_like(query), ranks, indices, advance))
        with self.work.apart():
            found = self.index.knn(None if query is None else query.held, ranks, indices, ignore)
            return tuple(None if each is None else Away(each) for each in found)

    def blocks(self, query, ranks, indices):
        distances, found = self.knn(query, ranks, indices, ignore)
        rows = torch.arange(distances.shape[:2].numel(), device=DEVICE)
        yield Block(rows, distances.flatten(0, 1), None if found is None else found.flatten(0, 1))

    def count(self, query, radius, strict, advance=ignore):
        self.work.rehearse(lambda: self.cuda.count(meta_like(query), meta_like(radius), strict, advance))
        with self.work.apart():
            return Away(self.index.count(None if query is None else query.held, radius.held, strict))


def counted(measure: Callable[..., object], *data: Tensor) -> Work:
    """The work of ``measure(*data)``, with the data on the device already."""
    work, build = Work(), Search.index

    def index(search, reference, *args, **options):
        if not isinstance(reference, Away):
            return build(search, reference, *args, **options)
        with work.apart():
            served = build(search, reference.held, *args, **options)
        return _Served(served, work)

    def twin(program, compiled, plain, *_):
        def served(*args):
            with mock.patch.object(driver, "launcher", return_value=Recorder(work.kernel)):
                work.rehearse(lambda: compiled(*(meta_like(x) if isinstance(x, Away) else x for x in args)))
            with work.apart():
                return Away(plain(*(each.held if isinstance(each, Away) else each for each in args)))

        return served if program else plain

    def reading(method):
        def read(tensor, **options):
            work.download(tensor)
            return method(tensor, **options)

        return mock.patch.object(Away, method.__name__, read)

    with (
        warnings.catch_warnings(),
        mock.patch.object(Search, "index", index),
        mock.patch.object(cuda, "_chosen", twin),
    ):
        warnings.simplefilter("ignore", bpi.BPIWarning)
        placed = [Away(each) for each in data]
        tracemalloc.start()
        try:
            with reading(Away.tolist), reading(Away.numpy), work, Literals():
                measure(*placed)
            work.on_host(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    return work


def normal(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """Correlated normal rows. In single precision, a long column has ties."""
    draws = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return (draws + draws.roll(1, -1) / 2).to(dtype)


def _lines(name: str, work: Work, goals: dict[str, targets.Target]) -> Iterator[Sequence[object]]:
    figures = {
        "launches": work.launches.total(),
        "waits": work.waits.total(),
        "MB to the host": work.downloaded.total() / 1e6,
        "GB moved": work.moved.total() / 1e9,
        "largest host array, MB": work.largest_host_array / 1e6,
    }
    for figure, value in figures.items():
        yield name, figure, value, goals[figure].verdict(value) if figure in goals else ""


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--dtype", choices=("float32", "float64"), default="float32")
    flags.add_argument("--functions", action="store_true", help="also list the work by function")
    args = flags.parse_args()
    shrink, dtype = 50 if args.quick else 1, getattr(torch, args.dtype)
    rows, pairs, problems = 10**7 // shrink, 10**6 // shrink, 1000 // shrink

    def information(x: Tensor) -> object:
        return bpi.mutual_information(x[..., :1], x[..., 1:])

    def untidy(x: Tensor) -> object:
        return bpi.entropy(x[:, :3], weights=x[:, 3], nan_policy="omit")

    def against_a_label(x: Tensor) -> object:
        return bpi.mutual_information(x[:, 0], x[:, 1], discrete="y")

    def mixed_table(x: Tensor) -> object:
        """So many of the README's diamonds, with their numbers on the device and their text on the host."""
        table = {
            name: Away(torch.tensor(own.to_numpy(), device="cpu").double()) if own.dtype.kind in "if" else own
            for name, own in pd.read_csv(_DIAMONDS)[: len(x)].items()
        }
        price = table.pop("price")
        return bpi.mutual_information(table, price)

    def with_gaps(*shape: int, dtype: torch.dtype) -> Tensor:
        """Three rounded columns, of which one row in a hundred has a gap, and then weights."""
        x = normal(*shape, dtype=dtype)
        x[:, :3], x[:, 3] = x[:, :3].round(decimals=2), x[:, 3].sigmoid()
        x[::100, 0] = torch.nan
        return x

    def with_label(*shape: int, dtype: torch.dtype) -> Tensor:
        x = normal(*shape, dtype=dtype)
        x[:, 1] = x[:, 1] > 0
        return x

    cases = {
        f"Entropy, {rows:,} x 3": (bpi.entropy, normal, (rows, 3), targets.DEVICE_ENTROPY),
        "The same with rounding, gaps and weights": (untidy, with_gaps, (rows, 4), targets.DEVICE_UNTIDY),
        f"Information, {pairs:,} pairs": (information, normal, (pairs, 2), targets.DEVICE_INFORMATION),
        "The same against a label": (against_a_label, with_label, (pairs, 2), targets.DEVICE_UNTIDY),
        "Information of a mixed table": (
            mixed_table,
            normal,
            (300 if args.quick else 3000, 1),
            targets.DEVICE_TABLE,
        ),
        f"Entropy, {problems:,} x 500 x 3": (bpi.entropy, normal, (problems, 500, 3), {}),
        f"Information, {problems:,} x 500 pairs": (information, normal, (problems, 500, 2), {}),
    }
    print("Counts on a stand-in device. They are not times, and nothing here ran on a GPU.")
    for name, (measure, draw, shape, goals) in cases.items():
        counted(measure, draw(300, shape[-1], dtype=dtype))  # imports are not host arrays
        work = counted(measure, draw(*shape, dtype=dtype))
        table(("Call", "Figure", "Count", "Target"), _lines(name, work, goals))
        if args.functions:
            lines = (
                (caller, work.launches[caller], work.waits[caller], work.moved[caller] / 1e9)
                for caller in work.launches | work.waits
            )
            table(("Function", "Launches", "Waits", "GB moved"), lines)


if __name__ == "__main__":
    main()
