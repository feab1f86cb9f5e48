"""Sphinx settings, the gallery, and the two lists that are generated."""

import re
from pathlib import Path

import numpy as np
from docutils import nodes
from sphinx.util.docutils import SphinxDirective

from mtaylor.algebra.protocol import dispatch
from mtaylor.algebra.protocol.numeric import COMPARISONS
from mtaylor.algebra.rules.table import all_rules

project = "mtaylor"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
html_theme = "furo"
html_title = "mtaylor"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
templates_path = ["_templates"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, more readably than overloads do
napoleon_google_docstring = False
napoleon_use_ivar = True
exclude_patterns = ["_build", "_templates"]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",  # run every example
    "within_subsection_order": "NumberOfCodeLinesSortKey",  # the shortest first
    "capture_repr": (),  # show what a script would print, and no more
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 60,
    "show_signature": False,
}


class SupportedFunctions(SphinxDirective):
    """NumPy's names in the rule table and in the registry of array functions."""

    def run(self) -> list[nodes.Node]:
        functions = [*all_rules(), *COMPARISONS, np.fabs, np.float_power]
        ufuncs = {f"np.{name}" for name, x in vars(np).items() if any(x is f for f in functions)}
        groups: dict[str, list[str]] = {}
        for name in sorted({*dispatch.registered(), *ufuncs}):
            if module := re.match(r"(np\.linalg|np\.fft|np)\.(?!_)", name):
                groups.setdefault(module[1], []).append(name[module.end() :])
        text = (
            f"**{module}**: {', '.join(f'`{x}`' for x in found)}"
            for module, found in groups.items()
        )
        return self.parse_text_to_nodes("\n\n".join(text))


def gather_limits(app, docname: str, source: list[str]) -> None:
    """In limits.md, replace each link to a page's last section, "Limits", by its text."""

    def section(link: re.Match) -> str:
        page = Path(app.srcdir, link[2])
        app.env.note_dependency(str(page))
        limits = page.read_text("utf-8").split("\n## Limits\n")[1]
        return f"### [{link[1]}]({link[2]})\n" + limits.replace("](#", f"]({link[2]}#")

    if docname == "limits":
        source[0] = re.sub(r"^- \[(.+)\]\((.+)#limits\)$", section, source[0], flags=re.MULTILINE)


def hide_surplus(app, what, name, obj, options, signature, returns):
    """Leave out of a signature what users never pass.

    Users get most classes from a function, and do not call their constructors. Some methods take
    ``*_`` only to explain that mistake in an error.
    """
    if signature and what == "class" and name not in ("mtaylor.Space", "mtaylor.TaylorSolver"):
        return "", None
    return signature and signature.replace(", *_", ""), returns


def setup(app) -> None:
    app.add_directive("supported-functions", SupportedFunctions)
    app.connect("source-read", gather_limits)
    app.connect("autodoc-process-signature", hide_surplus)
