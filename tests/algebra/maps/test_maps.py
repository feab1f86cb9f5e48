"""Evaluation, composition, substitution and inversion."""

import math
import sys
from collections import defaultdict
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_by_degree, compiled_only, random_taylor, terms, times

import mtaylor as mt
from mtaylor.algebra.packed.packed_array import is_packed

SPACES = [
    mt.Space(1, 5),
    mt.Space(3, 3),
    mt.Space(3, 4, caps=[1, 3, 2]),
    mt.Space(2, 2) * mt.Space(1, 2, names="p"),
]


def by_terms(t, points):
    return np.prod(points[:, None, :] ** t.exponents, axis=-1) @ t.coefficients.T


def schoolbook(outer, inner, space):
    keep, total = set(map(tuple, space.exponents.tolist())), defaultdict(int)
    for powers, coefficient in terms(outer).items():
        product = {(0,) * space.n: coefficient}
        for entry, power in zip(inner, powers, strict=True):
            for _ in range(power):
                product = times(product, terms(entry), keep)
        for key, value in product.items():
            total[key] += value
    return {key: total[key] for key in keep}


def same(a, b):
    return a.space == b.space and mt.allclose(a, b, 1e-11, 1e-12)


def offsets_of(space):
    return mt.Taylor.from_coefficients(space, np.eye(space.n, space.size, 1))


@pytest.mark.parametrize("space", [*SPACES, mt.Space(6, 4), mt.Space(12, 2), mt.Space(2, 0)])
@pytest.mark.parametrize("count", [0, 1, 33, 700])
def test_evaluation_is_the_sum_of_the_terms(space, count, monkeypatch):
    monkeypatch.setattr("mtaylor.algebra.polys.evaluation._CHUNK", 2**12)  # to have several
    t = random_taylor(space, (3,))
    points = np.random.default_rng(1).integers(-2, 3, (count, space.n)).astype(float)
    assert np.array_equal(t(points), by_terms(t, points))


@pytest.mark.parametrize("dtype", [np.float32, np.longdouble, complex])
def test_evaluation_keeps_the_number_type(dtype):
    t = mt.variables([1, 2], 2, dtype=dtype).prod()
    points = np.arange(80).reshape(40, 2).astype(dtype) / 4
    assert t(points).dtype == t(points[0]).dtype == t.substitute({0: 0.5}).dtype == dtype
    assert np.array_equal(t(points), (1 + points[:, 0]) * (2 + points[:, 1]))


def test_sparse_arrays_never_become_dense():
    x = mt.variables(np.zeros(200), 4)  # the corner of one entry takes 560 MB
    t, h = x[:-1] ** 2 * x[1:], np.linspace(-1, 1, 200)
    assert np.allclose(t(h), h[:-1] ** 2 * h[1:])
    s = mt.variables(0.0, 3)
    assert np.allclose(mt.compose(t, h * s).coefficient(3), h[:-1] ** 2 * h[1:])


def test_many_points_stay_packed():
    points = np.random.default_rng(0).uniform(size=(1000, 2))
    x = mt.variables(points, 3, batch=True)
    t = x[:, 0] ** 2 * x[:, 1]
    assert np.allclose(t([0.5, 1]), (points[:, 0] + 0.5) ** 2 * (points[:, 1] + 1))
    assert is_packed(t)


@pytest.mark.parametrize("outer_space", SPACES)
@pytest.mark.parametrize("inner_space", SPACES[::2] + SPACES[3:])
@pytest.mark.parametrize("centred", [True, False])
def test_composition_is_the_schoolbook_one(outer_space, inner_space, centred):
    outer, inner = random_taylor(outer_space), random_taylor(inner_space, (outer_space.n,), 1)
    inner = inner - inner.value * centred
    result = mt.compose(outer, inner)
    assert terms(result) == schoolbook(outer, inner, result.space)
    assert same(outer(inner), result)


@given(st.sampled_from(SPACES), st.sampled_from(SPACES), st.integers(0, 999))
def test_no_coefficient_depends_on_what_the_outer_map_lacks(outer_space, inner_space, seed):
    full = random_taylor(mt.Space(outer_space.n, 6, names=outer_space.names), seed=seed)
    cut = full + random_taylor(outer_space) * 0
    rng = np.random.default_rng(seed)
    shape = cut.space.n, inner_space.size
    table = rng.integers(-2, 3, shape) * (rng.uniform(size=shape) < 0.3)
    table[:, 0] = 0
    inner = mt.Taylor.from_coefficients(inner_space, table)
    assert mt.allclose(mt.compose(cut, inner), mt.compose(full, inner), 0, 0)


def test_chain_rule_at_the_lower_order():
    def f(u):
        return np.stack([np.exp(u[0]) / u[1], np.sin(u[0] * u[1])])

    x = mt.variables([0.3, 0.4, 0.5], 5)
    g = np.stack([x[0] * x[1] + np.cos(x[2]), 2 + np.tan(x[0] + x[1] * x[2])])
    for order in (0, 3, 7):
        result = mt.compose(mt.expand(f, g.value, order), g - g.value)
        assert result.space == g.truncate(min(order, 5)).space
        assert_by_degree(result, f(g).truncate(result.order))


def test_parameters_keep_their_own_order():
    x, a = mt.variables(0.0, 5, names="x"), mt.variables(0.0, 2, names="a")
    step = (1 + a) * np.sin(x)
    assert same(mt.compose(step, [step, a]), (1 + a) * np.sin(step))
    inverse = mt.invert([step, a])
    assert same(inverse[0], np.arcsin(x / (1 + a)))


def test_shapes_and_lists():
    t, s = random_taylor(mt.Space(4, 2), (2, 3)), mt.variables(0.0, 2)
    rows = np.arange(20.0).reshape(5, 4)
    assert mt.compose(t, rows * s).shape == (5, 2, 3)
    assert np.allclose(mt.compose(t, rows * s + 1)(0.5), t(rows / 2 + 1))
    assert same(mt.compose(t, rows[1].reshape(2, 2) * s), t(rows[1] * s))
    assert np.allclose(mt.compose(t, [s, 2, -s, 0.5])(3), t([3, 2, -3, 0.5]))
    assert np.array_equal(mt.compose(t, rows[1]), t(rows[1]))
    assert mt.compose(t[:0], rows * s).shape == (5, 0, 3)
    assert mt.compose(np.exp(s), 1j * s).coefficients.tolist() == [1, 1j, -0.5]


def test_terms_that_do_not_exist_spoil_only_higher_ones():
    x = mt.variables(0.0, 4)
    with pytest.warns(mt.DomainWarning):
        t = np.stack([x + x**2.5, np.exp(x)])
    found = mt.compose(t, 2 * x).coefficients
    assert found[0, :3].tolist() == [0, 2, 0] and np.isnan(found[0, 3:]).all()
    assert np.allclose(found[1], [2**k / math.factorial(k) for k in range(5)])


def test_substitution():
    x, y, z = mt.variables([0.0, 0.0, 0.0], 4, names="x y z")
    t = 1 + x * y**2 + x**3 * z
    assert terms(t.substitute(x=2, z=3)) == {(0,): 25, (1,): 0, (2,): 2, (3,): 0, (4,): 0}
    assert t.substitute({0: 2}).space == mt.Space(2, 4, names="y z")
    assert t.substitute({"x": 2, 1: 1}, z=3) == 27
    assert same(t.substitute(x=y, y=x), 1 + y * x**2 + y**3 * z)
    assert same(t.substitute(), t)
    assert t.substitute(x=[1, 2, 3], z=[[0], [1]]).value.tolist() == [[1, 1, 1], [2, 9, 28]]
    u = mt.variables(0.0, 9, names="u")
    mixed = t.substitute(x=np.sin(u))
    assert mixed.coefficient(u=1, y=2) == mixed.coefficient(u=3, z=1) == 1
    with pytest.raises(mt.OrderError):
        mixed.coefficient(u=3, y=2)


def test_lambert_w_by_inversion():
    x = mt.variables(0.0, 15)
    expected = [0] + [(-k) ** (k - 1) / math.factorial(k) for k in range(1, 16)]
    assert_by_degree(mt.invert(x * np.exp(x)), expected, 1e-12)


@pytest.mark.parametrize("dtype", [float, complex, np.longdouble])
def test_polar_coordinates_invert(dtype):
    r, angle = mt.variables([2.0, 0.5], 5, dtype=dtype)
    t = np.stack([r * np.cos(angle), r * np.sin(angle)])
    x, y = t.value + (np.stack([r, angle]) - [2.0, 0.5])
    expected = np.stack([np.sqrt(x * x + y * y) - 2, np.arctan(y / x) - 0.5])
    inverse = mt.invert(t)
    assert inverse.dtype == dtype and not inverse.value.any()
    assert abs((inverse - expected).coefficients).max() < 50 * np.finfo(dtype).eps


@pytest.mark.parametrize("space", [*SPACES, pytest.param(mt.Space(6, 6), marks=compiled_only)])
def test_inverse_is_an_inverse_and_honest(space):
    whole = mt.Space(space.n, 6, names=space.names)
    full = random_taylor(whole, (space.n,)) / 16 + 2 * offsets_of(whole)[::-1]
    t = full + 0 * offsets_of(space)
    inverse = mt.invert(t)
    assert inverse.order >= 1
    assert mt.allclose(mt.compose(t - t.value, inverse), offsets_of(space))
    assert mt.allclose(inverse, mt.invert(full))


def test_fractions_stay_exact():
    x, y = mt.variables([0, 0], 6, dtype=Fraction, names="x y")
    t, third = np.stack([3 * x - x * x, y / 7 + x * y]), Fraction(1, 3)
    inverse = mt.invert(t)
    catalan = [Fraction(math.comb(2 * k, k), (k + 1) * 3 ** (2 * k + 1)) for k in range(6)]
    assert [inverse[0].coefficient(x=k + 1) for k in range(6)] == catalan
    assert mt.allclose(mt.compose(t, inverse), [x, y], 0, 0)
    assert t([1, 2]).tolist() == t([[1, 2]] * 40)[-1].tolist() == [2, Fraction(16, 7)]
    assert t[1].substitute(x=third).coefficients[1] == Fraction(10, 21)
    assert t[1].to_sympy() == sympy.sympify("y / 7 + x * y")
    assert (1 / (third - x)).radius() == pytest.approx(1 / 3)
    assert (1 / (1 - x)).truncation_error(Fraction(1, 2)) == pytest.approx(1 / 64)


def test_mpmath_numbers_keep_their_digits():
    x = mt.variables(1, 6, dtype=mp.mpf)
    inverse = mt.invert(np.exp(x))
    assert abs(inverse.coefficient(5) - mp.exp(-5) / 5) < 1e-48
    assert abs(mt.compose(inverse, x)(0) - inverse(1)) < 1e-48


def test_stacks_of_maps_and_bad_scales():
    t = mt.expand(np.exp, [[0.0, 300.0], [-300.0, 1.0]], 1, batch=True)
    slopes = np.diagonal(mt.invert(t).gradient(), axis1=1, axis2=2)
    assert np.allclose(slopes * t.value, 1)


def test_what_cannot_be_done_is_explained():
    x = mt.variables([0.0, 0.0, 0.0], 3, names="x y z")
    for singular in (x * x, np.arange(1.0, 10).reshape(3, 3) / 10 @ x, x * np.nan):
        with pytest.raises(np.linalg.LinAlgError, match="Jacobian is singular"):
            mt.invert(singular)
    for call, message in [
        (lambda: mt.invert(mt.variables(0, 2, dtype=Fraction) ** 2), "singular"),
        (lambda: mt.invert(x[:2]), "append that variable"),
        (lambda: mt.invert(x.truncate(0)), "known only to order 0"),
        (lambda: mt.invert(np.eye(2)), "must be a Taylor"),
        (lambda: mt.compose(np.sin, x), "outer must be a Taylor"),
        (lambda: mt.compose(x, x[:2]), "last axis of length 3"),
        (lambda: x("abc"), "must be numeric"),
        (lambda: x.substitute(w=1), "No variable is named 'w'"),
        (lambda: x.substitute({0: 1}, x=2), "given twice"),
        (lambda: x.substitute([1, 2, 3]), r"call t\(offsets\)"),
        (lambda: x.substitute(x=[1, 2], y=[1, 2, 3]), "cannot be broadcast"),
        (lambda: x.to_sympy([1]), "one SymPy expression for each of the 3"),
    ]:
        with pytest.raises(mt.MTaylorError, match=message):
            call()


def cubic(h):
    return 1 + h[0] * h[1] ** 2 - 2 * h[0] ** 3


def through_maps(p):
    """Uses the driver's variables in the coefficients, in the offsets and in an inverse."""
    x = mt.variables(0.0, 3, names="x")
    inverse = mt.invert(p[0] * x + p[1] * x * x)
    return [
        mt.expand(cubic, [0, 0], 3)(np.sin(p)),
        mt.expand(cubic, [0, 0], 3).substitute(x0=p[1])(p[0]),
        (p[0] * x**2 + p[1])(3.0),
        (p[0] * x**2 + p[1])(p[1]),
        inverse.coefficient(3),
        mt.compose(np.exp(p[0] * x), p[1] * x).coefficient(3),
    ]


def directly(p):
    return [
        cubic(np.sin(p)),
        cubic(p[::-1]),
        9 * p[0] + p[1],
        p[0] * p[1] ** 2 + p[1],
        2 * p[1] ** 2 / p[0] ** 5,
        (p[0] * p[1]) ** 3 / 6,
    ]


@pytest.mark.parametrize(
    ("point", "options"),
    [
        ([1.5, 0.7], {}),
        ([[1.5, 0.7], [2.0, 0.0], [-1.0, 0.3]], {"batch": True}),
        ([1.5, 0.7], {"method": "directional"}),
    ],
)
def test_inside_drivers(point, options):
    assert same(
        mt.expand(through_maps, point, 4, **options), mt.expand(directly, point, 4, **options)
    )


def test_a_polynomial_can_be_recorded():
    t = mt.expand(cubic, [0, 0], 3)
    g = mt.trace(t, [1.0, 1.0])
    assert g.gradient([2.0, 3.0]).tolist() == [9 - 24, 12]
    assert g.hessian([2.0, 3.0]).tolist() == [[-24, 6], [6, 4]]
    with pytest.raises(TypeError, match="cannot use recorded values"):
        mt.trace(lambda x: t.substitute(x0=x), 1.0)


def test_compose_limits_the_order_of_a_driver_and_a_call_does_not():
    line = mt.expand(np.exp, 0.0, 1)
    assert mt.hessian(line, 0.0) == 0
    for method in ("direct", "directional"):
        assert mt.expand(lambda x: mt.compose(line, x), 0.0, 4, method=method).order == 1
    with pytest.raises(mt.OrderError):
        mt.hessian(lambda x: mt.compose(line, x), 0.0)
    with pytest.raises(mt.OrderError, match="nested derivatives"):
        mt.gradient(lambda x: mt.gradient(lambda y: mt.compose(line, y), x), 0.0)


def test_a_batch_inverts_each_point_and_names_a_singular_one():
    def f(x):
        return mt.invert(x**2)

    found = mt.expand(f, [1.0, 2.0], 2, batch=True)
    assert np.allclose(found.coefficients, [[0, 1 / 2, -1 / 8], [0, 1 / 4, -1 / 64]])
    with pytest.raises(np.linalg.LinAlgError):
        mt.expand(f, [1.0, 0.0], 2, batch=True)


@pytest.mark.parametrize(
    ("f", "point", "expected", "tolerance"),
    [
        (lambda x: 1 / (3 - x), 0.0, 3, 1e-12),
        (lambda x: 1e9 + 1 / (1 - x[0] - x[1]), [0, 0], 0.5, 1e-12),
        (lambda x: 1 / (16 - x**4), 0.0, 2, 1e-12),
        (lambda x: 1 / (1 + x * x), 0.5, math.hypot(1, 0.5), 0.05),
        (np.tan, math.pi, math.pi / 2, 1e-3),
        (np.log, 2.0, 2, 0.1),
        (np.sqrt, 1e-3, 1e-3, 0.15),
    ],
)
def test_radius_is_the_distance_to_the_singularity(f, point, expected, tolerance):
    assert mt.expand(f, point, 19).radius() == pytest.approx(expected, rel=tolerance)


def test_an_estimate_steers_a_driver_but_has_no_slope():
    def radius(p):
        return (1 / (p - mt.variables(0.0, 6, names="z"))).radius()

    found = mt.expand(lambda p: p * p if radius(p) > 1 else -p, [2.0, 0.5], 1, batch=True)
    assert found.coefficients.tolist() == [[4, 4], [-0.5, -1]]
    assert np.allclose(mt.expand(radius, 2.0, 1).coefficients, [2, np.nan], equal_nan=True)


def test_estimates_where_there_is_nothing_to_extrapolate():
    x = mt.variables(0.0, 6)
    t = np.stack([1 + x + x**3, 0 * x, x**6, x * np.nan, 1 / (1 - x)])
    assert np.array_equal(t.radius(), [np.inf, np.inf, np.nan, np.nan, 1], equal_nan=True)
    assert np.array_equal(t.truncation_error(2), [0, 0, np.nan, np.nan, np.inf], equal_nan=True)
    assert t[-1].truncation_error(0) == 0
    with pytest.raises(mt.OrderError, match="order 2 or more"):
        x.truncate(1).radius()
    with pytest.raises(mt.MTaylorError, match="distance must be 0 or more"):
        mt.variables([0, 0], 3).truncation_error(-1)


@pytest.mark.parametrize("caps", [None, [4, 8]])
@pytest.mark.parametrize(
    "f",
    [
        lambda x: 1 / (1 - x[0] - x[1] / 2),
        lambda x: np.exp(x[0] + 2 * x[1]),
        lambda x: np.log(1 + x[0] + x[1]),
        lambda x: np.sin(3 * x[0] + x[1]),
    ],
)
def test_truncation_error_is_near_the_true_one(f, caps):
    t, points = mt.expand(f, [0, 0], 8, caps=caps), np.array([[0.2, 0.1], [-0.1, -0.2]])
    true, estimate = abs(t(points) - f(points.T)), t.truncation_error(points)
    assert ((true / 2 < estimate) & (estimate < (30 if caps else 5) * true)).all(), estimate / true
    assert t.truncation_error(0.2) >= estimate.max()


def test_to_sympy(monkeypatch):
    x, y = mt.variables([1.0, 2.0], 3, names="x y")
    a, b = sympy.symbols("x y")
    assert (x * y).to_sympy() == 2 + 2 * a + b + a * b
    assert sympy.expand((x * x * y).to_sympy([a - 1, b - 2])) == a * a * b
    assert np.stack([x, 1j * y]).to_sympy() == sympy.Matrix([1 + a, 2 * sympy.I + sympy.I * b])
    assert x.reshape(1, 1, 1).to_sympy() == sympy.Array([[[1 + a]]])
    third = np.longdouble(1) / 3
    number = mt.variables(third, 0).to_sympy()
    assert sympy.Rational(number) == sympy.Rational(*third.as_integer_ratio())
    with pytest.raises(TypeError, match="drop its derivatives"):
        mt.gradient(lambda p: (p * x).to_sympy(), 1.0)
    monkeypatch.setitem(sys.modules, "sympy", None)
    with pytest.raises(ImportError, match="pip install sympy"):
        x.to_sympy()


def test_zeros_at_the_end_of_a_cut_series_are_not_exactness():
    u = mt.variables(0.0, 6)
    for t in (np.arctan(u**3), np.cos(u**4), np.sin(u) ** 7, u**7):
        assert np.isnan([t.radius(), t.truncation_error(0.9)]).all()
        assert t.truncation_error(0) == 0
    t = 1 + np.arctan(u**3)
    assert t.radius() == pytest.approx(1)
    assert t.truncation_error(0.9) >= abs(1 + np.arctan(0.9**3) - t(0.9))
    for t in (u**3, 1 + u**4 + u**2, mt.Taylor.from_coefficients(u.space, (u + u**2).coefficients)):
        assert (t.radius(), t.truncation_error(0.9)) == (np.inf, 0)
    x, y = mt.variables([0, 0], 8, caps=[6, 8])
    assert np.isnan((np.arctan(x**3)).truncation_error(0.9))
    assert np.exp(y).truncation_error([1, 0]) == 0


def test_terms_that_merely_are_zero_compose_to_no_constant():
    outer = mt.expand(lambda v: [v[0] ** 2, v[0] ** 2 + v[1], v[1], 0 * v[0]], [0.0, 0.0], 1)
    for composed in (mt.compose(outer, [mt.variables(0.0, 1), 0]), outer.substitute(x1=0)):
        with pytest.warns(mt.DomainWarning):
            slopes = np.sqrt(composed).coefficients[:, 1]
        np.testing.assert_array_equal(slopes, [np.nan, np.nan, 0, 0])
