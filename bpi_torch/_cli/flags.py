"""The flags that the measuring subcommands share, and their way into the library's keywords."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import bpi_torch

from .._errors import InputError
from .._learner_option import LEARNERS
from .remedies import method_name

_OPTIONS = (
    "seed",
    "unit",
    "nan_policy",
    "ties",
    "window",
    "learner",
    "device",
    "backend",
    "memory",
)
_WORDS = {"true": True, "false": False, "none": None}
_PARAMETER_HELP = {
    "k": "neighbours of each point",
    "m": "reference rows, for a method that splits them",
    "n": "evaluation rows, for a method that splits them",
    "boundary": "true, false or the threshold q, for the bpi method",
}


def value(text: str) -> Any:
    """What Python would be given: a number, True, False, None, a tuple for ``a,b``, or else the text."""
    if "," in text:
        return tuple(value(part.strip()) for part in text.split(","))
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    if "pi" in text.lower():
        from .._io.constants import constant

        if not math.isnan(number := constant(text)):
            return number
    return _WORDS.get(text.lower(), text)


def level(text: str) -> float:
    share = value(text)
    if not isinstance(share, float) or not 0 < share < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number between 0 and 1, such as 0.95")
    return share


def add_file(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [options]"
    parser.add_argument(
        "file",
        metavar="FILE",
        help="CSV or other text, COLVAR, .xvg, JSON lines, .xlsx, Parquet, Feather, .npy, .npz, .mat, HDF5, "
        ".pt or safetensors; also compressed; - for standard input",
    )
    parser.add_argument(
        "--columns",
        metavar="A,B",
        help="names, numbers from 0 or ranges such as 2-5 (default: all measurements)",
    )


def add_discrete(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--discrete", metavar="A,C", help="columns whose values are class labels")


def add_standardise(parser: argparse.ArgumentParser) -> None:
    """For the measures that depend on the columns' units."""
    parser.add_argument(
        "--standardise", "--standardize", action="store_true", help="give each column variance 1"
    )


def add_shared(parser: argparse.ArgumentParser, methods: Sequence[str], *, unit: bool = True) -> None:
    """Add everything after a subcommand's own flags. ``methods`` are public classes, the default first."""
    parser.set_defaults(methods=methods)
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object")
    add("--plot", metavar="PICTURE", help="also draw the result, as .png, .svg or .pdf")
    add("--level", type=level, default=0.95, help="of the confidence interval (default: 0.95)")
    if unit:
        add("--unit", choices=("nats", "bits"), help="default: nats")
    add("--strict", action="store_true", help="exit with code 3 if the result has warnings")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on long work in a terminal")

    add = parser.add_argument_group("method").add_argument
    names = [method_name(name) for name in methods]
    add(
        "--method",
        type=str.lower,
        choices=names,
        metavar="NAME",
        help=f"{names[0]} (default), {', '.join(names[1:])}",
    )
    for name, summary in _PARAMETER_HELP.items():
        if name != "boundary" or "BPI" in methods:
            add(f"--{name}", type=value, help=summary)
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="any other parameter of the method")
    if {"Ensemble", "Copula"} & set(methods):
        add("--learner", choices=LEARNERS, help="what the default method learns of the data (default: auto)")

    add = parser.add_argument_group("data").add_argument
    add(
        "--nan-policy",
        choices=("raise", "omit", "category"),
        help="for missing values: omit drops their rows, category counts them as a value (default: raise)",
    )
    add(
        "--resolution",
        metavar="STEP",
        help="of rounded values: auto (default), none, a number, one a column, or as in age=1",
    )
    add("--ties", choices=("auto", "drop", "spread"), help="for repeats that no rounding explains")
    add("--window", metavar="ROWS", help="for time series: auto, or how far rows depend; 0 if they do not")
    add("--weights", metavar="COLUMN", help="the column that holds each row's weight")
    add("--groups", metavar="COLUMNS", help="the columns that name each row's trial or subject")
    add(
        "--period",
        metavar="LENGTH",
        help="of angles: as in phi=2pi,hour=24; one for all columns; or one a column, as in 360,none",
    )
    add("--seed", type=int, help="of splits, and of the spreading of rounded values (default: 0)")

    add = parser.add_argument_group("computing").add_argument
    add("--device", help="cpu (default), cuda, or several as in cuda:0,cuda:1")
    add("--backend", help="search back end (default: auto); it never changes the answer")
    add("--memory", metavar="SIZE", help="budget of the search, such as 2GiB")

    add = parser.add_argument_group("reading FILE (detected unless given)").add_argument
    add("--delimiter", metavar="CHAR", help="between cells: one character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as cp1252 or gbk")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    add("--skip-rows", type=int, default=0, metavar="N", help="lines to ignore at the top")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="marks a missing value; can be repeated",
    )
    add("--key", metavar="NAME", help="the sheet of a workbook, or the arrays or group to read, as in x,y")
    add("--transpose", action="store_true", help="the arrays have one variable a row")


def options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword options that were given. The others keep the library's defaults."""
    given = {name: getattr(args, name, None) for name in _OPTIONS}
    parsed = {name: value(str(text)) for name, text in given.items() if text is not None}
    return {**parsed, "progress": args.progress}


def method(args: argparse.Namespace, default: str | None = None) -> Any:
    """The method that the flags describe, or None for the library's own. ``default`` is that one's class."""
    given = {name: getattr(args, name) for name in _PARAMETER_HELP if getattr(args, name, None) is not None}
    for setting in args.set:
        name, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set {setting!r} is not usable. Write NAME=VALUE.")
        given[name.strip().replace("-", "_")] = value(text.strip())
    classes = {method_name(name): name for name in args.methods}
    chosen = args.method or method_name(default or args.methods[0])
    args.parameters = _parameters(classes[chosen])  # so that remedies can offer --set
    if args.method is None and not given:
        return None
    for name in given:
        if name not in args.parameters:
            others = " or ".join(other for other in classes if name in _parameters(classes[other]))
            own = ", ".join(args.parameters) or "none"
            raise InputError(
                f"The method {chosen} has no parameter {name!r}; it has {own}."
                + f" Pass --method {others}." * bool(others)
            )
    return getattr(bpi_torch, classes[chosen])(**given)


def _parameters(class_name: str) -> list[str]:
    return [field.name for field in dataclasses.fields(getattr(bpi_torch, class_name))]
