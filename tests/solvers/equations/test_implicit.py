"""mt.implicit, mt.fixed_point and mt.sensitivities, against closed forms and mpmath."""

import functools
import runpy
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import assert_by_degree, compiled_only, series
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator

import mtaylor as mt
from mtaylor.solvers.common.failures import ConvergenceError
from mtaylor.solvers.equations import systems

POINT = np.array([0.7, 1.3])


def kepler(anomaly, p):
    return anomaly - p[1] * np.sin(anomaly) - p[0]


def lambert(w, x):
    return w * np.exp(w) - x


@pytest.mark.parametrize("x", [0, 1.5, -0.3, 1 + 2j])
def test_lambert_w(x):
    w = mt.implicit(lambert, 0.5, mt.variables(x, 12))
    exact = [0, *((-k) ** (k - 1) / mp.factorial(k) for k in range(1, 13))]
    assert_allclose(
        w.coefficients, np.array(series(mp.lambertw, x, 12) if x else exact, complex), 1e-12, 1e-30
    )


@functools.cache
def anomaly_along(v):
    def anomaly(s):
        return mp.findroot(lambda e: e - (0.3 + s * v[1]) * mp.sin(e) - 1 - s * v[0], 1.3)

    with mp.workdps(20):
        return np.array(series(anomaly, 0, 12), float)


@pytest.mark.parametrize("method", ["direct", "directional"])
def test_keplers_equation(method):
    t = mt.expand(lambda p: mt.implicit(kepler, 1.0, p), [1.0, 0.3], 12, method=method)
    for v in ((1, 0), (0.6, -0.8)):
        terms = t.coefficients * np.prod(np.array(v, float) ** t.exponents, axis=1)
        found = np.bincount(t.exponents.sum(axis=1), terms)
        assert_allclose(found, anomaly_along(v), rtol=1e-10, atol=1e-12)


def explicit(x):
    return np.stack([np.sqrt(x[0] * x[1]), np.log(x[0] + 1) / np.sqrt(x[0] * x[1])])


def equations(u, p):
    return [u[0] ** 2 - p[0] * p[1], np.exp(u[0] * u[1]) - p[0] - 1]


def square_root(a):
    return mt.implicit(lambda u, a: u * u - a, 1.0, a)


def branching(u, p):
    if u[0] > 1.2:  # the same roots, by another formula
        return [u[0] - np.sqrt(p[0] * p[1]), equations(u, p)[1]]
    return equations(u, p)


def in_a_loop(x):
    def residual(u, _):  # it reads k, which has moved on by the time of a replay
        return u - explicit(x)[k] if u < 1.2 else 2 * (u - explicit(x)[k])

    found = []
    for k in range(2):  # noqa: B007
        found.append(mt.implicit(residual, 0.0, ()))
    return np.stack(found)


def stationary(x):
    def energy(u, p):
        return np.sum(np.exp(u) - np.exp(explicit(p)) * u)

    return mt.implicit(lambda u, p: mt.gradient(energy, u, args=(p,)), [1, 1], x)


def in_place(u, p):
    u[0], u[1] = equations(u, p)
    p *= 2
    return u


def relaxed(residual, p):
    def rough_inverse(u, _):
        growth = np.exp(u[0] * u[1])
        return 0.9 * np.linalg.inv([[2 * u[0], 0], [u[1] * growth, u[0] * growth]])

    return mt.fixed_point(
        lambda u, p: u - np.stack(residual(u, p)), [1, 1], p, preconditioner=rough_inverse
    )


FORMS = {
    "array": lambda x: mt.implicit(equations, [1, 1], x),
    "list": lambda x: mt.implicit(equations, [1, 1], [x[0], x[1]]),
    "parts": lambda x: mt.implicit(
        lambda u, p: equations(u, p[0] * p[1]["c"]), [1, 1], (x / 2, {"c": 2})
    ),
    "closure": lambda x: mt.implicit(lambda u, _: equations(u, x), [1, 1], None),
    "both": lambda x: mt.implicit(lambda u, a: equations(u, [a, x[1]]), [1, 1], x[0]),
    "moving start": lambda x: mt.implicit(equations, x, x),
    "branching": lambda x: mt.implicit(branching, [1, 1], x),
    "loop": in_a_loop,
    "gradient": stationary,
    "in place": lambda x: mt.implicit(in_place, [1, 1], x),
    "nested": lambda x: mt.implicit(
        lambda u, p: [
            u[0] - square_root(p[0] * p[1]),
            equations([square_root(u[0] ** 2), u[1]], p)[1],
        ],
        [1, 1],
        x,
    ),
    "nested closure": lambda x: mt.implicit(
        lambda u, a: [
            mt.fixed_point(lambda v, _: (v + 999 * a * x[1] / u[0]) / 1000, 1.0, 0) - u[0],
            equations(u, x)[1],
        ],
        [1, 1],
        x[0],
    ),
    "fixed point": lambda x: mt.fixed_point(
        lambda u, p: [(u[0] + p[0] * p[1] / u[0]) / 2, (u[1] + np.log(p[0] + 1) / u[0]) / 2],
        [1, 1],
        x,
    ),
    "recurrence": lambda x: relaxed(equations, x),
    "recurrence closure": lambda x: relaxed(lambda u, a: equations(u, [a, x[1]]), x[0]),
    "recurrence in place": lambda x: relaxed(lambda u, _: in_place(u.copy(), 1 * x), None),
    "solver": lambda x: mt.implicit(
        equations, [0, 0], x, solver=lambda u0, p: explicit(p).round(2)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_floats_and_polynomials(form):
    assert_allclose(FORMS[form](POINT), explicit(POINT), rtol=1e-14)
    assert_by_degree(mt.expand(FORMS[form], POINT, 3), mt.expand(explicit, POINT, 3), 1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_recordings(form):
    g = mt.trace(FORMS[form], POINT)
    for x in (POINT, 2 * POINT):
        assert_allclose(g(x), explicit(x), rtol=1e-14)
        for mode in ("forward", "reverse"):
            assert_allclose(g.jacobian(x, mode=mode), mt.jacobian(explicit, x), rtol=1e-12)
        assert_allclose(g.hessian(x), mt.hessian(explicit, x), rtol=1e-11)


@pytest.mark.parametrize("form", ["array", "both", "branching", "recurrence"])
@pytest.mark.parametrize(
    "options", [{"method": "directional"}, {"batch": True}, {"caps": [1, 2]}], ids=str
)
def test_lanes_and_caps(form, options):
    x = np.outer([1, 2, 1.1], POINT) if "batch" in options else POINT
    expected = mt.expand(explicit, x, 3, **options)
    for f in (FORMS[form], mt.trace(FORMS[form], POINT)):
        assert_by_degree(mt.expand(f, x, 3, **options), expected, 1e-12)


@compiled_only
@pytest.mark.parametrize("form", ["array", "both", "nested"])
def test_derivatives_of_derivatives(form):
    def scalar(f):
        return lambda x: np.prod(f(x) + x)

    expected = mt.expand(scalar(explicit), POINT, 4)
    f = scalar(FORMS[form])
    g = mt.trace(f, POINT)
    assert_allclose(mt.hessian(g.gradient, POINT), expected.tensor(3), rtol=1e-10)
    assert_allclose(mt.hessian(g.hessian, POINT), expected.tensor(4), rtol=1e-10)
    assert_allclose(mt.trace(g.gradient, POINT).hessian(POINT), expected.tensor(3), rtol=1e-10)
    assert_allclose(mt.jacobian(lambda x: mt.gradient(f, x), POINT), expected.tensor(2), rtol=1e-10)


@compiled_only
def test_a_large_space_with_one_factorisation(monkeypatch):
    made = []
    monkeypatch.setattr(systems, "Factors", lambda j, new=systems.Factors: made.append(1) or new(j))
    x = mt.variables([1.0, 2.0, 0.5, 0.5], 8)
    assert_by_degree(mt.implicit(lambda u, p: u * u - p.sum(), 2.0, x), np.sqrt(x.sum()))
    assert len(made) == 1


def test_a_batch_in_which_some_points_need_damping(monkeypatch):
    alone, refine = [], systems.EquationSystem.refine
    monkeypatch.setattr(systems.EquationSystem, "refine", lambda *x: alone.append(1) or refine(*x))
    x = np.append(np.linspace(-0.5, 0.5, 38), [5.0, -20.0])
    t = mt.expand(lambda x: mt.implicit(lambda u, x: np.arctan(u - x), 0.0, x), x, 2, batch=True)
    assert_allclose(t.coefficients, np.stack([x, x**0, 0 * x], axis=1), atol=1e-15)
    assert len(alone) == 2


def test_a_batch_of_adjoints():
    g, x = mt.trace(lambda x: FORMS["array"](x)[1], POINT), np.outer([1, 2, 1.1, 0.9], POINT)
    found = mt.expand(g.gradient, x, 1, batch=True).gradient()
    assert_allclose(found, mt.expand(explicit, x, 2, batch=True).hessian()[:, 1], rtol=1e-11)


def test_constant_parameters_stay_constant():
    g = mt.trace(lambda x: mt.implicit(lambda u, p: u ** p[1] + p[0], -1, (x, 3)), 8.0)
    assert g.gradient(8.0) == pytest.approx(-1 / 12)


def test_branches_of_nested_solvers():
    def root(a):
        return mt.implicit(lambda u, a: u * u - a if u > 1.5 else 3 * (u * u - a), 1.0, a)

    g = mt.trace(lambda x: mt.implicit(lambda u, x: root(u) - x, 1.0, x), 1.1)
    assert [g.gradient(x) for x in (1.1, 3.0)] == pytest.approx([2.2, 6])


def test_an_array_of_points():
    x = mt.variables(np.linspace(1, 3, 120)[:, None], 3, batch=True)[:, 0]
    assert_by_degree(mt.implicit(lambda u, x: u**3 - x, np.ones(120), x), np.cbrt(x))


def test_a_recorded_residual_on_taylor_operands():
    g = mt.trace(lambda z: equations(z[:2], z[2:]), [1, 1, 1, 1])
    x = mt.variables(POINT, 3)
    assert_by_degree(mt.implicit(lambda u, p: g(np.concatenate([u, p])), [1, 1], x), explicit(x))


@pytest.mark.parametrize("method", ["auto", "direct", "adjoint"])
def test_published_sensitivities(method):
    def residual(u, p):
        a, b = p
        k = np.array([[5 * a, 2 * (a + b), 3 * b], [2 * (a + b), 8 * b, 4], [3 * b, 4, 15]])
        return k @ u - [1, 0, 4]

    s = np.array([[20, 10, 40], [10, 30, 25]])
    found = mt.sensitivities(lambda u, p: s @ u, residual, np.zeros(3), (1, 2), method=method)
    expected = [[3.136610996434603, -2.804466128729593], [-4.485832238693939, 9.03640457872021]]
    assert_allclose(found, expected, rtol=1e-12)


def test_sensitivities_nest_and_keep_the_form_of_p():
    def slope(x):  # of u·a by a, where u² = a·b
        return mt.sensitivities(lambda u, a: u * a, lambda u, a: u * u - a * x[1], 1.0, x[0])

    def whole(x):
        return mt.sensitivities(lambda u, p: u[1], equations, [1, 1], x)

    expected = mt.jacobian(lambda x: 1.5 * np.sqrt(x[0] * x[1]), POINT)
    for f, exact in ((slope, expected), (whole, mt.hessian(explicit, POINT)[1])):
        assert_allclose(mt.jacobian(f, POINT), exact)
        assert_allclose(mt.trace(f, POINT).jacobian(POINT), exact)
    by_a, by_b = mt.sensitivities(lambda u, p: u, lambda u, p: p[0] * u - p[1], [0, 0], (2, [4, 6]))
    assert (by_a.tolist(), by_b.tolist()) == ([-1, -1.5], [[0.5, 0], [0, 0.5]])


@pytest.mark.parametrize("method", ["direct", "adjoint"])
def test_a_sparse_unsymmetric_system(method):
    n = 150
    a = sparse.diags_array([-1.0, 3.0, -0.5], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    u = np.linspace(0, 1, n)
    found = mt.sensitivities(
        lambda u, p: u @ u, lambda u, p: a @ u + u**3 - p, np.zeros(n), a @ u + u**3, method=method
    )
    assert_allclose(found, np.linalg.solve((a.toarray() + np.diag(3 * u**2)).T, 2 * u), rtol=1e-11)


@compiled_only
def test_sellar():
    sellar = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "sellar.py"))

    def closed_form(d):
        root = np.sqrt(0.01 + d[0] ** 2 + d[1] + d[2] - 0.2 * (d[0] + d[1])) - 0.1
        return sellar["cost"]([root**2, root + d[0] + d[1]], d)

    d = [5.0, 2.0, 1.0]
    assert_allclose(mt.trace(sellar["objective"], d).hessian(d), mt.hessian(closed_form, d), 1e-9)
    result = sellar["optimise"]()
    assert result.success and result.fun == pytest.approx(3.18339, abs=5e-6)


def test_derivatives_do_not_lag_behind_the_values():
    p = mt.variables(0.0, 6)  # the value has converged before the first step
    assert_by_degree(mt.fixed_point(lambda u, p: 0.99 * u + np.sin(p), 0.0, p), 100 * np.sin(p))
    assert mt.fixed_point(lambda u, p: 0.99 * u + p, 5.0, 0.02) == pytest.approx(2, rel=1e-13)
    assert mt.fixed_point(lambda u, p: p * np.sin(u), 1.0, 0.5) == pytest.approx(0, abs=1e-20)


@pytest.mark.parametrize("form", [float, lambda a: [a], lambda a: sparse.csr_array([[a]])])
def test_the_preconditioner_is_not_differentiated(form):
    def f(p):  # the plain iteration diverges, and float() refuses derivatives
        return mt.fixed_point(
            lambda u, p: u - (u * u - p), 3.0, p, preconditioner=lambda u, p: form(0.5 / float(u))
        )

    assert_by_degree(mt.expand(f, 16.0, 5), mt.expand(np.sqrt, 16.0, 5))
    assert mt.trace(f, 16.0).gradient(25.0) == pytest.approx(0.1)


@pytest.fixture
def no_jacobian(monkeypatch):
    monkeypatch.delattr(systems.DirectSystem, "_table")
    monkeypatch.delattr(systems.RecordedSystem, "jacobian")
    monkeypatch.delattr(systems, "Factors")


def iterated(step, u0, p, scaling=1.0, **options):
    return mt.fixed_point(step, u0, p, preconditioner=lambda u, p: scaling, **options)


@pytest.mark.parametrize("x", [1.5, -0.3, 1 + 2j])
def test_the_recurrence_against_mpmath(x, no_jacobian):
    w = mt.fixed_point(
        lambda w, x: w - lambert(w, x),
        0.5,
        mt.variables(x, 10),
        preconditioner=lambda w, x: 0.7 / (np.exp(complex(w) if x.imag else float(w)) * (1 + w)),
    )
    assert_allclose(w.coefficients, np.array(series(mp.lambertw, x, 10), complex), 1e-12)


@pytest.mark.parametrize("size", [1, 1e-30])
def test_the_recurrence_waits_for_every_degree(size, no_jacobian):
    def solve(**options):  # the value is right from the start, and degree 3 alone has work to do
        return iterated(lambda u, p: 0.9 * u + 1 + size * p**3, 10.0, mt.variables(0, 4), **options)

    assert_allclose(solve().coefficients, [10, 0, 0, 10 * size, 0], 1e-13)
    with pytest.raises(ConvergenceError, match="degree 3 did not converge in 100 steps"):
        solve(maxiter=100)


def test_the_recurrence_waits_for_a_small_slow_unknown(no_jacobian):
    rates, sizes, p = np.array([0.1, 0.9]), np.array([1, 1e-25]), mt.variables(0.5, 2)
    u = iterated(lambda u, p: rates * u + sizes * np.exp(p), [0, 0], p)
    assert_by_degree(u, sizes / (1 - rates) * np.exp(p))


@pytest.mark.parametrize("x", [0.3, 0.7, 1.1, 1.9])
def test_the_recurrence_stops_at_rounding_noise(x, no_jacobian):
    u = iterated(
        lambda u, p: u + np.exp(p) - np.exp(u), 1.0, mt.variables(x, 5), 1.3 / np.exp(max(x, 0.8))
    )
    assert_allclose(u.coefficients, [x, 1, 0, 0, 0, 0], atol=1e-14)


def test_the_recurrence_with_an_operator(no_jacobian):
    inverse = LinearOperator((3, 3), lambda r: np.cumsum(r) / 2, dtype=float)
    p = mt.variables([1.0, 2.0, 3.0], 2)
    u = iterated(lambda u, p: u + p**2 - np.diff(u, prepend=0), np.zeros(3), p, inverse)
    assert_by_degree(u, np.cumsum(p**2))


def test_the_recurrence_fails_plainly(no_jacobian):
    p = mt.variables(0.0, 1)
    for step in (lambda u, p: 2 * u + p, lambda u, p: p - u, lambda u, p: u - u * u + p * p):
        with pytest.raises(ConvergenceError, match="does not contract"):
            iterated(step, 0.0, p, maxiter=200)
    with pytest.raises(ConvergenceError, match="does not contract"):  # at a double root
        mt.fixed_point(
            lambda u, p: u - u * u + p, 1.0, p, preconditioner=lambda u, p: 0.5 / u, maxiter=200
        )
    with pytest.raises(ConvergenceError, match="derivatives diverged"):
        iterated(lambda u, p: u / 2 + np.sqrt(p), 0.0, p)
    with pytest.raises(ConvergenceError, match="singular or too small"):
        iterated(lambda u, p: u / 2 + p, 1.0, 3.0, 1e-20)
    with pytest.raises(ConvergenceError, match="singular or too small"):  # beside a large unknown
        iterated(lambda u, p: u / 2 + p, [1e9, 1], [1e9, 2], [1, 0])
    with pytest.raises(ConvergenceError, match="in 50 steps"):
        iterated(lambda u, p: p - u, 0.0, 1.0, maxiter=50)


def test_the_users_solver_chooses_the_root():
    def solver(u0, p):
        return optimize.root(lambda u: u * u - p, -u0)

    u = mt.implicit(lambda u, p: u * u - p, 1.0, mt.variables(4.0, 1), solver=solver)
    assert_allclose(u.coefficients, [-2, -0.25])
    with pytest.raises(ConvergenceError, match="solver failed"):
        mt.implicit(lambda u, p: u * u - p, 1.0, -4.0, solver=solver)


@pytest.mark.parametrize(
    ("residual", "u0"),
    [
        (lambda u, p: u * u - p, 0.0),
        (lambda u, p: u * u - p, 1.0),
        (lambda u, p: u * u - 2 * u + 1 - p, 2.0),
        (lambda u, p: u * u - 2 * u + 1 - p, 1 + 2.0**-27),
        (lambda u, p: 1 - np.cos(u) - p, 1.0),
        (lambda u, p: (u - 1) ** 3 - p, 2.0),
        (lambda u, p: [0.1 * u[0] + 0.3 * u[1] - p, u[0] + 3 * u[1]], [0.0, 0.0]),
        (lambda u, p: u * u + 1 + p, 1.0),
    ],
)
def test_no_derivatives_without_a_regular_solution(residual, u0):
    def f(p):
        return mt.implicit(residual, u0, p)

    for call in (lambda: mt.expand(f, 0.0, 2), lambda: mt.trace(f, 0.0).gradient(0.0)):
        with pytest.raises(ConvergenceError, match=r"singular|did not converge") as caught:
            call()
        assert isinstance(caught.value, RuntimeError) and isinstance(caught.value, mt.MTaylorError)


def test_other_failures():
    with pytest.raises(ConvergenceError, match="point 1 of the batch"):
        mt.expand(square_root, [4.0, -3.0, 1.0], 1, batch=True)
    with pytest.raises(ConvergenceError, match=r"point 2 .* singular"):
        mt.expand(square_root, [4.0, 1.0, 0.0], 1, batch=True)
    with pytest.raises(ConvergenceError, match="diverged"):
        mt.fixed_point(lambda u, p: u * u + p, 1.0, 1.0)
    with pytest.raises(ConvergenceError, match="in 50 steps"):
        mt.fixed_point(lambda u, p: p - u, 0.0, 1.0, maxiter=50)
    g = mt.trace(square_root, 4.0)
    with pytest.raises(ConvergenceError):
        g.gradient(-3.0)
    assert g.gradient(9.0) == pytest.approx(1 / 6)


def test_a_solver_that_fails_at_a_trial_point_of_a_minimisation():
    tried = []

    def solver(u0, x):
        tried.append(x)
        if x < 0:
            raise ConvergenceError("no root")
        return np.sqrt(x)

    def f(x):
        return x - 0.2 * mt.implicit(lambda u, x: u * u - x, 1.0, x, solver=solver)

    assert mt.minimize(f, 0.1).x == pytest.approx(0.01)
    assert min(tried) < 0


def test_a_kink_at_the_solution_warns_and_others_do_not():
    def f(p):
        return mt.implicit(lambda u, p: u + np.maximum(u, 0) - p, 0.0, p)

    assert mt.gradient(f, 1.0) == mt.trace(f, 1.0).gradient(2.0) == 0.5
    assert mt.gradient(lambda x: mt.implicit(lambda u, _: u + abs(u) / 2 - x, 0, ()), 3.0) == 2 / 3
    for call in (
        lambda: mt.gradient(f, 0.0),
        lambda: mt.trace(f, 1.0).gradient(0.0),
        lambda: mt.expand(f, [1.0, 0.0, 2.0], 1, batch=True),
        lambda: mt.gradient(lambda x: mt.implicit(lambda u, _: u + np.maximum(u, 0) - x, 0, ()), 0),
    ):
        with pytest.warns(mt.BranchWarning):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mt.implicit(3, 1.0, 1.0), "residual must be a function"),
        (lambda: mt.implicit(lambda u, p: [u, p], 1.0, 1.0), "one equation for each"),
        (lambda: mt.implicit(lambert, 1.0, "one"), "p must be numeric"),
        (lambda: mt.implicit(lambert, 1.0, mt.variables(1, 1, dtype=object)), "float64"),
        (lambda: mt.implicit(lambert, 1.0, 1.0, solver=lambda u, p: None), "solver must return"),
        (lambda: mt.implicit(lambert, 1.0, 1.0, solver=lambda u, p: 1j), "complex u0"),
        (
            lambda: mt.implicit(lambda u, p: u + np.conj(u) / 9 - p, 1j, mt.variables(2j, 1)),
            "not analytic",
        ),
        (lambda: mt.fixed_point(lambert, 2, 1, preconditioner=lambda u, p: None), "plain number"),
        (lambda: mt.fixed_point(lambda u, p: u[0], [1, 1], 1.0), "shape of u0"),
        (lambda: mt.fixed_point(lambert, 2, 1, preconditioner=lambda u, p: [1, 1]), "diagonal"),
        (lambda: mt.sensitivities(lambert, lambert, 1.0, 1.0, method="reverse"), '"adjoint"'),
        (lambda: mt.sensitivities(lambert, lambert, 1.0, ()), "empty"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mt.MTaylorError, match=message):
        call()
