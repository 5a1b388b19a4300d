"""Sphinx's settings for `make docs`. The project's root is the source, so the Markdown's links work in both places."""

import re
import sys

from sphinx.util.logging import getLogger

project = "wfl-lightning"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
]
root_doc = "README"
exclude_patterns = [".*", "build", "data", "runs"]  # not worth a walk
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*", "wfl_lightning/data/sample/README.md"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
default_role = "literal"  # docstrings mark code as Markdown does
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_attr_annotations = False  # NumPy's types, spelt out, bury the descriptions
python_display_short_literal_types = True

html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False

SECTIONS = {
    "Start": ["docs/first_hour"],
    "How to": [
        "docs/extending",
        "docs/own_model",
        "docs/data",
        "docs/local_training",
        "docs/evaluation",
        "docs/experiments",
        "docs/reports",
        "docs/running",
        "docs/lightning",
    ],
    "Systems": ["docs/radio", "docs/resources", "docs/surfaces", "docs/topologies"],
    "Reference": [
        "docs/glossary",
        "docs/channel",
        "docs/schemes",
        "docs/uplinks",
        "docs/privacy",
        "docs/metrics",
        "docs/api",
        "docs/upgrading",
    ],
    "Background": [
        "docs/model",
        "docs/results",
        "docs/performance",
        "docs/architecture",
        "CONTRIBUTING",
        "wfl_lightning/data/sample/README",
    ],
}


def add_navigation(app, name, source):
    """Here, so that the README holds nothing that only Sphinx can read."""
    if name == root_doc:
        for caption, pages in SECTIONS.items():
            source[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""])


def escape_symbols(app, kind, name, member, options, lines):
    """In a docstring, |h| is an absolute value, and the "L." that starts a description is no list's number."""
    lines[:] = [re.sub(r"^( *)([A-Za-z]\. )", r"\1\\\2", line.replace("|", r"\|")) for line in lines]


def skip_tuple_fields(app, kind, name, member, skip, options):
    """The class's docstring describes them."""
    return True if (member.__doc__ or "").startswith("Alias for field") else None


def check_reference(app, environment):
    """Autodoc says nothing when it skips an exported name."""
    python = environment.get_domain("py")
    for module in python.modules:
        for name in getattr(sys.modules[module], "__all__", ()):
            if f"{module}.{name}" not in python.objects:
                getLogger(__name__).warning("%s.%s is missing from the API reference.", module, name)


def setup(app):
    app.connect("env-check-consistency", check_reference)
    app.connect("autodoc-process-docstring", escape_symbols)
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("source-read", add_navigation)
