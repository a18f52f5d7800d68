"""The library's messages name Python keywords. On the command line they should name flags."""

from __future__ import annotations

import argparse
import re

# A quoted text is matched first and kept, since it may be a column's name.
_KEYWORD = re.compile(
    r"""(?<![\w=])(?:'[^']*'|"[^"]*")(?!\w)
    | (?<![\w(-])(?P<name>[a-z_]+)=(?P<value>'[^']*'|(?:bpi\.)?[A-Z]\w+\([^()]*\)|\([^()]*\)|[\w.+-]*\w)""",
    re.VERBOSE,
)
_METHOD = re.compile(r"(?:bpi\.)?([A-Z]\w+)\((.*)\)")


def method_name(class_name: str) -> str:
    """``leave-one-out`` for ``LeaveOneOut``."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "-", class_name).lower()


def in_flags(message: str, args: argparse.Namespace) -> str:
    """``message`` with ``nan_policy='omit'`` as ``--nan-policy omit``, for the flags of this subcommand."""

    def flag(name: str, value: str) -> str:
        if name == "method" and name in args and (call := _METHOD.fullmatch(value)):
            return f"--method {method_name(call[1])} {in_flags(call[2].replace(', ', ' '), args)}".rstrip()
        value = value.lower() if value in ("True", "False", "None") else value
        value = re.sub(r"^'([\w:.+-]+)'$", r"\1", value)
        if name in vars(args):
            value = value[1:-1].replace(" ", "") if value.startswith("(") else value
            return f"--{name.replace('_', '-')} {value}"
        return f"--set {name}={value}" if name in getattr(args, "parameters", ()) else ""

    def replace(found: re.Match[str]) -> str:
        return (found["name"] and flag(found["name"], found["value"])) or found[0]

    if "method" in args:
        message = re.sub(r"(?<=[ (])(?=bpi\.[A-Z]\w+\()", "method=", message)
    return _KEYWORD.sub(replace, message) if "file" in args else message
