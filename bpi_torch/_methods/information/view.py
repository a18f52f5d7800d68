"""One column for each of two variables, chosen to keep their strongest linear or quadratic dependence.

No function of the variables shares more than they do, and two columns are measured with little bias. The
information of this view is therefore a floor under the estimate in many dimensions.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._devices import in_batches
from ..._memory import row_chunks
from ..._samples.table import Table
from .frame import symmetric_whitener

_ROWS_PER_FEATURE = 20
_MOST_FEATURES = 128
_RIDGE = 1e-6


def strongest_view(parts: Sequence[Table]) -> tuple[list[Table], float] | None:
    """The first canonical pair of the features of two variables, and the information of its overfit.

    None if the variables are narrow already, or the rows too few. Labels and single columns stay as they are.
    """
    batch, rows, _ = parts[0].numbers.shape
    if all(part.width < 2 for part in parts) or any(part.width + part.labels.shape[2] < 1 for part in parts):
        return None
    parts = [part.merged() for part in parts]
    most = min(_MOST_FEATURES, rows // _ROWS_PER_FEATURE)
    classes = [int(part.labels.max()) + 1 if part.discrete else 0 for part in parts]
    if any(2 * part.width + count > most for part, count in zip(parts, classes, strict=True)):
        return None

    def features(side: int, chunk: slice) -> Tensor:
        return _features(parts[side].map(lambda points: points[:, chunk]), classes[side], most)

    sizes = [features(side, slice(1)).shape[2] for side in (0, 1)]
    chunks = list(row_chunks(rows, batch * sum(sizes) // 8, parts[0].numbers.device))
    total = second = parts[0].numbers.new_zeros((), dtype=torch.float64)
    for chunk in chunks:
        both = torch.cat([features(0, chunk).mT, features(1, chunk).mT], 1).mT
        total, second = total + both.sum(1, keepdim=True), second + both.mT @ both
    covariance = (second - total.mT @ total / rows) / rows
    x, y = slice(sizes[0]), slice(sizes[0], None)
    roots = [symmetric_whitener(covariance[:, own, own], _RIDGE)[0] for own in (x, y)]
    left, _, right = in_batches(
        torch.linalg.svd, roots[0] @ covariance[:, x, y] @ roots[1], full_matrices=False
    )
    directions = roots[0] @ left[..., :1], roots[1] @ right.mT[..., :1]

    view, fitted = list(parts), 0.0
    for side, part in enumerate(parts):
        if part.width > 1:
            column = torch.cat([features(side, chunk) @ directions[side] for chunk in chunks], 1)
            view[side] = Table.of(column)
        fitted += sizes[side] ** 0.5
    return view, fitted**2 / (2 * rows)


def _features(part: Table, classes: int, most: int) -> Tensor:
    """The columns, their squares, their products if there is room for them, and the classes' indicators."""
    numbers = part.numbers.mT.double()  # whole columns are multiplied and copied far quicker
    found = [numbers, numbers.square()]
    if part.width * (part.width + 3) // 2 + classes <= most:
        first, second = torch.triu_indices(part.width, part.width, 1, device=numbers.device)
        found.append(numbers.index_select(1, first).mul_(numbers.index_select(1, second)))
    if classes:
        found.append(
            (part.labels[:, None, :, 0] == torch.arange(1, classes, device=numbers.device)[:, None]).double()
        )
    return torch.cat(found, 1).mT
