"""The mutual information of --x and --y, or else of every pair of columns, with confidence intervals."""

from __future__ import annotations

import argparse
import csv
from functools import partial
from itertools import combinations
from typing import Any

import bpi_torch as bpi

from .._errors import InputError
from .._printable import spreadsheet_text
from . import flags, output
from .job import Job, check_output, draw_against_k

METHODS = ("Copula", "KSG", "BPI", "LeaveOneOut")
_SHOWN_PAIRS = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_file(parser)
    add = parser.add_argument
    add("--x", metavar="A,B", help="the columns of one variable (default with --y: all other measurements)")
    add("--y", metavar="C,D", help="the columns of the other; named text columns are class labels")
    add("--given", metavar="E,F", help="columns to condition on")
    flags.add_discrete(parser)
    add("--test", action="store_true", help="also test --x and --y for independence, given --given")
    add("--csv", metavar="TABLE", help="also write every pair to a .csv file")
    flags.add_shared(parser, METHODS)


def run(args: argparse.Namespace) -> int:
    if args.x is None and args.y is None and args.given is None and not args.test:
        return _matrix(args)
    if args.y is None:
        raise InputError(
            "Name both --x and --y, or --y alone to set it against all other columns. For every pair, leave "
            "out --x, --given and --test."
        )
    if args.columns is not None or args.csv is not None:
        raise InputError(
            "--columns and --csv are for the table of every pair, which scores each column against every "
            "other. For that table leave out --x and --y; for one value, leave out --columns and --csv."
        )
    return _pair(args)


def _pair(args: argparse.Namespace) -> int:
    job = Job(args)
    labels = job.labels()
    named = {
        role: job.table.find(columns)
        for role in ("y", "given")
        if (columns := getattr(args, role)) is not None
    }
    others = [position for positions in named.values() for position in positions]
    variables: dict[str, Any] = {
        role: job.select(role, columns, others, text=True, labels=labels).as_data()
        for role, columns in {"x": args.x, **named}.items()
    }

    def measure(method: Any) -> bpi.Estimate:
        return bpi.mutual_information(**variables, method=method, **job.options)

    if not args.test:
        return job.report(measure(flags.method(args)), measure)
    test = bpi.independence_test(**variables, method=flags.method(args), **job.options)
    record = test.to_dict(level=args.level)
    verdict = f"independence test: p = {record['pvalue']:.3g} from {record['permutations']} shuffles"
    draw = partial(draw_against_k, test.estimate, measure, args.level)
    return job.finish(record, [*output.headline(record), verdict], draw)


def _matrix(args: argparse.Namespace) -> int:
    if args.csv is not None:
        check_output("--csv", args.csv, (".csv",), args.file)
    job = Job(args)
    selection = job.select_several()
    names = selection.names
    matrix = bpi.mutual_information_matrix(selection.as_data(), method=flags.method(args), **job.options)
    record = matrix.to_dict(level=args.level)
    value, interval = record["value"], record["interval"]
    pairs = sorted(combinations(range(len(names)), 2), key=lambda pair: -value[pair[0]][pair[1]])
    if args.csv is not None:
        with open(args.csv, "w", newline="", encoding="utf-8-sig") as file:  # Excel needs the mark
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow(["x", "y", "value", "stderr", "bias_error", "low", "high"])
            for i, j in pairs:
                figures = (record[key][i][j] for key in ("value", "stderr", "bias_error"))
                writer.writerow([*map(spreadsheet_text, (names[i], names[j])), *figures, *interval[i][j]])
    shown = [(names[i], names[j], value[i][j], interval[i][j]) for i, j in pairs[:_SHOWN_PAIRS]]
    lines = ["mutual information of each pair, largest first", *output.pair_table(shown, record)]
    if len(pairs) > _SHOWN_PAIRS:
        lines.append(f"  and {len(pairs) - _SHOWN_PAIRS:,} more pairs: --csv and --json give all")
    return job.finish(
        record, [*lines, ""], lambda ax: bpi.plot.mutual_information_matrix(matrix, names=names, ax=ax)
    )
