"""Every rule of the table in every mode, against mpmath. A new rule needs no new test.

Each rule is wrapped in a function of two variables. Whatever is recorded is recorded at `START`
and used at `END`, so a value that was frozen by mistake shows.
"""

import functools
import math
import sys

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import corner, offset, partials, run_python
from quick_oracle import quick_series
from scipy.integrate import fixed_quad

import mtaylor as mt
from mtaylor.algebra.rules.table import all_rules
from mtaylor.kernel import config

ORDER = 3
START, END = (0.0, 0.0), (0.125, 0.0625)
RULES = {rule.name: rule for rule in all_rules().values()}


def inside(interval, place):
    """A number well inside an interval, which differs for each place among the arguments."""
    low, high = interval
    if math.isinf(low):
        return 0.3 + 0.4 * place if math.isinf(high) else high - 0.7 - 0.4 * place
    return low + 0.7 + 0.4 * place if math.isinf(high) else low + 0.3 * (high - low)


class Case:
    """A rule as a function `f` of two variables, with the derivatives that it should have."""

    def __init__(self, rule):
        self.rule = rule
        domain = rule.domain[: rule.function.nin]
        # Parameters come first, and have no slope. Some functions take only whole ones.
        whole = [float(np.clip(2 + 2 * i, *interval)) for i, interval in enumerate(domain)]
        probe = np.array([*whole[:-1], inside(domain[-1], 0)])
        with np.errstate(all="ignore"):
            value = rule.function(*probe)
            count = sum(slope is None for slope in rule.partials(*probe, value))
        self.is_complex = np.iscomplexobj(value)
        self.parameters = whole[:count]
        self.centres = [inside(interval, i) for i, interval in enumerate(domain[count:])]
        self.terms = functools.cache(self._terms)

    def arguments(self, x):
        ways = (x[0], x[1]), (x[1], -x[0])
        return [centre + offset(ways[i % 2]) for i, centre in enumerate(self.centres)]

    def wrapped(self, function, x):
        """With several arguments, each is also held constant in turn, which takes other routes."""
        given = self.arguments(x)
        total = function(*given)
        for i, centre in enumerate(self.centres if len(given) > 1 else ()):
            total = total + function(*given[:i], centre, *given[i + 1 :]) / (i + 2)
        return total.real + total.imag / 2 if self.is_complex else total

    def f(self, x):
        return self.wrapped(functools.partial(self.rule.function, *self.parameters), x)

    def _terms(self, point):
        precise = functools.partial(self.rule.precise, mp, *map(mp.mpf, self.parameters))
        if len(self.centres) == 1:  # its series stands in for a function that may be costly
            (at,) = self.arguments([mp.mpf(x) for x in point])
            series = quick_series(precise, at, ORDER, extra_bits=-90)

            def precise(u):
                return mp.fsum(c * (u - at) ** k for k, c in enumerate(series))

        with mp.workdps(18):
            found = partials(lambda *x: self.wrapped(precise, x), point, np.array(corner(2, ORDER)))
        return np.array(found, float)

    def value(self, point):
        return self.terms(point)[0]

    def gradient(self, point):
        return self.terms(point)[1:3]

    def hessian(self, point):
        xx, xy, yy = self.terms(point)[3:6]
        return np.array([[2 * xx, xy], [xy, 2 * yy]])


def close(found, expected, tolerance=1e-12):
    assert np.shape(found) == np.shape(expected)
    assert_allclose(found, expected, rtol=0, atol=tolerance * np.max(np.abs(expected)) + 1e-15)


def direct(case):
    close(case.f(END), case.value(END))
    close(mt.expand(case.f, END, ORDER).coefficients, case.terms(END))


def directional(case):
    close(mt.expand(case.f, END, ORDER, method="directional").coefficients, case.terms(END))


def batch(case):
    found = mt.expand(case.f, [START, END], ORDER, batch=True)
    close(found.coefficients, [case.terms(START), case.terms(END)])


def recorded(case):
    g, way = mt.trace(case.f, START), np.array([1.0, -3.0])
    close(g(END), case.value(END))
    close(g.gradient(END), case.gradient(END))
    close(g.jvp(END, way), case.gradient(END) @ way)
    close(g.hessian(END), case.hessian(END))
    close(g.expand(END, ORDER).coefficients, case.terms(END))


def source(case):
    for order, expected in enumerate((case.gradient, case.hessian), 1):
        module = {}
        exec(mt.source(case.f, START, order=order), module)
        close(module["derivative"](np.array([START, END])), [expected(START), expected(END)])


def implicit(case):
    """The unknowns are x and f(x), so the rule is part of the Jacobian."""

    def residual(u, p):
        return [u[0] - p[0], u[1] - p[1], u[2] - case.f(u[:2])]

    found = mt.implicit(residual, [*START, 0.0], mt.variables(END, ORDER))
    close(found[2].coefficients, case.terms(END), 1e-10)


def integral(case, start):
    """The state moves from `start` by `END`, and its last entry sums f along the way."""
    y0 = [start[0], start[1], 0.0]
    found = mt.solve_ivp(lambda t, y: [*END, case.f(y[:2])], (0, 1), y0, rtol=1e-7, atol=1e-9)
    assert found.success
    return found.y[2, -1]


def quadrature(case):
    return fixed_quad(lambda t: case.f(np.outer(END, t)), 0, 1, n=12)[0]


def ode(case):
    close(integral(case, START), quadrature(case), 1e-7)


def flow_map(case):
    """A start that is shifted along the way changes the integral by f(END) - f(START)."""
    found = integral(case, mt.variables(0.0, 2) * np.array(END))
    slope = case.value(END) - case.value(START)
    curvature = (case.gradient(END) - case.gradient(START)) @ END
    close(found.coefficients, [quadrature(case), slope, curvature / 2], 1e-7)


MODES = direct, directional, batch, recorded, source, implicit, ode, flow_map
if config.default is not config.extension:  # flow maps would take a minute on the NumPy kernel
    MODES = MODES[:-1]


@functools.cache
def case_of(name):
    return Case(RULES[name])


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", RULES)
def test_rule(name, mode):
    mode(case_of(name))


@pytest.mark.parametrize("mode", MODES)
def test_each_mode_notices_a_function_that_differs_from_its_oracle(mode):
    """The oracle has the right value at `END`, and a slope that is a little off."""
    (at,) = case_of("sin").arguments(END)
    wrong = RULES["sin"]._replace(precise=lambda mp, u: mp.sin(u) + (u - at) / 1e4)
    case = Case(wrong)
    if mode is ode:  # its oracle is the function on floats
        case.f = lambda x: np.sin(x[0]) + (1e-4 if isinstance(x, np.ndarray) else 0)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        mode(case)


def test_scipy_in_its_array_api_mode():
    """SciPy then wraps its ufuncs. It reads that switch once, so this needs a new interpreter."""
    run_python(
        f"""
        import pickle, runpy, sys
        sys.path[:] = {sys.path!r}
        import numpy as np, mtaylor as mt

        tests = runpy.run_path({__file__!r})
        for name, rule in tests["RULES"].items():
            if isinstance(public := getattr(mt.special, name, None), np.ufunc):
                assert public is rule.function, name
        for name in ("erf", "gamma"):
            for mode in tests["MODES"]:
                mode(tests["case_of"](name))
        assert pickle.loads(pickle.dumps(mt.special.erf)) is mt.special.erf
        """,
        SCIPY_ARRAY_API="1",
    )
