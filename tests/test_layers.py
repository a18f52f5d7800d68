"""Imports point one way through the layers, and reach only libraries that pyproject.toml declares."""

import ast
import re
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

ROOT = Path(__file__).parents[1]
PACKAGE = "bpi_torch"

# A part may import itself and the parts of earlier rows, but not the others of its own row.
LAYERS = [
    ("__version__", "_errors", "_printable", "_progress"),
    ("_result_table",),
    ("_devices", "_memory", "_estimate", "_learner_option", "_limits", "_parallel"),
    ("_samples",),
    ("_search", "densities"),
    ("_density", "_options"),
    ("_learners",),
    ("_methods",),
    ("_encoding",),
    ("_measures",),
    ("_analyses",),
    ("nn", "_sweep", "theory"),
    ("cluster",),
    ("_io", "plot", "_doctor"),
    ("__init__",),
    ("_cli",),
    ("__main__",),
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}
APART = {("cluster", "nn")}

# Other layers take from the search only what its door lists, and the protocol's types.
DOOR, PROTOCOL = f"{PACKAGE}._search.searcher", f"{PACKAGE}._search.protocol"
# The package exports the search's public functions, kernels are all written with its tools, and two
# commands examine or compile each back end.
PAST_THE_DOOR = {
    f"{PACKAGE}.__init__": f"{PACKAGE}._search.api",
    f"{PACKAGE}._density.cpu": f"{PACKAGE}._search.cpu",
    f"{PACKAGE}._density.cuda": f"{PACKAGE}._search",
    f"{PACKAGE}._doctor": f"{PACKAGE}._search",
    f"{PACKAGE}._cli.compile": f"{PACKAGE}._search",
}

STANDARD = {*sys.stdlib_module_names, "tomllib", "compression"}  # the last two in later Pythons
# Libraries that arrive with a declared one.
BROUGHT_BY = {"llvmlite": "numba", "distributed": "dask", "cuda": "cuda_bindings", "sklearn": "scikit_learn"}
# Modules that are loaded only once the user holds an object of the optional library.
NEEDS_EXTRA = {"bpi_torch.cluster._dask", "bpi_torch._analyses.selector"}


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


MODULES = {module_name(path): ast.parse(path.read_bytes()) for path in sorted((ROOT / PACKAGE).rglob("*.py"))}


def imports(module, nodes):
    """The absolute dotted names that ``nodes`` import, by statement or by ``require("name", ...)``."""
    for node in nodes:
        match node:
            case ast.Import():
                yield from (alias.name for alias in node.names)
            case ast.ImportFrom():
                home = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
                yield from (f"{home}.{alias.name}" for alias in node.names)
            case ast.Call(func=ast.Name(id="require"), args=[ast.Constant(value=str(name)), *_]):
                yield name


def part_of(name):
    """The part that holds a dotted name. The package's public names belong to its ``__init__``."""
    part = [*name.split("."), "__init__"][1]
    return part if part in LEVEL else "__init__"


def offered_by_the_door():
    assigned = (node for node in MODULES[DOOR].body if isinstance(node, ast.Assign))
    [names] = (node.value for node in assigned if ast.unparse(node.targets[0]) == "__all__")
    return {f"{DOOR}.{name}" for name in ast.literal_eval(names)}


def uses_the_door(module, name):
    opened = [
        PROTOCOL,
        *(part for user, part in PAST_THE_DOOR.items() if f"{module}.".startswith(f"{user}.")),
    ]
    return name in offered_by_the_door() or any(name.startswith(f"{part}.") for part in opened)


def violations(module, tree):
    importer = part_of(module)
    found = []
    for name in imports(module, ast.walk(tree)):
        if name.partition(".")[0] == PACKAGE and (part := part_of(name)) != importer:
            allowed = LEVEL[part] < LEVEL[importer] and (importer, part) not in APART
            if not allowed or (part == "_search" and not uses_the_door(module, name)):
                found.append(f"{module} imports {name}")
    return found


def libraries(module, nodes):
    names = {name.partition(".")[0] for name in imports(module, nodes)}
    return {BROUGHT_BY.get(name, name) for name in names - {PACKAGE, *STANDARD}}


def declared(*extras):
    """The import names of the dependencies of a plain install and of these extras."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    lines = project["dependencies"] + [line for e in extras for line in project["optional-dependencies"][e]]
    return {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in lines}


def test_every_part_has_a_layer():
    assert {module.split(".")[1] for module in MODULES} == set(LEVEL) - {"__version__"}


def test_imports_follow_the_layers():
    assert [found for module, tree in MODULES.items() for found in violations(module, tree)] == []


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("bpi_torch._samples.sample", "from .._search.api import knn"),
        ("bpi_torch._search.cpu.index", "def late():\n    from ... import _methods"),
        ("bpi_torch._methods.__init__", "import bpi_torch._measures.entropy"),
        ("bpi_torch._measures.entropy", "import bpi_torch as bpi"),
        ("bpi_torch._density.volumes", "from .. import entropy"),
        ("bpi_torch.nn.functional", "from .._sweep import sweep"),
        ("bpi_torch.nn.functional", "from .. import cluster"),
        ("bpi_torch.nn.functional", "from .._search.selection import select"),
        ("bpi_torch.nn.functional", "from .._search.searcher import choice"),
        ("bpi_torch._options", "from ._search import choice"),
        ("bpi_torch._sweep", "from . import nn"),
        ("bpi_torch.cluster._run", "from ..nn import gather"),
    ],
)
def test_an_import_against_the_layers_is_found(module, source):
    assert len(violations(module, ast.parse(source))) == 1


def test_every_library_is_declared():
    used = set().union(*(libraries(module, ast.walk(tree)) for module, tree in MODULES.items()))
    assert used - declared("cuda", "files", "plot", "cluster", "sklearn") == set()
    assert declared() - used == set()


def test_modules_load_without_the_extras():
    plain = declared()
    needy = {module for module, tree in MODULES.items() if libraries(module, tree.body) - plain}
    assert needy == NEEDS_EXTRA


def imported_modules(modules):
    """For each module, those that it imports anywhere. A name belongs to the module that it is taken from."""

    def home(name):
        while name and not (found := {name, f"{name}.__init__"} & set(modules)):
            name = name.rpartition(".")[0]
        return found if name else set()

    return {
        module: set().union(*map(home, imports(module, ast.walk(tree)))) - {module}
        for module, tree in modules.items()
    }


def circles(modules):
    """The groups of modules of which each imports every other, directly or not."""
    graph, reached = imported_modules(modules), {}
    for module in graph:
        reached[module], pending = set(), set(graph[module])
        while pending:
            reached[module] |= pending
            pending = set().union(*(graph[each] for each in pending)) - reached[module]
    groups = {frozenset(each for each in far if module in reached[each]) for module, far in reached.items()}
    return sorted(sorted(group) for group in groups if group)


def test_no_imports_run_in_a_circle():
    assert circles(MODULES) == []


def test_a_circle_through_a_late_import_is_found():
    sources = {"p.a": "from .b import f", "p.b": "def f():\n    from . import a", "p.c": "from .a import f"}
    assert circles({name: ast.parse(source) for name, source in sources.items()}) == [["p.a", "p.b"]]
