import math
from fractions import Fraction
from functools import partial

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_by_degree, compiled_only, corner, partials
from oracle import series as exact_series

import mtaylor as mt
from mtaylor.directional import AccuracyWarning, directions, interpolate, series

SCHEMES = ["circle", "leja", "griewank"]
along = partial(mt.expand, method="directional")


def smooth(x):
    return np.exp(np.sin(np.linspace(1, 0.5, len(x)) @ x)) / (2 + x @ x) + np.sqrt(3 + x[0] * x[-1])


def agree(f, point, order, tolerance=1e-11, scheme="circle", **options):
    found = along(f, point, order, scheme=scheme, **options)
    direct = mt.expand(f, point, order, **options)
    assert (found.space, found.shape, found.dtype) == (direct.space, direct.shape, direct.dtype)
    assert_allclose(found.coefficients, direct.coefficients, tolerance, tolerance)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_against_mpmath(scheme):
    def f(lib, x, y, z):
        return lib.sin(x * y) / (1 + x * x) + lib.exp(z * x - y)

    point = [1, 2, 0.5]
    found = along(lambda x: f(np, *x), point, 4, scheme=scheme)
    assert found.dtype == float
    assert_by_degree(found, partials(partial(f, mp), point, found.exponents), 1e-12)


@pytest.mark.parametrize(
    ("n", "order", "tolerance"),
    [(3, 10, 1e-12), (4, 12, 1e-12), (6, 8, 1e-12), (3, 20, 1e-11), (2, 25, 1e-11)],
)
def test_the_default_scheme_keeps_its_digits(n, order, tolerance):
    point = np.linspace(0.1, 0.5, n)
    assert_by_degree(along(smooth, point, order), mt.expand(smooth, point, order), tolerance)


def test_directions():
    assert_array_equal(directions(2, 3), [[1, 1], [1, -1], [1, 1j], [1, -1j]])
    assert_allclose(directions(2, 3, "leja")[:, 1], [0, 1, -1, 3**-0.5], atol=1e-4)
    assert_array_equal(directions(3, 2, "griewank"), corner(3, 2)[4:])
    for scheme in SCHEMES:
        for n, order in (1, 4), (3, 0), (4, 5), (2, 300):
            assert directions(n, order, scheme).shape == (math.comb(n + order - 1, order), n)
    for scheme in SCHEMES[:2]:
        assert_array_equal(directions(3, 5, scheme)[:10], directions(3, 3, scheme))


@pytest.mark.parametrize("v", [[0.5, -2], [0, 0], [1j, 0.5 - 0.25j]])
def test_series_along_any_direction(v):
    found = series(lambda x, k: [np.log(x[0] * x[1] + k), 1], [1, 2], [v, v], 6, args=(3,))
    exact = exact_series(lambda t: mp.log((1 + t * v[0]) * (2 + t * v[1]) + 3), 0, 6)
    assert found.shape == (2, 2, 7)
    assert_allclose(found[1, 0], np.array(exact, complex), 1e-13, 1e-30)
    assert_array_equal(found[0, 1], [1, 0, 0, 0, 0, 0, 0])


@pytest.mark.parametrize("count", [1, 15, 16, 17, 2047, 2049, 4095])
@pytest.mark.parametrize("unit", [1, 1j])
def test_every_direction_lands_in_its_row(count, unit):
    v = unit * np.arange(count)
    assert_array_equal(series(np.square, 1, v, 2), np.stack([v**0, 2 * v, v * v], axis=1))


def test_real_directions_each_take_their_own_side():
    with pytest.warns(mt.BranchWarning):
        assert_array_equal(series(abs, 0.0, [2, -3], 1), [[0, 2], [0, 3]])


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("n", "order"), [(1, 3), (2, 0), (2, 1), (4, 4)])
@pytest.mark.parametrize("unit", [1, 1j, 1 + 1e-9j])
def test_interpolate_recovers_a_polynomial(scheme, n, order, unit):
    exponents = np.array(corner(n, order))
    exact = unit * np.random.default_rng(n).integers(1, 9, (2, len(exponents)))
    monomials = np.prod(directions(n, order, scheme)[:, None] ** exponents, axis=-1)
    degrees = exponents.sum(axis=1)[:, None] == np.arange(order + 1)
    found = interpolate(np.einsum("vm,em,mk->vek", monomials, exact, degrees), n, scheme)
    assert found.space == mt.Space(n, order)
    assert found.dtype == np.result_type(unit, float)
    assert_by_degree(found, exact, 1e-12)


UNARY = [np.sin, np.tanh, np.arctan, np.square, lambda u: np.log(2 + np.cos(u))]
UNARY += [lambda u: np.exp(np.sin(u)), lambda u: (1 + u * u) ** -0.75, lambda u: abs(np.sin(u) - 2)]
BINARY = [np.add, np.subtract, np.multiply, lambda a, b: a / (2 + np.sin(b))]
BINARY += [lambda a, b: np.hypot(a, 2 + np.cos(b)), lambda a, b: a if a.value > b.value else a * b]
TREES = st.recursive(
    st.integers(0, 3),
    lambda t: st.tuples(st.sampled_from(UNARY), t) | st.tuples(st.sampled_from(BINARY), t, t),
    max_leaves=8,
)


def evaluate(tree, x):
    if isinstance(tree, int):
        return x[tree % len(x)]
    return tree[0](*(evaluate(branch, x) for branch in tree[1:]))


@given(
    st.tuples(st.sampled_from(BINARY), TREES, TREES),
    st.lists(st.floats(-1, 1), min_size=1, max_size=4),
    st.integers(0, 6),
    st.sampled_from(SCHEMES),
)
def test_the_two_methods_agree(tree, point, order, scheme):
    f = partial(evaluate, tree)
    found, direct = along(f, point, order, scheme=scheme), mt.expand(f, point, order)
    size = max(1, abs(direct.coefficients).max())
    assert_allclose(found.coefficients, direct.coefficients, rtol=0, atol=1e-11 * size)


def unchanged(x):
    assert x.shape == (2, 2)
    assert not np.iscomplexobj(x)
    y = np.zeros_like(x)
    y[0], y[1] = abs(x[1]) ** 1.5, np.where(x[0] > 0, np.conj(x[0]), x[0].real ** 2)
    while np.sum(y) < 20:
        y = y @ y + 1
    return [np.linalg.norm(y), np.max(x * y), np.linalg.solve(x, y[0])[0], x[0, 0].imag, 3]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_function_runs_unchanged(scheme):
    agree(unchanged, [[0.5, -0.7], [-0.9, 0.3]], 3, 1e-9, scheme)


@pytest.mark.parametrize(
    ("f", "point", "order", "options"),
    [
        (np.exp, 0.5, 5, {"names": "t"}),
        (smooth, [1, 2], 0, {}),
        (smooth, [1, 2, 3], 4, {"caps": [1, None, 2]}),
        (smooth, [1, 2, 3], 9, {"caps": [1, 0, 1]}),
        (lambda x: x[:0], [1, 2], 2, {}),
        (lambda x: 7, [1, 2], 2, {}),
        (lambda x: np.outer(x, np.sin(x)), [[1, 2], [3, 4], [0, 1]], 3, {"batch": True}),
        (lambda x: x**2 if x > 0 else np.exp(x), [1, -1], 3, {"batch": True}),
        (lambda x: abs(x[0] + 1j * x[1]) + np.conj(np.exp(1j * x[0])), [1, 2], 5, {}),
        (lambda x: 1j, [1, 2], 2, {}),
        (lambda x: x * np.conj(x[::-1]) ** 2, [1j, 2], 3, {}),
        (smooth, [1, 2], 3, {"dtype": complex}),
        (lambda x: mt.cancel(np.sin(x), x), 0.0, 5, {}),
        (lambda x: mt.cancel(np.sin(x[0]), x[0]), [0, 1], 4, {}),
        (lambda x: smooth(x).truncate(2), [1, 2], 4, {"scheme": "griewank"}),
        (lambda x: mt.gradient(smooth, x), [1, 2], 3, {}),
        (lambda x: abs(-x * x), 0.0, 3, {}),
    ],
)
def test_like_the_direct_method(f, point, order, options):
    agree(f, point, order, **options)


@pytest.mark.parametrize("dtype", [np.float32, np.longdouble])
def test_precision_follows_dtype(dtype):
    agree(smooth, [0.5, 0.25], 4, 100 * np.finfo(dtype).eps, dtype=dtype)


def test_outside_variables():
    p = mt.variables([0.5, 2], 2, names="p q")
    agree(lambda x, p: np.sin(x * p[0]) * p[1] * x[0], [1, 2], 3, args=(p,))
    agree(smooth, p, 3)
    found = series(np.exp, p[0], [2.0], 2)
    assert mt.allclose(found, np.exp(p[0]) * np.array([[1, 2, 2]]))


def test_nested_in_other_drivers():
    def slope(x):
        return x * along(lambda y: np.sum((x + y) ** 2), [1, 1], 2).derivative((1, 0))

    assert mt.gradient(slope, 1.0) == pytest.approx(6)
    assert_allclose(mt.expand(slope, [1.0, 2.0], 1, batch=True).derivative(1), [6, 10])
    with pytest.raises(TypeError, match='Use method="direct" for the inner or the outer'):
        along(slope, 1.0, 1)


def in_units(t, scale):
    return mt.Taylor.from_coefficients(t.space, t.coefficients * np.prod(scale**t.exponents, 1))


@pytest.mark.parametrize("scale", [[1, 1e6, 1], [1e6, 1, 1e-6]])
@pytest.mark.parametrize(
    ("f", "point"),
    [
        (smooth, [0.1, 0.2, 0.3]),
        (lambda x: np.prod(np.cos(x)), [0, 0, 0]),
        (lambda x: np.exp(np.sin(x[2])), [1, 2, 3]),
        (lambda x: np.exp(x[2]) + x[2] * (x[0] ** 3 + x[1] ** 3), [0, 0, 0]),
        (lambda x: x[0] * np.exp(x[1] + x[2]), [1, 0, 0]),
        (lambda x: np.sum(x**4) + (x[0] * x[1]) ** 2, [0, 0, 0]),
        (lambda x: np.sin(x[1]) * np.exp(x[0]) / (2 + x[2]), [0, np.pi / 2, 0]),
        (lambda x: [np.sin(x[0] * x[1]), np.exp(x[2] * x[1])], [1, 0.5, 0.3]),
    ],
)
def test_variables_of_different_scales(f, point, scale):
    scale = np.array(scale)
    found = along(lambda x: f(x / scale), point * scale, 7)
    assert_by_degree(in_units(found, scale), mt.expand(f, point, 7), 1e-11)


def test_a_given_scale_is_used_in_one_pass():
    scale, calls = np.array([1e6, 1]), []

    def f(x):
        calls.append(1)
        return smooth(x / scale)

    exact = mt.expand(smooth, [0.1, 0.2], 6)
    assert_by_degree(in_units(along(f, [1e5, 0.2], 6, scale=scale), scale), exact)
    assert len(calls) == 1


@pytest.mark.parametrize("unit", [1, 1e6])
@pytest.mark.parametrize("scale", [1, [1e3, 1], [1, 1e6], [1, 1e20], [1e-200, 1], 1e-60, 1e200])
def test_a_poor_scale_is_repaired(scale, unit):
    t = along(lambda v: np.exp(v[0] / unit) * np.cos(v[1]), [unit, 0.5], 6, scale=scale)
    for i, j in t.exponents.tolist():
        exact = math.e * math.cos(0.5 + j * math.pi / 2) / unit**i
        assert t.derivative((i, j)) == pytest.approx(exact, rel=1e-9, abs=0)


def test_a_tiny_scale_does_not_underflow_in_single_precision():
    t = along(lambda v: np.exp(v[0] + v[1]), [0, 0], 6, scale=1e-10, dtype=np.float32)
    assert t.derivative((3, 3)) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("raises", [False, True])
def test_a_bare_except_does_not_hide_complex_numbers(raises):
    def f(v):
        try:
            return abs(np.exp(1j * v[0]) + v[1]) ** 2
        except:  # noqa: E722
            if raises:
                raise RuntimeError("the model failed") from None
            return 0 * v[0]

    assert_allclose(along(f, [0.5, 2], 1).gradient(), [-4 * np.sin(0.5), 4 + 2 * np.cos(0.5)])


@pytest.mark.parametrize("scheme", ["leja", "griewank"])
def test_lost_digits_are_reported(scheme):
    point, message = [0.1, 0.5], f'"{scheme}" scheme has lost more than half.*"circle"'
    with pytest.warns(AccuracyWarning, match=message):
        along(smooth, point, 30, scheme=scheme)
    with pytest.warns(AccuracyWarning, match=message):
        interpolate(series(smooth, point, directions(2, 30, scheme), 30), 2, scheme)
    assert_by_degree(along(smooth, point, 14, scheme=scheme), mt.expand(smooth, point, 14), 1e-9)


def test_complex_numbers_at_high_order_say_why_digits_are_lost():
    with pytest.warns(AccuracyWarning, match="Complex numbers ruled out"):
        along(lambda x: 1j * smooth(x), [0.1, 0.5], 30)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("f", "known"),
    [
        (lambda x: np.sqrt(x[1]), 1),
        (np.linalg.norm, 1),
        (lambda x: x[0] ** 2.5, 3),
        (lambda x: np.sqrt(x[0]) * np.sqrt(x[0]), 1),
        (lambda x: np.sin(x[0]) / x[0], 0),
        (lambda x: np.log(x[0] - 1), 0),
    ],
)
def test_no_expansion_gives_no_finite_numbers(f, known, scheme):
    with pytest.warns(mt.DomainWarning):
        found = along(lambda x: [f(x), x[0] * x[1]], [0, 0], 4, scheme=scheme)
    degrees = found.exponents.sum(axis=1)
    assert_array_equal(np.isfinite(found.coefficients[0]), degrees < known)
    assert_allclose(found.coefficients[1], np.arange(15) == 4, atol=1e-14)
    with np.errstate(all="raise"), pytest.raises(mt.DomainError):
        along(f, [0, 0], 4, scheme=scheme)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_one_bad_series_spoils_its_degree_even_if_it_is_spare(scheme):
    terms = series(smooth, [1, 2], directions(2, 3, scheme), 3)
    terms[-1, 1] = np.inf
    found = interpolate(terms, 2, scheme)
    assert_array_equal(np.isnan(found.coefficients), found.exponents.sum(axis=1) == 1)


@pytest.mark.parametrize("scheme", SCHEMES[:2])
def test_all_strips_take_one_side_of_a_tie_and_warn_once(scheme):
    with pytest.warns(mt.BranchWarning) as caught:
        found = along(lambda x: abs(x[0] - x[4]) * np.exp(x[1]), np.zeros(6), 9, scheme=scheme)
    assert len(caught) == 1
    side = mt.expand(lambda x: (x[0] - x[4]) * np.exp(x[1]), np.zeros(6), 9)
    assert mt.allclose(found, side, atol=1e-10)


def test_a_function_that_keeps_state_is_caught():
    draws = iter(range(1, 100))
    with pytest.raises(mt.MTaylorError, match="must not be random"):
        along(lambda x: x[0] + next(draws), np.zeros(6), 9)
    with pytest.warns(mt.DomainWarning, match="fit no polynomial of degree 9"):
        found = along(lambda x: np.sum(x) ** 9 * next(draws), np.zeros(6), 9)
    assert np.isnan(found.coefficients[-1])


@compiled_only
def test_memory_for_intermediates_does_not_grow_with_the_directions():
    rates, v = np.arange(100), np.linspace(0, 1, 2**15)  # 100 series along all v take 100 MiB
    previous = mt.set_memory_limit(2**24)
    try:
        found = series(lambda x: np.sum(np.sin(x * rates)), 0, v, 3)
    finally:
        mt.set_memory_limit(previous)
    assert_allclose(found[:, 3], -np.sum(rates**3) * v**3 / 6)


def never(x):
    raise AssertionError("the function ran")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mt.expand(never, 1, 1, method="fast"), '"direct" or "directional"'),
        (lambda: mt.expand(never, 1, 1, scheme="leja"), 'need method="directional"'),
        (lambda: along(never, 1, 1, scheme="line"), '"circle", "leja" or "griewank"'),
        (lambda: along(never, [1, 2], 1, scale=[1, 0]), "positive and finite"),
        (lambda: along(never, [1, 2], 1, scale=[1, 2, 3]), r"point's shape \(2,\)"),
        (lambda: along(never, np.ones(40), 40, caps=[1] * 20 + [0] * 20), "N = .* bytes"),
        (lambda: along(never, np.ones(10), 14, scheme="griewank"), '"griewank" scheme.* bytes'),
        (lambda: along(never, [Fraction(1, 2)], 2), "works in floating point"),
        (lambda: series(never, 1, [Fraction(1, 2)], 2), "works in floating point"),
        (lambda: interpolate([[Fraction(1, 2)]], 2), "works in floating point"),
        (lambda: directions(0, 2), "1 or more"),
        (lambda: directions(5000, 2), "directions has N = "),
        (lambda: series(never, [1, 2], [1, 2], 2), r"shape \(m, 2\)"),
        (lambda: series(never, [1, 2], [[1, np.nan]], 2), "must be finite"),
        (lambda: series(never, 1j, [1j], 2), "Use real directions"),
        (lambda: series(lambda x: 1j * x, 1, [1j], 2), "Use real directions"),
        (lambda: interpolate(np.ones((5, 3)), 2), "the 3 directions.*got 5"),
        (lambda: interpolate([1, 2], 2), r"shape \(directions"),
        (lambda: along(lambda x: x[0].gradient(), [1, 2], 2), "only t.value can be read"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mt.MTaylorError, match=message):
        call()
