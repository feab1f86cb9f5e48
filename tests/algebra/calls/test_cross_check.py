"""A function that catches a refusal gets its answer if it only probed, and an error otherwise."""

import contextlib
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import mtaylor as mt


def in_threads(f, x):
    with ThreadPoolExecutor(2) as pool:
        return mt.expand(f, [x, x], 1, batch=True, executor=pool).gradient()[0, 0]


SLOPES = {
    "direct": mt.gradient,
    "partial": lambda f, x: mt.derivative(f, x, 1),
    "directional": lambda f, x: mt.expand(f, x, 2, method="directional").derivative(1),
    "batch": lambda f, x: mt.expand(f, [x, x + 1], 1, batch=True).gradient()[0, 0],
    "threads": in_threads,
    "recorded": lambda f, x: mt.trace(f, x).gradient(x),
    "many variables": lambda f, x: mt.gradient(lambda v: f(v[0]) + v[1], np.full(41, x))[0],
    "nested": lambda f, x: mt.gradient(lambda a: mt.gradient(lambda b: b * f(a), 1.0), x),
    "implicit": lambda f, x: mt.gradient(lambda a: mt.implicit(lambda u, p: u - f(p), 0.5, a), x),
    "ode": lambda f, x: mt.gradient(
        lambda a: mt.solve_ivp(lambda t, y: [0 * y[0], f(y[0])], (0, 1), [a, 0]).y[1, -1], x
    ),
}


def guarded(attempt, fallback):
    def f(x):
        try:
            return attempt(x)
        except Exception:
            return fallback(x)

    return f


def stored(x):
    floats = np.zeros(1)
    floats[0] = x
    return np.sin(floats[0])


FALLBACKS = {
    "another value": (guarded(math.exp, lambda x: 1e308), 0.5),
    "not a number": (guarded(math.exp, lambda x: np.nan), 0.5),
    "the same value": (guarded(math.sin, lambda x: 0 * x), 0.0),
    "the same value and slope": (guarded(math.cos, lambda x: 1 + 0 * x), 0.0),
    "the same value everywhere": (guarded(math.sin, lambda x: x + math.sin(x.value) - x), 0.5),
    "one term": (lambda x: x * x + guarded(stored, lambda x: 0.0)(x), 0.5),
    "no rule": (guarded(lambda x: np.unique(x)[0], lambda x: 2 * x), 0.5),
}


@pytest.mark.parametrize("mode", SLOPES)
@pytest.mark.parametrize("case", FALLBACKS)
def test_a_fallback_is_an_error(mode, case):
    with pytest.raises(TypeError, match="caught an error of mtaylor's"):
        SLOPES[mode](*FALLBACKS[case])


def probing(x):
    with contextlib.suppress(TypeError):
        x = float(x)
    return np.exp(x)


@pytest.mark.parametrize("mode", SLOPES)
@pytest.mark.parametrize("f", [probing, guarded(math.exp, np.exp)])
@pytest.mark.parametrize("x", [0.0, 0.7, -30.0])
def test_a_probe_gets_its_answer(mode, f, x):
    assert SLOPES[mode](f, x) == pytest.approx(math.exp(x))


def test_a_probe_at_the_edge_of_a_domain_or_beside_a_kink():
    assert mt.gradient(guarded(lambda x: math.log(1 - x), lambda x: np.log(1 - x)), 0.9999) == (
        pytest.approx(-1e4)
    )
    for x in np.linspace(1.0004, 1.0011, 60):
        assert mt.gradient(guarded(lambda x: abs(float(x) - 1), lambda x: abs(x - 1)), x) == 1


def test_solvers_refuse_a_fallback():
    f = guarded(lambda x: math.exp(x) - 2, lambda x: 1e308)
    p = mt.variables(0.1, 1)
    for solve in (mt.minimize, mt.root, lambda f, x: mt.fixed_point(lambda u, p: f(u) * p, x, p)):
        with pytest.raises(TypeError, match="caught an error"):
            solve(f, 0.5)
    assert mt.root(lambda x: probing(x) - 2, 0.5).x == pytest.approx(math.log(2))


def test_what_floats_cannot_confirm_warns():
    noise = np.random.default_rng(0)
    with pytest.warns(RuntimeWarning, match="could not confirm"):
        assert mt.gradient(lambda x: probing(x) + noise.random(), 0.0) == 1
    with pytest.warns(RuntimeWarning, match="could not confirm"):
        mt.trace(guarded(math.log, lambda x: 1e308), -1.0)  # right here, but not at 1


def test_a_function_in_no_doubt_runs_once():
    calls = []
    mt.gradient(lambda x: calls.append(x) or mt.gradient(lambda y: x * y, 1.0), 2.0)
    mt.trace(lambda x: calls.append(x) or mt.gradient(lambda y: x * y, 1.0), 2.0)
    assert len(calls) == 2


def test_a_caught_error_of_scipys():
    def cost(p):
        try:
            return -stats.norm.logpdf([1.0, 2.0], p[0], p[1]).sum()
        except Exception:
            return 1e10

    for run in (mt.gradient, mt.trace, mt.minimize):
        with pytest.raises(TypeError, match=r"caught an error"):
            run(cost, [1.0, 2.0])
    assert mt.gradient(guarded(lambda x: 1 / 0, lambda x: 3.0), 1.0) == 0


@pytest.mark.parametrize("mode", SLOPES)
@pytest.mark.parametrize("ones", [1.0, np.ones(2)], ids=["scalar", "array"])
def test_a_caught_error_of_scipys_with_a_fallback_that_varies(mode, ones):
    def attempt(x):
        return stats.norm.pdf(x * ones).mean()

    with pytest.raises(TypeError, match="caught an error"):
        SLOPES[mode](guarded(attempt, lambda x: x), 0.5)
    density = guarded(attempt, lambda x: np.exp(-x * x / 2) / math.sqrt(2 * math.pi))
    assert SLOPES[mode](density, 0.5) == pytest.approx(-0.5 * stats.norm.pdf(0.5))


def test_generated_source():
    with pytest.raises(TypeError, match="caught an error"):
        mt.source(*FALLBACKS["one term"])
    module = {}
    exec(mt.source(probing, 0.5), module)
    assert module["derivative"](1.0) == pytest.approx(math.e)
