"""All that a release promises, as lines of text. ``python -m tests.surface`` records them in surface.txt."""

import argparse
import dataclasses
import inspect
import re
import typing
from pathlib import Path

import numpy as np

import bpi_torch as bpi
from bpi_torch._cli import build_parser
from bpi_torch._options import Run

SNAPSHOT = Path(__file__).with_suffix(".txt")

_SPECIAL = {"__call__", "__float__", "__format__", "__getitem__", "__iter__", "__len__"}
_STORED = re.compile(r"\bself\.([a-z]\w*)(?=(?:, self\.\w+)*(?:: [^=\n]+)? = )")


def exports(module=bpi, prefix="bpi"):
    """Every public object by its dotted name."""
    for name in dir(module) if module is bpi else sorted(module.__all__):
        found = getattr(module, name)
        if inspect.ismodule(found):
            yield from exports(found, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", found


def signature(function):
    """Names, kinds and defaults. Annotations may be made more exact without breaking anyone."""
    found = inspect.signature(function)
    parameters = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    return str(inspect.Signature([each for each in parameters if each.name != "self"]))


def members(kind):
    """The public names that the package's own classes give to ``kind`` and to its instances."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("bpi_torch")]
    names = {name for base in own for name in [*vars(base), *_STORED.findall(inspect.getsource(base))]}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_") or name in _SPECIAL)


def described(name, found):
    if typing.is_typeddict(found):
        run = Run.from_options({})
        defaults = {**vars(run.search), **vars(run.cleaning), "unit": run.unit, "window": run.asked_window}
        defaults |= {**vars(run.rows), "period": run.asked_period, "learner": run.learner}
        yield from (f"{name}: {key}={defaults[key]!r}" for key in found.__annotations__)
        return
    # Results are made by the library, so their constructors are no promise.
    built_by_users = not (
        hasattr(found, "to_dict") or (inspect.isclass(found) and issubclass(found, Exception))
    )
    yield name + (signature(found) if built_by_users else "")
    if inspect.isclass(found):
        for member in members(found):
            value = getattr(found, member, None)
            yield f"{name}.{member}" + (signature(value) if inspect.isfunction(value) else "")


def ancestry():
    """Which classes ``isinstance`` and ``except`` can rely on."""
    classes = {found: name for name, found in exports() if inspect.isclass(found)}
    known = {**classes, ValueError: "ValueError", UserWarning: "UserWarning"}
    for kind, name in classes.items():
        yield from (f"{name} is a {known[base]}" for base in kind.__bases__ if base in known)


def flags(parser, command="bpi"):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                yield from flags(child, f"{command} {name}")
        elif not isinstance(action, argparse._HelpAction):
            words = " ".join(action.option_strings) or action.metavar
            takes = " VALUE" * bool(action.option_strings and action.nargs != 0)
            choices = f" {{{' '.join(action.choices)}}}" if action.choices else takes
            shown = bool(choices) and action.default not in (None, [])
            yield f"$ {command} {words}{choices}" + f" = {action.default}" * shown


def keys():
    """The keys of dictionaries and diagnostics, the columns of tables, and the default methods."""
    x = np.random.default_rng(0).standard_normal((300, 3))
    a, b = x[:, :2], x[:, 2]
    models = [[(0, 1), 2], [0, (1, 2)]]
    results = {
        "entropy": bpi.entropy(a),
        "entropy by BPI": bpi.entropy(a, method=bpi.BPI()),
        "entropy by UniformKernel": bpi.entropy(b, method=bpi.UniformKernel()),
        "mutual_information": bpi.mutual_information(a, b),
        "kl_divergence": bpi.kl_divergence(b[:150], b[150:]),
        "intrinsic_dimension": bpi.intrinsic_dimension(a),
        "intrinsic_dimension by TwoBandwidth": bpi.intrinsic_dimension(a, method=bpi.TwoBandwidth()),
        "local_dimension": bpi.local_dimension(a),
        "dimension_monitor": bpi.dimension_monitor(a),
        "independence_test": bpi.independence_test(a, b, permutations=1),
        "compare_models": bpi.compare_models(x, *models),
        "rank_models": bpi.rank_models(x, models),
        "chow_liu_tree": bpi.chow_liu_tree(x),
        "sweep": bpi.sweep(a, [bpi.LeaveOneOut()]),
    }
    kinds = {type(result): result for result in results.values()}
    for kind, result in kinds.items():
        yield from (f"{kind.__name__}.to_dict: {key}" for key in sorted(result.to_dict()))
    for name, result in results.items():
        if hasattr(result, "method") and " by " not in name:
            yield f"{name} runs {type(result.method).__name__}"
        yield from (f"diagnostics of {name}: {key}" for key in sorted(getattr(result, "diagnostics", ())))
    table = bpi.cluster.run(bpi.cluster.Study({"a": a}, bpi.cluster.Entropy(bpi.LeaveOneOut())))
    frames = {
        "Sweep.to_frame": results["sweep"].to_frame(),
        "cluster.run": table,
        "cluster.summarize": bpi.cluster.summarize(table),
    }
    for name, frame in frames.items():
        yield from (f"column of {name}: {column}" for column in frame.columns)


def surface():
    names = [line for name, found in exports() for line in described(name, found)]
    return [*names, *ancestry(), *flags(build_parser()), *keys()]


if __name__ == "__main__":
    SNAPSHOT.write_text("\n".join(surface()) + "\n", encoding="utf-8")
