"""Coverage of 95% intervals with weights, periods and groups, on laws whose measures have closed forms."""

from __future__ import annotations

import math
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, stats

import bpi_torch as bpi

from . import _harness as harness
from . import targets

NORMAL = math.log(math.tau * math.e) / 2
HALF_LOG_2 = math.log(2) / 2
Random = np.random.Generator


class Case(NamedTuple):
    """One sample: a measure, its arguments and options, and the truth."""

    measure: Callable[..., bpi.Estimate]
    data: tuple[Any, ...]
    options: dict[str, Any]
    truth: float

    def estimate(self, **options: Any) -> bpi.Estimate:
        return self.measure(*self.data, **{**self.options, **options})


def tilted(rng: Random, n: int, shift: float, d: int) -> Case:
    """Importance weights that move a normal law."""
    x = rng.normal(size=(n, d))
    return Case(bpi.entropy, (x,), {"weights": np.exp(shift * x[:, 0])}, d * NORMAL)


def narrowed(rng: Random, n: int, d: int) -> Case:
    """A normal law from a proposal half as wide again."""
    x = 1.5 * rng.normal(size=(n, d))
    return Case(bpi.entropy, (x,), {"weights": np.exp((x**2).sum(1) * (1 / 1.5**2 - 1) / 2)}, d * NORMAL)


def noisy_weights(rng: Random, n: int, sigma: float) -> Case:
    """Log-normal weights that say nothing of the exponential columns."""
    return Case(bpi.entropy, (rng.exponential(size=(n, 2)),), {"weights": rng.lognormal(0, sigma, n)}, 2.0)


def survey(rng: Random, n: int) -> Case:
    """Two strata that overlap, of which the smaller was sampled as often as the larger."""
    small = rng.random(n) < 0.5
    truth = -0.55 * math.log(0.55) - 0.45 * math.log(0.45)
    return Case(bpi.entropy, (rng.random(n) * (2 - small),), {"weights": np.where(small, 1, 9)}, truth)


def reweighted_pair(rng: Random, n: int) -> Case:
    """Independent columns, reweighted to the correlation 0.7."""
    x, y = rng.normal(size=(2, n)) * 1.4
    weights = stats.multivariate_normal(cov=[[1, 0.7], [0.7, 1]]).pdf(np.c_[x, y]) * np.exp(
        (x**2 + y**2) / 3.92
    )
    return Case(bpi.mutual_information, (x, y), {"weights": weights}, -math.log(0.51) / 2)


def selected_pair(rng: Random, n: int) -> Case:
    """Weights that undo a dependence which only the sampling made."""
    x, noise = rng.normal(size=(2, n)) * 1.5
    y = 0.5 * x + noise
    weights = np.exp((x**2 + noise**2) / 4.5 - (x**2 + y**2) / 2)
    return Case(bpi.mutual_information, (x, y), {"weights": weights}, 0.0)


def weighted_divergence(rng: Random, n: int) -> Case:
    p, q = rng.normal(size=(2, n, 2))
    return Case(
        bpi.kl_divergence, (p, q), {"weights": (np.exp(p[:, 0] / 2), np.exp(-q[:, 0] / 4))}, 0.75**2 / 2
    )


def von_mises(rng: Random, n: int, kappa: float, d: int) -> Case:
    x = np.degrees(rng.vonmises(0, kappa, (n, d))) % 360
    each = stats.vonmises(kappa).entropy() if kappa else math.log(math.tau)
    return Case(bpi.entropy, (x,), {"period": 360}, d * (each + math.log(360 / math.tau)))


def _locked(rng: Random, phase: np.ndarray, kappa: float) -> np.ndarray:
    return (phase + rng.vonmises(0, kappa, phase.shape)) % math.tau


def _locking(kappa: float) -> float:
    """The information of a uniform phase and one that is locked to it."""
    return math.log(math.tau) - stats.vonmises(kappa).entropy()


def cylinder(rng: Random, n: int) -> Case:
    """A height that follows the cosine of an angle."""
    angle = rng.uniform(0, math.tau, n)
    x = np.c_[angle, np.cos(angle) + 0.5 * rng.normal(size=n)]
    return Case(bpi.entropy, (x,), {"period": [math.tau, None]}, math.log(math.tau * 0.5) + NORMAL)


def locked_phases(rng: Random, n: int, kappa: float, d: int = 1) -> Case:
    x = rng.uniform(0, math.tau, (n, d))
    return Case(
        bpi.mutual_information, (x, _locked(rng, x, kappa)), {"period": math.tau}, d * _locking(kappa)
    )


def common_phase(rng: Random, n: int) -> Case:
    z = rng.uniform(0, math.tau, n)
    pair = _locked(rng, z, 4), _locked(rng, z, 4)
    return Case(bpi.mutual_information, pair, {"given": z, "period": math.tau}, 0.0)


def angle_divergence(rng: Random, n: int) -> Case:
    p, q = rng.vonmises(0, 1, (n, 2)), rng.uniform(0, math.tau, (n, 2))
    return Case(bpi.kl_divergence, (p, q), {"period": math.tau}, 2 * _locking(1))


def reweighted_angles(rng: Random, n: int) -> Case:
    """Dihedrals that a bias potential has made uniform, as in metadynamics."""
    x = rng.uniform(-math.pi, math.pi, (n, 2))
    options = {"period": math.tau, "weights": np.exp(2 * np.cos(x - 3).sum(1))}
    return Case(bpi.entropy, (x,), options, 2 * stats.vonmises(2).entropy())


def _subjects(rng: Random, groups: np.ndarray, share: float, d: int) -> np.ndarray:
    """Standard normal rows, with this ``share`` of their variance common to a group."""
    common = rng.normal(size=(groups.max() + 1, d))[groups]
    return math.sqrt(share) * common + math.sqrt(1 - share) * rng.normal(size=common.shape)


def subjects(rng: Random, n: int, count: int, share: float, d: int) -> Case:
    """Groups of unequal sizes, with their rows in any order."""
    groups = rng.integers(0, count, n)
    return Case(bpi.entropy, (_subjects(rng, groups, share, d),), {"groups": groups}, d * NORMAL)


def repeated(rng: Random, n: int, times: int, d: int) -> Case:
    """Repeated measurements, which differ by a hundredth of the spread."""
    groups = np.arange(n) // times
    return Case(bpi.entropy, (_subjects(rng, groups, 1 - 1e-4, d),), {"groups": groups}, d * NORMAL)


def subject_pair(rng: Random, n: int, count: int, share: float, slope: float) -> Case:
    groups = rng.integers(0, count, n)
    x, noise = _subjects(rng, groups, share, 2).T
    return Case(bpi.mutual_information, (x, slope * x + noise), {"groups": groups}, math.log1p(slope**2) / 2)


def stimulus(rng: Random, n: int) -> Case:
    """A label for each trial, of which the responses know nothing."""
    groups = np.arange(n) // 20
    labels = (rng.random(groups.max() + 1) < 0.5)[groups]
    return Case(bpi.mutual_information, (_subjects(rng, groups, 0.5, 2), labels), {"groups": groups}, 0.0)


def _trials(rng: Random, count: int, length: int, memory: float, d: int) -> np.ndarray:
    """``(count, length, d)`` stationary autoregressions of variance 1."""
    noise = rng.normal(size=(count, length, d))
    noise[:, 1:] *= math.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], noise, axis=1)


def trials(rng: Random, n: int, length: int, **options: Any) -> Case:
    x = _trials(rng, n // length, length, 0.9, 2).reshape(-1, 2)
    return Case(bpi.entropy, (x,), {"groups": np.arange(len(x)) // length, **options}, 2 * NORMAL)


def driven_trials(rng: Random, n: int, length: int) -> Case:
    source, noise = rng.normal(size=(2, n // length, length + 1))
    target = signal.lfilter([1], [1, -0.5], source[:, :-1] + noise[:, 1:], axis=1)
    series = source[:, 1:].ravel(), target.ravel()
    return Case(bpi.transfer_entropy, series, {"groups": np.arange(target.size) // length}, HALF_LOG_2)


def subject_divergence(rng: Random, n: int) -> Case:
    groups = np.arange(n) // 20
    p, q = (_subjects(rng, groups, 0.5, 2) for _ in range(2))
    return Case(bpi.kl_divergence, (p + 0.5, q), {"groups": (groups, groups)}, 0.25)


KINDS: dict[str, dict[str, Callable[[Random, int], Case]]] = {
    "weights": {
        "Entropy, normal tilted by 0.5, d = 1": partial(tilted, shift=0.5, d=1),
        "Entropy, normal tilted by 1, d = 3": partial(tilted, shift=1, d=3),
        "Entropy, wide proposal, d = 2": partial(narrowed, d=2),
        "Entropy, normal tilted by 0.3, d = 8": partial(tilted, shift=0.3, d=8),
        "Entropy, log-normal weights, sigma 1": partial(noisy_weights, sigma=1),
        "Entropy, log-normal weights, sigma 2": partial(noisy_weights, sigma=2),
        "Entropy, two strata": survey,
        "Information made by the weights": reweighted_pair,
        "Information undone by the weights": selected_pair,
        "Divergence, both samples tilted": weighted_divergence,
    },
    "period": {
        "Entropy, von Mises 2, d = 1": partial(von_mises, kappa=2, d=1),
        "Entropy, von Mises 8, d = 2": partial(von_mises, kappa=8, d=2),
        "Entropy, von Mises 1, d = 3": partial(von_mises, kappa=1, d=3),
        "Entropy, uniform torus, d = 4": partial(von_mises, kappa=0, d=4),
        "Entropy, von Mises 1, d = 6": partial(von_mises, kappa=1, d=6),
        "Entropy, cylinder": cylinder,
        "Entropy, reweighted dihedrals": reweighted_angles,
        "Information, phases locked at 0.4": partial(locked_phases, kappa=0.4),
        "Information, phases locked at 1": partial(locked_phases, kappa=1),
        "Information, phases locked at 20": partial(locked_phases, kappa=20),
        "Information, two pairs of phases": partial(locked_phases, kappa=4, d=2),
        "Information, three pairs of phases": partial(locked_phases, kappa=3, d=3),
        "Information given a common phase": common_phase,
        "Divergence, von Mises from uniform": angle_divergence,
    },
    "groups": {
        "Entropy, 100 subjects, d = 2": partial(subjects, count=100, share=0.5, d=2),
        "Entropy, 12 subjects, d = 1": partial(subjects, count=12, share=0.3, d=1),
        "Entropy, 200 subjects, d = 8": partial(subjects, count=200, share=0.5, d=8),
        "Entropy, 5 measurements of each, d = 3": partial(repeated, times=5, d=3),
        "Entropy, trials of 20 rows": partial(trials, length=20),
        "Entropy, trials of 500 rows, window": partial(trials, length=500, window="auto"),
        "Information, 50 subjects": partial(subject_pair, count=50, share=0.5, slope=1),
        "Information, 50 subjects, independent": partial(subject_pair, count=50, share=0.5, slope=0),
        "Information, repeated measurements": partial(subject_pair, count=400, share=0.999, slope=1),
        "Information with a label for each trial": stimulus,
        "Transfer entropy, trials of 5 rows": partial(driven_trials, length=5),
        "Divergence, 100 subjects in each": subject_divergence,
    },
}


def coverage(kind: str, words: str, repeats: int, rows: int, device: str) -> Iterator[tuple[object, ...]]:
    for name, draw in KINDS[kind].items():
        if words not in name:
            continue
        rng, found = np.random.default_rng(zlib.crc32(name.encode())), []
        for seed in range(repeats):
            case = draw(rng, rows)
            estimate = case.estimate(seed=seed, device=device)
            found.append([float(figure) - case.truth for figure in (estimate.value, *estimate.interval())])
        miss, low, high = np.array(found).T
        covered = float(((low <= 0) & (high >= 0)).mean())
        figures = (
            f"{each:.3f}" for each in (miss.mean(), np.sqrt((miss**2).mean()), (high - low).mean() / 2)
        )
        yield name, *figures, f"{covered:.0%}", targets.COVERAGE.verdict(covered)


def main() -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--repeats", type=int, default=100)
    flags.add_argument("--rows", type=int, default=2000)
    flags.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS))
    flags.add_argument("--named", default="", metavar="TEXT", help="only the cases whose name holds this")
    arguments = flags.parse_args()
    repeats, rows = (2, 1000) if arguments.quick else (arguments.repeats, arguments.rows)
    warnings.simplefilter("ignore", bpi.BPIWarning)
    print(harness.machine(arguments.device))
    for kind in arguments.only:
        header = (f"With `{kind}`", "Bias", "RMSE", "Half-width", "Covered", "Target")
        harness.table(header, coverage(kind, arguments.named, repeats, rows, arguments.device))


if __name__ == "__main__":
    main()
