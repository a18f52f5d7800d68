"""Runs the torch back ends on a pretend accelerator, which refuses to mix its tensors with the CPU's.

Its tensors are fake in their device only. They keep their values on the CPU, since torch's own fake
tensors have none and so cannot follow a search that decides what to redo. Registering the device affects the
whole process, so test_placement.py runs this file as a script.
"""

import sys

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from bpi_torch._search.choice import index_class
from bpi_torch._search.sharded import ShardedIndex

_setup_privateuseone_for_python_backend()
DEVICE = torch.device("privateuseone:0")
aten = torch.ops.aten
TAKE_HOST_INDICES = (aten.index.Tensor, aten.index_put_.default, aten.index_put.default)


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


class Placement(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        operands = (args[0], args[2:]) if func in TAKE_HOST_INDICES else (args, kwargs)
        tensors = [x for x in tree_leaves(operands) if isinstance(x, torch.Tensor)]
        away = any(isinstance(x, Away) for x in tree_leaves((args, kwargs)))
        if away and func is not aten.copy_.default and any(x.dim() and x.is_cpu for x in tensors):
            raise RuntimeError(f"{func} mixes devices")
        if kwargs.get("device") is not None:
            away, kwargs["device"] = kwargs["device"].type != "cpu", torch.device("cpu")
        held_args, held_kwargs = tree_map_only(Away, lambda x: x.held, (args, kwargs))
        result = func(*held_args, **held_kwargs)
        if func._schema.is_mutable:
            return kwargs.get("out", args[0])
        return tree_map_only(torch.Tensor, Away, result) if away else result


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


def check_shards_sent_from_the_host():
    points = torch.randn(1, 300, 2, generator=torch.Generator().manual_seed(0))
    radius, kind = torch.full((1, 300), 0.3), index_class("tiled")
    expected = answers(kind(points, "max", 2**24), None, radius)
    with Placement():
        index = ShardedIndex(points, "max", 2**24, lambda shard: kind(shard.to(DEVICE), "max", 2**24), 200)
        found = answers(index, None, radius)
    torch.testing.assert_close(found[::2], expected[::2], rtol=0, atol=0)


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
    check_shards_sent_from_the_host()
    check("sorted", 1, "euclidean", 2**24)
    sys.stdout.write("placed")
