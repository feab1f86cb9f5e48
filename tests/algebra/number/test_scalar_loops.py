"""The kernel's short ways for scalars, against fractions, mpmath and NumPy on floats."""

import itertools
import operator
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import mtaylor as mt

COMPARISONS = [operator.lt, operator.le, operator.eq, operator.ne, operator.gt, operator.ge]
NUMBERS = [3, 3.0, np.float64(3), np.float32(3), np.int64(3), np.uint8(3), np.array(3.0)]


def operands(x):
    """Polynomials whose variables are the same, nested, apart and interleaved."""
    evens, odds = sum(x[::2]), sum(x[1::2])
    return [x[0], x[-1] * x[1], evens, odds * odds, evens * odds, x[0] - x[0] + 2]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("n", [2, 5, 12])
def test_arithmetic_in_any_variables(n, order):
    point = [Fraction(i + 2, 8) for i in range(n)]
    ours, exact = (operands(mt.variables(point, order, dtype=t)) for t in (float, Fraction))
    functions = [operator.add, operator.sub, operator.mul, operator.truediv]
    for f, (i, j) in itertools.product(functions, itertools.product(range(len(ours)), repeat=2)):
        expected = f(exact[i], exact[j]).coefficients.astype(float)
        found = f(ours[i], ours[j]).coefficients
        assert abs(found - expected).max() <= 1e-14 * abs(expected).max()


@pytest.mark.parametrize(
    ("f", "precise"),
    [
        (lambda a, b: np.sin(a) * np.exp(b), lambda a, b: mpmath.sin(a) * mpmath.exp(b)),
        (lambda a, b: np.sqrt(a) + np.log(b), lambda a, b: mpmath.sqrt(a) + mpmath.log(b)),
        (lambda a, b: np.tanh(a) - np.arctan(b), lambda a, b: mpmath.tanh(a) - mpmath.atan(b)),
        (lambda a, b: a**5 * b**-1.5 + a**0, None),
        (lambda a, b: a**b + 2**a, None),
        (lambda a, b: abs(a - 9) * abs(b) / 7, None),
        (np.arctan2, mpmath.atan2),
        (np.hypot, mpmath.hypot),
        (np.maximum, max),
        (np.minimum, min),
    ],
)
def test_hessians_of_functions(f, precise):
    def program(g, x, y, z):
        return g(x * z + 1, y * y + z)

    point = (0.3, 0.7, 1.1)
    with mpmath.workdps(40):
        expected = [
            float(mpmath.diff(lambda *x: program(precise or f, *x), point, tuple(row + column)))
            for row, column in itertools.product(np.eye(3, dtype=int), repeat=2)
        ]
    for _ in range(2):  # the first call teaches the kernel its shortcuts
        found = mt.hessian(lambda x: program(f, *x), point)
        np.testing.assert_allclose(found.ravel(), expected, rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize("three", NUMBERS, ids=lambda x: type(x).__name__)
def test_any_kind_of_number(three):
    for _ in range(2):
        x = mt.variables(2.0, 2)
        assert (x * three + three).coefficients.tolist() == [9, 3, 0]
        assert (three - three * x).coefficients.tolist() == [-3, -3, 0]
        assert (three / x).coefficients.tolist() == [1.5, -0.75, 0.375]
        assert (x**three).coefficients.tolist() == [8, 12, 6]
        assert np.power(x, three).coefficients.tolist() == [8, 12, 6]
        assert np.maximum(x, three).coefficients.tolist() == [3, 0, 0]
        assert np.minimum(three, x).coefficients.tolist() == [2, 1, 0]
        assert np.minimum(x + 2, three).coefficients.tolist() == [3, 0, 0]


def test_wide_numbers_keep_their_digits():
    x = mt.variables(2.0, 2)
    assert (x * np.longdouble(3)).dtype == np.longdouble
    assert (x * 10**30).value == 2e30
    with pytest.raises(TypeError):
        x * np.timedelta64(3, "s")


@pytest.mark.parametrize("compare", COMPARISONS)
def test_comparisons_are_those_of_the_values(compare):
    x = mt.variables([-1.5, 2.0], 2)
    for other in (*NUMBERS, -3, 0, np.inf, -np.inf, np.nan):
        for t in x:
            assert compare(t, other) is compare(t.value, other)
            assert compare(other, t) is compare(other, t.value)
    assert compare(x[0], x[1]) is compare(x[0].value, x[1].value)


def test_indexing_and_iteration_follow_numpy():
    values = np.arange(6.0).reshape(2, 3)
    x = mt.variables(values, 1)
    for key in (1, -1, np.int8(1), (1, 2), (0, -1), slice(1, None), (slice(None), 1), slice(0), ()):
        np.testing.assert_array_equal(x[key].value, values[key], strict=True)
    row = x[1][::-1]
    assert [t.value for t in row] == [5, 4, 3]
    assert [t.value for t in reversed(row)] == [3, 4, 5]
    assert [len(t) for t in x] == [3, 3]
    for key in (3, -4, 2**70, (0, 0)):
        with pytest.raises((IndexError, OverflowError)):
            row[key]


def test_iteration_sees_writes():
    x, seen = mt.variables([1.0, 2.0], 1), []
    for t in x:
        seen.append(t.value)
        x[1] = 7
    assert seen == [1, 7]
