"""The joint entropy of the chosen columns, with a confidence interval."""

from __future__ import annotations

import argparse
from typing import Any

import bpi_torch as bpi

from .._errors import InputError
from . import flags
from .job import Job

METHODS = ("Ensemble", "BPI", "LeaveOneOut", "Baryshnikov", "UniformKernel")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_file(parser)
    parser.add_argument("--alpha", type=float, help="order of the Renyi entropy (default: Shannon's)")
    parser.add_argument(
        "--support", metavar="LOW,HIGH", help="a box that the density is known to fill; or one pair a column"
    )
    flags.add_discrete(parser)
    flags.add_standardise(parser)
    flags.add_shared(parser, METHODS)


def run(args: argparse.Namespace) -> int:
    job = Job(args)
    labels = job.labels()
    selection = job.select("columns", args.columns or labels or None, labels=labels)
    if labels and (
        len(selection.classes) < len(selection.names) or args.alpha is not None or args.standardise
    ):
        raise InputError(
            "The entropy of labels takes no other columns, no --alpha and no --standardise. Leave them out."
        )
    x, support = selection.as_data(), _support(args.support, len(selection.names))
    if support and selection.periods and args.period is None:
        raise InputError(
            f"The file gives {next(iter(selection.periods))!r} a period, so it has no edges for --support to "
            "describe. Leave --support out, or pass --period none."
        )

    def measure(method: Any) -> bpi.Estimate:
        if args.alpha is None:
            return bpi.entropy(x, method=method, support=support, discrete=bool(labels), **job.options)
        return bpi.renyi_entropy(x, args.alpha, method=method, support=support, **job.options)

    return job.report(measure(flags.method(args)), measure)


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
