"""The learned density: marginal maps, a flow, and a mixture, each kept only if other rows confirm it.

Four fifths of the rows choose the model. In its EM (Peel and McLachlan 2000), each row is judged by
components fitted without it, through the Sherman-Morrison formula. The maps stay only if they pay for their
parameters, and the flow only while the last fifth of the rows gains by it. The mixture is then refitted to
all rows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._density.variance import variance_inflation
from ..._options import Run
from ..._progress import paced, stage
from ..._samples.ranks import kth_least
from ..._samples.seeds import generator
from ..folds import bounded_rows, folds
from .flow import FlowTraining, ResidualFlow
from .margins import MarginalMaps
from .mixture import Memberships, Mixture, log_label_probability, posterior
from .selection import BreakdownError, Fit, Selection

# Budgets of time.
_SEARCHED_ROWS = 2**14  # the components, maps and flow are chosen on at most so many rows
_ROUNDS = 10
_FLOW_ROUNDS, _FLOW_STEPS = 6, 20
_MOST_FLOW_COLUMNS = 64  # the exact Jacobian costs their cube
MOST_COLUMNS = 256

_ROWS_A_COLUMN = 12  # with fewer, no second component could be tried


@dataclass(frozen=True)
class Stage:
    """The images ``(d, n)`` of all rows, and the memberships of those that the mixture is fitted to."""

    points: Tensor
    log_jacobian: Tensor
    members: Memberships


@dataclass(frozen=True)
class Model:
    """The density of ``n`` rows.

    Attributes:
        freedom: The effective number of parameters in ``maps``.
        training: ``(n,)`` bool: the rows that chose the maps, the flow and the components.
        plain, straightened: The model of those rows before and after the flow; the same if there is none.
        final: ``straightened``, with the mixture refitted to all rows.
        inflation: How many rows of a time series are worth one independent row.
    """

    centre: Tensor
    scale: Tensor
    maps: MarginalMaps
    freedom: float
    flow: ResidualFlow | None
    training: Tensor
    plain: Stage
    straightened: Stage
    final: Stage
    mixture: Mixture
    inflation: float

    def log_density(self, numbers: Tensor) -> Tensor:
        """``(m,)`` at other rows ``(m, d)``."""
        points, log_jacobian = self.maps(*self.maps.locate((numbers.T - self.centre) / self.scale))
        if self.flow:
            points, more = self.flow(points)
            log_jacobian = log_jacobian + more.nan_to_num()
        return (
            posterior(self.mixture.distances(points).log_joint())[1] + log_jacobian - self.scale.log().sum()
        )

    def log_jacobian(self, numbers: Tensor, columns: Tensor) -> Tensor:
        """``(m,)`` at rows ``(m, d)``, of the map of those ``columns`` alone. They must be whole blocks."""
        chosen = torch.zeros_like(self.scale).index_fill_(0, columns, 1)
        maps = replace(self.maps, weights=self.maps.weights * chosen)
        points, log_jacobian = maps(*maps.locate((numbers.T - self.centre) / self.scale))
        if self.flow:
            log_jacobian = (
                log_jacobian + replace(self.flow, outer=self.flow.outer * chosen.T.to(points))(points)[1]
            )
        return log_jacobian - self.scale[columns].log().sum()

    def __str__(self) -> str:
        count = len(self.mixture.dof)
        layers = ["monotone maps of the columns"] * bool(self.freedom) + ["a residual flow"] * bool(self.flow)
        laws = f"a mixture of {count} Student laws" if count > 1 else "a Student law"
        return laws + (f" after {' and '.join(layers)}" if layers else "")


def can_learn(rows: int, d: int) -> bool:
    """Whether there are rows enough for so many columns."""
    return d <= min(MOST_COLUMNS, rows // _ROWS_A_COLUMN)


def learn(numbers: Tensor, codes: Tensor | None, widths: Sequence[int], run: Run) -> Model | None:
    """Fit ``numbers`` ``(n, d)`` with their labels ``codes``. The flow mixes no two blocks of ``widths``.

    None if there are too many columns, or the fit breaks down.
    """
    if not can_learn(*numbers.shape):
        return None
    try:
        return _fitted(numbers.T.double(), codes, widths, run)
    except BreakdownError:
        return None


def _fitted(columns: Tensor, codes: Tensor | None, widths: Sequence[int], run: Run) -> Model:
    centre = kth_least(columns, (columns.shape[1] + 1) // 2, 1)
    scale = kth_least((columns - centre).abs(), 4 * columns.shape[1] // 5, 1)  # about a standard deviation
    columns = (columns - centre) / scale
    inflation = float(variance_inflation(columns.abs().clamp(max=2), run.window).mean())
    identity, draws = MarginalMaps.identity(columns), generator(run.seed, "mixture")
    allowed = (folds(columns.shape[1], run.window, run.seed, columns.device) > 0).nonzero()[:, 0]
    training = torch.zeros_like(columns[0], dtype=torch.bool)
    training[allowed[bounded_rows(len(allowed), run.seed, columns.device, _SEARCHED_ROWS)]] = True

    known = None if codes is None else codes[training]
    search = Selection(identity, columns[:, training], known, inflation, draws)
    with stage(0.5):
        fit = search.mapped(search.em(search.grown(search.single(), _ROUNDS, maps=True), 4), 2)
    points, log_jacobian = fit.maps(*identity.locate(columns))
    plain = straightened = Stage(points, log_jacobian - scale.log().sum(), fit.members)
    flow = None
    if max(widths) > 1 and len(columns) <= _MOST_FLOW_COLUMNS:
        flow, straightened = _with_flow(search, fit, plain, training, codes, widths)

    whole = Selection(identity, columns, codes, inflation, draws)
    start = Fit(
        fit.maps, straightened.points, straightened.log_jacobian, _extended(straightened, training, codes)
    )
    final = replace(straightened, members=whole.grown(whole.em(start, 3), 1, maps=False).members)
    mixture = Mixture.fit(final.points, final.members)
    return Model(
        centre, scale, fit.maps, fit.freedom, flow, training, plain, straightened, final, mixture, inflation
    )


def _extended(stage: Stage, training: Tensor, codes: Tensor | None) -> Memberships:
    """The memberships of all rows in the mixture of the training rows."""
    distances = Mixture.fit(stage.points[:, training], stage.members).distances(stage.points)
    log_joint = distances.log_joint()
    if codes is not None:
        log_joint += log_label_probability(codes[training], stage.members.responsibility, codes)
    responsibility = posterior(log_joint)[0]
    return Memberships(responsibility, responsibility * distances.student_weights(), distances.dof)


def unseen_log_density(
    stage: Stage, training: Tensor, columns: Tensor | slice, codes: Tensor | None, inflation: float
) -> Tensor:
    """``(n,)`` for some ``columns`` of the images. Training rows are left out one by one."""
    points, members = stage.points[columns], stage.members
    mixture = Mixture.fit(points[:, training], members)
    own = mixture.distances(points[:, training]).left_out(members, inflation).log_joint()
    others = mixture.distances(points[:, ~training]).log_joint()
    if codes is not None:
        own += log_label_probability(codes[training], members.responsibility, codes[training], inflation)
        others += log_label_probability(codes[training], members.responsibility, codes[~training])
    found = points.new_empty(len(training), dtype=torch.float64)
    found[training], found[~training] = posterior(own)[1].double(), posterior(others)[1].double()
    return found


def _with_flow(
    search: Selection, fit: Fit, plain: Stage, training: Tensor, codes: Tensor | None, widths: Sequence[int]
) -> tuple[ResidualFlow | None, Stage]:
    """Train a flow for as long as the other rows gain by it, by more than a standard error."""

    def held_out(stage: Stage) -> Tensor:
        log_density = unseen_log_density(stage, training, slice(None), codes, search.inflation)
        return (log_density + stage.log_jacobian)[~training]

    trainer = FlowTraining(fit.points, fit.members, widths, search.draws)
    best: tuple[ResidualFlow | None, Stage] = None, plain
    baseline, most, failures = held_out(plain), 0.0, 0
    for _ in paced(range(_FLOW_ROUNDS), 0.6):
        trainer.train(fit.members, _FLOW_STEPS)
        flow = trainer.flow()
        points, log_jacobian = flow(plain.points)
        if not bool(log_jacobian.isfinite().all()):
            break
        log_jacobian = log_jacobian + plain.log_jacobian
        fit = replace(fit, points=points[:, training], log_jacobian=log_jacobian[training])
        fit = search.em(search.merged(search.em(fit, 1)), 1)
        stage = Stage(points, log_jacobian, fit.members)
        gains = held_out(stage) - baseline
        gain = float(gains.mean() - gains.std() * math.sqrt(search.inflation / len(gains)))
        if gain > most:
            best, most, failures = (flow, stage), gain, 0
        elif (failures := failures + 1) == 2:
            break
    return best
