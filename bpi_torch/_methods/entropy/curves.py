"""Leave-one-out estimates at many k from one search, accumulated as the neighbours stream by."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._density import cpu
from ..._density.frames import Frame
from ..._density.margins import Margins
from ..._density.scores import Scores
from ..._density.variance import row_variance
from ..._density.volumes import log_typical_mass, trigamma
from ..._devices import HOST, constant
from ..._memory import row_chunks
from ..._samples.window import Window
from ..._search.searcher import Search
from ..common.functionals import Functional, ShannonEntropy
from ..common.plug_in import PlugIn

PILOT_K = 8  # the k from which variances are read: little noise, and not yet much smoothing
_KEPT_ROWS = 2**21  # a budget of memory


@dataclass(frozen=True)
class Curve:
    """Estimates of one functional at R ranks in one frame. Tensors are ``(B,)`` unless stated.

    Attributes:
        ranks: The values of k.
        size: The number of rows.
        hidden: The number of other rows on which each depends, and which a window hides from it.
        d: The number of columns.
        power: The functional's power of the volume.
        values: ``(B, R)``.
        copula_misfit: How far, in nats, the copula is from the Gaussian one. None in the linear frame.
        sampling_variance: The variance that would remain if the density were known at every point.
        slope_mean: The mean change of a term when ``log f`` falls by 1. The three slopes are 1 for Shannon.
        slope_size: Its mean absolute value, which turns an error of ``log f`` into the value's unit.
        slope_rms: Its root mean square, which does the same for noise.
        tail_power: How fast terms grow as the density falls: ``1 - alpha`` for Renyi entropies.
        leverage: The largest share of one row in ``slope_size``.
        varentropy: The variance of ``log f``.
        ball_entropy: ``(B, R)`` Shannon estimates from the balls alone, without the margins.
        terms: ``(B, T)`` at the pilot k, centred. None if the sample is too large to keep them.
    """

    ranks: Sequence[int]
    size: int
    hidden: float
    d: int
    power: float
    values: Tensor
    copula_misfit: Tensor | None
    sampling_variance: Tensor
    slope_mean: Tensor
    slope_size: Tensor
    slope_rms: Tensor
    tail_power: Tensor
    leverage: Tensor
    varentropy: Tensor
    ball_entropy: Tensor
    terms: Tensor | None


def pilot_place(ranks: Sequence[int]) -> int:
    """Where among ``ranks`` the pilot k is."""
    return min(range(len(ranks)), key=lambda at: abs(ranks[at] - max(PILOT_K, 2 * ranks[0])))


def term_noise(k: float, d: int, *, joint: bool, margins: bool) -> float:
    """The variance of one log density estimate at rank k."""
    return joint * trigamma(k) + margins * d * trigamma(2 * k)


def needed_ranks(functionals: Sequence[Functional], ranks: Sequence[int]) -> slice:
    """The places of the ranks at which each row's own density is needed.

    Shannon's terms are linear in ``log f``, so their means follow from those of the volumes and margins.
    """
    pilot, linear = pilot_place(ranks), all(isinstance(each, ShannonEntropy) for each in functionals)
    return slice(pilot, pilot + 1) if linear else slice(0, None)


def curves(
    x: Tensor,
    frame: Frame | None,
    margins: Margins | None,
    ranks: Sequence[int],
    functionals: Sequence[Functional],
    search: Search,
    window: Window,
) -> list[Curve]:
    """Each functional's curve for ``x`` ``(B, T, d)``, with the density of a frame, of margins, or both."""
    chosen = needed_ranks(functionals, ranks)
    sums = [_Sums(x, each, ranks, chosen, window, frame is not None, margins) for each in functionals]
    volumes, held = None, len(ranks if margins else ranks[chosen])
    for rows, radii in _radii(x, frame, ranks, search, window, held):
        log_volume = radii[..., chosen]
        if frame:
            frame.check_resolution(radii, rows)
            total, log_volume = frame.summed(radii, rows, chosen)
            volumes = total if volumes is None else volumes + total
        for each in sums:
            each.add(rows, log_volume)
    if volumes is None:
        volumes = x.new_zeros(len(x), len(ranks), dtype=torch.float64)
    negatives = constant([-log_typical_mass(k, sums[0].m) for k in ranks], volumes)
    ball_entropy = torch.add(negatives, volumes, alpha=1 / x.shape[1])
    misfit: Tensor | None
    if isinstance(frame, Scores):
        misfit = (frame.entropy - ball_entropy[:, : sums[0].pilot + 1][:, -3:].mean(1)).abs()
    else:
        misfit = None if margins is None else ball_entropy.new_zeros(len(x))
    return [each.curve(ball_entropy, misfit) for each in sums]


def _radii(
    x: Tensor, frame: Frame | None, ranks: Sequence[int], search: Search, window: Window, held: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Rows ``(B, n)`` of the flat batch and their radii ``(B, n, R)``, which are 0 without a frame.

    A single problem streams. The work on a row is taken to hold ``held`` float64 numbers at once.
    """
    batch, size, _ = x.shape
    found: Iterable[tuple[Tensor, Tensor]]
    searcher = frame and search.within(frame.reach).over(frame.points, frame.norm)
    if searcher and batch == 1:
        blocks = searcher.blocks(None, ranks, window=window)
        found = ((block.rows.unsqueeze(0), block.distances.unsqueeze(0)) for block in blocks)
    else:
        radii = x.new_zeros((), dtype=torch.float64).expand(batch, size, len(ranks))
        if searcher:
            radii = searcher.knn(None, ranks, window=window)[0]
        found = [(torch.arange(batch * size, device=x.device).view(batch, size), radii)]
    for rows, radii in found:
        # Kernels keep to the cache by themselves.
        for part in [slice(None)] if cpu.pays(x) else row_chunks(rows.shape[1], batch * held, x.device):
            yield rows[:, part], radii[:, part]


class _Sums:
    """Running sums of one functional's terms, and the log densities at the pilot of a bounded set of rows."""

    def __init__(
        self,
        x: Tensor,
        functional: Functional,
        ranks: Sequence[int],
        chosen: slice,
        window: Window,
        joint: bool,
        margins: Margins | None,
    ) -> None:
        batch, size, d = x.shape
        self.x, self.functional, self.ranks, self.window = x, functional, ranks, window
        self.kind = {"joint": joint, "margins": margins is not None}
        self.m = window.outside(size)
        self.pilot = pilot_place(ranks)
        self.stride = -(-size // _KEPT_ROWS)
        self.kept = x.new_empty(
            batch * -(-size // self.stride) + 1, dtype=torch.float64
        )  # the last takes the rest
        self.linear, self.margins = isinstance(functional, ShannonEntropy), margins
        at_pilot = self.pilot - chosen.start
        self.used = slice(at_pilot, at_pilot + 1) if self.linear else slice(None)
        masses = [joint * log_typical_mass(k, self.m, functional.power) for k in ranks[chosen][self.used]]
        self.offsets = constant(masses, self.kept)
        self.log_margins = None if margins is None else margins.log_density(functional.power, self.used)
        # With margins, several Beta laws add their noise; a general g is corrected for one of equal variance.
        self.noise_k = [0.5 + 1 / term_noise(k, d, **self.kind) if margins else k for k in ranks]
        self.total = self.kept.new_zeros(0 if self.linear else batch, len(ranks))
        self.level: Tensor | None = None

    def add(self, rows: Tensor, log_volume: Tensor) -> None:
        """Take the log volumes ``(B, n, r)`` of ``rows`` at the ``chosen`` ranks."""
        functional = self.functional
        log_f = self.offsets - log_volume[..., self.used]
        if self.log_margins is not None:
            log_f += self.log_margins.index_select(0, rows.flatten()).view_as(log_f)
        at_pilot = log_f[..., 0 if self.linear else self.pilot]
        places = rows.flatten()
        if self.stride > 1:
            places = (places // self.stride).masked_fill_(places % self.stride > 0, len(self.kept) - 1)
        self.kept.scatter_(0, places, at_pilot.flatten())
        if self.linear:
            return

        level = functional.level(log_f.mT)
        if self.level is not None and functional.power:
            level = functional.level(torch.cat([level, self.level], -1))
            self.total *= functional.g(self.level, None, level).squeeze(-1)
        self.level = level
        if functional.needs_x:
            x = self.x.flatten(0, 1)[rows]
            for at, k in enumerate(self.noise_k):
                self.total[:, at] += functional.terms(log_f[..., at], x, level[:, at], k, self.m).sum(1)
        else:
            self.total += functional.g(log_f, None, level.mT).sum(1)

    def _values(self, ball_entropy: Tensor) -> Tensor:
        if self.level is not None:
            return self.functional.link(self.total / self.x.shape[1], self.level.squeeze(-1))[0]
        if self.margins is None:
            return ball_entropy
        return (ball_entropy if self.kind["joint"] else 0) - self.margins.mean_log_density

    def curve(self, ball_entropy: Tensor, misfit: Tensor | None) -> Curve:
        (batch, size, d), k = self.x.shape, self.ranks[self.pilot]
        log_f = self.kept[:-1].view(batch, -1)
        terms = log_f.mean(1, keepdim=True) - log_f  # Shannon's
        variance = torch.linalg.vecdot(terms, terms) / (terms.shape[1] - 1)
        varentropy = variance.sub_(term_noise(k, d, **self.kind)).clamp_(min=0)
        if self.linear and not self.window:
            slopes = _Slopes(*torch.tensor([1, 1, 1, 0, 1 / log_f.shape[1]], dtype=log_f.dtype, device=HOST))
            influence = varentropy
        else:
            plug = PlugIn(self.functional, log_f, self.x[:, :: self.stride], self.noise_k[self.pilot], self.m)
            (slopes, influence), terms = self._influence(plug), plug.terms - plug.value[:, None]
        return Curve(
            ranks=self.ranks,
            size=size,
            hidden=size - 1 - self.m,
            d=d,
            power=self.functional.power,
            values=self._values(ball_entropy),
            copula_misfit=misfit,
            sampling_variance=influence / size,
            **{name: figure.expand(batch) for name, figure in slopes._asdict().items()},
            varentropy=varentropy,
            ball_entropy=ball_entropy,
            terms=terms if self.stride == 1 else None,
        )

    def _influence(self, plug: PlugIn) -> tuple[_Slopes, Tensor]:
        """How the terms answer to ``log f``, and the variance of a row's influence without its noise."""
        first, second = plug.slopes
        tiny = torch.finfo(torch.float64).tiny ** 0.25
        absolute, squares = first.abs().mean(-1).clamp(min=tiny), first.square().mean(-1).clamp(min=tiny**2)
        tail_power = -(first * second).mean(-1) / squares
        own = term_noise(self.ranks[self.pilot] + self.functional.power, self.x.shape[2], **self.kind)
        # The noise of log f adds to the spread of the terms and to the mean square of their slopes.
        excess = 1 + tail_power.square() * own
        influence = row_variance(plug.terms + first, self.window.every(self.stride))
        influence = influence - (first + second).square().mean(-1) * own / excess
        leverage = first.abs().amax(-1) / absolute / plug.terms.shape[1]
        slopes = _Slopes(-first.mean(-1), absolute, (squares / excess).sqrt(), tail_power, leverage)
        return slopes, influence.clamp(min=0)


class _Slopes(NamedTuple):
    slope_mean: Tensor
    slope_size: Tensor
    slope_rms: Tensor
    tail_power: Tensor
    leverage: Tensor
