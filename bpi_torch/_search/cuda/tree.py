"""The k-d trees of a batch, built on the device without a wait for the host. See ``build.cu``."""

from __future__ import annotations

import torch
from torch import Tensor

from . import programs
from .launcher import Launcher
from .programs import WARP

_WARP_LEVELS = 5  # a warp has a lane for each node that lies this many levels under another
_MOST_LEVELS_A_SORT = 4
_SHORT_NODE_BITS = 12  # a key of 32 bits, which sorts in half the passes, then keeps ten for the mantissa


def depth_of(size: int) -> int:
    """The level of the leaves. A tree has room for at least one packet."""
    return (-(-max(size, WARP) // programs.LEAF) - 1).bit_length()


def sorted_levels(size: int, d: int) -> list[int]:
    """The levels whose nodes are ordered by a sort of all points. Warps split the last five by themselves.

    One sort cuts a node into slabs for several levels, as long as that leaves every column its turn.
    """
    depth = depth_of(size)
    step = depth if d == 1 else max(1, min(_MOST_LEVELS_A_SORT, depth // (d + 2)))
    return list(range(0, depth - _WARP_LEVELS, max(1, step)))


class PacketTree:
    """Points ``(B, M, d)`` in packets of 32 that lie close together.

    Attributes:
        rows: ``(B, M)`` int32, the row at each position.
        packets: ``(B, ceil(M / 32), d, 32)``.
        boxes: ``(B, 2 ** (depth + 1), d, 2)``, the ends of each node's sides. Those above the leaves are
            valid after :meth:`join_boxes`, which points that serve only as queries do without.
    """

    def __init__(self, points: Tensor, launcher: Launcher) -> None:
        batch, size, d = points.shape
        self.depth = depth_of(size)
        self._launcher, self._program = launcher, programs.build_program(points.dtype)
        self.rows = torch.arange(size, dtype=torch.int32, device=points.device).expand(batch, -1).contiguous()
        for level in sorted_levels(size, d):
            self._sort_nodes(points, programs.LEAF << (self.depth - level))
        self.packets = points.new_empty(batch, -(-size // WARP), d, WARP)
        self.boxes = points.new_empty(batch, 2 << self.depth, d, 2)
        subtree = programs.LEAF << _WARP_LEVELS
        launcher.launch(
            self._program,
            "split_subtrees",
            batch * -(-size // subtree),
            *(points, self.rows, self.packets, self.boxes, size, d, self.depth),
            shared=subtree * (points.element_size() + 4),
        )

    def join_boxes(self) -> None:
        (batch, size), d = self.rows.shape, self.boxes.shape[2]
        for level in range(self.depth, 0, -_WARP_LEVELS):
            warps = batch * -(-(1 << level) // WARP)
            self._launcher.launch(self._program, "join_boxes", warps, self.boxes, size, d, self.depth, level)

    def _sort_nodes(self, points: Tensor, span: int) -> None:
        """Order each node of ``span`` positions along its widest column."""
        batch, size, d = points.shape
        nodes, launch = batch * -(-size // span), self._launcher.launch
        columns, node_bits = self.rows.new_empty(nodes), (nodes - 1).bit_length()
        short = points.dtype == torch.float32 and d > 1 and node_bits <= _SHORT_NODE_BITS
        keys = self.rows.new_empty(batch * size, dtype=torch.int32 if short else torch.int64)
        launch(self._program, "choose_columns", nodes, points, self.rows, columns, size, d, span)
        arguments = (
            points,
            self.rows,
            columns,
            *((None, keys) if short else (keys, None)),
            size,
            d,
            span,
            node_bits,
        )
        launch(self._program, "sort_keys", batch * -(-size // WARP), *arguments)
        self.rows = self.rows.view(-1).index_select(0, keys.sort(stable=True).indices).view(batch, size)
