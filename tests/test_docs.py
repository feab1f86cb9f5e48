"""The code in the manual and every example runs, and the manual's lists are complete."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracle import compiled_only, run_python

import mtaylor as mt

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]

pytestmark = compiled_only


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    plt.close("all")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page):
    text, namespace = page.read_text("utf-8"), {"__name__": "page"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that errors name the right line
        exec(compile(padding + block[1], str(page), "exec"), namespace)


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(example, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out
    assert plt.get_fignums(), "The gallery needs a picture."


def test_the_quickstart_needs_no_matplotlib():
    out, _ = run_python(f"""
        import runpy, sys
        sys.modules["matplotlib"] = None
        runpy.run_path({str(ROOT / "examples/quickstart.py")!r}, run_name="__main__")
    """)
    assert "The Hessian" in out and "Install Matplotlib" in out


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    listed = re.findall(r"^   (\w[\w.]*)$", text, re.MULTILINE)
    modules = ["directional", "io", "linalg", "plot", "special"]
    public = [name for name in mt.__all__ if name not in modules]
    public += [f"{module}.{name}" for module in modules for name in getattr(mt, module).__all__]
    scipys = {f"special.{name}" for name, f in vars(mt.special).items() if isinstance(f, np.ufunc)}
    assert sorted(listed) == sorted({*public} - scipys)


def test_the_page_of_limits_links_to_those_of_every_topic():
    linked = re.findall(r"\((\S+)#limits\)", (ROOT / "docs/limits.md").read_text("utf-8"))
    pages = [p.name for p in ROOT.glob("docs/*.md") if "\n## Limits\n" in p.read_text("utf-8")]
    assert sorted(linked) == sorted(pages)
