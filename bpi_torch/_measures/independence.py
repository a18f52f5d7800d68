"""Permutation tests of independence, and of conditional independence."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._encoding.arguments import arguments_of
from .._encoding.redundant import warn_of_copies, without_conditioned, without_constants
from .._encoding.variables import read_variables
from .._errors import check_integer
from .._estimate import Estimate
from .._methods.common.outcome import Method
from .._methods.independence.permutations import conditional, subsample, unconditional
from .._methods.information.method import InformationMethod
from .._options import Options, Run
from .classical import is_classical
from .information import chosen_method, varying_information
from .report import home_of, report

if TYPE_CHECKING:
    from typing_extensions import Unpack

_MOST_SMOOTHED = 5  # columns of a condition on which the regression can be trusted by itself


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class IndependenceTest:
    """The result of :func:`independence_test`. Tensors have the input's batch shape.

    Attributes:
        estimate: The mutual information. Without a condition, it is the test's statistic.
        permutations: The number of shuffles that each problem had.
    """

    estimate: Estimate
    permutations: Tensor
    _pvalue: Tensor

    def pvalue(self) -> Tensor:
        """The probability of so large a statistic if the variables are independent."""
        return self._pvalue

    def to_dict(self, *, level: float = 0.95) -> dict[str, Any]:
        """The estimate's dictionary, with ``pvalue`` and ``permutations``."""
        own = {"pvalue": self._pvalue.tolist(), "permutations": self.permutations.tolist()}
        return {**self.estimate.to_dict(level=level), **own}

    def __repr__(self) -> str:
        if self._pvalue.ndim:
            verdict = f", p-values {self._pvalue.cpu().numpy().round(4)}"
        else:
            verdict = f": p = {self._pvalue:.3g} from {self.permutations} shuffles"
        return f"independence test{verdict}\n{self.estimate!r}"


@torch.no_grad()
def independence_test(
    x: Any,
    y: Any,
    *,
    given: Any = None,
    permutations: int = 199,
    discrete: bool | str | Collection[str] = False,
    method: InformationMethod | Method | None = None,
    **options: Unpack[Options],
) -> IndependenceTest:
    """Test whether ``x`` and ``y`` are independent, or independent once ``given`` is known.

    Without ``given``, the mutual information is compared with that of shuffles, and the level is exact for
    independent rows. With a ``window`` the series ``y`` is turned in a circle rather than shuffled, which
    keeps its dependence in time. With ``groups`` and no window, whole groups are exchanged.

    With ``given``, functions of each variable are regressed on it, and the covariances of the residuals are
    compared with those after shuffles among rows that are alike in ``given``. The level is exact for
    independent rows if ``given`` holds only labels, and otherwise needs one variable to change smoothly with
    it. ``window`` is then ``"auto"`` by default, and ``method`` only affects the result's ``estimate``. Given
    more than five columns that need the learners, the p-value is at least that of the default ``estimate``.

    See :func:`mutual_information` for the other arguments.

    Args:
        permutations: The most shuffles to make. Shuffling stops once 20 have reached the statistic, by Besag
            and Clifford's rule, which keeps the level. If none has, the p-value is ``1 / (permutations + 1)``
            or, from 199 shuffles on, a smaller and cautious one that is extrapolated from the largest.

    References:
        - Shah and Peters (2020), doi:10.1214/19-AOS1857.
        - Runge (2018), https://proceedings.mlr.press/v84/runge18a.html.
        - Besag and Clifford (1991), doi:10.1093/biomet/78.2.301.
    """
    permutations = check_integer("permutations", permutations)
    chosen, run = chosen_method(method), Run.from_options(options, window=None if given is None else "auto")
    variables, sample = read_variables(arguments_of({"x": x, "y": y, "given": given}, discrete), run, chosen)
    parts = list(variables.values())
    if "given" in variables:
        parts[:2] = without_conditioned(parts[:2], variables["given"], run)
    parts, varies = without_constants(parts, run.seed)
    warn_of_copies(parts[:2], list(variables), run)
    first, second, *rest = chosen._rescaled(parts, run)
    live = varies[:, :2].all(1)
    wide = bool(rest) and rest[0].columns > _MOST_SMOOTHED and not is_classical(chosen)
    if wide:
        outcome = varying_information(parts[:2], parts[2], live, chosen, run, rescaled=False)
    else:
        outcome = varying_information(
            [first, second], rest[0] if rest else first.nothing(), live, chosen, run
        )
        if sum(part.columns for part in parts) > 2 and not is_classical(chosen):
            run.note("This estimate is that of neighbours alone; mutual_information also uses learners.")

    tested, value = run, outcome.value
    if run.rows:
        rows, tested = subsample(parts, run)
        parts = [part.at(rows) for part in parts]
    if rest:
        measure, (pvalue, made) = (
            "conditional mutual information",
            conditional(parts, live, permutations, tested),
        )
    else:
        if run.rows and live.any():
            first, second = chosen._rescaled(parts, tested)
            value = chosen._information([first, second], first.nothing(), tested).value
        measure = "mutual information"
        pvalue, made = unconditional(first, second, value, live, permutations, chosen, tested)
    estimate = report(measure, outcome, replace(sample, columns=None), run, home=home_of(x))
    pvalue, made = (figure.view(sample.batch_shape).to(home_of(x)) for figure in (pvalue, made))
    if wide and "learned_weight" in estimate.diagnostics:
        # What the regression misses of a whole table would pass for dependence. The learners allow for that.
        pvalue = pvalue.maximum(
            estimate.diagnostics["learned_weight"] * estimate.pvalue(alternative="greater")
        )
    return IndependenceTest(estimate=estimate, permutations=made, _pvalue=pvalue)
