"""Sphinx settings, and the two lists that are generated."""

import re
from pathlib import Path

import numpy as np
from docutils import nodes
from sphinx.util.docutils import SphinxDirective

import mtaylor.special
from mtaylor.algebra import dispatch
from mtaylor.algebra.numeric import COMPARISONS
from mtaylor.algebra.rules import all_rules

project = "mtaylor"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme = "furo"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
exclude_patterns = ["_build"]


class SupportedFunctions(SphinxDirective):
    """The names in the rule table and in the registry of array functions."""

    def run(self) -> list[nodes.Node]:
        import scipy.special

        functions = [*all_rules(), *COMPARISONS, np.fabs, np.float_power]
        names = {*dispatch.registered(), *(f"mt.special.{x}" for x in mtaylor.special.__all__)}
        for prefix, module in (("np", np), ("scipy.special", scipy.special)):
            ufuncs = (name for name, x in vars(module).items() if any(x is f for f in functions))
            names |= {f"{prefix}.{name}" for name in ufuncs if not name.startswith("_")}
        groups: dict[str, list[str]] = {}
        for name in sorted(names):
            module = re.match(r"np\.linalg|np\.fft|scipy\.special|mt\.special|np|", name)[0]
            groups.setdefault(module or "any ufunc", []).append(name.removeprefix(module + "."))
        text = (
            f"**{module}**: {', '.join(f'`{x}`' for x in found)}"
            for module, found in groups.items()
        )
        return self.parse_text_to_nodes("\n\n".join(text))


class AllLimits(SphinxDirective):
    """The last section, "Limits", of every page that has one."""

    def run(self) -> list[nodes.Node]:
        parts = []
        for page in sorted(Path(self.env.srcdir).glob("*.md")):
            text = page.read_text("utf-8")
            if "\n## Limits\n" in text:
                self.env.note_dependency(str(page))
                limits = text.split("\n## Limits\n")[1].replace("](#", f"]({page.name}#")
                parts.append(f"**[{text.splitlines()[0].lstrip('# ')}]({page.name})**\n{limits}")
        return self.parse_text_to_nodes("\n\n".join(parts))


def setup(app) -> None:
    app.add_directive("supported-functions", SupportedFunctions)
    app.add_directive("all-limits", AllLimits)
