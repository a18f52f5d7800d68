"""Error and coverage of the default entropy method, against Kozachenko-Leonenko (k = 4) and the peers."""

from __future__ import annotations

import functools
import math
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import bpi_torch as bpi

from . import targets
from ._harness import geometric_mean, machine, parser, table
from .families import DEVELOPMENT, EDGES, HELD_OUT, SUITE, Family, truth

PARTS = ("suite", "renyi", "held-out", "peers", "sizes")


class Score(NamedTuple):
    baseline: float
    rmse: float
    coverage: float
    width: float

    @property
    def gain(self) -> float:
        return self.baseline / self.rmse


def draws(name: str, family: Family, size: int, repeats: int) -> np.ndarray:
    rng = np.random.default_rng([zlib.crc32(name.encode()), size])
    return np.stack([family.sample(rng, size) for _ in range(repeats)])


def rmse(values: np.ndarray, true: float) -> float:
    return math.sqrt(np.mean((values - true) ** 2))


def score(name: str, family: Family, size: int, repeats: int, alpha: float, device: str) -> Score:
    x, true = torch.from_numpy(draws(name, family, size, repeats)), truth(family, alpha)
    ours = bpi.renyi_entropy(x, alpha, device=device)
    baseline = bpi.renyi_entropy(x, alpha, method=bpi.LeaveOneOut(k=4), device=device)
    low, high = ours.interval()
    error = rmse(ours.value.numpy(), true)
    covered = float(((low <= true) & (true <= high)).double().mean())
    return Score(
        rmse(baseline.value.numpy(), true), error, covered, float((high - low).mean()) / (3.92 * error)
    )


def scores(
    families: Mapping[str, Family], run: Callable[[str, Family], Score], title: str
) -> dict[str, Score]:
    found: dict[str, Score] = {}

    def row(name: str) -> Sequence[object]:
        one = found[name] = run(name, families[name])
        return name, one.baseline, one.rmse, one.gain, f"{one.coverage:.0%}", one.width

    table([title, "RMSE, k = 4", "RMSE, default", "Gain", "Coverage", "Width"], map(row, families))
    return found


def gain(found: Sequence[Score]) -> float:
    return geometric_mean(one.gain for one in found)


def coverage(found: Sequence[Score]) -> float:
    return float(np.mean([one.coverage for one in found]))


def peer_row(name: str, size: int, repeats: int) -> Sequence[object]:
    import ennemi
    import infomeasure

    x, true = draws(name, SUITE[name], size, repeats), truth(SUITE[name])
    peers = (
        lambda one: infomeasure.entropy(one, approach="kl", k=4),
        lambda one: ennemi.estimate_entropy(one, k=4, multidim=True),
    )
    return name, *(rmse(np.array([float(peer(one)) for one in x]), true) for peer in peers)


def draw_sizes(path: Path, sizes: Sequence[int], repeats: int, device: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    for at, name in enumerate(("cube 3", "ball 4", "paper's mixture 3", "correlated normal 5")):
        found = [score(name, SUITE[name], size, repeats, 1.0, device) for size in sizes]
        left.loglog(sizes, [one.rmse for one in found], f"C{at}o-", label=name)
        left.loglog(sizes, [one.baseline for one in found], f"C{at}:")
        right.plot(sizes, [one.coverage for one in found], f"C{at}o-", label=name)
    left.set(xlabel="T", ylabel="RMSE (nats)", title="Default (solid), Kozachenko-Leonenko (dotted)")
    right.axhline(0.95, color="grey", linewidth=0.8)
    right.set(xlabel="T", ylim=(0.5, 1.02), title="Share of 95% intervals that hold the truth")
    right.legend(loc="lower left")
    figure.savefig(path, dpi=90)


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--parts", nargs="+", choices=(*PARTS, "development"), default=PARTS)
    flags.add_argument("--repeats", type=int, default=100)
    flags.add_argument("--figure", type=Path, default=Path("docs/figures/accuracy.png"))
    args = flags.parse_args()
    warnings.simplefilter("ignore", bpi.BPIWarning)
    repeats, shrink = (3, 10) if args.quick else (args.repeats, 1)
    size = 10_000 // shrink
    run = functools.partial(score, size=size, repeats=repeats, alpha=1.0, device=args.device)
    print(f"{machine(args.device)}; {repeats} repeats")
    judged: list[tuple[str, float, targets.Target]] = []

    if "suite" in args.parts:
        found = scores(SUITE, run, f"T = {size:,}")
        every = list(found.values())
        figures = {
            "Gain over all": gain(every),
            "Gain with edges": gain([found[name] for name in EDGES]),
            "Worst gain": min(one.gain for one in every),
            "Coverage, pooled": coverage(every),
            "Coverage, worst": min(one.coverage for one in every),
            "Width over 3.92 RMSE": geometric_mean(one.width for one in every),
        }
        judged += [(name, figures[name], target) for name, target in targets.TEXTBOOK_ENTROPY.items()]
    groups = []
    if "renyi" in args.parts:
        light = {name: family for name, family in SUITE.items() if not family.heavy}
        groups += [
            (f"Renyi {a}", f, {"alpha": a}, targets.RENYI_COVERAGE) for a, f in ((0.5, light), (2.0, SUITE))
        ]
    for part, families in (("held-out", HELD_OUT), ("development", DEVELOPMENT)):
        if part in args.parts:
            groups += [
                (f"{part}, T = {t:,}", families, {"size": t // shrink}, targets.COVERAGE)
                for t in (2000, 30_000)
            ]
    for title, families, change, covered in groups:
        every = list(scores(families, functools.partial(run, **change), title).values())
        judged += [
            (f"{title}: gain", gain(every), targets.OTHER_ENTROPY_GAIN),
            (f"{title}: coverage", coverage(every), covered),
        ]
    if "peers" in args.parts:
        rows = (peer_row(name, size, repeats) for name in SUITE)
        table([f"RMSE, T = {size:,}", "infomeasure", "ennemi"], rows)
    if "sizes" in args.parts:
        draw_sizes(
            args.figure, [t // shrink for t in (300, 1000, 3000, 10_000, 30_000)], repeats, args.device
        )
    if judged:
        rows = ((name, value, target.verdict(value)) for name, value, target in judged)
        table(["Figure", "Measured", "Target"], rows)


if __name__ == "__main__":
    main()
