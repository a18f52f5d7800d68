"""Shared information as a sum of entropies: the paper's form, for any entropy method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._density.variance import row_variance
from ..._errors import InputError
from ..._options import Run
from ..._samples.table import Table, joined
from ..common.functionals import ShannonEntropy
from ..common.outcome import Job, Method, Outcome, summed_bias
from ..entropy.bipartite import BPI
from .frame import rescaled, standardised
from .method import InformationMethod


@dataclass(frozen=True)
class Entropies(InformationMethod):
    """``H(x) + H(y) - H(x, y)`` on the same rows, so that the variance is that of the summed terms."""

    method: Method

    def _rescaled(self, parts: Sequence[Table], run: Run) -> list[Table]:
        if any(part.discrete for part in parts):
            raise InputError(
                f"method={self.method!r} needs densities, and labels have none. "
                "Leave method out, or pass bpi.KSG()."
            )
        return [rescaled(part, standardised(part.numbers)) for part in parts]

    def _information(self, parts: Sequence[Table], given: Table, run: Run) -> Outcome:
        joint = _entropy(self.method, joined([*parts, given]), run)
        # The paper uses one k for all three densities.
        method = joint.method if isinstance(self.method, BPI) else self.method
        signed = [(-1, joint), *((1, _entropy(method, joined([part, given]), run)) for part in parts)]
        if given.width:
            signed.append((1 - len(parts), _entropy(method, given, run)))

        value = torch.stack([sign * each.value for sign, each in signed]).sum(0)
        bias_error, low = summed_bias(signed)
        shares = [sign * each.terms for sign, each in signed if each.terms is not None]
        if len(shares) < len(signed) or len({each.shape for each in shares}) > 1:
            variance = torch.stack([sign**2 * each.variance for sign, each in signed]).sum(0)
            return Outcome(method, value, variance, bias_error, low_bias_error=low)
        terms = torch.stack(shares).sum(0)
        distinct = _mean_by_row(terms.detach(), joint.rows)
        window = run.window if joint.rows is None else run.window.at(joint.rows.unique())
        variance = row_variance(distinct, window) / distinct.shape[1]
        return Outcome(method, value, variance, bias_error, terms, joint.rows, low_bias_error=low)


def _entropy(method: Method, part: Table, run: Run) -> Outcome:
    [(_, [outcome])] = type(method)._evaluate(
        [method], Job(part.numbers, [ShannonEntropy()], run.periodic(part.period))
    )
    return outcome


def _mean_by_row(terms: Tensor, rows: Tensor | None) -> Tensor:
    """Repeated splits evaluate a row several times, and it still counts once."""
    if rows is None:
        return terms
    _, places, counts = rows.unique(return_inverse=True, return_counts=True)
    return terms.new_zeros(len(counts), len(terms)).index_put_((places,), terms.T, accumulate=True).T / counts
