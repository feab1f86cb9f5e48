"""Step functions, logaddexp and sinc."""

from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
from oracle import assert_by_degree, composed, offset, partials, run_python, series

import mtaylor as mt
from mtaylor.algebra.rules.table import RULES
from mtaylor.algebra.special.removable import sinc

STEPS = [rule for rule in RULES.values() if rule.jumps]


@pytest.mark.parametrize("rule", STEPS, ids=lambda rule: rule.name)
def test_a_step_is_constant_and_warns_exactly_at_its_jumps(rule):
    for x0 in (-2.5, -2.0, -0.7, -1e-30, 0.0, 0.5, 1.0, 1.2):
        x, tiny = mt.variables(x0, 2), mp.mpf(10) ** -40
        expected = [float(rule.precise(mp, mp.mpf(x0))), 0, 0]
        if rule.precise(mp, x0 - tiny) == rule.precise(mp, x0 + tiny):
            assert rule.function(x).coefficients.tolist() == expected
        else:
            with pytest.warns(mt.BranchWarning, match=rule.name):
                assert rule.function(x).coefficients.tolist() == expected
        assert rule.function(0 * x + x0).value == expected[0]
    with pytest.raises(TypeError, match="real numbers only"):
        rule.function(mt.variables(1j, 1))


@pytest.mark.parametrize("function", [np.remainder, np.fmod, np.floor_divide])
def test_division_with_a_remainder_has_numpys_values(function):
    a = np.array([1.0, -1.0, 1.0, 0.3, 1e17, -1e-30, 5.5, -5.5, 2.5, -2.5, 2.5])
    b = np.array([0.1, 0.1, -0.1, 0.1, 3.0, 1.0, 2.0, -2.0, np.inf, -np.inf, 1e300])
    expected, point = function(a, b), np.stack([a, b], axis=1)
    quotient = np.floor_divide(*((abs(a), abs(b)) if function is np.fmod else (a, b)))
    quotient *= np.sign(a * b) if function is np.fmod else 1
    slopes = np.stack([np.ones(len(a)), -quotient], axis=1) * (function is not np.floor_divide)
    t = mt.expand(lambda x: function(*x), point, 2, batch=True)
    g = mt.trace(lambda x: function(*x), [0.7, 0.3])
    assert t.value.tolist() == [g(x) for x in point] == expected.tolist()
    assert t.gradient().tolist() == [g.gradient(x).tolist() for x in point] == slopes.tolist()
    assert not t.hessian().any()
    assert function(mt.variables(a, 1), b).value.tolist() == expected.tolist()
    for derive in (lambda x: mt.expand(lambda u: function(*u), x, 1), g.gradient):
        with pytest.warns(mt.BranchWarning):
            derive([3.0, 1.5])


def test_remainders_of_exact_numbers_and_in_an_ode():
    for dtype in (Fraction, mp.mpf):
        a, b = mt.variables([-7, 2], 1, dtype=dtype)
        assert (a % b).coefficients.tolist() == [1, 1, 4] and (a // b).value == -4
        assert np.fmod(a, b).coefficients.tolist() == [-1, 1, 3]
    saw = mt.solve_ivp(lambda t, y: [t % 0.1, np.fmod(t, 0.5), t % 9], (-1, 2), [0, 0, 0])
    assert saw.y[:, -1] == pytest.approx([0.15, 0.25, 10.5], rel=1e-10)


def test_a_step_keeps_a_batch_together():
    calls = []

    def f(x):
        calls.append(x)
        return x * np.floor(x)

    assert mt.expand(f, [0.5, 1.5, -2.5], 1, batch=True).coefficient(1).tolist() == [0, 1, -3]
    assert len(calls) == 1


@pytest.mark.parametrize("point", [(50, 1), (-300, 2), (1e8, 1e8 + 1), (-1e3, -1e3 + 0.5)])
@pytest.mark.parametrize("function", [np.logaddexp, np.logaddexp2], ids=["e", "2"])
def test_logaddexp_in_the_tails(function, point):
    x = mt.variables(point, 3)
    with mp.workdps(150 if -300 in point else 50):
        expected = partials(lambda a, b: RULES[function].precise(mp, a, b), point, x.exponents)
    assert_by_degree(function(*x), expected)


def test_logaddexp_with_an_impossible_alternative():
    x = mt.variables(0.3, 4)
    assert mt.allclose(np.logaddexp(-np.inf, np.sin(x)), np.sin(x))


@pytest.mark.parametrize("x0", [0.0, 1e-9, 0.3, -0.5, 2.7, -6.3, 40.25, 0.4 - 1.1j])
def test_sinc(x0):
    expected = composed([mp.chop(c, 1e-48) for c in series(mp.sincpi, x0, 20)], 2)
    assert_by_degree(sinc(x0 + offset(mt.variables([0, 0], 20))), expected)


def test_sinc_needs_no_scipy():
    run_python("""
        import sys, mtaylor as mt
        from mtaylor.algebra.special.removable import sinc
        assert sinc(mt.variables(0.0, 2)).value == 1 and sinc(0.0) == 1
        assert "scipy" not in sys.modules
    """)
