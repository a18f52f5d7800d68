"""The joint differential entropy of the chosen columns, with a confidence interval."""

from __future__ import annotations

import argparse
import dataclasses
from typing import TYPE_CHECKING, Any

import bpi_torch as bpi

from .._errors import InputError
from . import flags, output
from .job import Job, named

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_METHODS = ("Ensemble", "BPI", "LeaveOneOut", "Baryshnikov", "UniformKernel")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_file(parser)
    parser.add_argument("--alpha", type=float, help="order of the Renyi entropy (default: Shannon's)")
    parser.add_argument(
        "--support", metavar="LOW,HIGH", help="a box that the density is known to fill; or one pair a column"
    )
    flags.add_shared(parser, _METHODS)


def run(args: argparse.Namespace) -> int:
    job = Job(args)
    selection = job.select("columns", args.columns)
    x = named(selection)
    keywords = {"support": _support(args.support, len(selection.names)), **job.options}
    if args.alpha is None:
        estimate = bpi.entropy(x, method=flags.method(args), **keywords)
    else:
        estimate = bpi.renyi_entropy(x, args.alpha, method=flags.method(args), **keywords)

    def draw(ax: Axes) -> None:
        shown: Any = estimate
        if "curve" not in estimate.diagnostics:
            k = estimate.method.k
            ranks = sorted({k + round(step * max(1, k / 8)) for step in range(-6, 9)})
            most = max(k, (getattr(estimate.method, "m", None) or estimate.sample_size) // 2)
            least = min(k, 3 + int(args.alpha or 0))
            methods = [dataclasses.replace(estimate.method, k=k) for k in ranks if least <= k <= most]
            functional = None if args.alpha is None else bpi.Renyi(args.alpha)
            shown = bpi.sweep(x, methods, functional=functional, **keywords)
        bpi.plot.against_k(shown, level=args.level, ax=ax)

    record = estimate.to_dict(args.level)
    return job.finish(record, output.headline(record), draw)


def _support(text: str | None, columns: int) -> tuple[list[float], list[float]] | None:
    if text is None:
        return None
    try:
        ends = [float(end) for end in text.split(",")]
    except ValueError:
        ends = []
    if len(ends) not in (2, 2 * columns):
        raise InputError(f"--support {text!r} is not usable. Write LOW,HIGH once, or once for each column.")
    ends *= 2 * columns // len(ends)
    return ends[::2], ends[1::2]
