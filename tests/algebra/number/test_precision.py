"""Number types other than float64."""

import math
import pickle
from decimal import Decimal
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
from oracle import partials, series

import mtaylor as mt
from mtaylor.algebra.rules.table import RULES
from mtaylor.kernel.numpy_numbers import WIDE

THIRD = Fraction(1, 3)
SMOOTH = [rule for rule in RULES.values() if not rule.jumps]


def precise(x):
    if isinstance(x, np.complexfloating):
        return mp.mpc(precise(x.real), precise(x.imag))
    return mp.fdiv(*x.as_integer_ratio()) if hasattr(x, "as_integer_ratio") else x


def assert_exact(found, expected):
    assert {type(x) for x in np.ravel(found)} == {Fraction}
    assert np.array(found).tolist() == expected


def assert_precise(found, expected, tolerance=1e-47):
    assert max(abs(precise(a) - b) for a, b in zip(found, expected, strict=True)) < tolerance * max(
        map(abs, expected)
    )


@pytest.mark.parametrize("dtype", [np.float32, np.longdouble, mp.mpf], ids=lambda t: t.__name__)
@pytest.mark.parametrize("rule", SMOOTH, ids=lambda rule: rule.name)
def test_every_rule_keeps_the_type_and_its_digits(rule, dtype):
    point = [1.75 if rule.name == "arccosh" else 0.375, 1.625][: rule.function.nin]
    x = mt.variables(point, 3, dtype=dtype)
    found = rule.function(*x).coefficients
    assert {type(c) for c in found} == {dtype}
    expected = partials(lambda *u: rule.precise(mp, *u), point, x.exponents)
    assert_precise(
        found, expected, 20 * (mp.eps if dtype is mp.mpf else float(np.finfo(dtype).eps))
    )


@pytest.mark.parametrize(
    ("dtype", "unit"),
    [
        (np.complex64, 2e-6),
        (np.clongdouble, 20 * float(np.finfo(np.longdouble).eps)),
        (mp.mpc, 1e-48),
    ],
)
def test_complex_types(dtype, unit):
    z = mt.variables(0.5 + 0.25j, 4, dtype=dtype)
    found = (np.exp(1j * z) / np.sqrt(z) + z * np.conj(z) + z.imag).coefficients
    assert {type(c) for c in found} == {dtype}
    expected = series(lambda u: mp.expj(u) / mp.sqrt(u) + abs(u) ** 2 + u.imag, 0.5 + 0.25j, 4)
    assert_precise(found, expected, unit)
    assert_precise(abs(z).coefficients, series(abs, 0.5 + 0.25j, 4), unit)
    with pytest.raises(TypeError, match="real numbers only"):
        np.hypot(z, 1)


@pytest.mark.parametrize(("point", "dtype"), [(Fraction(0), None), (0, Fraction), (0.0, object)])
def test_fractions_are_exact(point, dtype):
    x = mt.variables(point, 6, dtype=dtype)
    factorials = [Fraction(1, math.factorial(k)) for k in range(7)]
    assert_exact(np.exp(x).coefficients, factorials)
    assert_exact((1 / (3 - x)).coefficients, [THIRD ** (k + 1) for k in range(7)])
    assert_exact(np.tan(x).coefficients, [0, 1, 0, THIRD, 0, Fraction(2, 15), 0])
    assert_exact(np.arctan(x).coefficients, [0, 1, 0, -THIRD, 0, Fraction(1, 5), 0])
    assert_exact(np.log(1 + x).coefficients[:4], [0, 1, Fraction(-1, 2), THIRD])
    assert_exact((np.sqrt(x + Fraction(4, 9)) ** 2).coefficients[:3], [Fraction(4, 9), 1, 0])
    assert_exact(((x + 8) ** THIRD).coefficients[:3], [2, Fraction(1, 12), Fraction(-1, 288)])
    assert_exact((0.5 * x / 3 + 0.1).coefficients[:3], [Fraction(0.1), Fraction(1, 6), 0])
    assert_exact(np.exp(x).diff(0).integrate(0).coefficients, [0, *factorials[1:]])
    assert_exact(mt.cancel(x, np.expm1(x)).derivative(4), Fraction(-1, 30))
    assert_exact(np.floor(x + 7 * THIRD).value, 2)
    assert_exact(((x + 3) ** np.array([-1, 0, 2])).value, [THIRD, 1, 9])


def test_fractions_through_the_drivers():
    def f(v):
        return np.sum(v * v[::-1] ** 2) / 7 + abs(v[0] - 1) + np.ones(2) @ v

    point, seventh = [THIRD, 2], Fraction(1, 7)
    assert_exact(mt.gradient(f, point), [16 * THIRD * seventh, 13 * THIRD**2 * seventh + 1])
    hessian = [[4 * seventh, 2 * THIRD], [2 * THIRD, 2 * THIRD * seventh]]
    assert_exact(mt.hessian(f, point), hessian)
    assert_exact(mt.derivative(f, point, (2, 1)), 2 * seventh)
    assert_exact(mt.jacobian(lambda v: mt.gradient(f, v), point), hessian)
    assert_exact(
        mt.expand(lambda x: 1 / (1 - x), Fraction(0), 25).tensor(25).item(), math.factorial(25)
    )
    points = [Fraction(k, 3) for k in range(1, 40, 2) if k != 3]
    found = mt.expand(lambda x: 1 / x if x > 1 else x, points, 1, batch=True)
    assert_exact(found.coefficients, [[1 / x, -1 / x**2] if x > 1 else [x, 1] for x in points])
    found = 1 / mt.variables(points, 1, batch=True)
    assert_exact(found.coefficients, [[1 / x, -1 / x**2] for x in points])


@pytest.mark.parametrize("dtype", [np.float32, np.longdouble, np.clongdouble, Fraction, mp.mpf])
def test_types_survive_copies_and_pickles(dtype):
    x, y = mt.variables([THIRD, 2], 3, dtype=dtype)
    t = x / y
    for copy in (
        pickle.loads(pickle.dumps(t)),
        mt.Taylor.from_coefficients(t.space, t.coefficients),
    ):
        assert {type(c) for c in copy.coefficients} == {dtype}
        assert mt.allclose(copy, t, 0, 0)
        assert not mt.allclose(copy, t + y / 10**5, 0, 0)
    assert type(t.derivative((1, 1))) is type(t.hessian()[0, 1]) is dtype


def test_comparisons_see_every_digit():
    for tiny in (Fraction(1, 10**40), mp.mpf(10) ** -40):
        x = mt.variables(1 + tiny, 1)
        assert x > 1
        assert x < 1 + 2 * tiny
        assert np.maximum(x, 1).coefficient(1) == 1
        with pytest.warns(mt.BranchWarning):
            assert x == 1 + tiny


@pytest.mark.parametrize("dtype", [Fraction, mp.mpf])
def test_objects_report_their_domain(dtype):
    x = mt.variables(0, 3, dtype=dtype)
    for f, value in [
        (np.sqrt, 0),
        (np.log, -math.inf),
        (lambda x: 1 / x, math.inf),
        (lambda x: x**-2, math.inf),
    ]:
        with pytest.warns(mt.DomainWarning):
            t = f(x)
        assert t.value == value
        assert not math.isfinite(t.coefficient(1))
    for f in (lambda x: x / x, lambda x: np.sqrt(x - 1), lambda x: np.log(x - 1)):
        with pytest.warns(mt.DomainWarning):
            assert math.isnan(f(x).value)
    with pytest.warns(mt.DomainWarning):
        assert [math.isfinite(c) for c in (x**2.5).coefficients] == [True, True, True, False]


def test_mpmath_numbers_absorb_the_others():
    x, y = mt.variables(mp.mpf(1) / 3, 2), mt.variables(THIRD, 2)
    constant = np.exp(np.maximum(pickle.loads(pickle.dumps(x)) * y, 1))
    found = [(y - x * x).value, (THIRD / x).value, (mp.pi - y).value, constant.value]
    assert_precise(found, [mp.mpf(2) / 9, 1, mp.pi - x.value, mp.e])
    slopes = mt.gradient(lambda a: mt.gradient(lambda b: np.sin(a * b), mp.mpf(2)), x.value)
    assert_precise([slopes], [mp.cos(2 * x.value) - 2 * x.value * mp.sin(2 * x.value)])


def test_defined_functions_keep_the_type_or_refuse():
    exp = mt.define(mp.exp, derivative=lambda u, h: h)
    assert_precise(exp(mt.variables(mp.mpf(1), 4)).coefficients, series(mp.exp, 1, 4))
    inverse = mt.define(lambda x: 1 / x, derivative=lambda u, h: -h * h)
    assert_exact(inverse(mt.variables(THIRD, 2)).coefficients, [3, -9, 27])
    assert inverse(mt.variables(3, 2, dtype=np.float32)).dtype == np.float32
    for dtype in [Fraction, mp.mpf] + [np.longdouble] * bool(WIDE):
        with pytest.raises(TypeError, match="lose its precision"):
            mt.define(math.exp, derivative=lambda u, h: h)(mt.variables(1, 2, dtype=dtype))


def test_no_silent_trip_through_float64():
    for f in (np.exp, np.sqrt, np.log, np.arctan, lambda x: 2**x):
        with pytest.raises(TypeError, match="no exact value"):
            f(mt.variables(THIRD, 2))
    with pytest.raises(TypeError, match=r"mpmath\.mpc"):
        mt.variables(THIRD, 2) * 1j
    for dtype in (int, np.float16, Decimal, str, "nonsense"):
        with pytest.raises(TypeError, match="dtype must be"):
            mt.variables(1, 2, dtype=dtype)
    assert mt.variables(THIRD, 1, dtype=np.longdouble).value == np.longdouble(1) / 3
    assert (mt.variables(0, 1, dtype=np.longdouble) + THIRD).value == np.longdouble(1) / 3
    assert_exact((mt.variables(THIRD, 2) ** 2)(1), 16 * THIRD**2)
    assert mt.variables([2**60 + 1, 0.5], 1, dtype=Fraction).value[0] == 2**60 + 1
