"""The default dimension estimator: a curve over k followed to scale zero, and gaps in local spectra."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._errors import InputError, ReliabilityWarning, check_integer
from ..._memory import row_chunks
from ..._options import Run
from ..._samples.seeds import permutation
from ..._samples.window import Window
from ..common.constants import DimensionConstants
from ..common.extrapolation import Extrapolation, extrapolate
from ..common.outcome import Outcome
from ..entropy.leave_one_out import others
from .classical import DimensionMethod
from .curve import Curve, Measurement, measure_curve
from .gaps import Z, measure_spectrum, weigh
from .priors import bias_priors

_LEAST_K = 4  # two octaves, the fewest that show a slope
_USUAL_K, _USUAL_ROWS = 128, 2**15  # the budget of the search: neighbours, and evaluated rows
_MARGIN = 0.002  # keeps a whole number inside the interval that ends at it
_FIT_VALUES = 2**10  # keeps the small matrices of the priors, about 100 a problem, within some 50 MB


@dataclass(frozen=True, kw_only=True)
class Extrapolated(DimensionMethod):
    """The dimension in the limit of small neighbourhoods, with an interval that allows for bias.

    ``j log(r_(j+1) / r_j)`` has the mean ``1 / d`` on a flat density. Its means over j = 1, 2 to 3, 4 to 7
    and so on give a curve of dimension against scale, which edges, curvature and noise bend in known ways.
    That curve is followed to scale zero, and averaged over the explanations that fit; ``bias_error`` is what
    they leave open. ``diagnostics`` holds ``curve`` and ``curve_stderr`` at the ranks ``k`` with which the
    octaves start, and their ``radii``.

    Rows are weighted by ``r_k ** -3``, since small neighbourhoods have little bias, and the densest tenth
    count alike. Edges, curvature and disturbances (noise off the manifold, folds and near-copies) each have a
    few normal priors, whose 110 combinations are averaged by their posterior probabilities. The posterior
    variance that sampling does not explain is multiplied by 3.4, because no real curve follows a prior
    exactly. A minority of rows that see far fewer dimensions than the others is left out, with a warning.

    The principal axes of 64 neighbourhoods, of 16 to ``2 k`` rows, give a second measurement. If their
    variances drop by a factor of about 2.5 after the m-th, the value moves to m as far as the curve agrees,
    or as its further dimensions are noise behind that gap. It never exceeds the number of columns. The
    interval holds every reading with a chance of 2.5%, so its sides differ. It reaches upwards wherever the
    axes behind a gap may be narrow sides of the data, and not curvature or even noise in many columns.

    Attributes:
        k: The curve's farthest neighbour, a power of two. By default 128, or at most a quarter of the rows.
        n: How many rows, chosen at random, are evaluated against all the others. By default up to 32,768;
            all of them with ``window=``.

    References:
        - Levina and Bickel (2004), "Maximum likelihood estimation of intrinsic dimension", NIPS 17.
        - Hoeting et al. (1999), doi:10.1214/ss/1009212519, for the averaging of explanations.
    """

    k: int | None = None
    n: int | None = None

    def __post_init__(self) -> None:
        for name in ("k", "n"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_integer(name, getattr(self, name), _LEAST_K))
        if self.k and self.k.bit_count() > 1:
            raise InputError(f"k={self.k} is not usable. Pass a power of two, such as 64.")

    def _settled(self, size: int, window: Window) -> Extrapolated:
        """This method with ``k`` and ``n`` filled in for ``size`` rows."""
        others(size, window, self.k or _LEAST_K)
        k = self.k or min(_USUAL_K, max(_LEAST_K, 2 ** ((size - window.widest).bit_length() - 3)))
        n = min(size, self.n or (size if window else _USUAL_ROWS))
        if window and n < size:
            raise InputError(f"A random choice of n={n} rows cannot honour window= or groups=. Leave n out.")
        return replace(self, k=k, n=n)

    def _estimate(self, points: Tensor, run: Run) -> Outcome:
        method, rows, measured = self._measure(points, run, majority=True)
        assert method.k
        if share := float(measured.left_out.double().mean(1).max()):
            run.warn(
                ReliabilityWarning(
                    f"About {share:.0%} of the rows see far fewer dimensions than the others, and were left "
                    "out. If the rows are of several kinds, estimate each kind by itself."
                )
            )
        fit = log_dimension(measured.curve, DimensionConstants())
        spectrum = measure_spectrum(points, 2 * method.k, run)
        among = others(points.shape[1], run.window, method.k)
        verdict = weigh(spectrum, measured.curve, among, fit)
        value, slope = verdict.value.exp().minimum(spectrum.span), verdict.slope
        fit = fit._replace(variance=slope.square() * fit.variance, gradient=slope[:, None] * fit.gradient)
        outcome = _outcome(method, rows, measured, value, fit)
        below, above = (
            (((end.exp() - value).abs() + _MARGIN * value).square() / Z**2 - outcome.variance).relu().sqrt()
            for end in (verdict.low, verdict.high)
        )
        nearest, error = (outcome.diagnostics[name][:, 0] for name in ("curve", "curve_stderr"))
        if bool(((nearest - 2 * Z * error).minimum(spectrum.span).log() > verdict.high).any()):
            run.note(
                "The nearest neighbours see more dimensions than the interval holds, which were taken for "
                "noise. If narrow columns are signal, rescale them."
            )
        return replace(outcome, bias_error=above, low_bias_error=below)

    def _from_distances(self, points: Tensor, run: Run) -> Outcome:
        """The curve of all rows at scale zero, for methods that model the distances themselves."""
        method, rows, measured = self._measure(points, run, majority=False)
        fit = log_dimension(measured.curve, DimensionConstants())
        return _outcome(method, rows, measured, fit.value.exp(), fit)

    def _measure(
        self, points: Tensor, run: Run, *, majority: bool
    ) -> tuple[Extrapolated, Tensor | None, Measurement]:
        """The settled method, the rows that it evaluates, and their curve."""
        size = points.shape[1]
        method = self._settled(size, run.window)
        k, n = method.k, method.n
        assert k
        rows = None if n == size else permutation(size, run.seed, "dimension", device=points.device)[:n]
        return method, rows, measure_curve(points, k, rows, run, majority=majority)


def _outcome(
    method: Extrapolated, rows: Tensor | None, measured: Measurement, value: Tensor, fit: Extrapolation
) -> Outcome:
    """The dimension ``value``, with the errors that ``fit`` gives its logarithm."""
    curve, shares = measured.curve, measured.shares
    seen = curve.log_dimension.detach().exp()
    return Outcome(
        method,
        value,
        fit.variance * value.square(),
        value * fit.bias_variance.sqrt(),
        terms=value[:, None] * (1 + shares.shape[1] * torch.einsum("bns,bs->bn", shares, fit.gradient)),
        rows=rows,
        diagnostics={
            "k": tuple(2**octave for octave in range(seen.shape[1])),
            "curve": seen,
            "curve_stderr": curve.noise.detach().diagonal(dim1=1, dim2=2).sqrt() * seen,
            "radii": measured.log_radius.detach().exp(),
        },
    )


def log_dimension(curve: Curve, constants: DimensionConstants) -> Extrapolation:
    """The posterior of ``log d``, the curve's level at scale zero."""
    chunks = row_chunks(len(curve.size), _FIT_VALUES)
    parts = (Curve(*(field[some] for field in curve)) for some in chunks)
    fits = [extrapolate(part.log_dimension, part.noise, bias_priors(part, constants)) for part in parts]
    fit = Extrapolation(*map(torch.cat, zip(*fits, strict=True)))
    # A real curve is like none of the priors in every respect, so the posterior alone is too sure.
    return fit._replace(bias_variance=constants.bias_inflation * fit.bias_variance)
