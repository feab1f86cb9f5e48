"""mt.define and mt.cancel."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from oracle import assert_by_degree, composed, offset, series

import mtaylor as mt


def erf_slope(u, h):
    return 2 / math.sqrt(math.pi) * np.exp(-u * u)


def exp_series(u0, order):
    return [math.exp(u0) / math.factorial(k) for k in range(order + 1)]


erf = mt.define(math.erf, derivative=erf_slope)
exp = mt.define(math.exp, series=exp_series)
tan = mt.define(np.tan, derivative=lambda u, h: 1 + h * tan(u))
sin = mt.define(math.sin, derivative=lambda u, h: cos(u))
cos = mt.define(math.cos, derivative=lambda u, h: -sin(u))
CASES = [(erf, mp.erf), (exp, mp.exp), (tan, mp.tan), (sin, mp.sin)]


@pytest.mark.parametrize(("function", "precise"), CASES)
def test_a_defined_function_at_high_order(function, precise):
    result = function(0.3 + offset(mt.variables([0, 0], 20)))
    assert_by_degree(result, composed(series(precise, 0.3, 20), 2))


@pytest.mark.parametrize(("function", "precise"), CASES)
def test_floats_arrays_batches_and_nesting(function, precise):
    points = np.array([0.3, -1.1, 0.7])
    expected = np.array([series(precise, x, 3) for x in points], float)
    assert function(0.3) == pytest.approx(expected[0, 0])
    assert function(list(points)) == pytest.approx(expected[:, 0])
    assert function(np.zeros((0, 2))).shape == (0, 2)
    assert mt.expand(function, points, 3, batch=True).coefficients == pytest.approx(expected)
    assert function(points + mt.variables(0.0, 3)).coefficients == pytest.approx(expected)
    assert mt.gradient(lambda x: mt.hessian(function, x), 0.3) == pytest.approx(6 * expected[0, 3])
    recording = mt.trace(function, 0.5)
    assert [recording.gradient(0.3), recording.hessian(0.3) / 2] == pytest.approx(expected[0, 1:3])
    direct, directional = (
        mt.expand(lambda x: function(x[0] * x[1]), points[:2], 3, method=method)
        for method in ("direct", "directional")
    )
    assert mt.allclose(direct, directional)
    (slope,) = function._function.rule.partials(x := mt.variables(0.3, 2), function(x))
    assert slope.coefficients == pytest.approx(expected[0, 1:] * [1, 2, 3])


def test_a_derivative_may_branch_be_constant_or_cancel():
    elu = mt.define(
        lambda x: x if x > 0 else math.expm1(x), derivative=lambda u, h: 1 if u > 0 else h + 1
    )
    found = elu(np.array([2.0, -1.0]) + mt.variables(0.0, 2)).coefficients
    assert found == pytest.approx(np.array([[2, 1, 0], [1 / math.e - 1, 1 / math.e, 0.5 / math.e]]))
    with pytest.warns(mt.BranchWarning):
        elu(mt.variables(0.0, 2))
    si = mt.define(lambda x: float(mp.si(x)), derivative=lambda u, h: mt.cancel(np.sin(u), u))
    assert si(mt.variables(0.0, 5)).coefficients == pytest.approx([0, 1, 0, -1 / 18, 0, 1 / 600])


def test_a_defined_function_reports_its_domain():
    root = mt.define(math.sqrt, derivative=lambda u, h: 0.5 / h)
    with pytest.warns(mt.DomainWarning, match=r"sqrt\(0.0\).*position 1"):
        found = root(np.array([4.0, 0.0]) + mt.variables(0.0, 2)).coefficients
    assert found[0].tolist() == [2, 0.25, -1 / 64]
    assert np.isfinite(found[1]).tolist() == [True, False, False]


def test_definitions_pickle():
    x = mt.variables(0.4, 3)
    for function in (erf, exp):
        assert mt.allclose(pickle.loads(pickle.dumps(function))(x), function(x), 0, 0)


def test_bad_definitions():
    x = mt.variables(0.4, 3)
    for options, error, message in [
        ({}, TypeError, "exactly one"),
        ({"derivative": 1}, TypeError, "derivative must be a function"),
        ({"derivative": lambda u, h: None}, TypeError, "must return one number"),
        ({"derivative": lambda u, h: x * h}, TypeError, "from outside"),
        ({"derivative": lambda u, h: 1j * h}, TypeError, "complex for a real"),
        ({"derivative": lambda u, h: math.exp(u)}, TypeError, "drop its derivatives"),
        ({"series": lambda u0, order: [1, 1]}, ValueError, "4 coefficients"),
    ]:
        with pytest.raises(error, match=message):
            mt.define(math.exp, **options)(x)


def test_cancel_in_one_variable():
    x = mt.variables(0.0, 5)
    quotient = mt.cancel(np.sin(x), x)
    assert quotient.order == 4
    assert quotient.coefficients == pytest.approx([1, 0, -1 / 6, 0, 1 / 120])
    assert mt.cancel(1 - np.cos(x), x * x).coefficients == pytest.approx([0.5, 0, -1 / 24, 0])
    assert mt.cancel(x, np.expm1(x)).coefficients == pytest.approx([1, -0.5, 1 / 12, 0, -1 / 720])
    assert mt.allclose(mt.cancel(np.sin(x + np.pi), x), -quotient)
    assert mt.cancel(x, 2 + x).order == 5
    assert mt.cancel(1.0, 4.0) == 0.25


@pytest.mark.parametrize("caps", [None, (7, 5, 6)])
@pytest.mark.parametrize(
    "divisor",
    [
        lambda x, y, z: x * y * np.exp(z),
        lambda x, y, z: 1e-3 * x - y + z * z,
        lambda x, y, z: np.sin(x * x + y * y),
        lambda x, y, z: (x - y) * (x + 0.3 * z) + z**3,
    ],
)
def test_cancel_recovers_a_factor(divisor, caps):
    x, y, z = mt.variables(np.zeros(3), 8, caps=caps)
    factor, d = np.exp(x - 2 * y) / (1.3 + z + x * y), divisor(x, y, z)
    quotient = mt.cancel(factor * d, d)
    assert mt.allclose(quotient, factor)
    lost = d.exponents[np.flatnonzero(d.coefficients)[0]].sum()
    assert quotient.order == 8 - lost if caps is None else quotient.order >= 5 - lost


def test_cancel_in_arrays_batches_and_nested_drivers():
    points = np.array([1.0, 0.0, -2.0])
    expected = np.array([series(mp.sinc, x, 3) for x in points], float)

    def f(x):
        return mt.cancel(np.sin(x), x)

    assert f(points + mt.variables(0.0, 4)).coefficients == pytest.approx(expected)
    assert mt.expand(f, points, 4, batch=True).coefficients == pytest.approx(expected)
    inner = mt.gradient(
        lambda a: mt.expand(lambda y: mt.cancel(np.sin(a * y), y), 0.0, 3).coefficient(2), 2.0
    )
    assert inner == pytest.approx(-2)


def test_cancel_refuses_what_it_cannot_know():
    x, y = mt.variables([0.0, 0.0], 4)
    pairs = [(1 + x, x), (x, x * x), (x * y, x * x + y * y), (x + y**4, x), (x + 1e-10, x)]
    for numerator, denominator in [*pairs, (np.exp(1e16 * x), x)]:
        with pytest.raises(mt.DomainError, match="not removable"):
            mt.cancel(numerator, denominator)
    with pytest.raises(mt.OrderError, match="higher order"):
        mt.cancel(x**5, x**5)
    with pytest.warns(mt.DomainWarning, match="close to a zero"):
        mt.cancel(np.sin(x + 1e-6), x + 1e-6)


def test_cancel_along_directions():
    def f(x):
        return mt.cancel(np.sin(x[0] + 3 * x[1]), x[0] + 3 * x[1])

    assert mt.allclose(
        found := mt.expand(f, [0, 0], 5, method="directional"), mt.expand(f, [0, 0], 5)
    )
    assert found.order == 4
    with pytest.raises(TypeError, match='method="direct"'):
        mt.expand(lambda x: mt.cancel(x[0] ** 2, x[0] + 3 * x[1]), [0, 0], 5, method="directional")
