import math

import mpmath as mp
import numpy as np
import pytest
from oracle import assert_by_degree, partials
from pytest import approx

import mtaylor as mt


def formula(x, lib=np):
    return lib.sin(x[0] * x[1]) / (1 + x[2] ** 2) + lib.exp(x[0] - x[2]) * lib.sqrt(x[1])


POINT = [0.3, 1.2, -0.5]


def exact(exponents):
    return partials(lambda *x: formula(x, mp), POINT, np.array(exponents))


@pytest.mark.parametrize("caps", [None, [1, 4, 2]])
def test_expand(caps):
    t = mt.expand(formula, POINT, 5, caps=caps)
    assert t.space == mt.Space(3, 5, caps=caps)
    assert_by_degree(t, exact(t.exponents))


@pytest.mark.parametrize("index", [(0, 0, 0), (0, 3, 0), (2, 0, 1), (3, 2, 3)])
def test_derivative(index):
    expected = exact([index])[0] * math.prod(map(math.factorial, index))
    assert mt.derivative(formula, POINT, index) == approx(float(expected), rel=1e-13)


def test_derivative_costs_only_its_box():
    index = [0] * 300
    index[5] = index[100] = index[299] = 7
    assert mt.derivative(lambda x: np.exp(x.sum()), np.zeros(300), index) == approx(1)
    assert mt.derivative(lambda x: np.exp(x.sum()), np.zeros(12), [1] * 12) == approx(1)


def test_shapes():
    point = np.arange(1.0, 7).reshape(2, 3)
    assert mt.gradient(lambda x: np.sum(x**2), point).tolist() == (2 * point).tolist()
    assert mt.jacobian(lambda x: x.sum(axis=0), point).shape == (3, 2, 3)
    assert mt.hessian(lambda x: [x[0, 0] * x[1, 2], 7], point)[:, 0, 0, 1, 2].tolist() == [1, 0]
    assert mt.hessian(lambda x, a: a * x**3, 2.0, args=(5,)) == 60
    assert mt.gradient(lambda x, a: a * x, 2.0, args=3) == 3
    assert mt.gradient(lambda x: 4.0, [1, 2]).tolist() == [0, 0]
    assert mt.expand(lambda x: (1j, x), 0, 1).coefficients.tolist() == [[1j, 0], [0, 1]]


def test_the_function_may_change_its_argument():
    def f(x):
        x *= 2
        return x[0] * x[1]

    point = np.array([1.0, 2.0])
    assert mt.gradient(f, point).tolist() == [8, 4]
    assert point.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("f", "point", "order", "message"),
    [
        (np.sin, 1, -1, "order must be 0 or more"),
        (np.sin, 1, 2.5, "order must be an integer"),
        (np.sin, 1, True, "order must be an integer"),
        (np.sin, [], 2, "empty"),
        (np.sin, "1.5", 2, "numeric"),
        (np.sin, None, 2, "numeric"),
        (np.sin, [1, None], 2, "numeric"),
        (np.sin, [[1], [2, 3]], 2, "regular array"),
        (lambda x: None, 1, 2, "returned None"),
        (lambda x: "a", 1, 2, "returned 'a'"),
        (lambda x: [x, None], 1, 2, "must return a number"),
        (lambda x: [x, x[0]], [1, 2], 2, "different shapes"),
        (3, 1, 2, "must be a function"),
    ],
)
def test_bad_input(f, point, order, message):
    with pytest.raises(mt.MTaylorError, match=message):
        mt.expand(f, point, order)


def test_nested_drivers():
    hessian = mt.hessian(formula, POINT)
    assert mt.jacobian(lambda x: mt.gradient(formula, x), POINT) == approx(hessian)
    assert mt.jacobian(lambda x: mt.expand(formula, x, 2).gradient(), POINT) == approx(hessian)
    fourth = mt.hessian(lambda x: mt.hessian(formula, x), POINT)
    assert fourth[0, 1, 1, 2] == approx(2 * float(exact([(1, 2, 1)])[0]))


def test_reading_an_inner_result_keeps_the_outer_derivatives():
    def by_expand(x):
        return mt.expand(lambda y: np.sin(x * y), 2.0, 3).derivative(2)

    def by_variables(x):
        return np.sin(x * mt.variables(2.0, 2, names="y")).derivative(y=2)

    def by_evaluation(x):
        return mt.expand(lambda y: -x * x * np.sin(2 * x) * y, 0.0, 1)(1.0)

    expected = mt.expand(lambda x: -x * x * np.sin(2 * x), 0.7, 3)
    for f in (by_expand, by_variables, by_evaluation):
        assert mt.allclose(mt.expand(f, 0.7, 3), expected)


def test_a_limit_on_inner_and_outer_variables_together_lowers_the_outer_order():
    def slope(p):
        return mt.expand(lambda q: mt.cancel(np.expm1(p + q), p + q), 0.0, 3).coefficient(1)

    # (exp(s) - 1) / s is known to degree 2 in s = p + q, so its slope to degree 1.
    assert mt.expand(slope, 0.0, 4).coefficients == approx([1 / 2, 1 / 3])
    with pytest.raises(mt.OrderError):
        mt.hessian(lambda p: mt.derivative(lambda q: np.exp(p + 2 * q).truncate(2), 0.0, 1), 0.0)


def test_dtype_widens_a_point_that_is_a_taylor_number():
    points = mt.variables([-1.0, -4.0], 1)
    for options in ({}, {"batch": True}, {"method": "directional"}):
        assert mt.expand(np.sqrt, points, 1, dtype=complex, **options).value == approx([1j, 2j])


def test_what_a_recorded_function_cannot_call():
    for f, message in [
        (lambda x: mt.expand(np.sin, x, 1), "use mt.derivative"),
        (lambda x: mt.expand(np.sin, x, 1, batch=True), "use mt.derivative"),
        (lambda x: x * mt.allclose(x, 1), "with np.allclose"),
    ]:
        with pytest.raises(mt.MTaylorError, match=message):
            mt.trace(f, [1.0, 2.0])


def test_outside_variables_stay_in_the_result():
    p = mt.variables(3.0, 2, names="p")
    assert mt.allclose(mt.gradient(lambda x: x * x * p, 2.0), 4 * p)
    t = mt.expand(lambda x: x * p, 2.0, 1)
    assert (t.space.names, t.derivative(x0=1, p=1)) == (("x0", "p"), 1)
    with pytest.raises(ValueError, match="names="):
        mt.expand(lambda x: x * t, 2.0, 1)
