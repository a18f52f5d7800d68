"""The estimator that most of the literature uses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..._errors import check_integer
from ..._options import Run
from ..._samples.table import Table, joined
from ..common.outcome import Outcome
from ..common.variance import row_variance
from ..entropy.leave_one_out import others
from .counting import Space, counted_terms
from .frame import rescaled, standardised
from .method import InformationMethod, refuse_gradients
from .tables import tabulated


@dataclass(frozen=True, kw_only=True)
class KSG(InformationMethod):
    """The first estimator of Kraskov, Stögbauer and Grassberger, on columns scaled to unit variance.

    It is ``psi(k) + psi(T) - mean(psi(n_x + 1) + psi(n_y + 1))``, where ``n_x`` and ``n_y`` count the rows
    that are nearer in x and in y than the k-th neighbour is in both, by the max norm. With a condition it is
    Frenzel and Pompe's form, and with labels Ross's. The interval makes no allowance for bias.

    References:
        - Kraskov, Stögbauer and Grassberger (2004), doi:10.1103/PhysRevE.69.066138.
        - Frenzel and Pompe (2007), doi:10.1103/PhysRevLett.99.204101.
        - Ross (2014), doi:10.1371/journal.pone.0087357.
    """

    k: int = 4

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", check_integer("k", self.k))

    def _rescaled(self, parts: Sequence[Table], run: Run) -> list[Table]:
        refuse_gradients(self, parts)
        return [rescaled(part, standardised(part.numbers)) for part in parts]

    def _information(self, parts: Sequence[Table], given: Table, run: Run) -> Outcome:
        joint = joined([*parts, given])
        rows = joint.numbers.shape[1]
        if not joint.width:
            return tabulated(self, parts, given, run)
        others(rows, run.window, self.k)
        spaces = [Space(given, len(parts) - 1), *(Space(joined([part, given])) for part in parts)]
        terms = counted_terms(joint, spaces, [self.k], run.search, run.window)[0][:, 0]
        return Outcome(self, terms.mean(1), row_variance(terms, run.window) / rows, terms=terms)
