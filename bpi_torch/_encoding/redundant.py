"""Columns that add nothing to their variable, or that repeat a column of another."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._devices import send
from .._errors import ReliabilityWarning
from .._options import Run
from .._samples.overview import Overview, beside
from .._samples.periods import of_columns
from .._samples.repeats import varying, varying_columns
from .._samples.seeds import permutation, scramble
from .._samples.table import Table, joined

_COMPARED_ROWS = 512
_LEAST_COMPARED = 16


def without_constants(parts: Sequence[Table], seed: int) -> tuple[list[Table], Tensor]:
    """``parts`` without constant columns, and which of them vary at all in each problem, as (B, len(parts)).

    A column that is constant in only some problems becomes noise there, which shares no information either.
    """
    kept, varies = _without_constants(parts, seed, Overview())
    return kept, send(varies, parts[0].numbers.device)


def informative(
    parts: Sequence[Table], given: Table, names: Sequence[str], run: Run
) -> tuple[list[Table], Table, Tensor]:
    """The variables without the columns that add nothing, and (B,) on the host: whether two parts vary."""
    parts, overview = without_conditioned(parts, given, run), Overview()
    overview.expect(_head, [part.numbers for part in parts])
    (*parts, given), varies = _without_constants([*parts, given], run.seed, overview)
    warn_of_copies(parts, names, run, overview)
    return parts, given, varies[:, :-1].sum(1) > 1


def _without_constants(parts: Sequence[Table], seed: int, overview: Overview) -> tuple[list[Table], Tensor]:
    kinds = [part.numbers for part in parts], [part.labels for part in parts]
    overview.expect(varying, kinds[1])
    live, varies = (
        [overview.read(varying, blocks) for blocks in kinds],
        np.zeros((len(parts), len(kinds[0][0])), dtype=bool),
    )
    for blocks, marks in zip(kinds, live, strict=True):
        np.logical_or.at(
            varies, np.arange(len(parts)).repeat([each.shape[2] for each in blocks]), marks.numpy().T
        )
    kept = list(parts)
    for at, own in enumerate(() if live[0].all() else live[0].split([part.width for part in parts], 1)):
        kept[at] = parts[at] if own.all() else _live_columns(parts[at], own, seed, at)
    return kept, torch.from_numpy(varies.T)


def _live_columns(part: Table, live: Tensor, seed: int, place: int) -> Table:
    """The columns of numbers that are ``live`` ``(B, m)`` in some problem, with noise in the others."""
    used = live.any(0).nonzero().flatten()
    live, device = live[:, used], part.numbers.device

    def filled(values: Tensor) -> Tensor:
        values = values[..., send(used, device)]
        for column in (~live).any(0).nonzero().flatten().tolist():
            noise = permutation(values.shape[1], seed, "constant", place, column, device=device)
            values[..., column] = torch.where(send(live[:, column, None], device), values[..., column], noise)
        return values

    return part.map_numbers(filled)._replace(period=of_columns(part.period, used.tolist()))


def without_conditioned(parts: Sequence[Table], given: Table, run: Run) -> list[Table]:
    """``parts``, with a constant for each column that repeats one of ``given`` up to a monotone map.

    Such a column adds nothing, but it ties with its original on the faces of cubes, which biases counts.
    """
    if not given.width or given.numbers.shape[1] < _LEAST_COMPARED:
        return list(parts)
    numbers = joined([*parts, given]).numbers.detach()
    for rows in (slice(_LEAST_COMPARED), slice(None)):
        own, conditions = _order_keys(numbers[:, rows]).tensor_split([numbers.shape[2] - given.width], 1)
        repeats = ((own[..., None] == conditions[:, None]) & varying_columns(given.numbers)[:, None]).any(2)
        if not repeats.any():
            return list(parts)
    run.note("Columns that repeat one of the condition, up to a monotone map, were left out.")
    blocks = repeats[:, None].split([part.width for part in parts], 2)
    return [part.map_numbers((~block).mul) for part, block in zip(parts, blocks, strict=True)]


def _head(blocks: Sequence[Tensor]) -> Tensor:
    """``(B, n, d)``: the first few of the rows that are compared for copies."""
    stride = -(-blocks[0].shape[1] // _COMPARED_ROWS)
    return beside([block[:, : stride * _LEAST_COMPARED : stride] for block in blocks])


def warn_of_copies(
    parts: Sequence[Table], names: Sequence[str], run: Run, overview: Overview | None = None
) -> None:
    """Warn if a column of one variable is a monotone function of a column of another."""
    rows, widths = parts[0].numbers.shape[1], [part.width for part in parts]
    if rows < _LEAST_COMPARED or sum(map(bool, widths)) < 2:
        return
    # Few pairs agree on the order of the first rows, and only those are compared further.
    first_keys = _order_keys((overview or Overview()).read(_head, [part.numbers for part in parts]))
    suspects = (first_keys.sort(1).values.diff(dim=1) == 0).any(1)
    if not suspects.any():
        return
    owners = torch.tensor([place for place, width in enumerate(widths) for _ in range(width)], device="cpu")
    some = joined(
        [part.map(lambda points: points.detach()[:, :: -(-rows // _COMPARED_ROWS)]) for part in parts]
    )
    keys, places = _order_keys(some.numbers[suspects.to(some.numbers.device)]).cpu().sort(dim=1, stable=True)
    same = (keys.diff(dim=1) == 0) & (owners[places].diff(dim=1) != 0)
    if same.any():
        problem, at = same.nonzero()[0].tolist()
        first, second = (names[owner] for owner in owners[places[problem, at : at + 2]].tolist())
        run.warn(
            ReliabilityWarning(
                f"The information that {first} and {second} share is unbounded: one repeats the other, up to "
                "a monotone map. The estimate only reflects the number of rows. Leave out the copy."
            )
        )


def _order_keys(points: Tensor) -> Tensor:
    """``(B, d)`` hashes that are equal for columns in the same or in opposite order."""
    rows = points.shape[1]
    ordered, order = points.mT.contiguous().sort()
    # Equal values share the mean of their ranks.
    centred = torch.searchsorted(ordered, ordered) + torch.searchsorted(ordered, ordered, right=True) - rows
    weights = scramble(np.arange(1, rows + 1)) >> 24
    return (centred * send(weights, order.device).take(order)).sum(2).abs()
