"""Branch cuts, zeros in the data, infinite constants and norms at the origin."""

import warnings

import numpy as np
import pytest
import scipy.special as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose

import mtaylor as mt

INF = np.inf
DOSES = np.array([0.0, 2.0])


def terms(f, point, order, mode):
    """The coefficients about the point; in a batch, it lies between two ordinary points."""
    if mode == "batch":
        points = np.stack([np.add(point, 2.25), point, np.add(point, 3.5)])
        return mt.expand(f, points, order, batch=True)[1].coefficients
    return mt.expand(f, point, order, method=mode).coefficients


modes = pytest.mark.parametrize("mode", ["direct", "batch", "directional"])


def pair_energy(x):
    r = norm(x[:, None, None] - x[None, :, None], axis=-1)
    return np.sum(1 / (r + np.diag([INF, INF])) ** 3)


def filled_diagonal(x):
    d = x[:, None] - x
    squares = d * d
    np.fill_diagonal(squares, INF)
    return np.sum(d / squares**1.5 * [[0, 1], [0, 0]])


CONSTANTS = {
    "power of data": (lambda p: np.sum((DOSES / p[0]) ** p[1]), lambda p: (2 / p[0]) ** p[1]),
    "root of data": (lambda p: np.sqrt(p[0] * DOSES).sum(), lambda p: np.sqrt(2 * p[0])),
    "root of a mask": (lambda p: np.sqrt((p[0] > 2) * p[1]) + p[0], lambda p: p[0]),
    "ramp": (lambda p: np.sqrt(np.maximum(p[0] - 2, 0) * p[1]) + p[1], lambda p: p[1]),
    "clipped": (lambda p: np.arccos(np.minimum(1, 1 / p[1])) + p[1], lambda p: p[1]),
    "std of one": (lambda p: np.std(p[:1]) + p[1], lambda p: p[1]),
    "nanstd of one": (lambda p: np.nanstd(p + np.array([0, np.nan])) + p[1], lambda p: p[1]),
    "own distance": (lambda p: norm(p - p) + p[0], lambda p: p[0]),
    "own ratio": (lambda p: np.sqrt(1 - p / np.max(p))[0] + p[0], lambda p: p[0]),
    "zero base": (lambda p: np.sqrt(DOSES ** p[1]).sum(), lambda p: 2 ** (p[1] / 2)),
    "unit base": (lambda p: (1 - 1.0 ** p[0]) ** p[1] + p[0], lambda p: p[0]),
    "angle": (lambda p: np.sqrt(np.arctan2(0, p[0])) + p[1], lambda p: p[1]),
    "open bin": (lambda p: sp.ndtr((INF - p[0]) / p[1]) * p[0], lambda p: p[0]),
    "lower bin": (lambda p: sp.expit(p[1] * (-INF - p[0])) + p[0], lambda p: p[0]),
    "censored": (lambda p: np.exp(-((INF / p[0]) ** p[1])) + p[0], lambda p: p[0]),
    "chosen bound": (
        lambda p: sp.erf(np.where(p[0] < 2, INF, 1) * p[1] / p[0]) * p[0],
        lambda p: p[0],
    ),
    "pairs": (pair_energy, lambda p: 2 / (p[0] - p[1]) ** 3),
    "diagonal": (filled_diagonal, lambda p: 1 / (p[0] - p[1]) ** 2),
    "far away": (lambda p: 1 / np.hypot(INF, p[0]) + np.arctan2(p[1], INF) + p[0], lambda p: p[0]),
    "empty sum": (lambda p: np.logaddexp(-INF, p[0] * p[1]), lambda p: p[0] * p[1]),
    "full sum": (lambda p: np.exp(-np.logaddexp(INF, p[0])) + p[1], lambda p: p[1]),
    "mask of scores": (
        lambda p: np.exp(p[0] * p + np.array([0, -INF])).sum(),
        lambda p: np.exp(p[0] ** 2),
    ),
    "weights": (lambda p: np.tanh(p @ np.array([INF, 1])) * p[0], lambda p: p[0]),
    "endless time": (lambda p: (1 / (1 + p[1])) ** INF + p[0], lambda p: p[0]),
}


@modes
@pytest.mark.parametrize("name", CONSTANTS)
def test_constants_of_zero_and_infinity_have_no_slope(name, mode):
    f, same = CONSTANTS[name]
    expected = terms(same, [1.5, 0.8], 3, "direct")
    assert_allclose(terms(f, [1.5, 0.8], 3, mode), expected, atol=1e-11)


@modes
@pytest.mark.parametrize(
    "f",
    [
        lambda p: p[0] + 1 / (1 + (p[0] / DOSES[0]) ** p[1]),
        lambda p: p[0] + np.exp(p[1] * np.log(p[0] * DOSES[0])),
        lambda p: p[0] + np.exp(sp.xlogy(p[1], DOSES[0])),
    ],
)
def test_a_dose_of_zero_passes_through_infinity(f, mode):
    with np.errstate(divide="ignore", invalid="ignore"):
        assert_allclose(terms(f, [1.5, 0.8], 2, mode), [1.5, 1, 0, 0, 0, 0], atol=1e-14)


@modes
@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sqrt(x * x),
        lambda x: np.sqrt(x * x) * 2 + 1,
        lambda x: np.exp(np.sqrt(x * x)),
        lambda x: np.sqrt(x * x) + np.sqrt(x * x) ** 2,
        lambda x: np.sqrt(np.sqrt(x * x) ** 2),
        lambda x: np.sqrt(1 - np.cos(x)),
        lambda x: np.sqrt(1 - sp.j0(x)),
        lambda x: np.sqrt(x) ** 2,
        lambda x: 1 / (1 / x),
    ],
)
def test_terms_that_merely_are_zero_make_no_constant(f, mode):
    with pytest.warns(mt.DomainWarning):
        assert not np.isfinite(terms(f, 0.0, 1, mode)[1])


def test_a_batch_tells_a_constant_from_a_square_at_order_one():
    def f(x):
        return np.sqrt(np.where(x < -1, 0, x * x))

    with pytest.warns(mt.DomainWarning):
        slopes = mt.expand(f, [-2.0, 0.0, 3.0], 1, batch=True).coefficients[:, 1]
    assert_allclose(slopes, [0, np.nan, 1])


@modes
def test_an_infinite_real_part_leaves_the_imaginary_part_alone(mode):
    assert_allclose(terms(lambda x: (INF + 1j * x).imag, 2.0, 1, mode), [2, 1])


def square(x):
    return x @ x


EVEN = {
    "norm": (lambda x: norm(x) ** 2, square),
    "square": (lambda x: np.square(norm(x)), square),
    "root": (lambda x: np.sqrt(x @ x) ** 2.0, square),
    "half power": (lambda x: ((x @ x) ** 0.5) ** 4, lambda x: square(x) ** 2),
    "modulus": (lambda x: abs(x[0] + 1j * x[1]) ** 2, square),
    "hypot": (lambda x: np.hypot(*x) ** 2, square),
    "hypot of three": (lambda x: np.hypot(np.hypot(*x), x[0]) ** 2, lambda x: x @ x + x[0] ** 2),
    "rows": (lambda x: np.sum(norm(np.outer([1, 2], x), axis=1) ** 2), lambda x: 5 * square(x)),
    "std": (lambda x: x.std() ** 2, lambda x: (x[0] - x[1]) ** 2 / 4),
    "two calls": (lambda x: norm(x) * norm(x), square),
    "spring": (
        lambda x: (lambda r: 0.5 * (3 + x[0]) * r * r)(norm(x)),
        lambda x: (3 + x[0]) * x @ x / 2,
    ),
    "kernel": (
        lambda x: np.exp(-((norm(x) / (2 + x[1])) ** 2)),
        lambda x: np.exp(-square(x) / (2 + x[1]) ** 2),
    ),
    "norm of norms": (
        lambda x: norm(norm(np.outer([1, 2], x), axis=1)) ** 2,
        lambda x: 5 * square(x),
    ),
    "cosine": (lambda x: np.cos(norm(x)), lambda x: 1 - square(x) / 2 + square(x) ** 2 / 24),
    "Bessel": (lambda x: sp.j0(norm(x)), lambda x: 1 - square(x) / 4 + square(x) ** 2 / 64),
    "fifth power": (lambda x: norm(x) ** 5, lambda x: 0 * x[0]),
}


@modes
@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("name", EVEN)
def test_even_functions_of_a_norm_are_smooth_at_zero(name, order, mode):
    f, same = EVEN[name]
    expected = terms(same, [0.0, 0.0], order, "direct")
    assert_allclose(terms(f, [0.0, 0.0], order, mode), expected, atol=1e-13)


def test_odd_parts_of_a_norm_spoil_only_the_terms_that_do_not_exist():
    def matern(x):
        r = 3**0.5 * norm(x)
        return (1 + r) * np.exp(-r)

    assert_allclose(mt.hessian(matern, [0.0, 0.0]), -3 * np.eye(2))
    assert_allclose(mt.jacobian(lambda v: norm(v) * v, [0.0, 0.0]), 0)
    with pytest.warns(mt.DomainWarning):
        assert np.isnan(mt.expand(matern, [0.0, 0.0], 3).coefficients[6:]).all()


def test_a_norm_that_only_chooses_a_branch_is_still_reported():
    with pytest.warns(mt.DomainWarning):
        mt.gradient(lambda x: x[0] if norm(x) < 1e-3 else x[1], [0.0, 0.0])


SIGNED = [complex(a, b) for a in (4, -4, 0.0, -0.0) for b in (0.0, -0.0, 3, -3)]


@pytest.mark.parametrize(
    "f",
    [
        lambda z: -z,
        lambda z: +z,
        lambda z: -1 * z,
        lambda z: z * 2.0,
        lambda z: z * 1j,
        lambda z: z + 1.0,
        lambda z: z - 1.0,
        lambda z: 1.0 - z,
        lambda z: 1 - z,
        lambda z: z - 0j,
        lambda z: z + z,
        lambda z: z * z,
        lambda z: z / -2,
        np.negative,
        np.conjugate,
    ],
)
def test_complex_values_have_the_signs_of_zero_that_numpy_gives(f):
    expected = f(np.array(SIGNED))
    together = f(mt.variables(SIGNED, 2)).value
    apart = np.array([f(mt.variables(z, 2)).value for z in SIGNED])
    batch = mt.expand(f, SIGNED, 2, batch=True).value
    for found in (together, apart, batch):
        assert found.tobytes() == expected.tobytes()


ON_CUTS = [
    *((f, z) for f in (np.arcsin, np.arccos, np.arctanh) for z in (1.5, -1.5)),
    *((f, z) for f in (np.arcsinh, np.arctan) for z in (1.5j, -1.5j)),
    *((np.arccosh, z) for z in (0.5, -0.5, -1.5)),
    *((f, -1.5) for f in (np.sqrt, np.log, np.log2, np.log10, np.log1p, sp.loggamma)),
    (lambda z: z**0.3, -1.5),
    (lambda z: z**z, -1.5),
    (lambda z: sp.xlogy(z, z), -1.5),
    (lambda z: sp.xlog1py(z, z), -1.5),
    (mt.special.lambertw, -1.5),
    (lambda z: sp.hyp2f1(0.3, 0.6, 1.7, z), 2.5),
    *((lambda z, f=f: f(0.3, z), -1.5) for f in (sp.jv, sp.yv, sp.iv, sp.kv, sp.kve)),
]


@pytest.mark.parametrize("zero", [0.0, -0.0])
@pytest.mark.parametrize(("f", "at"), ON_CUTS)
def test_the_series_on_a_cut_continues_the_side_that_the_value_takes(f, at, zero):
    def on_cut(scale):
        z = complex(at) * scale
        return np.complex128(complex(z.real, zero) if z.real else complex(zero, z.imag))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.BranchWarning)
        t = mt.expand(f, on_cut(1), 12)
    assert_allclose(t(at * 0.02), f(on_cut(1.02)), rtol=1e-11)


@modes
def test_real_variables_that_move_along_a_cut(mode):
    assert_allclose(terms(lambda x: np.arcsin(x + 0j).imag, 1.5, 1, mode)[1], 1.25**-0.5)
    assert_allclose(terms(lambda x: np.sqrt(-(x + 0j)).imag, 4.0, 1, mode), [-2, -0.25])
    assert_allclose(terms(lambda x: np.sqrt(-1 * (x + 0j)).imag, 4.0, 1, mode), [2, 0.25])


def generated(f, x, order):
    module = {}
    exec(mt.source(f, x, order=order), module)
    return module["derivative"](x)


def recorded(f, x, order):
    g = mt.trace(f, x)
    return g.jacobian(x) if order == 1 else g.hessian(x)


recordings = pytest.mark.parametrize("derivative", [recorded, generated])


@recordings
@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (lambda x: np.arcsin(x + 0j).imag, 1),
        (lambda x: np.arcsin(-(x + 0j)).imag, -1),
        (lambda x: np.arccos(x + 0j).imag, -1),
        (lambda x: np.arcsinh(1j * x).real, 1),
    ],
)
def test_a_recording_moves_along_a_cut(f, slope, derivative):
    """Each function is ±arccosh there."""
    assert_allclose(f(1.5), slope * np.arccosh(1.5))
    assert_allclose(derivative(f, 1.5, 1), slope * 1.25**-0.5)
    assert_allclose(derivative(f, 1.5, 2), slope * -1.5 * 1.25**-1.5)


def test_the_sign_of_a_complex_zero_is_zero():
    def f(x):
        return np.sign(x * np.array([0, 3 + 4j])).real.sum() * x

    assert_allclose(mt.expand(f, 2.0, 1).coefficients, [1.2, 0.6])
    assert_allclose(mt.trace(f, 2.0)(2.0), 1.2)


@recordings
@pytest.mark.parametrize(
    "f",
    [
        lambda p: np.exp(-p[0] * norm(p + np.array([0, INF]))),
        lambda p: np.exp(-p[0] * (p @ np.array([1, INF]))),
        lambda p: 1 / np.sum(p + np.array([0, INF])) ** 2,
    ],
)
def test_an_infinite_constant_fixes_a_recorded_sum(f, derivative):
    x = np.array([1.5, 0.8])
    assert_allclose(derivative(lambda p: f(p) + p[0] ** 2, x, 1), [3, 0])
    assert_allclose(derivative(lambda p: f(p) + p[0] ** 2, x, 2), [[2, 0], [0, 0]])


@recordings
def test_recorded_drag_from_rest_has_slopes_but_no_curvature(derivative):
    def drag(v):
        return v - 0.5 * norm(v) * v

    assert_allclose(derivative(drag, np.zeros(2), 1), np.eye(2))
    assert_allclose(derivative(drag, np.array([0.0, 2.0]), 1), [[0, 0], [0, -1]], atol=1e-15)
    with pytest.warns(RuntimeWarning):
        hessian = derivative(lambda v: drag(v)[0], np.zeros(2), 2)
    assert not np.isfinite(hessian).any()
    with pytest.warns(RuntimeWarning):
        assert np.isnan(derivative(lambda v: norm(v) * (1 + v[0]), np.zeros(2), 1)).all()


@recordings
def test_a_recorded_cube_of_a_norm_is_flat_at_zero(derivative):
    assert_allclose(derivative(lambda v: norm(v) ** 3 + v @ v, np.zeros(2), 2), 2 * np.eye(2))
    with pytest.warns(RuntimeWarning):
        assert not np.isfinite(derivative(lambda v: norm(v) ** 1.5, np.zeros(2), 2)).any()


@recordings
def test_a_recorded_product_of_simple_roots_has_no_slope_at_zero(derivative):
    with pytest.warns(RuntimeWarning):
        assert np.isnan(derivative(lambda x: np.sqrt(x) * np.sqrt(x), 0.0, 1))


@pytest.mark.parametrize("exponent", [-2.5, -1.5, -0.5, 1.5, 2.5])
def test_a_recorded_fractional_power_has_the_value_that_numpy_gives(exponent):
    x = np.array([-INF, -2, -0.0, 0, 4, INF])
    with np.errstate(all="ignore"):
        assert_allclose(mt.trace(lambda x: x**exponent, np.ones(6))(x), x**exponent)


@pytest.mark.parametrize("size", [1, 2, 50])
@pytest.mark.parametrize("f", [lambda x: np.log(x * x).sum(), lambda x: np.sqrt(x @ x)])
def test_an_overflow_in_a_product_is_reported_by_the_next_function(f, size):
    point = np.full(size, 1e160)
    for gradient in (mt.gradient, lambda f, x: mt.trace(f, np.ones(size)).gradient(x)):
        with pytest.warns(mt.DomainWarning, match="overflow"):
            gradient(f, point)
        with np.errstate(over="raise"), pytest.raises(mt.DomainError):
            gradient(f, point)
