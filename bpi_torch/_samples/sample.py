"""The one way in for data: any array or frame to a checked batch of points without harmful ties.

One sample, the variables of a joint table and each sample of a divergence all take the same steps. The host
decides on ties from a bounded choice of rows, and the device that holds them treats them all.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import DataWarning
from .checks import check_full_rank
from .cleaning import Cleaning
from .copies import distinct, refusal, without_copies
from .intake import checked, of_numbers
from .kinds import ATOMS, ROUNDED, Need
from .levels import NUMBERS, Inference, atom_labels, with_levels
from .spread import spread
from .survey import Survey, survey
from .variable import Sample

__all__ = ["Cleaning", "Need", "Sample", "prepare", "untied"]


def prepare(
    data: Any, cleaning: Cleaning, *, name: str = "x", need: Need = Need.DENSITY, full_rank: bool = True
) -> Sample:
    """Check ``data`` of shape (T,), (T, d) or (*batch, T, d), and make its rows distinct.

    With ``full_rank``, constant and collinear columns are errors. Continuous data are not copied.
    """
    cleaning.refuse_category()
    [sample] = checked([of_numbers(data, name)], cleaning)
    if full_rank:
        check_full_rank(sample)
    return distinct(sample, cleaning) if need is Need.SUPPORT else untied([sample], cleaning, need)[0]


def untied(
    samples: Sequence[Sample], cleaning: Cleaning, need: Need, inference: Inference = NUMBERS
) -> list[Sample]:
    """Leave no two rows equal, and for ``Need.DEPENDENCE`` no two numbers of a column that varies.

    Frequent values become labels where ``inference`` says so, copied rows are dropped from all ``samples``,
    and the remaining ties are spread. Notes and warnings that concern them all stand in the first.
    """
    found = survey(samples, cleaning, need, ranked=inference.ranked)
    if found is not None and (coded := with_levels(found, inference, cleaning.memory)):
        samples, found = coded, survey(coded, cleaning, need)
    if found is None:
        return list(samples)
    samples, to_spread = without_copies(found, cleaning, need)
    if samples[0].points is found.samples[0].points:  # no rows were dropped
        found = replace(found, samples=samples)
    elif (found := survey(samples, cleaning, need)) is None:
        return samples
    elif found.faulty.any() and not need.takes_ties(cleaning):
        raise refusal(found, int(found.faulty.argmax()))
    else:
        found, to_spread = replace(found, copied=np.zeros_like(found.copied)), False

    everything = need.takes_ties(cleaning) or cleaning.ties == "spread"
    moving = found.rounded | (found.atoms & (need is Need.RATIO))
    moving |= found.tied & (everything or (to_spread and found.faulty[:, None]))
    atoms = found.atom_codes(found.columns) if need is Need.RATIO else atom_labels(found, inference)
    samples = spread(found, moving, cleaning, joint=need is Need.DEPENDENCE)
    if len(light := np.argwhere(found.atoms & ~moving)):
        doubt = DataWarning(f"{found.atom_words(*light[0])}. The estimate may be a little too low.")
        samples[0] = samples[0].warning(doubt)
    return [_as_read(found, *each, atoms) for each in zip(samples, found.spans, strict=True)]


def _as_read(found: Survey, sample: Sample, span: range, atoms: Mapping[int, Any]) -> Sample:
    """The ``sample`` that holds the columns ``span``, with their kinds and the codes of their ``atoms``."""
    for kind, flags in ((ROUNDED, found.rounded), (ATOMS, found.atoms)):
        sample = sample.with_kind(kind, np.flatnonzero(flags[:, span].any(0)).tolist())
    return replace(sample, atoms={at: atoms[index] for at, index in enumerate(span) if index in atoms})
