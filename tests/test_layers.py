"""A layer imports only from the layers before it, even inside functions."""

import ast
import re
from pathlib import Path

import pytest

import mtaylor as mt

PACKAGE = Path(mt.__file__).parent
LAYERS = [
    {"errors"},
    {"space"},
    {"kernel"},
    {"algebra"},
    {"directional"},
    {"tracing"},
    {"drivers"},
    {"solvers"},
    {"checks", "io", "linalg", "plot", "special"},
    {"__init__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imported_layers(source):
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Constant) and re.fullmatch(r"mtaylor(\.\w+)+", str(node.value)):
            names = [node.value]  # for importlib
        for first, second, *_ in (f"{name}.".split(".") for name in names):
            if first == "mtaylor":
                yield second if second in LEVEL else "__init__"


def violations(layer, source):
    return {x for x in imported_layers(source) if x != layer and LEVEL[x] >= LEVEL[layer]}


@pytest.mark.parametrize(
    "layer",
    sorted({p.relative_to(PACKAGE).parts[0].removesuffix(".py") for p in PACKAGE.rglob("*.py")}),
)
def test_imports_follow_the_layers(layer):
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        assert not violations(layer, path.read_text("utf-8")), path


def test_a_wrong_import_is_found():
    source = "import mtaylor\nfrom mtaylor import errors\n"
    source += "def f():\n    from mtaylor.tracing import build"
    assert violations("algebra", source) == {"__init__", "tracing"}
