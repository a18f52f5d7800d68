"""Runs the back ends and the measures on a pretend accelerator, which is as strict as a CUDA device.

Its tensors are fake in their device only. They keep their values on the CPU, since torch's own fake
tensors have none and so cannot follow a search that decides what to redo. Registering the device affects the
whole process, so test_placement.py runs this file as a script.
"""

import sys
import traceback
import warnings
from pathlib import Path
from unittest import mock

import pandas as pd
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import bpi_torch as bpi
from bpi_torch._learners import network
from bpi_torch._search import selection
from bpi_torch._search.choice import index_class
from bpi_torch._search.scale.sharded import ShardedIndex
from tests.search.calls import CALLS, figures, is_trained, sample

_setup_privateuseone_for_python_backend()
torch.privateuseone.get_amp_supported_dtype = lambda: [torch.float16]
DEVICE = torch.device("privateuseone:0")
aten = torch.ops.aten
TAKE_HOST_INDICES = (aten.index.Tensor, aten.index_put_.default, aten.index_put.default)
TAKE_HOST_SCALARS = ("index_put", "masked_fill", "fill", "where")  # as do all pointwise operators
NO_BOOL = ("sort", "topk", "argmax", "argmin")
NO_INTEGERS = ("mm", "bmm", "mv", "dot", "addmm", "baddbmm")
NOT_DETERMINISTIC = (aten.median.dim, aten.kthvalue.default, aten.histc.default, aten.put.default)


class Away(torch.Tensor):
    @staticmethod
    def __new__(cls, held):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        tensor.held = held
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise AssertionError("used outside Placement")

    def tolist(self):
        return self.held.tolist()

    def __format__(self, style):
        return format(self.held, style)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("numpy() of a tensor on the device")
        return self.held.numpy().copy()


def is_fitting():
    """Whether the caller fits a learner, or tests for the need of one. Rounding only changes the fit."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
    caller = next((name for name in files if "bpi_torch" in name), "")
    return caller.endswith(
        (
            "network.py",
            "additive.py",
            "dictionary.py",
            "surfaces.py",
            "linear.py",
            "projections.py",
            "need.py",
        )
    )


def objection(func, args, kwargs):
    """Why CUDA would refuse this call, or round it, or not repeat it bit for bit."""
    name = func.overloadpacket.__name__.rstrip("_")
    operands = (args[0], args[2:]) if func in TAKE_HOST_INDICES else (args, kwargs)
    tensors = [x for x in tree_leaves(operands) if isinstance(x, torch.Tensor)]
    scalars = torch.Tag.pointwise in func.tags or name in TAKE_HOST_SCALARS
    written = func._schema.is_mutable and kwargs.get("out", args[0]).is_cpu
    if name != "copy" and (written or any(x.is_cpu and (x.dim() or not scalars) for x in tensors)):
        return "mixes devices"
    dtype = tensors[0].dtype
    if (name in NO_BOOL and dtype == torch.bool) or (name in NO_INTEGERS and not dtype.is_floating_point):
        return f"has no kernel for {dtype}"
    if name in NO_INTEGERS and dtype == torch.float32 and "out" not in kwargs and not is_fitting():
        return "is rounded by TF32 and autocast"
    if func in NOT_DETERMINISTIC:
        return "raises under torch.use_deterministic_algorithms"
    if name in ("index_add", "scatter_add") and dtype.is_floating_point:
        places = args[2].held
        if len(places.unique()) < places.numel():
            return "adds floats in no fixed order"
    return None


class Placement(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        away = any(isinstance(x, Away) for x in tree_leaves((args, kwargs)))
        if away and (reason := objection(func, args, kwargs)):
            raise RuntimeError(f"{func} {reason}")
        if kwargs.get("device") is not None:
            away, kwargs["device"] = kwargs["device"].type != "cpu", torch.device("cpu")
        if away and kwargs.get("generator") is not None:
            raise RuntimeError(f"{func} takes a generator of the CPU")
        held_args, held_kwargs = tree_map_only(Away, lambda x: x.held, (args, kwargs))
        result = func(*held_args, **held_kwargs)
        if away and torch.Tag.inplace_view in func.tags:
            return return_and_correct_aliasing(func, args, kwargs, args[0])
        if func._schema.is_mutable:
            return kwargs.get("out", args[0])
        return tree_map_only(torch.Tensor, Away, result) if away else result


class Literals(TorchFunctionMode):
    """Tensors of Python numbers are made below the dispatcher, so here they are made first and then moved."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func is torch.Tensor.new_tensor:
            func, args, kwargs = torch.tensor, args[1:], {"dtype": args[0].dtype, "device": args[0].device}
        if func in (torch.tensor, torch.as_tensor) and not isinstance(args[0], torch.Tensor):
            return func(*args, **{**kwargs, "device": "cpu"}).to(kwargs.get("device"))
        if func is torch.Tensor.__setitem__ and isinstance(args[2], int | float):
            args = *args[:2], torch.tensor(args[2], dtype=args[0].dtype, device="cpu")
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            lists = (torch.tensor(at, device="cpu") if isinstance(at, list | tuple) else at for at in index)
            args = args[0], tuple(lists), *args[2:]
        if func is torch.ops.bpi_torch.select_neighbours.default:
            func = selection.on_device
        return func(*args, **kwargs)


def answers(index, query, radius):
    ranks = range(1, 4) if query is None else [2, 5]
    return [*index.knn(query, ranks, True, lambda _: None), index.count(query, radius, True)]


def check(name, d, norm, memory):
    generator = torch.Generator().manual_seed(0)
    points = torch.randn(2, 300, d, generator=generator)
    points[:, :100] = points[:, :100] * 1e-3 + 30  # a clump that fails verification and is redone
    radii = torch.rand(2, 300, generator=generator) * d**0.5
    kind = index_class(name)
    for query, radius in ((None, radii), (points[:, 90:130] + 0.5, radii[:, :40].contiguous())):
        expected = answers(kind(points, norm, memory), query, radius)
        with Placement():
            index = kind(points.to(DEVICE), norm, memory)
            found = answers(index, None if query is None else query.to(DEVICE), radius.to(DEVICE))
            assert all(x.device == DEVICE for x in found)
            torch.testing.assert_close([x.cpu() for x in found[::2]], expected[::2], rtol=1e-6, atol=0)


def check_shards(home):
    points = torch.randn(1, 300, 2, generator=torch.Generator().manual_seed(0))
    radius, kind = torch.full((1, 300), 0.3), index_class("tiled")
    expected = answers(kind(points, "max", 2**24), None, radius)
    with Placement():
        index = ShardedIndex(
            points.to(home), "max", 2**24, lambda shard: kind(shard.to(DEVICE), "max", 2**24), 200
        )
        found = [x.cpu() for x in answers(index, None, radius.to(home))]
    torch.testing.assert_close(found[::2], expected[::2], rtol=0, atol=0)


def check_call(name):
    plain = CALLS[name](sample())
    with Placement(), Literals():
        found = figures(CALLS[name](sample().to(DEVICE)))
        assert all(x.device == DEVICE for x in found), name
        found = [x.cpu() for x in found]
    if is_trained(plain):
        torch.testing.assert_close(
            found[:3], figures(plain)[:3], rtol=0, atol=float(plain.stderr) / 4, msg=name
        )
    else:
        torch.testing.assert_close(found, figures(plain), rtol=1e-3, atol=1e-4, msg=name)


def check_a_real_table():
    """The README's first question, from a data frame."""
    table = pd.read_csv(Path(__file__).parents[2] / "examples/data/diamonds.csv")
    x, y = table.drop(columns="price"), table.price
    plain, devices, forward = bpi.mutual_information(x, y), set(), network.Networks.forward

    def watched(networks, weights, rows):
        devices.add(weights.first.device)
        return forward(networks, weights, rows)

    with Placement(), Literals(), mock.patch.object(network.Networks, "forward", watched):
        found = bpi.mutual_information(x, y, device=DEVICE)
    assert devices == {DEVICE}
    assert abs(found.value - plain.value) < plain.stderr


def check_that_mixing_is_caught():
    with Placement():
        try:
            torch.ones(3, device=DEVICE).gather(0, torch.arange(3))
        except RuntimeError as error:
            return "mixes devices" in str(error)
    return False


if __name__ == "__main__":
    assert check_that_mixing_is_caught()
    check("dense", 9, "euclidean", 2**22)
    check("dense", 3, "max", 2**24)
    check("faiss", 9, "euclidean", 2**22)
    check("tiled", 4, "euclidean", 2**24)
    check("host", 4, "max", 2**24)
    check_shards("cpu")
    check_shards(DEVICE)
    check("sorted", 1, "euclidean", 2**24)
    warnings.simplefilter("ignore")
    network._STEPS_A_ROOT_ROW = 1  # every step runs the same operators, and each is slow here
    check_a_real_table()
    for name in CALLS:
        if name != "functional":  # which differentiates g, and autograd needs a real device
            check_call(name)
    sys.stdout.write("placed")
