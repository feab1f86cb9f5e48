import numpy as np
import pytest

import mtaylor as mt


def remainder(t):
    return t._repr_latex_().partition(r" + \mathcal{O}")[2].replace(r"\mathcal{O}", "O")


def test_a_product_space_shows_the_order_of_each_factor():
    x, k = mt.variables(0, 2, names="x"), mt.variables(0, 1, names="k")
    assert repr(x * k) == "Taylor(x*k, order=3, caps={'x': 2, 'k': 1})"
    assert remainder(x * k) == "(x^{3}) + O(k^{2})$"
    u, v = mt.variables([0, 0], 2, names="u v")
    assert repr(u * v * k).endswith("order=3, caps={'k': 1}, groups=[(['u', 'v'], 2)])")
    assert remainder(u * v * k) == "(k^{2}) + O((u, v)^{3})$"


def test_caps_show_beside_the_total_order():
    x, y = mt.variables([0, 0], 3, names="x y", caps={"y": 1})
    assert repr(x * y) == "Taylor(x*y, order=3, caps={'y': 1})"
    assert remainder(x * y) == "(4) + O(y^{2})$"


def test_many_caps_are_abridged():
    x = mt.variables(np.zeros(9), 2, caps=1)
    assert repr(x[0]).endswith("caps={'x0': 1, 'x1': 1, 'x2': 1, ..., 'x8': 1})")


@pytest.mark.skipif(np.finfo(np.longdouble).maxexp <= 1024, reason="needs a wide longdouble")
def test_a_longdouble_shows_beyond_the_range_of_floats():
    x = mt.variables(np.longdouble("1e400"), 1, names="x")
    assert str(x) == "1e+400 + x"
    assert str(x - x + np.longdouble("1e-400")) == "1e-400"
