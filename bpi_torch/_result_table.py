"""The figures of a result as a pandas table, and the part of such a table that is shown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ._printable import printable

_STYLE = {"max_rows": 30, "float_format": "{:.3f}".format}


def table_of(figures: Mapping[str, Tensor], columns: Sequence[str] | None, column_axes: int) -> Any:
    """One row for each value. The last ``column_axes`` run over the ``columns``, and a pair comes once."""
    import pandas as pd

    frame = pd.DataFrame({name: each.numpy(force=True).ravel() for name, each in figures.items()})
    shape, titles = figures["value"].shape, ("column", "other")[:column_axes]
    batch = [range(size) for size in shape[: len(shape) - len(titles)]]
    if axes := [*batch, *[columns or range(shape[-1]) for _ in titles]]:
        index = pd.MultiIndex.from_product(axes, names=[None] * len(batch) + list(titles))
        frame.index = index if axes[1:] else index.get_level_values(0)
    return frame[np.triu(np.ones(shape, dtype=bool), 1).ravel()] if column_axes == 2 else frame


def shown(frame: Any, *, html: bool = False) -> str:
    """The scores or pairs as text, largest first."""
    frame = frame.sort_values("value", ascending=False, kind="stable")
    frame = frame[["value", "low", "high", "strength", *["at_least"] * bool(frame["at_least"].any())]]
    frame = frame.rename(index=lambda name: printable(str(name)))
    return str(frame.to_html(**_STYLE) if html else frame.to_string(**_STYLE, sparsify=False))
