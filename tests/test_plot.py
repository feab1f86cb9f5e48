"""What the pictures hold."""

import io
import math
import sys

import numpy as np
import pytest
from scipy import sparse

import mtaylor as mt

matplotlib = pytest.importorskip("matplotlib")


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    return Figure().subplots()


def curves(ax):
    return {line.get_label(): line.get_data() for line in ax.lines}


def test_approximations(ax):
    assert mt.plot.approximations(np.log, 1.0, [1, 2], interval=(-1, 3), ax=ax) is ax
    x, y = curves(ax)["function"]
    assert np.isnan(y[x <= 0]).all() and np.allclose(y[x > 0], np.log(x[x > 0]))
    assert np.allclose(curves(ax)["order 2"][1], (x - 1) - (x - 1) ** 2 / 2)
    assert ax.get_xlim() == (-1, 3) and ax.get_ylim()[1] < 4


def test_no_line_is_drawn_through_a_pole(ax):
    mt.plot.approximations(np.tan, 0.0, 1, interval=(-2, 2), ax=ax)
    x, y = curves(ax)["function"]
    assert x[np.isnan(y)] == pytest.approx([-np.pi / 2, np.pi / 2], abs=0.02)


def test_a_line_through_several_variables_reaches_past_the_radius(ax):
    mt.plot.approximations(
        lambda x, c: c / (x[0] + x[1]), [1, 3], 1, direction=[1, 1], args=(4,), ax=ax
    )
    t, y = curves(ax)["order 1"]
    assert np.allclose(y, 1 - t / 2) and np.allclose(ax.get_xlim(), (-3, 3))


def test_coefficients(ax):
    x, y = mt.variables([0.0, 0.0], 5)
    mt.plot.coefficients([1 / (1 - x + y), np.sin(x), 0 * x], ax=ax)
    assert np.array_equal(curves(ax)["[0]"], [range(6), 2 ** np.arange(6)])
    assert np.allclose(curves(ax)["[1]"], [[1, 3, 5], [1 / math.factorial(k) for k in (1, 3, 5)]])
    assert ax.get_yscale() == "log" and len(ax.get_legend().texts) == 3


@pytest.mark.parametrize("n", [9, 300])
def test_a_band_needs_three_colours(ax, n):
    band = sparse.csr_array(abs(np.subtract.outer(range(n), range(n))) < 2, dtype=float)
    band.data[0] = 0  # stored, so part of the pattern
    mt.plot.sparsity(band, ax=ax)
    assert ax.get_title() == f"{3 * n - 2} entries, 3 colours"
    assert len(np.unique(ax.collections[0].get_facecolor()[2:5], axis=0)) == 3  # the second row


def test_symmetry_saves_colours_on_a_new_figure():
    matplotlib.use("Agg")
    from matplotlib import pyplot

    arrow = np.eye(12)
    arrow[0] = arrow[:, 0] = 1
    ax = mt.plot.sparsity(arrow, symmetric=True)
    ax.figure.savefig(io.BytesIO())
    pyplot.close(ax.figure)
    assert ax.get_title() == "34 entries, 2 colours"


def test_bad_input(ax, monkeypatch):
    for call, message in [
        (lambda: mt.plot.approximations(np.sum, [1, 2]), "Give direction="),
        (lambda: mt.plot.approximations(np.sum, [1, 2], direction=[0, 0]), "not be zero"),
        (lambda: mt.plot.approximations(lambda x: [x, x], 1), "one real number"),
        (lambda: mt.plot.approximations(np.sin, 1, interval=(2, 1)), "the lower first"),
        (lambda: mt.plot.approximations(np.sin, 1, [1.5]), "must be an integer"),
        (lambda: mt.plot.coefficients(mt.variables([1, 2], 2), labels=["a"]), "2 entries"),
        (lambda: mt.plot.sparsity(np.ones(3)), "must be a matrix"),
        (lambda: mt.plot.sparsity(np.tri(3), symmetric=True), "needs a symmetric pattern"),
    ]:
        with pytest.raises(mt.MTaylorError, match=message):
            call()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        mt.plot.sparsity(np.eye(2))
