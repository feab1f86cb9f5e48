"""A recording gives NaN where Taylor numbers report lost digits, and follows a user's branches."""

import pickle

import mpmath as mp
import numpy as np
import pytest

import mtaylor as mt

X = np.linspace(0.1, 1, 5)
RANK_TWO = np.arange(1.0, 10).reshape(3, 3)
FLAT = np.array([[1, 1], [1, 1 + 3e-16]])
SINGULAR = {
    "solve": lambda x: np.linalg.solve(RANK_TWO * x[0], x[:3])[0],
    "solve, scaled": lambda x: np.linalg.solve(FLAT * [1e-30, 1e30] * x[-1], x[:2])[0],
    "solve, constant": lambda x: np.linalg.solve(FLAT, x[:2])[0],
    "solve, complex": lambda x: np.linalg.solve(1j * FLAT * x[-1], x[:2])[0].imag,
    "inv": lambda x: np.linalg.inv(RANK_TWO * x[0])[0, 0],
    "cholesky": lambda x: np.linalg.cholesky(FLAT * x[-1])[1, 1],
}


def printed(f, x):
    """The function that mt.source writes."""
    scope = {}
    exec(mt.source(f, x), scope)
    return scope["derivative"]


@pytest.mark.parametrize("name", SINGULAR)
def test_a_matrix_that_is_singular_to_working_precision_is_reported(name):
    g = mt.trace(SINGULAR[name], X)
    assert np.isfinite(g(X))
    for mode in ("forward", "reverse"):
        with pytest.warns(mt.DomainWarning) as caught:
            assert np.isnan(g.jacobian(X, mode=mode)).any()
        assert "working precision" in str(caught[0].message)
    with pytest.warns(RuntimeWarning, match="not finite"):
        assert np.isnan(printed(SINGULAR[name], X)(X)).any()


def test_a_badly_scaled_matrix_is_not_singular():
    def f(x):
        a = np.diag(x[:2] * [1e-200, 1e100])
        return np.linalg.solve(a, [1e-200, 0])[0] + np.linalg.inv(a)[1, 1] * 1e100

    assert mt.trace(f, X).gradient(X)[:2] == pytest.approx(-1 / X[:2] ** 2)


def sinc(x):
    return mt.cancel(np.sin(x[0]), x[0])


def test_a_recorded_cancel_is_right_or_reported():
    g = mt.trace(sinc, X)
    for point in (0.5, 1e-3):
        expected = float(mp.diff(mp.sinc, point, 2))
        assert g.hessian(X * 0 + point)[0, 0] == pytest.approx(expected, rel=1e-8)
    assert g.gradient(X * 0 + 1e-6)[0] == pytest.approx(-1e-6 / 3, abs=1e-9)
    for derivative, point in ((g.hessian, 1e-9), (g.hessian, 1e-6), (g.gradient, 1e-9)):
        with pytest.warns(mt.DomainWarning) as caught:
            assert np.isnan(derivative(X * 0 + point).flat[0])
        assert "half of the digits" in str(caught[0].message)
    assert g.expand(X * 0, 3).derivative((2, 0, 0, 0, 0)) == pytest.approx(-1 / 3)


def test_cancel_in_printed_code_and_in_an_equation():
    slopes = printed(sinc, X)
    assert slopes(X)[0] == pytest.approx(float(mp.diff(mp.sinc, X[0])))
    with pytest.warns(RuntimeWarning, match="not finite"):
        assert np.isnan(slopes(X * 1e-9)[0])
    end = mt.solve_ivp(lambda t, y: mt.cancel(y * y, y), (0, 1), [1.0]).y[0, -1]
    assert end == pytest.approx(np.e)


def piece(u):
    return u * u if u > 0 else u**3


def piece_slope(u, h):
    return 2 * u if u > 0 else 3 * u * u


@pytest.mark.parametrize("in_a_loop", [False, True])
def test_a_defined_derivative_may_branch(in_a_loop):
    h = pickle.loads(pickle.dumps(mt.define(piece, derivative=piece_slope)))
    g = mt.trace(lambda x: sum(map(h, x)) if in_a_loop else h(x).sum(), X)
    for x in (X, X - 0.5, -X):
        assert g.gradient(x) == pytest.approx(np.where(x > 0, 2 * x, 3 * x * x))
        assert g.hessian(x) == pytest.approx(np.diag(np.where(x > 0, 2, 6 * x)))


def test_a_defined_derivative_gets_the_meaning_it_has_for_one_number():
    cubic = mt.define(lambda u: u**2 + u**3, derivative=lambda u, h: np.sum(u ** [1, 2] * [2, 3]))
    x = X[:2]
    assert mt.trace(lambda x: cubic(x).sum(), x).gradient(x) == pytest.approx(2 * x + 3 * x**2)
    si = mt.define(lambda u: float(mp.si(u)), derivative=lambda u, h: mt.cancel(np.sin(u), u))
    assert mt.trace(lambda x: si(x).sum(), x).gradient([0, 1]) == pytest.approx([1, np.sin(1)])


def test_a_derivative_with_no_branch_is_recorded_once():
    calls = []

    def slope(u, h):
        calls.append(u)
        return np.where((u > 0) & (u < 9), h, np.exp(u))

    g = mt.trace(lambda x: mt.define(np.exp, derivative=slope)(x).sum(), X)
    g.gradient(X), calls.clear()
    assert g.gradient(-X) == pytest.approx(np.exp(-X))
    assert not calls


def test_finite_results_whose_sum_overflows_give_no_warning():
    g = mt.trace(lambda x: 1e308 * x, np.ones(3))
    assert g(np.ones(3)).tolist() == [1e308] * 3
    for mode in ("forward", "reverse", "markowitz"):
        found = g.jacobian(np.ones(3), sparse=True, mode=mode)
        assert found.toarray().tolist() == (1e308 * np.eye(3)).tolist()
    with pytest.warns(mt.DomainWarning):
        mt.trace(lambda x: np.exp(x) + np.log(-x), np.ones(3)).jacobian(np.ones(3))
