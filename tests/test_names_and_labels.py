"""Any name of a variable, and any label of a plot, is shown and kept as text."""

import ast
import io
import pickle

import numpy as np
import pytest

import mtaylor as mt

ODD = ["a+b", "a\nb", "-x", "2", "1e5", "nan", "x*y", "x**2", "a b", " x", "x\n", "a,b", "(", "^"]
ODD += ["5% of $x and $", "\\alpha", "}{", "'", '"', "a\0", "\x1b[31m", "\u202eab", "\ud800", "~#"]


def square(name):
    return 3 * mt.variables([0.0], 2, names=[name])[0] ** 2


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def legend(ax):
    ax.figure.savefig(io.BytesIO(), format="png")
    return [(text.get_text(), text.get_parse_math()) for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("name", ODD, ids=ascii)
def test_an_odd_name_is_one_factor_on_one_line(name):
    t = square(name)
    assert ast.parse(str(t), mode="eval").body.right.left.value == name
    assert repr(t).isprintable() and repr(t.space).isprintable() and t._repr_latex_().isprintable()
    assert str(np.stack([t, t])).count("\n") == 1


@pytest.mark.parametrize("name", ["x", "_a", "δ", "θ₁", "x[0]", "a[1, 2]", "q.x", "x'", "lambda"])
def test_a_name_that_cannot_mislead_stays_bare(name):
    assert str(square(name)) == f"3*{name}**2"


@pytest.mark.parametrize("name", ODD, ids=ascii)
def test_an_odd_name_survives_files_sympy_and_errors(name):
    t, file = square(name), io.BytesIO()
    mt.save(file, t)
    file.seek(0)
    text = mt.io.from_dace(mt.io.to_dace(t), names=[name])
    for back in (mt.load(file), pickle.loads(pickle.dumps(t)), text):
        assert back.space.names == (name,) and back.coefficient(**{name: 2}) == 3
    with pytest.raises(ValueError) as error:
        t.coefficient(other=1)
    assert repr(name) in str(error.value)
    sympy = pytest.importorskip("sympy")
    assert t.to_sympy() == 3 * sympy.Symbol(name) ** 2


@pytest.mark.parametrize("name", ODD, ids=ascii)
def test_an_odd_name_is_valid_latex(name):
    mathtext = pytest.importorskip("matplotlib.mathtext")
    latex = square(name)._repr_latex_()
    assert latex.startswith(r'$3\,\mathrm{\text{"}') and r'\text{"}}^{2}' in latex
    mathtext.MathTextParser("path").parse(latex)


def test_different_names_differ_in_latex():
    a, b = mt.variables([0.0, 0.0], 2, names=["x1", "x_1"])
    assert (a * b)._repr_latex_().startswith(r"$x_{1}\,\mathrm{x\_1} ")


def test_labels_are_shown_as_given(ax):
    labels = ["_a", "5% of $x and $", "$5-$10", r"$\nonsense$", "$$", r"\$", "a\nb", "", "_"]
    mt.plot.coefficients(mt.variables(np.ones(len(labels)), 1), labels=labels, ax=ax)
    assert legend(ax) == [(label, False) for label in labels]


def test_a_formula_in_a_label_is_typeset(ax):
    labels = [r"$\alpha$", "$x^2$ and $y_1$"]
    mt.plot.coefficients(mt.variables([1.0, 2.0], 1), labels=labels, ax=ax)
    assert legend(ax) == [(label, True) for label in labels]


def test_a_second_plot_keeps_the_labels_of_the_first(ax):
    ax.plot([1, 2], label="$ mine $")
    ax.plot([1, 2], label="_hidden")
    mt.plot.coefficients(square("x"), labels="_$a $", ax=ax)
    mt.plot.approximations(np.exp, 0.0, 1, interval=(0, 0.1), ax=ax)
    assert legend(ax) == [
        ("$ mine $", True),
        ("_$a $", False),
        ("function", True),
        ("order 1", True),
    ]
