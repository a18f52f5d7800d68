"""The tree that best describes how the columns depend on each other, or the best of some given models."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any

import bpi_torch as bpi

from .._errors import InputError
from .._printable import interval_label
from . import entropy, flags, mi, output
from .job import Job

_NOTABLE_RISK = 0.01


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_file(parser)
    flags.add_discrete(parser)
    parser.add_argument(
        "--model",
        action="append",
        metavar="'A,B|C'",
        help="independent groups of columns; give two or more to rank them (by ensemble, by default)",
    )
    flags.add_shared(parser, tuple(dict.fromkeys([*mi.METHODS, *entropy.METHODS])))


def run(args: argparse.Namespace) -> int:
    if args.model is None:
        return _tree(args)
    if len(args.model) < 2:
        raise InputError("One model has nothing to be compared with. Pass --model at least twice.")
    for name in ("columns", "discrete", "plot"):
        if getattr(args, name) is not None:
            raise InputError(f"--{name} is for the tree. Leave it out, or leave out --model.")
    return _ranking(args)


def _named(columns: Sequence[int | str], names: Sequence[str]) -> list[str]:
    """A large array goes to the library without names, and its columns come back as numbers."""
    return [names[column] if isinstance(column, int) else column for column in columns]


def _tree(args: argparse.Namespace) -> int:
    job = Job(args)
    selection = job.select_several()
    names = selection.names
    tree = bpi.chow_liu_tree(selection.as_data(), method=flags.method(args), **job.options)
    record = {
        **tree.to_dict(level=args.level),
        "edges": [_named(edge, names) for edge in tree.edges],
        "rivals": [rival and _named(rival, names) for rival in tree.rivals],
    }
    rows = zip(record["edges"], record["value"], record["interval"], strict=True)
    table = output.pair_table([(a, b, value, interval) for (a, b), value, interval in rows], record)
    doubts = [
        f"  {' - '.join(rival)} could replace {' - '.join(edge)}, with probability {risk:.2f}"
        for edge, rival, risk in zip(record["edges"], record["rivals"], record["wrong_choice"], strict=True)
        if rival and risk >= _NOTABLE_RISK
    ]
    lines = ["Chow-Liu tree: mutual information of each edge", *table, *doubts, ""]
    return job.finish(
        record, lines, lambda ax: bpi.plot.chow_liu_tree(tree, names=names, level=args.level, ax=ax)
    )


def _ranking(args: argparse.Namespace) -> int:
    job = Job(args)
    models = [[job.table.find(group) for group in model.split("|")] for model in args.model]
    used = sorted({position for model in models for group in model for position in group})
    selection = job.select("columns", used)
    grouped = [[[used.index(position) for position in group] for group in model] for model in models]
    method = flags.method(args, entropy.METHODS[0])
    ranking = bpi.rank_models(selection.as_data(), grouped, method=method, **job.options)
    record: dict[str, Any] = {
        **ranking.to_dict(level=args.level),
        "models": [[_named(group, selection.names) for group in model] for model in ranking.models],
    }
    rows = [["model", ranking.unit, "gap", interval_label(args.level), "chance it is as good"]]
    for place, model in enumerate(record["models"]):
        gap = output.with_interval(record["gap"]["value"][place], record["gap"]["interval"][place])
        behind = [*gap, f"{record['wrong_choice'][place]:.2g}"] if place else ["", "", ""]
        rows.append([" | ".join(map(", ".join, model)), f"{record['value'][place]:.3f}", *behind])
    return job.finish(
        record, ["models by cross-entropy, best first", *output.aligned(rows, right=[1, 2]), ""]
    )
