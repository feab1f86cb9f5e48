"""Everything public explains its arguments and its result, and its examples run."""

import doctest
import inspect
import re

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from test_package import MEMBERS, PUBLIC, TAYLOR

import mtaylor as mt

# These mean what they mean for an ndarray, so NumPy's reference explains them.
NUMPYS_MEMBERS = set(TAYLOR.split("\n\n", 1)[1].split())


def is_ours(thing):
    return not inspect.ismodule(thing) and getattr(thing, "__module__", "").startswith("mtaylor")


def public_objects():
    found = {}
    for place in PUBLIC:
        module = getattr(mt, place) if place else mt
        found |= {f"{place}.{name}".lstrip("."): getattr(module, name) for name in module.__all__}
    classes = {"Taylor": mt.Taylor, "Space": mt.Space, "Recording": mt.Recording}
    for result in ("check", "moments", "solve_ivp", "dense output"):
        kind = type(MEMBERS[result][0]())
        classes[kind.__name__] = kind
    for title, kind in classes.items():
        found[title] = kind
        for name in dir(kind):
            is_public = name == "__call__" or not name.startswith("_")
            if is_public and not (kind is mt.Taylor and name in NUMPYS_MEMBERS):
                member = inspect.getattr_static(kind, name)
                found[f"{title}.{name}"] = getattr(member, "__func__", member)
    return {name: thing for name, thing in found.items() if is_ours(getattr(thing, "fget", thing))}


OBJECTS = public_objects()
FUNCTIONS = [name for name, thing in OBJECTS.items() if inspect.isfunction(thing)]


def sections(thing):
    """The text under each heading of a NumPy-style docstring."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "", flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def explained(section):
    """The names that head an entry of a section, and have some text below them."""
    heads = re.findall(r"^(\S.*)\n +\S", section, re.M)
    return {name.strip("\\* ") for head in heads for name in head.split(" :")[0].split(",")}


def arguments(thing):
    names = inspect.signature(thing).parameters
    return {name for name in names if name not in ("self", "cls") and not name.startswith("_")}


def failures_of_examples(thing, name):
    text, report = inspect.getdoc(thing) or "", []
    test = doctest.DocTestParser().get_doctest(text, {"np": np, "mt": mt}, name, None, 0)
    doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    return "".join(report)


@pytest.mark.parametrize("name", OBJECTS)
def test_it_is_described_and_its_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    assert inspect.getdoc(OBJECTS[name])
    try:
        failures = failures_of_examples(OBJECTS[name], name)
    finally:
        pyplot.close("all")
    assert not failures, failures


@pytest.mark.parametrize("name", [*FUNCTIONS, "Space", "TaylorSolver"])
def test_each_argument_is_explained(name):
    thing = OBJECTS[name]
    assert arguments(thing) <= explained(sections(thing).get("Parameters", ""))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_result_is_typed_and_explained(name):
    result = inspect.signature(OBJECTS[name]).return_annotation
    assert result is not inspect.Signature.empty
    assert str(result) not in ("Any", "typing.Any")
    assert result in (None, "None") or "Returns" in sections(OBJECTS[name])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_an_example(name):
    assert ">>> " in sections(OBJECTS[name]).get("Examples", "")


@pytest.mark.parametrize("result", ["check", "moments", "root", "solve_ivp", "dense output"])
def test_the_fields_of_a_result_are_explained(result):
    make, fields = MEMBERS[result]
    kind = type(make())
    if is_ours(kind):
        known = explained(sections(kind).get("Attributes", ""))
        known |= {name for name in fields.split() if f"{kind.__name__}.{name}" in OBJECTS}
    else:
        known = set(re.findall(r"``(\w+)``", sections(getattr(mt, result))["Returns"]))
    assert set(fields.split()) <= known


def test_a_wrong_example_and_a_bare_argument_are_noticed():
    def add(a, b):
        """Add.

        Parameters
        ----------
        a : int
            The first term.
        b : int

        Examples
        --------
        >>> 1 + 1
        3
        """

    assert explained(sections(add)["Parameters"]) == {"a"}
    assert "Got:\n    2" in failures_of_examples(add, "add")
