"""The library's messages speak Python. Everything that the command prints of them is reworded here.

A keyword becomes the subcommand's flag. In a sweep, what has no flag becomes a key of the TOML file.
"""

from __future__ import annotations

import argparse
import re

_CALL = r"(?:bpi\.)?[A-Z]\w+\([^()]*\)"
_GROUP = r"[(\[](?:[^][()]|[(\[][^][()]*[)\]])*[)\]]"  # a tuple or a list, also of others
_VALUE = rf"""'[^']*'|"[^"]*"|{_CALL}|{_GROUP}|[\w.+-]*\w|(?=[\s.,]|$)"""
_CONSTANT = re.compile(r"(?<![\w/.-])(?:True|False|None)(?![\w/-]|\.\w)")
# A quoted text is matched first and kept, since it may be a column's name.
_PYTHON = re.compile(
    rf"""(?<![\w=])(?:'[^']*'|"[^"]*")(?!\w)
    | (?<![\w/.-])(?<!--set\ )(?P<name>[a-z_]+)=(?P<value>{_VALUE})
    | (?<![\w.])(?P<method>{_CALL}|bpi\.[A-Z]\w+)
    | (?<!\S)--(?P<flag>[a-z][a-z-]*)(?:\ (?P<choice>omit))?
    | (?P<constant>{_CONSTANT.pattern})""",
    re.VERBOSE,
)
# A keyword that stands alone, after words that show it to be one.
_BARE = re.compile(
    r"""\b(?P<before>(?:[Pp]ass|[Ll]ower|[Rr]aise|[Ll]eave|or\ no|The\ option|rounding\ as|edges\ for
        |class\ of|functions\ of)\ )(?:(?:a|their|the)\ )?(?P<name>[a-z_]+)\b(?![=-]|\ such\ as)
    | ^(?P<subject>period|resolution|weights|groups)(?=\ (?:has|holds)\b)""",
    re.VERBOSE,
)
_PHRASES = {
    r",? or None for the default": ", or leave it out",
    r"\ban object such as\b": "for instance",
    r"\bdimension_monitor\b": "windows along a series",
    r"\bPass \(low, high\), each .*? of them,": "Write LOW,HIGH once or for each column,",
    r"\bbpi_torch\.cluster\b": "A sweep",
}
_OF_FLAGS = {
    r"(?<=that are not periodic)\.": ", or name the angles, as in --period NAME=360.",
    r"(?<=' of )given\b": "--given",
}
# The library calls its one table x. That means something only beside --x.
_OF_THE_TABLE = {
    r" of x\b(?! and)": "",
    r"^x (?=has|holds|is)": "The table ",
    r"(?<= )x(?= has| holds)": "the table",
}


def _lowered(text: str) -> str:
    return _CONSTANT.sub(lambda word: word[0].lower(), text)


def method_name(class_name: str) -> str:
    """``leave-one-out`` for ``LeaveOneOut``."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "-", class_name).lower()


def method_words(call: str) -> str:
    """``Ensemble with k = 64`` for ``Ensemble(k=64)``."""
    found = re.fullmatch(r"(\w+)\((.*)\)", call)
    if not found:
        return call
    chosen = re.sub(r"\w+=None(, )?", "", found[2]).removesuffix(", ")
    settings = _lowered(chosen.replace("=", " = "))
    return f"{found[1]} with {settings}" if settings else found[1]


def in_flags(message: str, args: argparse.Namespace) -> str:
    """``message`` with ``nan_policy='omit'`` as ``--nan-policy omit``, for the flags of this subcommand."""
    if "file" not in args:
        return message
    if message.startswith(place := f"{args.file}: "):  # a path may look like anything
        return place + in_flags(message.removeprefix(place), args)
    wording = _Keys(args) if "shard" in args else _Flags(args)
    phrases = dict(_PHRASES)
    if "shard" not in args:
        phrases |= _OF_FLAGS if getattr(args, "y", None) else _OF_FLAGS | _OF_THE_TABLE
    for phrase, plain in phrases.items():
        message = re.sub(phrase, plain, message)
    return _BARE.sub(wording.bare, _PYTHON.sub(wording.replace, message))


class _Flags:
    def __init__(self, args: argparse.Namespace) -> None:
        self.flags = set(vars(args)) - {"file", "command", "methods", "parameters"}
        self.parameters = getattr(args, "parameters", ())
        self.methods = getattr(args, "methods", ())

    def replace(self, found: re.Match[str]) -> str:
        if found["method"] or (found["name"] == "method" and re.fullmatch(_CALL, found["value"])):
            kind, _, settings = (found["method"] or found["value"]).removeprefix("bpi.").partition("(")
            return self.method(kind, re.findall(rf"(\w+)=({_VALUE})", settings.removesuffix(")")))
        if found["name"]:
            return self.keyword(found["name"], found["value"])
        if found["flag"]:
            return self.flag(found["flag"], found["choice"]) or found[0]
        return found[0].lower() if found["constant"] else found[0]

    def bare(self, found: re.Match[str]) -> str:
        name = found["name"] or found["subject"]
        if name not in self.flags - {"x", "y", "columns", "header", "missing", "test", "output"}:
            return found[0]
        return f"{found['before'] or ''}{self.keyword(name, '')}"

    def method(self, kind: str, settings: list[tuple[str, str]]) -> str:
        if kind not in self.methods:
            return method_words(f"{kind}({', '.join(map('='.join, settings))})")
        words = [self.keyword(name, value, is_parameter=True) for name, value in settings]
        return " ".join([f"--method {method_name(kind)}", *words])

    def keyword(self, name: str, value: str, *, is_parameter: bool = False) -> str:
        value = _lowered(value)
        value = re.sub(r"""(['"])([\w:.+-]+)\1""", r"\2", value)
        if value.startswith(("(", "[")):
            value = re.sub(r"[][() ]", "", value)
        if name in self.flags and not (is_parameter and name not in ("k", "m", "n", "boundary")):
            return f"--{name.replace('_', '-')} {value}".rstrip()
        if is_parameter or name in self.parameters:
            return f"--set {name}={value}"
        return f"{name} = {value}" if value else name

    def flag(self, name: str, choice: str | None) -> str | None:
        """Other words for a flag that a message of the file readers names, if it needs them."""
        return None


class _Keys(_Flags):
    def replace(self, found: re.Match[str]) -> str:
        advised = "bpi." in found[0] or found.string[: found.start()].lower().endswith("pass ")
        if not advised and re.fullmatch(f"(method=)?{_CALL}", found[0]):
            return found[0]  # the name of a configuration, as in the sweep's table
        return super().replace(found)

    def method(self, kind: str, settings: list[tuple[str, str]]) -> str:
        keys = [f"name='{method_name(kind)}'", *(self.keyword(*setting) for setting in settings)]
        return f"methods={{{', '.join(keys)}}}"

    def keyword(self, name: str, value: str, *, is_parameter: bool = False) -> str:
        if name in self.flags:
            return super().keyword(name, value)
        value = _lowered(value.replace("None", "'none'")).replace("(", "[").replace(")", "]")
        return f"{name}={value}" if value else name

    def flag(self, name: str, choice: str | None) -> str | None:
        key = name.replace("-", "_")
        if key in self.flags or key == "help":
            return None
        special = {"no_header": "header=false", "transpose": "transpose=true"}
        return f'{key} = "{choice}" to the measures' if choice else special.get(key, key)
