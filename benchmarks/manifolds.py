"""The default intrinsic dimension on manifolds of 1 to 70 dimensions, with and without noise.

The first suite is that of Campadelli et al. (2015), doi:10.1155/2015/759567, as scikit-dimension draws it.
The second has manifolds unlike those. Both were in view when the default's constants were chosen. The third
is held out. Noise is normal and in every column, and its deviation is a share of the root mean square of the
columns' deviations.
"""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

import bpi_torch as bpi

from . import _harness

Suite = dict[str, tuple[float, np.ndarray]]


def campadelli(seed: int, rows: int) -> Suite:
    from skdim.datasets import BenchmarkManifolds

    source = BenchmarkManifolds(random_state=seed)
    truths = source.truth["Intrinsic Dimension"]
    return {name: (float(truths[name]), x) for name, x in source.generate(n=rows).items()}


def klein_bottle(rng: Generator, rows: int) -> np.ndarray:
    u, v = rng.uniform(0, 2 * math.pi, (2, rows))
    radius = 2 + np.cos(v)
    return np.c_[radius * np.cos(u), radius * np.sin(u), np.sin(v) * np.cos(u / 2), np.sin(v) * np.sin(u / 2)]


def frames(rng: Generator, rows: int) -> np.ndarray:
    """Pairs of orthonormal vectors in six dimensions."""
    q, r = np.linalg.qr(rng.normal(size=(rows, 6, 2)))
    return (q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]).reshape(rows, -1)


def rank_one(rng: Generator, rows: int) -> np.ndarray:
    """Products of a positive column of 8 entries and a positive row of 7."""
    return (rng.uniform(0.5, 1.5, (rows, 8, 1)) * rng.uniform(0.5, 1.5, (rows, 1, 7))).reshape(rows, -1)


def arm(rng: Generator, rows: int) -> np.ndarray:
    """The places of the joints of a plane arm with five links."""
    joints = np.exp(1j * rng.uniform(-1, 1, (rows, 5)).cumsum(1)).cumsum(1)
    return np.c_[joints.real, joints.imag]


def blobs(rng: Generator, rows: int) -> np.ndarray:
    """Pictures of 12 by 12 pixels of a blob with a free place and width."""
    places, width = rng.uniform(3, 8, (2, rows, 1)), rng.uniform(1.2, 2.4, (rows, 1))
    across, down = np.exp(-np.square((np.arange(12) - places) / width) / 2)
    return (across[:, :, None] * down[:, None]).reshape(rows, -1)


def softmax_codes(rng: Generator, rows: int) -> np.ndarray:
    """The probabilities of 80 classes, from 30 features."""
    odds = np.exp(rng.uniform(-1, 1, (rows, 30)) @ rng.normal(0, 0.1, (30, 80)))
    return odds / odds.sum(1, keepdims=True)


def carpet(rng: Generator, rows: int) -> np.ndarray:
    """Sierpinski's carpet."""
    cells = np.array([(i, j) for i in range(3) for j in range(3) if (i, j) != (1, 1)])
    return (cells[rng.integers(8, size=(rows, 20))] / 3.0 ** np.arange(20)[:, None]).sum(1)


def unlike(seed: int, rows: int) -> Suite:
    truths = {klein_bottle: 2, frames: 9, rank_one: 14, arm: 5, blobs: 3, softmax_codes: 30}
    rng = np.random.default_rng(seed)
    return {draw.__name__: (d, draw(rng, rows)) for draw, d in (truths | {carpet: math.log(8, 3)}).items()}


def trefoil(rng: Generator, rows: int) -> np.ndarray:
    """A knot, unevenly filled."""
    t = rng.vonmises(0, 1, rows)
    return np.c_[np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), np.sin(3 * t)]


def enneper(rng: Generator, rows: int) -> np.ndarray:
    """Enneper's minimal surface."""
    u, v = rng.uniform(-1.3, 1.3, (2, rows))
    return np.c_[u - u**3 / 3 + u * v**2, v - v**3 / 3 + v * u**2, u**2 - v**2]


def ringing(rng: Generator, rows: int) -> np.ndarray:
    """Damped waves at 60 times, with a free height, decay, frequency and phase."""
    (height, decay, frequency, phase), t = rng.uniform(1, 2, (4, rows, 1)), np.linspace(0, 1, 60)
    return height * np.exp(-2 * decay * t) * np.sin(8 * frequency * t + 2 * phase)


def ellipsoid(rng: Generator, rows: int) -> np.ndarray:
    """A surface in seven columns whose longest axis is five times its shortest."""
    x = rng.normal(size=(rows, 7))
    return x / np.linalg.norm(x, axis=1, keepdims=True) * np.geomspace(1, 5, 7)


def growth(rng: Generator, rows: int) -> np.ndarray:
    """Logistic curves at 25 times, with a log-normal ceiling, rate and midpoint."""
    ceiling, rate, middle = rng.lognormal(0, 0.3, (3, rows, 1))
    return ceiling / (1 + np.exp(-4 * rate * (np.linspace(0, 2.5, 25) - middle)))


def pentagon(rng: Generator, rows: int) -> np.ndarray:
    """The ten distances between the jittered corners of a plane pentagon."""
    corners = np.exp(2j * math.pi * np.arange(5) / 5) + rng.normal(0, 0.2, (rows, 5, 2)) @ [1, 1j]
    first, second = np.triu_indices(5, 1)
    return np.abs(corners[:, first] - corners[:, second])


def covariances(rng: Generator, rows: int) -> np.ndarray:
    """Covariance matrices of four columns, from twelve rows each."""
    x = rng.normal(size=(rows, 4, 12))
    return (x @ x.transpose(0, 2, 1)).reshape(rows, -1)


def two_scales(rng: Generator, rows: int) -> np.ndarray:
    """Three wide and five narrow Laplace factors, behind 40 columns."""
    return (rng.laplace(size=(rows, 8)) * np.repeat([1, 0.3], [3, 5])) @ rng.normal(size=(8, 40))


def decoder(rng: Generator, rows: int) -> np.ndarray:
    """Twelve normal codes through three random layers with leaky rectifiers."""
    x = rng.normal(size=(rows, 12))
    for width in (48, 96, 128):
        x = x @ rng.normal(size=(x.shape[1], width))
        x = np.maximum(x, 0.3 * x)
    return x


def mixtures(rng: Generator, rows: int) -> np.ndarray:
    """The roots of mixtures of 17 profiles over 90 bins."""
    return np.sqrt(rng.dirichlet(np.full(17, 2), rows) @ rng.dirichlet(np.full(90, 0.5), 17))


def hyperboloid(rng: Generator, rows: int) -> np.ndarray:
    """One sheet, over 22 skewed coordinates."""
    x = rng.gumbel(0, 0.5, (rows, 22))
    return np.c_[x, np.sqrt(1 + np.square(x).sum(1))]


def residual(rng: Generator, rows: int) -> np.ndarray:
    """Thirty codes of falling widths through two residual blocks with 100 columns."""
    x = (rng.normal(size=(rows, 30)) * np.geomspace(1, 0.4, 30)) @ rng.normal(0, 0.2, (30, 100))
    for _ in range(2):
        x = x + 0.5 * np.tanh(x @ rng.normal(0, 0.1, (100, 100)))
    return x


def held_out(seed: int, rows: int) -> Suite:
    """Each manifold has its own multiple of ``rows``, from a fifth to twice as many."""
    plan = [(trefoil, 1, 0.2), (enneper, 2, 0.4), (growth, 3, 0.8), (ringing, 4, 2), (ellipsoid, 6, 0.4)]
    plan += [(pentagon, 7, 0.2), (two_scales, 8, 1.2), (covariances, 10, 0.6), (decoder, 12, 2)]
    plan += [(mixtures, 16, 0.4), (hyperboloid, 22, 1), (residual, 30, 1.2)]
    rng = np.random.default_rng(seed)
    return {draw.__name__: (d, draw(rng, round(share * rows))) for draw, d, share in plan}


def suite(draw: Callable[[int, int], Suite], rows: int, repeats: int, noise: float, device: str) -> None:
    samples, rng = [draw(seed, rows) for seed in range(repeats)], np.random.default_rng(0)
    errors, coverage = [], []

    def lines() -> Iterator[list[object]]:
        for name, (d, _) in samples[0].items():
            x = np.stack([sample[name][1] for sample in samples])
            x = x + noise * math.sqrt(x.var(1).mean()) * rng.normal(size=x.shape)
            ours = bpi.intrinsic_dimension(x, device=device, window=0)
            low, high = ours.interval()
            errors.append(float((ours.value / d - 1).abs().mean()))
            coverage.append(float(((low <= d) & (d <= high)).double().mean()))
            figures = (f"{float(each.mean()):.2f}" for each in (ours.value, high - low))
            yield [name, float(d), x.shape[2], *figures, f"{errors[-1]:.1%}", f"{coverage[-1]:.0%}"]

    _harness.table(["Manifold", "d", "Columns", "Mean", "Width", "Relative error", "Coverage"], lines())
    print(
        f"\nRelative error: mean {statistics.fmean(errors):.1%}, median {statistics.median(errors):.1%}, "
        f"worst {max(errors):.1%}. The 95% interval held the truth in {statistics.fmean(coverage):.0%} "
        "of runs."
    )


def main() -> None:
    flags = _harness.parser(__doc__)
    flags.add_argument("--noise", type=float, nargs="+", default=(0, 0.01, 0.05))
    flags.add_argument("--repeats", type=int, default=5)
    flags.add_argument("--suites", type=int, nargs="+", choices=(1, 2, 3), default=(1, 2, 3))
    args = flags.parse_args()
    warnings.simplefilter("ignore", bpi.ReliabilityWarning)
    for draw in ((campadelli, unlike, held_out)[number - 1] for number in args.suites):
        for noise in args.noise:
            print(f"\n## {draw.__name__.capitalize().replace('_', ' ')}, noise {noise:.0%}")
            suite(draw, 200 if args.quick else 2500, 1 if args.quick else args.repeats, noise, args.device)


if __name__ == "__main__":
    main()
