"""Awkward samples, and the brute force that checks an index of them."""

import math

import torch

from bpi_torch._search.protocol import collect

MEMORY = 2**28


def draw(kind, shape, dtype, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(shape, generator=generator, dtype=torch.float64)
    if kind == "ties":
        x = x.round()
    elif kind == "constant":
        x = torch.ones_like(x)
    elif kind == "heavy":
        x = x / torch.randn((*shape[:2], 1), generator=generator, dtype=torch.float64) ** 2
    elif kind == "clumps":
        x[:, ::2] = 100 + 1e-3 * x[:, ::2]
    elif kind == "ascending":
        x = x.sort(1).values
    return x.to(dtype)


def all_distances(reference, query, norm):
    points = reference if query is None else query
    p = math.inf if norm == "max" else 2
    table = torch.cdist(points.double(), reference.double(), p, "donot_use_mm_for_euclid_dist")
    if query is None:
        table.diagonal(dim1=1, dim2=2).fill_(math.inf)
    return table


def check_neighbours(index, query, ranks):
    table = all_distances(index.reference, query, index.norm)
    expected = table.sort().values[..., [rank - 1 for rank in ranks]]
    tolerance = {"rtol": 16 * torch.finfo(index.reference.dtype).eps, "atol": 0}
    distances, indices = index.knn(query, ranks, True, lambda _: None)
    torch.testing.assert_close(distances.double(), expected, **tolerance)
    torch.testing.assert_close(table.gather(2, indices), expected, **tolerance)
    assert (indices.sort().values.diff() > 0).all()
    points = index.reference if query is None else query
    streamed, _ = collect(index.blocks(query, ranks, False), points, len(ranks), False, lambda _: None)
    assert torch.equal(streamed, distances)
