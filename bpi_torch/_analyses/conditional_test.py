"""The test that all jobs share: does a column tell anything of the target, once some others are known?

If it does not, then no function of the column is correlated with the target's residual, once the condition is
taken out of both. Errors of the two regressions bias that covariance only by their product (Shah and Peters
2020). So one fit of the target serves all columns, and each of them costs a few matrix products.

A column has about ten functions: its ranks from straight to oscillating, or its classes. A number's spread is
tested as well as its mean. The chi-square law allows for uneven variance and for the skew of rare classes,
and Bonferroni's rule pays for every function. A column that follows several of the others, such as their
ratio, could stand in for what the fit has missed. So before it counts, it is tested again with its own
prediction in the condition.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence

import torch
from torch import Tensor

from .._devices import constant
from .._learners.folds import folds
from .._options import Run
from .._samples.table import Table, joined
from .condition import Condition, Target, prediction
from .evidence import FLOOR, Residual, log_pvalues
from .features import FACTORS, Block, blocks_of

# Budgets of time and memory.
_KEPT_ROWS = 2**16  # in all the conditions that are kept
_MOST_PAIRED = 512  # columns

_PRODUCT_SHARE = 0.2  # of a column's level, for its products with the condition


class ConditionalTest:
    """Tests of ``variables`` against one ``target``. All have the same rows, and go by their places.

    Variables that are appended later may serve as conditions. Log p-values come back on the host.
    """

    def __init__(
        self, variables: Sequence[Table], target: Target, run: Run, blocks: list[Block] | None = None
    ) -> None:
        """``blocks`` are those of an earlier test of the same ``variables``."""
        self.variables, self._target, self._run = list(variables), target, run
        self.blocks = list(blocks_of(variables)) if blocks is None else blocks
        size = target.values.shape[1]
        self.fold = folds(size, run.window, run.seed, target.values.device)
        self._conditions: dict[frozenset[int], Condition] = {}
        self._confirmed: dict[tuple[int, frozenset[int]], float] = {}

    def singles(self, candidates: Sequence[int], given: Collection[int] = ()) -> Tensor:
        """The log p-value of each of the ``candidates``, alone or in a product with one that is ``given``."""
        return self._singles(candidates, self._condition(given))

    def confirmed(self, one: int, given: Collection[int]) -> float:
        """The same for ``one``, whose own prediction from those that are ``given`` joins the condition.

        It then cannot stand in for a function of several of them, such as a ratio, that the fit has missed.
        """
        if (key := (one, frozenset(given))) not in self._confirmed:
            table = self._table(given)
            if (predicted := prediction(self.variables[one], table, self.fold, self._run.seed)).width:
                condition = Condition(joined([table, predicted]), self._target, self.fold, self._run)
            else:
                condition = self._condition(given)
            self._confirmed[key] = float(self._singles([one], condition))
        return self._confirmed[key]

    def pairs(self, candidates: Sequence[int], given: Collection[int] = ()) -> tuple[Tensor, list[int]]:
        """The log p-value of each of the ``candidates`` together with another of them, and that other."""
        condition = self._condition(given)
        blocks = list(self._left(candidates, condition, FACTORS))
        factors, owner = (
            torch.cat([each.values for each in blocks]),
            torch.cat([each.owner for each in blocks]),
        )
        cost = math.log(len(condition.residuals))
        if len(owner) > _MOST_PAIRED:  # those that show most alone; the level still pays for all
            alone = torch.stack([log_pvalues(factors, (), each) for each in condition.residuals]).amin(0)
            kept = alone.topk(_MOST_PAIRED, largest=False).indices
            factors, owner, cost = (
                factors[kept],
                owner[kept.cpu()],
                cost + math.log(len(owner) / _MOST_PAIRED),
            )
        others = owner.repeat_interleave(FACTORS)
        barred = owner[:, None] == others
        each = [
            _best_partners(factors, factors.flatten(0, 1), barred, condition, residual)
            for residual in condition.residuals
        ]
        found, which = torch.stack([own for own, _ in each]).min(0)
        partners = others[torch.stack([partner for _, partner in each]).gather(0, which[None])[0].cpu()]
        least, at = self._least(found + cost, owner)
        return least[list(candidates)], partners[at[list(candidates)]].tolist()

    def _table(self, given: Collection[int]) -> Table:
        return joined([self.variables[at] for at in sorted(given)]) if given else self.variables[0].nothing()

    def _condition(self, given: Collection[int]) -> Condition:
        if (key := frozenset(given)) not in self._conditions:
            if len(self._conditions) * len(self.fold) > _KEPT_ROWS:
                del self._conditions[next(iter(self._conditions))]
            self._conditions[key] = Condition(self._table(given), self._target, self.fold, self._run)
        return self._conditions[key]

    def _singles(self, candidates: Sequence[int], condition: Condition) -> Tensor:
        found, owners = [], []
        for block in self._left(candidates, condition):
            factors, each = block.values[:, :FACTORS], []
            for residual in condition.residuals:
                own = log_pvalues(block.values, block.bands, residual)
                if len(condition.factors):
                    joint = _best_partners(factors, condition.factors, None, condition, residual)[0]
                    own = (own - math.log(1 - _PRODUCT_SHARE)).minimum(joint - math.log(_PRODUCT_SHARE))
                each.append(own)
            found.append(torch.stack(each).amin(0) + math.log(len(each)))
            owners.append(block.owner)
        return self._least(torch.cat(found), torch.cat(owners))[0][list(candidates)]

    def _left(self, wanted: Sequence[int], condition: Condition, most: int | None = None) -> Iterator[Block]:
        """What the ``condition`` leaves of the ``most`` leading features of the ``wanted`` variables."""
        marks = torch.zeros(len(self.variables), dtype=torch.bool, device="cpu")
        marks[list(wanted)] = True
        for values, owner, bands in self.blocks:
            if rows := marks[owner].nonzero()[:, 0].tolist():
                some = values[constant(rows, values, torch.int64), :most]
                yield Block(condition.left_of(some), owner[rows], bands)

    def _least(self, found: Tensor, owner: Tensor) -> tuple[Tensor, Tensor]:
        """For each variable, Bonferroni's log p-value over its columns, and the place of the best one."""
        found, count = found.cpu().nan_to_num(0), len(self.variables)
        found = found + owner.bincount()[owner].log()
        least = found.new_zeros(count).scatter_reduce(0, owner, found, "amin")
        best = (found == least[owner]).nonzero()[:, 0]
        return least, owner.new_zeros(count).index_put((owner[best],), best)


def _best_partners(
    factors: Tensor, others: Tensor, barred: Tensor | None, condition: Condition, residual: Residual
) -> tuple[Tensor, Tensor]:
    """For each column's ``factors`` ``(P, F, n)``: the log p-value with its best of ``others``, and which.

    Two functions may tell by their product, or by their difference if they are nearly alike. ``others`` are
    ``(Q, n)``, and ``barred`` ``(P, Q)`` marks those of a column's own variable.
    """
    weights = residual.variance if residual.squares is None else (residual.variance + residual.squares) / 2
    floor, own = FLOOR * weights.sum(), factors.flatten(0, 1)
    products = ((own * residual.values) @ others.T).square()
    products /= (own.square() * weights) @ others.square().T + floor

    straight = factors[:, 0]
    covariances = (straight * weights) @ others.T
    slopes = covariances / (others.square() @ weights + floor)
    differences = ((straight @ residual.values)[:, None] - slopes * (others @ residual.values)).square()
    differences /= ((straight.square() @ weights)[:, None] - slopes * covariances).clamp(min=0) + floor

    # A difference from the condition is nothing new, since that has been taken out.
    shape = len(factors), -1, len(others)
    merits = torch.cat([products.view(shape), differences.view(shape)[:, : int(barred is not None)]], 1)
    if barred is not None:
        merits.masked_fill_(barred[:, None].to(merits.device), -1)
    merit, best = merits.flatten(1).max(1)
    kind, partner, each = best // len(others), best % len(others), torch.arange(len(best), device=best.device)
    first, second = factors[each, kind % FACTORS], others[partner]
    difference = first - slopes[each, partner, None] * second
    feature = torch.where((kind < FACTORS)[:, None], first * second, difference) * (merit >= 0)[:, None]
    found = log_pvalues(condition.left_of(feature)[:, None], (), residual)
    return found + math.log(merits[0].numel()), partner
