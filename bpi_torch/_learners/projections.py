"""Cross-fitted canonical correlation: the few functions of two wide variables that depend on each other most.

Functions of the variables share no more information than the variables do. Each row is projected by functions
that were fitted without its fold, so no overfitting can raise the information between the projections. The
functions are linear or curved in a few columns, linear in all, quadratic, or those of kernel CCA (Bach and
Jordan 2002).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._devices import send
from .._memory import row_chunks
from .._progress import paced
from .._samples.ranks import midrank_scores
from .._samples.seeds import generator
from .._samples.table import Table
from .folds import FOLDS, held_out, seen
from .inputs import balanced, indicators_of, numbers_of, principal_components, standardised

# Budgets of time.
_MOST_PAIRS = 20
_MOST_SCREENED, _MOST_ORDER = 2048, 12
_MOST_FEATURES, _COMPARED_ROWS = 384, 1024
_KERNEL_COLUMNS, _SCREENED = 64, 32

_RIDGES = (0.001, 0.03, 1.0, 10.0, 100.0)  # over the number of rows, for features whose variances add up to 1
_SIGNIFICANT = 5.0  # standard errors; dozens of pairs are tried, and folds that share rows add noise
_NEW_SHARE = 1 / 3  # a projection with less of its variance left in its residuals is a function of the others
_BLUR, _FEW_VALUES = 0.15, 16
_ROUNDING = 1e-5


class Projections(NamedTuple):
    """``sides`` ``(2, m, n)`` are the functions of each variable, and ``m`` may be 0.

    ``held_out`` is the information that a normal law gives them, and ``optimism`` is how much more it would
    give them on the rows to which they were fitted. They are not ``complete`` if more links are evident.
    """

    sides: Tensor
    held_out: float
    optimism: float
    name: str
    complete: bool = True


def project(
    first: Table, second: Table, given: Table, fold: Tensor, inflation: float, seed: int
) -> Projections:
    """The kind whose held-out pairs share most with least overfit, beyond the linear part of ``given``."""
    draws = generator(seed, "landmarks")
    columns = [(own, standardised(midrank_scores(own))) for own in map(_columns, (first, second))]
    blur = torch.stack([_blur(own, draws) for own, _ in columns])
    if given.columns:
        condition = principal_components(_columns(given), min(_KERNEL_COLUMNS, len(fold) // 10))
        columns = [(_beyond(own, condition), _beyond(ranked, condition)) for own, ranked in columns]
    components = [principal_components(own, _MOST_FEATURES) for own, _ in columns]
    ranked = [
        torch.cat([each, standardised(midrank_scores(own[:_SCREENED]))])
        for (_, each), own in zip(columns, components, strict=True)
    ]
    squares = (_scaled(own.square())[:_MOST_FEATURES] for own, _ in columns)
    landmarks = [_landmarks(each, _MOST_FEATURES, draws) for each in components]
    kinds = {  # each makes its features only when its turn comes, so that one kind's are held at a time
        "sparse": _screened(ranked, fold),
        "sparse curved": _screened(map(_with_cosines, ranked), fold),
        "linear": _ridged(components, fold),
        "quadratic": _ridged(
            (torch.cat([_scaled(a), b]) for a, b in zip(components, squares, strict=True)), fold
        ),
        "kernel": _ridged(
            map(_kernel_features, (each[:_KERNEL_COLUMNS] for each in components), landmarks), fold
        ),
    }
    aligned = ((name, _aligned(kinds[name], fold)) for name in paced(list(kinds)))
    found = (
        _new_pairs(each.add_(blur[:, : each.shape[1]]), fold, inflation, draws, name)
        for name, each in aligned
    )
    best = max(found, key=lambda each: each.held_out - each.optimism / 4)
    pairs = best.sides.shape[1]
    return best._replace(
        complete=pairs < _MOST_PAIRS
        and bool(_evident_links(components[0], components[1], inflation) <= 2 * pairs)
    )


def _evident_links(first: Tensor, second: Tensor, inflation: float) -> Tensor:
    """Roughly the least sum of squared canonical correlations, even of links that are each too weak to find.

    It is the correlation between the rows' similarities in the two variables (Szekely and Rizzo 2013), less
    its noise, times the number of dimensions over which they spread.
    """
    size, similarities, dimensions = min(first.shape[1], _COMPARED_ROWS), [], []
    for side in (first[:, :size], second[:, :size]):
        gram = (side.T @ side).fill_diagonal_(0)
        margins = (gram.sum(1) - gram.sum() / (2 * (size - 1))) / (size - 2)
        similarities.append((gram - margins - margins[:, None]).fill_diagonal_(0).flatten())
        dimensions.append(side.square().sum() / similarities[-1].norm())
    noise = _SIGNIFICANT * inflation * (size * (size - 3) / 2) ** -0.5
    return (
        (torch.cosine_similarity(similarities[0], similarities[1], dim=0) - noise)
        * dimensions[0]
        * dimensions[1]
    )


def _columns(table: Table) -> Tensor:
    """``(d, n)`` centred numbers and indicators."""
    return balanced(torch.cat([numbers_of(table), *indicators_of(table)]))


def _blur(columns: Tensor, draws: torch.Generator) -> Tensor:
    """``(pairs, 1, n)`` noise for the projections, as far as the ``columns`` ``(d, n)`` take few values.

    Each fold's projections of a few values differ a little. Without noise, both sides would share the fold.
    """
    few = ((columns.sort(1).values.diff() > 0).sum(1) < _FEW_VALUES).double().mean()
    noise = torch.randn(_MOST_PAIRS, 1, columns.shape[1], generator=draws, dtype=torch.float64, device="cpu")
    return _BLUR * few * send(noise, columns.device)


def _with_cosines(scores: Tensor) -> Tensor:
    """Normal ``scores`` ``(d, n)``, and as many cosines of their ranks as the budget allows."""
    angles = torch.special.ndtr(scores) * math.pi
    orders = range(2, 1 + min(max(_MOST_SCREENED // len(scores), 2), _MOST_ORDER))
    return torch.cat([scores, *(standardised((order * angles).cos()) for order in orders)])


def _scaled(features: Tensor) -> Tensor:
    """Centred ``features`` ``(p, n)`` whose variances add up to 1."""
    centred = features - features.mean(1, keepdim=True)
    return centred.div_((centred.norm() / centred.shape[1] ** 0.5).clamp(min=1e-100))


def _less(targets: Tensor, regressors: Tensor) -> Tensor:
    """What ridge regression leaves of centred ``targets`` ``(m, n)``."""
    basis = regressors - regressors.mean(1, keepdim=True)
    gram = basis @ basis.T + 0.01 * torch.eye(len(basis), device=basis.device)
    return targets - torch.linalg.solve_ex(gram, basis @ targets.T).result.T @ basis


def _beyond(columns: Tensor, condition: Tensor) -> Tensor:
    """The ``columns`` less their regression on the ``condition``, where that is more than chance.

    Elsewhere it would put the condition into both variables.
    """
    left, (freedom, size) = _less(columns, condition), condition.shape
    explained = size * (1 - left.square().sum(1) / columns.square().sum(1))
    return torch.where((explained > freedom + _SIGNIFICANT * (2 * freedom) ** 0.5)[:, None], left, columns)


def _landmarks(points: Tensor, most: int, draws: torch.Generator) -> Tensor:
    """Some of the rows of ``points`` ``(d, n)``."""
    size = points.shape[1]
    return send(torch.randperm(size, generator=draws, device="cpu")[: min(most, size // 2)], points.device)


def _kernel_features(points: Tensor, chosen: Tensor) -> Tensor:
    """Nystrom features of a Gaussian kernel as wide as the cloud ``(d, n)`` (Williams and Seeger 2001)."""
    points = _scaled(points).T
    near = torch.cdist(points[chosen], points).square_().div_(-2).exp_()
    root = torch.linalg.cholesky_ex(
        near[:, chosen] + _ROUNDING * torch.eye(len(chosen), device=near.device)
    ).L
    return torch.linalg.solve_triangular(root, near, upper=False)


def _with_kernel(points: Tensor, draws: torch.Generator) -> Tensor:
    """Regressors for any smooth function of ``points``. Chance explains at most a tenth with them."""
    landmarks = _landmarks(points, points.shape[1] // 10, draws)
    return torch.cat([_scaled(_kernel_features(points, landmarks)), points])


def _moments(sides: Sequence[Tensor]) -> list[Tensor]:
    return [sides[a] @ sides[b].T for a, b in ((0, 0), (1, 1), (0, 1))]


def _canonical(sides: Sequence[Tensor], moments: Sequence[Tensor], ridge: float) -> Tensor:
    """``(2, pairs, n)``: the canonical variates of features ``(p, n)``, by the ``moments`` of some rows."""
    *own, cross = moments
    roots = [
        torch.linalg.cholesky_ex(each + ridge * torch.eye(len(each), device=each.device)).L for each in own
    ]
    white = torch.linalg.solve_triangular(roots[0], cross, upper=False)
    white = torch.linalg.solve_triangular(roots[1].T, white, upper=True, left=False)
    right = torch.linalg.eigh(white.T @ white).eigenvectors.flip(1)[:, : min(_MOST_PAIRS, *white.shape)]
    triples = zip(roots, (white @ right, right), sides, strict=True)
    variates = [
        torch.linalg.solve_triangular(root.T, each, upper=True).T @ side for root, each, side in triples
    ]
    return standardised(torch.stack(variates))


def _ridged(features: Iterable[Tensor], fold: Tensor) -> Iterator[Tensor]:
    """Each fold's variates, with the ridge that suits the first fold best."""
    sides = [_scaled(each) for each in features]
    of_folds = [_moments([side[:, fold == number] for side in sides]) for number in paced(range(FOLDS), 0.4)]
    trained = [sum(kind) - torch.stack(kind) for kind in zip(*of_folds, strict=True)]
    first = [side[:, fold == 0] for side in sides]
    tried = (_correlations(_canonical(first, [kind[0] for kind in trained], each)) for each in _RIDGES)
    ridge = _RIDGES[int(torch.stack([_information(each.clamp(min=0)) for each in tried]).argmax())]
    for moments in zip(*trained, strict=True):
        yield _canonical(sides, moments, ridge)


def _screened(features: Iterable[Tensor], fold: Tensor) -> Iterator[Tensor]:
    """Each fold's variates, from the standardised columns that correlate with one of the other side."""
    sides = list(features)
    first, second = (side.float() for side in sides)
    parts = [(first[:, fold == number], second[:, fold == number]) for number in range(FOLDS)]
    best = [first.new_zeros(FOLDS, len(side)) for side in sides]
    for some in row_chunks(len(first), len(second), first.device):
        sums = torch.stack([a[some] @ b.T for a, b in parts])
        sums = (sums.sum(0) - sums).square_()
        best[0][:, some], best[1] = sums.amax(2), best[1].maximum(sums.amax(1))
    chance = 2 * math.log(len(first) * len(second)) * len(fold) * (FOLDS - 1) / FOLDS
    count = min(_SCREENED, len(first), len(second), max(1, len(fold) // 10))
    for number in range(FOLDS):
        chosen = []
        for side, own in zip(sides, best, strict=True):
            squares, at = own[number].topk(count)
            chosen.append(side[at] * (squares > chance)[:, None])
        yield _canonical(chosen, _moments([each[:, fold != number] for each in chosen]), 1.0)


def _aligned(variates: Iterator[Tensor], fold: Tensor) -> Tensor:
    """``(2, pairs, FOLDS, n)``: each fold's ``variates``, turned to match the first fold's.

    Only the first variable decides the turn, lest it bring a fold's own rows into its functions.
    """
    found = [next(variates)]
    for number, both in enumerate(variates, 1):
        left, _, right = torch.linalg.svd(found[0][0] * (fold != number) @ both[0].T)
        found.append(left @ right @ both)
    return torch.stack(found, 2)


def _correlations(both: Tensor) -> Tensor:
    return standardised(both).prod(0).mean(-1)


def _information(correlations: Tensor) -> Tensor:
    return -torch.log1p(-correlations.square().clamp(max=1 - 1e-9)).sum() / 2


def _new_pairs(
    variates: Tensor, fold: Tensor, inflation: float, draws: torch.Generator, name: str
) -> Projections:
    """The pairs that add to those before them. If two functions correlate, so do their squares.

    What is new is judged by one fold's functions, since a mixture of several folds' is no function at all.
    """
    own, size = held_out(variates, fold), len(fold)
    scores = standardised(midrank_scores(torch.cat([own, variates[:, :, 0]]).flatten(0, 1))).view(4, -1, size)
    some, whole = standardised(scores[..., :: -(-size // _COMPARED_ROWS)]), _correlations(scores[:2])
    left, kept, news = some, [], []
    for pair in whole.argsort(descending=True).tolist():
        # What the earlier pairs explain comes from some of the rows, and brings its own noise.
        change = standardised(left[:2, pair]).prod(0) - some[:2, pair].prod(0)
        new, noise = whole[pair] + change.mean(), 1 / size + change.var() * (1 / len(change) - 1 / size)
        if new > _SIGNIFICANT * (inflation * noise) ** 0.5 and left[:, pair].var(1).min() > _NEW_SHARE:
            kept.append(pair)
            news.append(new)
            left = torch.stack([_less(side, _with_kernel(side[kept], draws)) for side in some])
    if not kept:
        return Projections(own[:, :0], 0.0, 0.0, name)
    differences = (variates[0, kept] - variates[1, kept]).square()
    optimism = (held_out(differences, fold).mean(1) / seen(differences, fold).mean(1)).log()
    correlations = _correlations(own[:, kept])
    optimism = (optimism * correlations / (1 + correlations)).sum()
    information = _information(torch.stack(news))
    return Projections(own[:, kept], float(information), float(optimism), name)
