"""Right-hand sides with a kink or a jump inside a function, or that read a table by the time."""

import mpmath as mp
import numpy as np
import pytest
import scipy.integrate
import scipy.special as sp
from numpy.testing import assert_allclose

import mtaylor as mt

TABLE = np.array([1.0, 2.0, 3.0, 4.0])
CUT_AT_ZERO = {
    "i0e": (sp.i0e, lambda u: mp.besseli(0, u) * mp.exp(-abs(u))),
    "ive": (lambda u: sp.ive(3, u), lambda u: mp.besseli(3, u) * mp.exp(-abs(u))),
    "arctan2": (lambda u: np.arctan2(u, -1 - u), lambda u: mp.atan2(u, -1 - u)),
}


def integral(g, start, length):
    """Of g from `start`, which may be a Taylor number, as the solution of an ODE."""

    def rates(t, y):
        return [length, length * g(y[0])]

    return mt.solve_ivp(rates, (0, 1), [start, 0.0], rtol=1e-9, atol=1e-11).y[1, -1]


def test_a_scaled_bessel_function_of_the_state():
    problem = lambda t, y: sp.i0e(y), (0, 0.1), [0.5]
    expected = scipy.integrate.solve_ivp(*problem, "DOP853", rtol=1e-13, atol=1e-13)
    assert_allclose(mt.solve_ivp(*problem).y[0, -1], expected.y[0, -1], rtol=1e-11)


@pytest.mark.parametrize("name", CUT_AT_ZERO)
@pytest.mark.parametrize(("a", "b"), [(-0.25, 0.25), (0.3, -0.41)])
def test_a_flow_map_through_a_cut(name, a, b):
    g, precise = CUT_AT_ZERO[name]
    with mp.workdps(17):
        curvature = mp.diff(precise, b) - mp.diff(precise, a)
        expected = [mp.quad(precise, [a, 0, b]), precise(b) - precise(a), curvature / 2]
    found = integral(g, mt.variables(a, 2), b - a)
    assert_allclose(found.coefficients, np.array(expected, float), atol=1e-8)


def test_a_start_on_a_kink_is_silent_on_floats():
    expected = scipy.integrate.quad(sp.i0e, 0, -0.3)[0]
    assert_allclose(integral(sp.i0e, 0.0, -0.3), expected, rtol=1e-8)


def test_a_flow_map_through_a_complex_cut_warns():
    with pytest.warns(mt.BranchWarning, match="crosses the branch cut of sqrt"):
        integral(lambda u: np.sqrt(-1 + 1j * u).imag, mt.variables(-0.2, 1), 0.5)
    beside = integral(lambda u: np.sqrt(1 + 1j * u).imag, mt.variables(-0.2, 1), 0.5)
    assert_allclose(beside.derivative(1), (np.sqrt(1 + 0.3j) - np.sqrt(1 - 0.2j)).imag)


def test_the_advice_for_an_index_works():
    with pytest.raises(mt.MTaylorError, match=r"\.astype\(int\)"):
        mt.solve_ivp(lambda t, y: [TABLE[int(t.value)]], (0, 2.5), [0.0])
    found = mt.solve_ivp(lambda t, y: [TABLE[t.astype(int)]], (0, 2.5), [0.0])
    assert found.y[0, -1] == pytest.approx(1 + 2 + 3 / 2)
