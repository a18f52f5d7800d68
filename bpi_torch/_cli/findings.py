"""What the subcommands of the whole jobs share."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from . import flags, mi
from .job import Job

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._analyses.findings import Findings
    from .._io import Selection


def add_file(parser: argparse.ArgumentParser) -> None:
    flags.add_file(parser)
    flags.add_discrete(parser)


def add_shared(parser: argparse.ArgumentParser, error: str) -> None:
    """``error`` says what the error rate bounds."""
    summary = f"{error} (default: 0.05)"
    parser.add_argument("--error-rate", type=float, default=0.05, metavar="SHARE", help=summary)
    flags.add_shared(parser, mi.METHODS)


def by_name(selection: Selection) -> dict[str, Any]:
    """The columns under their names, which the result needs, also those of a large array."""
    data = selection.as_data()
    return data if isinstance(data, dict) else dict(zip(selection.names, data.T, strict=True))


def options(job: Job) -> dict[str, Any]:
    return {"error_rate": job.args.error_rate, "method": flags.method(job.args), **job.options}


def finish(job: Job, result: Findings, draw: Callable[[Axes], object]) -> int:
    return job.finish(result.to_dict(level=job.args.level), [*result._lines(job.args.level), ""], draw)
