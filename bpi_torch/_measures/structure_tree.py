"""The tree of pairwise dependences that is closest to the joint density."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from .._estimate import Estimate, Measured
from .._methods.common.outcome import Method
from .._methods.information.method import InformationMethod
from .._options import Options
from .factors import Column
from .pairwise import mutual_information_matrix

if TYPE_CHECKING:
    from typing_extensions import Unpack

Edge = tuple[int, int]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ChowLiuTree(Measured):
    """The d - 1 edges, strongest first. ``value``, ``stderr`` and ``interval()`` are their information.

    Attributes:
        edges: Pairs of column names, or of numbers if the columns have no names.
        rivals: For each edge, the likeliest other pair to join the two parts that it joins; None if d = 2.
        wrong_choice: ``(d - 1,)``: the predicted probability that the rival is as strong or stronger.
        matrix: The mutual information of all pairs.
    """

    edges: tuple[tuple[Column, Column], ...]
    rivals: tuple[tuple[Column, Column] | None, ...]
    wrong_choice: Tensor
    matrix: Estimate

    def _particulars(self, level: float) -> dict[str, Any]:
        return {**super()._particulars(level), **self._members("edges", "rivals", "wrong_choice")}

    def __repr__(self) -> str:
        lines = [f"Chow-Liu tree: mutual information in {self.unit}, with 95% intervals"]
        figures = torch.stack([self.value, *self.interval(), self.wrong_choice], 1).tolist()
        for (a, b), rival, (value, low, high, risk) in zip(self.edges, self.rivals, figures, strict=True):
            caveat = f"; {rival[0]} - {rival[1]} instead with probability {risk:.2f}" if rival else ""
            lines.append(f"  {a} - {b}: {value:.3f} [{low:.3f}, {high:.3f}]{caveat * (risk >= 0.01)}")
        return "\n".join([*lines, *self._remarks()])


def chow_liu_tree(
    x: Any,
    *,
    discrete: bool | str | int | Collection[str | int] = False,
    method: InformationMethod | Method | None = None,
    **options: Unpack[Options],
) -> ChowLiuTree:
    """The spanning tree over the columns of ``x`` ``(T, d)`` with the most mutual information on its edges.

    Among densities that factor along a tree, that one is closest to the truth in Kullback-Leibler divergence
    (Chow and Liu). The arguments are those of :func:`mutual_information_matrix`.

    References:
        - Chow and Liu (1968), doi:10.1109/TIT.1968.1054142.
    """
    matrix = mutual_information_matrix(x, discrete=discrete, method=method, **options)
    if matrix.value.ndim > 2:
        raise InputError(f"x is a batch of shape {tuple(matrix.value.shape[:-2])}. Pass one table (T, d).")
    value, errors = matrix.value.numpy(force=True), torch.stack(matrix._errors()).numpy(force=True)
    parents = _spanning_tree(value)
    below = np.eye(len(value), dtype=bool)  # below[a, b]: b is in the subtree of a
    for child, parent in reversed(parents.items()):
        below[parent] |= below[child]
    edges = sorted(parents.items(), key=lambda edge: -value[edge])
    rivals, scores = zip(*(_rival(edge, below[edge[0]], value, errors) for edge in edges), strict=True)

    def named(edge: Edge) -> tuple[Column, Column]:
        labels = matrix.columns or range(len(value))
        return labels[min(edge)], labels[max(edge)]

    first, second = map(list, zip(*edges, strict=True))
    shared = {field.name: getattr(matrix, field.name) for field in fields(Measured)}
    shared.update({name: part[first, second] for name, part in shared.items() if isinstance(part, Tensor)})
    return ChowLiuTree(
        **{**shared, "measure": "Chow-Liu tree"},
        edges=tuple(map(named, edges)),
        rivals=tuple(rival and named(rival) for rival in rivals),
        wrong_choice=torch.special.ndtr(-matrix.value.new_tensor(scores)),
        matrix=matrix,
    )


def _spanning_tree(weights: np.ndarray) -> dict[int, int]:
    """Each node's parent in the heaviest tree, parents before children, by Prim's algorithm from node 0."""
    outside = np.arange(len(weights)) > 0
    nearest, parents = np.zeros(len(weights), dtype=int), {}
    while outside.any():
        links = weights[nearest, np.arange(len(weights))]
        node = int(np.where(outside, links, -np.inf).argmax())
        parents[node], outside[node] = int(nearest[node]), False
        nearest[weights[node] > links] = node
    return parents


def _rival(edge: Edge, side: np.ndarray, value: np.ndarray, errors: np.ndarray) -> tuple[Edge | None, float]:
    """The pair across the cut that trails ``edge`` by the fewest errors, and that number.

    The two estimates are taken as independent. Those that share a column correlate positively, so the number
    errs on the low side. Of the ``errors`` below and above, each has the one that faces the other.
    """
    across = side[:, None] & ~side
    across[edge] = False
    if not across.any():
        return None, np.inf
    scores = (value[edge] - value[across]) / np.hypot(errors[0][edge], errors[1][across]).clip(min=1e-100)
    first, second = np.argwhere(across)[scores.argmin()].tolist()
    return (first, second), float(scores.min())
