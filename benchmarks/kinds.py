"""Coverage of 95% intervals on each kind of table that users bring.

A kind is a function that draws one sample and returns its estimate with the true value. To add one, decorate
it with ``@kind``. A refusal counts as a miss.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import integrate, special, stats

import bpi_torch as bpi

from . import rows, targets
from ._harness import machine, parser, table

ROWS = 1000
NORMAL = 0.5 * math.log(2 * math.pi * math.e)
PAIR = 0.5 * math.log(2)  # what a standard normal shares with itself plus standard normal noise

Trial = tuple[bpi.Estimate, float]


class Kind(NamedTuple):
    title: str
    draw: Callable[[Generator], Trial]


KINDS: dict[str, Kind] = {}


def kind(title: str) -> Callable[[Callable[[Generator], Trial]], Callable[[Generator], Trial]]:
    def register(draw: Callable[[Generator], Trial]) -> Callable[[Generator], Trial]:
        KINDS[draw.__name__] = Kind(title, draw)
        return draw

    return register


def mixture_information(means: np.ndarray, shares: np.ndarray) -> float:
    """What a class shares with its mean plus standard normal noise."""
    grid = np.linspace(means.min() - 8, means.max() + 8, 4001)
    density = stats.norm.pdf(grid[:, None] - means) @ shares
    return float(integrate.trapezoid(special.entr(density), grid)) - NORMAL


def metropolis(rng: Generator, length: int, d: int, step: float) -> np.ndarray:
    """A random-walk chain whose law is the standard normal."""
    chain = np.empty((length, d))
    here = rng.normal(size=d)
    for row, (move, draw) in enumerate(
        zip(rng.normal(0, step, (length, d)), rng.exponential(size=length), strict=True)
    ):
        there = here + move
        chain[row] = here = there if there @ there - here @ here < 2 * draw else here
    return chain


@kind("Continuous")
def continuous(rng: Generator) -> Trial:
    x, noise = rng.normal(size=(2, ROWS))
    return bpi.mutual_information(x, x + noise), PAIR


@kind("Rounded to 0.1")
def rounded(rng: Generator) -> Trial:
    return bpi.entropy(rng.normal(size=(ROWS, 2)).round(1)), 2 * NORMAL


@kind("A 0/1 condition")
def binary_condition(rng: Generator) -> Trial:
    z = rng.integers(2, size=ROWS)
    x, y = 5 * z + rng.normal(size=(2, ROWS))
    return bpi.mutual_information(x, y, given=z), 0


@kind("A condition of five codes beside a number")
def coded_condition(rng: Generator) -> Trial:
    code, (z, x, noise) = rng.integers(5, size=ROWS), rng.normal(size=(3, ROWS))
    shift = np.array([0, 6, -3, 3, -6])[code] + z
    return bpi.mutual_information(shift + x, shift + x + noise, given=np.c_[code, z]), PAIR


@kind("An on/off target of transfer entropy")
def on_off_target(rng: Generator) -> Trial:
    source, noise = rng.normal(size=(2, ROWS))
    target = np.roll(2 * source + noise > 0, 1).astype(int)
    truth = math.log(2) - stats.norm.expect(lambda value: stats.bernoulli.entropy(stats.norm.cdf(2 * value)))
    return bpi.transfer_entropy(source, target), truth


@kind("Counts that are mostly 0")
def sparse_counts(rng: Generator) -> Trial:
    counts, levels = rng.poisson(0.3, ROWS), np.arange(12)
    truth = mixture_information(2.0 * levels, stats.poisson.pmf(levels, 0.3))
    return bpi.mutual_information(counts, 2 * counts + rng.normal(size=ROWS)), truth


@kind("Counts that are mostly 0, with a long tail")
def long_tailed_counts(rng: Generator) -> Trial:
    law, levels = stats.nbinom(0.1, 0.05), np.arange(400)
    counts = law.rvs(ROWS, random_state=rng)
    truth = mixture_information(2 * np.log1p(levels), law.pmf(levels))
    return bpi.mutual_information(counts, 2 * np.log1p(counts) + rng.normal(size=ROWS)), truth


@kind("Two columns that are 0 together")
def shared_zeros(rng: Generator) -> Trial:
    wet = rng.random(ROWS) < 0.4
    x, noise = rng.normal(size=(2, ROWS))
    truth = stats.entropy([0.4, 0.6]) + 0.4 * PAIR
    return bpi.mutual_information(wet * np.exp(x), wet * np.exp(x + noise)), truth


@kind("A condition with an atom")
def atom_in_condition(rng: Generator) -> Trial:
    wet = rng.random(ROWS) < 0.5
    z = wet * rng.exponential(size=ROWS)
    x, y = 4 * wet + z + rng.normal(size=(2, ROWS))
    return bpi.mutual_information(x, y, given=z), 0


@kind("An atom in both samples of a divergence")
def atom_in_divergence(rng: Generator) -> Trial:
    p, q = (rng.exponential(scale, ROWS) * (rng.random(ROWS) < wet) for wet, scale in ((0.6, 1), (0.3, 2)))
    return bpi.kl_divergence(p, q), stats.entropy([0.6, 0.4], [0.3, 0.7]) + 0.6 * (math.log(2) - 0.5)


@kind("Atoms in three columns of a divergence")
def atoms_in_divergence(rng: Generator) -> Trial:
    p, q = (rng.normal(size=(ROWS, 3)) * (rng.random((ROWS, 3)) < share) for share in (0.7, 0.5))
    return bpi.kl_divergence(p, q), 3 * stats.entropy([0.7, 0.3], [0.5, 0.5])


@kind("A sample against its float32 copy")
def float32_copy(rng: Generator) -> Trial:
    x = rng.normal(size=(ROWS, 2))
    return bpi.kl_divergence(x, x.astype(np.float32)), 0


@kind("A selection against all rows, printed to 4 decimals")
def selection(rng: Generator) -> Trial:
    x = rng.normal(size=(2 * ROWS, 3))
    chosen = rng.random(2 * ROWS) < stats.norm.cdf(x[:, 0])
    return bpi.kl_divergence(x[chosen], x.round(4)), math.log(2) - 0.5


@kind("Near-copies of 5% of the rows")
def near_copies(rng: Generator) -> Trial:
    x = rng.normal(size=(ROWS, 3))
    copies = x[: ROWS // 20] + 1e-6 * rng.normal(size=(ROWS // 20, 3))
    return bpi.entropy(rng.permutation(np.r_[x, copies])), 3 * NORMAL


@kind("Four noisy measurements of each row")
def measurements(rng: Generator) -> Trial:
    x, noise = rng.normal(size=(2, ROWS // 2, 2))
    both = rng.permutation(np.c_[x, x + noise].repeat(4, 0) + 0.01 * rng.normal(size=(2 * ROWS, 4)))
    return bpi.mutual_information(both[:, :2], both[:, 2:]), 2 * PAIR


@kind("A Metropolis chain")
def chain(rng: Generator) -> Trial:
    return bpi.entropy(metropolis(rng, 8 * ROWS, 2, 2.0), window="auto"), 2 * NORMAL


@kind("A column beside its square")
def square(rng: Generator) -> Trial:
    x, noise = rng.normal(size=(2, ROWS))
    return bpi.mutual_information(np.c_[x, x**2], x + noise), PAIR


@kind("Angles as cosine and sine")
def cosine_and_sine(rng: Generator) -> Trial:
    first = rng.uniform(0, 2 * math.pi, ROWS)
    x, y = (np.c_[np.cos(angle), np.sin(angle)] for angle in (first, first + rng.vonmises(0, 2, ROWS)))
    return bpi.mutual_information(x, y), math.log(2 * math.pi) - stats.vonmises(2).entropy()


@kind("A function of the condition")
def function_of_condition(rng: Generator) -> Trial:
    z, noise = rng.normal(size=(2, ROWS))
    return bpi.mutual_information(z**2, z + noise, given=z), 0


@kind("Almost a function of two columns")
def almost_a_function(rng: Generator) -> Trial:
    x, noise = rng.normal(size=(ROWS, 2)), rng.normal(size=ROWS)
    scale, grid = math.hypot(1, 0.05), np.linspace(-6, 6, 241)
    shares = stats.norm.pdf(grid) / stats.norm.pdf(grid).sum()
    truth = mixture_information(np.sin(3 * grid) / scale, shares) + math.log(scale / 0.05)
    return bpi.mutual_information(x, x[:, 0] + np.sin(3 * x[:, 1]) + 0.05 * noise), truth


@kind("One support inside the other")
def nested_supports(rng: Generator) -> Trial:
    return bpi.kl_divergence(rng.random((ROWS, 2)), 2 * rng.random((ROWS, 2)) - 0.5), 2 * math.log(2)


@kind("Independent labels with 300 classes")
def many_classes(rng: Generator) -> Trial:
    return bpi.mutual_information(*rng.integers(300, size=(2, ROWS)), discrete=True), 0


@kind("Gaps in a third column")
def gaps(rng: Generator) -> Trial:
    x, noise, other = rng.normal(size=(3, ROWS))
    columns = np.c_[x, x + noise, np.where(abs(x) < 0.8, other, np.nan)]
    found = bpi.mutual_information_matrix(columns, nan_policy="omit")
    return replace(
        found, **{name: getattr(found, name)[0, 1] for name in ("value", "stderr", "bias_error")}
    ), PAIR


def with_rows(case: rows.Case) -> Trial:
    """One of the cases of ``benchmarks.rows``, which has many more."""
    return case.estimate(), case.truth


@kind("Importance weights")
def weights(rng: Generator) -> Trial:
    return with_rows(rows.narrowed(rng, ROWS, d=2))


@kind("Locked phases")
def period(rng: Generator) -> Trial:
    return with_rows(rows.locked_phases(rng, ROWS, kappa=2))


@kind("Transfer entropy in trials of 5 rows")
def groups(rng: Generator) -> Trial:
    return with_rows(rows.driven_trials(rng, ROWS, length=5))


@kind("Entropy of 8 rows")
def few_rows_entropy(rng: Generator) -> Trial:
    return bpi.entropy(rng.exponential(size=(8, 2))), 2


@kind("Information in 12 rows")
def few_rows_information(rng: Generator) -> Trial:
    x, noise = rng.normal(size=(2, 12))
    return bpi.mutual_information(x, 2 * x + noise), 0.5 * math.log(5)


@kind("Divergence of 12 rows")
def few_rows_divergence(rng: Generator) -> Trial:
    p, q = rng.normal(size=(2, 12, 1))
    return bpi.kl_divergence(p + 1, q), 0.5


def measure(draw: Callable[[Generator], Trial], repeats: int) -> np.ndarray:
    """For each repeat: whether the interval covers, the error, the half-width, and whether it warned."""
    figures = np.full((repeats, 4), np.nan)
    for repeat in range(repeats):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", bpi.BPIWarning)
                estimate, truth = draw(np.random.default_rng(repeat))
        except bpi.InputError:
            continue
        low, high = map(float, estimate.interval())
        figures[repeat] = (
            low <= truth <= high,
            float(estimate) - truth,
            (high - low) / 2,
            bool(estimate.warnings),
        )
    return figures


def lines(names: list[str], repeats: int) -> Iterator[list[object]]:
    for name in names:
        figures = measure(KINDS[name].draw, repeats)
        answered = figures[~np.isnan(figures[:, 0])]
        if not len(answered):
            yield [KINDS[name].title, "refused", *[""] * 5]
            continue
        _, bias, width, warned = answered.mean(0)
        coverage, rmse = answered[:, 0].sum() / repeats, np.sqrt(np.mean(answered[:, 1] ** 2))
        yield [
            KINDS[name].title,
            f"{coverage:.0%}",
            f"{bias:+.3f}",
            f"{rmse:.3f}",
            f"{width:.3f}",
            f"{warned:.0%}",
            targets.COVERAGE.verdict(coverage),
        ]


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--only", nargs="+", choices=list(KINDS), default=list(KINDS), metavar="KIND")
    flags.add_argument("--repeats", type=int, help="100 by default, and 3 with --quick")
    asked = flags.parse_args()
    print(machine())
    header = ["Kind", "Coverage", "Bias", "RMSE", "Half-width", "Warned", "Target"]
    table(header, lines(asked.only, asked.repeats or (3 if asked.quick else 100)))


if __name__ == "__main__":
    main()
