"""The rules of behaviour in docs/behaviour.md, in their order."""

import contextvars
import math
import os
import tracemalloc

import numpy as np
import pytest
import scipy.special
from oracle import compiled_only, run_python

import mtaylor as mt
from mtaylor import errors


def test_spaces_live_side_by_side():
    a, b = mt.variables(0, 2), mt.variables([0, 0], 7)
    assert [np.exp(a).order, np.exp(b).order, np.exp(a).order] == [2, 7, 2]


def test_identity():
    assert mt.allclose(mt.variables(1, 2, names="x") - mt.variables(1, 2, names="x"), 0)
    assert mt.allclose(
        mt.expand(np.sinh, 0, 3) - mt.expand(np.cosh, 0, 3), -mt.expand(lambda x: np.exp(-x), 0, 3)
    )
    a, b = mt.variables(0, 2), mt.variables(0, 3)
    both = np.exp(b + 2 * a)
    assert (both.space.n, both.space.size) == (2, 12)
    assert both.derivative((2, 3)) == pytest.approx(4)
    swapped = mt.variables([5, 7], 1, names="x y") + mt.variables([0, 0], 1, names="y x") * 2
    assert swapped.gradient().tolist() == [[1, 2], [2, 1]]


def test_order_is_honest():
    high, low = mt.variables(1, 5, names="x"), mt.variables(1, 2, names="x")
    assert (high * low).order == np.stack([high, low])[0].order == 2
    assert (high.diff("x").order, high.integrate(0).order) == (4, 6)
    capped = mt.variables([0, 0], 4, caps=[1, 4])
    for ask in (
        lambda: low.derivative(3),
        lambda: (high + low).coefficient(3),
        lambda: low.truncate(3),
        lambda: low.tensor(3),
        lambda: low.truncate(0).diff(0),
        lambda: capped.derivative((2, 0)),
        capped.hessian,
        lambda: (low * mt.variables(0, 4)).derivative((3, 0)),
    ):
        with pytest.raises(mt.OrderError, match="higher order"):
            ask()


@pytest.mark.parametrize(
    ("function", "x0"),
    [
        *[(np.sqrt, 0.0), (np.sqrt, -1.0), (np.cbrt, 0.0), (np.log, 0.0), (np.log, -1.0)],
        *[(np.log1p, -2.0), (np.arcsin, 1.0), (np.arccos, 2.0), (np.arccosh, 1.0)],
        *[(np.arccosh, -3.0), (np.arctanh, 2.0), (np.reciprocal, 0.0), (np.exp, 1000.0)],
    ],
)
def test_where_no_expansion_exists(function, x0):
    good = 1.5 if function is np.arccosh else 0.5
    x = mt.variables([good, x0], 3)
    with pytest.warns(mt.DomainWarning, match=rf"{function.__name__}\({x0}\).*position 1") as seen:
        t = function(x)
    assert [w.filename for w in seen] == [__file__]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(t.value, function(x.value), rtol=1e-15)
        function(x)
    assert not any(np.isfinite(t[1].derivative((0, k))) for k in (1, 2, 3))
    assert mt.allclose(t[0], function(x[0]))
    with np.errstate(all="raise"), pytest.raises(mt.DomainError):
        function(x)


def test_zero_over_zero_points_to_cancel():
    x = mt.variables(0.0, 3)
    with pytest.warns(mt.DomainWarning, match="mt.cancel"):
        assert np.isnan((np.sin(x) / x).coefficients).all()
    with pytest.warns(mt.DomainWarning, match="divide"):
        x / 0


def test_only_structural_zeros_are_skipped():
    x = mt.variables([0.0, 0.0], 2)
    with np.errstate(all="ignore"):
        assert not np.isfinite((np.sqrt(x[0]) * np.sqrt(x[0])).derivative((1, 0)))
        assert np.isnan(np.sqrt(x[0] ** 3).derivative((2, 0)))
        assert np.isnan((np.array([0.0, 1.0]) @ np.log(x - [1, -1])).value)
    assert mt.allclose(np.sqrt(np.zeros_like(x)), 0)


def test_branches_follow_values():
    x = mt.variables([1.0, -2.0], 2)
    assert (x > 0).tolist() == [True, False]
    assert (x[0] != x[1], x[0] <= 1.5, bool(x[1]), x[0] == "a") == (True, True, True, False)
    assert mt.allclose(max(x), x[0])
    assert mt.allclose(np.minimum(x, 0), [0, x[1]])
    assert np.isnan(np.maximum(x, np.nan).coefficients[:, 0]).all()
    assert np.sign(x).coefficients.sum(axis=1).tolist() == [1, -1]
    assert (x * x[::-1] == x[::-1] * x).all()
    with pytest.raises(TypeError, match="cannot order complex"):
        np.less(x * 1j, 0)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, y: 1 if x == 0 else x * x,
        lambda x, y: x >= y,
        lambda x, y: bool(x),
        lambda x, y: abs(x),
        lambda x, y: abs(x * x - y * y),
        lambda x, y: abs(x * x + y**3),
        lambda x, y: np.sign(x * x),
        lambda x, y: np.maximum(x, 0),
        lambda x, y: np.minimum(x, y),
    ],
)
def test_ties_warn(f):
    with pytest.warns(mt.BranchWarning, match="tie at the value 0"):
        f(*mt.variables([0.0, 0.0], 3))


@pytest.mark.parametrize(
    ("function", "z0"),
    [
        (np.log, -1),
        (np.sqrt, -1),
        (lambda z: z**1.5, -2),
        (np.arcsin, 2),
        (np.arccosh, 0.5),
        (np.arctan, 2j),
    ],
)
def test_crossing_a_complex_branch_cut_warns(function, z0):
    x, along = mt.variables(0.0, 2), complex(z0) / abs(z0)
    for _ in range(2):  # the second call may take a shortcut
        function(z0 + along * x)
        with pytest.warns(mt.BranchWarning, match="branch cut"):
            function(z0 + 1j * along * x)
    assert mt.allclose((1j * x - 1) ** 3.0 * (1j * x - 1) ** -3, 1)


def test_abs_of_a_definite_polynomial_is_smooth():
    x, y = mt.variables([0.0, 0.0], 4)
    for positive in (x * x, x * x + x * y + y * y + x**3, x * x * (1 + y), 0 * x):
        assert mt.allclose(abs(-positive), positive)


def test_derivatives_are_never_dropped():
    x, floats = mt.variables([1.0, 2.0], 2), np.zeros(2)
    for drop in (
        lambda: float(x[0]),
        lambda: int(x[0]),
        lambda: complex(x[0]),
        lambda: math.sin(x[0]),
        lambda: floats.__setitem__(0, x[0]),
        lambda: floats.__setitem__(slice(None), x),
        lambda: floats.__iadd__(x),
        lambda: np.array(x, dtype=float),
        lambda: np.array([x[0], x[1]], dtype=float),
        lambda: np.sin(x, out=floats),
    ):
        with pytest.raises(TypeError, match=r"t\.value.*np\.sin.*like=t"):
            drop()
    for name, unsupported in {
        "nextafter": lambda: np.nextafter(x, 1),
        "histogram": lambda: np.histogram(x),
        "struve": lambda: scipy.special.struve(0, x),
    }.items():
        with pytest.raises(TypeError, match=rf"{name}.*mt\.define"):
            unsupported()


def test_no_cut_off():
    x = mt.variables(0.0, 3)
    assert np.exp(1e-100 * x).coefficients.tolist() == pytest.approx(
        [1, 1e-100, 5e-201, 1e-300 / 6], abs=0
    )
    assert (1 + 5e-324 * x).coefficient(1) == 5e-324


@pytest.mark.parametrize(
    "make",
    [
        lambda: mt.variables(np.zeros(100), 20),
        lambda: mt.variables(np.zeros(10**6), 10**6),
        lambda: mt.variables(0, 10**12),
        lambda: mt.variables(np.zeros(60), 60, caps=1),
        lambda: mt.variables(np.zeros(1000), 500, caps=400),
        lambda: mt.variables(np.zeros(10), 12)[0] * mt.variables(np.zeros(10), 12)[0],
        lambda: np.broadcast_to(mt.variables(0, 2), (10**6, 10**6)) * 2.0,
        lambda: np.exp(np.broadcast_to(mt.variables(np.zeros(10), 15).sum(), 10**6)),
        lambda: mt.variables(np.zeros(10), 15).sum().tensor(15),
        lambda: mt.variables(np.zeros(1500), 3).coefficients,
    ],
)
def test_sizes_are_checked_first(make):
    with pytest.raises(mt.SizeError, match=r"N = .*bytes.*caps.*derivative.*trace"):
        make()


def test_the_memory_limit_can_be_changed():
    previous = mt.set_memory_limit(10_000)
    try:
        with pytest.raises(MemoryError, match="N = 8008"):
            mt.Space(6, 10)
    finally:
        assert mt.set_memory_limit(previous) == 10_000
    assert mt.Space(6, 10).size == 8008


def test_only_what_is_needed_is_stored():
    tracemalloc.start()
    try:
        x = mt.variables(np.ones(1000), 2)
        y = np.sin(x[1:] * x[:-1])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5e6
    assert y.sum().hessian()[7, 8] == pytest.approx(math.cos(1) - math.sin(1))


@compiled_only
def test_ten_variables_at_order_fifteen_fit_in_a_gigabyte():
    run_python("""
        import math, tracemalloc, numpy as np, mtaylor as mt
        tracemalloc.start()
        e = np.exp(mt.variables(np.zeros(10), 15).sum())
        assert math.isclose((e * e).derivative([2] * 5 + [1] * 5), 2**15)
        assert tracemalloc.get_traced_memory()[1] < 7e8
    """)


@compiled_only
@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize(
    ("space", "wait"), [("1, 3_000_000", 0.3), ("2, 1500", 0.3), ("4, 70", 1.5)]
)
def test_long_calls_release_the_gil_and_answer_ctrl_c(space, wait):
    """Each product would take minutes. A thread sends the signal once any tables are built."""
    run_python(
        f"""
        import os, signal, threading, numpy as np, mtaylor as mt
        signal.signal(signal.SIGINT, signal.default_int_handler)
        space = mt.Space({space})
        a = np.broadcast_to(mt.Taylor.from_coefficients(space, np.ones(space.size)), 100)
        threading.Timer({wait}, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            a @ a
        except KeyboardInterrupt:
            assert (a[0] + a[0]).value == 2
        else:
            raise SystemExit("not interrupted")
    """,
        timeout=40,
    )


def test_errors_have_the_types_that_users_catch():
    for error, built_in in [
        (mt.OrderError, ValueError),
        (mt.DomainError, FloatingPointError),
        (mt.SizeError, MemoryError),
    ]:
        assert issubclass(error, mt.MTaylorError)
        assert issubclass(error, built_in)
    with pytest.raises(mt.MTaylorError):
        float(mt.variables(0, 1))


def test_the_norm_of_unpacked_complex_scalars_is_refused():
    x, y = mt.variables([3.0, 4.0], 1)
    assert np.linalg.norm(np.array([x, y])).value == 5
    assert np.linalg.norm(np.array([x, 1j * y], like=x)).value == 5
    with pytest.raises(TypeError, match="like="):
        np.linalg.norm(np.array([x, 1j * y]))


def test_a_bare_except_in_a_defined_derivative_changes_nothing():
    def slope(u, h):
        try:
            return 2 * u if u > 0 else 3 + 0 * u
        except:  # noqa: E722
            return 0 * u

    f = mt.define(lambda u: u * u if u > 0 else 3 * u, derivative=slope)
    assert mt.jacobian(f, [1.0, -1.0]).tolist() == [[2, 0], [0, 3]]


def test_cancel_warns_in_a_driver_with_many_variables():
    with pytest.warns(mt.DomainWarning):
        mt.hessian(lambda x: mt.cancel(1e9 * np.sin(x[0]), 1e9 * x[0]), np.full(41, 1e-9))


def test_a_muted_category_is_silent_in_its_own_context_only():
    x, context = mt.variables(0.0, 1), contextvars.copy_context()
    context.run(errors.muted.set, (mt.BranchWarning,))
    assert context.run(abs, x).value == 0
    with pytest.warns(mt.BranchWarning):
        abs(x)


def test_a_term_past_a_groups_bound_is_named():
    v = mt.variables(np.ones(40), 4, groups=[(range(6, 40), 1)])
    with pytest.raises(mt.OrderError, match=r"x0\*\*2\*x10\*x20 has degree 2.*group bound"):
        v[0].coefficient(x0=2, x10=1, x20=1)
