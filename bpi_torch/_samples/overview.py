"""The few figures that the host needs of some rows, fetched from a device together.

Each check reads its own figure, as if it were alone. Whoever knows which checks will follow announces their
figures first, and one transfer then serves them all. On the CPU nothing is computed before it is read.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from .._devices import gathered

Figure = Callable[..., Tensor]
"""A small tensor, computed without a wait from some blocks ``(B, T, d)`` and any hashable options."""


class Overview:
    """The figures that were read or announced. Blocks are known by identity, and so must never change."""

    def __init__(self) -> None:
        self._figures: dict[Hashable, Tensor] = {}
        self._blocks: list[Tensor] = []  # while they live, no other tensor has their identity

    def expect(self, figure: Figure, blocks: Sequence[Tensor], *options: Hashable) -> None:
        """Have a device compute ``figure(blocks, *options)``, to come with the next one that is read."""
        if not blocks[0].is_cpu:
            self._start(figure, blocks, options)

    def read(self, figure: Figure, blocks: Sequence[Tensor], *options: Hashable) -> Tensor:
        """``figure(blocks, *options)`` on the host. Never write to it."""
        key = self._start(figure, blocks, options)
        if not self._figures[key].is_cpu:
            self._figures = dict(zip(self._figures, gathered(list(self._figures.values())), strict=True))
        return self._figures[key]

    def _start(self, figure: Figure, blocks: Sequence[Tensor], options: tuple[Hashable, ...]) -> Hashable:
        key = (figure, options, *map(id, blocks))
        if key not in self._figures:
            self._blocks += blocks
            plain = [block.detach() if block.requires_grad else block for block in blocks]
            self._figures[key] = figure(plain, *options)
        return key


def beside(blocks: Sequence[Tensor]) -> Tensor:
    """The columns of all ``blocks``, which are copied only if there are several."""
    return torch.cat(list(blocks), -1) if len(blocks) > 1 else blocks[0]


def spaced_rows(blocks: Sequence[Tensor], most: int) -> Tensor:
    """``(n, d)``: at ``most`` so many rows of the first problem, at even distances."""
    return beside([block[0, :: -(-block.shape[1] // most)] for block in blocks])
