"""Inputs on which the modes once disagreed, with the right values. `test_modes.py` found them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mtaylor as mt

inf = np.inf


def test_rescaled_directions_keep_a_slope_that_they_make_underflow():
    a, b, c = x = [0.25, -4e-201, 7e-201]
    t = mt.expand(np.cumprod, x, 2, method="directional")
    assert_allclose(t.gradient()[2, 1:], [a * c, a * b], rtol=1e-12)


def test_rescaled_directions_keep_a_slope_whose_intermediate_underflows():
    t = mt.expand(
        lambda x: [x[1] ** 0.5, x[1] * 1e-250 * 1e200, x[0]], [1, 1e-160], 2, method="directional"
    )
    assert t.gradient()[1, 1] == pytest.approx(1e-50, rel=1e-12, abs=0)


def test_complex_directions_do_not_spoil_products_of_infinities():
    def f(x):
        far = x[0] + np.array([inf, 1.0])
        return x[1] + 1 / (far * far * far)

    t = mt.expand(f, [1.0, 3.0], 2, method="directional")
    assert t.value.tolist() == [3, 3.125]
    assert_allclose(t.gradient(), [[0, 1], [-3 / 16, 1]], atol=1e-14)
