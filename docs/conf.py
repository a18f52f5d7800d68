"""Sphinx's settings for the manual. Build it with ``sphinx-build -W -c docs . build/site``.

The source folder is the whole repository, so that the links between its files also hold in the site.
"""

import inspect
import re
import shutil

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

NAVIGATION = {
    "Tutorials": "tutorials/table tutorials/importance tutorials/drift tutorials/network tutorials/series "
    "tutorials/embeddings ../examples/data/README",
    "Guide": "jobs intervals entropy mutual-information features independence dimension data rows training "
    "pictures migrating",
    "Running it": "command files search clusters",
    "Evidence and theory": "accuracy benchmarks derivation theory paper references",
    "API reference": "api api/measures api/methods api/results api/nn api/plot api/cluster api/theory",
    "For contributors": "../CONTRIBUTING architecture cuda-kernels",
}

project = html_title = "bpi-torch"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "examples/data/README.md", "docs/**"]
exclude_patterns = [".*", "build"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_default_options = {"members": True, "inherited-members": "Module, BaseException, dict"}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autodoc_typehints = "none"
autodoc_use_type_comments = False
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = False

ATTRIBUTES = re.compile(r"^Attributes:\n((?: .*\n)+)", re.MULTILINE)
CITATIONS = {
    r"\bdoi:(10\.\d+/\S+?)(?=[.,;]?(?:\s|$))": r"`\g<0> <https://doi.org/\1>`__",
    r"\barXiv:(\d{4}\.\d{4,5})": r"`\g<0> <https://arxiv.org/abs/\1>`__",
}


def add_navigation(app, page, source):
    if page == root_doc:
        for caption, pages in NAVIGATION.items():
            entries = "".join(f"docs/{name}\n" for name in pages.split())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{entries}```\n"


def add_home_page(app, error):
    if not error:
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def prepare_docstring(app, what, name, described, options, lines):
    """Link the citations, and list the attributes that a class inherits with its own."""
    text = "\n".join(lines)
    if what == "class":
        bases = [base for base in described.__mro__ if base.__module__.startswith("bpi_torch")]
        sections = [
            ATTRIBUTES.search(inspect.cleandoc(base.__doc__ or "") + "\n") for base in reversed(bases)
        ]
        if entries := "".join(section[1] for section in sections if section):
            start, heading, end = ATTRIBUTES.sub("", text + "\n").partition("References:")
            text = f"{start}\nAttributes:\n{entries}\n{heading}{end}"
    for citation, link in CITATIONS.items():
        text = re.sub(citation, link, text)
    lines[:] = text.split("\n")


def typeset(writer, node):
    """Write a formula as MathML, which browsers draw without scripts or a network."""
    writer.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_home_page)
    app.connect("autodoc-process-docstring", prepare_docstring, priority=400)  # before napoleon
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
