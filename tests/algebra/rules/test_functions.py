"""Every rule of the table against mpmath. A new rule is tested here without a new test."""

import functools
import math

import mpmath as mp
import numpy as np
import pytest
from oracle import assert_by_degree, composed, offset, partials, series
from quick_oracle import quick_series

import mtaylor as mt
from mtaylor.algebra.rules.table import RULES

ELEMENTARY = [rule for rule in RULES.values() if not rule.jumps]  # steps: see test_steps.py
UNARY = [rule for rule in ELEMENTARY if rule.function.nin == 1]
BINARY = [rule for rule in ELEMENTARY if rule.function.nin == 2]
GROWING = {"exp", "exp2", "expm1", "sinh", "cosh", "tanh"}  # leave the range of floats near 700
PERIODIC = {"sin", "cos", "tan"}


def by_name(rule):
    return rule.name


def inside(rule, argument=0):
    low, high = rule.domain[argument]
    return (0.3, 1.7)[argument] if low < 0.3 and high > 1.7 else 0.3 if low < 0.3 else low + 0.8


def check(rule, x0, n, order, scale=1.0):
    result = rule.function(x0 + scale * offset(mt.variables(np.zeros(n), order)))
    precise = functools.partial(rule.precise, mp)
    quadratic = rule.name in ("negative", "positive", "conjugate", "square")
    if quadratic or (rule.pieces and not x0.imag):
        low = series(precise, x0, 2, scale)
        along = [mp.chop(c, 1e-40 * abs(low[0])) for c in low] + [0] * (order - 2)
    else:  # the terms of tanh at 300 are 1e-260 of its value
        along = quick_series(precise, x0, order, scale, extra_bits=1000 * (abs(x0) > 100))
    assert_by_degree(result, composed(along, n))


@pytest.mark.parametrize(("n", "order"), [(2, 20), (3, 20)])
@pytest.mark.parametrize("rule", UNARY, ids=by_name)
def test_high_order(rule, n, order):
    check(rule, inside(rule), n, order)


@pytest.mark.filterwarnings("ignore:(absolute|sign) meets a near tie")  # its kink, 1e-30 away
@pytest.mark.parametrize("rule", UNARY, ids=by_name)
def test_large_tiny_and_negative_arguments(rule):
    low, high = (-math.inf, math.inf) if rule.name in ("cbrt", "reciprocal") else rule.domain[0]
    large = [20.0, 300.0] if rule.name in GROWING else [20.0, 1e8, 1e100]
    large += [] if rule.name in GROWING or rule.name == "square" else [1e200]
    points = [sign * x for x in [1e-30, 1e-8, 0.7, 1 - 1e-9, 1 + 1e-9, *large] for sign in (1, -1)]
    for x0 in (x for x in points if low < x < high):
        bounded = rule.name in GROWING | PERIODIC
        scale = min(1 if bounded else max(abs(x0), 1), abs(x0 - rule.domain[0][0]), high - x0)
        check(rule, x0, 2, 6, 2.0 ** math.floor(math.log2(scale)))


@pytest.mark.parametrize("z0", [0.3 + 0.4j, -1.2 - 0.7j, -0.6 + 1.5j])
@pytest.mark.parametrize("rule", UNARY, ids=by_name)
def test_complex_arguments(rule, z0):
    if "D->D" not in rule.function.types and rule.pieces is None:
        with pytest.raises(TypeError, match=f"{rule.name} is defined for real"):
            rule.function(mt.variables(z0, 2))
    else:
        check(rule, z0, 2, 8)


@pytest.mark.parametrize("rule", BINARY, ids=by_name)
def test_two_arguments(rule):
    a, b = inside(rule, 0), inside(rule, 1)
    x = mt.variables([a, b], 5)
    expected = partials(lambda p, q: rule.precise(mp, p, q), (a, b), x.exponents)
    assert_by_degree(rule.function(*x), [mp.chop(c, 1e-40) for c in expected])
    delta = offset(mt.variables([0, 0], 20))
    for p, q in [(1, -0.5), (1, 0), (0, 1)]:
        along = quick_series(lambda t, p=p, q=q: rule.precise(mp, a + p * t, b + q * t), 0, 20)
        result = rule.function(a + p * delta if p else a, b + q * delta if q else b)
        assert_by_degree(result, composed([mp.chop(c, 1e-45) for c in along], 2))


@pytest.mark.parametrize(
    "point", [(-3, -2), (1e200, 3e200), (-1e-200, 2e-200), (1e8, 1), (1, -1e8)]
)
@pytest.mark.parametrize("function", [np.arctan2, np.hypot, np.divide], ids=lambda f: f.__name__)
def test_two_arguments_at_extremes(function, point):
    a, b = point
    scale = 2.0 ** math.floor(math.log2(abs(a)))
    along = quick_series(lambda u: RULES[function].precise(mp, u, mp.mpf(b)), a, 6, scale)
    result = function(a + scale * offset(mt.variables([0, 0], 6)), b)
    assert_by_degree(result, composed([mp.chop(c, 1e-45 * abs(along[0])) for c in along], 2))


@pytest.mark.parametrize("rule", ELEMENTARY, ids=by_name)
def test_the_derivative_formulas_hold_on_floats(rule):
    point = [inside(rule, i) for i in range(rule.function.nin)]
    arguments = [np.float64(x) for x in point]
    expected = partials(lambda *x: rule.precise(mp, *x), point, np.eye(len(point), dtype=int))
    found = rule.partials(*arguments, rule.function(*arguments))
    assert list(found) == pytest.approx([float(x) for x in expected], rel=1e-14, abs=1e-30)


@pytest.mark.parametrize("rule", UNARY, ids=by_name)
def test_object_arrays_and_values_agree_with_the_ufunc(rule):
    x = mt.variables([inside(rule), inside(rule) + 0.1], 3)
    expected = rule.function(x)
    assert expected.value == pytest.approx(rule.function(x.value), rel=4e-16)
    assert mt.allclose(rule.function(np.array([x[0], x[1]])), expected)


@pytest.mark.parametrize(
    ("base", "exponent"),
    [(b, p) for b in (0.7, 1e-12, 1e20) for p in (3, 7.0, -1, -4, 0.5, -1.5, 2.5, 1 + 2j)]
    + [(-1.3, p) for p in (2, 5, 3.0, -2, -3.0, np.int64(4), np.float32(3))]
    + [(1.001, 1000), (1 + 1e-7, 10**7)],
)
def test_constant_powers(base, exponent):
    scale = 2.0 ** math.floor(math.log2(abs(base)))
    p = mp.mpmathify(complex(exponent) if isinstance(exponent, complex) else float(exponent))
    along = [mp.binomial(p, k) * mp.mpf(base) ** (p - k) * mp.mpf(scale) ** k for k in range(13)]
    result = (base + scale * offset(mt.variables([0, 0], 12))) ** exponent
    assert_by_degree(result, composed(along, 2), 1e-12)


@pytest.mark.parametrize("size", [1e-140, 1.0, 1e200])
def test_the_curvature_of_hypot_at_any_scale(size):
    found = mt.hessian(lambda v: np.hypot(*v), [3 * size, 4 * size]) * size
    assert found == pytest.approx(np.array([[16, -12], [-12, 9]]) / 125, rel=1e-14)


def test_powers_of_zero():
    x = mt.variables(0.0, 6)
    for exponent in (0, 1, 2.0, 3.0, 6, 7, 1e9, 6.5):
        assert (x**exponent).coefficients.tolist() == [k == exponent for k in range(7)]
    with pytest.warns(mt.DomainWarning, match="power"):
        assert np.isfinite((x**2.5).coefficients).tolist() == [True] * 3 + [False] * 4
    with pytest.warns(mt.DomainWarning):
        assert not np.isfinite((x**-2).coefficients).any()
    with np.errstate(all="ignore"):
        assert np.isfinite(((x * x) ** 1.25).coefficients).sum() == 3
        assert not np.isfinite((np.sqrt(x) ** 2.5).coefficient(2))
    assert mt.allclose(0.0 ** (x + 2), 0)


def test_a_root_does_not_take_a_capped_term_for_zero():
    x, y = mt.variables([0.0, 0.0], 5, caps=[1, 4])
    with pytest.warns(mt.DomainWarning, match="power"):
        assert np.isnan(((x * x) ** 0.25).derivative((1, 0)))  # the slope of sqrt|x|
    assert not ((y * y) ** 3.5).coefficients.any()


def test_a_power_whose_value_underflows_keeps_its_other_terms():
    t = mt.variables(1e-200, 3) ** 2.5
    assert t.coefficients.tolist() == pytest.approx(
        [0, 2.5e-300, 1.875e-100, 0.3125e100], rel=1e-14, abs=0
    )


def test_array_exponents_take_the_route_of_each_entry():
    x = mt.variables(0.0, 3)
    assert (x ** np.arange(4)).coefficients.tolist() == np.eye(4).tolist()
    assert mt.allclose(
        (x + 4) ** np.array([0.5, 2, -1]), [np.sqrt(x + 4), (x + 4) ** 2, 1 / (x + 4)]
    )
    exponents = np.array([2.0, 1.0]) + np.zeros(2, like=x)
    exponents[1] = x + 1
    assert mt.allclose(
        (x + np.array([-3, 2])) ** exponents, [(x - 3) ** 2, np.exp((x + 1) * np.log(x + 2))]
    )
    assert ((x + 1) ** np.array([np.inf, 2])).value.tolist() == [1, 1]
    with pytest.warns(mt.DomainWarning, match="position 2"):
        np.power(x, [1, 2, 0.5])


def test_a_varying_exponent_needs_a_positive_base():
    y = mt.variables(2.0, 2)
    with pytest.warns(mt.DomainWarning):
        t = (-3.0) ** y
    assert t.value == 9
    assert np.isnan(t.coefficients[1:]).all()


def test_order_1000():
    x = mt.variables(0.0, 1000)
    assert (1 / (1 - x) ** 2).coefficients.tolist() == list(range(1, 1002))
    assert np.log1p(x).coefficient(1000) == pytest.approx(-1e-3, rel=1e-13)
    assert (1 / (2 - x / 64)).derivative(100) == pytest.approx(
        math.factorial(100) / 2**701, rel=1e-13
    )
    assert np.exp(32 * x).derivative(200) == pytest.approx(32.0**200, rel=1e-13)
    with pytest.warns(mt.DomainWarning, match="too small"):
        np.exp(x).derivative(200)
