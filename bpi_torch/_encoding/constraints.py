"""The entropy of rows that have no density in their columns: rectified or normalised layers, shares.

Such rows lack some directions. Noise of a known law is added in just those, in a way that could be undone.
The thickened rows have a density, and their entropy less that of the noise is exactly the entropy of the rows
on what they do fill: by area on a surface, and by probability at an atom (Nair, Prabhakar and Shah 2007,
arXiv:cs/0607075).
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtr, ndtri

from .._errors import DataWarning, ReliabilityWarning
from .._estimate import Estimate
from .._options import NATS_PER_UNIT, Run
from .._samples.overview import spaced_rows
from .._samples.repeats import firsts, row_keys
from .._samples.seeds import generator
from .._samples.variable import Sample, listed

Surface = Literal["sphere", "simplex", "ellipsoid"]

_ATOM = 4  # an atom is more than this many times as frequent as any value inside its column's range
_GAP = 10  # a direction that is missing has under a tenth of the spread of those that are there
_UNRESOLVED = 1e-3  # a shell this thin, beside the cloud, is a surface whatever made it so
_ARITHMETIC = 32  # steps of float32 or float64 by which a layer's sums may miss
_FITTING_ROUNDS = 12
_DEEPEST_TAIL = 4  # standard deviations from which a shift is drawn, where the normal law keeps its digits
SCREENED_ROWS = 512
_SPARE_ROWS = 32  # beyond an ellipsoid's parameters, so that none fits by chance
_SIGNS = {
    "sphere": "have one length",
    "simplex": "are shares of one total",
    "ellipsoid": "have one length once their columns are shifted and scaled",
}


class Thickened(NamedTuple):
    """Rows that have a density, and the way back to the entropy of those that they came from."""

    points: Tensor
    """``(T, d')`` float64. There is no column if all rows were equal."""
    added: Tensor
    """``(T,)`` nats by which the noise lowers each row's log density."""
    repeated: Tensor
    """``(T,)`` bool: rows that repeat an earlier one, as their law cannot by chance. They still do."""
    notes: tuple[str, ...]
    names: tuple[str, ...] | None = None
    """Of the columns as they were."""

    def distinct(self) -> Thickened:
        """Without the repeated rows."""
        kept = ~self.repeated
        return self._replace(points=self.points[kept], added=self.added[kept], repeated=self.repeated[kept])

    def restored(self, estimate: Estimate) -> Estimate:
        """The Shannon entropy of the rows as they were, from that of :attr:`points`."""
        if not self.notes:
            return estimate
        added = self.added.to(estimate.value.device) / NATS_PER_UNIT[estimate.unit]
        added = added if estimate.rows is None else added[estimate.rows]
        if estimate.terms is None:
            terms, stderr = None, estimate.stderr + added.std() / math.sqrt(len(added))
        else:
            terms = estimate.terms - added
            stderr = estimate.stderr * (terms.std() / estimate.terms.std()).detach()
        return replace(
            estimate,
            value=estimate.value - added.mean(),
            stderr=stderr,
            terms=terms,
            bounds=None if estimate.bounds is None else estimate.bounds - added.mean(),
            diagnostics={},
            columns=self.names,
            kinds=None,
            notes=(*self.notes, *estimate.notes),
        )


def expect_constraints(sample: Sample) -> None:
    """Announce the rows that :func:`thickened_input` reads."""
    sample.overview.expect(spaced_rows, [sample.source], SCREENED_ROWS)


def thickened_input(sample: Sample, run: Run, *, allowed: bool) -> Thickened | None:
    """The argument of an entropy, thickened if it is constrained. Where that is not ``allowed``, it warns."""
    constraint = constraint_of(sample.overview.read(spaced_rows, [sample.source], SCREENED_ROWS))
    if constraint is None or (constraint == "rectified" and run.cleaning.ties == "spread"):
        return None
    plain = run.rows.weights is None and run.asked_period is None and run.cleaning.resolution == "auto"
    if allowed and plain and not sample.batch_shape and not sample.omitted:
        [points] = sample.points
        if constraint == "rectified":
            zeros = f"{int((points == 0).sum()):,} values of x are exactly 0, as after a ReLU"
            run.warn(DataWarning(f"{zeros}. The entropy is no differential one: see the notes."))
        return thickened(points, run.seed, sample.columns)
    if constraint != "rectified":  # atoms are refused where they do harm
        run.warn(
            ReliabilityWarning(
                f"The rows of x lie on one {constraint}, where they have no density, so this figure means "
                "little. The default entropy is that on it, for one sample without gaps, weights or "
                "options on its columns."
            )
        )
    return None


def constraint_of(rows: Tensor) -> Surface | Literal["rectified"] | None:
    """What a few ``rows`` ``(n, d)`` show beyond doubt. One constant or censored column is a slip."""
    if rows.shape[1] < 2:
        return None
    some = rows.double()
    varying = some[:, (some != some[0]).any(0)]
    step = _step(some)
    if surface := _surface(varying, step) or (_ellipsoid(varying, step) and "ellipsoid"):
        return surface
    if some.min() != 0:
        return None
    censored = int((_atoms(varying)[0] & (varying == 0)).any(0).sum())
    return "rectified" if censored and censored + int((~some.any(0)).sum()) > 1 else None


def thickened(points: Tensor, seed: int, names: tuple[str, ...] | None = None) -> Thickened:
    """Finite rows ``(T, d)`` without constant columns or linear relations, and off any atom or surface."""
    rows, width = points.shape
    x, notes = (points.cpu() if points.is_mps else points).double(), []
    given = x.detach()
    step = _step(given)
    # A cell gets the same draw whichever others need one, so that like samples give like figures.
    noise = torch.randn(rows, width + 1, generator=generator(seed, "thickening"), device="cpu").to(x)

    varying = (x != x[0]).any(0)
    if not varying.all():
        notes.append(f"Left out {_columns(~varying, names)}, in which all rows agree.")
    x, noise, radial = x[:, varying], noise[:, :-1][:, varying], noise[:, -1]
    if not varying.any():
        return Thickened(x, torch.zeros_like(radial), torch.zeros_like(radial).bool(), tuple(notes))

    surface = _surface(x.detach(), step)
    atoms, outwards = _atoms(x.detach())
    if surface:  # where a coordinate is largest, the others have fixed it
        atoms &= x == 0
    censored = atoms.any(0)
    if censored.any():
        place = _columns(varying.masked_scatter(varying, censored), names)
        notes.append(
            f"{int(atoms.sum()):,} values in {place} lie at an atom, as the zeros of a ReLU do. The entropy "
            "is that of the mixed law: the entropy of which columns are at their atoms, plus the "
            f"differential entropy of the others, of which a row has {float((~atoms).sum()) / rows:.1f} on "
            "average."
        )
    basis = None if surface == "simplex" else _span(x.detach()[:, ~censored], step)
    if not (surface or censored.any()) and (quadric := _ellipsoid(x.detach(), step)):
        surface, (x, normals) = "ellipsoid", _about_the_centre(x, *quadric, basis)
    else:
        x = x if basis is None else torch.cat([x[:, censored], x[:, ~censored] @ basis], 1)
        normals = x.detach().sign() if surface == "simplex" else x.detach()
    if basis is not None:
        notes.append(
            f"Linear relations confine {len(basis)} columns to a plane of {basis.shape[1]} dimensions. "
            "The entropy is that within the plane."
        )
        atoms, outwards, noise = (
            pad(part[:, censored], (0, basis.shape[1])) for part in (atoms, outwards, noise)
        )

    free = (~atoms).sum(1)
    # Rows agree by chance if their free coordinates have fewer states than there are pairs of rows.
    unlikely = (free - int(bool(surface))) * -math.log(step) > math.log(rows**2 / 2)
    numbers = torch.arange(rows, device=x.device)
    source = firsts(row_keys([given[None]]))[0].where(unlikely, numbers)
    noise, radial, added = noise[source], radial[source], torch.zeros_like(radial)
    # Beside the noise, an estimator would no longer know the ties of a short format for rounding.
    cells = step * x.detach().abs().log2().floor().exp2() * atoms.any(0) * ~atoms
    x = x + cells * (ndtr(noise) - 0.5)
    if surface:
        notes.append(f"The rows {_SIGNS[surface]}. The entropy is that on the {surface}, by area.")
        x, added = _off_the_surface(x, normals, free, radial)
    if censored.any():
        shifts, surprise = _beyond_the_atoms(x.detach(), atoms * outwards, noise)
        x, added = x + shifts[source], added + surprise[source]
    return Thickened(x, added, source != numbers, tuple(notes), names)


def _beyond_the_atoms(x: Tensor, outwards: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Shifts ``(T, d)`` that move the atoms ``outwards``, to where no value lies, and the nats that they add.

    Any law of the shifts would do, but a seam at the atom biases an estimator. So each is what a normal
    regression on the row's other columns expects to have been clipped, fitted by stochastic EM.
    """
    rows, width = x.shape
    atoms, standard = outwards != 0, (x - x.mean(0)) / x.std(0)
    gram = standard.T @ standard
    gram.diagonal().add_(width)  # a ridge, for few rows
    inverse = torch.linalg.inv(gram)
    expected, spread = x, x.std(0) / (~atoms).double().mean(0).clamp_min(1 / rows).sqrt()
    for left in reversed(range(_FITTING_ROUNDS + 1)):
        lead = (outwards * (expected - x) / spread).clamp_min(-_DEEPEST_TAIL)
        # The fit takes other rows' draws, so that it knows nothing of the last ones.
        draws = -ndtri(ndtr(noise.roll(left, 0)) * ndtr(lead))
        shifts = outwards * spread * (lead + draws).clamp_min(0)
        if left:
            whole = x + shifts
            slopes = inverse @ (standard.T @ whole)
            slopes -= inverse * (slopes.diagonal() / inverse.diagonal())  # no column predicts itself
            expected = whole.mean(0) + standard @ slopes
            spread = (whole - expected).std(0)
    return shifts, (atoms * (_normal_surprise(draws, spread) + ndtr(lead).log())).sum(1)


def _off_the_surface(x: Tensor, normals: Tensor, free: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Each row times a lognormal factor, and the nats that this adds. ``free`` counts its coordinates."""
    plain = x.detach()
    width = (plain.var(0).mean() / plain.square().sum(1).mean()).sqrt()
    height = (plain * normals).sum(1) / normals.norm(dim=1)  # of the tangent plane above the origin
    added = _normal_surprise(noise, width) + free * width * noise + height.log()
    return x * (width * noise).exp().unsqueeze(1), torch.where(plain.any(1), added, 0)


def _normal_surprise(noise: Tensor, width: Tensor) -> Tensor:
    return width.log() + (noise.square() + math.log(2 * math.pi)) / 2


def _step(x: Tensor) -> float:
    """The relative step of the shortest format that holds these values."""
    formats = (torch.bfloat16, torch.float16, torch.float32, torch.float64)
    return next(torch.finfo(dtype).eps for dtype in formats if (x.to(dtype) == x).all())


def _rounding(step: float) -> float:
    """The relative error of a layer's output. In half precision, it sums in float32 and rounds once."""
    return max(step / 2, _ARITHMETIC * min(step, torch.finfo(torch.float32).eps))


def _frequencies(x: Tensor) -> tuple[Tensor, Tensor]:
    """How often each column's values occur, in their order as ``(d, T)``, and whether it is continuous."""
    lines = x.T.contiguous().sort(1).values
    counts = torch.searchsorted(lines, lines, right=True) - torch.searchsorted(lines, lines)
    distinct = 1 + (lines[:, 1:] != lines[:, :-1]).sum(1)
    # Counts and codes have a few levels, however many rows lie off the commonest.
    return counts, distinct.square() > len(x) - counts.amax(1)


def _atoms(x: Tensor) -> tuple[Tensor, Tensor]:
    """``(T, d)``: which values are atoms at an end of their column, and the sign that leads out of it."""
    counts, continuous = _frequencies(x)
    place = torch.arange(len(x), device=x.device)
    inside = (place >= counts[:, :1]) & (place < len(x) - counts[:, -1:])
    usual = (counts * inside).amax(1).clamp_min(1)
    sides = []
    for ends, frequency in ((x.amin(0), counts[:, 0]), (x.amax(0), counts[:, -1])):
        # What is an atom of one column is one of all that end there, however seldom they reach it.
        known = ends[continuous & (frequency > _ATOM * usual)]
        sides.append((x == ends) & torch.isin(ends, known) & continuous)
    return sides[0] | sides[1], sides[1].double() - sides[0].double()


def _surface(x: Tensor, step: float) -> Surface | None:
    """The surface on which all rows lie, but for rows of zeros."""
    some = x[x.any(1)]
    if min(some.shape) < 2:
        return None
    # Far from the origin every cloud has nearly one total and one length. So each is held against the spread
    # that it would have anyway: of independent columns, and along the line from the origin.
    levels: dict[Surface, tuple[Tensor, Tensor]] = {}
    if some.min() >= 0:
        levels["simplex"] = some.sum(1), some.var(0).sum().sqrt()
    centre = some.mean(0) if some.mean(0).any() else some[0]
    levels["sphere"] = some.norm(dim=1), (some @ centre).std() / centre.norm()
    found = [
        (float(level.std() / level.mean()), surface)
        for surface, (level, spread) in levels.items()
        if level.std() < (_rounding(step) * level.mean()).clamp(_UNRESOLVED * spread, spread / _GAP)
    ]
    return min(found)[1] if found and _frequencies(x)[1].all() else None


def _ellipsoid(x: Tensor, step: float) -> tuple[Tensor, Tensor] | None:
    """``a > 0`` and ``b`` with ``sum(a u^2 + b u) = 1`` for the centred rows u, as after a layer norm."""
    spare = len(x) - 2 * x.shape[1]
    if x.shape[1] < 2 or spare < _SPARE_ROWS:
        return None
    spread, mean = torch.std_mean(x, 0)
    standard = (x - mean) / spread
    terms = torch.cat([standard.square(), standard], 1)
    gram = terms.T @ terms
    gram.diagonal().mul_(1 + 1e-12)  # rows that also lie in a plane leave b open
    fit = torch.linalg.solve_ex(gram, terms.sum(0)).result
    a, b = fit.chunk(2)
    misfit = (terms @ fit - 1).norm() / math.sqrt(spare)
    fits = misfit < max(_UNRESOLVED, _rounding(step)) and a.min() > _UNRESOLVED**2 * a.max()
    return (a / spread.square(), b / spread) if fits and _frequencies(x)[1].all() else None


def _about_the_centre(x: Tensor, a: Tensor, b: Tensor, basis: Tensor | None) -> tuple[Tensor, Tensor]:
    """The rows from the centre of the ellipsoid's cut with the plane of ``basis``, and their normals."""
    basis = torch.eye(len(a)).to(a) if basis is None else basis
    form = basis.T * a @ basis
    x = (x - x.detach().mean(0)) @ basis + torch.linalg.solve(form, b @ basis) / 2
    return x, x.detach() @ form


def _span(x: Tensor, step: float) -> Tensor | None:
    """An orthonormal basis ``(d, r)`` of the directions in which the rows vary, if they are fewer than d."""
    if not 1 < x.shape[1] < len(x) - 1:
        return None
    sizes = x.square().mean(0).sqrt()
    triangle = torch.linalg.qr((x - x.mean(0)) / (sizes * math.sqrt(len(x))), mode="r").R
    _, spreads, axes = torch.linalg.svd(triangle)
    rank = int((spreads > _rounding(step)).sum())
    if rank in (0, len(spreads)) or spreads[rank - 1] < _GAP * spreads[rank]:
        return None
    return torch.linalg.qr((axes[:rank] * sizes).T).Q


def _columns(chosen: Tensor, names: tuple[str, ...] | None) -> str:
    words = [repr(names[at]) if names else str(at) for at in chosen.nonzero()[:, 0].tolist()]
    return f"column{'s' * (len(words) > 1)} {listed(words)}"
