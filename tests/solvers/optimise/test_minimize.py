"""mt.minimize, against minima that are known in closed form."""

import runpy
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
import scipy
from oracle import compiled_only
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

import mtaylor as mt
from mtaylor.solvers.optimise.constraints import read_constraint
from mtaylor.solvers.optimise.minimization import _METHODS
from mtaylor.solvers.optimise.objectives import FlatFunction

METHODS = [None, *(m for m in _METHODS if m != "cobyqa" or scipy.__version__[:4] != "1.13")]
CONSTRAINED = [None, "SLSQP", "trust-constr"]


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("bounds", [None, (-3, 3)])
def test_default_is_accurate_at_any_scale(scale, bounds):
    result = mt.minimize(lambda x: scale * (rosenbrock(x) + 1), [-1.2, 1], bounds=bounds)
    assert isinstance(result, OptimizeResult) and result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_the_function_runs_once():
    calls = []
    result = mt.minimize(lambda x, a: calls.append(1) or rosenbrock(x - a), [0, 0, 0], args=2.0)
    np.testing.assert_allclose(result.x, 3)
    assert len(calls) == 1


@pytest.mark.parametrize("method", METHODS)
def test_steps_outside_the_domain(method):
    weights, start = np.array([20.0, 5.0]), [0.3, 0.4] if "coby" in str(method) else [30.0, 4.0]
    result = mt.minimize(lambda x: np.sum(weights * x - np.log(x)), start, method=method)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 1 / weights, rtol=1e-2)


@pytest.mark.parametrize("method", [m for m in METHODS if m not in ("cobyla", "cobyqa")])
def test_no_success_against_the_edge(method):
    def f(x):
        return x[0] + x[0] ** 2 + x[0] ** 1.5 + (x[1] - 1) ** 2

    result = mt.minimize(f, [1.0, 3.0], method=method, maxiter=50)
    assert not result.success
    assert result.fun == pytest.approx(f(result.x)) and result.fun < 7


def test_the_edge_is_named_and_bounds_mend_it():
    for f in (lambda x: x + x**1.5, np.sqrt):
        assert "edge of its domain" in mt.minimize(f, 1.0).message
        result = mt.minimize(f, 1.0, bounds=(0, None))
        assert result.success and result.x == pytest.approx(0, abs=1e-7)


def test_bounds_that_fix_every_variable():
    result = mt.minimize(rosenbrock, [0, 0], bounds=[(2, 2), (4, 4)], jac=None)
    assert (result.fun, result.success, result.status) == (1, True, 0)


def test_a_start_where_the_slope_is_infinite():
    assert mt.minimize(lambda x: x - np.sqrt(x), 0, bounds=(0, 2)).x == pytest.approx(0.25)


def test_errors_of_a_trial_step():
    def likelihood(x):
        return 10 * x[0] - 2 * np.log(np.linalg.cholesky(x.reshape(1, 1))[0, 0])

    def guarded(x):
        if x[0] <= 0:
            raise ValueError("x must be positive")
        return 10 * x[0] - np.log(x[0])

    for f in (likelihood, guarded):
        with np.errstate(all="raise"):
            assert mt.minimize(f, [3.0]).x == pytest.approx([0.1])


def test_hopeless_problems():
    outside = mt.minimize(np.log, -1.0)
    assert not outside.success and "not finite at x0" in outside.message
    assert not mt.minimize(lambda x: x[0] + x[1] ** 2, [0.0, 1.0], maxiter=60).success
    assert not mt.minimize(lambda x: -np.log(x), 1.0).success
    never = {"type": "ineq", "fun": lambda x: -1 - x @ x}
    assert not mt.minimize(lambda x: x @ x, [1.0, 1.0], constraints=never, maxiter=30).success


def test_saddles_kinks_and_branches():
    assert mt.minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [0, 0]).fun < 1e-15
    assert mt.minimize(lambda x: np.maximum(x, 0) ** 2 + (x - 2) ** 2, 0.0).x == pytest.approx(1)
    assert mt.minimize(lambda x: (x - 3) ** 2 if x > 1 else 8 - 4 * x, -2.0).x == pytest.approx(3)


@pytest.mark.parametrize("method", CONSTRAINED)
def test_hock_schittkowski_71(method):
    constraints = [
        {"type": "ineq", "fun": lambda x, least: np.prod(x) - least, "args": (25,)},
        NonlinearConstraint(lambda x: x @ x, 40, 40),
    ]
    result = mt.minimize(
        lambda x: x[0] * x[3] * np.sum(x[:3]) + x[2],
        [1, 5, 5, 1],
        method=method,
        bounds=[(1, 5)] * 4,
        constraints=constraints,
    )
    assert result.success
    np.testing.assert_allclose(result.x, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-4)


@pytest.mark.parametrize("method", CONSTRAINED)
def test_entropy_of_a_matrix(method):
    costs, seen = np.array([[0.0, 1.0], [2.0, 5.0]]), []
    result = mt.minimize(
        lambda x: np.sum(x * np.log(x) + costs * x),
        np.full((2, 2), 0.25),
        method=method,
        bounds=Bounds(np.zeros((2, 2)), 1),
        constraints=LinearConstraint(np.ones(4), 1, 1),
        callback=lambda x: seen.append(x.shape),
    )
    assert result.success and set(seen) == {(2, 2)}
    np.testing.assert_allclose(result.x, np.exp(-costs) / np.exp(-costs).sum(), atol=5e-4)


@pytest.mark.parametrize("method", [*CONSTRAINED, "COBYLA"])
def test_the_domain_of_a_constraint(method):
    if method == "COBYLA":
        pytest.importorskip("scipy", "1.16", reason="its older COBYLA takes no equalities")
    mixed = NonlinearConstraint(lambda x: [np.log(x[0]), x[1]], [-3, 2], [np.inf, 2])
    result = mt.minimize(lambda x: 10 * x[0] + x[1], [2.0, 0.0], method=method, constraints=mixed)
    assert result.success
    np.testing.assert_allclose(result.x, [np.exp(-3), 2], atol=1e-3)


def decay(k):
    times = [0.5, 1.0]
    return mt.solve_ivp(lambda t, y, k: -k * y, (0, 1), [1.0], args=(k,), t_eval=times).y[0]


def unrecordable(x):
    """x itself."""
    return mt.expand(lambda t: t[0] * x, [1.0], 1).coefficient([1])


@pytest.mark.parametrize(
    ("options", "rate"),
    [
        ({}, 0.7),
        ({"bounds": (0.9, 3)}, 0.9),
        ({"constraints": {"type": "ineq", "fun": lambda k: k * k - 1}}, 1),
        ({"constraints": {"type": "ineq", "fun": lambda k: 0.4 - decay(k)[1]}}, np.log(2.5)),
    ],
)
def test_fitting_the_rate_of_an_ode(options, rate):
    data = np.exp(-0.7 * np.array([0.5, 1.0]))
    result = mt.minimize(lambda k: np.sum((decay(k) - data) ** 2), 1.5, **options)
    assert result.success and result.x == pytest.approx(rate, abs=1e-7)


@pytest.mark.parametrize("method", [None, "BFGS", "trust-constr"])
def test_trial_points_on_taylor_numbers(method):
    def f(x):
        return 10 * x - np.log(unrecordable(x))

    with pytest.raises(TypeError):
        mt.trace(f, 5.0)
    for g in (f, lambda x: f(x) if x < 4 else 10 * x - np.log(x)):
        result = mt.minimize(g, 5.0, method=method)
        assert result.success and result.x == pytest.approx(0.1, rel=1e-4)


def test_kinks_and_products_on_taylor_numbers():
    kinked = mt.minimize(lambda x: np.maximum(unrecordable(x), 0) ** 2 + (x - 2) ** 2, 0.0)
    assert kinked.x == pytest.approx(1)
    x = np.array([2.0, 3.0])
    f = FlatFunction(lambda x: unrecordable(x[0]) ** 2 * x[1], x, ())
    assert f.hvp(x, np.array([1.0, 10.0])).tolist() == [46, 4]


def test_outside_derivatives_are_not_dropped():
    def least(a):
        return mt.minimize(lambda x: (x - a) ** 2, 0.0).x

    for driver in (mt.gradient, mt.trace):
        with pytest.raises(mt.MTaylorError, match="would drop the derivatives"):
            driver(least, 1.0)


@pytest.mark.parametrize("same", [np.positive, unrecordable])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_constraint_derivatives_are_exact(is_sparse, same):
    given = NonlinearConstraint(lambda x: [same(x[0]) ** 2 * x[1], x[1] ** 3], 0, 1)
    c, x = read_constraint(given, np.ones(2), is_sparse), np.array([2.0, 3.0])
    assert sparse.issparse(c.jacobian(x)) == is_sparse
    assert (c.jacobian(x) @ np.eye(2)).tolist() == [[12, 4], [0, 27]]
    assert (c.hessian(x, np.array([1.0, 10.0])) @ np.eye(2)).tolist() == [[6, 4], [4, 180]]


@compiled_only
def test_large_problems():
    target = np.linspace(1, 2, 5000)
    free = mt.minimize(lambda x: np.sum(np.exp(x) - target * x), np.zeros(5000))
    assert free.success
    np.testing.assert_allclose(free.x, np.log(target), atol=1e-6)
    faint = mt.minimize(lambda x: 1e-12 * np.sum(np.cosh(x - target[:300])), np.zeros(300))
    np.testing.assert_allclose(faint.x, target[:300], atol=1e-5)
    circles = {"type": "eq", "fun": lambda x: np.sum(x**2, axis=1) - 1}
    pull = np.stack([target[::20], np.ones(250)], axis=1)
    held = mt.minimize(lambda x: -np.sum(pull * x), np.ones((250, 2)), constraints=circles)
    assert held.success and sparse.issparse(held.jac[0])
    np.testing.assert_allclose(held.x, pull / np.hypot(*pull.T)[:, None], atol=1e-6)


def test_truss():
    truss = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "truss.py"))
    slopes = mt.jacobian(truss["responses"], [30, 3])
    np.testing.assert_allclose(slopes[1], [5.63373070323932, -134.3739210999816])

    def active(h, d):  # it is about to buckle, and sags by 0.25
        square = 900 + h * h
        stress = 33 * mp.sqrt(square) / (mp.pi * d * 0.15 * h)
        sag = 66 * square**1.5 / (60000 * mp.pi * d * 0.15 * h * h)
        return stress - 30000 * mp.pi**2 * (d * d + 0.15**2) / (8 * square), sag - 0.25

    expected = np.array(mp.findroot(active, (15, 1.7)).tolist(), float).ravel()
    for method in CONSTRAINED:
        result = truss["optimise"](method)
        assert result.success and truss["responses"](result.x)[0] <= 100
        np.testing.assert_allclose(result.x, expected, rtol=1e-3 if method else 1e-8)


def test_options_and_callbacks():
    for limit in ({"maxiter": 3}, {"options": {"maxiter": 3}}):
        result = mt.minimize(rosenbrock, [-1.2, 1], **limit)
        assert (result.success, result.nit) == (False, 3)
    loose, strict = (mt.minimize(rosenbrock, [-1.2, 1], method="BFGS", tol=t) for t in (0.1, 1e-9))
    assert loose.nit < strict.nit

    def stop(intermediate_result):
        assert intermediate_result.fun == pytest.approx(rosenbrock(intermediate_result.x))
        raise StopIteration

    result = mt.minimize(rosenbrock, [-1.2, 1], callback=stop)
    assert (result.success, result.nit) == (False, 1)
    result = mt.minimize(
        rosenbrock, [-1.2, 1], method="trust-constr", callback=lambda x, s: s.nit > 1
    )
    assert (result.success, result.nit) == (False, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": lambda x: x}, "one number"),
        ({"f": 3}, "must be a function"),
        ({"x0": [np.nan, 1]}, "finite"),
        ({"x0": [1j, 1]}, "float64"),
        ({"x0": mt.variables([1, 2], 1)}, "mt.implicit"),
        ({"method": "newton"}, "one of"),
        ({"method": "BFGS", "bounds": (0, 1)}, "ignore the bounds"),
        ({"method": "TNC", "constraints": {"type": "eq", "fun": sum}}, "ignore the constraints"),
        ({"bounds": [(0, 1)] * 3}, "must fit shape"),
        ({"bounds": (1, 0)}, "no larger"),
        ({"bounds": "wide"}, "pairs"),
        ({"constraints": {"type": "less", "fun": sum}}, '"ineq"'),
        ({"constraints": [sum]}, "must be a dict"),
        ({"constraints": LinearConstraint(np.ones(3), 0, 1)}, "one column"),
        ({"tol": -1}, "tol must be a number"),
        ({"maxiter": "many"}, "maxiter must be a number"),
        ({"jac": True}, "Leave out jac"),
        ({"maxiter": 1, "options": {"maxiter": 2}}, "once"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(mt.MTaylorError, match=message):
        mt.minimize(**{"f": rosenbrock, "x0": [0.5, 0.5]} | change)


def ineq(fun):
    return {"constraints": {"type": "ineq", "fun": fun}}


def test_a_comparison_is_no_constraint():
    with pytest.raises(mt.MTaylorError, match=r"A constraint returned True or False.*a - b"):
        mt.minimize(lambda x: x @ x, [1.0, 1.0], **ineq(lambda x: x[0] >= 2))
    with pytest.raises(mt.MTaylorError, match="The objective returned True or False"):
        mt.minimize(lambda x: x > 0, 1.0)


@pytest.mark.parametrize("limits", [{}, {"bounds": (0, None)}, ineq(lambda x: 5 - x[1])])
@pytest.mark.parametrize("units", [(1e7, 1.0), (1e9, 1e-6)])
@pytest.mark.parametrize("shape", [np.square, np.cosh])
def test_variables_in_unlike_units(shape, units, limits):
    result = mt.minimize(lambda x: np.sum(shape(x / units - [3, 2])), units, **limits)
    assert result.success
    np.testing.assert_allclose(result.x / units, [3, 2], rtol=1e-4)


@pytest.mark.parametrize(("n", "bounds"), [(201, None), (20, (-2, 2)), (20, (0, 2))])
def test_a_start_at_a_maximum(n, bounds):
    result = mt.minimize(lambda x: np.sum((x * x - 1) ** 2), np.zeros(n), bounds=bounds)
    assert result.success and result.fun < 1e-12


def test_a_start_at_a_constrained_maximum():
    result = mt.minimize(np.sum, [1.0, 1.0], constraints={"type": "eq", "fun": lambda x: x @ x - 2})
    assert result.success
    np.testing.assert_allclose(result.x, -1, rtol=1e-5)


def test_a_slope_that_flattens_without_end():
    result = mt.minimize(lambda x: -np.sqrt(x[0]), [1.0], **ineq(lambda x: x[0]))
    assert not result.success and "unbounded" in result.message
